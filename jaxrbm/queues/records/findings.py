"""What `analyze` returns, and how it is shown and stored."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrbm.errors import suggestion
from jaxrbm.estimators.result import Result
from jaxrbm.reading.units import plural
from jaxrbm.report import diagram, plots
from jaxrbm.report.table import ByColumn, Report, Table
from jaxrbm.shapes import Document, PerStation, PyTree, Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ANALYSIS_VERSION = 1
CAVEAT = "The 95% intervals are for the Brownian model, a heavy-traffic approximation of the real queues."
_BY_STATION = ("waiting_time", "number_in_system", "throughput", "loss", "blocked", "served_within", "wait_percentile")
_RESULTS = (*_BY_STATION, "sojourn_time", "flow_time", "work_in_process")


@dataclasses.dataclass(frozen=True)
class Range:
    """A prediction for the real queues, with a 90% range. Where no range is known, `low` and `high` are NaN.

    `range["weld"]` is that of one station or product.
    """

    value: PyTree
    low: PyTree
    high: PyTree
    labels: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)

    def __getitem__(self, label: str) -> Range:
        if label not in (self.labels or ()):
            raise KeyError(f"there is no {label!r}. {suggestion(label, self.labels or ())}")
        return self.at((self.labels or ()).index(label))

    def at(self, index: int) -> Range:
        return Range(self.value[index], self.low[index], self.high[index])

    def mapped(self, rising: Callable[[PyTree], PyTree], labels: tuple[str, ...]) -> Range:
        """The range of a function that rises with this measure."""
        return Range(rising(self.value), rising(self.low), rising(self.high), labels)

    def span(self) -> str:
        return "not known" if np.isnan(self.low) else f"{self.low:.3g} to {self.high:.3g}"


class Prediction(NamedTuple):
    """The real queues' measures. `no_range` says, by station, why its range is not known."""

    waiting_time: Range
    number_in_system: Range
    sojourn_time: Range
    flow_time: Range | None
    work_in_process: Range | None
    no_range: dict[str, str]

    def to_dict(self) -> Document:
        return {name: dataclasses.asdict(x) if isinstance(x, Range) else x for name, x in self._asdict().items()}

    @classmethod
    def from_dict(cls, stored: Stored) -> Prediction:
        def loaded(item: Stored | None) -> Range | None:
            numbers = item and (np.array(item[name], float)[()] for name in ("value", "low", "high"))
            return item and Range(*numbers, item["labels"] and tuple(item["labels"]))  # type: ignore[call-arg,return-value,misc]

        return cls(*(loaded(stored[name]) for name in cls._fields[:-1]), stored["no_range"])  # type: ignore[arg-type,call-arg]


def _columns(name: str, found: Result | Range) -> ByColumn:
    return {name: found.value.tolist(), f"{name}_low": found.low.tolist(), f"{name}_high": found.high.tolist()}


