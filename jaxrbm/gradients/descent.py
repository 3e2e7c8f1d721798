"""Cheap, noisy values and gradients of an objective, from a recipe that follows the model."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.question import Equipment, Question
from jaxrbm.estimators.controller.state import JobState, LevelRow, Samples
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.timing import Timing
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.estimators.samples.outputs import Outputs, means
from jaxrbm.estimators.samples.summing import SampleKind, tally_of
from jaxrbm.execution.batch import Draws
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import REACHED
from jaxrbm.execution.tally import Tally
from jaxrbm.functions.observable import with_params
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.gradients.goal import Goal, Seen, Tangents
from jaxrbm.gradients.gradient import timing_at
from jaxrbm.gradients.guards import refuse_jumps, refuse_moving_jumps, refuse_rare
from jaxrbm.gradients.multipliers import Multipliers, Reading
from jaxrbm.gradients.recipe import Recipe, TimeScales, recipe_of
from jaxrbm.model.rbm import needs_pilot, scales_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths import noise
from jaxrbm.shapes import Parameters, PerOutput, PerStation, Seed, UserFunction

PerLevel = Float[np.ndarray, " levels"]
Spreads = tuple[PerStation, ...]  # of the paths: at the first step under a recipe, and at the latest

_SEARCH_SLACK = 3  # the search is planned for this many times the final tolerance
_DRIFT = 1.5  # the factor by which a time scale may change before the recipe is made again
_RENEW_EVERY = 100  # steps, since f's variance may move while the time scales do not
_FIRST_RENEWAL = 8  # the step from which a model that needs a pilot gets a new recipe at every power of 2
_MOVED = 1.5  # the factor by which the paths' spread may change before such a model gets a new recipe
_BARELY_STABLE = 16  # times the relaxation time of the last recipe
_LEAST_VARIANCE = 1e-3  # of level 0's: a derivative's level differences shrink more slowly than the value's


class Overshoot(InputError):
    """The search has come to a model that does not settle, or only barely."""


@dataclasses.dataclass(frozen=True)
class StepRecipe:
    """How the steps of a search sample, until the model has moved.

    Attributes:
        rates: the mean number of paths of each level in a step.
        is_piloted: whether the model's scales come from a pilot run, and so are costly to see.
        scales: those of the model that the recipe was made for.
        biases: the bounds on those of the means there, or 0 where none is known.
    """

    recipe: Recipe
    rates: PerLevel
    is_piloted: bool
    scales: Scales
    biases: PerOutput

    def has_moved(self, spreads: Spreads, factor: float) -> bool:
        """Whether a piloted model's paths spread this much more or less than at first, on average or at the most."""
        if not self.is_piloted or not spreads:
            return False
        with np.errstate(all="ignore"):
            changes = np.log((spreads[-1] + 1e-300) / (spreads[0] + 1e-300)) / 2
        change = max(abs(changes.mean()), np.abs(changes).max() / 2)
        return not change < math.log(factor)  # which holds for NaN too


