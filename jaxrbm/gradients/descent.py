"""Cheap, noisy values and gradients of an objective, from a plan that follows the model."""

import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.estimate import Method, make_job
from jaxrbm.estimators.job import Estimator, Job, Kind, SomeJob
from jaxrbm.estimators.outputs import Outputs, means
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.state import REACHED, LevelRow, Samples, State
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.driver import drive
from jaxrbm.execution.tally import Tally
from jaxrbm.functions.observable import with_params
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.gradients.guards import refuse_jumps, refuse_rare
from jaxrbm.gradients.recipe import Recipe, TimeScales, recipe_of
from jaxrbm.model.rbm import needs_pilot, scales_of
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, Parameters, PerOutput, PerStation, Seed, UserFunction

_DRIFT = 1.5  # the factor by which a time scale may change before the plan is made again
_REPLAN_EVERY = 100  # steps, since f's variance may move while the time scales do not
_FIRST_REPLAN = 8  # the step from which a model that needs a pilot is planned again at every power of 2
_MOVED = 1.5  # the factor by which the paths' spread may change before a model that needs a pilot is planned again
_BARELY_STABLE = 16  # times the relaxation time of the last plan
_LEAST_VARIANCE = 1e-3  # of level 0's: a derivative's level differences shrink more slowly than the value's


def _finish(job: SomeJob) -> None:
    if drive(job, progress=False):
        raise KeyboardInterrupt


def _level_rates(
    rows: Sequence[LevelRow], costs: Float[np.ndarray, " levels"], chains: int, width: int
) -> Float[np.ndarray, " levels"]:
    """The mean number of paths of each level in a step, by the square-root rule of multilevel Monte Carlo.

    Paths come in batches of `width`. A level that runs in only some steps makes its mean come and go, which is
    noise as well. Optimisers such as Adam discount rare large terms, and would follow level 0's bias.
    """
    variances = np.array([np.sum(row.variance) for row in rows])
    squared_means = np.array([np.sum(np.square(row.mean)) for row in rows])
    relative = (variances + width * squared_means) / (variances[0] or 1)
    shares = np.maximum(relative, _LEAST_VARIANCE) * costs[0] / costs
    whole_batches = width * math.ceil(chains / width)
    return np.asarray(whole_batches * np.sqrt(np.append(1, np.minimum(shares[1:], 1))))


class Overshoot(InputError):
    """The search has come to a model that does not settle, or only barely."""


def _equip(job: Job[Recipe]) -> tuple[Outputs, Sampler]:
    origin, ordered = job.method.origin, job.method.tour is not None
    assert origin is not None
    plain = job.problem.sampler(origin.starts, ordered=ordered)
    plain.observer = plain.observer._replace(controls=origin.controls)
    if origin.controls is not None:
        plain.inputs = plain.inputs._replace(inverse=origin.inverse)
    plain.controlled = origin.controls is not None  # as the plan's own job was, whose kernel is compiled
    return job.asked, job.asked.equip(plain)


def _tally(job: Job[Recipe], draws: Draws) -> Tally:
    """With the squared distance of each station's last state from the low start, by which a model is seen to move."""
    with np.errstate(all="ignore"):
        return job.tally(draws)._replace(height=((draws.last - np.array(job.method.start)[:, None]) ** 2).sum(axis=1))


# Draws given numbers of paths of a recipe's levels, and stops.
_FIXED = Estimator(
    equip=_equip,
    kind=lambda job, level: Kind(job.method.levels[level].schedule, functools.partial(_tally, job)),
    decide=lambda job: REACHED,
)


