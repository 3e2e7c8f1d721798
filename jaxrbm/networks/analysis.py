"""Waits, queue lengths and the bottleneck of a network."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.result import Result
from jaxrbm.networks import inputs
from jaxrbm.networks.network import Network
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table

ANALYSIS_VERSION = 1
MEASURES = ("waiting_time", "number_in_system", "sojourn_time")
CAVEAT = "The 95% intervals are for the Brownian model, a heavy-traffic approximation of the real queues."
_LIGHT_LOAD, _HIGH_SCV, _LOW_SCV = 0.7, 3.0, 0.1


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Report):
    """What `analyze` found.

    Attributes:
        names, utilization: for each station.
        waiting_time: a `Result` for the wait before service, for one visit to each station.
        number_in_system: a `Result` for the jobs waiting or in service at each station.
        sojourn_time: a `Result` for the time through the whole network.
        flags: by station, why the Brownian model may be a poor picture of its queue.
    """

    names: tuple[str, ...]
    utilization: np.ndarray
    waiting_time: Result
    number_in_system: Result
    sojourn_time: Result
    flags: dict[str, str]

    @property
    def bottleneck(self) -> str:
        """The name of the station with the highest utilisation."""
        return self.names[int(np.argmax(self.utilization))]

    @property
    def converged(self) -> bool:
        return self.waiting_time.converged

    @property
    def reason(self) -> str:
        return self.waiting_time.reason

    def table(self) -> Table:
        """A row for each station."""
        columns: dict[str, Any] = {"station": self.names, "utilization": self.utilization.tolist()}
        for name in MEASURES[:2]:
            result = getattr(self, name)
            columns |= {
                name: result.value.tolist(),
                f"{name}_low": result.low.tolist(),
                f"{name}_high": result.high.tolist(),
            }
        columns["flag"] = [self.flags.get(name, "") for name in self.names]
        return Table([dict(zip(columns, row)) for row in zip(*columns.values())])

    def sections(self) -> list[Table | str]:
        rows = []
        for row in self.table():
            shown = {"station": row["station"], "utilization": round(row["utilization"], 4)}
            for label, name in zip(("wait", "in system"), MEASURES):
                half = max(row[f"{name}_high"] - row[name], row[name] - row[f"{name}_low"])
                shown[label] = f"{row[name]:.4g} +- {half:.2g}"
            rows.append(shown | ({"flag": row["flag"]} if self.flags else {}))
        total, fullest = self.sojourn_time, self.names[int(np.argmax(self.number_in_system.value))]
        lines = [
            f"Time through the network: {total.value:.4g} ({total.low:.4g} to {total.high:.4g}).",
            f'Bottleneck: "{self.bottleneck}", at {self.utilization.max():.1%} utilisation.'
            + (f' Most jobs are at "{fullest}".' if fullest != self.bottleneck else ""),
            CAVEAT,
            *["At a flagged station the real queue may lie well outside the interval."] * bool(self.flags),
            *[f"NOT CONVERGED: {self.reason}."] * (not self.converged),
        ]
        return [Table(rows), *lines, *self.waiting_time.notes[1:]]

    def plot(self, axes: Any = None) -> Any:
        """Plot the utilisations and the waits on two axes, and return them."""
        left, right = plots.panels(axes, 2)
        plots.bars(left, self.utilization, self.names).set(ylabel="utilisation", ylim=(0, 1))
        wait = self.waiting_time
        return left, plots.intervals(right, plots.Interval(wait.value, wait.low, wait.high), self.names, "wait")

    def to_dict(self) -> dict[str, Any]:
        head = {"format": "jaxrbm.analysis", "version": ANALYSIS_VERSION, "note": CAVEAT}
        derived = {"bottleneck": self.bottleneck, "converged": self.converged}
        return head | derived | vars(self) | {name: getattr(self, name).to_dict() for name in MEASURES}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Analysis":
        measures = {name: Result.from_dict(stored[name]) for name in MEASURES}
        return cls(
            names=tuple(stored["names"]),
            utilization=np.array(stored["utilization"]),
            flags=stored["flags"],
            **measures,
        )


def as_network(net: Any) -> Network:
    if hasattr(net, "service_centres"):
        return Network.from_ciw(net)
    if not isinstance(net, Network):
        raise InputError(f"this needs a queueing network, not {type(net).__name__}; for an RBM use estimate")
    return net


def flags(net: Network) -> dict[str, str]:
    """Stations whose wait the model is known to get wrong. Jackson parts and M/G/1 stations are exact."""
    routes, servers = inputs.to_scipy(net.routing), np.array(net.servers)
    flow, fed = net.throughput, np.asarray(net.arrival_rate) > 0
    arrival, service = np.where(fed, net.arrival_scv, 1), np.where(flow > 0, net.service_scv, 1)

    def reached(marked: np.ndarray) -> np.ndarray:
        return inputs.downstream(routes, marked)

    irregular_input = reached((arrival != 1) | (routes.T @ (service != 1) > 0))
    inexact = (flow > 0) & (irregular_input | ((service != 1) & (servers > 1)))
    causes = {
        "light load": net.utilization < _LIGHT_LOAD,
        "several servers": servers > 1,
        "high variability": reached(np.maximum(arrival, service) > _HIGH_SCV),
        "nearly constant times": np.minimum(arrival, service) < _LOW_SCV,
    }
    found = {net.names[i]: ", ".join(c for c, where in causes.items() if where[i]) for i in np.flatnonzero(inexact)}
    return {name: text for name, text in found.items() if text}


def analyze(net: Any, *, rtol: float = 0.01, atol: float | None = None, seed: Any = 0, **options: Any) -> Analysis:
    """Estimate the waits, the numbers in system and the time through a `Network`.

    Each wait's half-width is at most `atol + rtol * wait`. By default `atol` is `rtol` times a
    thousandth of the station's service time, so that a wait of almost 0 does not set the cost.
    Other keywords are those of `estimate`.

    >>> queue = analyze(Network(arrival_rate=0.5, mean_service_time=1.0))
    >>> bool(queue.waiting_time.low[0] < 1 < queue.waiting_time.high[0])
    True
    """
    net = as_network(net)
    per_job = net.waiting_time(np.ones(net.dim))
    allowed = (
        1e-3 * real("rtol", rtol, at_least=0) * net.mean_service_time
        if atol is None
        else real("atol", atol, at_least=0)
    )
    in_jobs = np.where(per_job > 0, allowed / np.maximum(per_job, 1e-200), 1e200)
    means = estimate(net, rtol=rtol, atol=np.minimum(in_jobs, 1e30), seed=seed, **options)

    def mapped(measure: Callable[[Any], Any], **fields: Any) -> Result:
        """The measures rise with every mean, so they carry the bounds over. Errors add as if fully correlated."""

        def at(y: np.ndarray) -> Any:
            with np.errstate(invalid="ignore"):
                return measure(np.where((net.throughput > 0) & (per_job > 0), y, 0))

        values = {name: at(getattr(means, name)) for name in ("value", "low", "high")}
        errors = {name: at(getattr(means, name)) - at(np.zeros(net.dim)) for name in ("stderr", "bias")}
        return dataclasses.replace(means, notes=(CAVEAT, *means.notes), _resume=None, **values | errors | fields)

    return Analysis(
        names=net.names,
        utilization=np.asarray(net.utilization),
        waiting_time=mapped(net.waiting_time),
        number_in_system=mapped(net.number_in_system, levels=Table([])),
        sojourn_time=mapped(net.sojourn_time, levels=Table([]), labels=None),
        flags=flags(net),
    )
