"""A sweep's rows as the points that a plot shows: some are chosen, and the replications of each are averaged."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Int

from jaxrbm.errors import InputError, suggestion
from jaxrbm.report.plots import Interval
from jaxrbm.report.table import format_cell
from jaxrbm.shapes import PyTree

Indices = Int[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]

EVERY = -1  # the code of the output and the time of a failed job, whose one row stands for them all
WITHIN_A_JOB = ("output", "at")


class Columns(Protocol):
    """A table that gives a column by its name, and a row by its number."""

    def __len__(self) -> int: ...

    def __getitem__(self, key: str | int) -> PyTree: ...


class Factor(NamedTuple):
    """A column that tells points apart: a parameter, the output or the time.

    Attributes:
        levels: its distinct values. Numbers are in rising order, and texts in the order of the table.
        codes: the place of each row's value among the levels.
    """

    levels: Sequence[object]
    codes: Indices

    @property
    def is_numeric(self) -> bool:
        return all(map(_is_number, self.levels))

    @property
    def positions(self) -> np.ndarray:
        """Where each row lies on an axis."""
        return np.array(self.levels, float)[self.codes] if self.is_numeric else self.codes

    def of_rows(self, rows: Indices | Mask) -> "Factor":
        """The factor of these rows alone, without the levels that none of them has."""
        codes = self.codes[rows]
        used = np.unique(codes[codes != EVERY])
        return Factor([self.levels[code] for code in used], np.where(codes == EVERY, EVERY, used.searchsorted(codes)))


class Points(NamedTuple):
    """One entry for each point of the grid, output and time. A failed point has one for each output and time too.

    Attributes:
        factors: by their names.
        number: of the point in the grid.
        interval: the means over the replications of the column and of its interval's ends. A column with no interval
            has NaN for the ends.
        failed: whether the point was refused.
        unconverged: whether it has a number that missed its tolerance in some replication.
        replications: the most that any entry is the mean of.
    """

    factors: dict[str, Factor]
    number: Indices
    interval: Interval
    failed: Mask
    unconverged: Mask
    replications: int

    def of_rows(self, rows: Indices) -> "Points":
        """Some of the entries. Each factor keeps all of its levels, so that the parts of a plot share their axes."""
        factors = {name: Factor(factor.levels, factor.codes[rows]) for name, factor in self.factors.items()}
        interval = Interval(*(part[rows] for part in self.interval))
        return Points(
            factors, self.number[rows], interval, self.failed[rows], self.unconverged[rows], self.replications
        )


def points_of(table: Columns, column: str, where: Mapping[str, object]) -> Points:
    """The points of the rows that have the values in `where`."""
    if not len(table):
        raise InputError("this sweep has no rows to plot")
    names = list(table[0])
    numbers = _numbers(table, column, names)
    parameters = names[names.index("point") + 1 : names.index("replication")]
    within = [name for name in WITHIN_A_JOB if name in names and name not in parameters]
    factors = {name: _factor(table, name, none_is_every=name in within) for name in (*parameters, *within)}

    rows = _chosen(factors | {"replication": _factor(table, "replication", none_is_every=False)}, where)
    factors = {name: factor.of_rows(rows) for name, factor in factors.items()}
    for name in within:
        factors, rows = _repeat_failures(factors, rows, name)

    number = table["point"][rows]
    keys = np.array([number, *(factors[name].codes for name in within)])
    _, firsts, entry = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    entry = entry.ravel()
    has_number = ~np.isnan(numbers.value[rows])
    counts = np.bincount(entry, has_number)
    with np.errstate(invalid="ignore"):
        means = [np.bincount(entry, np.where(has_number, part[rows], 0)) / counts for part in numbers]
    missed = np.bincount(entry, ~table["converged"][rows].astype(bool)) > 0
    return Points(
        factors={name: factor.of_rows(firsts) for name, factor in factors.items()},
        number=number[firsts],
        interval=Interval(*means),
        failed=counts == 0,
        unconverged=missed & (counts > 0),
        replications=int(counts.max()),
    )


def _numbers(table: Columns, column: str, names: list[str]) -> Interval:
    """A column, and the ends of its interval if it has one."""

    def read(name: str) -> np.ndarray:
        return np.asarray(table[name], float)

    try:
        value = read(column)
    except KeyError:
        raise InputError(f"this sweep has no column {column!r}. {suggestion(column, names)}") from None
    except (TypeError, ValueError):
        value = None
    if value is None or value.ndim != 1:
        raise InputError(f"the column {column!r} does not hold a number in each row; plot one that does, such as value")
    prefix = "" if column == "value" else f"{column}_"
    try:
        return Interval(value, read(f"{prefix}low"), read(f"{prefix}high"))
    except KeyError:
        return Interval(value, *np.full((2, len(value)), np.nan))


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and bool(np.isfinite(value))


def _factor(table: Columns, name: str, none_is_every: bool) -> Factor:
    try:
        cells = table[name].tolist()
    except ValueError:  # lists of several lengths make no array
        cells = [f"of point {number}" for number in table["point"]]
    cells = [_text_of_list(cell) if isinstance(cell, list) else cell for cell in cells]
    levels = [level for level in dict.fromkeys(cells) if not (none_is_every and level is None)]
    if all(map(_is_number, levels)):
        levels.sort()
    places = {level: place for place, level in enumerate(levels)}
    return Factor(levels, np.array([places.get(cell, EVERY) for cell in cells]))


def _text_of_list(cell: list[object]) -> str:
    return f"[{', '.join(_text_of_list(item) if isinstance(item, list) else str(item) for item in cell)}]"


def _chosen(factors: Mapping[str, Factor], where: Mapping[str, object]) -> Indices:
    """The rows that have all the values in `where`."""
    is_chosen = np.ones(len(factors["replication"].codes), bool)
    for name, wanted in where.items():
        if name not in factors:
            raise InputError(f"where names {name!r}, and this sweep has only {', '.join(factors)}")
        levels, codes = factors[name]
        is_chosen &= np.isin(codes, [_place(name, levels, wanted), EVERY])
    if not is_chosen.any():
        raise InputError(f"no row has all of {dict(where)}; ask for fewer values")
    return np.flatnonzero(is_chosen)


def _place(name: str, levels: Sequence[object], wanted: object) -> int:
    """The level that is meant. A number may be given as text, or to the digits that the table prints."""
    text = _text_of_list(wanted) if isinstance(wanted, list) else str(wanted)
    texts = [str(level) for level in levels]
    if text in texts:
        return texts.index(text)
    try:
        distances = np.abs(np.array(levels, float) - float(text))
        if np.nanmin(distances) <= 1e-4 * abs(float(text)) + 1e-12:
            return int(np.nanargmin(distances))
    except (TypeError, ValueError):
        pass
    shown = ", ".join(map(format_cell, levels[:8])) + (", ..." if len(levels) > 8 else "")
    raise InputError(f"no row has {name} = {wanted!r}; its values are {shown}")


def _repeat_failures(factors: dict[str, Factor], rows: Indices, name: str) -> tuple[dict[str, Factor], Indices]:
    """The factors and rows with each failed job's row once for each level of `name`."""
    levels = factors[name].levels or [None]
    has_failed = factors[name].codes == EVERY
    order = np.repeat(np.arange(len(rows)), np.where(has_failed, len(levels), 1))
    repeated = {key: Factor(factor.levels, factor.codes[order]) for key, factor in factors.items()}
    codes = repeated[name].codes
    codes[codes == EVERY] = np.tile(np.arange(len(levels)), has_failed.sum())
    return repeated | {name: Factor(levels, codes)}, rows[order]
