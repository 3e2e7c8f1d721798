"""Helpers for what people ask of one quantity: its moments, its tail and its histogram."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions.closing_in import quantiles_of
from jaxrbm.distributions.covariances import covariance as covariance
from jaxrbm.distributions.inversion import Between
from jaxrbm.distributions.laws import TOO_DOUBTFUL, Law
from jaxrbm.distributions.pushes import push_rates as push_rates
from jaxrbm.distributions.quantity import Quantity, Stages, Station, misses_rtol, numbers
from jaxrbm.errors import whole
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import check_tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.stops import REACHED, first_miss
from jaxrbm.functions.events import exceeds
from jaxrbm.limits import MOST_ORDERS, MOST_THRESHOLDS
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.model.rbm import Model, as_rbm, is_shifted
from jaxrbm.shapes import PyTree, Stored, UserFunction


def moments(
    model: Model,
    orders: Numbers = (1, 2),
    *,
    station: Station = None,
    of: UserFunction | None = None,
    params: PyTree = None,
    **options: PyTree,
) -> Result:
    """E X^k for each k of `orders`. The other arguments are those of `tail_probability`."""
    refuse_times("moments", options)
    orders = numbers("orders", orders, lambda k: np.isfinite(k) & (k > 0), "positive numbers", MOST_ORDERS)
    quantity = Quantity.of(model, station, of, params=params)
    powers = [int(k) if k == int(k) else float(k) for k in orders.ravel()]

    def f(y: Array) -> Array:
        return jnp.stack([quantity.function(y) ** k for k in powers]).reshape(orders.shape)

    return quantity.labelled(estimate(as_rbm(model), f, **options), "order", orders)


def _for(law: Law | None, options: Stored) -> Stored:
    """Nothing need be known of the state if the law does not read it."""
    return options if law is None or law.chance else {**options, "atol": np.inf}


def _doubted(result: Result, doubt: np.ndarray, options: Stored) -> Result:
    """The result with room for the error of a law that was simulated."""
    if not doubt.any():
        return result
    is_close = np.all(doubt <= options.get("atol", 0.0) + options.get("rtol", 0.01) * result.value)
    stop = first_miss(stop_of(result), REACHED if is_close else TOO_DOUBTFUL)
    low, high = np.maximum(result.low - doubt, 0)[()], np.minimum(result.high + doubt, 1)[()]
    return derived(result, low=low, high=high, bias=result.bias + doubt, **ended_by(stop))


def tail_probability(
    model: Model,
    threshold: Numbers,
    *,
    station: Station = None,
    of: UserFunction | None = None,
    params: PyTree = None,
    measure: str | None = None,
    **options: PyTree,
) -> Result:
    """P(X > t) for each t of `threshold`, in one run.

    Where plain sampling would cost more, a weighted ensemble takes over, and `settings["sampling"]` says so.
    Other keywords are those of `estimate`.

    Args:
        station: X is the state of this station: text is its name, and a number its index from 0.
            By default X is the total over all stations.
        of: X is this scalar JAX function of the state.
        params: the second argument of an `of(y, params)`.
        measure: for a network and a station, X is the real "waiting_time" or "number_in_system".
    """
    refuse_times("tail_probability", options)
    threshold = numbers("threshold", threshold, np.isfinite, "one or more finite numbers", MOST_THRESHOLDS)
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0), params)
    law = quantity.law
    beyond = threshold if law is None else law.state_beyond(threshold)
    result = estimate(as_rbm(model), lambda y, t: exceeds(quantity.function(y), t), params=beyond, **_for(law, options))
    if law is not None:
        result = result.mapped(lambda p: law.atoms_beyond(threshold) + law.chance * p)
        result = _doubted(result, law.doubt_at(threshold), options)
    return quantity.labelled(result, "threshold", threshold)


def _default_edges(
    model: Model, quantity: Quantity, count: int, signed: bool, options: dict[str, PyTree]
) -> np.ndarray:
    """Equal bins up to about the 99% quantile, and one beyond. The time that this takes comes off `options`.

    Edges that were cut short would not come again, so `options` then loses its checkpoint too.
    """
    checkpoint = options.get("checkpoint")
    stages = Stages(model, options | {"checkpoint": checkpoint and f"{checkpoint}.edges"})
    law = quantity.law
    q = np.array([0.01, 0.99] if signed else [0.99])
    if law is not None and not law.chance:
        return np.append(np.ceil((law.quantile(q, q)[0] + 1) / count) * np.arange(count), np.inf)
    for between in (Between.STRAIGHT, Between.BENT):  # the first can miss a quantile next to the end of a law
        ends = quantiles_of(stages, quantity.function, q, 0.2, 0.0, share=0.3, signed=signed, between=between).value
        if np.isfinite(ends).all() or stages.was_cut:
            break
    options["max_seconds"] = stages.seconds_left
    if stages.was_cut:
        options["checkpoint"] = None
    bottom, top = ends[0] * signed, ends[-1] if law is None else law.offset + law.scale * ends[-1]
    width = (top - bottom if top > bottom else 1) / count
    edges = np.append(bottom + (np.ceil(width) if law and law.count else width) * np.arange(count), np.inf)
    return np.r_[-np.inf, edges[1:]] if signed else edges


def histogram(
    model: Model,
    bins: Numbers = 20,
    *,
    station: Station = None,
    of: UserFunction | None = None,
    params: PyTree = None,
    measure: str | None = None,
    **options: PyTree,
) -> Result:
    """The probability of each bin, closed on the left. `settings["edges"]` holds the edges.

    `bins` is a list of edges, or a count of equal bins from 0 to about the 99% quantile, the last of
    which is then open above. For a quantity that may be negative, they begin at about the 1% quantile. Unless `atol` is
    given, it is `rtol` divided by the number of bins, so that a nearly empty bin does not set the cost; a note says
    where that decided. The other arguments are those of `tail_probability`.
    """
    refuse_times("histogram", options)
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0), params)
    if not isinstance(bins, range) and as_array("bins", bins).ndim == 0:
        count = whole("bins", bins, at_most=MOST_THRESHOLDS)
        edges = _default_edges(model, quantity, count, of is not None or is_shifted(as_rbm(model)), options)
    else:
        rule = "at least two rising edges"
        edges = numbers("bins", bins, lambda e: len(e) > 1 and np.diff(e) > 0, rule, MOST_THRESHOLDS + 1)
    rtol = check_tolerance(options.get("rtol", 0.01), np.inf).rtol
    has_default_atol = "atol" not in options
    if has_default_atol:
        options["atol"] = np.min(rtol) / (len(edges) - 1)
    law, x = quantity.law, quantity.function
    cuts = edges if law is None else law.state_beyond(edges, closed=True)
    result = estimate(as_rbm(model), lambda y: (x(y) >= cuts[:-1]) & (x(y) < cuts[1:]), **_for(law, options))
    if law is not None:
        result = result.mapped(lambda p: law.chance * p - np.diff(law.atoms_beyond(edges, closed=True)))
        doubts = law.doubt_at(edges, closed=True)
        result = _doubted(result, doubts[:-1] + doubts[1:], options)
    if has_default_atol and result.converged and (rough := misses_rtol(result, rtol)).any():
        note = (
            f"{rough.sum()} of the {rough.size} bins are known to the default atol of {options['atol']:.3g}, "
            "and not to rtol alone. Give atol to change that."
        )
        result = dataclasses.replace(result, notes=(*result.notes, note))
    result = quantity.labelled(result, "bin from", edges[:-1])
    return dataclasses.replace(result, settings=result.settings | {"edges": edges.tolist()})
