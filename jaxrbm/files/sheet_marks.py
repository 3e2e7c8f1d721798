"""What a sheet's XML says beside its values: merges, hidden rows and columns, and formulas that were never calculated.

openpyxl gives none of these while it streams, and otherwise builds every cell of a merge, however large.
"""

import posixpath
import zipfile
from collections.abc import Callable, Mapping
from xml.etree import ElementTree
from xml.parsers import expat

_TRUE = ("1", "true")
_STRICT = "purl.oclc.org/ooxml"

Attributes = Mapping[str, str]


def _scan(
    archive: zipfile.ZipFile,
    part: str,
    start: Callable[[str, Attributes], None],
    text: Callable[[str], None] | None = None,
) -> None:
    """Call `start` with each element's name, less its prefix, and its attributes."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda name, attributes: start(name.rpartition(":")[2], attributes)
    parser.CharacterDataHandler, parser.buffer_text = text, True
    with archive.open(part) as stream:
        parser.ParseFile(stream)


def _elements(archive: zipfile.ZipFile, part: str, wanted: str) -> list[Attributes]:
    found: list[Attributes] = []
    _scan(archive, part, lambda name, attributes: found.append(attributes) if name == wanted else None)
    return found


def _related(archive: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The type and the path of each part that this one refers to, by its id."""
    folder, name = posixpath.split(part)
    return {
        link["Id"]: (link["Type"], posixpath.normpath(posixpath.join("/", folder, link["Target"])).lstrip("/"))
        for link in _elements(archive, posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
    }


class Package:
    """The parts of a workbook. `is_stale` says that its writer left the formulas for a spreadsheet to calculate."""

    def __init__(self, archive: zipfile.ZipFile):
        kind, book = next(link for link in _related(archive, "").values() if link[0].endswith("/officeDocument"))
        self.archive, self.is_strict, links = archive, _STRICT in kind, _related(archive, book)
        self.is_stale = any(own.get("fullCalcOnLoad") in _TRUE for own in _elements(archive, book, "calcPr"))
        self.sheets = {
            sheet["name"]: links[link][1]
            for sheet in _elements(archive, book, "sheet")
            for key, link in sheet.items()
            if key.endswith(":id") and link in links
        }
        self._shared_texts = [path for kind, path in links.values() if kind.endswith("/sharedStrings")]

    def stored_texts(self) -> dict[str, str]:
        """The shared texts with an escaped underscore, by what openpyxl makes of them.

        It drops the escape, after which a name that only looks like an escape could not be told from one.
        """
        stored = {}
        for part in set(self._shared_texts) & set(self.archive.namelist()):
            content = self.archive.read(part)
            if b"x005F_" not in content:
                continue
            for item in ElementTree.fromstring(content):
                text = "".join(run.text or "" for run in item.findall("{*}t") + item.findall("{*}r/{*}t"))
                if "x005F_" in text:
                    stored[text.replace("x005F_", "")] = text
        return stored


class Marks:
    """One sheet's marks. Rows and columns count from 1, and a cell is a row and a column."""

    def __init__(self, package: Package, title: str):
        self.merges: list[str] = []
        self.hidden_rows: set[int] = set()
        self.hidden_columns: list[range] = []
        self._formulas: dict[tuple[int, int], str] = {}  # with their stored values
        self._row, self._element = 0, ""
        self._cell: Attributes = {}
        self._named, self._after = "", 0  # the last cell that has an address, and the cells since
        self._formula: tuple[int, int] | None = None
        _scan(package.archive, package.sheets[title], self._start, self._text)
        # XlsxWriter stores 0 for a formula, and asks for the whole workbook to be calculated when it is opened.
        stand_ins = ("", "0") if package.is_stale else ("",)
        self.uncalculated = {cell for cell, stored in self._formulas.items() if stored in stand_ins}

    def _start(self, name: str, attributes: Attributes) -> None:
        self._element = name
        if name == "c":
            self._cell, self._formula = attributes, None
            self._named, self._after = (attributes["r"], 0) if "r" in attributes else (self._named, self._after + 1)
        elif name == "row":
            self._row, self._named, self._after = int(float(attributes.get("r", self._row + 1))), "", 0
            if attributes.get("hidden") in _TRUE:
                self.hidden_rows.add(self._row)
        elif name == "f" and self._row and self._cell.get("t") != "str":  # a formula may well give the empty text
            from openpyxl.utils.cell import coordinate_to_tuple

            self._formula = self._row, self._after + (coordinate_to_tuple(self._named)[1] if self._named else 0)
            self._formulas.setdefault(self._formula, "")
        elif name == "col" and attributes.get("hidden") in _TRUE:
            self.hidden_columns.append(range(int(attributes["min"]), int(attributes["max"]) + 1))
        elif name == "mergeCell":
            self.merges.append(attributes["ref"])
        elif name == "extLst":  # its rules have formulas too, which are no cell's
            self._row = 0

    def _text(self, text: str) -> None:
        if self._formula and self._element in ("v", "t"):
            self._formulas[self._formula] += text.strip()
