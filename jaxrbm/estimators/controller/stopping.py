"""The rules by which the default method stops short of the tolerance, and what it then tells the user."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.errorbars import ErrorBars
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.execution.stops import Cause, Stop, all_misses
from jaxrbm.shapes import PerOutput, WhichOutputs

DIVERGED = Stop(
    Cause.DIVERGED, "the iterations of the LCP do not converge, or the paths blow up, even with a short step"
)
OVERFLOW = Stop(Cause.ROUND_OFF, "f is so large that the powers in its error bars overflow; give it a larger unit")
_TOO_MANY_SAMPLES = Stop(Cause.BUDGET, "it needs more samples than a level can hold")
_HOPELESS_GROWTH = 8  # of the samples, beyond what the noise needs, that is not spent on an unseen event
_SEARCHED_PATHS = 500_000
_FEW_PASSAGES = 100  # of the paths in a whole search. A chance to 1% would then take 400 times as long


class Obstacle(NamedTuple):
    """Something that may keep some outputs from their tolerance, and the stop that tells of it."""

    outputs: WhichOutputs
    stop: Stop


class Goal(NamedTuple):
    """The half-widths that the outputs should have.

    Attributes:
        asked: what the user asked for.
        final: what can be reached of that.
        next_round: what the next round aims at.
        obstacles: why `final` is wider than `asked`, where it is.
    """

    asked: PerOutput
    final: PerOutput
    next_round: PerOutput
    obstacles: list[Obstacle]


class Floor(NamedTuple):
    """The half-width at which to leave each output whatever was asked, or 0; and the stop that says why."""

    half_width: PerOutput
    stop: Stop


Rule = Callable[[Multilevel, LadderState, ErrorBars, PerOutput], Floor]  # its last argument is what was asked


def _has_no_atol(question: Multilevel, state: LadderState, bars: ErrorBars) -> WhichOutputs:
    """Which outputs have only a relative tolerance."""
    only_atol = question.tolerance._replace(rtol=np.zeros(()))
    outputs = question.equipment(state).outputs
    return np.asarray(outputs.allowed(only_atol, bars.estimate.value, bars.estimate.size) == 0)


def _never_varied(question: Multilevel, state: LadderState, bars: ErrorBars, asked: PerOutput) -> Floor:
    """The rule that ends the search for an output that has never varied, after some work."""
    is_hidden = _has_no_atol(question, state, bars) & bars.estimate.never_varied & (bars.unseen > asked / 2)
    has_searched = state.work > question.tuning.search_work
    message = (
        "it never varied in the simulation, so it is constant or depends on an event too rare to see; "
        "give atol to say how small a probability matters"
    )
    return Floor(np.where(is_hidden & has_searched, np.inf, 0), Stop(Cause.NEVER_VARIED, message))


def _heavy_event(question: Multilevel, state: LadderState, bars: ErrorBars, asked: PerOutput) -> Floor:
    """The rule that ends the search for an event inside f that weighs much and is not met, after some work."""
    # The factors by which the samples must grow for each of the two errors.
    for_event = ratio(2 * bars.unseen, asked)
    for_noise = ratio(bars.estimate.sampling, asked) ** 2
    is_hidden = ~bars.estimate.never_varied & (for_event > _HOPELESS_GROWTH * np.maximum(for_noise, 1))
    has_searched = state.work > question.tuning.search_work
    message = (
        "f holds an event that is too rare to see and weighs too much to leave out; "
        "estimate that event's probability by itself, and add it"
    )
    return Floor(np.where(is_hidden & has_searched, np.inf, 0), Stop(Cause.NEVER_VARIED, message))


def _rare_passage(question: Multilevel, state: LadderState, bars: ErrorBars, asked: PerOutput) -> Floor:
    """The rule that ends the search for the chance of a passage that few paths make, after some work."""
    problem = question.problem
    is_rare = np.zeros(len(asked), bool)
    paths = bars.estimate.tallies[0].paths
    has_searched = state.work > question.tuning.search_work or paths > _SEARCHED_PATHS
    if not problem.timing.is_linear_in_f and problem.limits[1] == 1 and has_searched:
        chances = slice(problem.observable.size)
        hits = (bars.estimate.value + bars.estimate.sampling)[chances] * paths
        is_rare[chances] = hits < _FEW_PASSAGES
        derivatives = is_rare[chances.stop :]
        derivatives[:] = is_rare[chances].any()
    message = "the passage is too rare, so its chance is only bounded; give atol to say how small a chance matters"
    is_hopeless = is_rare & _has_no_atol(question, state, bars)
    return Floor(np.where(is_hopeless, np.inf, 0), Stop(Cause.NEVER_VARIED, message))


def _at_zero(question: Multilevel, state: LadderState, bars: ErrorBars, asked: PerOutput) -> Floor:
    """The rule for an output at 0. A relative tolerance cannot be met there, so it is taken of the size of f."""
    is_unseen = bars.unseen > bars.estimate.sampling
    may_be_zero = (np.abs(bars.estimate.value) <= 2 * bars.half_width) & ~is_unseen
    is_affected = may_be_zero & _has_no_atol(question, state, bars)
    half_width = question.equipment(state).outputs.allowed_at_zero(question.tolerance, is_affected, bars.estimate.size)
    message = "it cannot be told from 0, where a relative tolerance has no meaning; give atol"
    return Floor(half_width, Stop(Cause.ZERO, message))


def _round_off(question: Multilevel, state: LadderState, bars: ErrorBars, asked: PerOutput) -> Floor:
    """The rule that no tolerance near the round-off is attempted."""
    message = f"the tolerance is below what {question.problem.model.dtype} resolves, at this size of f and the state"
    return Floor(question.tuning.round_off_room * bars.round_off, Stop(Cause.ROUND_OFF, message))


RULES: tuple[Rule, ...] = (_rare_passage, _never_varied, _heavy_event, _at_zero, _round_off)


def goal_of(question: Multilevel, state: LadderState, bars: ErrorBars) -> Goal:
    """The half-widths to work toward, given the tolerance, the rules and the present error bars."""
    outputs = question.equipment(state).outputs
    asked = outputs.allowed(question.tolerance, bars.estimate.value, bars.estimate.size)
    floors = [rule(question, state, bars, asked) for rule in RULES]
    final = np.max([asked, *(floor.half_width for floor in floors)], axis=0)
    # Closing in by stages also keeps a run that is cut short balanced.
    present = np.where(np.isfinite(bars.half_width), bars.half_width, bars.estimate.sampling)
    next_round = np.maximum(final, present / question.tuning.most_narrowing)
    obstacles = [Obstacle(floor.half_width > asked, floor.stop) for floor in floors]
    return Goal(asked, final, next_round, obstacles)


def explained(outputs: Outputs, missed: WhichOutputs, obstacles: Sequence[Obstacle]) -> Stop:
    """The stop of a job whose `missed` outputs are wider than was asked. Each is put down to its first obstacle."""
    stops = []
    unexplained = missed
    for obstacle in [*obstacles, Obstacle(missed, _TOO_MANY_SAMPLES)]:
        affected = np.flatnonzero(unexplained & obstacle.outputs)
        if len(affected):
            names = outputs.name(int(affected[0]))
            if len(affected) > 1:
                names += f" (and {len(affected) - 1} more)"
            stops.append(Stop(obstacle.stop.cause, f"{names} misses its tolerance: {obstacle.stop.message}"))
        unexplained = unexplained & ~obstacle.outputs
    return all_misses(*stops)
