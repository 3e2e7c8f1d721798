"""A grid of cells from a CSV file, a sheet or a DataFrame, as a record for each row."""

import datetime
import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError, about
from jaxrbm.reading import units, words
from jaxrbm.reading.clocks import Clock
from jaxrbm.reading.grids import Grid, Row, letters, note, note_skipped
from jaxrbm.reading.headings import Meanings, Target, header_row, is_total, meanings_of, name_column, unguarded
from jaxrbm.reading.numbers import as_percent
from jaxrbm.reading.routes import Pairs, clean_name, is_exit, may_be_exit, pairs_of
from jaxrbm.reading.words import Header

_NOTHING = {"", "-", "\u2013", "\u2014", "n/a", "na", "none"}


def route_pairs(key: Header | Target, cell: object) -> Pairs:
    """The routes that a cell states. One under a heading in percent gets the sign."""
    if isinstance(key, Target):
        return [(key.name, as_percent(cell) if key.percent else cell)]
    if key.form == "exit":
        return [("exit", as_percent(cell) if key.unit == units.PERCENT else cell)]
    return pairs_of(cell, key.unit == units.PERCENT) if key.form == "routes" else []


class Record(NamedTuple):
    """The cells of one row, or the keys of one table, that are not blank. A row's has the column of each cell."""

    place: str
    cells: dict[Header | Target, object]
    row: Row | None = None
    columns: Mapping[Header | Target, int] | None = None

    def address(self, key: Header | Target) -> str:
        return self.row.address(self.columns[key]) if self.row and self.columns else self.place

    def get(self, field: str) -> object:
        return next((cell for key, cell in self.cells.items() if isinstance(key, Header) and key.field == field), None)


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in _NOTHING


def _with_units(meanings: Meanings, row: Row) -> Meanings | None:
    """The meanings with the units in this row, if it is a row of units: some are there, and no number is."""
    merged, found = list(meanings), False
    for column, meaning in enumerate(meanings):
        cell = row.at(column)
        is_numeric = isinstance(meaning, Target) or (
            meaning and meaning.form != "skipped" and words.FORMS[meaning.form].power is not None
        )
        is_routes = isinstance(meaning, Header) and meaning.form == "routes"
        if is_routes and units.parse_unit(str(cell)) == units.PERCENT:
            is_numeric = True
        if not is_numeric or is_blank(cell):
            continue
        unit = units.parse_unit(cell) if isinstance(cell, str) else None
        if unit is None:
            if not isinstance(cell, str) or re.search(r"\d", cell):
                return None
            if isinstance(meaning, Header) and words.FORMS[meaning.form].power:
                return None
        elif isinstance(meaning, Target):
            if unit == units.PERCENT:
                merged[column] = meaning._replace(percent=True, always_percent=True)
                found = True
        elif meaning is not None:
            if meaning.unit not in (None, unit):
                raise InputError(f"{row.place}: the unit {cell!r} is not the one in the header {meaning.text!r}")
            merged[column], found = meaning._replace(unit=unit), found or unit != units.COUNT
    if found:
        texts = (n for n, cell in enumerate(row.cells) if not is_blank(cell) and not units.parse_unit(str(cell)))
        note_skipped("what is no unit in the row of units", [row], texts)
    return merged if found else None


def _cells(meanings: Meanings, row: Row) -> dict[Header | Target, object]:
    cells: dict[Header | Target, object] = {}
    for column, (meaning, cell) in enumerate(itertools.zip_longest(meanings, row.cells)):
        if meaning is None and cell not in (None, "") and column not in row.merged:
            raise InputError(
                f"{cell!r} is in column {letters(column) if row.sheet else column + 1}, which has no header. "
                "A decimal comma or a list of routes needs quotes if it holds the delimiter."
            )
        if meaning is None or (isinstance(meaning, Header) and meaning.form == "skipped"):
            continue
        if cell is None:
            raise InputError(f"the row ends early: its cell for {meaning[0]!r} is missing")
        is_name = isinstance(meaning, Header) and meaning.field in ("name", "product", "step", "step_title")
        if cell != "" if is_name else not is_blank(cell):
            cells[meaning] = unguarded(row.value(column))
            if row.sheet and isinstance(cell, Clock) and isinstance(meaning, Header):
                _check_clock(cell, meaning, row, column)
            if row.sheet and isinstance(cell, datetime.datetime) and not is_name:
                raise InputError(
                    f"cell {row.cell_name(column)} is stored as a date, or as a clock that hides whole days. "
                    "Give a time the format [h]:mm:ss, and any other number the format General."
                )
    return cells


