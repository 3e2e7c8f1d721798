"""Quantiles, from the tails on grids that close in on them.

The first grid is geometric and its tails are rough. Each later one is even, and spans a few of the last interval's
widths. So its cells are far narrower than that interval, while its tails are estimated as well as the tolerance needs.
"""

import dataclasses
import functools
import zlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions.inversion import Between, Found, Grid, PerQuantile, invert
from jaxrbm.distributions.quantity import Stages
from jaxrbm.estimators.result import Result, ended_by, stop_of
from jaxrbm.execution.stops import REACHED, Cause, Stop, first_miss
from jaxrbm.functions.events import Score, exceeds
from jaxrbm.shapes import WhichOutputs
from jaxrbm.storage import OtherJob

_POINTS = 32
_FINE_POINTS = 128  # of a later grid, if an interval must span whole cells
_FIRST_GRID = (1e-4, 64)  # times the mean; an exponential tail is 1e-28 there
_ROUGH = 0.15  # the relative error of a tail that is enough to place the next grid
_LOW = 0.01  # for a quantile below this, a glance at each grid shows which points need its tiny error
_GLANCE = 0.02  # the error of the tails in a glance
_ATTEMPTS = 6
_HALF_WIDTHS = 3  # of an interval, which the next grid reaches to either side
_FIRST_SLACK = 0.05  # of a quantile's distance from the centre, which the second grid reaches beyond that
_MOST_DROP = 8  # the factor by which a grid may reach below a positive quantile
_RELATIVE = 0.7  # of the error that a later tail is allowed, since a far tail falls fast
_AIM = 0.85  # of the tolerance, since the slope of the tail is only roughly known
_NOT_PLACED = Stop(Cause.INACCURATE, "the distribution is too flat or too uneven at a quantile to place it")


class _Attempt(NamedTuple):
    """A grid, and the tolerance to which the tails at its points are estimated."""

    grid: Grid
    rtol: PerQuantile
    atol: PerQuantile


