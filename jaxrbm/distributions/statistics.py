"""Helpers for what people ask: moments, tails, histograms, covariances and the rates of pushing."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions.laws import Law
from jaxrbm.distributions.quantiles import quantiles_of
from jaxrbm.distributions.quantity import Quantity, Stages, Station, numbers, station_index
from jaxrbm.errors import InputError, whole
from jaxrbm.estimators.estimate import estimate, state_notes
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import push_scale
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import check_tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.stops import REACHED, Cause, Stop, first_miss
from jaxrbm.functions.events import exceeds
from jaxrbm.functions.observable import Pushes
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.shapes import PyTree, Stored, UserFunction

_MOST_PAIRS = 250_000
_NEGLIGIBLE_PUSH = 0.01  # of the largest rate: the default below which a face's rate does not set the cost


def moments(
    model: Model,
    orders: Numbers = (1, 2),
    *,
    station: Station = None,
    of: UserFunction | None = None,
    **options: PyTree,
) -> Result:
    """E X^k for each k of `orders`. The other arguments are those of `tail_probability`."""
    refuse_times("moments", options)
    orders = numbers("orders", orders, lambda k: np.isfinite(k) & (k > 0), "positive numbers")
    quantity = Quantity.of(model, station, of)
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
    too_wide = Stop(Cause.INACCURATE, "the simulation's budget and the unknown laws leave a wider range")
    stop = first_miss(stop_of(result), REACHED if is_close else too_wide)
    low, high = np.maximum(result.low - doubt, 0)[()], np.minimum(result.high + doubt, 1)[()]
    return derived(result, low=low, high=high, bias=result.bias + doubt, **ended_by(stop))


def tail_probability(
    model: Model,
    threshold: Numbers,
    *,
    station: Station = None,
    of: UserFunction | None = None,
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
        measure: for a network and a station, X is the real "waiting_time" or "number_in_system".
    """
    refuse_times("tail_probability", options)
    threshold = numbers("threshold", threshold, np.isfinite, "one or more finite numbers")
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0))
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
    """Equal bins up to about the 99% quantile, and one beyond. The time that this takes comes off `options`."""
    stages, law, q = Stages(model, options | {"checkpoint": None}), quantity.law, np.array([0.01, 0.99][not signed :])
    if law is not None and not law.chance:
        return np.append(np.ceil((law.quantile(q, q)[0] + 1) / count) * np.arange(count), np.inf)
    ends = quantiles_of(stages, quantity.function, q, 0.2, 0.0, share=0.3, signed=signed).value
    options["max_seconds"] = stages.seconds_left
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
    measure: str | None = None,
    **options: PyTree,
) -> Result:
    """The probability of each bin, closed on the left. `settings["edges"]` holds the edges.

    `bins` is a list of edges, or a count of equal bins from 0 to about the 99% quantile, the last of
    which is then open above. Unless `atol` is given, it is `rtol` divided by the number of bins, so
    that a nearly empty bin does not set the cost. The other arguments are those of `tail_probability`.
    """
    refuse_times("histogram", options)
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0))
    if as_array("bins", bins).ndim == 0:
        edges = _default_edges(model, quantity, whole("bins", bins), of is not None, options)
    else:
        edges = numbers("bins", bins, lambda e: len(e) > 1 and np.diff(e) > 0, "at least two rising edges")
    options.setdefault("atol", np.min(options.get("rtol", 0.01)) / (len(edges) - 1))
    law, x = quantity.law, quantity.function
    cuts = edges if law is None else law.state_beyond(edges, closed=True)
    result = estimate(as_rbm(model), lambda y: (x(y) >= cuts[:-1]) & (x(y) < cuts[1:]), **_for(law, options))
    if law is not None:
        result = result.mapped(lambda p: law.chance * p - np.diff(law.atoms_beyond(edges, closed=True)))
        doubts = law.doubt_at(edges, closed=True)
        result = _doubted(result, doubts[:-1] + doubts[1:], options)
    result = quantity.labelled(result, "bin from", edges[:-1])
    return dataclasses.replace(result, settings=result.settings | {"edges": edges.tolist()})