def _plus_minus(result: Result, index: int) -> str:
    value = result.value[index]
    return f"{value:.4g} +- {max(result.high[index] - value, value - result.low[index]):.2g}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Report):
    """What `analyze` found. `analysis["weld"]` is the row of one station.

    `predicted` is for the real queues. Each `Result` is for the Brownian model, with a 95% interval.

    Attributes:
        names: of the stations.
        utilization: of each station.
        predicted: `waiting_time`, `number_in_system`, `sojourn_time` and, for a shop, `flow_time` and
            `work_in_process`. Each has a `value`, and a 90% range from `low` to `high`.
        waiting_time: the wait before service, for one visit to each station.
        number_in_system: the jobs waiting or in service at each station.
        sojourn_time: the time through the whole network.
        flags: by station, why the Brownian model may be a poor picture of its queue.
        time_unit: of the times, if the model has one.
        product_names: of a shop.
        flow_time: each product's time in the shop.
        work_in_process: each product's jobs in the shop.
        throughput: with finite buffers, the jobs that each station serves in a unit of time.
        loss: with finite buffers, the outside arrivals that each station turns away in a unit of time.
        blocked: with finite buffers, the share of each station's time for which it is blocked.
        served_within: if asked for, the share of each station's visits that wait no longer than a time.
        wait_percentile: if asked for, a percentile of each station's wait.
        service_time: of a visit to each station, repairs included.
        routes: the flows between stations, by their indices.
    """

    names: tuple[str, ...]
    utilization: PerStation
    waiting_time: Result
    number_in_system: Result
    sojourn_time: Result
    flags: dict[str, str]
    predicted: Prediction | None = None  # only in a result stored before there were predictions
    time_unit: str | None = None
    product_names: tuple[str, ...] | None = None
    flow_time: Result | None = None
    work_in_process: Result | None = None
    throughput: Result | None = None
    loss: Result | None = None
    blocked: Result | None = None
    served_within: Result | None = None
    wait_percentile: Result | None = None
    service_time: PerStation | None = None
    routes: list[diagram.Route] = dataclasses.field(default_factory=list)

    @property
    def bottleneck(self) -> str:
        """The name of the station with the highest utilisation."""
        return self.names[int(np.argmax(self.utilization))]

    @property
    def converged(self) -> bool:
        return not self.reason

    @property
    def reason(self) -> str:
        """Why the accuracy was not reached, or the empty string."""
        results = (self.waiting_time, self.served_within, self.wait_percentile)
        return "; ".join(dict.fromkeys(result.reason for result in results if result and result.reason))

    def __getitem__(self, name: str) -> Document:
        if name not in self.names:
            raise KeyError(f"there is no station {name!r}. {suggestion(name, self.names)}")
        return self.table()[self.names.index(name)]

    def table(self) -> Table:
        """A row for each station."""
        columns: ByColumn = {"station": self.names, "utilization": self.utilization.tolist()}
        for name in _BY_STATION[:2] if self.predicted else ():
            columns |= _columns(f"predicted_{name}", getattr(self.predicted, name))
        for name in _BY_STATION:
            columns |= _columns(name, getattr(self, name)) if getattr(self, name) else {}
        columns["flag"] = [self.flags.get(name, "") for name in self.names]
        return Table.of_columns(columns | ({"time_unit": [self.time_unit] * len(self.names)} if self.time_unit else {}))

    def product_table(self) -> Table:
        """A row for each product of a shop."""
        columns: ByColumn = {"product": self.product_names or ()}
        for prefix, source in (("predicted_", self.predicted), ("", self)) if self.product_names else ():
            for name in ("flow_time", "work_in_process"):
                columns |= _columns(prefix + name, getattr(source, name))
        return Table.of_columns(columns)

    def sheets(self) -> dict[str, Table]:
        return {"Stations": self.table()} | ({"Products": self.product_table()} if self.product_names else {})

    def _station_row(self, i: int) -> Document:
        unit = f" ({self.time_unit}s)" if self.time_unit else ""
        row: Document = {"station": self.names[i], "utilization": round(float(self.utilization[i]), 3)}
        if self.predicted:
            wait, jobs = self.predicted.waiting_time.at(i), self.predicted.number_in_system.at(i)
            row |= {
                f"wait{unit}": float(f"{wait.value:.3g}"),
                "90% range": wait.span(),
                "jobs": float(f"{jobs.value:.3g}"),
            }
        row["Brownian wait"] = _plus_minus(self.waiting_time, i)
        if not self.predicted:
            row |= {"Brownian jobs": _plus_minus(self.number_in_system, i), "flag": self.flags.get(self.names[i], "")}
        if self.throughput and self.loss and self.blocked:
            row |= {"throughput": float(f"{self.throughput.value[i]:.4g}"), "loss": float(f"{self.loss.value[i]:.3g}")}
            row["blocked"] = f"{self.blocked.value[i]:.1%}"
        if self.served_within:
            row[f"within {self.served_within.settings['within']:.4g}"] = f"{self.served_within.value[i]:.1%}"
        if self.wait_percentile:
            label = f"{self.wait_percentile.settings['percentile']:g}% wait at most"
            row[label] = float(f"{self.wait_percentile.value[i]:.3g}")
        return row

    def _product_rows(self) -> list[Document]:
        if not (self.predicted and self.predicted.flow_time and self.predicted.work_in_process and self.flow_time):
            return []
        return [
            {
                "product": name,
                f"flow time{f' ({self.time_unit}s)' if self.time_unit else ''}": float(
                    f"{self.predicted.flow_time.value[p]:.3g}"
                ),
                "90% range": self.predicted.flow_time.at(p).span(),
                "jobs": float(f"{self.predicted.work_in_process.value[p]:.3g}"),
                "Brownian flow time": _plus_minus(self.flow_time, p),
            }
            for p, name in enumerate(self.product_names or ())
        ]

    def remarks(self) -> list[str]:
        best, brownian = self.predicted or self, self.sojourn_time
        fullest = self.names[int(np.argmax(best.number_in_system.value))]
        through = f"{brownian.value:.4g} ({brownian.low:.4g} to {brownian.high:.4g})"
        lines = [f"Time through the network: {through}."]
        if self.predicted:
            total = self.predicted.sojourn_time
            lines = [f"Time through the network: {total.value:.3g}{plural(self.time_unit)} (90% range {total.span()})."]
        lines.append(
            f'Bottleneck: "{self.bottleneck}", at {self.utilization.max():.1%} utilisation.'
            + (f' Most jobs are at "{fullest}".' if fullest != self.bottleneck else "")
        )
        if self.predicted:
            lines.append(
                "Waits, jobs and ranges are predicted for the real queues. +- is a 95% interval for the Brownian model."
            )
            for why in dict.fromkeys(self.predicted.no_range.values()):
                names = [f'"{name}"' for name, own in self.predicted.no_range.items() if own == why]
                lines.append(f"No range is known for {', '.join(names[:6])}{', ...' if len(names) > 6 else ''}: {why}.")
        levels = [result for result in (self.served_within, self.wait_percentile) if result and result.notes]
        lines += ["The service levels are approximate, except at the stations of a Jackson network."] * bool(levels)
        lines += [f"NOT CONVERGED: {self.reason}."] * (not self.converged)
        return [*lines, *self.waiting_time.notes[bool(self.predicted) :]]

    def sections(self) -> list[Table | str]:
        tables = [Table([self._station_row(i) for i in range(len(self.names))]), Table(self._product_rows())]
        return [*(table for table in tables if len(table)), *self.remarks()]

    def plot(self, axes: plots.Panels | None = None) -> plots.Panels:
        """Plot the utilisations and the predicted waits on two axes, and return them."""
        left, right = plots.panels(axes, 2)
        plots.bars(left, self.utilization, self.names).set(ylabel="utilisation", ylim=(0, 1))
        wait = self.predicted.waiting_time if self.predicted else self.waiting_time
        low, high = np.where(np.isnan([wait.low, wait.high]), wait.value, [wait.low, wait.high])
        title = f"wait ({self.time_unit}s)" if self.time_unit else "wait"
        plots.intervals(
            right,
            plots.Interval(wait.value, low, high),
            self.names,
            title,
            "90% range" if self.predicted else "95% interval",
        )
        return left, right

    def plot_network(self, axes: plots.Panels | None = None) -> tuple[Axes, Axes]:
        """Draw the stations shaded by load with routes as wide as their flow, and where a job's time goes."""
        if not self.routes or self.predicted is None or self.service_time is None:
            raise ValueError(
                "this analysis holds no routes to draw: the network is too large, or it was stored without them"
            )
        waits, jobs = self.predicted.waiting_time.value, self.predicted.number_in_system.value
        stay = jobs / jobs.sum() * self.predicted.sojourn_time.value  # of a job, over all its visits
        waiting = stay * waits / np.maximum(waits + self.service_time, 1e-300)
        stations = diagram.Stations(self.names, self.utilization, waiting, stay - waiting)
        return diagram.draw(axes, stations, self.routes, self.time_unit)

    def to_dict(self) -> Document:
        head = {
            "format": "jaxrbm.analysis",
            "version": ANALYSIS_VERSION,
            "predicted": self.predicted and self.predicted.to_dict(),
        }
        derived = {"note": CAVEAT, "bottleneck": self.bottleneck, "converged": self.converged}
        own = {name: value for name, value in vars(self).items() if name != "predicted"}
        return head | derived | own | {name: own[name] and own[name].to_dict() for name in _RESULTS}

    @classmethod
    def from_dict(cls, stored: Stored) -> Analysis:
        loaders: dict[str, Callable[..., object]] = {
            "names": tuple,
            "product_names": tuple,
            "utilization": np.array,
            "service_time": np.array,
        }
        loaders |= {"predicted": Prediction.from_dict, "flags": dict, "time_unit": str, "routes": list}
        loaders |= dict.fromkeys(_RESULTS, Result.from_dict)
        return cls(**{name: load(stored[name]) for name, load in loaders.items() if stored.get(name) is not None})  # type: ignore[arg-type]
