"""A grid of cells from a CSV file, a sheet or a DataFrame, as a header and rows that are understood."""

import datetime
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError, about
from jaxrbm.reading import units, words
from jaxrbm.reading.clocks import Clock
from jaxrbm.reading.grids import Grid, Row, letters, listed, note, note_skipped
from jaxrbm.reading.numbers import as_percent
from jaxrbm.reading.routes import Names, Pairs, clean_name, is_exit, pairs_of
from jaxrbm.reading.words import Header
from jaxrbm.report.table import unguard_cell

HEADER_SEARCH = 30  # rows, above which there may be titles
_TOTALS = {"total", "totals", "sum", "grand total", "summe", "gesamt", "average", "row total", "row sum", "check"}
_NOTES = {"note", "notes", "comment", "comments", "description", "remark", "remarks"}
_INDEX = re.compile(r"|unnamed: ?0(\.\d)?|index|level_0|#|no\.?|nr\.?|id|row|s/n")
_ROUTE_COLUMN = re.compile(r"(?:(?:route|p)[\s_-]*)?(?:to[\s_:-]+|->|\u2192)\s*(.+)", re.IGNORECASE | re.DOTALL)
_NOTHING = {"", "-", "\u2013", "\u2014", "n/a", "na", "none"}


class Target(NamedTuple):
    """The header of a column of routes to one station."""

    name: str
    percent: bool = False


def target_of(heading: str, stations: Names) -> Target | None:
    """The column of routes that a heading such as "paint", "to paint" or "paint (%)" stands for, if it does."""
    if name := stations.find(unguard_cell(heading)):
        return Target(name)
    readings = [(heading, False)]
    if (bare := units.without_percent(heading)) is not None:
        readings.append((bare, True))
    for text, in_percent in readings:
        route = _ROUTE_COLUMN.fullmatch(text)
        if name := stations.find(route[1] if route else text):
            return Target(name, in_percent)
    return Target(route[1], in_percent) if route else None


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


def _label(cell: object) -> str:
    return " ".join(clean_name(cell).casefold().replace("_", " ").rstrip(":").split())


def is_total(cell: object) -> bool:
    return _label(cell) in _TOTALS


def is_note(cell: object) -> bool:
    return _label(cell) in _NOTES


def fields_in(cells: Iterable[object]) -> set[str]:
    """The fields that these cells would name as a header."""
    found = (words.understood(cell) for cell in itertools.islice(cells, 200) if isinstance(cell, str) and cell)
    return {header.field for header in found if header}


def header_row(grid: Grid) -> int:
    """The row that names the most fields. Rows above it are titles."""
    scores = [len(fields_in(row.cells)) for row in grid.rows[:HEADER_SEARCH]]
    if not any(scores):
        seen = listed(
            repr(cell[:40]) for row in grid.rows[:3] for cell in row.cells[:12] if isinstance(cell, str) and cell
        )
        raise InputError(
            f"no header row was found. The first rows have {seen or 'no words'}. "
            f"The known headings include {words.USUAL_HEADINGS}."
        )
    return scores.index(max(scores))


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column holds distinct whole numbers, as an index does."""
    filled = [cell for cell in cells if cell]
    return all(cell.isdecimal() for cell in filled) and len(set(filled)) == len(filled)


def _name_column(head: Row, body: Sequence[Row]) -> int:
    """The column of the stations' names: the one so headed, or a first one that is headed like an index."""
    headed = [column for column, cell in enumerate(head.cells) if fields_in([cell]) == {"name"}]
    is_indexed = bool(head.cells) and _INDEX.fullmatch(clean_name(head.cells[0]).casefold())
    index = Names(clean_name(row.at(0)) for row in (body if is_indexed else ()))  # a station may be called "ward"
    return next((column for column in headed if not index.find(head.cells[column])), 0)


def _counts_servers(known: Header, body: Sequence[Row], column: int) -> bool:
    """Whether a column such as "Beds" is no column of routes, although a station has that name."""
    cells = [clean_name(row.at(column)) for row in body if row.at(column) != ""]
    return known.form == "servers" and bool(cells) and all(re.fullmatch(r"[1-9]\d*", cell) for cell in cells)


