"""Rows of cells as a file holds them, with their addresses, and the notes that name what is not used."""

import itertools
import types
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError, InputWarning

_MOST_LISTED = 40


class Unreadable(NamedTuple):
    """A cell that has no value. It is an error only if the model needs it."""

    why: str

    def __repr__(self) -> str:
        return "a cell with no value"


def letters(column: int) -> str:
    """A spreadsheet's name for a column, counted from 0."""
    return (letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)


class Row(NamedTuple):
    """`place` says where it is, as in "line 3". A blank cell is "". In CSV a row may end early.

    A workbook's row also has its sheet, its number, and for each cell that a merge filled, the row's number and
    the column that the value is from.
    """

    place: str
    cells: Sequence[object]
    sheet: str = ""
    number: int = 0
    merged: Mapping[int, tuple[int, int]] = types.MappingProxyType({})

    def at(self, column: int) -> object:
        return self.cells[column] if column < len(self.cells) else ""

    def value(self, column: int) -> object:
        """A cell that the model needs."""
        if isinstance(cell := self.at(column), Unreadable):
            raise InputError(f"cell {self.cell_name(column)} {cell.why}")
        return cell

    @property
    def where(self) -> str:
        return f"{self.sheet}, {self.place}" if self.sheet else self.place

    def cell_name(self, column: int) -> str:
        number, column = self.merged.get(column, (self.number, column))
        return f"{letters(column)}{number}" if self.sheet else f"{self.place}, column {column + 1}"

    def address(self, column: int) -> str:
        return f"{self.sheet}, cell {self.cell_name(column)}" if self.sheet else self.cell_name(column)

    def as_header(self) -> "Row":
        """A heading that is merged over several columns heads the first."""
        cells = ["" if self.merged.get(n, (0, n))[1] != n else self.value(n) for n in range(len(self.cells))]
        return self._replace(cells=cells)


class Grid(NamedTuple):
    """The rows that are not empty. `mark` is the decimal mark to assume if no number shows it."""

    rows: Sequence[Row]
    mark: str | None = "."
    title: str = ""


def note(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


def listed(names: Iterable[str], between: str = ", ") -> str:
    first = list(itertools.islice(names, _MOST_LISTED + 1))
    return between.join(first[:_MOST_LISTED]) + " and more" * (len(first) > _MOST_LISTED)


def note_skipped(what: str, rows: Sequence[Row], columns: Iterable[int] | None = None) -> None:
    if block := skipped_block(rows, columns):
        note(f"{what} was skipped ({block})")


def skipped_block(rows: Sequence[Row], columns: Iterable[int] | None = None) -> str:
    """The name of the block of cells that holds whatever these rows have in these columns, by default in all."""
    wanted = None if columns is None else list(columns)
    filled = [
        (row, column)
        for row in rows
        for column in (range(len(row.cells)) if wanted is None else wanted)
        if row.at(column) != "" and column not in row.merged
    ]
    if not filled:
        return ""
    top, bottom, used = filled[0][0], filled[-1][0], [column for _, column in filled]
    if top.sheet:
        block = ":".join(dict.fromkeys((f"{letters(min(used))}{top.number}", f"{letters(max(used))}{bottom.number}")))
        return f"{top.sheet}, {block}"
    return " to ".join(dict.fromkeys((top.place, bottom.place)))
