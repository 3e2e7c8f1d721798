"""A random model in a random layout loads as that model, or is refused. No number in the file goes unseen."""

import datetime
import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from jaxrbm import InputError, Network, Shop, load
from jaxrbm.files.writing import document_of

# openpyxl cannot write the built-in clocks of East Asia, so two that it can write stand in for them until it has saved.
STAND_INS = {"h:mm AM/PM": (b'numFmtId="18"', b'numFmtId="32"'), "h:mm:ss AM/PM": (b'numFmtId="19"', b'numFmtId="33"')}
CLOCK_FORMATS = ("h:mm:ss", "[mm]:ss", "mm:ss", '[=0]"";[h]:mm:ss', '[>=1]0" d";mm:ss;@', *STAND_INS)
PERCENT_HEADINGS = ("{} (%)", "{} %", "% {}", "{} [percent]", "{}_pct")
SHARES = ("Scrap", "Service scv")
EXTRA_COLUMNS = ("Notes", "Cost per hour", "Owner", "Floor")
IGNORED = "Batch size"


def random_network(random):
    """A model, and its facts as tables: the columns that name a row, and the rows."""
    d = int(random.integers(2, 6))
    names = [f"desk {n}" for n in range(d)]
    rates, minutes = random.integers(1, 3, d) / 4, random.choice([1.5, 2.25, 4.0], d)
    servers, scv = random.integers(1, 3, d), random.choice([0.5, 2.0], d)
    onward = [names[-1] if random.random() < 0.6 else None for _ in names[:-1]] + [None]
    routing = {name: {to: 0.75} for name, to in zip(names, onward) if to}
    model = Network(rates / 60, minutes, routing, service_scv=scv, servers=servers, names=names, time_unit="minute")
    heads = ("Station", "Arrivals per hour", "Service time (min)", "Servers", "Service scv", "Routes")
    cells = zip(
        names, rates.tolist(), minutes.tolist(), servers.tolist(), scv.tolist(), [to and f"{to}: 0.75" for to in onward]
    )
    return model, [(("Station",), [dict(zip(heads, row)) for row in cells])]


def random_shop(random):
    stations = [{"name": name, "servers": int(random.integers(1, 3))} for name in ("press", "drill", "paint")]
    products, steps = [], []
    for name in ("hinge", "latch"):
        own = [
            (n, station["name"], float(random.choice([1.5, 2.25])), float(random.choice([0.005, 0.04])))
            for n, station in enumerate(random.permutation(stations), 1)
        ]
        plan = [{"station": station, "mean_service_time": time, "scrap": scrap} for _, station, time, scrap in own]
        products.append({"name": name, "arrival_rate": int(random.integers(1, 3)) / 60, "steps": plan})
        steps += [dict(zip(("Product", "Step", "Station", "Service time (min)", "Scrap"), (name, *row))) for row in own]
    return Shop(stations, products, time_unit="minute"), [
        (("Product", "Step"), steps),
        (("Product",), [{"Product": p["name"], "Demand per hour": round(60 * p["arrival_rate"])} for p in products]),
        (("Station",), [{"Station": s["name"], "Machines": s["servers"]} for s in stations]),
    ]


def random_sheets(random, tables):
    """Split each table by columns and by rows, repeat some of either, and shuffle them all."""
    sheets = []
    for keys, rows in tables:
        others = [head for head in rows[0] if head not in keys]
        homes = random.integers(0, random.integers(1, 4), len(others))
        for home in set(homes):
            heads = [*keys, *(head for head, own in zip(others, homes) if own == home or random.random() < 0.15)]
            chosen = [*rows, *(row for row in rows if random.random() < 0.04)]
            if random.random() < 0.5:
                chosen = list(random.permutation(chosen))
            for part in np.split(chosen, [random.integers(1, len(rows))] * (random.random() < 0.2)):
                order = random.permutation(heads).tolist()
                sheets.append([order, *([row[head] for head in order] for row in part)])
    return [sheets[n] for n in random.permutation(len(sheets))]


def as_clock(random, cell):
    cell.value = datetime.timedelta(minutes=cell.value)
    cell.number_format = random.choice(CLOCK_FORMATS)


def as_percent(random, cell):
    """Under a heading in percent, a share is a plain number of percent, or a fraction that its format shows so."""
    shown = random.choice(["General", "0.0%", '0.0"%"', '[=0]"-";0.0%'])
    cell.value *= 1 if shown.endswith("0%") else 100
    cell.number_format = shown


