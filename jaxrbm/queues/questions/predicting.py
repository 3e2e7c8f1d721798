"""Takes each predicted figure from the simulation or from the formula, whichever is surer."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxrbm.estimators.result import Result
from jaxrbm.queues.records.predictions import Prediction
from jaxrbm.queues.simulation.figures import Simulation
from jaxrbm.queues.simulation.replications import Outcome
from jaxrbm.queues.theory import prediction
from jaxrbm.queues.theory.laws import is_jackson
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.queues.theory.traffic import Stations
from jaxrbm.report.ranges import EXACT, FORMULA, SIMULATION, Range

_SHARES = ("throughput", "loss", "blocked", "served_within", "wait_percentile")
_NO_FORMULA = "finite buffers are beyond what the formula was fitted on"
_NO_MODEL = "it has no Brownian model"
_UNBOUNDED = "its Brownian wait is not bounded"
_REFUTED = "the formula cannot be trusted there"


def surer(
    formula: Range, simulated: Range | None, settled: np.ndarray | bool, is_nearer: np.ndarray | bool = False
) -> Range:
    """The narrower of the two at each entry. Where they disagree beyond their ranges, the simulation's.

    A simulation that has not `settled` gives only a value. That is taken where the formula has none, and where
    the formula has no range and the simulation `is_nearer`.
    """
    if simulated is None:
        return formula
    with np.errstate(invalid="ignore"):
        agree = (formula.low <= simulated.high) & (simulated.low <= formula.high)
        is_exact = (formula.source == EXACT) & np.isfinite(formula.high)
        keeps = is_exact | (agree & (formula.high - formula.low < simulated.high - simulated.low))
    stands_in = np.isnan(formula.value) | (is_nearer & np.isnan(formula.low) & np.isfinite(simulated.value))
    takes = np.where(settled & np.isfinite(simulated.value), ~keeps, stands_in)
    low, high = (np.where(settled, bound, np.nan) for bound in (simulated.low, simulated.high))
    ours, theirs = (
        (simulated.source, simulated.value, low, high),
        (formula.source, formula.value, formula.low, formula.high),
    )
    return Range.from_source(*(np.where(takes, a, b) for a, b in zip(ours, theirs)))  # type: ignore[arg-type]


def simulated_or(other: Range, simulation: Simulation | None, name: str, settled: np.ndarray | bool = True) -> Range:
    """The simulation's figure of this name where it has `settled` and has a range, unless the other is surer."""
    if simulation is None:
        return other
    simulated: Range = getattr(simulation, name)()
    return surer(other, simulated, settled & np.isfinite(simulated.low))


def service_levels(d: int, outcome: Outcome, within: float | None, percent: float | None) -> dict[str, Range]:
    """The service levels that were asked for, of a model that only the simulation gives them for."""
    simulation = outcome.simulation
    levels = {}
    for name, asked, arguments in (("served_within", within, ()), ("wait_percentile", percent, (percent,))):
        if asked is not None:
            simulated = None if simulation is None else getattr(simulation, name)(*arguments)
            levels[name] = surer(_brownian(None, (d,)), simulated, simulation is not None and simulation.has_shares)
    return levels


def _brownian(found: Result | None, shape: tuple[int, ...], exact: np.ndarray | bool = False) -> Range:
    """The Brownian value as it is, with a range only where it is exact."""
    value, low, high = np.full((3, *shape), np.nan) if found is None else (found.value, found.low, found.high)
    return Range.from_source(np.where(exact, EXACT, FORMULA), value, *np.where(exact, [low, high], np.nan))


