"""Routes under a heading in percent whose shares look like fractions."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError
from jaxrbm.reading import routes, units
from jaxrbm.reading.doubts import doubt
from jaxrbm.reading.headings import Target
from jaxrbm.reading.numbers import has_percent, number
from jaxrbm.reading.tables import Record, route_pairs
from jaxrbm.reading.words import Header


class _Shares(NamedTuple):
    """The routes of one row, some of which have no sign of their own under a heading in percent.

    Attributes:
        heading: the first such heading.
        bare: the sum of those shares, as they are written.
        as_fractions: the sum of all the row's shares, once the headings that may hold fractions are read so.
    """

    place: str
    heading: str
    bare: float
    as_fractions: float


def _is_in_percent(key: Header | Target) -> bool:
    if isinstance(key, Target):
        return key.percent
    return key.form in ("routes", "exit") and key.unit == units.PERCENT


def _as_fraction(key: Header | Target) -> Header | Target:
    """The heading without its percent, unless stored files rely on it: "paint (%)" and "Exit (%)" keep theirs."""
    if isinstance(key, Target):
        return key if key.always_percent else key._replace(percent=False)
    return key._replace(unit=None) if key.form == "routes" else key


def _bare_sum(key: Header | Target, cell: object, mark: str | None) -> float:
    is_list = isinstance(key, Header) and key.form == "routes"
    shares = [share for _, share in routes.written_pairs(cell, "100%")] if is_list else [cell]
    return sum(number(share, mark) for share in shares if not has_percent(share))


def _shares(record: Record, mark: str | None) -> _Shares | None:
    sums = {key: _bare_sum(key, cell, mark) for key, cell in record.cells.items() if _is_in_percent(key)}
    first = next((key for key in sums if sums[key]), None)
    if first is None:
        return None
    pairs = [pair for key, cell in record.cells.items() for pair in route_pairs(_as_fraction(key), cell)]
    heading = first.heading if isinstance(first, Target) else first.text
    return _Shares(record.place, heading, sum(sums.values()), sum(number(share, mark) for _, share in pairs))


def _in_fractions(record: Record) -> Record:
    cells = {_as_fraction(key): cell for key, cell in record.cells.items()}
    columns = record.columns and {_as_fraction(key): column for key, column in record.columns.items()}
    return record._replace(cells=cells, columns=columns)


def _is_one(total: float) -> bool:
    return abs(total - 1) <= routes.SUM_SLACK


def settled(records: Sequence[Record], mark: str | None) -> list[Record]:
    """The records, with their routes as fractions if every row then sums to 1. Any doubt gets a note."""
    try:
        rows = [shares for record in records if (shares := _shares(record, mark))]
    except InputError:  # The cell is refused when its routes are read, with its place.
        return list(records)
    if not rows:
        return list(records)
    if all(_is_one(row.as_fractions) for row in rows) and _differs_as_fractions(records, mark):
        doubt(
            f"{rows[0].heading!r} is in percent, but the shares sum to 1 in each row, so they were read as fractions. "
            "If they are, take the percent out of the heading. If not, give each its own sign, as in 0.7%."
        )
        return [_in_fractions(record) for record in records]
    are_all_small = all(row.bare <= 1 + routes.SUM_SLACK for row in rows)
    if suspects := [row for row in rows if are_all_small or _is_one(row.bare)]:
        place, heading, bare, _ = suspects[0]
        doubt(
            f"{heading!r} is in percent, so shares that sum to {bare:g}{f' ({place})' if place else ''} were read as "
            f"{bare:g}% of the jobs. If they are fractions, write them in percent, or take the percent out of the "
            "heading. If not, give each its own sign, as in 0.7%."
        )
    return list(records)


def _differs_as_fractions(records: Sequence[Record], mark: str | None) -> bool:
    """Whether reading the routes as fractions changes any share."""
    cells = (item for record in records for item in record.cells.items())
    return any(_is_in_percent(key) and _as_fraction(key) != key and _bare_sum(key, cell, mark) for key, cell in cells)