class Descent:
    """What a search minimises, and how its recipes are made.

    Args:
        when: says when f is read.
        chains: the paths of level 0 in every step, rounded up to whole batches. A finer level runs at most as many.
    """

    def __init__(
        self, chain: Chain, f: UserFunction | None, when: When, goal: Goal, chains: int, method: Method | None
    ):
        self.chain = chain
        self.f = f
        self.when = when
        self.goal = goal
        self.chains = chains
        self.method = method

    def timing(self, x: Parameters) -> Timing:
        return timing_at(self.chain, x, self.when)

    def is_outdated(self, recipe: StepRecipe, spreads: Spreads, x: Parameters, step: int) -> bool:
        """Whether the model's time scales at `x` have moved from the recipe's, or may have."""
        if step % _RENEW_EVERY == 0:
            return True
        if recipe.is_piloted:
            # Its drift changes shape most at first, which the spread need not show.
            is_due = step >= _FIRST_RENEWAL and step.bit_count() == 1
            return is_due or recipe.has_moved(spreads, _MOVED)
        _, model = self.chain.at(x)
        return recipe.recipe.scales.distance(TimeScales.of(scales_of(model))) >= _DRIFT

    def recipe_at(
        self, x: Parameters, seed: Seed, step: int, last: StepRecipe | None, means: Seen | None
    ) -> StepRecipe:
        """A recipe from an estimate at `x`, where E f is near `means` if those are known.

        Raises `Overshoot` if the model is far less stable than that of the `last`.
        """
        params, model = self.chain.at(x)
        problem = pose(model, self.f, seed, params, timing=self.timing(x), differentiated=True)
        refuse_jumps(problem)
        refuse_moving_jumps(problem, self.chain)
        tolerance = self.goal.tolerance_near(means, params, looser=_SEARCH_SLACK)
        if last is None:
            refuse_rare(problem, with_params(self.f, params), atol=tolerance[1])
        if last is not None:
            is_barely_stable = problem.scales.relaxation_time > _BARELY_STABLE * last.recipe.scales.relaxation
            if is_barely_stable or not problem.scales.settled:
                raise Overshoot(f"at step {step} of the search, the model is unstable or barely stable")

        job = make_job(problem, self.method, *tolerance)
        Driver.current().finish(job)
        summary = job.summary()
        if not np.isfinite(summary.bias).any() and not problem.is_monotone:
            raise Overshoot(f"at step {step} of the search, {job.ending(cut=None).message}")
        recipe = recipe_of(job)
        costs = np.array([level.schedule.steps for level in recipe.levels], float)
        rates = _level_rates(summary.levels, costs, self.chains, problem.width)
        biases = np.where(np.isfinite(summary.bias), summary.bias, 0)
        return StepRecipe(recipe, rates, needs_pilot(model) or self.when.is_timed, problem.scales, biases)


def _level_rates(rows: Sequence[LevelRow], costs: PerLevel, chains: int, width: int) -> PerLevel:
    """The mean number of paths of each level in a step, by the square-root rule of multilevel Monte Carlo.

    Paths come in batches of `width`. A level that runs in only some steps makes its mean come and go, which is
    noise as well. Optimisers such as Adam discount rare large terms, and would follow level 0's bias.
    """
    variances = np.array([np.sum(row.variance) for row in rows])
    squared_means = np.array([np.sum(np.square(row.mean)) for row in rows])
    relative_noise = (variances + width * squared_means) / (variances[0] or 1)
    squared_shares = np.minimum(np.maximum(relative_noise, _LEAST_VARIANCE) * costs[0] / costs, 1)
    squared_shares[0] = 1
    whole_batches = width * math.ceil(chains / width)
    return np.asarray(whole_batches * np.sqrt(squared_shares))


