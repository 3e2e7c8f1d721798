"""Helpers for what people ask: moments, covariances, tails, quantiles and histograms.

Each takes `station`, an index or a network's station name, with None for the total over all
stations. Other keywords (`rtol`, `atol`, `seed`, `max_seconds`, ...) are those of `estimate`.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError, suggestion, whole
from jaxrbm.estimators.estimate import check_seconds, check_tolerance, estimate
from jaxrbm.estimators.result import Result
from jaxrbm.model.arrays import as_array
from jaxrbm.model.rbm import as_rbm
from jaxrbm.paths import noise

_MOST_PAIRS = 250_000


def _index(model: Any, station: Any) -> int:
    names, d = getattr(model, "names", None) or (), model.dim
    if isinstance(station, str):
        if station not in names:
            raise InputError(f"unknown station {station!r}. {suggestion(station, names) if names else ''}")
        return names.index(station)
    if whole("station", station, at_least=-d) >= d:
        raise InputError(f"station is {station}, but the stations are 0 to {d - 1}")
    return int(station) % d


def quantity_of(model: Any, station: Any) -> Callable[[Any], Any]:
    if station is None:
        return jnp.sum
    index = np.array([_index(model, station)])  # an array, so that another station compiles nothing
    return lambda y: y[index][0]


def _numbers(name: str, values: Any, model: Any, valid: Callable[[np.ndarray], Any], rule: str) -> np.ndarray:
    as_rbm(model)
    values = np.asarray(as_array(name, values), float)
    if values.ndim > 1 or not values.size or not np.all(valid(values)):
        raise InputError(f"{name} must be {rule}, not {values.tolist()}")
    return values


def _labelled(result: Result, axis: str, labels: np.ndarray) -> Result:
    return dataclasses.replace(result, axis=axis, labels=tuple(labels.ravel().tolist()))


class _Stages:
    """Several estimates that make one result, under one seed and one time limit."""

    def __init__(self, model: Any, options: dict[str, Any]):
        if options.get("checkpoint") is not None:
            raise InputError("this helper makes several estimates, and cannot keep them in one checkpoint")
        self.model, self.options, self.began = as_rbm(model), dict(options), time.monotonic()
        self.words = noise.seed_words(self.options.pop("seed", 0))
        self.limit = check_seconds(self.options.pop("max_seconds", None))
        self.results: list[Result] = []

    def run(self, f: Any, share: float = 1.0, **tolerances: Any) -> Result:
        """One more estimate, in at most a share of the time that is left."""
        left = None if self.limit is None else share * max(0, self.limit - (time.monotonic() - self.began))
        seed = noise.fold(self.words, len(self.results))
        self.results.append(estimate(self.model, f, seed=seed, max_seconds=left, **self.options | tolerances))
        return self.results[-1]

    def finish(self, **fields: Any) -> Result:
        cost: dict[str, Any] = {
            "gaussians": sum(r.gaussians for r in self.results),
            "seconds": time.monotonic() - self.began,
        }
        return dataclasses.replace(self.results[-1], _resume=None, **cost | fields)


def moments(model: Any, orders: Any = (1, 2), *, station: Any = None, **options: Any) -> Result:
    """E X^k for each k of `orders`, where X is a station or the total."""
    orders = _numbers("orders", orders, model, lambda k: np.isfinite(k) & (k > 0), "positive numbers")
    quantity, powers = (
        quantity_of(model, station),
        [int(k) if k == int(k) else float(k) for k in orders.ravel()],
    )

    def f(y: Any) -> Any:
        return jnp.stack([quantity(y) ** k for k in powers]).reshape(orders.shape)

    return _labelled(estimate(model, f, **options), "order", orders)


def tail_probability(model: Any, threshold: Any, *, station: Any = None, **options: Any) -> Result:
    """P(X > t) for each t of `threshold`, where X is a station or the total."""
    threshold = _numbers("threshold", threshold, model, np.isfinite, "one or more finite numbers")
    quantity = quantity_of(model, station)
    return _labelled(estimate(model, lambda y: quantity(y) > threshold, **options), "threshold", threshold)


def histogram(model: Any, bins: Any = 20, *, station: Any = None, **options: Any) -> Result:
    """The probability of each bin, closed on the left. `settings["edges"]` holds the edges.

    `bins` is a list of edges, or a count of equal bins from 0 to about the 99% quantile, the last of
    which is then open above. Unless `atol` is given, it is `rtol` divided by the number of bins, so
    that a nearly empty bin does not set the cost.
    """
    quantity = quantity_of(model, station)
    if np.ndim(bins) == 0:
        count, stages = whole("bins", bins), _Stages(model, options | {"checkpoint": None})
        top = _quantiles(stages, quantity, np.array([0.99]), 0.2, 0.0, share=0.3).value[0]
        edges = np.append(np.linspace(0, top if top > 0 else 1, count + 1)[:-1], np.inf)
        if stages.limit is not None:
            options["max_seconds"] = max(0, stages.limit - (time.monotonic() - stages.began))
    else:
        edges = _numbers("bins", bins, model, lambda e: len(e) > 1 and np.diff(e) > 0, "at least two rising edges")
    options.setdefault("atol", options.get("rtol", 0.01) / (len(edges) - 1))
    result = estimate(model, lambda y: (quantity(y) >= edges[:-1]) & (quantity(y) < edges[1:]), **options)
    settings = result.settings | {"edges": edges.tolist()}
    return dataclasses.replace(_labelled(result, "bin from", edges[:-1]), settings=settings)


def covariance(model: Any, stations: Any = None, *, rtol: float = 0.01, atol: Any = None, **options: Any) -> Result:
    """The steady-state covariance matrix of some stations, by default of all.

    Many covariances are 0, so unless `atol` is given it is `rtol` times the product of the two means.
    """
    stages = _Stages(model, options)
    index = np.arange(model.dim) if stations is None else np.array([_index(model, s) for s in np.ravel(stations)])
    if not 0 < len(index) ** 2 <= _MOST_PAIRS:
        raise InputError(f"give stations= with 1 to {int(_MOST_PAIRS**0.5)} stations; there are {len(index)}")
    check_tolerance(rtol, 0.0 if atol is None else atol, (len(index),) * 2)
    rough = stages.run(None, share=0.3, rtol=min(0.1, 0.25 * (rtol or 0.01) ** 0.5), atol=0.0)
    centre = np.nan_to_num(rough.value[index])
    spread = np.maximum(rough.high[index] - centre, centre - rough.low[index])
    atol = rtol * np.outer(centre, centre) if atol is None else np.asarray(atol, float)
    # Products about a centre exceed the covariance by the product of the centre's errors.
    slack = np.outer(spread, spread)
    wide = np.maximum(atol - slack, atol / 2)
    result = stages.run(lambda y: jnp.outer(y[index] - centre, y[index] - centre), rtol=0.9 * rtol, atol=wide)
    pinned = slack == 0  # a station that nothing can lift
    low, high = (np.where(pinned, 0, bound) for bound in (result.low - slack, result.high + slack))
    converged = bool(np.all((high - low) / 2 <= atol + rtol * np.abs(result.value)))
    reason = "" if converged else result.reason or rough.reason or "the means are too rough for this tolerance"
    bounds = {"low": low, "high": high, "bias": result.bias + slack}
    return stages.finish(**bounds, converged=converged, reason=reason, axis="stations")


def _crossing(grid: np.ndarray, tail: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Where a falling tail crosses each chance, interpolated in its logarithm. Infinite past the grid."""
    logs = -np.log(np.maximum(tail, 1e-300))
    return np.interp(-np.log(chances), logs + 1e-12 * np.arange(len(grid)), grid, left=0, right=np.inf)


