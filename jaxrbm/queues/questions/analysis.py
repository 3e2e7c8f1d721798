"""Waits, queue lengths and the bottleneck of a network or a shop."""

import contextlib
import dataclasses
import typing
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, InputWarning, real
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.result import Result
from jaxrbm.execution.driver import Driver, already_interrupted
from jaxrbm.execution.stops import Cause, Late
from jaxrbm.paths.noise import SeedLike
from jaxrbm.queues.building import inputs
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions import caveats
from jaxrbm.queues.questions.brownian_results import NEGLIGIBLE_WAIT, brownian_results, no_model, service_level_results
from jaxrbm.queues.questions.by_priority import predict_by_priority, refuse_growth
from jaxrbm.queues.questions.cycles import predict_cycles
from jaxrbm.queues.questions.predicting import predict
from jaxrbm.queues.records.curves import PopulationCurve
from jaxrbm.queues.records.findings import Analysis
from jaxrbm.queues.records.predictions import Prediction
from jaxrbm.queues.simulation.replication import Watch
from jaxrbm.queues.simulation.replications import Outcome, Run, budget_of
from jaxrbm.queues.theory import flows, prediction
from jaxrbm.queues.theory.laws import is_jackson
from jaxrbm.reading import quantities
from jaxrbm.reading.words import Header
from jaxrbm.report.diagram import Route
from jaxrbm.shapes import Accuracy, Document, PerStation, PyTree, Stored

_MOST_DRAWN_ROUTES = 2000
_MOST_POPULATIONS = 10_000


class _Asked(NamedTuple):
    """The checked settings of `analyze`: the tolerances of the waits, and the service levels."""

    rtol: PerStation
    atol: PerStation
    within: float | None
    percent: float | None

    @property
    def watch(self) -> Watch:
        return Watch(within=self.within or 0.0, waits=self.percent is not None)

    @property
    def has_levels(self) -> bool:
        return self.within is not None or self.percent is not None

    @property
    def enough(self) -> float:
        """The accuracy of the waits at which a simulation may end. For service levels it spends its whole budget."""
        return 0.0 if self.has_levels else float(self.rtol.min())


class _Found(NamedTuple):
    """The Brownian model's results by name, if it was run; the simulation's; what they predict; and some notes."""

    results: dict[str, Result]
    outcome: Outcome
    predicted: Prediction
    notes: list[str]


def as_queues(net: object) -> Queues:
    if hasattr(net, "service_centres"):
        return Network.from_ciw(net)
    if not isinstance(net, Queues):
        raise InputError(f"this needs a queueing network, not {type(net).__name__}; for an RBM use estimate")
    return net


def _per_station(net: Queues, setting: str, value: object, default: PerStation | float) -> PerStation:
    """A tolerance for each station, from a number, a list or a dict by name."""
    column = inputs.column(Header(setting, "arrival_scv"), value, net.names, partial=True)
    return np.asarray(quantities.resolve([column], {"arrival_scv": default + np.zeros(net.dim)}, None)["arrival_scv"])


def _routes(net: Queues) -> list[Route]:
    """The flows between stations, and from outside, for a drawing. A huge network has none."""
    merged = net.merged()
    links = flows.to_scipy(merged.routing).tocoo()
    if links.nnz + net.dim > _MOST_DRAWN_ROUTES:
        return []
    rows = [(None, int(j), merged.arrival_rate[j]) for j in np.flatnonzero(merged.arrival_rate)]
    rows += zip(links.row.tolist(), links.col.tolist(), links.data * merged.throughput[links.row])
    return [{"from": i, "to": j, "flow": float(flow)} for i, j, flow in rows if flow > 0]


def _percent(percentile: float) -> float:
    percent = real("percentile", percentile)
    if not 0 < percent < 100:
        raise InputError(f"percentile must be between 0 and 100, not {percentile}")
    if percent < 1:
        message = f"the percentile is taken as {percent:g}%. If {100 * percent:g}% is meant, write {100 * percent:g}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return percent


