"""Quantiles, by inverting the intervals of tail probabilities on a grid that closes in on each."""

import typing
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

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

PerQuantile = Float[np.ndarray, " quantiles"]
Grid = Float[np.ndarray, "quantiles points"]

_POINTS = 32
_FIRST_GRID = (1e-4, 64)  # times the mean; an exponential tail is 1e-28 there
_ROUGH = 0.15  # the relative error of a tail that is enough to place the next grid
_ATTEMPTS = 5
_AIM = 0.85  # of the tolerance, since the slope of the tail is only roughly known


def _crossing(grid: Grid, tails: Grid, chances: PerQuantile) -> PerQuantile:
    """Where each falling tail crosses its chance, interpolated in its logarithm. Infinite outside the grid."""
    logs = -np.log(np.maximum(tails, 1e-300)) + 1e-12 * np.arange(_POINTS)
    return np.array(
        [np.interp(-np.log(p), row, x, left=-np.inf, right=np.inf) for p, row, x in zip(chances, logs, grid)]
    )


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


class _Found(NamedTuple):
    """The quantiles that one estimate of the tails gives. `nearest` indexes the point of the grid beside each."""

    value: PerQuantile
    low: PerQuantile
    high: PerQuantile
    nearest: tuple[np.ndarray, np.ndarray]

    @property
    def half_width(self) -> PerQuantile:
        with np.errstate(invalid="ignore"):
            return np.asarray(np.maximum((self.high - self.low) / 2, 1e-300))


def _invert(grid: Grid, tails: Result, chances: PerQuantile, matters: WhichOutputs, signed: bool) -> _Found:
    """A true tail falls, so each estimate and bound is first made to, in the way that keeps it a bound."""
    floor = -np.inf if signed else 0.0
    value = np.maximum(_crossing(grid, np.minimum.accumulate(np.nan_to_num(tails.value), axis=1), chances), floor)
    low = np.maximum(_crossing(grid, np.minimum.accumulate(tails.low, axis=1), chances), floor)
    upper_tails = np.maximum.accumulate(tails.high[:, ::-1], axis=1)[:, ::-1]
    high = np.maximum(_crossing(grid, upper_tails, chances), grid[:, 0])
    value, low, high = np.where(matters, [value, low, high], grid[:, [1, 0, 2]].T)
    nearest = np.abs(grid - np.nan_to_num(value, posinf=0, neginf=0)[:, None]).argmin(axis=1)
    return _Found(value, low, high, (np.arange(len(grid)), nearest))


def _tighter(
    tails: Result, found: _Found, allowed: PerQuantile, chances: PerQuantile
) -> tuple[PerQuantile, PerQuantile]:
    """The next tails' rtol and atol: as much tighter as the quantiles must be. Most is rtol: a far tail falls fast."""
    achieved = chances * ((tails.high - tails.low) / np.maximum(tails.high + tails.low, 1e-300))[found.nearest]
    narrowing = np.minimum(1, _AIM * np.maximum(allowed / found.half_width, 1e-3))
    wanted = np.maximum(achieved * narrowing, 1e-9 * chances)
    return 0.7 * wanted / chances, 0.3 * wanted


def _closer_grid(found: _Found, allowed: PerQuantile, was_coarse: bool, signed: bool, centre: PerQuantile) -> Grid:
    value = found.value
    size = np.abs(value - centre)
    reach = 3 * found.half_width + np.minimum(allowed, size) + was_coarse * 0.05 * size
    return np.linspace(value - reach if signed else np.maximum(value - reach, value / 8), value + reach, _POINTS).T


def _bracket(grid: Grid, found: _Found) -> Grid:
    """An even grid between the two points of this one that surely have each quantile between them."""
    below = np.max(grid, axis=1, where=grid <= found.low[:, None], initial=-np.inf)
    above = np.min(grid, axis=1, where=grid >= found.high[:, None], initial=np.inf)
    return np.linspace(np.maximum(below, grid[:, 0]), np.minimum(above, grid[:, -1]), _POINTS).T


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
    relative, absolute = _ROUGH * q, _ROUGH * np.minimum(q, chances)
    is_coarse = True
    bracket: Grid | None = None  # of the last grid on which all the quantiles were found
    for attempt in range(_ATTEMPTS):
        tails = stages.run(
            lambda y, grid=grid: exceeds(quantity(y)[..., None], grid),
            share=share * (0.7 if attempt else 0.3),
            rtol=np.broadcast_to(relative[:, None], grid.shape),
            atol=np.broadcast_to(np.where(matters, absolute, np.inf)[:, None], grid.shape),
        )
        found = _invert(grid, tails, chances, matters, signed)
        half, is_bounded = found.half_width, np.isfinite(found.half_width).all()
        with np.errstate(invalid="ignore"):
            allowed = atol + rtol * np.abs(found.value)
        converged = bool(not is_coarse and is_bounded and np.all(half <= allowed))
        if converged or not tails.converged:
            break
        if is_bounded:
            bracket = _bracket(grid, found)
            relative, absolute = _tighter(tails, found, allowed, chances)
            grid = _closer_grid(found, allowed, is_coarse, signed, centre)
            is_coarse = False
        elif bracket is not None and not is_coarse:  # the tail bends between two points of the last grid
            grid = np.where(np.isfinite(half)[:, None], grid, bracket)
            is_coarse = True
        else:
            break

    # Sampling has the same share in a quantile's interval as in that of the tail beside it.
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.nan_to_num(half * (2 * tails.stderr / (tails.high - tails.low))[found.nearest], posinf=np.inf)
        bias = np.where(np.isfinite(half), np.maximum(half - 1.96 * stderr, 0), np.inf)
    too_flat = Stop(Cause.INACCURATE, "the distribution is too flat at a quantile to place it")
    stop = REACHED if converged else first_miss(stop_of(tails), too_flat)
    value = np.where(np.isnan(tails.value).any(), np.nan, found.value)
    numbers = {"value": value, "low": found.low, "high": found.high, "stderr": stderr, "bias": bias}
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
