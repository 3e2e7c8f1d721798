"""The figures of a closed network: exact where its times are exponential, and else simulated or Brownian."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.result import Result, derived
from jaxrbm.functions.observable import Pushes
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.questions.predicting import service_levels, simulated_or, why_unsettled
from jaxrbm.queues.records.predictions import Prediction
from jaxrbm.queues.simulation.replications import Outcome
from jaxrbm.queues.theory import closed
from jaxrbm.report.ranges import BROWNIAN, EXACT, FORMULA, Range
from jaxrbm.report.table import Table
from jaxrbm.shapes import PerStation, Stored

_NOT_FITTED = "with a population, the Brownian model and the formula have no range"
_FIGURES = ("waiting_time", "number_in_system", "throughput", "sojourn_time")


def brownian_cycles(net: Network, rtol: float, options: Stored) -> dict[str, Result]:
    """The results of the RBM on a simplex, by the names that `Analysis` gives them."""
    assert net.population is not None
    visits = np.asarray(closed.visits(net.routing))

    def jobs_and_cycles(y: Array, *, pushes: Pushes) -> Array:
        return jnp.append(net.number_in_system(y), net.served(pushes)[0])

    atol = np.append(np.full(net.dim, rtol * net.population / net.dim), 0)
    found = estimate(
        net.to_rbm(), jobs_and_cycles, rtol=np.append(np.full(net.dim, rtol), rtol / 3), atol=atol, **options
    )
    of_stations = {"labels": net.names, "axis": "station", "levels": Table([])}
    jobs = found.mapped(lambda means: np.clip(means[:-1], 0, net.population), **of_stations)
    throughput = found.mapped(lambda means: visits * np.maximum(means[-1], 0), **of_stations)

    def waits(jobs: PerStation, throughput: PerStation) -> PerStation:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(net.has_queue, np.maximum(jobs / throughput - net.service_time, 0), 0)

    ends = {"low": waits(jobs.low, throughput.high), "high": waits(jobs.high, throughput.low)}
    errors = {name: getattr(jobs, name) / throughput.value for name in ("stderr", "bias")}
    with np.errstate(divide="ignore"):
        cycle = throughput.mapped(lambda rates: net.population / rates[0], labels=None)
    return {
        "waiting_time": derived(jobs, value=waits(jobs.value, throughput.value), **ends, **errors),
        "number_in_system": jobs,
        "throughput": throughput,
        "sojourn_time": cycle,
    }


def _by_model(net: Network, brownian: dict[str, Result]) -> dict[str, Range]:
    """The figures without a simulation: the exact ones, or else the Brownian ones, or else a rough throughput."""
    assert net.population is not None
    exact = net.exact_means
    if exact is None and brownian:
        values = {name: brownian[name].value for name in _FIGURES}
        return {name: Range.from_source(BROWNIAN, x, np.nan * x, np.nan * x) for name, x in values.items()}
    flow = np.asarray(net.throughput)
    waiting = np.full(net.dim, np.nan) if exact is None else exact.waiting
    values = dict(zip(_FIGURES, (waiting / flow, waiting + flow * net.service_time, flow, net.population / flow[0])))
    if exact is None:
        return {name: Range.from_source(FORMULA, x, np.nan * x, np.nan * x) for name, x in values.items()}
    return {name: Range.from_source(EXACT, x, x, x) for name, x in values.items()}


def predict_cycles(
    net: Network, brownian: dict[str, Result], outcome: Outcome, within: float | None, percent: float | None
) -> Prediction:
    """`brownian` has the Brownian model's results, or none."""
    figures = _by_model(net, brownian)
    if (simulation := outcome.simulation) is not None:
        settled = (simulation.settled, simulation.settled, simulation.has_shares, np.array(True))
        figures = {name: simulated_or(figures[name], simulation, name, own) for name, own in zip(_FIGURES, settled)}
    nothing = np.zeros(net.dim)
    figures |= dict.fromkeys(("loss", "blocked"), Range.from_source(EXACT, nothing, nothing, nothing))
    figures |= service_levels(net.dim, outcome, within, percent)
    labelled = {
        name: dataclasses.replace(x, labels=net.names if np.ndim(x.value) else None) for name, x in figures.items()
    }
    unknown = np.flatnonzero(np.isnan(figures["waiting_time"].low)).tolist()
    return Prediction.of(labelled, {net.names[i]: _NOT_FITTED + why_unsettled(outcome, i) for i in unknown})
