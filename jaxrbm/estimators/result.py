"""The result that every estimator returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.streams import Sampling, Summary
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table

RESULT_VERSION = 1
_ARRAYS = ("value", "low", "high", "stderr", "bias")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Report):
    """An estimate of steady-state expectations. The first five attributes have the shape of f.

    Attributes:
        value: the estimate.
        low, high: a 95% interval for each true value, which covers sampling error and bias together.
        stderr: the standard error of the sampling alone.
        bias: the bound on the bias that the interval includes.
        converged: whether the accuracy asked for was reached.
        reason: why not, or the empty string.
        notes: what else the reader should know.
        levels: a table of the levels.
        gaussians: the count of normal variables used.
        seconds: the wall time, compiling included.
        settings: the method, and what was chosen for it.
        axis, labels: what the outputs run over, and a name or number for each, if there are any.
    """

    value: Any
    low: Any
    high: Any
    stderr: Any
    bias: Any
    converged: bool
    reason: str
    notes: tuple[str, ...]
    levels: Table
    gaussians: int
    seconds: float
    settings: dict[str, Any]
    axis: str = "output"
    labels: tuple[Any, ...] | None = None
    _resume: Callable[..., Result] | None = None

    def refine(
        self,
        rtol: float | None = None,
        atol: Any = None,
        *,
        max_seconds: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """A new result that adds samples to this one's. A tolerance left out stays as it was."""
        if self._resume is None:
            raise InputError(
                "this result cannot be refined: that needs the samples of the default method, "
                "which a stored or derived result does not hold. Run it again with a tighter tolerance."
            )
        refined = self._resume(rtol, atol, max_seconds, progress)
        kept: dict[str, Any] = {"axis": self.axis, "labels": self.labels, "settings": self.settings | refined.settings}
        return dataclasses.replace(refined, seconds=self.seconds + refined.seconds, **kept)

    def table(self) -> Table:
        """A row for each output."""
        shape = np.shape(self.value)
        names: Any = self.labels or [n[0] if len(n) == 1 else str(list(n)) for n in np.ndindex(shape)]
        columns = zip(names, *(np.ravel(getattr(self, name)).tolist() for name in _ARRAYS))
        labelled = bool(shape or self.labels)
        return Table([({self.axis: name} if labelled else {}) | dict(zip(_ARRAYS, row)) for name, *row in columns])

    def _remarks(self) -> list[str]:
        status = "Converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        cost = f"{self.gaussians:.3g} Gaussians in {self.seconds:.3g} s"
        return [f"{status}. low and high bound a 95% interval. {cost}.", *self.notes]

    def _sections(self) -> list[Table | str]:
        return super()._sections() + ([self.levels] if len(self.levels) else [])

    def plot(self, ax: Any = None) -> Any:
        """Plot the values with their intervals, or a histogram's density. Returns the axes."""
        if "edges" in self.settings:
            return plots.histogram(ax, np.array(self.settings["edges"], float), self.value, self.low, self.high)
        ax = plots.intervals(ax, self.value, self.low, self.high, self.labels, "estimate")
        ax.set_xlabel(self.axis)
        if self.axis == "threshold" and np.any(self.value > 0):
            ax.set_yscale("log")
        return ax

    def plot_levels(self, axes: Any = None) -> Any:
        """Plot each level's mean, variance and cost on three axes, and return them."""
        return plots.levels(axes, self.levels.rows)

    def to_dict(self) -> dict[str, Any]:
        fields = {name: item for name, item in vars(self).items() if name != "_resume"}
        return {"format": "jaxrbm.result", "version": RESULT_VERSION} | fields | {"levels": self.levels.rows}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Result:
        fields = {name: item for name, item in stored.items() if name not in ("format", "version")}
        fields |= {name: np.array(stored[name], float)[()] for name in _ARRAYS}
        rows = [
            row | {name: np.array(row[name], float)[()] for name in ("mean", "variance")} for row in stored["levels"]
        ]
        labels = stored["labels"] and tuple(stored["labels"])
        fields |= {"levels": Table(rows), "notes": tuple(stored["notes"]), "labels": labels}
        return cls(**fields)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resume": None}


def summarise(job: Sampling) -> Summary:
    """The job's estimate, or an unbounded one if it was cut before it had any."""
    unknown = np.full(job.problem.outputs, np.inf)
    return job.summary() or Summary(unknown * np.nan, unknown, unknown, unknown, [])


def bounds(summary: Summary) -> tuple[np.ndarray, np.ndarray]:
    centre = np.nan_to_num(summary.value)
    return centre - summary.half_width, centre + summary.half_width


def result_of(job: Sampling, cut: str | None, seconds: float) -> Result:
    """The result for the outputs of f. `cut` says why the job was stopped, if it was."""
    summary, problem = summarise(job), job.problem

    def shaped(flat: np.ndarray) -> Any:
        return flat[: problem.observable.size].reshape(problem.observable.shape)[()]

    value, low, high = (np.clip(shaped(x), *problem.limits) for x in (summary.value, *bounds(summary)))
    reason = job.reason if job.done else cut or "the run has not ended"
    rows = [row | {name: shaped(row[name]) for name in ("mean", "variance")} for row in summary.levels]
    return Result(
        value=value,
        low=low,
        high=high,
        stderr=shaped(summary.stderr),
        bias=shaped(summary.bias),
        converged=not reason,
        reason=reason if rows else f"{reason} before a first estimate was complete",
        notes=tuple(job.notes()),
        levels=Table(rows),
        gaussians=int(job.gaussians),
        seconds=seconds,
        settings=job.settings(),
        axis="station" if problem.is_identity else "output",
    )