def predict(
    net: Stations,
    brownian: Mapping[str, Result],
    outcome: Outcome,
    within: float | None,
    percent: float | None,
) -> Prediction:
    """`brownian` has that model's results by the names that `Analysis` gives them, or none if there is no model."""
    d = (net.dim,)
    simulation = outcome.simulation

    def chosen(name: str, formula: Range, *arguments: float) -> Range:
        if simulation is None:
            return formula
        is_share = name in _SHARES
        has_range = simulation.has_shares if is_share else simulation.settled
        # The Brownian model counts a rare, long stop rightly only in the mean at a single server without a limit.
        misjudges_stops = is_share | (np.array(net.servers) > 1)
        is_nearer = (net.buffer is not None) | (misjudges_stops & ~simulation.as_foreseen)
        simulated = getattr(simulation, name)(*arguments)
        if np.shape(formula.value) == d:
            return surer(formula, simulated, has_range, is_nearer)
        return surer(formula, simulated, bool(has_range.all()), bool(is_nearer.all()))

    if net.buffer is None and brownian:
        waits, no_range = prediction.waits_by_formula(net, brownian["waiting_time"])
        if simulation is not None:
            waits = _unless_refuted(waits, simulation)
        unbounded = [net.names[i] for i in np.flatnonzero(~np.isfinite(brownian["waiting_time"].high))]
        no_range = dict.fromkeys(net.names, _REFUTED) | dict.fromkeys(unbounded, _UNBOUNDED) | no_range
    else:
        waits, no_range = (
            _brownian(brownian.get("waiting_time"), d),
            dict.fromkeys(net.names, _NO_FORMULA if brownian else _NO_MODEL),
        )
    figures = {"waiting_time": (waits := chosen("waiting_time", waits))}
    if net.buffer is None:
        nothing, visits = np.zeros(net.dim), np.asarray(net.throughput / net.arrival_rate.sum())
        total = prediction.summed(waits, visits[None], np.asarray(net.time_through(nothing))).at(0)
        figures |= {
            "number_in_system": waits.mapped(net.jobs_at, net.names),
            "sojourn_time": _whole(total, simulation, "sojourn_time"),
        }
        for name, value in (("throughput", np.asarray(net.throughput)), ("loss", nothing), ("blocked", nothing)):
            figures[name] = Range.from_source(EXACT, value, value, value)
    else:
        for name in ("number_in_system", "throughput", "loss", "blocked", "sojourn_time"):
            figures[name] = chosen(name, _brownian(brownian.get(name), () if name == "sojourn_time" else d))
    if within is not None:
        figures["served_within"] = chosen("served_within", _brownian(brownian.get("served_within"), d, is_jackson(net)))
    if percent is not None:
        figures["wait_percentile"] = chosen(
            "wait_percentile", _brownian(brownian.get("wait_percentile"), d, is_jackson(net)), percent
        )
    figures = {
        name: dataclasses.replace(x, labels=net.names if np.ndim(x.value) else None) for name, x in figures.items()
    }
    if isinstance(net, Stepped):
        visits, serving = map(np.asarray, net.product_visits())
        busy = np.asarray(net.jobs_of(np.zeros(net.dim)))
        flows = np.zeros((len(busy), net.dim))
        np.add.at(flows, (net.step_products, net.step_stations), net.step_throughput)
        for name, sums in (("flow_time", (visits, serving)), ("work_in_process", (flows, busy))):
            whole = _whole(prediction.summed(waits, *sums), simulation, name)
            figures[name] = dataclasses.replace(whole, labels=net.product_names)
        figures["step_wait"] = _step_waits(net, waits, simulation)
    unknown = np.flatnonzero(np.isnan(waits.low)).tolist()
    return Prediction.of(figures, {net.names[i]: no_range[net.names[i]] + why_unsettled(outcome, i) for i in unknown})


def _step_waits(net: Stepped, of_stations: Range, simulation: Simulation | None) -> Range:
    """Each step's wait in order of arrival. Unless that is exact, steps that share a station may wait differently."""
    stations = net.step_stations
    assert of_stations.source is not None
    source = of_stations.source[stations]
    may_differ = (np.bincount(stations)[stations] > 1) & (source != EXACT)
    low, high = np.where(may_differ, np.nan, [of_stations.low[stations], of_stations.high[stations]])
    alike = Range.from_source(source, of_stations.value[stations], low, high)
    return dataclasses.replace(simulated_or(alike, simulation, "step_wait"), labels=net.step_names)


def _unless_refuted(waits: Range, simulation: Simulation) -> Range:
    """The formula's waits, with no range where a simulation that did not settle has shown it not to hold."""
    is_too_low = simulation.waiting_time().low > waits.high  # a run that starts empty errs on the low side
    is_refuted = (waits.source != EXACT) & ~simulation.settled & (is_too_low | ~simulation.as_foreseen)
    low, high = np.where(is_refuted, np.nan, [waits.low, waits.high])
    return dataclasses.replace(waits, low=low, high=high)


def why_unsettled(outcome: Outcome, station: int) -> str:
    """The end of a sentence that says why the simulation gives no range at a station."""
    reasons = [gap.why for gap in outcome.gaps if gap.stations[station]]
    if not outcome.stop.is_reached:
        reasons.insert(0, f"the simulation was cut short: {outcome.stop.message}")
    return f", and {reasons[0]}" if reasons else ""


def _whole(summed: Range, simulation: Simulation | None, name: str) -> Range:
    """A figure of the whole network. The simulation measures it directly, with the stations' errors as they are."""
    if simulation is None:
        return summed
    direct: Range = getattr(simulation, name)()
    is_replaced = (summed.source == SIMULATION) & np.isfinite(direct.low)
    summed = dataclasses.replace(summed, low=np.where(is_replaced, np.nan, summed.low))
    return surer(summed, direct, np.isfinite(direct.low))
