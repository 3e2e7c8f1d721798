"""Waits, queue lengths and the bottleneck of a network or a shop."""

import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators.estimate import estimate, in_either_form
from jaxrbm.estimators.result import Result, derived
from jaxrbm.paths.noise import SeedLike
from jaxrbm.queues.building import inputs
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions import service_levels
from jaxrbm.queues.records.findings import CAVEAT, Analysis
from jaxrbm.queues.theory import flows, prediction
from jaxrbm.queues.theory.blocking import blocking
from jaxrbm.reading import quantities, units
from jaxrbm.reading.words import Header
from jaxrbm.report.diagram import Route
from jaxrbm.report.table import Table
from jaxrbm.shapes import Accuracy, PerStation, PyTree, Stored

_LIGHT_LOAD, _HIGH_SCV, _LOW_SCV = 0.7, 3.0, 0.1
_NEGLIGIBLE_WAIT = 1e-3  # of the service time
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


def _measured(net: Queues, means: Result) -> dict[str, Result]:
    """The results that follow from the RBM's means."""
    per_state = np.asarray(net.wait_per_state)
    waits = means.mapped(lambda y: np.where(per_state > 0, per_state * y, 0), labels=net.names)
    results = {
        "waiting_time": waits,
        "number_in_system": waits.mapped(net.jobs_at, levels=Table([])),
        "sojourn_time": waits.mapped(net.time_through, levels=Table([]), labels=None),
    }
    if isinstance(net, Shop):
        for name, measure in (("flow_time", net.time_of), ("work_in_process", net.jobs_of)):
            results[name] = waits.mapped(measure, levels=Table([]), labels=net.product_names, axis="product")
    return results


def _unlimited(net: Queues, rtol: PerStation, atol: PerStation, options: Stored) -> dict[str, Result]:
    """The results of a network without finite buffers. The tolerances are those of the waits."""
    per_state = np.asarray(net.wait_per_state)
    in_state = np.minimum(np.where(per_state > 0, atol / np.maximum(per_state, 1e-200), 1e200), 1e30)
    return _measured(net, estimate(net.to_rbm(), rtol=rtol if np.ptp(rtol) else rtol[0], atol=in_state, **options))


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


def analyze(
    net: object,
    *,
    rtol: Accuracy = 0.01,
    atol: Accuracy | None = None,
    seed: SeedLike = 0,
    within: float | str | None = None,
    percentile: float | None = None,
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

    Examples:
        >>> queue = analyze(Network(arrival_rate=0.5, mean_service_time=1.0))
        >>> bool(queue.waiting_time.low[0] < 1 < queue.waiting_time.high[0])
        True
    """
    net = as_queues(net)
    relative = _per_station(net, "rtol", rtol, 0.01)
    allowed = _per_station(net, "atol", {} if atol is None else atol, _NEGLIGIBLE_WAIT * relative * net.service_time)
    time, options = None if within is None else _time(net, within), options | {"seed": seed}
    if isinstance(net, Network) and net.buffer is not None:
        in_jobs = np.where(np.isinf(net.capacity), np.inf, allowed * np.where(np.isinf(net.capacity), 1, net.capacity))
        results = blocking(net, relative, in_jobs + relative * _NEGLIGIBLE_WAIT, options)._asdict()
        utilization = results["throughput"].value * net.service_time / np.array(net.servers, float)
    else:
        results = in_either_form(lambda form: _unlimited(form, relative, allowed, options), net)
        utilization = net.utilization
    notes = (CAVEAT, *net.notes, *results["waiting_time"].notes)
    settings = results["waiting_time"].settings | ({"time_unit": net.time_unit} if net.time_unit else {})
    results = {name: derived(result, notes=notes, settings=settings) for name, result in results.items()}
    factors = prediction.factors(net, results["waiting_time"].value)
    further = {name: value for name, value in options.items() if name != "checkpoint"} | {"rtol": relative.max()}
    return Analysis(
        names=net.names,
        utilization=np.asarray(utilization),
        flags=flags(net),
        predicted=prediction.predict(net, results),
        time_unit=net.time_unit,
        product_names=net.product_names if isinstance(net, Shop) else None,
        served_within=None if time is None else service_levels.served_within(net, factors, time, further),
        wait_percentile=None
        if percentile is None
        else service_levels.wait_percentile(net, factors, percentile, further),
        service_time=np.asarray(net.service_time),
        routes=_routes(net),
        **results,
    )
