"""What to change in a network: ranked sensitivities, and the best use of a budget of capacity."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError, spelling_hint
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.result import Result, derived, ended_by
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.functions.observable import Pushes
from jaxrbm.gradients.gradient import gradient
from jaxrbm.gradients.optimize import optimize
from jaxrbm.gradients.optimize_result import OptimizeResult
from jaxrbm.model.matrices import Dense
from jaxrbm.paths import noise
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.questions.analysis import as_queues
from jaxrbm.queues.questions.brownian_results import no_model
from jaxrbm.queues.questions.caveats import why_no_model
from jaxrbm.queues.records.findings import CAVEAT
from jaxrbm.queues.records.steps import Lever
from jaxrbm.queues.theory import flows
from jaxrbm.reading.units import plural
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document, PerStation, PyTree, Stored, UserFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What each measure is called in a sentence.
MEASURES = {"brownian": "in the Brownian model", "predicted": "as predicted for the real queues"}
_OF_CYCLES = {"exact": "by mean value analysis", "formula": "by a rough formula"}
_ROUGH = Stop(
    Cause.INACCURATE, "these times are not exponential and there is no Brownian model, so nothing has a range"
)
_ROUGH_CAVEAT = "These are by Schweitzer's approximation. To check a change, analyze the network with it."
_EXACT_CAVEAT = (
    "These are exact. The variabilities are left out, since that analysis holds for exponential times alone."
)
_NUDGE = 1e-5  # of a lever, for a derivative of exact figures
_PREDICTED_CAVEAT = "The 95% intervals cover the sampling and the scheme, and not the prediction's own error."


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity(Report):
    """What 1% on each parameter does to the time through a network.

    Attributes:
        sojourn_time: a `Result` for that time.
        effects: a row for each parameter, largest effect first.
        measure: "brownian" or "predicted", or for a closed network "exact" or "formula".
        time_unit: of the times, if the model has one.
        is_cycle: whether the time is that of a cycle in a closed network, whose throughput falls as that rises.
    """

    sojourn_time: Result
    effects: Table
    measure: str = "brownian"
    time_unit: str | None = None
    is_cycle: bool = False

    @property
    def converged(self) -> bool:
        return self.sojourn_time.converged

    def table(self) -> Table:
        return self.effects

    def remarks(self) -> list[str]:
        total = self.sojourn_time
        caveats = {"brownian": CAVEAT, "predicted": _PREDICTED_CAVEAT, "exact": _EXACT_CAVEAT, "formula": _ROUGH_CAVEAT}
        return [caveats[self.measure], *total.notes, *[f"NOT CONVERGED: {total.reason}."] * (not total.converged)]

    def sections(self) -> list[Table | str]:
        time = f"{self.sojourn_time.value:.4g}{plural(self.time_unit)} {(MEASURES | _OF_CYCLES)[self.measure]}"
        what = "of a cycle" if self.is_cycle else "through the network"
        return [
            f"The time {what} is {time}. Its change when a parameter rises by 1%:",
            *super().sections(),
        ]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the twenty largest effects. Returns the axes."""
        top = Table(self.effects.rows[:20])
        labels = [f"{row['station']}: {row['parameter']}" for row in top]
        return plots.intervals(ax, plots.Interval(top["change"], top["low"], top["high"]), labels, "change in time")

    def to_dict(self) -> Document:
        head = {"format": "jaxrbm.sensitivity", "version": 1, "note": self.remarks()[0], "converged": self.converged}
        parts = {"sojourn_time": self.sojourn_time.to_dict(), "effects": self.effects.rows}
        return head | {"measure": self.measure, "time_unit": self.time_unit, "is_cycle": self.is_cycle} | parts


def _check(net: Queues, measure: str) -> None:
    if measure not in MEASURES:
        raise InputError(f"unknown measure {measure!r}. {spelling_hint(measure, MEASURES)}")
    if measure == "predicted":
        net.refuse_unless_in_order('measure="predicted"')
    if getattr(net, "buffer", None) is not None:
        raise InputError(
            "with finite buffers the time through a network is no measure of it, since losing jobs shortens it. "
            "Differentiate or optimise the rates of loss themselves, with an f that reads `pushes`."
        )


def _linearised(net: Queues, rtol: float, options: Stored) -> UserFunction:
    """The predicted time as a function that is linear in the state, with the same derivatives at the means."""
    seed = noise.fold(noise.host_seed(options.get("seed", 0)), 0)
    others = {name: options[name] for name in ("method", "max_seconds", "progress") if name in options}
    means = estimate(net.to_rbm(), rtol=rtol / 3, seed=seed, **others).value
    slopes = np.asarray(jax.jit(jax.grad(lambda y, net: net.predicted_sojourn_time(y)))(means, net))
    return lambda y, factors: net.raised(factors).predicted_sojourn_time(means) + jnp.sum(slopes * (y - means))


