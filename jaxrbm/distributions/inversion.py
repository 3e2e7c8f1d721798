"""Quantiles and their intervals, read from the estimates of a tail at the points of a grid."""

import enum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.result import Result
from jaxrbm.shapes import WhichOutputs

PerQuantile = Float[np.ndarray, " quantiles"]
Grid = Float[np.ndarray, "quantiles points"]
Row = Float[np.ndarray, " points"]


class Between(enum.Enum):
    """What the tail's logarithm is taken to do between two points of a grid."""

    STRAIGHT = enum.auto()  # as for an exponential law. It is enough for a rough value
    BENT = enum.auto()  # no more than the cells beside it show, as for a law that has a density and ends
    ANYTHING = enum.auto()  # as for a count, whose steps can look straight on a grid


class Located(NamedTuple):
    """Some quantiles and the ends of their intervals. One that lies outside its grid is infinite."""

    value: PerQuantile
    low: PerQuantile
    high: PerQuantile

    @property
    def half_width(self) -> PerQuantile:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.maximum((self.high - self.low) / 2, 1e-300))


class Found(NamedTuple):
    """The quantiles that one estimate of the tails gives.

    Attributes:
        answer: with room for what the tail may do between two points.
        straight: with no such room, so that only the errors of the tails make their intervals.
        bend: how far the cells beside each quantile suggest that an end of its straight interval is off.
        is_at_end: whether no path has reached any point above each quantile, so that the tail's slope is unknown.
        nearest: indexes the point of the grid beside each quantile.
    """

    answer: Located
    straight: Located
    bend: PerQuantile
    is_at_end: WhichOutputs
    nearest: tuple[np.ndarray, np.ndarray]


def invert(
    grid: Grid, tails: Result, chances: PerQuantile, matters: WhichOutputs, signed: bool, between: Between
) -> Found:
    """The points at which the `tails` are `chances`. A quantity that is not `signed` is never below 0."""
    # A true tail falls, so each estimate and bound is first made to, in the way that keeps it a bound.
    estimates = np.minimum.accumulate(np.nan_to_num(tails.value), axis=1)
    lower_bounds = np.minimum.accumulate(tails.low, axis=1)
    upper_bounds = np.maximum.accumulate(tails.high[:, ::-1], axis=1)[:, ::-1]
    floor = -np.inf if signed else 0.0
    unsought = Located(value=grid[:, 1], low=grid[:, 0], high=grid[:, 2])  # any finite numbers would do
    value = np.maximum(_crossings(grid, estimates, chances, Between.STRAIGHT)[0], floor)

    def located(between: Between) -> Located:
        low = np.maximum(_crossings(grid, lower_bounds, chances, between)[0], floor)
        high = np.maximum(_crossings(grid, upper_bounds, chances, between)[1], grid[:, 0])
        return Located(*np.where(matters, [value, low, high], unsought))

    straight = located(Between.STRAIGHT)
    nearest = np.abs(grid - np.nan_to_num(straight.value, posinf=0, neginf=0)[:, None]).argmin(axis=1)
    index = (np.arange(len(grid)), nearest)
    if between == Between.STRAIGHT:
        return Found(straight, straight, np.zeros(len(grid)), np.zeros(len(grid), bool), index)
    bent = located(Between.BENT)
    with np.errstate(invalid="ignore"):
        bend = np.maximum(straight.low - bent.low, bent.high - straight.high)
    is_reached = (estimates > 0) & (grid > straight.value[:, None])
    answer = bent if between == Between.BENT else located(between)
    return Found(_off_the_ends(answer, floor), straight, bend, ~is_reached.any(axis=1), index)


def _off_the_ends(found: Located, floor: float) -> Located:
    """The quantiles, each moved into the middle half of its interval unless it is at the floor."""
    is_moved = np.isfinite(found.half_width) & (found.value > floor)
    margin = np.where(is_moved, found.half_width / 2, 0)
    return found._replace(value=np.clip(found.value, found.low + margin, found.high - margin))


def _crossings(grid: Grid, tails: Grid, chances: PerQuantile, between: Between) -> Float[np.ndarray, "2 quantiles"]:
    """The least and the greatest point at which each falling tail may cross its chance."""
    rising = -np.log(np.clip(tails, 1e-300, 1e300)) + 1e-12 * np.arange(grid.shape[1])
    levels = -np.log(chances)
    return np.transpose([_crossing(*own, between) for own in zip(grid, rising, levels)])


def _crossing(points: Row, curve: Row, level: float, between: Between) -> tuple[float, float]:
    """The least and the greatest point at which a rising curve may meet a level."""
    by_chord = float(np.interp(level, curve, points, left=-np.inf, right=np.inf))
    if between == Between.STRAIGHT or not np.isfinite(by_chord):
        return by_chord, by_chord
    last_cell = len(points) - 2
    cell = min(int(np.searchsorted(curve, level, side="right")) - 1, last_cell)
    left, right = points[cell], points[cell + 1]
    if between == Between.ANYTHING or cell in (0, last_cell):
        return left, right

    def by_chord_of(other: int) -> float:
        """Where the chord of another cell meets the level, when it is carried on into this one."""
        slope = (points[other + 1] - points[other]) / (curve[other + 1] - curve[other])
        return float(np.clip(points[other] + (level - curve[other]) * slope, left, right))

    guesses = (by_chord_of(cell - 1), by_chord, by_chord_of(cell + 1))
    return min(guesses), max(guesses)
