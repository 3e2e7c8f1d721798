"""Predictions for the real queues, with ranges that are exact, fitted, or not known."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.result import Result
from jaxrbm.queues.records.findings import Prediction, Range
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.correction import corrected
from jaxrbm.queues.theory.flows import Marked, Vector
from jaxrbm.queues.theory.traffic import Stations, Stepped
from jaxrbm.shapes import PerStation

# The ground that the simulations behind the ranges covered.
_MOST_LOAD, _MOST_SCV, _MOST_SERVERS = 0.98, 8.0, 100
SLACK = 0.02  # of the time between services at capacity. It is added to a wait, so that one near 0 has a range too
CORRELATION = 0.15  # between the errors at two stations, with which the range of a sum holds as often as a station's


def exact_stations(net: Stations) -> Marked:
    """The stations whose Brownian wait is the real one: those of a Jackson network, and M/G/1 queues.

    Irregular service spoils the stations after it, unless it is at a delay, whose output is as Poisson as its input.
    """
    if net.buffer is not None:
        return np.zeros(net.dim, bool)
    routes, (arrivals, service) = flows.to_scipy(net.merged().routing), net.irregular()
    never_waits = np.isinf(net.capacity) | (net.throughput == 0)
    service = service & ~never_waits
    spoiled = flows.downstream(routes, arrivals | (routes.T @ (1.0 * service) > 0))
    return np.asarray(never_waits | ~(spoiled | (service & (np.array(net.servers) > 1))))


def predicted_waits(net: Stations, waits: Vector) -> Vector:
    """The real queues' waits, given the Brownian ones. It may be traced, and so knows of no exact station."""
    return corrected(net.merged(), waits, isinstance(net, Stepped)).wait


def factors(net: Stations, waits: PerStation) -> PerStation:
    """The predicted waits over these Brownian ones, or 1 where that is exact or not known."""
    if net.buffer is not None:
        return np.ones(net.dim)
    return np.where(exact_stations(net), 1, flows.quotient(predicted_waits(net, waits), waits, 1.0))


def _unknown_ranges(net: Stations) -> dict[str, Marked]:
    """Each reason for having no range, with the stations to which it applies."""
    merged = net.merged()
    scv = np.maximum(np.where(merged.arrival_rate > 0, merged.arrival_scv, 0), merged.effective_scv)
    is_erratic = (scv > 1.001 * _MOST_SCV) & (net.throughput > 0)
    servers = np.array(net.servers, float)
    is_crowded = np.asarray((servers > _MOST_SERVERS) & (net.wait_per_state > SLACK * net.service_time / servers))
    return {
        f"a load over {_MOST_LOAD:.0%} is beyond what was simulated": np.asarray(net.utilization > _MOST_LOAD),
        f"an scv over {_MOST_SCV:g}, there or upstream, is beyond what was simulated": flows.downstream(
            flows.to_scipy(merged.routing), is_erratic
        ),
        f"a busy pool of over {_MOST_SERVERS} servers is beyond what was simulated": is_crowded,
    }


def _waits(net: Stations, brownian: Result) -> tuple[Range, dict[str, str]]:
    found, exact = corrected(net.merged(), brownian.value, isinstance(net, Stepped)), exact_stations(net)
    slack = SLACK * net.service_time / np.array(net.servers) + 1e-300
    sampling = np.log1p((brownian.high - brownian.low) / 2 / (brownian.value + slack))
    with np.errstate(over="ignore"):
        stretch = np.exp(np.hypot(found.doubt, sampling))
        bounds = np.array(
            [np.maximum((found.wait + slack) / stretch - slack, 0), (found.wait + slack) * stretch - slack]
        )
    no_range: dict[str, str] = {}
    for reason, stations in _unknown_ranges(net).items():
        bounds[:, stations] = np.nan
        no_range |= {net.names[i]: reason for i in np.flatnonzero(stations & ~exact)}
    low, high = np.where(exact, [brownian.low, brownian.high], bounds)
    return Range(np.where(exact, brownian.value, found.wait), low, high, net.names), no_range


def _summed(waits: Range, exact: Marked, visits: Float[np.ndarray, "sums d"], fixed: np.ndarray) -> Range:
    """`fixed + visits @ waits`. The stations' errors partly cancel; the exact ones' intervals add in full."""

    def reach(bound: PerStation) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            parts = np.where(visits > 0, visits * np.abs(bound - waits.value), 0)
        fitted = parts[:, ~exact]
        spread = np.sqrt((1 - CORRELATION) * (fitted**2).sum(axis=1) + CORRELATION * fitted.sum(axis=1) ** 2)
        return np.asarray(np.hypot(spread, parts[:, exact].sum(axis=1)))

    value = fixed + visits @ waits.value
    return Range(value, value - reach(waits.low), value + reach(waits.high))


def predict(net: Stations, brownian: Mapping[str, Result]) -> Prediction:
    """The prediction from the Brownian model's results, by the names that `Analysis` gives them."""
    if net.buffer is not None:
        results = (brownian[name] for name in Prediction._fields[:3])
        waits, jobs, total = (Range(r.value, r.value * np.nan, r.value * np.nan, r.labels) for r in results)  # type: ignore[arg-type]
        reason = "finite buffers were not among the simulations behind the ranges, and the values are the Brownian ones"
        return Prediction(waits, jobs, total, None, None, dict.fromkeys(net.names, reason))
    (waits, no_range), exact, nothing = _waits(net, brownian["waiting_time"]), exact_stations(net), np.zeros(net.dim)
    with np.errstate(invalid="ignore"):
        jobs = waits.mapped(net.jobs_at, net.names)
    visits = np.asarray(net.throughput / net.arrival_rate.sum())
    total = _summed(waits, exact, visits[None], np.asarray(net.time_through(nothing))).at(0)
    if not isinstance(net, Stepped):
        return Prediction(waits, jobs, total, None, None, no_range)
    names, rates = net.product_names, net.arrival_rate
    times = _summed(waits, exact, *map(np.asarray, net.product_visits()))
    with np.errstate(invalid="ignore"):
        in_process = times.mapped(lambda time: rates * time, names)
    return Prediction(waits, jobs, total, dataclasses.replace(times, labels=names), in_process, no_range)
