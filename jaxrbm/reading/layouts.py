"""Finds the model in one or more tables: a network's stations and routes, or a shop's steps."""

import contextlib
import re
from collections.abc import Collection, Sequence

from jaxrbm.errors import InputError, about, suggestion
from jaxrbm.reading import headings, joins, records, sheets, tables, words
from jaxrbm.reading.extra_columns import Ignored, without_ignored
from jaxrbm.reading.grids import Grid, Row, listed, note
from jaxrbm.reading.routes import Names
from jaxrbm.reading.routing_matrix import matrix_header, matrix_records
from jaxrbm.reading.sheets import Reading
from jaxrbm.reading.shop_tables import read_shop
from jaxrbm.reading.tables import Record, Understood
from jaxrbm.shapes import Document, PyTree


def _frame_cell(cell: object) -> object:
    """A DataFrame's cell. pandas leaves in the escape with which a workbook stores a carriage return."""
    if not isinstance(cell, str):
        return cell
    return re.sub("_x000D_\n?", "\n", cell, flags=re.IGNORECASE).strip()


def grid_of_frame(frame: PyTree, title: str = "") -> Grid:
    """A pandas DataFrame as a grid. An index that says more than the row's number is its first column."""
    if not hasattr(frame, "itertuples"):
        raise InputError(f"expected a pandas DataFrame, not {type(frame).__name__}")
    has_names = "name" in headings.fields_in(frame.columns)
    if any(frame.index.names) or not has_names:
        keep_index = any(frame.index.names) or list(frame.index) != list(range(len(frame)))
        labels = frame.index.to_frame(index=False) if keep_index else None
    else:
        labels = None
    head = [*([] if labels is None else [name or "" for name in frame.index.names]), *frame.columns]
    cells = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    if labels is not None:
        cells = [index + row for index, row in zip(labels.to_numpy().tolist(), cells)]
    elif not has_names and not title and "product" not in headings.fields_in(head):
        head, cells = ["name", *head], [[number, *row] for number, row in enumerate(cells, 1)]
    rows = [Row(f"row {label!r}", list(map(_frame_cell, row))) for label, row in zip(frame.index, cells)]
    return Grid(
        [Row("the header", list(map(_frame_cell, head))), *(row for row in rows if any(c != "" for c in row.cells))],
        title=title,
    )


def read_model(grids: Sequence[Grid], ignore: Ignored = None) -> Reading:
    """A `Shop` if a table of service times has a column of products, and else a `Network`."""
    if ignore is not None and all(grid.rows for grid in grids):
        grids = without_ignored(grids, [headings.likely_header(grid) for grid in grids], ignore)
    timed = [grid for grid in grids if len(grids) == 1 or "mean_service_time" in sheets.fields_of(grid)]
    if not timed:
        raise InputError(
            f"one sheet must have a column of service times. The known headings include {words.USUAL_HEADINGS}."
        )
    if len(timed) > 1:
        note(f"service times were read from {listed(grid.title for grid in timed)}, as parts of one model")
    return read_shop(grids) if any("product" in sheets.fields_of(grid) for grid in timed) else _network(timed, grids)


def model_arguments(grids: Sequence[Grid], ignore: Ignored = None) -> Document:
    return read_model(grids, ignore).arguments


def _other_table(grid: Grid, stations: Names) -> Understood | None:
    """More about the stations, or their routes. None for a sheet that is skipped."""
    fields = sheets.fields_of(grid)
    lists_stations = "name" in fields and len(fields) > 1
    if matrix_header(grid, stations, is_pure=lists_stations) is not None:
        with about(grid.title):
            return Understood(list(matrix_records(grid, stations)), set())
    if lists_stations:
        # A sheet of results also lists the stations. Its unknown columns show that it is no part of the model.
        strict = sheets.is_prose(grid) and "info" not in grid.title.casefold()
        with contextlib.suppress(*[InputError] * sheets.is_prose(grid)):
            return sheets.understood(grid, words.STATION_FIELDS, strict=strict)
    sheets.skip(grid)
    return None


def _require_known(names: Sequence[str], table: Understood, finder: Names, stations: Collection[str]) -> None:
    """Refuse a station that only a sheet without service times has."""
    for name, row in zip(names, table.records):
        if finder.find(name) is None:
            raise InputError(
                f'{row.place}: mean_service_time is missing for "{name}", which no other sheet has. '
                + suggestion(name, stations)
            )


def _network(timed: Sequence[Grid], grids: Sequence[Grid]) -> Reading:
    rows: dict[str, list[Record]] = {}
    found: list[tuple[Understood, list[str]]] = []  # each table, with the station of each of its rows
    for grid in [*timed, *(grid for grid in grids if not any(grid is other for other in timed))]:
        earlier, is_timed = Names(rows), len(found) < len(timed)
        table = (
            sheets.understood(grid, words.STATION_FIELDS, ("name", "mean_service_time"))
            if is_timed
            else _other_table(grid, earlier)
        )
        if table is not None:
            names = [records.name_in(row, "name", f"station number {n}") for n, row in enumerate(table.records, 1)]
            if not is_timed:
                _require_known(names, table, earlier, rows)
            found.append((table, [earlier.find(name) or name for name in names]))
            for name, row in zip(found[-1][1], table.records):
                rows.setdefault(name, []).append(row)
    sheets.require_columns({field for table, _ in found for field in table.fields}, ["arrival_rate"])
    mark = records.mark_of([row for own in rows.values() for row in own], timed[0].mark)
    stations = {}
    for name, own in rows.items():
        if len(own) > 1:
            joins.check_repeats(f'station "{name}"', own)
        stations[name] = joins.joined(f'station "{name}"', own, mark)
    for table, names in found:
        tables.require_cells(table._replace(records=[stations[name] for name in names]), sheets.OPTIONAL)
    sources = {"station": [station.place for station in stations.values()]}
    return Reading(records.network_arguments(list(stations.values()), mark), sources)
