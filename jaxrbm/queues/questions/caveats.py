"""What the reader of an analysis must be told: of the layout, of the Brownian model, and of the simulation."""

import warnings

import numpy as np

from jaxrbm.errors import InputError, InputWarning, first_fault
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.records.predictions import Prediction
from jaxrbm.queues.simulation import deadlocks
from jaxrbm.queues.simulation.gaps import budget_text
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.simulation.replications import Outcome
from jaxrbm.queues.theory import flows, prediction
from jaxrbm.report.ranges import FORMULA

_LIGHT_LOAD, _HIGH_SCV, _LOW_SCV = 0.7, 3.0, 0.1
_ROUGH = 0.05


def flags(model: Queues) -> dict[str, str]:
    """Why the Brownian model may be a poor picture of each station that it is not exact for."""
    if model.population is not None:
        return {}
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


def _small_buffers(net: Queues) -> str:
    """Why the Brownian model does not describe a pool with fewer waiting places than servers, if there is one."""
    if net.buffer is None or (i := first_fault(net.buffer + 1 < np.array(net.servers))) is None:
        return ""
    return f'the Brownian model does not describe a pool with so few waiting places as "{net.names[i]}"'


def why_no_model(net: Queues, may_simulate: bool) -> str:
    """Why the network has no Brownian model, or the empty string."""
    if may_simulate and _small_buffers(net):
        return _small_buffers(net)
    try:
        net.to_rbm()
    except InputError as error:
        return str(error)
    return ""


def layout_warnings(net: Queues) -> list[str]:
    """What the structure of a network says against its figures. Each is given as a warning too."""
    if net.buffer is None and net.laws is None:
        return []
    layout = Layout.of(net)
    found = [*deadlocks.possible_deadlocks(layout), *deadlocks.differences_from_ciw(layout)]
    for message in found:
        warnings.warn(message, InputWarning, stacklevel=3)
    return found


def simulation_notes(net: Queues, outcome: Outcome, predicted: Prediction) -> list[str]:
    """What the simulation could not give, beyond what `predicted.no_range` says."""
    by_formula = np.asarray((predicted.waiting_time.source == FORMULA) & np.isfinite(predicted.waiting_time.low))
    notes = [
        f"The wait at {net.listed(gap.stations & by_formula)} is from the formula, since {gap.why}."
        for gap in outcome.gaps
        if (gap.stations & by_formula).any()
    ]
    simulation = outcome.simulation
    if simulation is None:
        return notes
    rough = simulation.settled & (simulation.error > _ROUGH) & ~prediction.exact_stations(net)
    if rough.any():
        needed = budget_text(simulation.events * (simulation.error[rough].max() / _ROUGH) ** 2)
        notes.append(
            f"A run of {simulation.events:,} events is too small to give the wait at {net.listed(rough)} to "
            f"{_ROUGH:.0%}, which needs about {needed}."
        )
    if predicted.loss is not None and (doubtful := simulation.has_shares & simulation.doubtful_losses).any():
        notes.append(
            f"The loss at {net.listed(doubtful)} may be as high as {predicted.loss.high[doubtful].max():.3g}, through "
            "stops that are too rare and long for this run. Raise simulate=."
        )
    percentile = predicted.wait_percentile
    if percentile is not None and (unbounded := simulation.has_shares & np.isnan(percentile.low)).any():
        notes.append(
            f"The percentile at {net.listed(unbounded)} has no range, since it may lie among waits that were too rare "
            "to be seen. Raise simulate=."
        )
    return notes


def shortfall(net: Queues, outcome: Outcome, predicted: Prediction, has_model: bool) -> Stop:
    """Why the predictions as a whole fall short, if they do."""
    simulation = outcome.simulation
    if not outcome.stop.is_reached:
        return outcome.stop
    if simulation is not None and simulation.growth:
        return Stop(Cause.INACCURATE, simulation.growth)
    if simulation is None and _small_buffers(net):
        return Stop(Cause.INACCURATE, f"{_small_buffers(net)}, so simulate it")
    if outcome.gaps and predicted.no_range and (net.buffer is not None or not has_model):
        return Stop(Cause.INACCURATE, "the simulation saw too little to give every station a range")
    return REACHED