def _quantiles(stages: _Stages, quantity: Any, q: np.ndarray, rtol: float, atol: Any, share: float = 1.0) -> Result:
    """Invert the intervals of tail probabilities, on a grid that closes in on each quantile."""
    chances = 1 - q
    mean = stages.run(quantity, share=0.2 * share, rtol=0.2, atol=0.0)
    scale = float(mean.value) if mean.value > 0 else 1.0
    grid = scale * np.geomspace(1e-4, 64, 16 * max(4, len(q)))
    smallest = np.minimum(q, chances).min()
    wanted: Any = np.where(grid < scale, max(0.15 * q.min(), 1e-4), 0.15 * smallest)
    for attempt in range(5):
        points = grid.copy()
        last = stages.run(
            lambda y, t=points: quantity(y) > t,
            share=share * (0.7 if attempt else 0.3),
            rtol=0.15 * q.min() * (attempt == 0),
            atol=wanted,
        )
        value = _crossing(grid, np.minimum.accumulate(np.nan_to_num(last.value)), chances)
        low = _crossing(grid, np.minimum.accumulate(last.low), chances)
        high = _crossing(grid, np.maximum.accumulate(last.high[::-1])[::-1], chances)
        high = np.where(high > 0, high, grid[0])
        allowed, half = atol + rtol * value, (high - low) / 2
        converged = bool(attempt and np.all(np.isfinite(half) & (half <= allowed)))
        if converged or not last.converged or not np.all(np.isfinite(high)):
            break
        # The next tails are as much tighter as the quantiles must be.
        achieved = np.interp(value, grid, (last.high - last.low) / 2)
        tighter = achieved * np.minimum(1, 0.85 * np.maximum(allowed, 1e-3 * half) / half)
        count = len(grid) // len(q)
        grids = np.linspace(np.maximum(value - 3 * half - allowed, value / 8), value + 3 * half + allowed, count).T
        order = np.argsort(grids.ravel())
        grid, wanted = grids.ravel()[order], np.repeat(np.maximum(tighter, 1e-12), count)[order]
    near = np.abs(grid[:, None] - np.nan_to_num(value, posinf=0)).argmin(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.nan_to_num(half * last.stderr[near] / ((last.high - last.low)[near] / 2), posinf=np.inf)
        bias = np.where(np.isfinite(half), np.maximum(half - 1.96 * stderr, 0), np.inf)
    reason = "" if converged else last.reason or "the distribution is too flat at a quantile to place it"
    value = np.where(np.isnan(last.value).any(), np.nan, value)
    return stages.finish(value=value, low=low, high=high, stderr=stderr, bias=bias, converged=converged, reason=reason)


def quantiles(
    model: Any,
    q: Any = (0.5, 0.9, 0.99),
    *,
    station: Any = None,
    rtol: float = 0.01,
    atol: Any = 0.0,
    **options: Any,
) -> Result:
    """The value that a station or the total stays below with each probability of `q`."""
    q = _numbers("q", q, model, lambda p: (p > 0) & (p < 1), "probabilities between 0 and 1")
    rtol, atol = check_tolerance(rtol, atol, q.shape)
    result = _quantiles(_Stages(model, options), quantity_of(model, station), q.ravel(), rtol, atol)
    shaped = {name: getattr(result, name).reshape(q.shape)[()] for name in ("value", "low", "high", "stderr", "bias")}
    return _labelled(dataclasses.replace(result, **shaped), "probability", q)
