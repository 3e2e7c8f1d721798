"""The arithmetic of spending: how many samples each kind should have, and when a cure is cheaper than samples."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import ErrorBars
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.stopping import Goal
from jaxrbm.shapes import PerOutput, WhichOutputs

PerKind = Float[np.ndarray, " kinds"]

_BIAS_KEPT = 0.5  # of a bias, by its cure. A finer level keeps so much of the step's at the slowest order
_ROUNDS = 40  # of the search for the cheapest counts, which then costs within a few percent of the least
_MOST_PATHS = 2**31


class _Noise(NamedTuple):
    """The noise in some outputs' intervals, and what more samples would do to it.

    Attributes:
        width: the part of each half-width that more samples shrink.
        shares: for each kind of sample and each output, the share of that noise's variance which the kind brings.
        paths: how many each kind has.
        costs: the steps in one path of each kind.
    """

    width: PerOutput
    shares: Float[np.ndarray, "kinds outputs"]
    paths: PerKind
    costs: PerKind

    def paths_for(self, room: PerOutput) -> PerKind:
        """The cheapest paths of each kind that bring the noise within this room. Variance falls as 1 / paths."""
        allowed_variance = np.maximum(ratio(room, self.width, 1.0), 1e-6) ** 2  # as a share of the present one
        load = self.shares * self.paths[:, None] / allowed_variance
        return cheapest_counts(load, self.costs, least=self.paths)


def allot(
    question: Multilevel, state: LadderState, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs, stuck: WhichOutputs
) -> LadderState:
    """The state that asks for the cheapest samples that should bring the `too_wide` outputs to the next round's goal.

    A `stuck` output has a bias beyond cure, so only its sampling error is brought there.
    """
    tuning = question.tuning
    bias = np.where(stuck, 0, bars.significant_bias)[too_wide]
    half_width = np.where(stuck, bars.estimate.sampling, bars.half_width)[too_wide]
    counts = np.array([samples.tally.count for samples in state.samples])
    variances = bars.exposure()[:, too_wide] / counts[:, None]
    drawn = np.array([samples.drawn for samples in state.samples], float)
    noise = _Noise(half_width - bias, ratio(variances, variances.sum(axis=0)), drawn, question.costs(state))

    wanted = noise.paths_for(tuning.aim * _room_for_noise(goal.next_round[too_wide], bias))
    targets = _targets(question, state, noise, wanted)

    # Nothing foretells when an unseen event will come, so an output with no final goal counts by its next.
    final = np.where(goal.final > 0, goal.final, goal.next_round)[too_wide]
    bias_at_end = np.minimum(bias, tuning.step_share * final)  # a larger one will have been cured
    paths_at_end = noise.paths_for(tuning.aim * _room_for_noise(final, bias_at_end))
    expected_work = state.work + float((paths_at_end - drawn) @ noise.costs) * question.problem.model.dim
    return dataclasses.replace(state.with_targets(targets), expected_work=expected_work)


def _targets(question: Multilevel, state: LadderState, noise: _Noise, wanted: PerKind) -> list[int]:
    """The paths of each kind to ask for in the next round, in whole batches, given those that the goal `wanted`."""
    tuning = question.tuning
    drawn = noise.paths
    if np.all(wanted <= drawn):  # the samples should have sufficed, and did not
        wanted = tuning.least_growth * drawn
    elif wanted @ noise.costs > tuning.large_request * (drawn @ noise.costs):
        # A large request may rest on one unlucky output, so only its first part is drawn before it is worked out again.
        wanted = drawn + tuning.first_part * (wanted - drawn)
    outputs, sampler = question.equipment(state)
    batch = max(sampler.width, outputs.group)
    return [min(int(have) + math.ceil((want - have) / batch) * batch, _MOST_PATHS) for have, want in zip(drawn, wanted)]


def cheapest_counts(load: Float[np.ndarray, "kinds outputs"], costs: PerKind, least: PerKind) -> PerKind:
    """The cheapest counts of paths, of at least `least`, at which load / count sums to at most 1 for each output.

    A kind's load is the variance that one of its paths brings to an output, over the variance that the output may have.

    As in any multilevel method, a count goes with the root of its variance over its cost. Here the
    variance is a weighted sum over the outputs, and the weights are Lagrange multipliers: each grows
    while its output is over 1, and fades while it is under.
    """
    weights = (np.sqrt(load.T) @ np.sqrt(costs)) ** 2 / load.shape[1]
    for _ in range(_ROUNDS):
        counts = np.maximum(least, np.sqrt(load @ weights / costs))
        sums = (1 / counts) @ load
        weights = weights * np.minimum(sums, 100) ** 2
    worst = float(sums.max())
    return np.asarray(counts * worst if worst > 1.02 else counts)


def cure_pays(
    question: Multilevel, state: LadderState, bias: Bias, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs
) -> bool:
    """Whether curing a bias costs less than the samples that it saves, by leaving more room for noise."""
    if bias.cure_work is None:
        return False
    judged = too_wide & np.isfinite(bars.half_width)
    all_bias = bars.significant_bias[judged]
    noise = bars.half_width[judged] - all_bias
    room = _room_for_noise(goal.next_round[judged], all_bias)
    room_after_cure = room + (1 - _BIAS_KEPT) * bias.significant[judged]
    work_so_far = float(question.costs(state) @ [samples.drawn for samples in state.samples])

    def work_for(room: PerOutput) -> float:
        """The work that brings the noise within this room. Noise falls with the root of the work."""
        return work_so_far * float(np.max(ratio(noise, room), initial=1.0)) ** 2

    return work_for(room_after_cure) + bias.cure_work(state) < work_for(room)


def _room_for_noise(half_width: PerOutput, bias: PerOutput) -> PerOutput:
    """What the bias leaves of a half-width. A larger bias will be cured, so a quarter is always left."""
    return np.asarray(np.maximum(half_width - bias, half_width / 4))
