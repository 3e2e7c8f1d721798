"""Quantiles, by inverting the intervals of tail probabilities on a grid that closes in on each."""

import numpy as np
from jaxtyping import Float

from jaxrbm.distributions.quantity import Quantity, Stages, Station, numbers
from jaxrbm.estimators.estimate import check_tolerance
from jaxrbm.estimators.result import Result, derived
from jaxrbm.functions.events import exceeds
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Model
from jaxrbm.shapes import PyTree, UserFunction, WhichOutputs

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


def _first_grid(stages: Stages, quantity: UserFunction, matters: WhichOutputs, share: float, signed: bool) -> Grid:
    """A geometric grid around the mean size of the quantity, on both sides of 0 if it may be negative."""
    ones, atol = np.ones(len(matters)), np.where(matters, 0, np.inf)
    size = stages.run(lambda y: ones * abs(quantity(y)), share=0.2 * share, rtol=0.2, atol=atol).value
    scale = np.where(size > 0, size, 1.0)[:, None]
    half = np.geomspace(1e-2, _FIRST_GRID[1], _POINTS // 2)
    return np.asarray(scale * (np.r_[-half[::-1], half] if signed else np.geomspace(*_FIRST_GRID, _POINTS)))


def quantiles_of(
    stages: Stages,
    quantity: UserFunction,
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
    grid = _first_grid(stages, quantity, matters, share, signed)
    relative, absolute = _ROUGH * q, _ROUGH * np.minimum(q, chances)
    for attempt in range(_ATTEMPTS):
        last = stages.run(
            lambda y, grid=grid: exceeds(quantity(y)[..., None], grid),
            share=share * (0.7 if attempt else 0.3),
            rtol=np.broadcast_to(relative[:, None], grid.shape),
            atol=np.broadcast_to(np.where(matters, absolute, np.inf)[:, None], grid.shape),
        )
        floor = -np.inf if signed else 0.0
        value = np.maximum(_crossing(grid, np.minimum.accumulate(np.nan_to_num(last.value), axis=1), chances), floor)
        low = np.maximum(_crossing(grid, np.minimum.accumulate(last.low, axis=1), chances), floor)
        high = np.maximum(
            _crossing(grid, np.maximum.accumulate(last.high[:, ::-1], axis=1)[:, ::-1], chances), grid[:, 0]
        )
        value, low, high = np.where(matters, [value, low, high], grid[:, [1, 0, 2]].T)
        with np.errstate(invalid="ignore"):
            allowed, half = atol + rtol * np.abs(value), np.maximum((high - low) / 2, 1e-300)
        converged = bool(attempt and np.all(np.isfinite(half) & (half <= allowed)))
        near = np.arange(len(q)), np.abs(grid - np.nan_to_num(value, posinf=0, neginf=0)[:, None]).argmin(axis=1)
        if converged or not last.converged or not np.all(np.isfinite(half)):
            break
        # The next tails are as much tighter as the quantiles must be: mostly in rtol, as a far tail falls fast.
        achieved = chances * ((last.high - last.low) / np.maximum(last.high + last.low, 1e-300))[near]
        wanted = np.maximum(achieved * np.minimum(1, _AIM * np.maximum(allowed, 1e-3 * half) / half), 1e-9 * chances)
        relative, absolute = 0.7 * wanted / chances, 0.3 * wanted
        reach = 3 * half + np.minimum(allowed, np.abs(value))
        reach += (attempt == 0) * 0.05 * np.abs(value)  # the first grid is coarse
        grid = np.linspace(value - reach if signed else np.maximum(value - reach, value / 8), value + reach, _POINTS).T
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.nan_to_num(half * last.stderr[near] / ((last.high - last.low)[near] / 2), posinf=np.inf)
        bias = np.where(np.isfinite(half), np.maximum(half - 1.96 * stderr, 0), np.inf)
    reason = "" if converged else last.reason or "the distribution is too flat at a quantile to place it"
    value = np.where(np.isnan(last.value).any(), np.nan, value)
    return stages.finish(value=value, low=low, high=high, stderr=stderr, bias=bias, converged=converged, reason=reason)


def quantiles(
    model: Model,
    q: Numbers = (0.5, 0.9, 0.99),
    *,
    station: Station = None,
    of: UserFunction | None = None,
    measure: str | None = None,
    rtol: Numbers = 0.01,
    atol: Numbers = 0.0,
    **options: PyTree,
) -> Result:
    """The value that a quantity stays below with each probability of `q`.

    The other arguments are those of `tail_probability`. A quantile far in the tail costs little more than a median.
    """
    q = numbers("q", q, lambda p: (p > 0) & (p < 1), "probabilities between 0 and 1")
    rtol, atol = check_tolerance(rtol, atol, q.shape)
    quantity, wanted = Quantity.of(model, station, of, measure, options.get("seed", 0)), q.ravel()
    law, stages = quantity.law, Stages(model, options)
    if law is None:
        result = quantiles_of(stages, quantity.function, wanted, rtol, atol, signed=of is not None)
    else:
        is_atom = law.state_chance(wanted) <= 0
        allowed = np.where(is_atom, np.inf, atol / law.scale)
        state = quantiles_of(stages, quantity.function, np.where(is_atom, 0.5, law.state_chance(wanted)), rtol, allowed)
        values = {name: law.quantile(wanted, getattr(state, name)) for name in ("value", "low", "high")}
        errors = {name: np.where(is_atom, 0, law.scale * getattr(state, name)) for name in ("stderr", "bias")}
        result = derived(state, **values, **errors)
    shaped = {name: getattr(result, name).reshape(q.shape)[()] for name in ("value", "low", "high", "stderr", "bias")}
    return quantity.labelled(derived(result, **shaped), "probability", q)
