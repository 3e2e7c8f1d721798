"""Quantiles, by inverting the intervals of tail probabilities on a grid that closes in on each."""

import functools
import typing
import zlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions.inversion import Found, Grid, PerQuantile, invert
from jaxrbm.distributions.laws import TOO_DOUBTFUL
from jaxrbm.distributions.quantile_gradient import QUANTILE_SHARE, ScoreOfParams, with_quantile_gradient
from jaxrbm.distributions.quantity import Quantity, Stages, Station, numbers
from jaxrbm.errors import InputError
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import Tolerance, check_tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import REACHED, Cause, Stop, first_miss
from jaxrbm.functions.events import Score, exceeds
from jaxrbm.functions.observable import takes_params
from jaxrbm.gradients.gradient import arguments
from jaxrbm.limits import MOST_QUANTILES
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build, Model
from jaxrbm.shapes import PyTree, Stored, UserFunction, WhichOutputs
from jaxrbm.storage import OtherJob

_POINTS = 32
_FIRST_GRID = (1e-4, 64)  # times the mean; an exponential tail is 1e-28 there
_ROUGH = 0.15  # the relative error of a tail that is enough to place the next grid
_ATTEMPTS = 6
_RELATIVE = 0.7  # of the error that a later tail is allowed, since a far tail falls fast
_AIM = 0.85  # of the tolerance, since the slope of the tail is only roughly known


class _Attempt(NamedTuple):
    """A grid, and the tolerance to which the tails at its points are estimated."""

    grid: Grid
    rtol: PerQuantile
    atol: PerQuantile

    def tails(self, stages: Stages, quantity: Score, matters: WhichOutputs, is_first: bool, share: float) -> Result:
        """The estimate of the tails, in a part of this `share` of the time left."""
        grid = self.grid
        run = functools.partial(
            stages.run,
            lambda y: exceeds(quantity(y)[..., None], grid),
            share=share * (0.3 if is_first else 0.7),
            rtol=np.broadcast_to(self.rtol[:, None], grid.shape),
            atol=np.broadcast_to(np.where(matters, self.atol, np.inf)[:, None], grid.shape),
        )
        try:
            return run()
        except OtherJob:
            if is_first:
                raise
            # The job is the same so far, but another release or tolerance laid this grid elsewhere.
            return run(name=f"grid{zlib.crc32(grid.tobytes())}")


def _centre(stages: Stages, quantity: Score, matters: WhichOutputs, share: float) -> PerQuantile:
    """What the grids are laid around: 0 if the model has its faces there, and else the quantity's rough mean."""
    if not stages.is_shifted:
        return np.zeros(len(matters))
    ones = np.ones(len(matters))
    rough = stages.run(lambda y: ones * quantity(y), share=0.1 * share, name="centre", rtol=0.0, atol=np.inf)
    return np.asarray(np.nan_to_num(rough.value, posinf=0, neginf=0))


