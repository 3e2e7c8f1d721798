"""What the readers of a network's and a shop's tables share."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError, about
from jaxrbm.reading import headings, tables, words
from jaxrbm.reading.grids import Grid, note_skipped
from jaxrbm.reading.tables import Understood
from jaxrbm.shapes import Document

OPTIONAL = (
    *("arrival_rate", "routes", "exit", "mtbf", "mttr", "buffer"),
    *("scrap", "rework", "rework_to", "step_title", "priority", "preemptive"),
)
_PROSE_SHEETS = ("note", "read", "about", "help", "instruction", "result", "info", "cover")


class Reading(NamedTuple):
    """A model's arguments, and the rows that each "station", "product" and "step" is from, in the model's order."""

    arguments: Document
    sources: dict[str, list[str]]


def fields_of(grid: Grid) -> set[str]:
    return max((headings.fields_in(row.cells) for row in grid.rows[: headings.HEADER_SEARCH]), key=len, default=set())


def understood(grid: Grid, fields: Collection[str], required: Sequence[str] = (), strict: bool = False) -> Understood:
    with about(grid.title):
        table = tables.understand(grid, fields, strict)
        require_columns(table.fields, required)
    return table


def require_columns(found: Collection[str], required: Sequence[str]) -> None:
    for field in required:
        if field not in found:
            column = "'name', or 'station'," if field == "name" else repr(field)
            raise InputError(f"the column {column} is missing. The known headings include {words.USUAL_HEADINGS}.")


def is_prose(grid: Grid) -> bool:
    """Whether its title says that a sheet is no part of the model."""
    return any(word in grid.title.casefold() for word in _PROSE_SHEETS)


def skip(grid: Grid) -> None:
    """Pass over a sheet of prose. One with numbers may be part of the model, and must not be lost in silence."""
    has_numbers = any(not isinstance(cell, str) for row in grid.rows for cell in row.cells)
    if has_numbers and not is_prose(grid):
        fields = fields_of(grid)
        if fields not in ({"name"}, {"product"}):
            raise InputError(
                f"{grid.title} has numbers, but is no table of stations, products or steps, and no routing matrix "
                "labelled with the stations' names. Remove it, or name the one sheet to read."
            )
        understood(grid, fields)  # its other columns are unknown, and this refuses any that may change the answer
    note_skipped(grid.title, grid.rows)