def _check_clock(clock: Clock, header: Header, row: Row, column: int) -> None:
    with about(f"cell {row.cell_name(column)}"):
        if words.FORMS[header.form].power != 1:
            raise InputError(f"{clock!r} is stored as a time, which {header.text!r} is not. Format the cell as text.")
        units.amount(clock, unit=header.unit)
    if header.unit is None and clock.parts == "hm":
        note(f"{row.address(column)}: {clock!r} was read as hours and minutes")


class Understood(NamedTuple):
    """A table's records, and the fields that it has columns for."""

    records: list[Record]
    fields: set[str]


def understand(grid: Grid, fields: Collection[str], strict: bool = False) -> Understood:
    """The records of a table whose columns are among `fields`. Rows of totals and of the exit are left out.

    With `strict`, every unknown column is an error.
    """
    first = header_row(grid)
    head, body = grid.rows[first].as_header(), list(grid.rows[first + 1 :])
    note_skipped("the text above the header", grid.rows[:first])
    for below in body[:1]:  # a heading may be merged down over the row of units
        body[0] = below._replace(cells=["" if n in below.merged else cell for n, cell in enumerate(below.cells)])
    if body and all(isinstance(cell, str) and is_blank(cell.strip("-=")) for cell in body[0].cells):
        body = body[1:]  # a rule under the header, or a row of units that names none
    named = name_column(head, body)
    with about(head.place):
        meanings = meanings_of(head, body, fields, named, strict)
    if body and (with_units := _with_units(meanings, body[0])):
        meanings, body = with_units, body[1:]
    records = list(_records(meanings, body, named))
    return Understood(records, {m.field for m in meanings if isinstance(m, Header) and m.form != "skipped"})


def _records(meanings: Meanings, body: Sequence[Row], named: int) -> Iterator[Record]:
    mentioned, columns = None, {meaning: column for column, meaning in enumerate(meanings) if meaning}
    has_times = any(isinstance(key, Header) and key.form in ("mean_service_time", "service_rate") for key in columns)
    for number, row in enumerate(body):
        name = clean_name(unguarded(row.at(named)))
        label = name or next((clean_name(cell) for cell in row.cells if cell != ""), "")
        if 0 < number >= len(body) - 2 and is_total(label):
            mentioned = mentioned or _mentioned(meanings, body)
            if not re.search(rf"(?<!\w){re.escape(label.casefold())}(?!\w)", mentioned):
                note_skipped(f'the row of totals "{label}"', [row])
                continue
        with about(row.place + (f', station "{name}"' if name else "")):
            record = Record(row.where, _cells(meanings, row), row, columns)
        if has_times and _is_row_of_exit(name, record):
            note_skipped(f'the row of the exit "{name}"', [row])
        else:
            yield record


def _is_row_of_exit(name: str, record: Record) -> bool:
    """Whether a row only names the exit. One called "Home" or the like must have no other number."""
    if record.get("mean_service_time") is not None or not is_zero(record.get("arrival_rate")):
        return False
    others = [cell for key, cell in record.cells.items() if isinstance(key, Target) or key.field != "name"]
    return is_exit(name) or (may_be_exit(name) and not others)


def _mentioned(meanings: Meanings, body: Sequence[Row]) -> str:
    """The text of all routes, in which a station that is really called "Total" would appear."""
    columns = [n for n, meaning in enumerate(meanings) if isinstance(meaning, Header) and meaning.form == "routes"]
    cells = [str(row.at(column)) for column in columns for row in body]
    return "\n".join(cells + [meaning.name for meaning in meanings if isinstance(meaning, Target)]).casefold()


def is_zero(cell: object) -> bool:
    return cell is None or not re.search("[1-9]", str(cell))


def require_cells(table: Understood, optional: Collection[str]) -> None:
    """A blank means none for arrivals, routes and the like. Elsewhere it is more likely a slip than a default."""
    for record in table.records:
        filled = {key.field for key in record.cells if isinstance(key, Header)}
        for field in sorted(table.fields - filled - set(optional)):
            mean = {"arrival_scv": "arrival_rate", "service_scv": "mean_service_time"}.get(field)
            if mean is None or not is_zero(record.get(mean)):
                station = f', station "{record.get("name")}"' if record.get("name") is not None else ""
                raise InputError(f"{record.place}{station}: the cell for {field} is empty: its value is missing")
