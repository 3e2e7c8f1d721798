"""The cheapest capacities at which a share of the visits to every station waits no longer than a time."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.execution.driver import Driver
from jaxrbm.gradients.optimize import optimize
from jaxrbm.gradients.optimize_result import OptimizeResult
from jaxrbm.model.matrices import Dense
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.questions.analysis import analyze
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.laws import is_jackson, require_law
from jaxrbm.report.ranges import Range
from jaxrbm.report.table import Table
from jaxrbm.shapes import PerStation, PyTree, Stored

_CORRECTIONS = 2  # of the Brownian model by the simulation, each of which searches again
_NEAR = (0.6, 1.0)  # of the allowed share of late visits, between which a simulated design needs no correction
_LEAST_SPARE = 1e-3  # of a station's flow


def least_capacity(
    net: Queues, within: float | str, share: float, prices: PerStation, simulate: bool | float = True, **options: PyTree
) -> OptimizeResult:
    """Minimise the price of capacity, while this `share` of each station's visits waits no longer than `within`.

    Where the Brownian model is not exact, the design is simulated. What that shows corrects the model for a new search.
    """
    require_law(net)
    time = net.time_in_own_unit("within", within)
    if not 0 < share < 1:
        raise InputError(f"the share must be between 0 and 100%, not {share:g}. For 95%, write 95% or 0.95")
    bought = np.flatnonzero(np.isfinite(net.capacity) & (net.throughput > 0))
    if not len(bought):
        raise InputError("no job waits at any station, so there is no capacity to choose")
    flow = np.asarray(net.throughput)[bought]
    servers = np.array(net.servers)[bought]
    fixed = np.where(np.isin(np.arange(net.dim), bought), 0, net.service_time)
    clock = Driver(options.pop("max_seconds", None), progress=False)
    checkpoint = options.pop("checkpoint", None)

    def build(spare: Dense) -> Queues:
        return net.with_service_time(fixed + flows.sum_by(bought, servers / (flow + spare), net.dim))

    def limits() -> Stored:
        return {"max_seconds": clock.limit_for()}

    spare = np.minimum(-np.log(1 - share) / max(time, 1e-30), flow * share / (1 - share))  # enough for M/M/1
    excess = np.ones(len(bought))  # of the real share of late visits over the model's
    for number in range(_CORRECTIONS + 1):
        found = optimize(
            build,
            spare,
            lambda y, spare: build(spare).wait_exceeds(y, time)[bought],
            objective=lambda late, spare: jnp.sum(prices[bought] * (flow + spare)),
            constraints=lambda late, spare, excess=excess: excess * late - (1 - share),
            bounds=(_LEAST_SPARE * flow, None),
            simulate=False,
            checkpoint=checkpoint and f"{checkpoint}.search{number}",
            **limits(),
            **options,
        )
        design = found.model
        assert isinstance(design, Queues)
        check = analyze(design, within=time, simulate=simulate, seed=options.get("seed", 0), **limits())
        assert check.predicted is not None and check.predicted.served_within is not None
        served = check.predicted.served_within
        late = (1 - served.value[bought]) / (1 - share)
        is_off = np.isfinite(served.low[bought]) & ((late < _NEAR[0]) | (late > _NEAR[1])) & ~is_jackson(design)[bought]
        if not is_off.any() or not found.final.converged:
            break
        spare = np.asarray(found.params, float)
        # The check is a range, and the next design should have all of it above the share.
        measured = flows.quotient(1 - served.low[bought], found.final.value, 1.0)
        excess = np.clip(np.where(np.isfinite(measured), measured, excess), 0.1, 10)
    return _reported(net, found, served, bought, share, prices)


def _reported(
    net: Queues, found: OptimizeResult, served: Range, bought: np.ndarray, share: float, prices: PerStation
) -> OptimizeResult:
    """The search's result, with a row for each station and the verdict of the check."""
    design = found.model
    assert isinstance(design, Queues) and served.source is not None
    columns = {
        "station": net.names,
        "capacity_now": net.capacity.tolist(),
        "capacity": design.capacity.tolist(),
        "mean_service_time": design.work_time.tolist(),
        "utilization": design.utilization.tolist(),
        "served_within": served.value.tolist(),
        "low": served.low.tolist(),
        "high": served.high.tolist(),
        "from": served.source.tolist(),
    }
    is_bought = np.isin(np.arange(net.dim), bought)
    now = prices[bought] @ np.asarray(net.capacity)[bought]
    notes = [f"The objective is the price of the capacity, which is {now:.5g} today."]
    misses = is_bought & (np.where(np.isnan(served.high), served.value, served.high) < share)
    unchecked = is_bought & np.isnan(served.low)
    if misses.any():
        notes.append(f"NOT FEASIBLE: the check finds under {100 * share:g}% in time at {net.listed(misses)}.")
    if unchecked.any():
        notes.append(f"NOT CHECKED: no simulation settled at {net.listed(unchecked)}, where the share is approximate.")
    if not (misses | unchecked).any():
        notes.append(f"The check agrees: each station's range reaches {100 * share:g}% or lies above it.")
    assert found.constraints is not None
    if not found.feasible:
        is_over = np.isin(np.arange(net.dim), bought[~(found.constraints.high <= 0)])
        notes.append(f"NOT FEASIBLE: the search has not shown the share to be met at {net.listed(is_over)}.")
    of_search = [note for note in found.notes if not note.startswith("NOT FEASIBLE")]
    return dataclasses.replace(
        found,
        constraints=dataclasses.replace(found.constraints, labels=tuple(net.names[i] for i in bought)),
        changes=Table.of_columns(columns),
        feasible=found.feasible and not misses.any(),
        notes=(*of_search, *net.notes, *notes),
    )
