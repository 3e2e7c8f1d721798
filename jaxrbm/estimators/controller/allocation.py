"""The arithmetic of spending: how many samples each kind should have, and when a cure is cheaper than samples."""

import dataclasses
import math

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


def allot(
    question: Multilevel, state: LadderState, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs, stuck: WhichOutputs
) -> LadderState:
    """The state that asks for the cheapest samples that should bring the `too_wide` outputs to the next round's goal.

    A `stuck` output has a bias beyond cure, so only its sampling error is brought there.
    """
    tuning = question.tuning
    outputs, sampler = question.equipment(state)
    counts = np.array([samples.tally.count for samples in state.samples], float)
    costs = question.costs(state)
    bias = np.where(stuck, 0, bars.significant_bias)[too_wide]
    noise = np.where(stuck, bars.estimate.sampling, bars.half_width)[too_wide] - bias
    exposure = bars.exposure()[:, too_wide]
    variance = (exposure / counts[:, None]).sum(axis=0)

    def paths_for(half_width: PerOutput, bias: PerOutput) -> PerKind:
        narrowing = np.maximum(ratio(_room_for_noise(half_width, bias), noise, 1.0), 1e-6)
        load = ratio(exposure, variance * (tuning.aim * narrowing) ** 2)
        return np.asarray(outputs.group * cheapest_counts(load, costs, counts))

    drawn = outputs.group * counts
    wanted = paths_for(goal.next_round[too_wide], bias)
    if np.all(wanted <= drawn):
        wanted = tuning.least_growth * drawn
    elif wanted @ costs > tuning.large_request * (drawn @ costs):
        wanted = drawn + tuning.first_part * (wanted - drawn)
    unit = max(sampler.width, outputs.group)
    targets = [
        min(samples.drawn + math.ceil((paths - samples.drawn) / unit) * unit, _MOST_PATHS)
        for samples, paths in zip(state.samples, wanted)
    ]

    # The forecast. Nothing foretells when an unseen event will come, and a large bias will have been cured.
    final = np.where(goal.final > 0, goal.final, goal.next_round)[too_wide]
    at_end = paths_for(final, np.minimum(bias, tuning.step_share * final))
    expected_work = state.work + float((at_end - drawn) @ costs) * question.problem.model.dim
    return dataclasses.replace(state.with_targets(targets), expected_work=expected_work)


def cheapest_counts(load: Float[np.ndarray, "kinds outputs"], costs: PerKind, least: PerKind) -> PerKind:
    """The cheapest counts of samples, of at least `least`, at which load / count sums to at most 1 for each output.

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
