"""Reads the sheets of an Excel workbook as grids of cells, within stated limits."""

import bisect
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

from jaxrbm.errors import InputError, suggestion
from jaxrbm.files.cells import CellReader
from jaxrbm.files.sheet_marks import Marks, Package
from jaxrbm.files.text import read_bytes
from jaxrbm.reading.grids import Grid, Row, Unreadable, letters, listed, note
from jaxrbm.report.escapes import unescaped
from jaxrbm.report.workbook import MOST_COLUMNS, MOST_ROWS
from jaxrbm.shapes import PyTree

MOST_UNPACKED = 64 * 2**20
MOST_CELLS = 20_000_000  # the blank ones before a row's last included
MOST_PARTS = 2000
_UNCALCULATED = Unreadable(
    "is a formula with no stored value. Open the workbook in a spreadsheet program, calculate it and save it, "
    "or paste the values."
)


def _check_archive(content: bytes) -> None:
    """The sizes are those that the archive states, and reading never goes beyond them."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook or one with a password; save it as a plain .xlsx")
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    if sum(member.file_size for member in members) > MOST_UNPACKED or len(members) > MOST_PARTS:
        raise InputError(f"the workbook is over the limit of {MOST_UNPACKED >> 20} MB unpacked, in {MOST_PARTS} parts")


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


def _spread_merges(rows: dict[int, Row], merges: list[str], budget: list[int]) -> None:
    """Give a merge's value to all its cells. A row with no value of its own only repeats the one above, and is left."""
    from openpyxl.utils.cell import range_boundaries

    numbers = list(rows)
    for merge in merges:
        left, top, right, bottom = (
            edge or default for edge, default in zip(range_boundaries(merge), (1, 1, MOST_COLUMNS, MOST_ROWS))
        )
        budget[0] -= abs(right - left + 1) * abs(bottom - top + 1)
        if budget[0] < 0:
            raise InputError(f"with the merged cells {merge}, the workbook is over the limit of {MOST_CELLS:,} cells")
        if top not in rows or (value := rows[top].at(left - 1)) == "":
            continue
        origin = (top, left - 1)
        for number in numbers[bisect.bisect_left(numbers, top) : bisect.bisect_right(numbers, bottom)]:
            row = rows[number]
            cells, merged = [*row.cells, *[""] * (right - len(row.cells))], dict(row.merged)
            for column in range(left - 1 + (number == top), right):
                if cells[column] not in ("", value):
                    note(f"{row.address(column)} is covered by the merged cells {merge}, and was skipped")
                cells[column], merged[column] = value, origin
            budget[0] -= len(cells)
            rows[number] = row._replace(cells=cells, merged=merged)


def _note_hidden(sheet: str, rows: dict[int, Row], marks: Marks) -> None:
    filled = sorted(
        {n for row in rows.values() for n, cell in enumerate(row.cells, 1) if cell != ""}
        if marks.hidden_columns
        else ()
    )
    columns = (
        filled[bisect.bisect_left(filled, s.start) : bisect.bisect_left(filled, s.stop)]
        for s in marks.hidden_columns[:MOST_COLUMNS]
    )
    hidden = {
        "row": map(str, sorted(marks.hidden_rows & rows.keys())),
        "column": (letters(n - 1) for own in columns for n in own),
    }
    for noun, names in hidden.items():
        if text := listed(names):
            note(f"{sheet}: what is hidden was read too: {noun} {text}")


def _grid(sheet: PyTree, marks: Marks, reader: CellReader, budget: list[int]) -> Grid:
    from openpyxl.cell.read_only import EMPTY_CELL

    title, rows, stale = f'sheet "{unescaped(sheet.title)}"', {}, {number for number, _ in marks.uncalculated}
    for number, cells in _cells(sheet, budget):
        values = ["" if cell is EMPTY_CELL else reader.value(cell) for cell in cells]
        if number in stale:
            values = [_UNCALCULATED if (number, n) in marks.uncalculated else x for n, x in enumerate(values, 1)]
        if values.count("") < len(values):
            rows[number] = Row(f"row {number}", values, title, number)
    _note_hidden(title, rows, marks)
    _spread_merges(rows, marks.merges, budget)
    width = max((len(row.cells) for row in list(rows.values())[:30]), default=0)
    if width * len(rows) > MOST_CELLS:
        raise InputError(f"the workbook is over the limit of {MOST_CELLS:,} cells")
    return Grid(
        [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows.values()], title=title
    )


def _grids(content: bytes, only: str | None) -> list[Grid]:
    import openpyxl

    package = Package(zipfile.ZipFile(io.BytesIO(content)))
    if package.is_strict:
        raise InputError('this workbook is in the format "Strict Open XML". Save it as an "Excel Workbook (.xlsx)".')
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    titles = [sheet.title for sheet in book.worksheets]
    only = next((title for title in titles if unescaped(title) == only), only)
    if only is not None and only not in titles:
        raise InputError(f"there is no sheet {only!r}. {suggestion(only, map(unescaped, titles))}")
    grids, budget = [], [MOST_CELLS]
    reader = CellReader(book.epoch, package.stored_texts())
    for title in titles if only is None else [only]:
        if book[title].sheet_state == "veryHidden" and only is None:
            note(f'sheet "{title}" is very hidden, as an add-in\'s sheets are, and was skipped')
        elif (grid := _grid(book[title], Marks(package, title), reader, budget)).rows:
            grids.append(grid)
            if book[title].sheet_state != "visible":
                note(f"{grid.title} is hidden, and was read too")
    return grids


def read_workbook(path: Path, sheet: str | None = None) -> list[Grid]:
    """The sheets that are not empty, or the one named."""
    content = read_bytes(path)
    try:
        _check_archive(content)
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", module="openpyxl"
            )  # of styles and extensions that openpyxl would not write back
            grids = _grids(content, sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part raises
        raise InputError(f"not a readable .xlsx workbook ({type(error).__name__}: {str(error)[:200]})") from None
    if not grids:
        raise InputError("the workbook is empty")
    return grids