@dataclasses.dataclass
class NoisyObjective:
    """The objective on the noise of one step. It lives for that step, and notes what it saw.

    Attributes:
        spreads: how far its paths spread.
        multipliers: weigh the constraints into the gradient. They are None before the first step.
        means, reading: the estimate of E f, and of any constraints, unless E f itself is minimised.
    """

    descent: Descent
    recipe: StepRecipe
    seed: Seed
    spreads: Spreads
    multipliers: Multipliers | None = None
    means: Seen | None = None
    reading: Reading | None = None

    def __call__(self, x: Parameters) -> tuple[float, Parameters]:
        """The objective at `x`, and its gradient with the weighted constraints."""
        goal = self.descent.goal
        if goal.is_plain:
            return self._differentiated(x, cotangent=np.ones(1))

        # The objective's slope comes from other noise, or its product with the gradient would be biased.
        self.means, tangents = self.tangents(x)
        weights = np.ones(1)
        if goal.constraints is not None:
            widths = (goal.half_widths(self.means), goal.asked(self.means))
            self.reading = tangents.reading(self.means.errors, self.recipe.biases, *widths)
            self.multipliers = self.multipliers or Multipliers.first(self.reading)
            weights = np.append(1, self.multipliers.weights_for(self.reading))
        slope = weights @ tangents.by_params
        cotangent = weights @ tangents.by_means
        if cotangent.any():
            slope += self._differentiated(x, cotangent)[1]
        return float(tangents.values[0]), slope

    def tangents(self, x: Parameters) -> tuple[Seen, Tangents]:
        """E f at `x`, and the objective and the constraints at that."""
        descent = self.descent
        params, model = descent.chain.at(x)
        seed = noise.fold(self.seed, 0)
        problem = pose(
            model, descent.f, seed, params, timing=descent.timing(x), differentiated=True, scales=self._scales
        )
        found = self._mean(problem, means(problem))
        tangents = descent.goal.tangents(found.means, params)
        if not tangents.is_finite:
            which = "the objective" if descent.goal.constraints is None else "the objective, a constraint"
            raise InputError(
                f"{which} or its derivative is not finite at E f = {problem.observable.shaped(found.means)}"
            )
        return found, tangents

    @property
    def _scales(self) -> Scales | None:
        return self.recipe.scales if self.recipe.is_piloted else None

    def _differentiated(self, x: Parameters, cotangent: PerOutput) -> tuple[float, Parameters]:
        """The first output of E f at `x`, and the gradient of this combination of its outputs."""
        descent = self.descent
        timing = descent.timing(x)
        derivatives = Derivatives(descent.chain, x, descent.f, self.seed, cotangent[None], timing, scales=self._scales)
        outputs = self._mean(derivatives.problem, derivatives.outputs()).means
        return float(outputs[0]), derivatives.rows(outputs)[0]

    def _mean(self, problem: Problem, outputs: Outputs) -> Seen:
        """An unbiased estimate of what the recipe estimates, from whole batches."""
        job = Job.begin(_OneStep(problem, outputs, self.recipe))
        Driver.current().finish(job)
        first = job.state.samples[0].tally
        assert first.spread is not None
        self.spreads = (*self.spreads[:1], first.spread / first.paths)
        mean = np.zeros(outputs.count)
        variance = np.zeros(outputs.count)
        for level, samples, rate in zip(self.recipe.recipe.levels, job.state.samples, self.recipe.rates):
            if samples.drawn:
                if not np.isfinite(samples.tally.missing).all():
                    raise Overshoot("the paths blow up")
                mean += level.weight * samples.drawn / rate * samples.tally.mean
                variance += (level.weight * samples.drawn / rate) ** 2 * samples.tally.variance / samples.tally.count
        return Seen(mean, np.sqrt(variance))


class _OneStep(Question[JobState]):
    """The question that draws one step's paths of each of a recipe's levels, and stops."""

    def __init__(self, problem: Problem, outputs: Outputs, step_recipe: StepRecipe):
        super().__init__(problem)
        self._outputs = outputs
        self._recipe = step_recipe.recipe
        self._rates = step_recipe.rates

    def begin(self) -> JobState:
        """Each level's rate is rounded up or down to whole batches at random, so that its mean is kept."""
        width = self.problem.width
        rounding = np.random.default_rng(self.problem.seed.tolist()).random(len(self._rates))
        paths = width * np.floor(self._rates / width + rounding)
        return JobState(samples=tuple(Samples(stream=level, target=int(count)) for level, count in enumerate(paths)))

    def equipment(self, state: JobState) -> Equipment:
        return self._equipment

    @functools.cached_property
    def _equipment(self) -> Equipment:
        """The outputs, and a sampler of this step's model with the recipe's starts and control variates."""
        origin = self._recipe.origin
        assert origin is not None
        sampler = self.problem.sampler(origin.starts, ordered=self._recipe.tour is not None)
        if origin.controls is not None:
            sampler = dataclasses.replace(
                sampler,
                inputs=sampler.inputs._replace(inverse=origin.inverse),
                observer=sampler.observer._replace(controls=origin.controls),
                controlled=True,  # as the recipe's own job was, whose kernel is compiled
            )
        return Equipment(self._outputs, self._outputs.equip(sampler))

    def kind(self, state: JobState, number: int) -> SampleKind:
        return SampleKind(self._recipe.levels[number].schedule, self._tally)

    def _tally(self, draws: Draws) -> Tally:
        """The usual sums, and the spread by which the model is seen to move."""
        with np.errstate(all="ignore"):
            spread = ((draws.last - np.array(self._recipe.start)[:, None]) ** 2).sum(axis=1)
            return tally_of(self.problem, self._outputs, draws)._replace(spread=spread)

    def decide(self, state: JobState) -> JobState:
        return state.stopped(REACHED)
