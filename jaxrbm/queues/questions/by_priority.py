"""The predictions for a shop with priorities, which go step by step."""

import dataclasses

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.result import Result
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions.predicting import service_levels, simulated_or, why_unsettled
from jaxrbm.queues.records.predictions import Prediction
from jaxrbm.queues.simulation.replications import Outcome
from jaxrbm.queues.theory import prediction
from jaxrbm.report.ranges import BROWNIAN, EXACT, FORMULA, SIMULATION, Range

_NOT_FITTED = "with priorities, the Brownian model and the formula have a range only where they are exact"


def _by_model(shop: Shop, brownian: Result | None) -> Range:
    """Each step's wait without a simulation. `brownian` has those of the Brownian model, if there is one."""
    waits = shop.waits_by_step
    is_exact = prediction.exact_stations(shop)[shop.step_stations]
    is_formula = np.asarray(waits.per_state == 0)
    unknown = np.full(len(shop.steps), np.nan)
    of_model = [unknown] * 3 if brownian is None else [brownian.value, brownian.low, brownian.high]
    value, low, high = np.where(is_formula, waits.fixed, of_model)
    source = np.where(is_exact & np.isfinite(value), EXACT, np.where(is_formula, FORMULA, BROWNIAN))
    return Range.from_source(source, value, *np.where(is_exact, [low, high], np.nan))


def _summed(waits: Range, weights: np.ndarray, fixed: np.ndarray | float = 0.0) -> Range:
    """`fixed + weights @ waits`, whose ranges add in full. Its source is the least sure of its terms'."""
    matters = weights > 0
    value, low, high = (
        fixed + np.where(matters, weights * x, 0).sum(axis=1) for x in (waits.value, waits.low, waits.high)
    )
    source = np.full(len(weights), EXACT, object)
    for less_sure in (SIMULATION, FORMULA, BROWNIAN):
        source[matters @ (waits.source == less_sure)] = less_sure
    return Range.from_source(source.astype(str), value, low, high)


def predict_by_priority(
    shop: Shop, brownian: Result | None, outcome: Outcome, within: float | None, percent: float | None
) -> Prediction:
    """`brownian` has the steps' waits in the Brownian model, if there is one."""
    simulation = outcome.simulation
    steps = simulated_or(_by_model(shop, brownian), simulation, "step_wait")
    if simulation is not None:
        assert steps.source is not None
        takes = simulation.is_urgent_wait_seen() & np.isnan(steps.low)
        value = np.where(takes, simulation.step_wait().value, steps.value)
        steps = Range.from_source(np.where(takes, SIMULATION, steps.source), value, steps.low, steps.high)
    flow = np.asarray(shop.step_throughput)
    service = np.asarray(shop.step_service[0])
    at_station = (shop.step_stations == np.arange(shop.dim)[:, None]) * flow
    shares = at_station / np.maximum(at_station.sum(axis=1, keepdims=True), 1e-300)
    waits = simulated_or(
        _summed(steps, shares), simulation, "waiting_time", simulation is not None and simulation.settled
    )
    figures = {"waiting_time": waits, "number_in_system": waits.mapped(shop.jobs_at, shop.names)}
    nothing = np.zeros(shop.dim)
    for name, value in (("throughput", np.asarray(shop.throughput)), ("loss", nothing), ("blocked", nothing)):
        figures[name] = Range.from_source(EXACT, value, value, value)
    figures |= service_levels(shop.dim, outcome, within, percent)
    figures = {name: dataclasses.replace(figure, labels=shop.names) for name, figure in figures.items()}
    figures["step_wait"] = dataclasses.replace(steps, labels=shop.step_names)

    of_product = shop.step_products == np.arange(len(shop.product_names))[:, None]
    for name, weights in (("flow_time", of_product * shop.finished_visits()), ("work_in_process", of_product * flow)):
        summed = simulated_or(_summed(steps, weights, weights @ service), simulation, name)
        figures[name] = dataclasses.replace(summed, labels=shop.product_names)
    visits = flow[None] / shop.arrival_rate.sum()
    total = _summed(steps, visits, visits @ service).at(0)
    figures["sojourn_time"] = simulated_or(total, simulation, "sojourn_time")

    no_range = {}
    for station in np.unique(shop.step_stations[np.isnan(steps.low)]).tolist():
        is_settled = simulation is not None and simulation.settled[station]
        why = ", and one of its steps was too rare to measure" if is_settled else why_unsettled(outcome, station)
        no_range[shop.names[station]] = _NOT_FITTED + why
    return Prediction.of(figures, no_range)


def refuse_growth(shop: Shop, outcome: Outcome) -> None:
    """Refuse a shop whose simulation showed its priorities to make it unstable."""
    simulation = outcome.simulation
    if simulation is None or not simulation.growth:
        return
    waits = simulation.step_wait().value
    raise InputError(
        f"these priorities make the shop unstable, or all but so, although no station is overloaded: in the "
        f"simulation the waits of {shop.listed_steps(waits > 0.1 * waits.max())} kept growing. Change the priorities "
        "of the steps that starve them."
    )