def random_workbook(random, tables):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, (heads, *rows) in enumerate(random_sheets(random, tables)):
        sheet = book.create_sheet(f"Part {number}")
        if random.random() < 0.3:
            sheet.append(["Plan for", 2031])
        extras = [head for head in (*EXTRA_COLUMNS, IGNORED) if random.random() < 0.15]
        sheet.append(heads + extras)
        top = sheet.max_row + 1
        for row in rows:
            sheet.append(row + [7] * len(extras))
        for column, head in enumerate(heads, 1):
            cells = [sheet.cell(top + n, column) for n in range(len(rows))]
            if head.endswith("(min)") and random.random() < 0.5:
                for cell in cells:
                    as_clock(random, cell)
            if head in SHARES and random.random() < 0.6:
                sheet.cell(top - 1, column).value = random.choice(PERCENT_HEADINGS).format(head)
                for cell in cells:
                    as_percent(random, cell)
            for upper, lower in zip(cells[::2], cells[1::2]):
                if upper.value == lower.value and random.random() < 0.6:
                    sheet.merge_cells(f"{upper.coordinate}:{lower.coordinate}")
        sheet.row_dimensions[top].hidden = random.random() < 0.2
    return book


def facts(model):
    """All its numbers, whatever the order of its stations and products, and in minutes."""
    unit, found = {"minute": 1, "second": 1 / 60, "hour": 60}[model.time_unit], {}
    powers = {"arrival_rate": -1, "mean_service_time": 1}

    def collect(path, value):
        if isinstance(value, list):
            for table in value:
                collect((*path, table["name"]), table)
        elif isinstance(value, dict):
            for key, item in value.items():
                collect((*path, key), item)
        elif path != ("time_unit",):
            found[path] = value if isinstance(value, str) else round(value * unit ** powers.get(path[-1], 0), 6)

    collect((), document_of(model))
    return found


def save(book, path):
    book.save(buffer := io.BytesIO())
    with zipfile.ZipFile(buffer) as written, zipfile.ZipFile(path, "w") as archive:
        for name in written.namelist():
            content = written.read(name)
            for stand_in, meant in STAND_INS.values():
                content = content.replace(stand_in, meant)
            archive.writestr(name, content)


def loaded(book, path):
    save(book, path)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        return facts(load(path, ignore=IGNORED)), "\n".join(str(note.message) for note in notes)


def is_named(sheet, cell, notes):
    row, column = coordinate_to_tuple(cell.coordinate)
    is_label = any(sheet.cell(top, column).value == "Step" for top in (1, 2))
    if is_label and re.search(rf'were joined: .*sheet "{sheet.title}", row {row}\b', notes):
        return True  # the changed label is that of another step with the same numbers
    blocks = map(range_boundaries, re.findall(rf'\(sheet "{sheet.title}", ([A-Z0-9:]+)\)', notes))
    return any(left <= column <= right and top <= row <= bottom for left, top, right, bottom in blocks)


@pytest.mark.parametrize("make", [random_network, random_shop])
def test_every_layout_gives_the_same_model_or_is_refused(make, tmp_path):
    refused = 0
    for seed in range(60):
        model, tables = make(random := np.random.default_rng(seed))
        try:
            assert loaded(random_workbook(random, tables), tmp_path / "model.xlsx")[0] == facts(model), seed
        except InputError as error:
            assert "appears twice with arrivals" in str(error), seed
            refused += 1
    assert refused < 20


@pytest.mark.parametrize("make", [random_network, random_shop])
@pytest.mark.parametrize("seed", range(5))
def test_a_changed_number_changes_the_model_or_is_named(make, seed, tmp_path):
    model, tables = make(random := np.random.default_rng(seed))
    book, checked = random_workbook(random, tables), 0
    for sheet, cell in [(own, cell) for own in book for row in own.iter_rows() for cell in row]:
        is_ignored = any(sheet.cell(row, cell.column).value == IGNORED for row in (1, 2))
        if isinstance(before := cell.value, int | float | datetime.timedelta) and not is_ignored:
            cell.value = before * 2
            try:
                found, notes = loaded(book, tmp_path / "model.xlsx")
                assert found != facts(model) or is_named(sheet, cell, notes), (sheet.title, cell.coordinate)
            except InputError as error:
                assert re.search("differs between|twice|misspelt|cell|needs a name|missing", str(error))
            cell.value, checked = before, checked + 1
    assert checked > 4
