"""A grid of cells from a CSV file, a sheet or a DataFrame, as a header and rows that are understood."""

import itertools
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError, InputWarning, about
from jaxrbm.reading import units, words
from jaxrbm.reading.routes import Names, clean_name, is_exit
from jaxrbm.reading.words import Header
from jaxrbm.report.table import unguard_cell

HEADER_SEARCH = 30  # rows, above which there may be titles
_TOTALS = {"total", "totals", "sum", "grand total", "summe", "gesamt", "average", "row total", "row sum", "check"}
_NOTES = {"note", "notes", "comment", "comments", "description", "remark", "remarks"}
_INDEX = re.compile(r"|unnamed: ?0(\.\d)?|index|level_0|#|no\.?|nr\.?|id|row|s/n")
_ROUTE_COLUMN = re.compile(r"(?:(?:route|p)[\s_-]*)?(?:to[\s_:-]+|->|\u2192)\s*(.+)", re.IGNORECASE | re.DOTALL)
_NOTHING = {"", "-", "\u2013", "\u2014", "n/a", "na", "none"}


class Row(NamedTuple):
    """`place` says where it is, as in "line 3". A blank cell is "". In CSV a row may end early."""

    place: str
    cells: Sequence[object]

    def at(self, column: int) -> object:
        return self.cells[column] if column < len(self.cells) else ""


class Grid(NamedTuple):
    """The rows that are not empty. `mark` is the decimal mark to assume if no number shows it."""

    rows: Sequence[Row]
    mark: str | None = "."
    title: str = ""


class Target(NamedTuple):
    """The header of a column of routes to one station."""

    name: str
    percent: bool = False


class Record(NamedTuple):
    """The cells of one row, or the keys of one table, that are not blank."""

    place: str
    cells: dict[Header | Target, object]

    def get(self, field: str) -> object:
        return next((cell for key, cell in self.cells.items() if isinstance(key, Header) and key.field == field), None)


def note(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=2)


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
        raise InputError(f"no header row was found. It names the columns: {', '.join(words.STATION_FIELDS[:7])}")
    return scores.index(max(scores))


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column holds distinct whole numbers, as an index does."""
    filled = [cell for cell in cells if cell]
    return all(cell.isdecimal() for cell in filled) and len(set(filled)) == len(filled)


def _name_column(head: Row) -> int:
    """The column of the stations' names: the one so headed, or a first one that is headed like an index."""
    for column, cell in enumerate(head.cells):
        if fields_in([cell]) == {"name"}:
            return column
    return 0


def _meanings(head: Row, body: Sequence[Row], fields: Collection[str]) -> list[Header | Target | None]:
    """What each column holds, or None if it is skipped or has no header."""
    named = _name_column(head)
    stations = Names(clean_name(_text(row.at(named))) for row in body)
    meanings: list[Header | Target | None] = []
    for column, cell in enumerate(map(clean_name, head.cells)):
        known, route = words.understood(cell), _ROUTE_COLUMN.fullmatch(cell)
        bare = re.sub(r"\s*\(%\)$", "", route[1] if route else cell)
        target = stations.find(unguard_cell(cell)) or stations.find(bare) or (route and bare)
        # A station may be called "c" or "out". Its column is the second so headed, or the only one of the matrix.
        is_ambiguous = known is not None and target and cell != known.form and known.field != "name"
        if "routes" in fields and target and cell and (known is None or is_ambiguous):
            meanings.append(Target(target, cell.endswith("(%)")))
        elif (
            _INDEX.fullmatch(cell.casefold())
            and column == named
            and "name" not in fields_in(head.cells)
            and "product" not in fields_in(head.cells)
        ):
            meanings.append(Header(cell or "name", "name"))
        elif _label(cell) in _NOTES | _TOTALS or (
            _INDEX.fullmatch(cell.casefold())
            and column < 2
            and _counts_rows([clean_name(row.at(column)) for row in body])
        ):
            if any(row.at(column) != "" for row in body):
                note(f"the {f'column {cell!r}' if cell else 'index column'} was skipped")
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
        if not is_numeric or is_blank(cell):
            continue
        unit = units.parse_unit(cell) if isinstance(cell, str) else None
        if unit is None:
            if not isinstance(cell, str) or re.search(r"\d", cell):
                return None
            if isinstance(meaning, Header) and words.FORMS[meaning.form].power:
                return None
        elif isinstance(meaning, Target):
            merged[column] = meaning._replace(percent=unit == units.PERCENT)
        elif meaning is not None:
            if meaning.unit not in (None, unit):
                raise InputError(f"{row.place}: the unit {cell!r} is not the one in the header {meaning.text!r}")
            merged[column], found = meaning._replace(unit=unit), found or unit != units.COUNT
    return merged if found else None


