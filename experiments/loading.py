"""The time to load large networks, and to refuse workbooks that are past the limits, with 6 GB of address space."""

import resource
import tempfile
import zipfile
from pathlib import Path

import jaxrbm
from experiments.support.common import Experiment, peak_megabytes, timed
from experiments.support.exact_models import ring_network

SHEET = "xl/worksheets/sheet1.xml"
HEAD = b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
# The rows of a sheet, as a piece of XML for each number, and how many pieces.
OVERSIZED = {
    "1 GB unpacked": (lambda _: b"<row/>" * 2**18, 683),
    "a cell in the last column of many rows": (lambda n: b'<row><c r="XFD%d"><v>1</v></c></row>' % (n + 1), 10**5),
    "a row beyond the last": (lambda _: b'<row r="2000000000"><c><v>1</v></c></row>', 1),
}


def oversized(sample, path, piece, count):
    """A copy of the workbook `sample` with another first sheet."""
    with zipfile.ZipFile(sample) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as copy:
        for name in set(source.namelist()) - {SHEET}:
            copy.writestr(name, source.read(name))
        with copy.open(SHEET, "w") as sheet:
            sheet.writelines([HEAD])
            sheet.writelines(map(piece, range(count)))
            sheet.write(b"</sheetData></worksheet>")


def refusal(path):
    try:
        jaxrbm.load(path)
    except jaxrbm.InputError as error:
        return str(error).removeprefix(f"{path}: ")
    raise AssertionError("it was read")


run = Experiment("loading", __doc__)
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
sizes, rows = (100, 1000) if run.quick else (10_000, 100_000), []
with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    networks = [ring_network(d)[0] for d in sizes]
    for suffix in ("xlsx", "csv", "json", "toml"):
        seconds = []
        for net in networks:
            jaxrbm.save(net, folder / f"ring.{suffix}")
            seconds.append(timed(jaxrbm.load, folder / f"ring.{suffix}")[0])
        rows.append({"file": suffix, "seconds": seconds, "growth": seconds[1] / seconds[0]})
    for name, content in OVERSIZED.items():
        oversized(folder / "ring.xlsx", folder / "large.xlsx", *content)
        seconds, message = timed(refusal, folder / "large.xlsx")
        rows.append({"file": name, "seconds": [seconds], "refusal": message})
run.save(rows, stations=sizes, megabytes=peak_megabytes())
