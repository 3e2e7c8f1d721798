"""What `analyze` returns, and how it is shown and stored."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxrbm.errors import suggestion
from jaxrbm.estimators.result import Result
from jaxrbm.execution.stops import CUTS, Cause
from jaxrbm.queues.records.predictions import Prediction as Prediction
from jaxrbm.reading.units import plural
from jaxrbm.report import diagram, plots
from jaxrbm.report.ranges import Range as Range
from jaxrbm.report.table import ByColumn, Report, Table
from jaxrbm.shapes import Document, PerStation, Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From 2, a prediction has more figures, and each has a source. Only priorities or a population need 3.
ANALYSIS_VERSION = 3
CAVEAT = "The 95% intervals are for the Brownian model, a heavy-traffic approximation of the real queues."
_BY_STATION = ("waiting_time", "number_in_system", "throughput", "loss", "blocked", "served_within", "wait_percentile")
_RESULTS = (*_BY_STATION, "sojourn_time", "flow_time", "work_in_process", "step_wait")


def _columns(name: str, found: Result | Range) -> ByColumn:
    columns = {name: found.value, f"{name}_low": found.low, f"{name}_high": found.high}
    if isinstance(found, Range) and found.source is not None:
        columns[f"{name}_source"] = found.source
    return {title: column.tolist() for title, column in columns.items()}


def _short(number: np.ndarray, digits: int = 3) -> float:
    return float(f"{number:.{digits}g}")


def _plus_minus(result: Result, index: int) -> str:
    value = result.value[index]
    return f"{value:.4g} +- {max(result.high[index] - value, value - result.low[index]):.2g}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Analysis(Report):
    """What `analyze` found. `analysis["weld"]` is the row of one station.

    `predicted` is for the real queues. Each `Result` is for the Brownian model, with a 95% interval, and is NaN
    where there is no such model.

    Attributes:
        names: of the stations.
        utilization: of each station.
        predicted: a `Prediction`, each of whose figures has a `value`, and a 90% range from `low` to `high`.
        waiting_time: the wait before service, for one visit to each station.
        number_in_system: the jobs waiting or in service at each station.
        sojourn_time: the time through the whole network. With a population it is that of a cycle, from the first
            station back to it.
        flags: by station, why the Brownian model may be a poor picture of its queue.
        time_unit: of the times, if the model has one.
        product_names: of a shop.
        flow_time: the time in the shop of each product's finished units.
        work_in_process: each product's jobs in the shop.
        step_wait: with priorities, each step's time at its station outside service. An urgent step's is by formula.
        priorities: of the steps, if they matter.
        population: the jobs in a closed network.
        throughput: with finite buffers or a population, the jobs that each station serves in a unit of time.
        loss: with finite buffers, the outside arrivals that each station turns away in a unit of time.
        blocked: with finite buffers, the share of each station's time for which it is blocked.
        served_within: if asked for, the share of each station's visits that wait no longer than a time.
        wait_percentile: if asked for, a percentile of each station's wait.
        service_time: of a visit to each station, repairs included.
        routes: the flows between stations, by their indices.
        delays: the stations at which no job waits.
        within, percentile: what the service levels were asked for.
        events: those that the simulation took, or 0.
        notes: what the reader should know of the simulation.
        shortfall: why some predictions cannot be trusted, or the empty string.
        shortfall_cause: the same as a `Cause`.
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
    delays: tuple[str, ...] = ()
    within: float | None = None
    percentile: float | None = None
    events: int = 0
    notes: tuple[str, ...] = ()
    shortfall: str = ""
    shortfall_cause: Cause = Cause.INACCURATE
    step_wait: Result | None = None
    priorities: tuple[float, ...] | None = None
    population: int | None = None

    @property
    def bottleneck(self) -> str | None:
        """The name of the station with the highest utilisation. A delay is none."""
        loads = np.where(np.isin(self.names, self.delays), -1, self.utilization)
        return self.names[int(np.argmax(loads))] if loads.max() >= 0 else None

    @property
    def _shows_brownian(self) -> bool:
        """Whether the Brownian model is shown. It is hidden if absent, and beside a simulation of finite buffers."""
        is_absent = np.isnan(self.waiting_time.value).all() and self.waiting_time.cause not in CUTS
        return not (is_absent or (self.events and self.loss))

    @property
    def converged(self) -> bool:
        return not self.reason

    @property
    def _brownian_results(self) -> list[Result]:
        """The results of the Brownian model that are shown."""
        results = (self.waiting_time, self.served_within, self.wait_percentile)
        return [result for result in results if result is not None and self._shows_brownian]

    @property
    def cause(self) -> Cause:
        """Why the analysis ended, as a `Cause` that can be compared."""
        missed = [result.cause for result in self._brownian_results if not result.converged]
        if missed:
            return missed[0]
        return self.shortfall_cause if self.shortfall else Cause.REACHED

    @property
    def reason(self) -> str:
        """Why the accuracy was not reached, or the empty string."""
        reasons = [result.reason for result in self._brownian_results]
        if not any(reason.startswith(self.shortfall) for reason in reasons if self.shortfall):
            reasons.insert(0, self.shortfall)
        return "; ".join(dict.fromkeys(filter(None, reasons)))

    def __getitem__(self, name: str) -> Document:
        if name not in self.names:
            raise KeyError(f"there is no station {name!r}. {suggestion(name, self.names)}")
        return self.table()[self.names.index(name)]

    def table(self) -> Table:
        """A row for each station."""
        columns: ByColumn = {"station": self.names, "utilization": self.utilization.tolist()}
        for name in _BY_STATION:
            columns |= _columns(f"predicted_{name}", found) if (found := getattr(self.predicted, name, None)) else {}
        for name in _BY_STATION:
            columns |= _columns(name, getattr(self, name)) if getattr(self, name) else {}
        columns["flag"] = [self.flags.get(name, "") for name in self.names]
        return Table.of_columns(columns | self._unit_column(len(self.names)))

    def product_table(self) -> Table:
        """A row for each product of a shop."""
        columns: ByColumn = {"product": self.product_names or ()}
        for prefix, source in (("predicted_", self.predicted), ("", self)) if self.product_names else ():
            for name in ("flow_time", "work_in_process"):
                columns |= _columns(prefix + name, getattr(source, name))
        return Table.of_columns(columns | self._unit_column(len(self.product_names or ())))

    def step_table(self) -> Table:
        """A row for each step of a shop."""
        waits = self.predicted and self.predicted.step_wait
        if waits is None:
            return Table([])
        columns: ByColumn = {"step": waits.labels or ()}
        if self.priorities:
            columns["priority"] = [own if np.isfinite(own) else None for own in self.priorities]
        columns |= _columns("predicted_wait", waits) | (_columns("wait", self.step_wait) if self.step_wait else {})
        return Table.of_columns(columns | self._unit_column(len(waits.value)))

    def _unit_column(self, rows: int) -> ByColumn:
        return {"time_unit": [self.time_unit] * rows} if self.time_unit else {}

    def sheets(self) -> dict[str, Table]:
        products = {"Products": self.product_table()} if self.product_names else {}
        return {"Stations": self.table()} | products | ({"Steps": self.step_table()} if self.priorities else {})

    def _station_row(self, i: int) -> Document:
        unit, per = (f" ({self.time_unit}s)", f" (per {self.time_unit})") if self.time_unit else ("", "")
        row: Document = {"station": self.names[i], "utilization": round(float(self.utilization[i]), 3)}
        if self.predicted is None:
            row |= {"Brownian wait": _plus_minus(self.waiting_time, i)}
            return row | {
                "Brownian jobs": _plus_minus(self.number_in_system, i),
                "flag": self.flags.get(self.names[i], ""),
            }
        wait, jobs = self.predicted.waiting_time.at(i), self.predicted.number_in_system.at(i)
        row |= {f"wait{unit}": _short(wait.value), "90% range": wait.span(), "jobs": _short(jobs.value)}
        # A result that was stored before these were predicted has only the Brownian ones.
        throughput, loss, blocked, on_time, percentile = (
            getattr(self.predicted, name) or getattr(self, name) for name in _BY_STATION[2:]
        )
        if loss and np.any(np.fmax(loss.high, loss.value) + np.fmax(blocked.high, blocked.value) > 0):
            row |= {f"throughput{per}": _short(throughput.value[i], 4), f"loss{per}": _short(loss.value[i])}
            row["blocked"] = f"{blocked.value[i]:.1%}"
        if self.population is not None:
            row[f"throughput{per}"] = _short(throughput.value[i], 4)
        if on_time:
            within = on_time.settings["within"] if self.within is None else self.within
            row[f"within {within:.4g}{plural(self.time_unit)}"] = f"{on_time.value[i]:.1%}"
        if percentile:
            row[f"{self.percentile or percentile.settings['percentile']:g}% wait at most{unit}"] = _short(
                percentile.value[i]
            )
        row |= {} if wait.source is None else {"from": str(wait.source)}
        return row | ({"Brownian wait": _plus_minus(self.waiting_time, i)} if self._shows_brownian else {})

    def _product_row(self, p: int) -> Document:
        assert self.product_names and self.flow_time and self.predicted
        assert self.predicted.flow_time and self.predicted.work_in_process
        time, unit = self.predicted.flow_time.at(p), f" ({self.time_unit}s)" if self.time_unit else ""
        row: Document = {
            "product": self.product_names[p],
            f"flow time{unit}": _short(time.value),
            "90% range": time.span(),
        }
        row |= {"jobs": _short(self.predicted.work_in_process.value[p])} | (
            {"from": str(time.source)} if time.source else {}
        )
        return row | ({"Brownian flow time": _plus_minus(self.flow_time, p)} if self._shows_brownian else {})

    def _step_row(self, k: int) -> Document:
        assert self.priorities and self.predicted and self.predicted.step_wait and self.predicted.step_wait.labels
        wait = self.predicted.step_wait.at(k)
        unit = f" ({self.time_unit}s)" if self.time_unit else ""
        return {
            "step": self.predicted.step_wait.labels[k],
            "priority": f"{self.priorities[k]:g}" if np.isfinite(self.priorities[k]) else "last",
            f"wait{unit}": _short(wait.value),
            "90% range": wait.span(),
            "from": str(wait.source),
        }

    def remarks(self) -> list[str]:
        best, brownian = self.predicted or self, self.sojourn_time
        fullest = self.names[int(np.argmax(best.number_in_system.value))]
        lines = [f"Time through the network: {brownian.value:.4g} ({brownian.low:.4g} to {brownian.high:.4g})."]
        if self.predicted:
            total = self.predicted.sojourn_time
            what = "Time through the network"
            if self.population is not None:
                what = f'Time of a cycle from "{self.names[0]}" back to it, with a population of {self.population:,}'
            lines = [f"{what}: {total.value:.3g}{plural(self.time_unit)} (90% range {total.span()})."]
        if self.bottleneck is not None:
            lines.append(
                f'Bottleneck: "{self.bottleneck}", at {self.utilization.max():.1%} utilisation.'
                + (f' Most jobs are at "{fullest}".' if fullest != self.bottleneck else "")
            )
        if self.predicted:
            brownian_too = " +- is a 95% interval for the Brownian model." * self._shows_brownian
            lines.append(f"Waits, jobs and ranges are predicted for the real queues.{brownian_too}")
            for why in dict.fromkeys(self.predicted.no_range.values()):
                names = [f'"{name}"' for name, own in self.predicted.no_range.items() if own == why]
                lines.append(f"No range is known for {', '.join(names[:6])}{', ...' if len(names) > 6 else ''}: {why}.")
        levels = [getattr(self.predicted, name, None) or getattr(self, name) for name in _BY_STATION[-2:]]
        if any(np.isnan(level.low).any() if isinstance(level, Range) else level and level.notes for level in levels):
            lines.append("The service levels are approximate, except at the stations of a Jackson network.")
        lines += [f"NOT CONVERGED: {self.reason}."] * (not self.converged)
        return [*lines, *self.notes, *self.waiting_time.notes[bool(self.predicted) :] * self._shows_brownian]

    def sections(self) -> list[Table | str]:
        tables = [
            Table([self._station_row(i) for i in range(len(self.names))]),
            Table(map(self._product_row, range(len(self.predicted and self.product_names or ())))),
            Table(map(self._step_row, range(len(self.priorities or ())))),
        ]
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
            "version": 2 if self.priorities is None and self.population is None else ANALYSIS_VERSION,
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
        loaders |= {
            "delays": tuple,
            "within": float,
            "percentile": float,
            "events": int,
            "population": int,
            "priorities": lambda stored: tuple(np.array(stored, float).tolist()),
            "notes": tuple,
            "shortfall": str,
            "shortfall_cause": Cause,
        }
        loaders |= dict.fromkeys(_RESULTS, Result.from_dict)
        return cls(**{name: load(stored[name]) for name, load in loaders.items() if stored.get(name) is not None})  # type: ignore[arg-type]
