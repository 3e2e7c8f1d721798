"""The result of a search."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

from jaxrbm.estimators.result import Result
from jaxrbm.execution.stops import Cause
from jaxrbm.functions.outputs import flattened
from jaxrbm.model.rbm import Model
from jaxrbm.report import plots
from jaxrbm.report.ranges import Range
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document, PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimizeResult(Report):
    """Where a search ended. Nothing proves that it is a minimum: look at the history.

    Attributes:
        params: the last parameters, or the best of the search if the last are clearly worse.
        model: what `build` makes of them.
        final: the estimate of E f there, from noise that the search never saw.
        value: the objective at that estimate.
        history: for each step, the noisy objective before it, the share of the optimiser's move that
            stability allowed, and whether the plan was made again.
        trajectory: a tree like the parameters, with the start and each step on a first axis.
        notes: what else the reader should know.
        changes: each parameter at the start and at the end.
        simulated: for a network, the time through it by a simulation of the real queues, with a 90% range.
        cause: the `Cause` that cut the search short, or else that of `final`.
        constraints: a `Result` for the constraints at `final`, shaped like theirs, or None if there are none.
        multipliers: shaped likewise: what the objective would gain for each unit by which a limit is eased.
        feasible: whether each constraint's estimate is at most 0. Its interval must be too, unless `final` converged.
        stationary: whether noise explains the gradient of the last steps, less what the limits absorb. It is None
            after fewer than 12 steps, and if the search was cut short.
    """

    params: PyTree
    model: Model
    final: Result
    value: float
    history: Table
    trajectory: PyTree
    notes: tuple[str, ...]
    changes: Table
    simulated: Range | None = None
    cause: Cause = Cause.UNKNOWN
    constraints: Result | None = None
    multipliers: PyTree = None
    feasible: bool = True
    stationary: bool | None = None

    def table(self) -> Table:
        """Each parameter at the start and at the end."""
        return self.changes

    def sections(self) -> list[Table | str]:
        headline = f"Objective {self.value:.5g} after {len(self.history)} steps. E f there, from fresh noise:"
        limits: list[Table | str] = [] if self.constraints is None else ["The constraints there:", self._limits()]
        flat = {True: "cannot be told from 0", False: "is not 0, so this is no minimum"}.get(self.stationary)  # type: ignore[arg-type]
        about_gradient = [f"The projected gradient of the last steps {flat}."] if flat else []
        return [
            self.table(),
            headline,
            self.final.table(),
            *self.final.remarks(),
            *limits,
            *about_gradient,
            *self.notes,
        ]

    def _limits(self) -> Table:
        """Each constraint's interval and multiplier."""
        assert self.constraints is not None
        columns = {name: flattened(getattr(self.constraints, name)).tolist() for name in ("value", "low", "high")}
        names = list(self.constraints.labels or range(len(columns["value"])))
        return Table.of_columns({"constraint": names} | columns | {"multiplier": flattened(self.multipliers).tolist()})

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the objective against the step. Returns the axes."""
        ax = plots.axes(ax)
        ax.plot(self.history["objective"] if len(self.history) else [], ".-", label="noisy, during the search")
        ax.axhline(self.value, color="k", linestyle="--", label="final, from fresh noise")
        ax.set(xlabel="step", ylabel="objective")
        ax.legend()
        return ax

    def to_dict(self) -> Document:
        parts = {
            "parameters": self.changes.rows,
            "simulated": self.simulated and vars(self.simulated),
            "final": self.final.to_dict(),
            "history": self.history.rows,
            "constraints": None if self.constraints is None else self._limits().rows,
            "feasible": self.feasible,
            "stationary": self.stationary,
        }
        return {
            "format": "jaxrbm.optimization",
            "version": 1,
            "value": self.value,
            "notes": self.notes,
        } | parts
