"""The steps of a search: each follows the gradient, unless the last one overshot and is taken back."""

import dataclasses
import math

import jax
import numpy as np

from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent, NoisyObjective, Overshoot, Spreads, StepRecipe
from jaxrbm.gradients.goal import Seen
from jaxrbm.gradients.multipliers import Multipliers
from jaxrbm.gradients.optimizers import Stepper, StepperState, safe_share
from jaxrbm.gradients.rounds import MOST_ROUNDS, RECENT_SLOPES, ROUND_STEPS, Round, is_travelling
from jaxrbm.paths import noise
from jaxrbm.shapes import Document, Parameters, Seed, Stored

_RUNAWAY = 3.0  # the factor on the paths' spread in one step, at which a model gets a recipe before it is trusted
_RECOVERY = 1.1  # the factor by which the share of each move grows back after an overshoot
_LUCK = 6  # times the usual change between steps, by which an objective must be worse to count as worse
_SHRINK = 0.6  # the factor on the moves from one round to the next
_SHRINK_ON_ARRIVAL = 0.07
_COMPARISONS = 4  # of the two ends of a round
_WORTHWHILE = 0.25  # of rtol, or of 1% if that is less: the least gain for which another round follows
_MOST_WASTE = 0.005  # of the objective, which a search may lose by ending too far inside its limits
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
        recipe_means, means: in a search with constraints, E f as it was seen before that step, and last.
        slopes: the gradients of the last steps, less what the bounds and the budget absorb.
    """

    path: tuple[Parameters, ...]
    stepper: StepperState
    history: tuple[Stored, ...] = ()
    caution: float = 1.0
    recipe: StepRecipe | None = None
    recipe_step: int = 0
    spreads: Spreads = ()
    round: Round = Round(ROUND_STEPS)
    multipliers: Multipliers | None = None
    recipe_means: Seen | None = None
    means: Seen | None = None
    slopes: tuple[Parameters, ...] = ()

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

    def ended(self) -> "SearchState":
        """The state in which the present round is the last."""
        return dataclasses.replace(self, round=dataclasses.replace(self.round, is_last=True))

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
            "round": dataclasses.asdict(self.round),
            "multipliers": self.multipliers and self.multipliers.to_dict(),
            "recipe_means": self.recipe_means,
            "means": self.means,
            "slopes": self.slopes,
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
            round=Round(**stored["round"]) if "round" in stored else self.round,
            multipliers=Multipliers.from_dict(stored["multipliers"]) if stored.get("multipliers") else None,
            recipe_means=Seen(*stored["recipe_means"]) if stored.get("recipe_means") else None,
            means=Seen(*stored["means"]) if stored.get("means") else None,
            slopes=tuple(stored.get("slopes", ())),
        )

    def best_before(self, last_objective: float) -> int | None:
        """The step with the best objective, if the last point's is worse than that by more than noise explains."""
        objectives = np.array(self.objectives)
        finite = objectives[np.isfinite(objectives)]
        if not len(finite) or self.multipliers is not None:  # a lower objective may then be an infeasible one
            return None
        best = finite.min()
        usual_change = np.median(np.abs(np.diff(finite))) if len(finite) > 4 else 0.05 * abs(best)
        is_worse = last_objective > best + _LUCK * usual_change + _LOST * abs(best)
        return int(np.argmin(objectives)) if is_worse else None

    def notes(self, steps_asked: int | None) -> tuple[str, ...]:
        """What the reader should know of how the search went."""
        notes = []
        if steps_asked is not None and self.steps < steps_asked:
            notes.append(f"The search was stopped after {self.steps} of {steps_asked} steps.")
        if steps_asked is None and not self.round.is_last:
            notes.append(f"The search was stopped after {self.steps} steps, before it had ceased to gain.")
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
    """A search at work. Only `state` changes, each time by one assignment, so it is whole at any interrupt.

    Attributes:
        steps: how many to take. With None, rounds follow each other until one gains too little.
    """

    descent: Descent
    stepper: Stepper
    constraints: Constraints
    seed: Seed
    state: SearchState
    steps: int | None

    @property
    def has_ended(self) -> bool:
        if self.steps is not None:
            return self.state.steps >= self.steps
        return self.state.round.is_last or self.state.steps >= MOST_ROUNDS * ROUND_STEPS

    def step(self) -> None:
        state = self._after_step(self.state)
        if state.steps == state.round.first + state.round.length:
            state = self._after_round(state)
        self.state = state

    def _after_round(self, state: SearchState) -> SearchState:
        """The state at the end of a round, with the next round if there is to be one."""
        if state.multipliers is not None:
            return self._after_constrained_round(state, state.multipliers)
        if self.steps is not None:
            return state
        if not self._has_gained(state):
            return state.ended()
        return dataclasses.replace(state, round=state.round.next(_SHRINK, False))

    def _after_constrained_round(self, state: SearchState, multipliers: Multipliers) -> SearchState:
        """The state at the end of a round with constraints. Its last point is the mean of the round's last steps."""
        own = state.round
        settled = dataclasses.replace(multipliers, prices=multipliers.mean_weights)
        state = dataclasses.replace(state, multipliers=settled)
        mean = np.mean(state.path[-own.window - 1 : -1], axis=0)
        if safe_share(self.descent.chain, state.path[-1], mean) == 1:
            state = dataclasses.replace(state, path=(*state.path[:-1], mean))
        if self.steps is not None:
            return state
        is_too_noisy = multipliers.is_too_noisy and own.may_work_harder
        is_wasteful = multipliers.waste > _MOST_WASTE * abs(state.objectives[-1])
        needs_more = is_too_noisy or is_wasteful or not multipliers.is_met or not own.has_slowed
        if not needs_more and not self._has_gained(state):
            return state.ended()
        shrink = _SHRINK
        if not own.has_slowed:
            # Constraints need a point far more exactly than a minimum does, so a search that has arrived slows much.
            shrink = 1.0 if is_travelling(state.path[-own.length // 2 : -1]) else _SHRINK_ON_ARRIVAL
        return dataclasses.replace(state, round=own.next(shrink, is_too_noisy))

    def _has_gained(self, state: SearchState) -> bool:
        """Whether the round that has just ended was worth its steps. Its two ends are compared on the same noise."""
        assert state.recipe is not None
        goal = self.descent.goal
        weights = np.ones(1) if state.multipliers is None else np.append(1, state.multipliers.mean_weights)
        values = np.zeros((_COMPARISONS, 2))
        try:
            for number, own in enumerate(values):
                seed = noise.fold(noise.fold(self.seed, 2 * state.steps), number + 1)
                objective = NoisyObjective(self.descent, state.recipe, seed, ())
                own[:] = [weights @ objective.tangents(state.path[end])[1].values for end in (state.round.first, -1)]
        except Overshoot:  # the recipe does not suit one of the two, so they are far apart
            return True
        gains = values[:, 0] - values[:, 1]
        noise_of_mean = gains.std(ddof=1) / math.sqrt(len(gains))
        rtol = min(float(np.min(leaf)) for leaf in jax.tree.leaves(goal.tolerance[0]))
        worthwhile = _WORTHWHILE * min(rtol or 0.01, 0.01) * abs(values[:, 1].mean())
        return bool(gains.mean() > max(worthwhile, 2 * noise_of_mean))

    def _after_step(self, before: SearchState) -> SearchState:
        """The state after one more step."""
        state = before
        if state.recipe is None and state.history:  # it was read from a checkpoint
            again = self._with_recipe(dataclasses.replace(state, means=state.recipe_means), state.recipe_step)
            state = dataclasses.replace(state, recipe=again.recipe)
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
            best_step = int(np.argmin(state.objectives)) if state.multipliers is None else before.recipe_step
            best_point = state.path[best_step]
            state = dataclasses.replace(state, caution=state.caution / 2, spreads=before.spreads[:1])
            return state.moved_to(best_point, np.inf, share=0.0)

        seen = dataclasses.replace(objective)  # as it is now, since a line search calls it at other points
        slope, budget_binds = self.constraints.reduce(x, slope)
        move, stepper = self.stepper.move(state.stepper, x, value, slope, objective)
        if self.steps is None and self.stepper.is_default:
            move = move * state.round.reach * state.round.pace(state.steps)
        target = self.constraints.project(x + state.caution * move, spend_all=budget_binds)
        share = safe_share(self.descent.chain, x, target)
        point = target if share == 1 else x + share * (target - x)
        caution = min(1.0, _RECOVERY * state.caution)
        slopes = (*state.slopes, slope)[-RECENT_SLOPES:]
        state = dataclasses.replace(state, stepper=stepper, caution=caution, spreads=objective.spreads, slopes=slopes)
        if seen.multipliers is not None and seen.reading is not None:
            own = state.round
            learned = seen.multipliers.after(
                seen.reading, own.reach * own.pace(state.steps), own.window, own.is_averaged(state.steps)
            )
            state = dataclasses.replace(state, multipliers=learned, means=seen.means)
        return state.moved_to(point, value, share)

    def _with_recipe(self, state: SearchState, step: int) -> SearchState:
        """The state with a recipe that is made at the point before this step."""
        seed = noise.fold(self.seed, 2 * step + 1)
        recipe = self.descent.recipe_at(state.path[step], seed, step, last=state.recipe, means=state.means)
        return dataclasses.replace(state, recipe=recipe, recipe_step=step, recipe_means=state.means, spreads=())

    def _objective(self, state: SearchState) -> NoisyObjective:
        """The objective on the noise of the state's next step."""
        assert state.recipe is not None
        recipe = dataclasses.replace(state.recipe, rates=state.round.effort * state.recipe.rates)
        seed = noise.fold(self.seed, 2 * state.steps + 2)
        return NoisyObjective(self.descent, recipe, seed, state.spreads, state.multipliers)
