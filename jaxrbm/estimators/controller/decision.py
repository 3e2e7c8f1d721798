"""The default method's decision after a round, as a function from a state to the next.

It checks the samples, measures the errors, cures the biases, and then allots more samples or stops.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import heavy_tails, levels, stopping
from jaxrbm.estimators.controller.allocation import allot, cure_pays
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import ErrorBars
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.measuring import measure, summarise
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.state import Summary
from jaxrbm.estimators.controller.stopping import Goal, Obstacle
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.shapes import WhichOutputs


def decide(question: Multilevel, state: LadderState) -> LadderState:
    """From a state that has all its samples, one that asks for more or has stopped."""
    if (mended := check(question, state)) is not None:
        return mended

    # Measure.
    bars = measure(question, state)
    if np.isnan(bars.half_width).any():
        return give_up(question, state, stopping.OVERFLOW)
    goal = stopping.goal_of(question, state, bars)
    hopeless = heavy_tails.is_hopeless(question, state, bars)
    too_wide = (bars.half_width > goal.final) & ~hopeless
    accuracy = _accuracy_in_sight(question, bars, goal, too_wide)
    state = dataclasses.replace(state, latest=summarise(question, state, bars), accuracy=accuracy)

    # Cure the biases that are too large, or that are cheaper to cure than to sample beside.
    cured, stuck = cure_large_biases(question, state, bars, goal, too_wide)
    if cured is not None:
        return cured
    for bias in bars.biases:
        if cure_pays(question, state, bias, bars, goal, too_wide & ~stuck.outputs):
            cured = bias.cure(state, goal.next_round)
            if cured is not None:
                return cured

    # Allot samples, or stop. An output that is stuck needs no more once its sampling error is small.
    needs_samples = too_wide & ~(stuck.outputs & (bars.estimate.sampling <= goal.final))
    if needs_samples.any():
        state = allot(question, state, bars, goal, needs_samples, stuck.outputs)
        if not state.is_supplied:
            return state
    few = heavy_tails.rests_on_few(question.problem, bars, goal)
    if (deeper := heavy_tails.with_more_carriers(question, state, few & ~hopeless)) is not None:
        return deeper
    obstacles = [heavy_tails.obstacle(few), *goal.obstacles, stuck]
    missed = few | (bars.half_width > goal.asked)
    return state.stopped(stopping.explained(question.equipment(state).outputs, missed, obstacles))


def check(question: Multilevel, state: LadderState) -> LadderState | None:
    """The next state if the samples are unsound or too few levels have any, or else None.

    Unsound samples say nothing of the other errors, so they are mended before anything is measured.
    """
    if levels.diverges(question, state):
        return levels.with_shorter_steps(question, state) or give_up(question, state, stopping.DIVERGED)
    return (
        levels.with_more_iterations(question, state)
        or question.check_start(state)
        or levels.with_needed_levels(question, state)
    )


def _accuracy_in_sight(question: Multilevel, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs) -> float:
    """The tightest relative accuracy that an output which is still too wide now works toward."""
    tuning = question.tuning
    size = bars.estimate.size
    not_too_tight = np.maximum(goal.final, tuning.tightest_accuracy * size)
    relative = ratio(np.minimum(goal.next_round, not_too_tight), size, np.inf)
    return float(np.min(relative, initial=tuning.loosest_accuracy, where=too_wide & (goal.next_round > 0)))


class Cures(NamedTuple):
    """What came of curing: the new state, or None if no cure acted; and the outputs whose bias is beyond help."""

    state: LadderState | None
    stuck: Obstacle


def cure_large_biases(
    question: Multilevel, state: LadderState, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs
) -> Cures:
    """Apply, one after another, the cure of each bias that takes more than its share of a `too_wide` output's goal."""
    aim = np.where(too_wide, goal.next_round, np.inf)
    # The limits on the LCP's errors follow `state.accuracy`, which may just have tightened.
    cured = levels.with_more_iterations(question, state)
    incurable = []
    for bias in bars.biases:
        if np.any(bias.significant > bias.share * aim):
            cured_further = bias.cure(cured or state, aim)
            if cured_further is None:
                incurable.append(bias)
            else:
                cured = cured_further
                if cured.ladder.levels < state.ladder.levels:
                    break  # it began again, and the other cures are for the levels that it dropped
    return Cures(cured, _stuck_outputs(question, bars, goal, too_wide, incurable))


def _stuck_outputs(
    question: Multilevel, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs, incurable: list[Bias]
) -> Obstacle:
    """The outputs whose biases take most of their goal while some bias is `incurable`. More samples cannot help them.

    The message names the incurable bias that is largest beside the goal.
    """
    if not incurable:
        return Obstacle(outputs=np.zeros_like(too_wide), stop=Stop(Cause.BIAS))
    all_bias = sum(bias.significant for bias in bars.biases)
    is_stuck = all_bias > question.tuning.hopeless_share * goal.final
    largest = max(incurable, key=lambda bias: ratio(bias.significant[too_wide], goal.next_round[too_wide]).max())
    return Obstacle(is_stuck, Stop(Cause.BIAS, f"too much bias remains from {largest.source}"))


def give_up(question: Multilevel, state: LadderState, stop: Stop) -> LadderState:
    """The state that has stopped with what level 0 shows, and no bound on its error."""
    unknown = Summary.unknown(question.equipment(state).outputs.count)
    shown = unknown
    has_blown_up = levels.lcp_errors(question, state)[0] == math.inf
    if not has_blown_up:
        shown = summarise(question, state, measure(question, state, level_count=1))
    latest = shown._replace(bias=unknown.bias, half_width=unknown.half_width)
    return dataclasses.replace(state, latest=latest, stop=stop)
