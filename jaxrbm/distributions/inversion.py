"""Quantiles and their intervals, read from the estimates of a tail at the points of a grid.

Between two points the tail's logarithm is taken as straight, which it is for an exponential law. Near the end of a law
it is far from straight, so the interval also spans how far it may bend.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.result import Result
from jaxrbm.shapes import WhichOutputs

PerQuantile = Float[np.ndarray, " quantiles"]
Grid = Float[np.ndarray, "quantiles points"]
Row = Float[np.ndarray, " points"]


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
        straight: if the tail's logarithm does not bend between two points.
        bent: if it may. These are the answer.
        nearest: indexes the point of the grid beside each quantile.
        is_last: whether no path has reached the next point above each quantile.
    """

    straight: Located
    bent: Located
    nearest: tuple[np.ndarray, np.ndarray]
    is_last: WhichOutputs

    @property
    def bend(self) -> PerQuantile:
        """How far bending moves an end of each interval."""
        return np.asarray(np.maximum(self.straight.low - self.bent.low, self.bent.high - self.straight.high))


class _Crossings(NamedTuple):
    """Where each curve crosses its level if it is straight between its points, and the range if it is not."""

    straight: PerQuantile
    least: PerQuantile
    most: PerQuantile


def invert(grid: Grid, tails: Result, chances: PerQuantile, matters: WhichOutputs, signed: bool) -> Found:
    """The points at which the `tails` are `chances`. A quantity that is not `signed` is never below 0."""
    # A true tail falls, so each estimate and bound is first made to, in the way that keeps it a bound.
    value = _crossings(grid, np.minimum.accumulate(np.nan_to_num(tails.value), axis=1), chances)
    low = _crossings(grid, np.minimum.accumulate(tails.low, axis=1), chances)
    high = _crossings(grid, np.maximum.accumulate(tails.high[:, ::-1], axis=1)[:, ::-1], chances)
    floor = -np.inf if signed else 0.0

    def located(value: PerQuantile, low: PerQuantile, high: PerQuantile) -> Located:
        low = np.maximum(low, floor)
        high = np.maximum(high, grid[:, 0])
        value = np.clip(value, low, high)
        return Located(*np.where(matters, [value, low, high], grid[:, [1, 0, 2]].T))

    straight = located(value.straight, low.straight, high.straight)
    bent = located((value.least + value.most) / 2, low.least, high.most)
    nearest = np.abs(grid - np.nan_to_num(straight.value, posinf=0, neginf=0)[:, None]).argmin(axis=1)
    is_reached = (tails.value > 0) & (grid > straight.value[:, None])
    return Found(straight, bent, (np.arange(len(grid)), nearest), is_last=~is_reached.any(axis=1))


def _crossings(grid: Grid, tails: Grid, chances: PerQuantile) -> _Crossings:
    rising = -np.log(np.clip(tails, 1e-300, 1e300)) + 1e-12 * np.arange(grid.shape[1])
    found = [_crossing(points, curve, -np.log(chance)) for points, curve, chance in zip(grid, rising, chances)]
    return _Crossings(*np.transpose(found))


def _crossing(points: Row, curve: Row, level: float) -> tuple[float, float, float]:
    """Where a rising curve meets a level if it is straight between its points, and the least and most if it is not.

    The range spans the chord and the segments on both sides of it, each carried on into the chord's cell.
    """
    straight = float(np.interp(level, curve, points, left=-np.inf, right=np.inf))
    if not np.isfinite(straight):
        return straight, straight, straight
    cell = min(int(np.searchsorted(curve, level, side="right")), len(curve) - 1) - 1

    def carried_on(first: int) -> float:
        rise = curve[first + 1] - curve[first]
        met = points[first] + (level - curve[first]) / rise * (points[first + 1] - points[first])
        return float(np.clip(met, points[cell], points[cell + 1]))

    # A segment that lies beyond the grid may be flat.
    by_left = carried_on(cell - 1) if cell > 0 else points[1]
    by_right = carried_on(cell + 1) if cell + 2 < len(points) else points[-2]
    return straight, min(straight, by_left, by_right), max(straight, by_left, by_right)