def _meanings(head: Row, body: Sequence[Row], fields: Collection[str], named: int) -> list[Header | Target | None]:
    """What each column holds, or None if it has no header."""
    stations = Names(clean_name(_text(row.at(named))) for row in body)
    has_names = {"name", "product"} & fields_in(cell for cell in head.cells if not stations.find(cell))
    meanings: list[Header | Target | None] = []
    for column, cell in enumerate(map(clean_name, head.cells)):
        known = words.understood(cell)
        target = target_of(cell, stations)
        # A station may be called "c" or "out". Its column is the second so headed, or the only one of the matrix.
        is_ambiguous = (
            known and target and cell != known.form and column != named and not _counts_servers(known, body, column)
        )
        if "exit" in fields and target and cell and (known is None or is_ambiguous):
            meanings.append(target)
        elif _INDEX.fullmatch(cell.casefold()) and column == named and not has_names:
            meanings.append(Header(cell or "name", "name"))
        elif _label(cell) in _NOTES | _TOTALS or (
            _INDEX.fullmatch(cell.casefold())
            and column < 2
            and _counts_rows([clean_name(row.at(column)) for row in body])
        ):
            note_skipped(f"the {f'column {cell!r}' if cell else 'index column'}", body, [column])
            meanings.append(Header(cell, "skipped"))
        else:
            meanings.append(words.header(cell, fields, "column") if cell else None)
    _check_repeats(meanings, head)
    return meanings


def _check_repeats(meanings: list[Header | Target | None], head: Row) -> None:
    """Two columns of numbers for one quantity are compared later. Two of text, or two alike, are an error."""
    seen: set[object] = set()
    for meaning, cell in zip(meanings, head.cells):
        if meaning is None or (isinstance(meaning, Header) and meaning.form == "skipped"):
            continue
        is_text = isinstance(meaning, Header) and words.FORMS[meaning.form].power is None
        key = meaning.name if isinstance(meaning, Target) else (meaning.form,) if is_text else meaning
        if key in seen:
            raise InputError(f"the column {cell!r} appears twice")
        seen.add(key)


def _text(cell: object) -> object:
    return unguard_cell(cell) if isinstance(cell, str) else cell


def _with_units(meanings: list[Header | Target | None], row: Row) -> list[Header | Target | None] | None:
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
            merged[column] = meaning._replace(percent=meaning.percent or unit == units.PERCENT)
            found = found or unit == units.PERCENT
        elif meaning is not None:
            if meaning.unit not in (None, unit):
                raise InputError(f"{row.place}: the unit {cell!r} is not the one in the header {meaning.text!r}")
            merged[column], found = meaning._replace(unit=unit), found or unit != units.COUNT
    if found:
        texts = (n for n, cell in enumerate(row.cells) if not is_blank(cell) and not units.parse_unit(str(cell)))
        note_skipped("what is no unit in the row of units", [row], texts)
    return merged if found else None


def _cells(meanings: list[Header | Target | None], row: Row) -> dict[Header | Target, object]:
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
        is_name = isinstance(meaning, Header) and meaning.field in ("name", "product", "step")
        if cell != "" if is_name else not is_blank(cell):
            cells[meaning] = _text(row.value(column))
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


def understand(grid: Grid, fields: Collection[str]) -> Understood:
    """The records of a table whose columns are among `fields`. Rows of totals and of the exit are left out."""
    first = header_row(grid)
    head, body = grid.rows[first].as_header(), list(grid.rows[first + 1 :])
    note_skipped("the text above the header", grid.rows[:first])
    for below in body[:1]:  # a heading may be merged down over the row of units
        body[0] = below._replace(cells=["" if n in below.merged else cell for n, cell in enumerate(below.cells)])
    if body and all(isinstance(cell, str) and is_blank(cell.strip("-=")) for cell in body[0].cells):
        body = body[1:]  # a rule under the header, or a row of units that names none
    named = _name_column(head, body)
    with about(head.place):
        meanings = _meanings(head, body, fields, named)
    if body and (with_units := _with_units(meanings, body[0])):
        meanings, body = with_units, body[1:]
    records = list(_records(meanings, body, named))
    return Understood(records, {m.field for m in meanings if isinstance(m, Header) and m.form != "skipped"})


def _records(meanings: list[Header | Target | None], body: Sequence[Row], named: int) -> Iterator[Record]:
    mentioned, columns = None, {meaning: column for column, meaning in enumerate(meanings) if meaning}
    has_times = any(isinstance(key, Header) and key.form in ("mean_service_time", "service_rate") for key in columns)
    for number, row in enumerate(body):
        name = clean_name(_text(row.at(named)))
        label = name or next((clean_name(cell) for cell in row.cells if cell != ""), "")
        if 0 < number >= len(body) - 2 and is_total(label):
            mentioned = mentioned or _mentioned(meanings, body)
            if not re.search(rf"(?<!\w){re.escape(label.casefold())}(?!\w)", mentioned):
                note_skipped(f'the row of totals "{label}"', [row])
                continue
        with about(row.place + (f', station "{name}"' if name else "")):
            record = Record(row.where, _cells(meanings, row), row, columns)
        if (
            has_times
            and is_exit(name)
            and record.get("mean_service_time") is None
            and is_zero(record.get("arrival_rate"))
        ):
            note_skipped(f'the row of the exit "{name}"', [row])
        else:
            yield record


def _mentioned(meanings: list[Header | Target | None], body: Sequence[Row]) -> str:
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
