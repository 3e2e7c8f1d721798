"""From records, one for each station or step, to the arguments of a `Network` or of a `Shop`."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxrbm.errors import InputError, about
from jaxrbm.reading import quantities, routes, units, words
from jaxrbm.reading.numbers import decimal_mark
from jaxrbm.reading.quantities import Column
from jaxrbm.reading.tables import Grid, Record, Row, Target, is_blank, is_total, note
from jaxrbm.reading.words import Header
from jaxrbm.shapes import Document

MOST_STATIONS = 1_000_000
# Each field of a network's station with its default. NaN stands for none.
STATION_DEFAULTS = {
    "arrival_rate": 0.0,
    "mean_service_time": np.nan,
    "arrival_scv": 1.0,
    "service_scv": 1.0,
    "servers": 1.0,
    "mtbf": 0.0,
    "mttr": 0.0,
    "buffer": np.inf,
}


def record_of(table: object, fields: Collection[str], place: str) -> Record:
    """The record for a dict, as from a TOML table."""
    with about(place):
        if not isinstance(table, Mapping):
            raise InputError(f"expected a table with keys such as {next(iter(fields))!r}, not {str(table)[:60]}")
        cells: dict[Header | Target, object] = {}
        for key, value in table.items():
            header = words.header(key, fields, "key")
            if words.FORMS[header.form].power is None and Record("", cells).get(header.field) is not None:
                raise InputError(f"duplicate key {key!r}")
            if value is not None:
                cells[header] = value
            elif header.field != "routes":
                raise InputError(f"{key} is missing")
        return Record("", cells)


def name_in(record: Record, field: str, what: str) -> str:
    name = record.get(field)
    if isinstance(name, bool) or not isinstance(name, str | int | float | np.integer) or not routes.clean_name(name):
        raise InputError(f"{record.place + ': ' if record.place else ''}{what} needs a name, as text")
    return routes.clean_name(name)


def mark_of(records: Sequence[Record], default: str | None) -> str | None:
    """The decimal mark that a table's numbers use."""
    cells = []
    for record in records:
        for key, cell in record.cells.items():
            if isinstance(key, Target) or words.FORMS[key.form].power is not None:
                cells.append(cell)
            elif key.form == "routes" and isinstance(cell, str) and not cell.lstrip().startswith("{"):
                cells += [chance for _, chance in routes.split_routes(cell)]
    return decimal_mark((cell for cell in cells if isinstance(cell, str)), default)


def columns_of(
    records: Sequence[Record], subjects: Sequence[str], fields: Collection[str], mark: str | None
) -> list[Column]:
    """A column for each header among the records that states one of `fields`."""

    def subject(row: int) -> str:
        return ", ".join(filter(None, (records[row].place, subjects[row])))

    headers = dict.fromkeys(key for record in records for key in record.cells if isinstance(key, Header))
    return [
        quantities.column_of_cells(header, [record.cells.get(header) for record in records], subject, mark)
        for header in headers
        if header.field in fields
    ]


def _pairs(record: Record) -> routes.Pairs:
    pairs: routes.Pairs = []
    for key, cell in record.cells.items():
        is_percent = key.percent if isinstance(key, Target) else key.unit == units.PERCENT
        if isinstance(key, Target) or key.form == "exit":
            name = key.name if isinstance(key, Target) else "exit"
            pairs.append((name, f"{cell}%" if is_percent and not str(cell).endswith("%") else cell))
        elif key.form == "routes":
            pairs += routes.pairs_of(cell)
    return pairs


def network_arguments(records: Sequence[Record], mark: str | None = ".", time_unit: object = None) -> Document:
    """The arguments of the `Network` that has a station for each record."""
    if not 0 < len(records) <= MOST_STATIONS:
        raise InputError(f"a network has 1 to {MOST_STATIONS:,} stations, and this has {len(records):,}")
    names = [name_in(record, "name", f"station number {n}") for n, record in enumerate(records, 1)]
    subjects, finder, routing = [f'station "{name}"' for name in names], routes.Names(names), {}
    for name, subject, record in zip(names, subjects, records):
        with about(f"{record.place}, {subject}" if record.place else subject):
            if record.get("mean_service_time") is None:
                raise InputError("mean_service_time is missing")
            routing[name] = routes.chances(_pairs(record), finder, mark)
    columns = columns_of(records, subjects, STATION_DEFAULTS, mark)
    unit = quantities.common_unit(columns, None if time_unit is None else units.time_unit(time_unit))
    defaults = {field: np.full(len(names), default) for field, default in STATION_DEFAULTS.items()}
    return quantities.resolve(columns, defaults, unit) | {"routing": routing, "names": names, "time_unit": unit}


def matrix_header(grid: Grid, stations: routes.Names) -> int | None:
    """The row that heads a routing matrix: it names a station or the exit, and so does the first cell below it."""
    for number, (head, below) in enumerate(zip(grid.rows[:30], grid.rows[1:])):
        first = _first_filled(below)
        if stations.find(below.at(first)) and any(
            stations.find(c) or routes.is_exit(c) for c in head.cells[first + 1 :]
        ):
            return number
    return None


def _first_filled(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell != "")


def add_matrix(records: Sequence[Record], grid: Grid) -> None:
    """Give the stations' records their routes from a matrix, whose rows are origins and whose columns are targets."""
    names = [name_in(record, "name", "a station") for record in records]
    stations, by_name = routes.Names(names), dict(zip(names, records))
    start = matrix_header(grid, stations)
    assert start is not None
    head, first, seen = grid.rows[start], _first_filled(grid.rows[start + 1]), set()
    if words.words_of(str(head.at(first)))[:2] == ("to", "from"):
        raise InputError(f"{head.place}: the rows must be where jobs come from, and the columns where they go to")
    targets = {
        column: routes.clean_name(cell) for column, cell in enumerate(head.cells) if column > first and cell != ""
    }
    for column in [column for column, name in targets.items() if is_total(name) and not stations.find(name)]:
        note(f"the column {targets[column]!r} of the routing matrix was skipped")
        targets[column] = ""
    if len(set(targets.values()) - {""}) < len(list(filter(None, targets.values()))):
        raise InputError(f"{head.place}: a station heads two columns")
    for row in grid.rows[start + 1 :]:
        origin = stations.find(row.at(first))
        if origin is None and (routes.is_exit(row.at(first)) or is_total(row.at(first))):
            entering = [row.at(c) for c, name in targets.items() if stations.find(name) and not is_blank(row.at(c))]
            if is_total(row.at(first)) or not any(entering):
                continue
            raise InputError(f"{row.place}: jobs from outside belong in the stations' arrival rates")
        if origin is None or origin in seen:
            raise InputError(f"{row.place}: {row.at(first)!r} is {'a second row for a' if origin else 'no'} station")
        seen.add(origin)
        for column, cell in enumerate(row.cells[first + 1 :], first + 1):
            if column not in targets and cell != "":
                raise InputError(f"{row.place}: {cell!r} is in column {column + 1}, which has no header")
            if targets.get(column) and not is_blank(cell):
                by_name[origin].cells[Target(targets[column])] = cell