@dataclasses.dataclass
class _Search:
    """What stays the same while the grids close in. The fields are the arguments of `quantiles_of`."""

    stages: Stages
    quantity: Score
    q: PerQuantile
    rtol: np.ndarray | float
    atol: np.ndarray | float
    share: float
    signed: bool
    between: Between

    @property
    def chances(self) -> PerQuantile:
        return np.asarray(1 - self.q)

    @property
    def matters(self) -> WhichOutputs:
        return np.asarray(np.broadcast_to(np.isfinite(self.atol), self.q.shape))

    def allowed(self, value: PerQuantile) -> PerQuantile:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.atol + self.rtol * np.abs(value))

    @functools.cached_property
    def centre(self) -> PerQuantile:
        """What the grids are laid around: 0 if the model has its faces there, and else the quantity's rough mean."""
        if not self.stages.is_shifted:
            return np.zeros(len(self.q))
        quantity, ones = self.quantity, np.ones(len(self.q))
        rough = self.stages.run(lambda y: ones * quantity(y), 0.1 * self.share, "centre", rtol=0.0, atol=np.inf)
        return np.asarray(np.nan_to_num(rough.value, posinf=0, neginf=0))

    def first_attempt(self) -> _Attempt:
        """A geometric grid at about the quantity's mean distance from the centre, on both sides if it may lie below."""
        quantity, centre, ones = self.quantity, self.centre, np.ones(len(self.q))

        def distance(y: Array) -> Array:
            return jnp.asarray(ones * abs(quantity(y) - centre if centre.any() else quantity(y)))

        size = self.stages.run(distance, 0.2 * self.share, rtol=0.2, atol=np.where(self.matters, 0, np.inf)).value
        scale = np.where(size > 0, size, 1.0)[:, None]
        half = np.geomspace(1e-2, _FIRST_GRID[1], _POINTS // 2)
        offsets = np.r_[-half[::-1], half] if self.signed else np.geomspace(*_FIRST_GRID, _POINTS)
        return _Attempt(centre[:, None] + scale * offsets, _ROUGH * self.q, _ROUGH * np.minimum(self.q, self.chances))

    def tails(self, attempt: _Attempt, is_first: bool) -> Result:
        """The estimate of the tails at an attempt's points."""
        quantity, grid = self.quantity, attempt.grid
        run = functools.partial(self.stages.run, lambda y: exceeds(quantity(y)[..., None], grid))
        rtol = np.broadcast_to(attempt.rtol[:, None], grid.shape)
        atol = np.broadcast_to(np.where(self.matters, attempt.atol, np.inf)[:, None], grid.shape)
        name = f"grid{zlib.crc32(np.array([grid, rtol, atol]).tobytes())}"
        if np.any(self.matters & (self.q < _LOW)):
            glance = run(0.1 * self.share, f"{name}.glance", rtol=0.0, atol=np.maximum(atol, _GLANCE))
            below = np.nan_to_num(1 - glance.high, neginf=0)
            atol = np.where(self.q[:, None] < _LOW, np.maximum(atol, _ROUGH * below), atol)
        share = self.share * (0.3 if is_first else 0.7)
        try:
            return run(share, rtol=rtol, atol=atol)
        except OtherJob:
            # The earlier stages have shown the same model and quantity. Another release or tolerance made this file.
            return run(share, name, rtol=rtol, atol=atol)

    def next_attempt(self, last: _Attempt, tails: Result, found: Found, is_first: bool) -> _Attempt:
        """The attempt after the `last`, which gave these tails and quantiles."""
        grid, is_widened = self._closer_grid(found, is_first)
        error = self._error_for(self._aim(found, grid, is_first), tails, found)
        # Where the tail's slope is unknown, only the grid is refined.
        last_error = last.rtol * self.chances + last.atol
        error = np.where(is_widened | found.is_at_end, last_error, error)
        return _Attempt(grid, _RELATIVE * error / self.chances, (1 - _RELATIVE) * error)

    def _closer_grid(self, found: Found, is_first: bool) -> tuple[Grid, WhichOutputs]:
        """The next grid, and for which quantiles it had to be widened to span the bend."""
        middle = found.straight.value
        half = found.straight.half_width
        size = np.abs(middle - self.centre)
        reach = _HALF_WIDTHS * half + np.minimum(self.allowed(middle), size) + is_first * _FIRST_SLACK * size
        is_widened = half + found.bend > reach
        floor = -np.inf if self.signed else np.where(is_widened, 0, middle / _MOST_DROP)
        middle = np.where(is_widened, found.answer.value, middle)
        reach = np.where(is_widened, reach + 2 * found.bend, reach)
        points = _FINE_POINTS if self.between == Between.ANYTHING else _POINTS
        return np.linspace(np.maximum(middle - reach, floor), middle + reach, points).T, is_widened

    def _aim(self, found: Found, grid: Grid, is_first: bool) -> PerQuantile:
        """The half-width that the errors of the tails on this next grid may give each quantile."""
        allowed = self.allowed(found.straight.value)
        if self.between == Between.ANYTHING:
            # The interval will be up to a cell wider. A grid that is too coarse for that only places the next.
            cell = grid[:, 1] - grid[:, 0]
            return np.asarray(np.maximum(_AIM * allowed - cell / 2, 2 * cell))
        if is_first:  # its cells are far wider than the next, so its bend says nothing of theirs
            return np.asarray(_AIM * allowed)
        for_bend = found.answer.half_width - found.straight.half_width
        return np.asarray(_AIM * np.maximum(allowed - for_bend, allowed / 2))

    def _error_for(self, aim: PerQuantile, tails: Result, found: Found) -> PerQuantile:
        """The error of each tail that gives its quantile the half-width `aim`, or the present one if that is less."""
        relative = (tails.high - tails.low) / np.maximum(tails.high + tails.low, 1e-300)
        achieved = self.chances * relative[found.nearest]
        narrowing = np.clip(aim / found.straight.half_width, 1e-3 * _AIM, 1)
        return np.asarray(np.maximum(achieved * narrowing, 1e-9 * self.chances))


def quantiles_of(
    stages: Stages,
    quantity: Score,
    q: PerQuantile,
    rtol: np.ndarray | float,
    atol: np.ndarray | float,
    *,
    share: float = 1.0,
    signed: bool = False,
    between: Between = Between.BENT,
) -> Result:
    """The quantiles of `quantity`, which gives one number, or one for each of `q`.

    `share` is of the time left. A quantile with an infinite `atol` is not sought, and its numbers mean nothing.
    """
    search = _Search(stages, quantity, q, rtol, atol, share, signed, between)
    attempt = search.first_attempt()
    for number in range(_ATTEMPTS):
        is_first = number == 0
        tails = search.tails(attempt, is_first)
        found = invert(attempt.grid, tails, search.chances, search.matters, signed, between)
        half = found.answer.half_width
        is_bounded = np.isfinite(half).all()
        converged = bool(not is_first and is_bounded and np.all(half <= search.allowed(found.answer.value)))
        has_time_left = is_first and tails.cause == Cause.TIME_LIMIT and bool(stages.seconds_left)
        if converged or not is_bounded or not (tails.converged or has_time_left):
            break
        attempt = search.next_attempt(attempt, tails, found, is_first)
    stop = REACHED if converged else first_miss(stop_of(tails), _NOT_PLACED)
    return stages.finish(**_numbers(found, tails), **ended_by(stop))


def _numbers(found: Found, tails: Result) -> dict[str, PerQuantile]:
    """The fields of a result. Sampling has the same share in a straight interval as in that of the tail beside it."""
    value, low, high = found.answer
    half = found.answer.half_width
    with np.errstate(invalid="ignore", divide="ignore"):
        sampled_share = (2 * tails.stderr / (tails.high - tails.low))[found.nearest]
        stderr = np.nan_to_num(found.straight.half_width * sampled_share, posinf=np.inf)
        bias = np.where(np.isfinite(half), np.maximum(half - 1.96 * stderr, 0), np.inf)
    value = np.where(np.isnan(tails.value).any(), np.nan, value)
    return {"value": value, "low": low, "high": high, "stderr": stderr, "bias": bias}
