"""Predictions by formula, with ranges that are exact, fitted, or not known."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.result import Result
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.correction import corrected
from jaxrbm.queues.theory.flows import Marked, Vector
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.queues.theory.traffic import Stations
from jaxrbm.report.ranges import EXACT, FORMULA, SIMULATION, Range
from jaxrbm.shapes import PerStation

# The ground that the simulations behind the ranges covered.
_MOST_LOAD, _MOST_SCV, _MOST_SERVERS = 0.98, 8.0, 100
_LONGEST_STEP = 30.0  # over its station's mean service time
_SMALL_POOL, _SMOOTH, _LEAST_CHANCE = 4, 0.1, 0.01
SLACK = 0.02  # of the time between services at capacity. It is added to a wait, so that one near 0 has a range too
CORRELATION = 0.15  # between the errors at two stations, with which the range of a sum holds as often as a station's


def spoiled_stations(net: Stations) -> Marked:
    """Those whose arrivals are not as in a Jackson network.

    Irregular service spoils the stations after it, unless it is at a delay, whose output is as Poisson as its input.
    """
    routes, (arrivals, service) = flows.to_scipy(net.merged().routing), net.irregular()
    service = service & np.isfinite(net.capacity) & (net.throughput > 0)
    return flows.downstream(routes, arrivals | (routes.T @ (1.0 * service) > 0))


def exact_stations(net: Stations) -> Marked:
    """The stations whose Brownian wait is the real one: those of a Jackson network, and M/G/1 queues."""
    if net.buffer is not None or net.population is not None:
        return np.zeros(net.dim, bool)
    never_waits = np.isinf(net.capacity) | (net.throughput == 0)
    is_spoiled = spoiled_stations(net) | (net.irregular()[1] & (np.array(net.servers) > 1))
    if isinstance(net, Stepped) and net.mttr is not None:  # a repair cannot be preempted
        is_spoiled |= net.preempts & (np.asarray(net.mttr) > 0)
    return np.asarray(never_waits | ~is_spoiled)


def predicted_waits(net: Stations, waits: Vector) -> Vector:
    """The real queues' waits, given the Brownian ones. It may be traced, and so knows of no exact station."""
    net.refuse_unless_in_order('measure="predicted"')
    return corrected(net.merged(), waits, isinstance(net, Stepped)).wait


def factors(net: Stations, waits: PerStation) -> PerStation:
    """The predicted waits over these Brownian ones, or 1 where that is exact or not known."""
    if net.buffer is not None:
        return np.ones(net.dim)
    return np.where(exact_stations(net), 1, flows.quotient(predicted_waits(net, waits), waits, 1.0))


def _long_steps(net: Stations) -> Marked:
    """The stations of a shop with a step that takes far longer than their mean visit."""
    if not isinstance(net, Stepped):
        return np.zeros(net.dim, bool)
    is_long = net.step_service[0] > _LONGEST_STEP * net.service_time[net.step_stations]
    return np.asarray((net.by_station(1.0 * is_long) > 0) & np.isfinite(net.capacity))


def _unknown_ranges(net: Stations) -> dict[str, Marked]:
    """Each reason for having no range, with the stations to which it applies."""
    merged = net.merged()
    scv = np.maximum(np.where(merged.arrival_rate > 0, merged.arrival_scv, 0), merged.effective_scv)
    is_erratic = (scv > 1.001 * _MOST_SCV) & (net.throughput > 0)
    servers = np.array(net.servers, float)
    is_crowded = np.asarray((servers > _MOST_SERVERS) & (net.wait_per_state > SLACK * net.service_time / servers))
    routes, is_pool = flows.to_scipy(merged.routing), (servers > _SMALL_POOL) & np.isfinite(servers)
    is_smooth = is_pool & ((merged.effective_scv < _SMOOTH) | isinstance(net, Stepped))
    long_repairs = np.zeros(net.dim, bool) if net.mttr is None else np.asarray(net.mttr > net.work_time)
    is_quiet = net.chance_of_wait < _LEAST_CHANCE
    beyond = {
        f"a load over {_MOST_LOAD:.0%}": np.asarray(net.utilization > _MOST_LOAD),
        f"an scv over {_MOST_SCV:g}, there or upstream,": flows.downstream(routes, is_erratic),
        f"a busy pool of over {_MOST_SERVERS} servers": is_crowded,
        "a repair that outlasts a job, there or upstream,": flows.downstream(routes, long_repairs),
        "a step far longer than its station's others, there or upstream,": flows.downstream(routes, _long_steps(net)),
        "a large pool upstream that is smooth, or in a shop,": flows.downstream(
            routes, routes.T @ (1.0 * is_smooth) > 0
        ),
        "a queue at which hardly a job waits": np.asarray(is_quiet),
    }
    return {f"{case} is beyond what the formula was fitted on": stations for case, stations in beyond.items()}


def waits_by_formula(net: Stations, brownian: Result) -> tuple[Range, dict[str, str]]:
    found, exact = corrected(net.merged(), brownian.value, isinstance(net, Stepped)), exact_stations(net)
    slack = SLACK * net.service_time / np.array(net.servers) + 1e-300
    with np.errstate(over="ignore", invalid="ignore"):
        sampling = np.log1p((brownian.high - brownian.low) / 2 / (brownian.value + slack))
        stretch = np.exp(np.hypot(found.doubt, sampling))
        bounds = np.array(
            [np.maximum((found.wait + slack) / stretch - slack, 0), (found.wait + slack) * stretch - slack]
        )
    no_range: dict[str, str] = {}
    for reason, stations in _unknown_ranges(net).items():
        bounds[:, stations] = np.nan
        no_range |= {net.names[i]: reason for i in np.flatnonzero(stations & ~exact)}
    low, high = np.where(exact, [brownian.low, brownian.high], bounds)
    # A very erratic service owes its wait to rare, long stops, which the Brownian model counts rightly by itself.
    is_erratic = (net.merged().effective_scv > 1.001 * _MOST_SCV) & (np.array(net.servers) == 1)
    value = np.where(exact | is_erratic, brownian.value, found.wait)
    return Range.from_source(np.where(exact, EXACT, FORMULA), value, low, high), no_range


def summed(waits: Range, visits: Float[np.ndarray, "sums d"], fixed: np.ndarray) -> Range:
    """`fixed + visits @ waits`. The stations' errors partly cancel; the exact ones' intervals add in full."""
    exact, matter = waits.source == EXACT, visits > 0

    def reach(bound: PerStation) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            parts = np.where(matter, visits * np.abs(bound - waits.value), 0)
        fitted = parts[:, ~exact]
        spread = np.sqrt((1 - CORRELATION) * (fitted**2).sum(axis=1) + CORRELATION * fitted.sum(axis=1) ** 2)
        return np.asarray(np.hypot(spread, parts[:, exact].sum(axis=1)))

    value = fixed + np.where(matter, visits * waits.value, 0).sum(axis=1)
    source = np.where(matter @ (waits.source == FORMULA), FORMULA, np.where(matter @ ~exact, SIMULATION, EXACT))
    return Range.from_source(source, value, value - reach(waits.low), value + reach(waits.high))