def covariance(
    model: Model,
    stations: Sequence[int | str] | None = None,
    *,
    rtol: float = 0.01,
    atol: Numbers | None = None,
    **options: PyTree,
) -> Result:
    """The steady-state covariance matrix of some stations, by default of all.

    Many covariances are 0, so unless `atol` is given it is `rtol` times the product of the two means.
    Other keywords are those of `estimate`.
    """
    refuse_times("covariance", options)
    stages = Stages(model, options)
    chosen = range(model.dim) if stations is None else np.ravel(np.array(stations, object))
    index = np.array([station_index(model, station) for station in chosen])
    if not 0 < len(index) ** 2 <= _MOST_PAIRS:
        raise InputError(f"give stations= with 1 to {int(_MOST_PAIRS**0.5)} stations; there are {len(index)}")
    check_tolerance(rtol, 0.0 if atol is None else atol, (len(index),) * 2)
    # The centres' errors enter as a product, so they need only the root of the tolerance.
    rough = stages.run(None, share=0.3, rtol=min(0.1, 0.25 * (np.min(rtol) or 0.01) ** 0.5), atol=0.0)
    centre = np.nan_to_num(rough.value[index])
    spread = np.maximum(rough.high[index] - centre, centre - rough.low[index])
    allowed = rtol * np.outer(centre, centre) if atol is None else np.asarray(atol, float)
    slack = np.outer(spread, spread)  # by which products about the centres can exceed the covariance
    left = np.maximum(allowed - slack, allowed / 2)
    result = stages.run(
        lambda y: jnp.outer(y[index] - centre, y[index] - centre), rtol=0.9 * np.asarray(rtol), atol=left
    )
    pinned = slack == 0  # a station that nothing can lift
    low, high = (np.where(pinned, 0, bound) for bound in (result.low - slack, result.high + slack))
    converged = bool(np.all((high - low) / 2 <= allowed + rtol * np.abs(result.value)))
    too_rough = Stop(Cause.INACCURATE, "the means are too rough for this tolerance")
    stop = REACHED if converged else first_miss(stop_of(result), stop_of(rough), too_rough)
    names = getattr(model, "names", None)
    notes = (f"The stations are {', '.join(names[i] for i in index[:50])}.", *state_notes(model)) if names else ()
    value = np.where(np.isnan(rough.value).any(), np.nan, result.value)  # without centres these are no covariances
    figures = {"value": value, "low": low, "high": high, "bias": result.bias + slack}
    return stages.finish(**figures, **ended_by(stop), axis="stations", notes=(*notes, *result.notes))


def push_rates(model: Model, *, rtol: Numbers = 0.01, atol: Numbers | None = None, **options: PyTree) -> Result:
    """The long-run rate of pushing on each face, as an array of shape (2, d).

    Row 0 is the rate of L at the lower faces, a station's idleness. Row 1 is that of V at the upper
    faces, its loss or blocking, and is 0 where there is no bound. Unless `atol` is given, it is `rtol`
    times a hundredth of the largest rate, or of the rate that the noise alone would give.
    Other keywords are those of `estimate`.

    Examples:
        >>> import jaxrbm
        >>> rates = push_rates(jaxrbm.RBM([0.0], [[2.0]], upper=[4.0]))
        >>> bool(rates.low[1, 0] < 0.25 < rates.high[1, 0])
        True
    """
    refuse_times("push_rates", options)
    rbm = as_rbm(model)
    bounded = np.zeros(rbm.dim, bool) if rbm.upper is None else np.isfinite(rbm.upper)
    has_face = np.array([np.ones(rbm.dim, bool), bounded])

    def f(y: Array, *, pushes: Pushes) -> Array:
        return jnp.stack(pushes)

    stages = Stages(rbm, options)
    if atol is None:
        largest = np.nan_to_num(stages.run(f, share=0.2, rtol=0.0, atol=np.inf).value).max()
        atol = _NEGLIGIBLE_PUSH * np.asarray(rtol) * max(largest, push_scale(pose(rbm, None, 0).scales))
    stages.run(f, rtol=rtol, atol=np.where(has_face, check_tolerance(rtol, atol, has_face.shape).atol, np.inf))
    names = getattr(model, "names", None) or range(rbm.dim)
    labels = tuple(f"{side} {name}" for side in ("lower", "upper") for name in names)
    return stages.finish().mapped(lambda rates: np.where(has_face, np.maximum(rates, 0), 0), axis="face", labels=labels)
