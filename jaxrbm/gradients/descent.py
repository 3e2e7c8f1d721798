"""Cheap, noisy values and gradients of an objective, from a plan that follows the model."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrbm.errors import InputError
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.streams import Sampling, Stream
from jaxrbm.execution.driver import drive
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.jumps import JUMP_MESSAGE, has_jump
from jaxrbm.gradients.plan import Level, plan_of, planning_job
from jaxrbm.gradients.problem import GradientProblem
from jaxrbm.model.rbm import RBM
from jaxrbm.paths import noise
from jaxrbm.paths.phases import Phase

_DRIFT = np.log(1.5)  # by which a time scale may change before the plan is made again


def _finish(job: Sampling) -> None:
    if drive(job, progress=False):
        raise KeyboardInterrupt


class _FixedJob(Sampling):
    """Given numbers of samples of a plan's levels."""

    def __init__(self, problem: Problem, levels: tuple[Level, ...], counts: np.ndarray, start: np.ndarray):
        super().__init__(problem)
        self.levels, self.source = levels, problem.source(start, start, GradientProblem.chains_per_sample)
        self.streams = [Stream(n, int(count)) for n, count in enumerate(counts)]

    def phases(self, index: int) -> tuple[Phase, ...]:
        return self.levels[index].phases

    def decide(self) -> None:
        self.done = True

    def has_interval(self) -> bool:
        return False


class Descent:
    """Level 0 runs `chains` paths at every step. A finer level runs now and then, weighted up to match."""

    def __init__(
        self,
        chain: Chain,
        f: Any,
        objective: Callable[..., Any] | None,
        chains: int,
        settings: dict[str, Any],
    ):
        self.chain, self.f, self.chains, self.settings = chain, f, chains, settings
        self.objective = objective
        self.slopes = objective and jax.jit(jax.value_and_grad(objective, (0, 1)))
        self.planned_at = np.full(3, np.inf)

    def follow(self, x: np.ndarray, words: np.ndarray, force: bool) -> bool:
        """Plan again if the model's time scales have moved. Says whether it did."""
        params = self.chain.params(x)
        model = self.chain.model(params)
        if not force and np.abs(_log_times(model) - self.planned_at).max() < _DRIFT:
            return False
        job = planning_job(Problem(model, self.f, words, params), **self.settings)
        if has_jump(job.problem):
            raise InputError(JUMP_MESSAGE)
        if self.objective is None and job.problem.observable.shape:
            raise InputError(f"f has shape {job.problem.observable.shape}: make it a scalar, or give objective=")
        _finish(job)
        summary = job.summary()
        assert summary is not None
        self.plan, self.planned_at = plan_of(job, job.reason), _log_times(model)
        variances = np.array([np.sum(row["variance"]) for row in summary.levels])
        costs = np.array([level.steps for level in self.plan._levels], float)
        # A derivative's level differences shrink more slowly than the value's, hence the floor.
        shares = np.maximum(variances / (variances[0] or 1), 1e-3) * costs[0] / costs
        self.rates = self.chains * np.sqrt(np.append(1, np.minimum(shares[1:], 1)))
        self.group = 32 * 2 ** int(np.log2(np.clip(80 // model.dim, 1, 8)))
        return True

    def _mean(self, problem: Problem) -> np.ndarray:
        """An unbiased estimate of what the plan estimates."""
        luck = np.random.default_rng(problem.words.tolist()).random(len(self.rates))
        counts = self.group * np.floor(self.rates / self.group + luck)
        counts[0] = self.group * np.ceil(self.rates[0] / self.group)
        job = _FixedJob(problem, self.plan._levels, counts, np.array(self.plan._start))
        _finish(job)
        expected = np.append(counts[0], self.rates[1:])
        terms = zip(self.plan._levels, job.streams, expected)
        return np.sum([level.weight * s.drawn / rate * s.mean("x") for level, s, rate in terms if s.drawn], axis=0)

    def evaluate(self, x: np.ndarray, words: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and its gradient."""
        value, cotangents, direct = None, np.ones((1, 1)), np.zeros(len(x))
        if self.slopes:
            # The objective's slope comes from other noise, or its product with the gradient would be biased.
            params = self.chain.params(x)
            problem = Problem(self.chain.model(params), self.f, noise.fold(words, 0), params)
            problem.smooth()
            means = self._mean(problem).reshape(problem.observable.shape).astype(problem.model.dtype)
            value, (outer, inner) = self.slopes(means, params)
            cotangents, direct = (
                np.asarray(outer, float).reshape(1, -1),
                np.asarray(ravel_pytree(inner)[0], float),
            )
            if not (np.isfinite(value) and np.isfinite(cotangents).all() and np.isfinite(direct).all()):
                raise InputError(f"the objective or its derivative is not finite at E f = {means}")
        whole = GradientProblem(self.chain, x, self.f, words, cotangents)
        outputs = self._mean(whole)
        return float(outputs[0] if value is None else value), whole.rows(outputs)[0] + direct


def _log_times(model: RBM) -> np.ndarray:
    scales = model._scales
    return np.log([scales.slowest, scales.fastest, scales.relaxation_time])