def _brownian(net: Queues, asked: _Asked, levels_too: bool, driver: Driver, options: Stored) -> dict[str, Result]:
    """The Brownian model's results, all within the driver's time limit."""
    results = brownian_results(net, asked.rtol, asked.atol, options)
    if not levels_too:
        return results
    waits = results["waiting_time"]
    for time, percent in ((asked.within, None), (None, asked.percent)):
        is_interrupted = any(result.cause == Cause.INTERRUPTED for result in results.values())
        own = {**options, "rtol": asked.rtol.max(), "max_seconds": driver.limit_for()}
        with already_interrupted() if is_interrupted else contextlib.nullcontext():
            levels = service_level_results(net, waits, time, percent, own)
        for name, level in levels.items():
            is_late = level.cause == Cause.TIME_LIMIT  # then the reason names the user's limit, and not what was left
            results[name] = dataclasses.replace(level, reason=driver.stop_for(Late()).message) if is_late else level
    return results


def _open(net: Queues, asked: _Asked, events: int, driver: Driver, options: Stored) -> _Found:
    """Of an open network. Its simulation runs on other threads, while this one works out the Brownian model."""
    has_priorities = net.has_priorities.any()
    if (is_jackson(net) if asked.has_levels else prediction.exact_stations(net)).all():
        events = 0
    why_no_model = caveats.why_no_model(net, may_simulate=events > 0)
    with Run(net, events, asked.enough, options["seed"], asked.watch, driver) as run:
        levels_too = (net.buffer is None or not events) and not has_priorities
        results = {} if why_no_model else _brownian(net, asked, levels_too, driver, options)
        is_interrupted = any(result.cause == Cause.INTERRUPTED for result in results.values())
        outcome = run.finish(options.get("progress"), is_interrupted)
    simulation = outcome.simulation
    if isinstance(net, Shop) and has_priorities:
        refuse_growth(net, outcome)
    if why_no_model and outcome.stop.is_reached and (simulation is None or simulation.growth):
        raise InputError(". ".join([*(gap.why for gap in outcome.gaps[:1]), why_no_model]))
    notes = [f"All figures are from the simulation, since {why_no_model.split('. ')[0]}."] if why_no_model else []
    if isinstance(net, Shop) and has_priorities:
        predicted = predict_by_priority(net, results.get("step_wait"), outcome, asked.within, asked.percent)
    else:
        predicted = predict(net, results, outcome, asked.within, asked.percent)
    return _Found(results, outcome, predicted, notes)


def _closed(net: Network, asked: _Asked, events: int, driver: Driver, options: Stored) -> _Found:
    """Of a closed network. The Brownian model is run only if the figures are not exact, and no simulation settles."""
    is_exact = net.exact_means is not None
    events = 0 if is_exact and not asked.has_levels else events
    with Run(net, events, asked.enough, options["seed"], asked.watch, driver) as run:
        outcome = run.finish(options.get("progress"))
    is_settled = outcome.simulation is not None and outcome.simulation.settled.all()
    results = {}
    if not (is_exact or is_settled or caveats.why_no_model(net, False)) and outcome.stop.is_reached:
        results = brownian_results(net, asked.rtol, asked.atol, {**options, "max_seconds": driver.limit_for()})
    return _Found(results, outcome, predict_cycles(net, results, outcome, asked.within, asked.percent), [])


def _at_populations(net: Queues, populations: Sequence[int], settings: Stored) -> PopulationCurve:
    """The analyses of a closed network with each of these numbers of jobs, under one time limit."""
    if net.population is None:
        raise InputError("population= is for a closed network. Make one with Network(..., population=n)")
    if not np.ndim(populations) == 1 or not 0 < len(populations) <= _MOST_POPULATIONS:
        raise InputError(f"population must be 1 to {_MOST_POPULATIONS:,} numbers of jobs, such as range(1, 21)")
    models = [net.replace(population=jobs) for jobs in populations]
    clock = Driver(settings.get("max_seconds"), progress=False)
    analyses = {}
    for done, model in enumerate(models):
        assert model.population is not None
        own: Document = {"checkpoint": settings.get("checkpoint") and f"{settings['checkpoint']}.{model.population}"}
        own["max_seconds"] = clock.limit_for(len(models) - done)
        analysis = analyze(model, **{**settings, **own})
        analyses[model.population] = analysis
        if analysis.cause == Cause.INTERRUPTED:
            break
    return PopulationCurve(analyses)