class Descent:
    """Level 0 runs `chains` paths at every step, rounded up to whole batches. A finer level runs at most as many.

    `objective` takes E f and the parameters; without it, E f is the objective. The plan is made by
    `method` for the `tolerance`, a pair (rtol, atol).
    """

    def __init__(
        self,
        chain: Chain,
        f: UserFunction | None,
        objective: UserFunction | None,
        chains: int,
        method: Method | None,
        tolerance: tuple[Accuracy, Accuracy],
    ):
        self.chain, self.f, self.chains, self.method, self.tolerance = chain, f, chains, method, tolerance
        self._slopes = None if objective is None else jax.jit(jax.value_and_grad(objective, (0, 1)))
        self._recipe: Recipe | None = None
        self._rates = np.zeros(0)  # the mean number of paths of each level in a step
        self._is_piloted = False
        self.heights: list[PerStation] = []  # of the paths of each step since the plan was made

    def needs_plan(self, x: Parameters, step: int) -> bool:
        """Whether the model's time scales have moved, or may have."""
        if self._recipe is None or step % _REPLAN_EVERY == 0:
            return True
        if self._is_piloted:
            # Its scales are costly to see. Its drift changes shape most at first, which the spread need not show.
            return (step >= _FIRST_REPLAN and step.bit_count() == 1) or self.has_moved(_MOVED)
        return self._recipe.scales.distance(TimeScales.of(scales_of(self.chain.at(x)[1]))) >= _DRIFT

    def has_moved(self, factor: float) -> bool:
        """Whether the last paths spread this much more or less than the plan's first, on average or at the most."""
        if not self._is_piloted or not self.heights:
            return False
        with np.errstate(all="ignore"):
            changes = np.log((self.heights[-1] + 1e-300) / (self.heights[0] + 1e-300)) / 2
        return not max(abs(changes.mean()), np.abs(changes).max() / 2) < math.log(factor)

    def plan(self, x: Parameters, seed: Seed, step: int) -> None:
        params, model = self.chain.at(x)
        problem = Problem(model, self.f, seed, params, differentiated=True)
        refuse_jumps(problem)
        if self._recipe is None:
            refuse_rare(problem, with_params(self.f, params), self.tolerance[1], None)
        if self._slopes is None and problem.observable.shape:
            raise InputError(f"f has shape {problem.observable.shape}: make it a scalar, or give objective=")
        relaxation = problem.scales.relaxation_time
        if self._recipe and (
            not problem.scales.settled or relaxation > _BARELY_STABLE * self._recipe.scales.relaxation
        ):
            raise Overshoot(f"at step {step} of the search, the model is unstable or barely stable")
        job = make_job(problem, self.method, *self.tolerance)
        _finish(job)
        summary = job.summary()
        if not np.isfinite(summary.bias).any() and not problem.is_monotone:
            raise Overshoot(f"at step {step} of the search, {job.reason}")
        self._recipe, self._is_piloted, self.heights = recipe_of(job), needs_pilot(model), []
        costs = np.array([level.schedule.steps for level in self._recipe.levels], float)
        self._rates = _level_rates(summary.levels, costs, self.chains, problem.width)

    def _mean(self, problem: Problem, outputs: Outputs) -> PerOutput:
        """An unbiased estimate of what the plan estimates, from whole batches."""
        assert self._recipe is not None
        batches = self._rates / problem.width
        paths = problem.width * np.floor(batches + np.random.default_rng(problem.seed.tolist()).random(len(batches)))
        job = Job(problem, outputs, _FIXED, self._recipe)
        job.restore(State([Samples(level, int(count)) for level, count in enumerate(paths)]))
        _finish(job)
        first = job.state.samples[0].tally
        assert first.height is not None
        self.heights[1:] = [first.height / first.paths]
        if not all(np.isfinite(samples.tally.missing).all() for samples in job.state.samples if samples.drawn):
            raise Overshoot("the paths blow up")
        terms = zip(self._recipe.levels, job.state.samples, self._rates)
        return np.asarray(sum(level.weight * s.drawn / rate * s.tally.mean for level, s, rate in terms if s.drawn))

    def evaluate(self, x: Parameters, seed: Seed) -> tuple[float, Parameters]:
        """The objective and its gradient."""
        if self._slopes is None:
            derivatives = Derivatives(self.chain, x, self.f, seed, np.ones((1, 1)))
            outputs = self._mean(derivatives.problem, derivatives.outputs())
            return float(outputs[0]), derivatives.rows(outputs)[0]
        # The objective's slope comes from other noise, or its product with the gradient would be biased.
        params, model = self.chain.at(x)
        plain = Problem(model, self.f, noise.fold(seed, 0), params, differentiated=True)
        found = plain.observable.shaped(self._mean(plain, means(plain)).astype(plain.model.dtype))
        value, slopes = self._slopes(found, params)
        through_means, direct = (np.asarray(ravel_pytree(slope)[0], float) for slope in slopes)
        if not np.isfinite([value, *through_means, *direct]).all():
            raise InputError(f"the objective or its derivative is not finite at E f = {found}")
        derivatives = Derivatives(self.chain, x, self.f, seed, through_means[None])
        return float(value), derivatives.rows(self._mean(derivatives.problem, derivatives.outputs()))[0] + direct