def _record(meanings: list[Header | Target | None], row: Row) -> Record:
    cells: dict[Header | Target, object] = {}
    for column, (meaning, cell) in enumerate(itertools.zip_longest(meanings, row.cells)):
        if meaning is None and cell not in (None, ""):
            raise InputError(
                f"{cell!r} is in column {column + 1}, which has no header. A decimal comma or a list of routes "
                "needs quotes if it holds the delimiter."
            )
        if meaning is None or (isinstance(meaning, Header) and meaning.form == "skipped"):
            continue
        if cell is None:
            raise InputError(f"the row ends early: its cell for {meaning[0]!r} is missing")
        is_name = isinstance(meaning, Header) and meaning.field in ("name", "product", "step")
        if cell != "" if is_name else not is_blank(cell):
            cells[meaning] = _text(cell)
    return Record(row.place, cells)


class Understood(NamedTuple):
    """A table's records, and the fields that it has columns for."""

    records: list[Record]
    fields: set[str]


def understand(grid: Grid, fields: Collection[str]) -> Understood:
    """The records of a table whose columns are among `fields`. Rows of totals and of the exit are left out."""
    first = header_row(grid)
    head, body = grid.rows[first], grid.rows[first + 1 :]
    if body and all(isinstance(cell, str) and is_blank(cell.strip("-=")) for cell in body[0].cells):
        body = body[1:]  # a rule under the header, or a row of units that names none
    with about(head.place):
        meanings = _meanings(head, body, fields)
    if body and (with_units := _with_units(meanings, body[0])):
        meanings, body = with_units, body[1:]
    records = list(_records(meanings, body, _name_column(head)))
    return Understood(records, {m.field for m in meanings if isinstance(m, Header) and m.form != "skipped"})


def _records(meanings: list[Header | Target | None], body: Sequence[Row], named: int) -> Iterator[Record]:
    mentioned = None
    for number, row in enumerate(body):
        name = clean_name(_text(row.at(named)))
        label = name or next((clean_name(cell) for cell in row.cells if cell != ""), "")
        if 0 < number >= len(body) - 2 and is_total(label):
            mentioned = mentioned or _mentioned(meanings, body)
            if not re.search(rf"(?<!\w){re.escape(label.casefold())}(?!\w)", mentioned):
                note(f'{row.place}: the row of totals "{label}" was skipped')
                continue
        with about(row.place + (f', station "{name}"' if name else "")):
            record = _record(meanings, row)
        if not (is_exit(name) and record.get("mean_service_time") is None and _is_zero(record.get("arrival_rate"))):
            yield record


def _mentioned(meanings: list[Header | Target | None], body: Sequence[Row]) -> str:
    """The text of all routes, in which a station that is really called "Total" would appear."""
    columns = [n for n, meaning in enumerate(meanings) if isinstance(meaning, Header) and meaning.form == "routes"]
    cells = [str(row.at(column)) for column in columns for row in body]
    return "\n".join(cells + [meaning.name for meaning in meanings if isinstance(meaning, Target)]).casefold()


def _is_zero(cell: object) -> bool:
    return cell is None or not re.search("[1-9]", str(cell))


def require_cells(table: Understood, optional: Collection[str]) -> None:
    """A blank means none for arrivals, routes and the like. Elsewhere it is more likely a slip than a default."""
    for record in table.records:
        filled = {key.field for key in record.cells if isinstance(key, Header)}
        for field in sorted(table.fields - filled - set(optional)):
            mean = {"arrival_scv": "arrival_rate", "service_scv": "mean_service_time"}.get(field)
            if mean is None or not _is_zero(record.get(mean)):
                station = f', station "{record.get("name")}"' if record.get("name") is not None else ""
                raise InputError(f"{record.place}{station}: the cell for {field} is empty: its value is missing")
