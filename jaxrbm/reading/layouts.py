"""Finds the model in one or more tables: a network's stations and routes, or a shop's steps."""

import math
from collections.abc import Sequence

from jaxrbm.errors import InputError, about
from jaxrbm.reading import records, tables, units, words
from jaxrbm.reading.routes import Names, clean_name
from jaxrbm.reading.tables import Grid, Record, Row, Understood
from jaxrbm.reading.words import Header
from jaxrbm.shapes import Document, PyTree

_OPTIONAL = ("arrival_rate", "routes", "exit", "mtbf", "mttr", "buffer", "scrap", "rework", "rework_to")
_STATED_ONCE = {"name": ("servers", "mtbf", "mttr"), "product": ("arrival_rate", "arrival_scv")}
_PROSE_SHEETS = ("note", "read", "about", "help", "instruction", "result", "info", "cover")


def grid_of_frame(frame: PyTree, title: str = "") -> Grid:
    """A pandas DataFrame as a grid. An index that says more than the row's number is its first column."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"expected a pandas DataFrame, not {type(frame).__name__}")
    has_names = "name" in tables.fields_in(frame.columns)
    if any(frame.index.names) or not has_names:
        keep_index = any(frame.index.names) or list(frame.index) != list(range(len(frame)))
        labels = frame.index.to_frame(index=False) if keep_index else None
    else:
        labels = None
    head = [*([] if labels is None else [name or "" for name in frame.index.names]), *frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    if labels is not None:
        cells = [index + row for index, row in zip(labels.to_numpy().tolist(), cells)]
    elif not has_names and not title and "product" not in tables.fields_in(head):
        head, cells = ["name", *head], [[number, *row] for number, row in enumerate(cells, 1)]
    rows = [
        Row(f"row {label!r}", [c.strip() if isinstance(c, str) else c for c in row])
        for label, row in zip(frame.index, cells)
    ]
    return Grid([Row("the header", head), *(row for row in rows if any(c != "" for c in row.cells))], title=title)


def _fields(grid: Grid) -> set[str]:
    return max((tables.fields_in(row.cells) for row in grid.rows[: tables.HEADER_SEARCH]), key=len, default=set())


def _understood(grid: Grid, fields: Sequence[str]) -> Understood:
    with about(grid.title):
        return tables.understand(grid, fields)


def _skip(grid: Grid) -> None:
    """Pass over a sheet of prose. One with numbers may be part of the model, and must not be lost in silence."""
    has_numbers = any(not isinstance(cell, str) for row in grid.rows for cell in row.cells)
    if has_numbers and not any(word in grid.title.casefold() for word in _PROSE_SHEETS):
        raise InputError(
            f"{grid.title} has numbers, but is no table of stations, products or steps, and no routing matrix "
            "labelled with the stations' names. Remove it, or name the one sheet to read."
        )
    tables.note(f"{grid.title} was skipped")


def model_arguments(grids: Sequence[Grid]) -> Document:
    """The arguments of a `Shop` if a table has a column of products, and else those of a `Network`."""
    main = [grid for grid in grids if len(grids) == 1 or "mean_service_time" in _fields(grid)]
    if len(main) != 1:
        found = ", ".join(grid.title for grid in main) or "none"
        raise InputError(
            f"one sheet must have a column of service times, and {found} have. Name the one sheet to read."
        )
    others = [grid for grid in grids if grid is not main[0]]
    return (_shop if "product" in _fields(main[0]) else _network)(main[0], others)


def _require_columns(table: Understood, grid: Grid, fields: Sequence[str]) -> None:
    for field in fields:
        if field not in table.fields:
            column = "'name', or 'station'," if field == "name" else repr(field)
            raise InputError(f"{grid.title + ': ' if grid.title else ''}the column {column} is missing")


def _network(grid: Grid, others: Sequence[Grid]) -> Document:
    table = _understood(grid, words.STATION_FIELDS)
    _require_columns(table, grid, ("name", "arrival_rate", "mean_service_time"))
    tables.require_cells(table, _OPTIONAL)
    stations, matrices = Names(clean_name(record.get("name")) for record in table.records), 0
    for other in others:
        if records.matrix_header(other, stations) is None:
            _skip(other)
            continue
        matrices += 1
        if matrices > 1:
            raise InputError(f"{other.title} is a second routing matrix")
        with about(other.title):
            records.add_matrix(table.records, other)
    return records.network_arguments(table.records, records.mark_of(table.records, grid.mark))


def _shop(grid: Grid, others: Sequence[Grid]) -> Document:
    """A routing sheet has a row for each step. What belongs to a station or a product is stated in any of its rows."""
    table = _understood(grid, words.STEP_FIELDS)
    _require_columns(table, grid, ("product", "name", "mean_service_time"))
    tables.require_cells(table, (*_OPTIONAL, "product", "servers", "arrival_scv"))
    listed: dict[str, list[Record]] = {"name": [], "product": []}
    for other in others:
        owner = "product" if "product" in _fields(other) else "name"
        if len(_fields(other)) > 1 and owner in _fields(other):
            listed[owner] += _understood(other, (owner, *_STATED_ONCE[owner])).records
        else:
            _skip(other)
    mark = records.mark_of([*table.records, *listed["name"], *listed["product"]], grid.mark)
    owners = {
        owner: {records.name_in(r, owner, "a row"): _facts(r, owner, mark) for r in rows}
        for owner, rows in listed.items()
    }
    steps: dict[str, list[Document]] = {}
    product, listed_products = None, Names(owners["product"])
    for record in table.records:
        # A blank product continues the one above, as under a merged cell.
        product = (
            product if product and record.get("product") is None else records.name_in(record, "product", "a product")
        )
        station = records.name_in(record, "name", "a station")
        station = station if station in owners["name"] else Names(owners["name"]).find(station) or station
        product = listed_products.find(product) or product
        for owner, name in (("name", station), ("product", product)):
            if listed[owner] and name not in owners[owner]:
                raise InputError(f'{record.place}: "{name}" is not on the sheet that lists them')
            for key, value in _facts(record, owner, mark).items():
                if owners[owner].setdefault(name, {}).setdefault(key, value) != value:
                    raise InputError(f'{record.place}: {key} of "{name}" differs from an earlier row\'s')
            owners[owner].setdefault(name, {})
        own = _stated(record, ("step", "mean_service_time", "service_scv", "scrap", "rework", "rework_to"), mark)
        steps.setdefault(product, []).append(own | {"station": station})
    return {
        "stations": [facts | {"name": name} for name, facts in owners["name"].items()],
        "products": [
            facts | {"name": name, "steps": _in_order(steps.get(name, []))} for name, facts in owners["product"].items()
        ],
    }


def _facts(record: Record, owner: str, mark: str | None) -> Document:
    return _stated(record, _STATED_ONCE[owner], mark)


def _stated(record: Record, fields: Sequence[str], mark: str | None) -> Document:
    """These fields of a record as a dict, with each number read in the table's own way."""
    stated: Document = {}
    for header, cell in record.cells.items():
        if isinstance(header, Header) and header.field in fields:
            with about(f"{record.place}: {header.text}"):
                is_text = words.FORMS[header.form].power is None
                stated[header.text] = cell if is_text else units.amount(cell, mark, header.unit)
    return stated


def _in_order(steps: list[Document]) -> list[Document]:
    """Steps that are all numbered run in the order of their numbers, and others as they are listed."""

    def number(step: Document) -> float:
        label = next((clean_name(cell) for key, cell in step.items() if tables.fields_in([key]) == {"step"}), "")
        return int(label) if label.isascii() and label.isdecimal() and len(label) < 10 else math.nan

    return steps if any(math.isnan(number(step)) for step in steps) else sorted(steps, key=number)
