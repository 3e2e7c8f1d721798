"""Writes tables as an Excel workbook, in which text stays text."""

import io
import math
from collections.abc import Mapping, Sequence

from jaxrbm.errors import InputError
from jaxrbm.report.escapes import escaped

# Excel's own limits.
MOST_ROWS = 1_048_576
MOST_COLUMNS = 16_384
_LONGEST_TEXT = 32_767
_MOST_DIGITS = 15

_WIDEST = 60  # characters
_WAY_OUT = "Write CSV or JSON, which have no such limit."


def check_size(title: str, rows: int, columns: int) -> None:
    """Refuse a sheet that Excel would cut short. `rows` counts the header too."""
    for count, most, noun in ((rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns")):
        if count > most:
            raise InputError(f'the sheet "{title}" needs {count:,} {noun}, and Excel\'s limit is {most:,}. {_WAY_OUT}')


def workbook_bytes(sheets: Mapping[str, Sequence[Sequence[object]]]) -> bytes:
    """Each sheet's first row is its header. Text must hold no control characters."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    for title, rows in sheets.items():
        check_size(title, len(rows), max(map(len, rows), default=0))
    # Every refusal comes before the first sheet is opened, since an open one holds a temporary file.
    stored = {title: [list(map(_storable, row)) for row in rows] for title, rows in sheets.items()}
    book, bold = openpyxl.Workbook(write_only=True), Font(bold=True)
    for title, rows in stored.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, cells in enumerate(zip(*rows[:50]), 1):
            width = max(len(cell) if isinstance(cell, str) else 10 for cell in cells)
            sheet.column_dimensions[get_column_letter(number)].width = min(width + 2, _WIDEST)
        for row in rows:
            written = [WriteOnlyCell(sheet, value) for value in row]
            for cell in written:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # or "=1+1" would be a formula
                if row is rows[0]:
                    cell.font = bold
            sheet.append(written)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _storable(value: object) -> float | str | None:
    """A value as a cell holds it. A number that Excel would change is text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, int) and abs(value) < 10**_MOST_DIGITS:
        return value
    text = escaped(str(value))
    if len(text) > _LONGEST_TEXT:
        raise InputError(
            f"the cell that begins {text[:30]!r} has {len(text):,} characters, and Excel's limit is "
            f"{_LONGEST_TEXT:,}. {_WAY_OUT}"
        )
    return text