def _first_grid(
    stages: Stages, quantity: Score, matters: WhichOutputs, share: float, signed: bool, centre: PerQuantile
) -> Grid:
    """A geometric grid at about the quantity's mean distance from the centre, on both sides if it may lie below."""
    ones, atol = np.ones(len(matters)), np.where(matters, 0, np.inf)

    def distance(y: Array) -> Array:
        return jnp.asarray(ones * abs(quantity(y) - centre if centre.any() else quantity(y)))

    size = stages.run(distance, share=0.2 * share, rtol=0.2, atol=atol).value
    scale = np.where(size > 0, size, 1.0)[:, None]
    half = np.geomspace(1e-2, _FIRST_GRID[1], _POINTS // 2)
    return np.asarray(
        centre[:, None] + scale * (np.r_[-half[::-1], half] if signed else np.geomspace(*_FIRST_GRID, _POINTS))
    )


class _Target(NamedTuple):
    """The quantiles that are sought, by the `chances` of their tails, and their tolerance."""

    chances: PerQuantile
    rtol: np.ndarray | float
    atol: np.ndarray | float
    centre: PerQuantile
    signed: bool

    def allowed(self, value: PerQuantile) -> PerQuantile:
        with np.errstate(invalid="ignore"):
            return np.asarray(self.atol + self.rtol * np.abs(value))

    def closer(self, last: _Attempt, tails: Result, found: Found, is_first: bool) -> _Attempt:
        """The attempt after the `last`, which gave these tails and quantiles."""
        straight = found.straight
        allowed = self.allowed(straight.value)
        size = np.abs(straight.value - self.centre)
        reach = 3 * straight.half_width + np.minimum(allowed, size) + is_first * 0.05 * size
        is_bent = found.bend > reach - straight.half_width

        # The first grid is far coarser than the next, so its bend says nothing of what that will take.
        for_bend = 0 if is_first else np.minimum(found.bent.half_width - straight.half_width, allowed / 2)
        within_reach = np.maximum(straight.half_width, reach / 4)
        aim = np.minimum(_AIM * (allowed - for_bend), within_reach)
        last_error = last.rtol * self.chances + last.atol
        error = np.minimum(self._error_for(aim, tails, found), last_error)
        # Where the tail's slope is unknown, only the grid is refined.
        error = np.where(is_bent | found.is_last, last_error, error)

        middle = np.where(is_bent, found.bent.value, straight.value)
        reach = np.where(is_bent, reach + 2 * found.bend, reach)
        floor = -np.inf if self.signed else np.where(is_bent, 0, middle / 8)
        grid = np.linspace(np.maximum(middle - reach, floor), middle + reach, _POINTS).T
        return _Attempt(grid, _RELATIVE * error / self.chances, (1 - _RELATIVE) * error)

    def _error_for(self, aim: PerQuantile, tails: Result, found: Found) -> PerQuantile:
        """The error of each tail that gives its quantile the half-width `aim`."""
        relative = (tails.high - tails.low) / np.maximum(tails.high + tails.low, 1e-300)
        narrowing = np.maximum(aim / found.straight.half_width, 1e-3)
        return np.asarray(self.chances * np.maximum(relative[found.nearest] * narrowing, 1e-9))


def quantiles_of(
    stages: Stages,
    quantity: Score,
    q: PerQuantile,
    rtol: np.ndarray | float,
    atol: np.ndarray | float,
    *,
    share: float = 1.0,
    signed: bool = False,
) -> Result:
    """The quantiles of `quantity`, which gives one number, or one for each of `q`.

    `share` is of the time left. A quantile with an infinite `atol` is not sought, and its numbers mean nothing.
    """
    chances, matters = 1 - q, np.broadcast_to(np.isfinite(atol), q.shape)
    centre = _centre(stages, quantity, matters, share)
    grid = _first_grid(stages, quantity, matters, share, signed, centre)
    target = _Target(chances, rtol, atol, centre, signed)
    attempt = _Attempt(grid, rtol=_ROUGH * q, atol=_ROUGH * np.minimum(q, chances))
    for number in range(_ATTEMPTS):
        is_first = number == 0
        tails = attempt.tails(stages, quantity, matters, is_first, share)
        found = invert(attempt.grid, tails, chances, matters, signed)
        half = found.bent.half_width
        is_bounded = np.isfinite(half).all()
        converged = bool(not is_first and is_bounded and np.all(half <= target.allowed(found.bent.value)))
        if converged or not tails.converged or not is_bounded:
            break
        attempt = target.closer(attempt, tails, found, is_first)

    # Sampling has the same share in a straight quantile's interval as in that of the tail beside it.
    with np.errstate(invalid="ignore", divide="ignore"):
        sampled_share = (2 * tails.stderr / (tails.high - tails.low))[found.nearest]
        stderr = np.nan_to_num(found.straight.half_width * sampled_share, posinf=np.inf)
        bias = np.where(np.isfinite(half), np.maximum(half - 1.96 * stderr, 0), np.inf)
    too_flat = Stop(Cause.INACCURATE, "the distribution is too flat at a quantile to place it")
    stop = REACHED if converged else first_miss(stop_of(tails), too_flat)
    value = np.where(np.isnan(tails.value).any(), np.nan, found.bent.value)
    numbers = {"value": value, "low": found.bent.low, "high": found.bent.high, "stderr": stderr, "bias": bias}
    return stages.finish(**numbers, **ended_by(stop))


def quantiles(
    model: Model | Build,
    q: Numbers = (0.5, 0.9, 0.99),
    *,
    station: Station = None,
    of: UserFunction | None = None,
    params: PyTree = None,
    measure: str | None = None,
    rtol: Numbers = 0.01,
    atol: Numbers = 0.0,
    **options: PyTree,
) -> Result:
    """The value that a quantity stays below with each probability of `q`.

    The other arguments are those of `tail_probability`. A quantile far in the tail costs little more than a median.
    With a function `build` in place of the model, as in `gradient`, the result also has the gradient by `params`.
    """
    refuse_times("quantiles", options)
    q = numbers("q", q, lambda p: (p > 0) & (p < 1), "probabilities between 0 and 1", MOST_QUANTILES)
    rtol, atol = check_tolerance(rtol, atol, q.shape)
    if callable(model):
        if measure is not None:
            raise InputError(
                "a quantile of a measure= has no gradient. Differentiate the chance net.wait_exceeds(y, t)"
            )
        return _with_gradient(model, params, q, station, of, Tolerance(rtol, atol), options)
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0), params)
    wanted = q.ravel()
    law, stages = quantity.law, Stages(model, options)
    if law is None:
        result = quantiles_of(stages, quantity.function, wanted, rtol, atol, signed=of is not None or stages.is_shifted)
    else:
        is_atom = law.state_chance(wanted) <= 0
        allowed = np.where(is_atom, np.inf, atol / law.scale)
        state = quantiles_of(stages, quantity.function, np.where(is_atom, 0.5, law.state_chance(wanted)), rtol, allowed)
        result = state.mapped(lambda y: law.quantile(wanted, y))
        if law.doubts is not None:
            result = derived(result, low=law.quantile(wanted, state.low, -1), high=law.quantile(wanted, state.high, 1))
            is_close = np.all((result.high - result.low) / 2 <= atol + rtol * np.abs(result.value))
            result = derived(result, **ended_by(first_miss(stop_of(result), REACHED if is_close else TOO_DOUBTFUL)))
    return quantity.labelled(result.mapped(lambda x: x.reshape(q.shape)), "probability", q)


def _with_gradient(
    build: Build,
    params: PyTree,
    q: np.ndarray,
    station: Station,
    of: UserFunction | None,
    asked: Tolerance,
    options: Stored,
) -> Result:
    """The quantiles of the model that `build` makes, with their gradients."""
    with Driver(options.get("max_seconds"), options.get("progress")) as driver:
        chain, of = arguments(build, params, of)
        numbers, _ = chain.at(chain.start)
        model = chain.build(numbers)
        given: Stored = {"station": station, "of": of, "params": numbers if takes_params(of) else None}
        limit = {"max_seconds": None if driver.max_seconds is None else 0.4 * driver.max_seconds}
        rtol, atol = (QUANTILE_SHARE * setting for setting in asked)
        found = quantiles(model, q, rtol=rtol, atol=atol, **given, **{**options, **limit})
        if of is not None and takes_params(of):
            return with_quantile_gradient(chain, typing.cast(ScoreOfParams, of), found, asked, options)
        score = Quantity.of(model, station, of).function
        return with_quantile_gradient(chain, lambda y, _: score(y), found, asked, options)
