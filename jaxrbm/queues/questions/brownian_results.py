"""What the Brownian model of a network says of its waits, its jobs and its service levels."""

import numpy as np

from jaxrbm.estimators.checkpoints import in_either_form
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.result import Result, derived, ended_by
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions import service_levels
from jaxrbm.queues.questions.cycles import brownian_cycles
from jaxrbm.queues.records.findings import CAVEAT
from jaxrbm.queues.theory import prediction
from jaxrbm.queues.theory.blocking import blocking
from jaxrbm.report.table import Table
from jaxrbm.shapes import PerStation, Stored

NEGLIGIBLE_WAIT = 1e-3  # of the service time


def _measured(net: Queues, means: Result) -> dict[str, Result]:
    """The results that follow from the RBM's means."""
    if isinstance(net, Shop) and net.has_priorities.any():
        return _by_step(net, means)
    per_state = np.asarray(net.wait_per_state)
    return _from_waits(net, means.mapped(lambda y: np.where(per_state > 0, per_state * y, 0), labels=net.names))


def _by_step(shop: Shop, means: Result) -> dict[str, Result]:
    """The same with priorities. The steps that the model cannot see have their waits by formula."""
    waits = shop.waits_by_step
    stations = shop.step_stations

    def at_steps(y: PerStation) -> np.ndarray:
        return np.asarray(waits.fixed + np.where(waits.per_state > 0, waits.per_state * y[stations], 0))

    steps = means.mapped(lambda y: np.maximum(at_steps(y), 0), labels=shop.step_names, axis="step", levels=Table([]))
    results = _from_waits(shop, steps.mapped(shop.over_visits, labels=shop.names, axis="station", levels=means.levels))
    for name, measure in (("flow_time", shop.time_by_steps), ("work_in_process", shop.jobs_by_steps)):
        results[name] = steps.mapped(measure, labels=shop.product_names, axis="product")
    return results | {"step_wait": steps}


def _from_waits(net: Queues, waits: Result) -> dict[str, Result]:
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


def brownian_results(net: Queues, rtol: PerStation, atol: PerStation, options: Stored) -> dict[str, Result]:
    """The Brownian model's results, by the names that `Analysis` gives them."""
    if isinstance(net, Network) and net.population is not None:
        results = brownian_cycles(net, float(rtol.min()), options)
    elif isinstance(net, Network) and net.buffer is not None:
        in_jobs = np.where(np.isinf(net.capacity), np.inf, atol * np.where(np.isinf(net.capacity), 1, net.capacity))
        results = blocking(net, rtol, in_jobs + rtol * NEGLIGIBLE_WAIT, dict(options))._asdict()
    else:
        results = in_either_form(lambda form: _unlimited(form, rtol, atol, options), net)
    notes = (CAVEAT, *net.notes, *results["waiting_time"].notes)
    settings = results["waiting_time"].settings | ({"time_unit": net.time_unit} if net.time_unit else {})
    return {name: derived(result, notes=notes, settings=settings) for name, result in results.items()}


def service_level_results(
    net: Queues, waits: Result, time: float | None, percent: float | None, options: Stored
) -> dict[str, Result]:
    factors, own = (
        prediction.factors(net, waits.value),
        {name: x for name, x in options.items() if name != "checkpoint"},
    )
    results = {} if time is None else {"served_within": service_levels.served_within(net, factors, time, own)}
    return results | (
        {} if percent is None else {"wait_percentile": service_levels.wait_percentile(net, factors, percent, own)}
    )


def no_model(net: Queues) -> dict[str, Result]:
    """NaN in place of each result of a Brownian model."""
    unknown, unbounded = np.full(net.dim, np.nan), np.full(net.dim, np.inf)
    nothing = Result(
        value=unknown,
        low=np.zeros(net.dim),
        high=unbounded,
        stderr=unbounded,
        bias=unbounded,
        **ended_by(Stop(Cause.INACCURATE, "there is no Brownian model")),
        notes=(),
        levels=Table([]),
        gaussians=0,
        seconds=0.0,
        settings={},
        axis="station",
        labels=net.names,
    )
    of_buffers = () if net.buffer is None else ("throughput", "loss", "blocked")
    if net.population is not None:
        cycle = nothing.mapped(np.sum, labels=None)
        return {"waiting_time": nothing, "number_in_system": nothing, "sojourn_time": cycle}
    return _from_waits(net, nothing) | dict.fromkeys(of_buffers, nothing)
