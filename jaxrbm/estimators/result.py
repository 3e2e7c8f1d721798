"""The result that every estimator returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxrbm.errors import InputError, suggestion
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.functions.outputs import TreeLayout, flattened
from jaxrbm.report import heat_maps, plots
from jaxrbm.report.table import ByColumn, Report, Table, distinct
from jaxrbm.shapes import Accuracy, Document, PyTree, Stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RESULT_VERSION = 2  # from 2, the five numbers may be trees. A result without any is written as version 1
NUMBERS = ("value", "low", "high", "stderr", "bias")
_SEQUENCE = "__sequence__"  # marks a list of branches in a stored tree, where a bare list is an array


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Report):
    """An estimate of expectations. The first five attributes are shaped like f's result.

    `result["weld"]` is the result for the one output with that label, such as a network's station.

    Attributes:
        value: the estimate.
        low: with `high`, a 95% interval for each true value, which covers sampling error and bias together.
        high: see `low`.
        stderr: the standard error of the sampling alone.
        bias: the bound on the bias that the interval includes.
        converged: whether the accuracy asked for was reached.
        reason: why not, or the empty string. A program should compare `cause`, and not this text.
        notes: what else the reader should know.
        levels: a table of the levels.
        gaussians: the count of normal variables used.
        seconds: the wall time, compiling included.
        settings: the method, and what was chosen for it.
        axis: what the outputs run over.
        labels: a name or number for each output, if there are any.
    """

    value: PyTree
    low: PyTree
    high: PyTree
    stderr: PyTree
    bias: PyTree
    converged: bool
    reason: str
    notes: tuple[str, ...]
    levels: Table
    gaussians: int
    seconds: float
    settings: Document
    axis: str = "output"
    labels: tuple[str | float, ...] | None = None
    _cause: Cause = Cause.UNKNOWN
    _resume: Callable[[Accuracy | None, Accuracy | None, float | None, bool | None], Result] | None = None

    @property
    def cause(self) -> Cause:
        """Why the estimate ended, as a `Cause` that can be compared."""
        return Cause.REACHED if self.converged else self._cause

    def refine(
        self,
        rtol: Accuracy | None = None,
        atol: Accuracy | None = None,
        *,
        max_seconds: float | None = None,
        progress: bool | None = None,
    ) -> Result:
        """A new result that adds samples to this one's. A tolerance left out stays as it was."""
        if self._resume is None:
            raise InputError(
                "this result cannot be refined: that needs the samples of the default method, "
                "and a result that was stored, derived, or stopped during its set-up holds none. Run it again."
            )
        refined = self._resume(rtol, atol, max_seconds, progress)
        return dataclasses.replace(
            refined,
            seconds=self.seconds + refined.seconds,
            axis=self.axis,
            labels=self.labels,
            notes=self.notes,
            settings=self.settings | refined.settings,
        )

    def mapped(self, function: Callable[[np.ndarray], ArrayLike], **fields: object) -> Result:
        """The result for a function of the outputs that only rises with all of them, or only falls.

        The interval is carried over by its ends. The errors are scaled by the slope at the value, and add
        as if they were fully correlated. `fields` replace other attributes.
        """

        def at(outputs: np.ndarray) -> np.ndarray:
            with np.errstate(invalid="ignore"):
                return np.asarray(function(outputs), float)[()]

        value = at(self.value)
        ends = (at(self.low), at(self.high))
        centre = np.nan_to_num(self.value)
        with np.errstate(invalid="ignore"):
            errors = {name: np.abs(at(centre + getattr(self, name)) - at(centre)) for name in ("stderr", "bias")}
        high = np.where(np.isnan(ends).any(axis=0), np.inf, np.maximum(*ends))[()]
        return derived(self, value=value, low=np.fmin(*ends), high=high, **errors | fields)

    def __getitem__(self, label: str | float) -> Result:
        labels = self.labels or ()
        if label not in labels:
            hint = suggestion(label, map(str, labels)) if labels else "Its outputs have no names: index its value."
            raise KeyError(f"this result has no {self.axis} {label!r}. {hint}")
        numbers = {name: flattened(getattr(self, name))[labels.index(label)] for name in NUMBERS}
        return derived(self, **numbers, labels=(label,), levels=Table([]))

    __iter__ = None  # else Python would iterate by `__getitem__`

    @property
    def _has_curves(self) -> bool:
        """Whether each array of the value has the times as its first axis."""
        at = self.settings.get("at")
        return isinstance(at, list) and all(np.shape(x)[:1] == (len(at),) for x in jax.tree.leaves(self.value))

    def _curves(self) -> tuple[np.ndarray, list[str], Float[np.ndarray, "numbers times outputs"]]:
        """The times, a name for each curve, and each of `NUMBERS` along the curves."""
        times = np.array(self.settings["at"], float)
        curves = np.array(
            [
                np.hstack([np.reshape(x, (len(times), -1)) for x in jax.tree.leaves(getattr(self, name))])
                for name in NUMBERS
            ]
        )
        names = TreeLayout.of(jax.tree.map(lambda x: x[0], self.value)).names
        return times, list(self.settings.get("curves") or names), curves  # type: ignore[call-overload]

    def table(self) -> Table:
        """A row for each output, and at several times for each time."""
        if self._has_curves and self.axis != "time":
            times, names, curves = self._curves()
            head: ByColumn = {"time": np.repeat(times, len(names)).tolist(), self.axis: names * len(times)}
            return Table.of_columns(head | {name: curve.ravel().tolist() for name, curve in zip(NUMBERS, curves)})
        columns = {name: flattened(getattr(self, name)).tolist() for name in NUMBERS}
        if self.labels is None and not np.shape(self.value):
            return Table.of_columns(columns)
        labels = self.labels or [n[0] if len(n) == 1 else str(list(n)) for n in np.ndindex(np.shape(self.value))]
        return Table.of_columns({self.axis: labels} | columns)

    def remarks(self) -> list[str]:
        status = "Converged" if self.converged else f"NOT CONVERGED: {self.reason}"
        cost = f"{self.gaussians:.3g} Gaussians in {self.seconds:.3g} s"
        return [f"{status}. low and high bound a 95% interval. {cost}.", *self.notes]

    def sections(self) -> list[Table | str]:
        return [*super().sections(), *([self.levels] if len(self.levels) else [])]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the values with their intervals, a histogram's density, a tail or curves with bands, or a covariance."""
        if self.axis == "stations" and np.ndim(self.value) == 2:
            names = self.settings.get("stations")  # an earlier release stored none
            side = heat_maps.Side("station", names if isinstance(names, list) else range(len(self.value)))
            return heat_maps.matrix(ax, plots.Interval(self.value, self.low, self.high), side, side, "covariance")
        if self._has_curves:
            times, names, curves = self._curves()
            named = {name: plots.Interval(*curves[:3, :, n]) for n, name in enumerate(distinct(names))}
            return plots.curves(ax, times, named)
        interval = plots.Interval(*map(flattened, (self.value, self.low, self.high)))
        if "edges" in self.settings:
            return plots.histogram(ax, np.array(self.settings["edges"], float), interval)
        if self.axis == "threshold" and np.any(interval.value > 0):
            return plots.tail(ax, np.array(self.labels, float), interval)
        ax = plots.intervals(ax, interval, self.labels, "estimate")
        ax.set_xlabel(self.axis)
        return ax

    def plot_levels(self, axes: plots.Panels | None = None) -> plots.Panels:
        """Plot each level's mean, variance and cost on three axes, and return them."""
        return plots.levels(axes, self.levels)

    def to_dict(self) -> Document:
        public = [field.name for field in dataclasses.fields(Result) if not field.name.startswith("_")]
        fields = {name: getattr(self, name) for name in public}
        fields |= {name: _stored_tree(getattr(self, name)) for name in NUMBERS}
        version = RESULT_VERSION if isinstance(fields["value"], dict) else 1
        return {"format": "jaxrbm.result", "version": version} | fields | {"levels": self.levels.rows}

    @classmethod
    def from_dict(cls, stored: Stored) -> Result:
        fields = {name: item for name, item in stored.items() if name not in ("format", "version")}
        fields |= {name: _loaded_tree(stored[name]) for name in NUMBERS}
        rows = [row | {name: _loaded_tree(row[name]) for name in ("mean", "variance")} for row in stored["levels"]]
        labels = stored["labels"] and tuple(stored["labels"])
        fields.update(levels=Table(rows), notes=tuple(stored["notes"]), labels=labels)
        return cls(**fields)

    def __getstate__(self) -> Document:
        return vars(self) | {"_resume": None}


