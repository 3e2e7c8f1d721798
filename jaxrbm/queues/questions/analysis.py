"""Waits, queue lengths and the bottleneck of a network or a shop."""

import warnings

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, InputWarning, first_fault, real
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.paths.noise import SeedLike
from jaxrbm.queues.building import inputs
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions.brownian_results import NEGLIGIBLE_WAIT, brownian_results, no_model, service_level_results
from jaxrbm.queues.questions.predicting import predict
from jaxrbm.queues.records.findings import Analysis
from jaxrbm.queues.simulation.replications import Simulation, budget_of, simulated
from jaxrbm.queues.theory import flows, prediction
from jaxrbm.queues.theory.laws import is_jackson
from jaxrbm.reading import quantities, units
from jaxrbm.reading.words import Header
from jaxrbm.report.diagram import Route
from jaxrbm.shapes import Accuracy, PerStation, PyTree

_LIGHT_LOAD, _HIGH_SCV, _LOW_SCV = 0.7, 3.0, 0.1
_ROUGH = 0.05
_MOST_DRAWN_ROUTES = 2000


def as_queues(net: object) -> Queues:
    if hasattr(net, "service_centres"):
        return Network.from_ciw(net)
    if not isinstance(net, Queues):
        raise InputError(f"this needs a queueing network, not {type(net).__name__}; for an RBM use estimate")
    return net


def flags(model: Queues) -> dict[str, str]:
    """Why the Brownian model may be a poor picture of each station that it is not exact for."""
    net = model.merged()
    routes, servers = flows.to_scipy(net.routing), np.array(net.servers)
    arrival = np.where(np.asarray(net.arrival_rate) > 0, net.arrival_scv, 1)
    service = np.where(net.throughput > 0, net.effective_scv, 1)
    causes = {
        "light load": net.utilization < _LIGHT_LOAD,
        "several servers": servers > 1,
        "high variability": flows.downstream(routes, np.maximum(arrival, service) > _HIGH_SCV),
        "nearly constant times": np.minimum(arrival, service) < _LOW_SCV,
        "after a delay or a large pool": routes.T @ (servers > 4) > 0,
    }
    inexact = np.flatnonzero(~prediction.exact_stations(model))
    found = {net.names[i]: ", ".join(cause for cause, where in causes.items() if where[i]) for i in inexact}
    return {name: text for name, text in found.items() if text}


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


def _time(net: Queues, time: float | str) -> float:
    """A time in the network's unit, from a number or from text with a unit."""
    value, unit = units.amount(time)
    if unit is not None and (unit.power != 1 or net.time_unit is None):
        raise InputError(f"within = {time!r} must be a time, and can have a unit only if the network's times do")
    return real("within", value * (1 if unit is None else units.scale(unit, net.time_unit or "")), at_least=0)


def _percent(percentile: float) -> float:
    percent = real("percentile", percentile)
    if not 0 < percent < 100:
        raise InputError(f"percentile must be between 0 and 100, not {percentile}")
    if percent < 1:
        message = f"the percentile is taken as {percent:g}%. If {100 * percent:g}% is meant, write {100 * percent:g}."
        warnings.warn(message, InputWarning, stacklevel=3)
    return percent


def _refuse_small_buffers(net: Queues) -> None:
    if net.buffer is not None and (i := first_fault(net.buffer + 1 < np.array(net.servers))) is not None:
        raise InputError(f'the Brownian model does not describe a pool with so few waiting places as "{net.names[i]}"')


def _about(net: Queues, simulation: Simulation | None, events: int) -> tuple[list[str], str]:
    """Notes on the simulation, and its shortfall if queues grew in it."""

    def listed(stations: np.ndarray) -> str:
        return ", ".join(f'"{net.names[i]}"' for i in np.flatnonzero(stations)[:6]) + (
            ", ..." if stations.sum() > 6 else ""
        )

    too_small = f"The budget of {events:,} events is too small"
    if simulation is None:
        return [f"{too_small} for this network to settle, so it was not simulated. Raise simulate= or --simulate."], ""
    if simulation.growing.any():
        return (
            [],
            f"the jobs at {listed(simulation.growing)} still grew in the simulation, as in an overloaded network",
        )
    rough = (~simulation.settled | (simulation.error > _ROUGH)) & ~prediction.exact_stations(net)
    return [f"{too_small} to simulate the wait at {listed(rough)} to {_ROUGH:.0%}."] * bool(rough.any()), ""


def analyze(
    net: object,
    *,
    rtol: Accuracy = 0.01,
    atol: Accuracy | None = None,
    seed: SeedLike = 0,
    within: float | str | None = None,
    percentile: float | None = None,
    simulate: bool | float = True,
    **options: PyTree,
) -> Analysis:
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

    Examples:
        >>> queue = analyze(Network(arrival_rate=0.5, mean_service_time=1.0))
        >>> bool(queue.waiting_time.low[0] < 1 < queue.waiting_time.high[0])
        True
    """
    refuse_times("analyze", options)
    net = as_queues(net)
    relative = _per_station(net, "rtol", rtol, 0.01)
    allowed = _per_station(net, "atol", {} if atol is None else atol, NEGLIGIBLE_WAIT * relative * net.service_time)
    time, options = None if within is None else _time(net, within), options | {"seed": seed}
    percent, events = None if percentile is None else _percent(percentile), budget_of(simulate)

    watched: dict[str, float] = ({} if time is None else {"within": time}) | (
        {} if percent is None else {"waits": True}
    )
    is_needed = events > 0 and not (is_jackson(net) if watched else prediction.exact_stations(net)).all()
    simulation = simulated(net, events, relative.min(), seed, **watched) if is_needed else None
    notes, shortfall = _about(net, simulation, events) if is_needed else ([], "")
    try:
        if simulation is not None:
            _refuse_small_buffers(net)
        net.to_rbm()
    except InputError as error:
        if simulation is None or simulation.growing.any():
            raise InputError(f"{shortfall}. {error}" if shortfall else str(error)) from None
        results, notes = {}, [*notes, f"All figures are from the simulation, since {str(error).split('. ')[0]}."]
    else:
        results = brownian_results(net, relative, allowed, options)
        if net.buffer is None or simulation is None:
            results |= service_level_results(
                net, results["waiting_time"], time, percent, options | {"rtol": relative.max()}
            )

    predicted = predict(net, results, simulation, time, percent)
    if predicted.no_range:
        name, why = next(iter(predicted.no_range.items()))
        message = f'no range is known for {len(predicted.no_range)} of the stations. At "{name}", {why}'
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    assert predicted.throughput is not None
    return Analysis(
        names=net.names,
        utilization=np.asarray(predicted.throughput.value * net.service_time / np.array(net.servers, float)),
        flags=flags(net),
        predicted=predicted,
        time_unit=net.time_unit,
        product_names=net.product_names if isinstance(net, Shop) else None,
        service_time=np.asarray(net.service_time),
        routes=_routes(net),
        delays=tuple(name for name, servers in zip(net.names, net.servers) if np.isinf(servers)),
        within=time,
        percentile=percent,
        events=simulation.events if simulation else 0,
        notes=(*notes, *(() if results else net.notes)),
        shortfall=shortfall,
        **results or no_model(net),
    )