def sensitivity(net: object, *, rtol: float = 0.05, measure: str = "brownian", **options: PyTree) -> Sensitivity:
    """Rank what 1% more of each rate, time, variability and route does to the time through a network or a shop.

    A route's extra share comes from the station's other routes and its exit, in proportion. Parameters
    that are 0, and routes that are certain, are left out. `measure` is "brownian" for the Brownian
    model's time, or "predicted" for the real queues'. Other keywords are those of `gradient`.
    """
    refuse_times("sensitivity", options)
    net = as_queues(net)
    _check(net, measure)
    levers = net.levers()
    if isinstance(net, Network) and net.population is not None and (net.exact_means or why_no_model(net, False)):
        return _by_differences(net, levers)
    sizes = {lever.field: np.size(jax.tree.leaves(getattr(net, lever.field))[0]) for lever in levers}
    if "routing" in sizes:
        sizes["routing"] = flows.to_scipy(net.merged().routing).nnz

    def brownian(y: jax.Array, factors: dict[str, Dense]) -> Dense:
        return net.raised(factors).sojourn_time(y)

    def cycles(y: jax.Array, factors: dict[str, Dense], *, pushes: Pushes) -> Dense:
        assert isinstance(net, Network)
        return net.raised(factors).served(pushes)[0]

    f: UserFunction = cycles
    if net.population is None:
        f = brownian if measure == "brownian" else _linearised(net, rtol, options)
    else:
        options = {"objective": lambda rate: net.population / rate, **options}
    found = gradient(net.raised, {field: np.ones(size) for field, size in sizes.items()}, f, rtol=rtol, **options)
    trees = (found.gradient, found.gradient_low, found.gradient_high)
    slopes = [[float(tree[lever.field][lever.place]) for tree in trees] for lever in levers]
    return _ranked(net, found, levers, slopes, measure)


def _by_differences(net: Network, levers: list[Lever]) -> Sensitivity:
    """The sensitivity of a closed network's cycle, from its exact time, or else from its rough one."""
    is_exact = net.exact_means is not None
    levers = [lever for lever in levers if lever.field in ("mean_service_time", "routing", "mtbf", "mttr")]
    sizes = {lever.field: net.dim for lever in levers} | {"routing": flows.to_scipy(net.routing).nnz}

    def cycle(model: Network) -> float:
        assert model.population is not None
        return model.population / float(model.throughput[0])

    def slope(lever: Lever) -> float:
        nudge = _NUDGE * (np.arange(sizes[lever.field]) == lever.place)
        above, below = (cycle(net.raised({lever.field: 1 + sign * nudge})) for sign in (1, -1))
        return (above - below) / (2 * _NUDGE)

    time = np.float64(cycle(net))
    unknown = no_model(net)["sojourn_time"]
    if not is_exact:
        rough = derived(unknown, value=time, **ended_by(_ROUGH))
        return _ranked(net, rough, levers, [[slope(lever), np.nan, np.nan] for lever in levers], "formula")
    numbers = {"value": time, "low": time, "high": time, "stderr": 0 * time, "bias": 0 * time}
    exact = derived(unknown, **numbers, **ended_by(REACHED))
    return _ranked(net, exact, levers, [[slope(lever)] * 3 for lever in levers], "exact")


def _ranked(net: Queues, time: Result, levers: list[Lever], slopes: list[list[float]], measure: str) -> Sensitivity:
    """The levers in order. Each has the slope of the time by a factor on it, with the ends of its interval."""
    rows = []
    for lever, own in zip(levers, slopes):
        change, low, high = (slope / 100 for slope in own)
        row = {"station": lever.station, "parameter": lever.parameter, "value": lever.value}
        rows.append(row | {"percent": float(100 * change / time.value), "change": change, "low": low, "high": high})
    return Sensitivity(
        sojourn_time=derived(time, notes=(*net.notes, *time.notes)),
        effects=Table(rows[n] for n in np.argsort(-np.abs(Table(rows)["change"]), kind="stable")),
        measure=measure,
        time_unit=net.time_unit,
        is_cycle=net.population is not None,
    )


def present_cost(net: Queues, prices: PerStation) -> float:
    """Of the capacity that can be bought, which a delay's cannot."""
    return float(prices @ np.where(np.isfinite(net.capacity), net.capacity, 0))


def allocate(
    net: Queues, budget: float, prices: PerStation, measure: str = "brownian", **options: PyTree
) -> OptimizeResult:
    """Minimise the time through the network over the stations' capacities, at a total price of `budget`.

    The search is over the spare capacities, and starts from the present ones, scaled to the budget.
    """
    _check(net, measure)
    if net.population is not None:
        raise InputError(
            "a budget of capacity does not combine with a population. In Python, optimize net.served(pushes)"
        )
    bought = np.flatnonzero(np.isfinite(net.capacity))
    flow, servers, cost = np.asarray(net.throughput)[bought], np.array(net.servers)[bought], prices[bought]
    spare, left = np.asarray(net.capacity)[bought] - flow, budget - cost @ flow
    if left <= 1e-4 * budget:
        raise InputError(
            f"a budget of {budget:g} is too small: serving the traffic alone takes {cost @ flow:.6g}. "
            f"The present capacity costs {present_cost(net, prices):.6g}."
        )
    start, fixed = spare * left / (cost @ spare), np.where(np.isfinite(net.capacity), 0, net.service_time)

    def build(spare: Dense) -> Queues:
        return net.with_service_time(fixed + flows.sum_by(bought, servers / (flow + spare), net.dim))

    goal: Stored = {"f": lambda y, spare: build(spare).sojourn_time(y)}
    if measure == "predicted":
        goal = {"objective": lambda means, spare: build(spare).predicted_sojourn_time(means)}
    least = np.minimum(start, left / cost / len(bought)) / 100
    result = optimize(build, start, budget=left, prices=cost, bounds=(least, None), **goal, **options)
    best = result.model
    assert isinstance(best, Queues)
    columns = {
        "station": net.names,
        "capacity_now": net.capacity.tolist(),
        "capacity": best.capacity.tolist(),
        "mean_service_time": best.work_time.tolist(),
        "utilization": best.utilization.tolist(),
    }
    unit = f", in {net.time_unit}s," if net.time_unit else ""
    about = f"The objective is the time through the network{unit} {MEASURES[measure]}."
    return dataclasses.replace(
        result, changes=Table.of_columns(columns), notes=(*result.notes, *net.notes, about, CAVEAT)
    )
