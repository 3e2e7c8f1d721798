"""Columns of numbers in any of their forms and units, brought to a model's own fields and one unit of time."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError, InputWarning, first_fault
from jaxrbm.model.arrays import as_array, is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.reading import units
from jaxrbm.reading.doubts import doubt
from jaxrbm.reading.units import Amount, Unit
from jaxrbm.reading.words import FORMS, Header
from jaxrbm.shapes import PyTree

Numbers = Float[Dense, " rows"]
Which = Bool[np.ndarray, " rows"]

MOST_SERVERS = 1_000_000
_AGREEMENT = 2e-3  # between two columns for one quantity, so that three printed digits agree
_KINDS = {0: "a plain number", 1: "a time", -1: "a rate", 2: "a time squared"}
_MAY_BE_INFINITE = {"servers", "buffer", "mtbf", "service_rate", "interarrival_time"}


class Column(NamedTuple):
    """One form of a quantity for some rows, which are stations, products or steps.

    Attributes:
        given: the rows that have a value.
        units: the rows that were written in each unit.
        subject: names a row in an error, as in 'station "cut"'.
    """

    header: Header
    values: Numbers
    given: Which
    units: Mapping[Unit | None, Which]
    subject: Callable[[int], str]


def column_of_cells(
    header: Header, cells: Sequence[PyTree], subject: Callable[[int], str], mark: str | None = "."
) -> Column:
    """A column from cells that are numbers, traced numbers, text or None."""
    amounts = []
    for row, cell in enumerate(cells):
        try:
            as_it_is = Amount(0.0 if cell is None else cell, header.unit)
            amounts.append(as_it_is if cell is None or is_traced(cell) else units.amount(cell, mark, header.unit))
        except InputError as error:
            raise InputError(f"{subject(row)}: {header.text}: {error}") from None
    given = np.array([cell is not None for cell in cells], bool)
    written = {unit: given & [one.unit == unit for one in amounts] for unit in dict.fromkeys(a.unit for a in amounts)}
    return Column(header, as_array(header.text, [one.value for one in amounts]), given, written, subject)


def column_of_array(header: Header, values: Numbers, subject: Callable[[int], str]) -> Column:
    everyone = np.ones(len(values), bool)
    return Column(header, values, everyone, {header.unit: everyone}, subject)


def _where(condition: Dense, chosen: Dense | float, otherwise: Dense | float) -> Numbers:
    return (jnp if is_traced((condition, chosen, otherwise)) else np).where(condition, chosen, otherwise)  # type: ignore[no-any-return]


def _inverse(values: Numbers) -> Numbers:
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / values


def common_unit(columns: Sequence[Column], chosen: str | None) -> str | None:
    """The unit of time that the model will be in: the one chosen, or that of its first service time."""
    timed = sorted(
        (c for c in columns if FORMS[c.header.form].power), key=lambda c: c.header.field != "mean_service_time"
    )
    with_unit = [(c, unit.time) for c in timed for unit, rows in c.units.items() if unit and unit.power and rows.any()]
    if not with_unit:
        return chosen
    for column in timed if chosen is None else ():
        # 0 and infinity are the same in every unit.
        matters = True if is_traced(column.values) else (column.values != 0) & np.isfinite(column.values)
        for unit, rows in column.units.items():
            if (row := first_fault(rows & matters & (unit is None or not unit.power))) is not None:
                other, time = with_unit[0]
                raise InputError(
                    f"{column.subject(row)}: {column.header.text!r} has no unit, but {other.header.text!r} has one "
                    f"({time}s). Give a unit to every time and rate, or to none."
                )
    chosen = chosen or with_unit[0][1]
    if note := units.calendar_note({chosen, *(time for _, time in with_unit)}):
        warnings.warn(note, InputWarning, stacklevel=4)
    return chosen


def _converted(column: Column, time_unit: str | None) -> Numbers:
    """A column's checked numbers in the model's unit."""
    power, factors = FORMS[column.header.form].power, np.ones(len(column.given))
    for unit, rows in column.units.items():
        if unit is None or not rows.any():
            continue
        if unit.power not in (power, 0) or (unit == units.PERCENT and power):
            raise InputError(
                f"{column.subject(int(rows.argmax()))}: {column.header.text!r} is {_KINDS[power or 0]}, but its "
                f"unit is that of {_KINDS[unit.power]}. A rate has a unit such as 'per hour', a time one such as 'min'."
            )
        if unit == units.PERCENT and column.header.form in ("servers", "buffer"):
            raise InputError(f"{column.header.text!r} is a count, so its unit cannot be percent")
        factors[rows] = units.scale(unit, time_unit or "")
    if not is_traced(column.values):
        _check_range(column, factors)
        _doubt_fractions(column)
    with np.errstate(over="ignore"):
        return column.values * factors


def _doubt_fractions(column: Column) -> None:
    """Warn of a yield or a spread of at most 1%, which is more likely a fraction under a heading in percent."""
    rows = column.units.get(units.PERCENT)
    if rows is None or not column.header.form.endswith(("yield", "cv")):
        return
    values = np.asarray(column.values)
    if (row := first_fault(rows & (values > 0) & (values <= 1))) is not None:
        value = values[row]
        doubt(
            f"{column.header.text!r} is in percent, so {value:g} was read as {value:g}% ({column.subject(row)}). "
            f"If it is a fraction, write {100 * value:g}%, or take the percent out of the heading."
        )


def _check_range(column: Column, factors: Numbers) -> None:
    form, values = column.header.form, np.asarray(column.values, float)
    valid, rule = np.isfinite(values) & (values >= 0), "finite and at least 0"
    if form == "servers":
        valid = (values >= 1) & (values <= MOST_SERVERS) & (values == np.round(values))
        rule = f"a whole number from 1 to {MOST_SERVERS:,}, or inf for a delay"
    elif form in ("service_rate", "interarrival_time"):
        valid, rule = values > 0, "above 0"
    elif form in ("scrap", "yield", "rework", "exit"):
        valid = (values >= 0) & (values * factors <= 1)
        rule = "a share from 0 to 1, or from 0% to 100%"
    if form in _MAY_BE_INFINITE:
        valid |= values == math.inf
    if (row := first_fault(column.given & ~valid)) is not None:
        raise InputError(f"{column.subject(row)} has {column.header.text} = {values[row]:g}, which must be {rule}")


def _as_field(column: Column, values: Numbers, fields: Mapping[str, Numbers]) -> Numbers:
    """The numbers of a column as those of its field. A spread needs the mean, which is among `fields`."""
    form = column.header.form
    if form in ("service_rate", "interarrival_time"):
        return _inverse(_where(column.given, values, 1.0))
    if form == "yield":
        return 1 - values
    if form == "mtbf":
        return _where(values == math.inf, 0.0, values)  # the field has 0 for a station that never fails
    if not form.endswith(("_cv", "_sd", "_variance")):
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        square = values if form.endswith("_variance") else values**2
        if form.endswith("_cv"):
            return square
        if form.startswith("arrival"):
            return square * fields["arrival_rate"] ** 2
        mean = fields["mean_service_time"]
        row = None if is_traced((mean, square)) else first_fault(column.given & (mean == 0) & (square > 0))
        if row is not None:
            raise InputError(f"{column.subject(row)} has a service time of 0, which cannot vary")
        return square * _inverse(_where(mean > 0, mean, 1.0)) ** 2


def resolve(columns: Sequence[Column], defaults: Mapping[str, Numbers], time_unit: str | None) -> dict[str, Numbers]:
    """Each field of `defaults`, changed in the rows that the columns give. A default of NaN means none.

    The means must come before their variabilities in `defaults`.
    """
    fields: dict[str, Numbers] = {}
    for field, values in defaults.items():
        stated = sorted((c for c in columns if c.header.field == field), key=lambda c: c.header.form != field)
        taken = np.zeros(len(values), bool)
        for column in stated:
            own = _as_field(column, _converted(column, time_unit), fields)
            if not is_traced((own, values)):
                _check_agreement(stated[0], column, taken & column.given, values, own)
            values = _where(column.given & ~taken, own, values)
            taken |= column.given
        fields[field] = values
    return fields


def _check_agreement(first: Column, second: Column, both: Which, ours: Numbers, theirs: Numbers) -> None:
    field = first.header.field
    if (row := first_fault(both & ~np.isclose(ours, theirs, rtol=_AGREEMENT, atol=0))) is not None:
        raise InputError(
            f"{second.subject(row)}: {first.header.text!r} and {second.header.text!r} disagree: they give "
            f"{field} = {ours[row]:.6g} and {theirs[row]:.6g}. Remove one of them."
        )
    if field not in _MAY_BE_INFINITE and (row := first_fault(second.given & ~np.isfinite(theirs))) is not None:
        raise InputError(f"{second.subject(row)}: {second.header.text!r} makes {field} too large")