@typing.overload
def analyze(net: object, *, population: None = None, **options: PyTree) -> Analysis: ...
@typing.overload
def analyze(net: object, *, population: Sequence[int], **options: PyTree) -> PopulationCurve: ...
def analyze(
    net: object,
    *,
    rtol: Accuracy = 0.01,
    atol: Accuracy | None = None,
    seed: SeedLike = 0,
    within: float | str | None = None,
    percentile: float | None = None,
    simulate: bool | float = True,
    population: Sequence[int] | None = None,
    **options: PyTree,
) -> Analysis | PopulationCurve:
    """Estimate the waits, the numbers in system and the time through a network, and predict the real queues'.

    Other keywords are those of `estimate`.

    Args:
        net: a `Network`, a `Shop` or a Ciw network.
        rtol: each Brownian wait's half-width is at most `atol + rtol * wait`. Either may differ by station.
        atol: by default `rtol` times a thousandth of the station's service time, so that a wait of
            almost 0 does not set the cost.
        within: also give the share of each station's visits that wait no longer than this.
        percentile: also give the wait that this percentage of each station's visits stay within.
        simulate: whether to simulate the queues themselves wherever the Brownian model is not exact. A number is
            the budget of events, by default 30 million.
        population: for a closed network, several numbers of jobs. The result is then the throughput at each.

    Examples:
        >>> queue = analyze(Network(arrival_rate=0.5, mean_service_time=1.0))
        >>> bool(queue.waiting_time.low[0] < 1 < queue.waiting_time.high[0])
        True
    """
    refuse_times("analyze", options)
    net = as_queues(net)
    if population is not None:
        settings = {"rtol": rtol, "atol": atol, "seed": seed, "within": within, "percentile": percentile}
        return _at_populations(net, population, {**settings, "simulate": simulate, **options})
    relative = _per_station(net, "rtol", rtol, 0.01)
    allowed = _per_station(net, "atol", {} if atol is None else atol, NEGLIGIBLE_WAIT * relative * net.service_time)
    time = None if within is None else net.time_in_own_unit("within", within)
    percent = None if percentile is None else _percent(percentile)
    asked = _Asked(relative, allowed, time, percent)
    options = options | {"seed": seed}
    events = budget_of(simulate)
    if asked.has_levels and not events:
        net.refuse_unless_in_order("a service level without a simulation")
    if asked.has_levels and isinstance(net, Shop) and net.preempts.any():
        raise InputError("within= and percentile= do not combine with preemption, where a job waits in several parts")
    driver = Driver(options.get("max_seconds"), progress=False)
    if isinstance(net, Network) and net.population is not None:
        results, outcome, predicted, notes = _closed(net, asked, events, driver, options)
    else:
        results, outcome, predicted, notes = _open(net, asked, events, driver, options)
    simulation = outcome.simulation
    notes += caveats.layout_warnings(net)
    notes += caveats.simulation_notes(net, outcome, predicted)
    shortfall = caveats.shortfall(net, outcome, predicted, has_model=bool(results))
    if predicted.no_range:
        name, why = next(iter(predicted.no_range.items()))
        message = f'no range is known for {len(predicted.no_range)} of the stations. At "{name}", {why}'
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    assert predicted.throughput is not None
    return Analysis(
        names=net.names,
        utilization=np.asarray(predicted.throughput.value * net.service_time / np.array(net.servers, float)),
        flags=caveats.flags(net),
        predicted=predicted,
        time_unit=net.time_unit,
        product_names=net.product_names if isinstance(net, Shop) else None,
        priorities=net.priority if isinstance(net, Shop) and net.has_priorities.any() else None,
        population=net.population,
        service_time=np.asarray(net.service_time),
        routes=_routes(net),
        delays=tuple(name for name, servers in zip(net.names, net.servers) if np.isinf(servers)),
        within=time,
        percentile=percent,
        events=simulation.events if simulation else 0,
        notes=(*notes, *(() if results else net.notes)),
        shortfall=shortfall.message,
        shortfall_cause=shortfall.cause,
        **results or no_model(net),
    )
