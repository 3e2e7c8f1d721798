"""Reads the sheets of an Excel workbook as grids of cells, within stated limits."""

import decimal
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from jaxrbm.errors import InputError, suggestion
from jaxrbm.files.text import read_bytes
from jaxrbm.reading.tables import Grid, Row
from jaxrbm.reading.units import parse_unit
from jaxrbm.shapes import PyTree

MOST_UNPACKED = 64 * 2**20
MOST_CELLS = 20_000_000  # the blank ones before a row's last included
MOST_ROWS = 1_048_576  # Excel's own limit
MOST_PARTS = 2000


def _check_archive(content: bytes) -> None:
    """The sizes are those that the archive states, and reading never goes beyond them."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook or one with a password; save it as a plain .xlsx")
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > MOST_UNPACKED or len(members) > MOST_PARTS:
        raise InputError(f"the workbook is over the limit of {MOST_UNPACKED >> 20} MB unpacked, in {MOST_PARTS} parts")


def _value(cell: PyTree) -> object:
    """A cell as it is shown: a format can make a number a percentage, or give it a unit."""
    value = cell.value
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, int | float) and not isinstance(value, bool) and (shown := cell.number_format) != "General":
        literal = "".join(map("".join, re.findall(r'"([^"]*)"|\\(.)', shown.split(";")[0])))
        if "%" in shown and "%" not in literal:
            return f"{decimal.Decimal(repr(value)) * 100:e}%"
        if literal.strip() == "%" or ((unit := parse_unit(literal)) and unit.power):
            return f"{value:.17e} {literal.strip()}"
    return "" if value is None else value


def _cells(sheet: PyTree, budget: list[int]) -> Iterator[tuple[int, PyTree]]:
    """Each row's number and cells. `budget` holds the cells that may still be read."""
    sheet.reset_dimensions()  # the stated size is often wrong
    for number, cells in enumerate(sheet.iter_rows(), 1):
        budget[0] -= len(cells)
        if budget[0] < 0 or number > MOST_ROWS:
            raise InputError(
                f"the workbook is over the limit of {MOST_CELLS:,} cells, or {MOST_ROWS:,} rows in a sheet"
            )
        yield number, cells


def _grids(content: bytes, only: str | None) -> list[Grid]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    titles = [sheet.title for sheet in book.worksheets]
    if only is not None and only not in titles:
        raise InputError(f"there is no sheet {only!r}. {suggestion(only, titles)}")
    grids, budget, empty = [], [MOST_CELLS], set()
    for title in titles if only is None else [only]:
        rows = []
        for number, cells in _cells(book[title], budget):
            stored = [cell for cell in cells if cell is not EMPTY_CELL]
            # A formula whose stored value is the empty text has the type "str".
            empty |= {(title, cell.coordinate) for cell in stored if cell.value is None and cell.data_type != "str"}
            values = (
                ["" if cell is EMPTY_CELL else _value(cell) for cell in cells]
                if any(c.value is not None for c in stored)
                else []
            )
            if any(value != "" for value in values):
                rows.append(Row(f"row {number}", values))
        width = max((len(row.cells) for row in rows[:30]), default=0)
        if width * len(rows) > MOST_CELLS:
            raise InputError(f"the workbook is over the limit of {MOST_CELLS:,} cells")
        padded = [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
        grids += [Grid(padded, title=f'sheet "{title}"')] * bool(rows)
    if empty:
        _check_formulas(openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False), empty)
    return grids


def _check_formulas(book: PyTree, empty: set[tuple[str, str]]) -> None:
    """Refuse a formula among the cells that have no stored value."""
    for title in dict.fromkeys(sorted(title for title, _ in empty)):
        for _, cells in _cells(book[title], [MOST_CELLS]):
            for cell in cells:
                if cell.data_type == "f" and (title, cell.coordinate) in empty:
                    raise InputError(
                        f'sheet "{title}", cell {cell.coordinate} is a formula with no stored value. '
                        "Open the workbook in a spreadsheet program and save it, or paste the values."
                    )


def read_workbook(path: Path, sheet: str | None = None) -> list[Grid]:
    """The sheets that are not empty, or the one named."""
    content = read_bytes(path)
    try:
        _check_archive(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that openpyxl would not write back
            grids = _grids(content, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise InputError(f"not a readable .xlsx workbook ({type(error).__name__}: {str(error)[:200]})") from None
    if not grids:
        raise InputError("the workbook is empty")
    return grids
