"""From records, one for each station or step, to the arguments of a `Network` or of a `Shop`."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxrbm.errors import InputError, about
from jaxrbm.reading import extra_columns, percent_routes, quantities, routes, units, words
from jaxrbm.reading.headings import Target
from jaxrbm.reading.numbers import decimal_mark
from jaxrbm.reading.quantities import Column
from jaxrbm.reading.tables import Record, route_pairs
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


def pairs_in(record: Record) -> routes.Pairs:
    """All the routes that a record states."""
    return [pair for key, cell in record.cells.items() for pair in route_pairs(key, cell)]


def _advice_on_exits(record: Record, stations: routes.Names) -> str:
    """What to say of a column such as "Reject %" if the routes leave no room for it."""
    for key in record.cells:
        if isinstance(key, Target) and not stations.find(key.name) and routes.may_be_exit(key.name):
            return (
                f" The column {key.heading!r} was read as a share that leaves, so the routes must state the rest. "
                + extra_columns.way_to_skip(key.heading)
            )
    return ""


def network_arguments(records: Sequence[Record], mark: str | None = ".", time_unit: object = None) -> Document:
    """The arguments of the `Network` that has a station for each record."""
    if not 0 < len(records) <= MOST_STATIONS:
        raise InputError(f"a network has 1 to {MOST_STATIONS:,} stations, and this has {len(records):,}")
    records = percent_routes.settled(records, mark)
    names = [name_in(record, "name", f"station number {n}") for n, record in enumerate(records, 1)]
    subjects, finder, routing = [f'station "{name}"' for name in names], routes.Names(names), {}
    for name, subject, record in zip(names, subjects, records):
        with about(f"{record.place}, {subject}" if record.place else subject):
            if record.get("mean_service_time") is None:
                raise InputError("mean_service_time is missing")
            routing[name] = routes.chances(pairs_in(record), finder, mark, _advice_on_exits(record, finder))
    columns = columns_of(records, subjects, STATION_DEFAULTS, mark)
    unit = quantities.common_unit(columns, None if time_unit is None else units.time_unit(time_unit))
    defaults = {field: np.full(len(names), default) for field, default in STATION_DEFAULTS.items()}
    return quantities.resolve(columns, defaults, unit) | {"routing": routing, "names": names, "time_unit": unit}
