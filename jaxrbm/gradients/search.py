"""The steps of a search: each follows the gradient, unless the last one overshot and is taken back."""

import dataclasses

import numpy as np

from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent, NoisyObjective, Overshoot, Spreads, StepRecipe
from jaxrbm.gradients.optimizers import Stepper, StepperState, safe_share
from jaxrbm.paths import noise
from jaxrbm.shapes import Document, Parameters, Seed, Stored

_RUNAWAY = 3.0  # the factor on the paths' spread in one step, at which a model gets a recipe before it is trusted
_RECOVERY = 1.1  # the factor by which the share of each move grows back after an overshoot
_LUCK = 6  # times the usual change between steps, by which an objective must be worse to count as worse
_LOST = 0.02  # of the objective, beyond that, by which the last point may be worse than the best


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchState:
    """All that a search has done. A step makes a new state, and a checkpoint holds one.

    Attributes:
        path: the start, and the point after each step.
        history: a row for each step. Its objective is the noisy one before the step, or infinity where it overshot.
        caution: the share of each move that is taken. An overshoot halves it, and it then grows back.
        recipe: None until a step needs one. A checkpoint does not hold it, so it is made again from its seed.
        recipe_step: the step at which the recipe was made.
    """

    path: tuple[Parameters, ...]
    stepper: StepperState
    history: tuple[Stored, ...] = ()
    caution: float = 1.0
    recipe: StepRecipe | None = None
    recipe_step: int = 0
    spreads: Spreads = ()

    @property
    def steps(self) -> int:
        return len(self.history)

    @property
    def objectives(self) -> list[float]:
        return [row["objective"] for row in self.history]

    def moved_to(self, point: Parameters, objective: float, share: float) -> "SearchState":
        """The state after a step to this point. `share` is how much of the optimiser's move stability allowed."""
        row = {"step": self.steps, "objective": objective, "share": share, "replanned": self.recipe_step == self.steps}
        return dataclasses.replace(self, path=(*self.path, point), history=(*self.history, row))

    def to_dict(self) -> Document:
        """The state as a checkpoint holds it, where the spreads are called heights."""
        return {
            "path": np.array(self.path),
            "objectives": self.objectives,
            "history": self.history,
            "planned": self.recipe_step,
            "caution": self.caution,
            "heights": self.spreads,
            "stepper": self.stepper.to_dict(),
        }

    def restored(self, stored: Stored) -> "SearchState":
        """The state whose `to_dict` gave `stored`. This one shows the form of the optimiser's state."""
        return SearchState(
            path=tuple(stored["path"]),
            stepper=self.stepper.restored(stored["stepper"]),
            history=tuple(stored["history"]),
            caution=stored["caution"],
            recipe_step=stored["planned"],
            spreads=tuple(stored["heights"]),
        )

    def best_before(self, last_objective: float) -> int | None:
        """The step with the best objective, if the last point's is worse than that by more than noise explains."""
        objectives = np.array(self.objectives)
        finite = objectives[np.isfinite(objectives)]
        if not len(finite):
            return None
        best = finite.min()
        usual_change = np.median(np.abs(np.diff(finite))) if len(finite) > 4 else 0.05 * abs(best)
        is_worse = last_objective > best + _LUCK * usual_change + _LOST * abs(best)
        return int(np.argmin(objectives)) if is_worse else None

    def notes(self, steps_asked: int) -> tuple[str, ...]:
        """What the reader should know of how the search went."""
        notes = []
        if self.steps < steps_asked:
            notes.append(f"The search was stopped after {self.steps} of {steps_asked} steps.")
        if self.stepper.not_finite:
            notes.append(
                f"The optimiser's update was NaN or infinite in {self.stepper.not_finite} of {self.steps} steps, and "
                "those entries were not moved. Check its settings: this is no minimum."
            )
        if self.history and np.mean([row["share"] < 1 for row in self.history[-10:]]) > 0.5:
            notes.append("The last steps were shortened to keep the model valid and stable, so this may be no minimum.")
        if np.inf in self.objectives:
            notes.append(
                f"The search overshot to an unstable or barely stable model {self.objectives.count(np.inf)} times. "
                "Each time it went back to its best point, and took shorter moves for a while."
            )
        return tuple(notes)


@dataclasses.dataclass
class Search:
    """A search at work. Only `state` changes, each time by one assignment, so it is whole at any interrupt."""

    descent: Descent
    stepper: Stepper
    constraints: Constraints
    seed: Seed
    state: SearchState

    def step(self) -> None:
        self.state = self._after_step(self.state)

    def _after_step(self, before: SearchState) -> SearchState:
        """The state after one more step."""
        state = before
        if state.recipe is None and state.history:  # it was read from a checkpoint
            state = dataclasses.replace(self._with_recipe(state, state.recipe_step), spreads=state.spreads)
        x = state.path[-1]
        try:
            if state.recipe is None or self.descent.is_outdated(state.recipe, state.spreads, x, state.steps):
                state = self._with_recipe(state, state.steps)
            objective = self._objective(state)
            value, slope = objective(x)
            if objective.recipe.has_moved(objective.spreads, _RUNAWAY):
                state = self._with_recipe(state, state.steps)
                objective = self._objective(state)
                value, slope = objective(x)
        except Overshoot:
            if not state.history:
                raise
            best_point = state.path[int(np.argmin(state.objectives))]
            state = dataclasses.replace(state, caution=state.caution / 2, spreads=before.spreads[:1])
            return state.moved_to(best_point, np.inf, share=0.0)

        slope, budget_binds = self.constraints.reduce(x, slope)
        move, stepper = self.stepper.move(state.stepper, x, value, slope, objective)
        target = self.constraints.project(x + state.caution * move, spend_all=budget_binds)
        share = safe_share(self.descent.chain, x, target)
        point = target if share == 1 else x + share * (target - x)
        caution = min(1.0, _RECOVERY * state.caution)
        state = dataclasses.replace(state, stepper=stepper, caution=caution, spreads=objective.spreads)
        return state.moved_to(point, value, share)

    def _with_recipe(self, state: SearchState, step: int) -> SearchState:
        """The state with a recipe that is made at the point before this step."""
        recipe = self.descent.recipe_at(state.path[step], noise.fold(self.seed, 2 * step + 1), step, last=state.recipe)
        return dataclasses.replace(state, recipe=recipe, recipe_step=step, spreads=())

    def _objective(self, state: SearchState) -> NoisyObjective:
        """The objective on the noise of the state's next step."""
        assert state.recipe is not None
        return NoisyObjective(self.descent, state.recipe, noise.fold(self.seed, 2 * state.steps + 2), state.spreads)
