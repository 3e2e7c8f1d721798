"""A network as a CSV table with a row for each station."""

import csv
import io
import itertools
import json
import re
from typing import Any

from jaxrbm.errors import InputError, suggestion
from jaxrbm.files import stations
from jaxrbm.files.numbers import decimal_mark
from jaxrbm.files.text import about, known_key, normal_key
from jaxrbm.networks.inputs import MOST_STATIONS
from jaxrbm.networks.network import Network
from jaxrbm.report.table import guard_cell, unguard_cell

_HEADER_SEARCH = 30  # rows
_TOTALS = {"total", "totals", "sum", "grand_total", "summe", "gesamt", "average"}
_ROUTE_COLUMN = re.compile(r"(?:route[\s_-]*)?to[\s_:-]+(.+)", re.IGNORECASE | re.DOTALL)


def _key(cell: str) -> str | None:
    return known_key(cell, stations.KEYS, stations.ALIASES)


def _rows(text: str, delimiter: str, strict: bool = True) -> Any:
    """Each row that is not empty, with its line number."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for row in reader:
            if any(cell.strip() for cell in row):
                yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def _find_header(text: str) -> tuple[str, int]:
    """The delimiter and the row that show the most known columns. Rows above it are titles."""
    score, _, delimiter, line = max(
        (len({_key(cell) for cell in row} - {None}), -line, delimiter, line)
        for delimiter in ",;\t|"
        for line, row in [
            (0, []),
            *itertools.islice(_rows(text[:1_000_000], delimiter, strict=False), _HEADER_SEARCH),
        ]
    )
    if not score:
        raise InputError(f"no header row was found. It names the columns: {', '.join(stations.KEYS)}")
    return delimiter, line


def _columns(header: list[str], names: stations.Names) -> list[str | tuple[str] | None]:
    """For each column its key, or the target of its routes as a 1-tuple, or None if it has no header."""
    columns: list[str | tuple[str] | None] = []
    for cell in header:
        route = _ROUTE_COLUMN.fullmatch(cell)
        target = names.find(unguard_cell(cell)) or (route and route[1])
        column = _key(cell) or ((target,) if target else None)
        if cell and column is None:
            raise InputError(f"unknown column {cell!r}. {suggestion(normal_key(cell), stations.KEYS)}")
        if column is not None and column in columns:
            raise InputError(f"the column {cell!r} appears twice")
        columns.append(column)
    for key in ("name", "arrival_rate", "mean_service_time"):
        if key not in columns:
            raise InputError(f"the column {key!r} is missing")
    return columns


def _record(columns: list[Any], row: list[str]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    routes: list[tuple[str, Any]] = []
    for n, (column, cell) in enumerate(itertools.zip_longest(columns, row)):
        if column is None and cell:
            raise InputError(
                f"{cell!r} is in column {n + 1}, which has no header. A decimal comma or a list of routes "
                "needs quotes if it holds the delimiter."
            )
        if column is not None and cell is None:
            raise InputError(
                f"the row ends early: its cell for {column if isinstance(column, str) else column[0]!r} is missing"
            )
        if column == "routes":
            routes += stations.split_routes(unguard_cell(cell))
        elif isinstance(column, tuple) and cell:
            routes.append((column[0], cell))
        elif isinstance(column, str) and cell:
            record[column] = unguard_cell(cell) if column == "name" else cell
    for key in columns:
        # A blank means none for arrivals and routes. Anywhere else it is more likely a slip than a default.
        optional = key in ("arrival_rate", "routes") or (
            key == "arrival_scv" and not re.search("[1-9]", record.get("arrival_rate", ""))
        )
        if isinstance(key, str) and key not in record and not optional:
            raise InputError(f"the cell for {key} is empty: its value is missing")
    return record | {"routes": tuple(routes)}


def read_table(text: str) -> Network:
    if text.count("\n") > 2 * MOST_STATIONS:
        raise InputError(f"the table is over the limit of {MOST_STATIONS:,} stations")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    delimiter, first = _find_header(text)
    header, *body = [(line, row) for line, row in _rows(text, delimiter) if line >= first]
    keys = [_key(cell) for cell in header[1]]
    named = keys.index("name") if "name" in keys else 0
    names = [unguard_cell(row[named]) if named < len(row) else "" for _, row in body]
    with about(f"line {header[0]}"):
        columns = _columns(header[1], stations.Names(names))
    records = []
    for name, (line, row) in zip(names, body):
        with about(f"line {line}" + (f', station "{name}"' if name else "")):
            records.append(_record(columns, row) | {"line": line})
    for record in records[1:][-1:]:
        targets = {normal_key(target) for other in records for target, _ in other["routes"]}
        if normal_key(record["name"]) in _TOTALS - targets:
            raise InputError(
                f'line {record["line"]}: "{record["name"]}" looks like a row of totals. Remove it, or rename it.'
            )
    cells = [record[key] for record in records for key in stations.NUMERIC if key in record]
    cells += [value for record in records for _, value in record["routes"] if isinstance(value, str)]
    return stations.network_of(records, decimal_mark(cells, {",": ".", ";": ","}.get(delimiter)))


def write_table(net: Network) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(stations.KEYS)
    for record in stations.records_of(net):
        routes = record["routes"]
        simple = all(re.fullmatch(r"\w[\w .-]*", name) for name in routes)
        record["routes"] = "; ".join(f"{name}: {p!r}" for name, p in routes.items()) if simple else json.dumps(routes)
        if re.search("[\r\0]", record["name"]):
            raise InputError(f"the name {record['name']!r} has a character that CSV cannot keep; save as TOML or JSON")
        writer.writerow([guard_cell(record["name"]), *(record[key] for key in stations.KEYS[1:])])
    return buffer.getvalue()
