"""What a job tracks: how paths become samples of some outputs, and the accuracy that each of those needs."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.tolerance import Tolerance
from jaxrbm.estimators.problems.trial_states import check_values, push_scale
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.shapes import Columns, PerOutput, WhichOutputs


class Sampled(NamedTuple):
    """The independent samples in a batch.

    Attributes:
        values: each sample's own value, and then that of its early window.
        size: each sample's mean of |f|.
    """

    values: Float[np.ndarray, "2 outputs samples"]
    size: Columns


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outputs:
    """The numbers that a job estimates. `means` gives the usual ones, and other outputs replace some of their fields.

    Attributes:
        count: how many outputs there are.
        samples: gives the samples in a batch.
        flat: turns `rtol` or `atol` into one number for each output.
        size: gives the magnitude on which the scheme's relative errors act, from the value and the mean of |f|.
        allowed: gives the half-width that each output may have, from the tolerance, the value and the size.
        allowed_at_zero: gives the half-width at which to leave the outputs that cannot be told from 0.
        unseen_jump: gives how far an output that has never varied is assumed able to move, from the value.
        event_jump: gives how far one event inside f moves each output, whether or not any path has met it.
        name: gives what an output is called in a message.
        equip: changes a plain sampler into one that draws what `samples` needs.
        group: how many paths make one sample.
        least_samples: the fewest samples from which a level's variance is trusted.
        lcp_gain: how much more an error of the LCP moves these outputs than it moves a mean.
    """

    count: int
    samples: Callable[[Draws], Sampled]
    flat: Callable[[np.ndarray], PerOutput]
    size: Callable[[PerOutput, PerOutput], PerOutput]
    allowed: Callable[[Tolerance, PerOutput, PerOutput], PerOutput]
    allowed_at_zero: Callable[[Tolerance, WhichOutputs, PerOutput], PerOutput]
    unseen_jump: Callable[[PerOutput], PerOutput]
    name: Callable[[int], str]
    event_jump: Callable[[], PerOutput | float] = lambda: 0.0
    equip: Callable[[Sampler], Sampler] = lambda sampler: sampler
    group: int = 1
    least_samples: int = 16
    lcp_gain: float = 1.0


def each_path(draws: Draws) -> Sampled:
    """The samples of a batch in which each path is one."""
    check_values(draws.values[0], "on a simulated path")
    return Sampled(draws.values, draws.size)


def means(problem: Problem) -> Outputs:
    """The mean of each output of f."""
    f = problem.observable

    def flat(setting: np.ndarray) -> PerOutput:
        return np.broadcast_to(setting, f.shape).ravel()

    def name(output: int) -> str:
        if f.layout is not None:
            return f"output {f.layout.names[output]}"
        if not f.shape:
            return "the estimate"
        return f"output {list(map(int, np.unravel_index(output, f.shape)))}"

    return Outputs(
        count=f.size,
        samples=each_path,
        flat=flat,
        size=lambda value, mean_size: np.maximum(np.abs(value), mean_size),
        allowed=lambda tolerance, value, size: flat(tolerance.atol) + flat(tolerance.rtol) * np.abs(value),
        allowed_at_zero=lambda tolerance, is_zero, size: np.where(is_zero, flat(tolerance.rtol) * size / 2, 0),
        unseen_jump=lambda value: _unseen_jump(problem, value) * problem.timing.may_vary(f),
        event_jump=lambda: _event_jump(problem) * problem.timing.may_vary(f),
        name=name,
    )


def side_by_side(outputs: Outputs, jobs: int) -> Outputs:
    """The `means` of several like jobs, one job's after another's. Each must have varied, and have no event inside."""

    def by_job(values: np.ndarray) -> np.ndarray:
        return values.reshape(jobs, -1)

    return dataclasses.replace(
        outputs,
        count=jobs * outputs.count,
        allowed=lambda tolerance, value, size: outputs.allowed(tolerance, by_job(value), by_job(size)).ravel(),
        allowed_at_zero=lambda tolerance, zero, size: outputs.allowed_at_zero(
            tolerance, by_job(zero), by_job(size)
        ).ravel(),
        unseen_jump=np.zeros_like,
        event_jump=lambda: 0.0,
    )


def _total_weight(problem: Problem) -> PerOutput:
    """What an f of 1 gives in each output."""
    return np.asarray(problem.timing.weights()[problem.observable.copy_numbers])


def _event_jump(problem: Problem) -> PerOutput:
    """How far one event inside f moves each output. A passage that is rare is such an event."""
    if not problem.timing.is_linear_in_f:
        return np.full(problem.observable.size, float(problem.limits[1] == 1))
    return np.asarray(problem.largest_jump * _total_weight(problem))


def _unseen_jump(problem: Problem, value: PerOutput) -> PerOutput:
    """How far each output might move on a path that has not been drawn."""
    if not problem.timing.is_linear_in_f:
        return np.asarray(value if problem.limits[1] > 1 else np.ones_like(value))
    weight = _total_weight(problem)
    return np.asarray(weight * _unseen_jump_of_f(problem, ratio(value, weight)))


def _unseen_jump_of_f(problem: Problem, value: PerOutput) -> PerOutput:
    """How far each output of f might move on a path that has not been drawn.

    A station may move by its usual size, and any other output by its value or by 1. An output that reads pushes may
    move by what a usual rate of pushing adds to it.
    """
    if problem.is_identity:
        stays_at_zero = problem.pinned & problem.timing.forgets_start  # from a start above 0, a pinned station moves
        return np.resize(np.where(stays_at_zero, 0, problem.scales.sizes), len(value))
    if not problem.observable.faces:
        return np.asarray(np.maximum(np.abs(value), 1))
    one_state_twice = problem.typical_states(1).repeat(2, axis=1)
    without_and_with = np.outer(np.ones(problem.observable.faces), [0, push_scale(problem.scales)])
    added = np.ptp(problem.evaluate(one_state_twice, rates=without_and_with), axis=1)
    return np.asarray(np.maximum(np.abs(value), np.where(added > 0, added, 1)))