def stop_of(result: Result) -> Stop:
    """Why this result's estimate ended."""
    return Stop(result.cause, result.reason)


def ended_by(stop: Stop) -> Stored:
    """The fields of a `Result` that tell of this stop."""
    return {"converged": stop.is_reached, "reason": stop.message, "_cause": stop.cause}


def derived(result: Result, **changes: object) -> Result:
    """A plain `Result` with some fields changed, which can no longer be refined."""
    fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(Result)}
    fields.update(changes, _resume=None)
    return Result(**fields)


def _stored_tree(tree: object) -> object:
    """A tree as dicts of arrays. A node that is neither a dict nor a sequence becomes a dict of its fields."""
    if isinstance(tree, np.ndarray | np.generic | float):
        return tree
    branches = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if type(tree) in (list, tuple):
        return {_SEQUENCE: [_stored_tree(branch) for _, branch in branches]}
    return {jax.tree_util.keystr(path, simple=True): _stored_tree(branch) for path, branch in branches}


def _loaded_tree(stored: PyTree) -> PyTree:
    """The tree that `_stored_tree` stored, with dicts and tuples as its nodes."""
    if not isinstance(stored, dict):
        return np.array(stored, float)[()]
    if _SEQUENCE in stored:
        return tuple(map(_loaded_tree, stored[_SEQUENCE]))
    return {key: _loaded_tree(branch) for key, branch in stored.items()}
