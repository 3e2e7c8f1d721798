"""Joins the rows that are about one station, product or step. No cell ever replaces another."""

import math
from collections.abc import Sequence

from jaxrbm.errors import InputError, about
from jaxrbm.reading import routes, units, words
from jaxrbm.reading.grids import listed, note
from jaxrbm.reading.headings import Target
from jaxrbm.reading.numbers import number
from jaxrbm.reading.tables import Record, is_zero, route_pairs
from jaxrbm.reading.words import Header


def _meaning(key: Header | Target, cell: object, mark: str | None) -> dict[str, float]:
    """A cell as numbers by what each measures, so that 90 minutes equal 1.5 hours."""
    if isinstance(key, Target):
        return {"": number(route_pairs(key, cell)[0][1], mark)}
    if key.form == "routes":
        pairs = route_pairs(key, cell)
        return {routes.clean_name(to): number(share, mark) for to, share in pairs if not routes.is_exit(to)}
    if words.FORMS[key.form].power is None:
        return {routes.clean_name(cell).casefold(): 1.0}
    value, unit = units.amount(cell, mark, key.unit)
    if unit is None or not unit.power:
        return {"": value * (unit.factor if unit else 1)}
    base = unit.time if math.isnan(units.SECONDS[unit.time]) else "second"
    return {base if value else "": value * units.scale(unit, base)}


def joined(subject: str, records: Sequence[Record], mark: str | None) -> Record:
    """One record with the cells of all. A quantity that is stated in two forms is compared when it is converted."""
    if len(records) == 1:
        return records[0]
    cells: dict[Header | Target, object] = {}
    first: dict[tuple[bool, str], tuple[Record, Header | Target]] = {}
    for record in records:
        for key, cell in record.cells.items():
            earlier, its_key = first.setdefault(
                (True, key.name) if isinstance(key, Target) else (False, key.form), (record, key)
            )
            if earlier is record:
                cells[key] = cell
            elif (its_key, earlier.cells[its_key]) != (key, cell):
                _require_same(subject, (earlier, its_key), (record, key), mark)
    return Record(listed(dict.fromkeys(record.place for record in records), " and "), cells)


def _require_same(
    subject: str, one: tuple[Record, Header | Target], other: tuple[Record, Header | Target], mark: str | None
) -> None:
    meanings, shown = [], []
    for record, key in (one, other):
        with about(record.address(key)):
            meanings.append(_meaning(key, record.cells[key], mark))
        shown.append(f"{record.address(key)} has {record.cells[key]!r}")
    ours, theirs = meanings
    if ours.keys() != theirs.keys() or not all(math.isclose(ours[k], theirs[k], rel_tol=1e-9) for k in ours):
        raise InputError(
            f"{one[1][0]!r} of {subject} differs between two rows: {' and '.join(shown)}. Keep one of them."
        )


def check_repeats(subject: str, records: Sequence[Record]) -> None:
    """In a list of stations or products, two rows of demand may be two orders, or one that is stated twice."""
    demands: dict[str, str] = {}
    for record in records:
        sheet = record.row.sheet if record.row else ""
        for key, cell in record.cells.items():
            if isinstance(key, Header) and key.field == "arrival_rate" and not is_zero(cell):
                if demands.setdefault(sheet, record.address(key)) != record.address(key):
                    raise InputError(
                        f"{subject} appears twice with arrivals, in {demands[sheet]} and {record.address(key)}. "
                        "If they add up, write their sum in one row."
                    )
                break
    if len({record.row.sheet if record.row else "" for record in records}) < len(records):
        note(f"{subject} has several rows, which were joined: {listed((record.place for record in records), ' and ')}")
