"""Writes tables as an Excel workbook, in which text stays text."""

import io
import math
from collections.abc import Mapping, Sequence

_WIDEST = 60  # characters


def workbook_bytes(sheets: Mapping[str, Sequence[Sequence[object]]]) -> bytes:
    """Each sheet's first row is its header. Text must hold no control characters."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    book, bold = openpyxl.Workbook(write_only=True), Font(bold=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for number, cells in enumerate(zip(*rows[:50]), 1):
            width = max(len(cell) if isinstance(cell, str) else 10 for cell in cells)
            sheet.column_dimensions[get_column_letter(number)].width = min(width + 2, _WIDEST)
        for row in rows:
            written = [WriteOnlyCell(sheet, _storable(value)) for value in row]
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
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if value is None or (isinstance(value, int | float) and math.isfinite(value)) else str(value)
