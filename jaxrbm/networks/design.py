"""What to change in a network: ranked sensitivities, and the best use of a budget of capacity."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.result import Result
from jaxrbm.gradients.gradient import gradient
from jaxrbm.gradients.optimize import OptimizeResult, optimize
from jaxrbm.model.matrices import Sparse
from jaxrbm.networks import inputs
from jaxrbm.networks.analysis import CAVEAT, as_network
from jaxrbm.networks.network import Network
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table

_FIELDS = ("arrival_rate", "mean_service_time", "arrival_scv", "service_scv")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivity(Report):
    """`sojourn_time` is a `Result`, and `effects` the table of what 1% on each parameter does to it."""

    sojourn_time: Result
    effects: Table

    @property
    def converged(self) -> bool:
        return self.sojourn_time.converged

    def table(self) -> Table:
        return self.effects

    def sections(self) -> list[Table | str]:
        total = self.sojourn_time
        headline = f"The time through the network is {total.value:.4g}. Its change when a parameter rises by 1%:"
        return [headline, self.effects, CAVEAT, *[f"NOT CONVERGED: {total.reason}."] * (not total.converged)]

    def plot(self, ax: Any = None) -> Any:
        """Plot the twenty largest effects. Returns the axes."""
        top = Table(self.effects.rows[:20])
        labels = [f"{row['station']}: {row['parameter']}" for row in top]
        return plots.intervals(ax, plots.Interval(top["change"], top["low"], top["high"]), labels, "change in time")

    def to_dict(self) -> dict[str, Any]:
        parts = {"sojourn_time": self.sojourn_time.to_dict(), "effects": self.effects.rows}
        return {
            "format": "jaxrbm.sensitivity",
            "version": 1,
            "note": CAVEAT,
            "converged": self.converged,
        } | parts


def sensitivity(net: Any, *, rtol: float = 0.05, **options: Any) -> Sensitivity:
    """Rank what 1% more of each rate, variability and route does to the time through a network.

    A route's extra share comes from the station's other routes and its exit, in proportion. Parameters
    that are 0, and routes that are certain, are left out. Other keywords are those of `gradient`.
    """
    net = as_network(net)
    routes = Sparse.from_scipy(inputs.to_scipy(net.routing))
    p = routes.values
    odds = np.where(p < 1 - inputs.ROUND_OFF, p / np.maximum(1 - p, inputs.ROUND_OFF), 0)

    def build(factors: dict[str, Any]) -> Network:
        raised = (factors["route"] - 1) * odds
        moved = p + raised - p * jnp.zeros(net.dim).at[routes.rows].add(raised)[routes.rows]
        return net.replace(
            routing=routes.with_values(moved),
            **{name: getattr(net, name) * factors[name] for name in _FIELDS},
        )

    start = {name: np.ones(net.dim) for name in _FIELDS} | {"route": np.ones(len(p))}
    g = gradient(build, start, lambda y, factors: build(factors).sojourn_time(y), rtol=rtol, **options)
    matters = {name: (np.asarray(getattr(net, name)) > 0) & (net.throughput > 0) for name in _FIELDS}
    matters["arrival_scv"] &= matters["arrival_rate"]
    entries = [(name, i, i, name, getattr(net, name)[i]) for name in _FIELDS for i in np.flatnonzero(matters[name])]
    entries += [
        ("route", e, routes.rows[e], f"route to {net.names[routes.columns[e]]}", p[e]) for e in np.flatnonzero(odds)
    ]
    rows = []
    for name, index, station, parameter, value in entries:
        change, low, high = (float(tree[name][index]) / 100 for tree in (g.gradient, g.gradient_low, g.gradient_high))
        row = {"station": net.names[station], "parameter": parameter, "value": float(value)}
        rows.append(row | {"percent": float(100 * change / g.value), "change": change, "low": low, "high": high})
    total = Result(**{field.name: getattr(g, field.name) for field in dataclasses.fields(Result)})
    return Sensitivity(sojourn_time=total, effects=Table(sorted(rows, key=lambda row: -abs(row["change"]))))


def allocate(net: Network, budget: float, prices: np.ndarray, **options: Any) -> OptimizeResult:
    """Minimise the time through the network over the stations' capacities, at a total price of `budget`.

    The search is over the spare capacities, and starts from the present ones, scaled to the budget.
    """
    flow, servers = net.throughput, np.array(net.servers)
    spare, left = net.capacity - flow, budget - prices @ flow
    if left <= 1e-4 * budget:
        raise InputError(
            f"a budget of {budget:g} is too small: serving the traffic alone takes {prices @ flow:.6g}. "
            f"The present capacity costs {prices @ net.capacity:.6g}."
        )
    start = spare * left / (prices @ spare)

    def build(spare: Any) -> Network:
        return net.replace(mean_service_time=servers / (flow + spare))

    result = optimize(
        build, start, lambda y, spare: build(spare).sojourn_time(y),
        budget=left, prices=prices, bounds=(np.minimum(start, left / prices / net.dim) / 100, None), **options,
    )  # fmt: skip
    best = result.model
    columns = {
        "station": net.names,
        "capacity_now": net.capacity.tolist(),
        "capacity": best.capacity.tolist(),
        "mean_service_time": best.mean_service_time.tolist(),
        "utilization": best.utilization.tolist(),
    }
    table = Table([dict(zip(columns, row)) for row in zip(*columns.values())])
    return dataclasses.replace(
        result,
        changes=table,
        notes=(*result.notes, "The objective is the time through the network.", CAVEAT),
    )
