"""The steps of a search: each follows the gradient, unless the last one overshot and is taken back."""

import dataclasses
import functools

import numpy as np

from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent, Overshoot
from jaxrbm.gradients.optimizers import Stepper, safe_share
from jaxrbm.paths import noise
from jaxrbm.report.table import Table
from jaxrbm.shapes import Document, Parameters, Seed, Stored

_RUNAWAY = 3.0  # the factor on the paths' spread in one step, at which a model is planned for before it is trusted
_RECOVERY = 1.1
_LUCK = 6  # times the usual change between steps, by which an objective must be worse to count as worse
_LOST = 0.02  # of the objective, beyond that, by which the last point may be worse than the best


@dataclasses.dataclass
class Search:
    """All that a search has done, which is also its checkpoint.

    Attributes:
        path: the start, and the point after each step.
        objectives: the noisy objective at each point, or infinity where it overshot.
        planned: the step at which the present plan was made.
        caution: the share of each move that is taken. An overshoot halves it, and it then grows back.
    """

    descent: Descent
    stepper: Stepper
    constraints: Constraints
    seed: Seed
    path: list[Parameters]
    objectives: list[float] = dataclasses.field(default_factory=list)
    history: list[Document] = dataclasses.field(default_factory=list)
    planned: int = 0
    caution: float = 1.0

    def _plan(self, step: int) -> None:
        self.descent.plan(self.path[step], noise.fold(self.seed, 2 * step + 1), step)
        self.planned = step

    def step(self) -> None:
        number, x, heights = len(self.history), self.path[-1], list(self.descent.heights)
        evaluate = functools.partial(self.descent.evaluate, seed=noise.fold(self.seed, 2 * number + 2))
        try:
            if self.descent.needs_plan(x, number):
                self._plan(number)
            value, slope = evaluate(x)
            if self.descent.has_moved(_RUNAWAY):
                self._plan(number)
                value, slope = evaluate(x)
        except Overshoot:
            if not number:
                raise
            self.caution, self.descent.heights = self.caution / 2, heights[:1]
            self._record(self.path[int(np.argmin(self.objectives))], np.inf, 0.0)
            return
        slope, binds = self.constraints.reduce(x, slope)
        move = self.caution * self.stepper.move(x, value, slope, evaluate)
        self.caution = min(1.0, _RECOVERY * self.caution)
        target = self.constraints.project(x + move, spend_all=binds)
        share = safe_share(self.descent.chain, x, target)
        self._record(target if share == 1 else x + share * (target - x), value, share)

    def _record(self, point: Parameters, value: float, share: float) -> None:
        number = len(self.history)
        self.path.append(point)
        self.objectives.append(value)
        self.history.append({"step": number, "objective": value, "share": share, "replanned": self.planned == number})

    def best_before(self, last: float) -> int | None:
        """The step with the best objective, if `last` is worse than that by more than noise explains."""
        values = np.array(self.objectives)[np.isfinite(self.objectives)]
        if not len(values):
            return None
        usual = np.median(np.abs(np.diff(values))) if len(values) > 4 else 0.05 * abs(values.min())
        is_worse = last > values.min() + _LUCK * usual + _LOST * abs(values.min())
        return int(np.argmin(self.objectives)) if is_worse else None

    def to_dict(self) -> Document:
        own = {name: getattr(self, name) for name in ("objectives", "history", "planned", "caution")}
        return own | {"path": np.array(self.path), "heights": self.descent.heights, "stepper": self.stepper.to_dict()}

    def restore(self, stored: Stored) -> None:
        """Go on from a checkpoint. The plan is not stored, and is made again from its seed."""
        self.path, self.objectives, self.history = list(stored["path"]), stored["objectives"], stored["history"]
        self.caution = stored["caution"]
        self.stepper.restore(stored["stepper"])
        if self.history:
            self._plan(stored["planned"])
            self.descent.heights = stored["heights"]

    def notes(self, steps: int) -> tuple[str, ...]:
        done, notes = len(self.history), []
        if done < steps:
            notes.append(f"The search was stopped after {done} of {steps} steps.")
        if self.stepper.not_finite:
            notes.append(
                f"The optimiser's update was NaN or infinite in {self.stepper.not_finite} of {done} steps, and those "
                "entries were not moved. Check its settings: this is no minimum."
            )
        if done and np.mean(Table(self.history[-10:])["share"] < 1) > 0.5:
            notes.append("The last steps were shortened to keep the model valid and stable, so this may be no minimum.")
        if np.inf in self.objectives:
            notes.append(
                f"The search overshot to an unstable or barely stable model {self.objectives.count(np.inf)} times. "
                "Each time it went back to its best point, and took shorter moves for a while."
            )
        return tuple(notes)
