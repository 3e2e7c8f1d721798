"""A sheet of routes, whose rows are where jobs come from and whose columns are where they go."""

from collections.abc import Iterator

from jaxrbm.errors import InputError
from jaxrbm.reading import routes, units, words
from jaxrbm.reading.grids import Grid, Row, note_skipped
from jaxrbm.reading.headings import HEADER_SEARCH, Target, is_total, target_of
from jaxrbm.reading.tables import Record, is_blank, is_zero
from jaxrbm.reading.words import Header

_ORIGIN = Header("from", "name")


def _first_filled(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell != "")


def _target(label: object, stations: routes.Names) -> Target:
    """The routes under a label of the matrix, which may be a station's, the exit's or an unknown one."""
    text = routes.clean_name(label)
    bare = units.without_percent(text)
    return target_of(text, stations) or Target(bare or text, text, bare is not None)


def matrix_header(grid: Grid, stations: routes.Names, is_pure: bool = False) -> int | None:
    """The row that heads a routing matrix: it names a station or the exit, and so does the first cell below it.

    With `is_pure` it names nothing else but totals.
    """
    for number, (head, below) in enumerate(zip(grid.rows[:HEADER_SEARCH], grid.rows[1:])):
        first = _first_filled(below)
        labels = [cell for cell in head.as_header().cells[first + 1 :] if cell != "" and not is_total(cell)]
        names = [_target(label, stations).name for label in labels]
        known = [bool(stations.find(name)) or routes.may_be_exit(name) for name in names]
        if stations.find(below.at(first)) and any(known) and (all(known) or not is_pure):
            return number
    return None


def matrix_records(grid: Grid, stations: routes.Names) -> Iterator[Record]:
    """A record of routes for each row."""
    start = matrix_header(grid, stations)
    assert start is not None
    head, body = grid.rows[start].as_header(), grid.rows[start + 1 :]
    first, seen = _first_filled(body[0]), set()
    if words.words_of(str(head.at(first)))[:2] == ("to", "from"):
        raise InputError(f"{head.place}: the rows must be where jobs come from, and the columns where they go to")
    note_skipped("the text above the routing matrix", grid.rows[:start])
    note_skipped("the text beside the routing matrix", [head, *body], range(first))
    note_skipped("the corner of the routing matrix", [head], [first] * (not isinstance(head.at(first), str)))
    labels = {n: routes.clean_name(cell) for n, cell in enumerate(head.cells) if n > first and cell != ""}
    totals = [column for column, label in labels.items() if is_total(label) and not stations.find(label)]
    for column in totals:
        note_skipped(f"the column {labels[column]!r} of the routing matrix", body, [column])
    targets = {n: _target(label, stations) for n, label in labels.items() if n not in totals}
    if units.without_percent(str(head.at(first))) is not None:  # the corner's unit is that of every cell
        targets = {n: target._replace(percent=True) for n, target in targets.items()}
    columns: dict[Header | Target, int] = {target: column for column, target in targets.items()}
    if len({target.name for target in targets.values()}) < len(targets):
        raise InputError(f"{head.place}: a station heads two columns")
    columns[_ORIGIN] = first
    for row in body:
        label = row.value(first)
        origin = stations.find(label)
        if origin is None and (routes.may_be_exit(label) or is_total(label)):
            if not is_total(label) and not all(
                is_zero(row.at(n)) for n, to in targets.items() if stations.find(to.name)
            ):
                raise InputError(f"{row.place}: jobs from outside belong in the stations' arrival rates")
            note_skipped(f"the row {label!r} of the routing matrix", [row])
            continue
        if origin is None or origin in seen:
            raise InputError(f"{row.place}: {label!r} is {'a second row for a' if origin else 'no'} station")
        seen.add(origin)
        cells: dict[Header | Target, object] = {_ORIGIN: origin}
        for column, cell in enumerate(row.cells[first + 1 :], first + 1):
            if column not in labels and cell != "" and column not in row.merged:
                raise InputError(f"{row.place}: {cell!r} is in column {column + 1}, which has no header")
            if column in targets and not is_blank(cell):
                cells[targets[column]] = row.value(column)
        yield Record(row.where, cells, row, columns)
