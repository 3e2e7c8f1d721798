"""Changes to the levels of a state: adding one, iterating more, dropping samples, and starting again.

A change that is a cure gives None when it cannot act, as when the user has fixed that setting in the method.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable

from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, START_CHECK, Ladder, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.state import STREAMS, Samples, changed
from jaxrbm.estimators.methods import MOST_LEVELS
from jaxrbm.estimators.problems import iterations
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.schedule import RATIO


def start_on(question: Multilevel, state: LadderState, ladder: Ladder) -> LadderState:
    """The state with no samples, on new noise and on this ladder, which gets its level 0 here."""
    last_stream = max((samples.stream for samples in state.samples), default=-1)
    first_stream = STREAMS * (1 + last_stream // STREAMS)
    state = changed(state, ladder=ladder, first_stream=first_stream)
    start_check = Samples(first_stream + STREAMS - 1, question.least_paths(state, START_CHECK))
    return _with_level(question, changed(state, samples=(start_check,)))


def redrawn(question: Multilevel, state: LadderState, ladder: Ladder, outdated: Iterable[int]) -> LadderState:
    """The state on a changed ladder, without the samples of the `outdated` levels.

    The check of the start runs as level 0 does, so it goes with that level.
    """
    state = dataclasses.replace(state, ladder=ladder)
    samples = list(state.samples)
    for level in outdated:
        kind = FIRST_LEVEL + level
        if samples[kind].drawn:
            samples[kind] = samples[kind].restarted(question.least_paths(state, kind))
        if level == 0:
            samples[START_CHECK] = samples[START_CHECK].restarted(question.least_paths(state, START_CHECK))
    return dataclasses.replace(state, samples=tuple(samples))


# The time step.


def _with_level(question: Multilevel, state: LadderState) -> LadderState:
    """The state with one more level, which asks for its fewest paths."""
    level = state.ladder.levels
    ladder = state.ladder.with_level(next_iterations(question, state))
    samples = Samples(state.first_stream + level, question.least_paths(state, FIRST_LEVEL + level))
    return changed(state, ladder=ladder, samples=(*state.samples, samples))


def _wanted_levels(question: Multilevel, ladder: Ladder) -> int:
    return question.method.levels or ladder.needed_levels


def with_needed_levels(question: Multilevel, state: LadderState, most: int = MOST_LEVELS) -> LadderState | None:
    """The state with all the levels that the model needs, up to `most`. None if it has them already."""
    missing = min(_wanted_levels(question, state.ladder), most) - state.ladder.levels
    if missing <= 0:
        return None
    for _ in range(missing):
        state = _with_level(question, state)
    return state


def with_finer_level(question: Multilevel, state: LadderState) -> LadderState | None:
    """The cure for the bias of the last step."""
    if question.method.levels or state.ladder.levels >= MOST_LEVELS:
        return None
    return _with_level(question, state)


def with_shorter_steps(question: Multilevel, state: LadderState) -> LadderState | None:
    """The cure for paths that diverge: a shorter first step, in which fewer faces push and the drift changes less."""
    shortest_to_shorten = question.first_ladder(state.accuracy).step / RATIO ** (question.tuning.shortenings - 1)
    if question.method.step or state.ladder.step < shortest_to_shorten:
        return None
    ladder = dataclasses.replace(state.ladder.first_levels(0), step=state.ladder.step / RATIO)
    return start_on(question, state, ladder)


# The LCP.


def lcp_errors(question: Multilevel, state: LadderState) -> dict[int, float]:
    """The relative error that the iterations leave, at each level that has samples."""
    ladder = state.ladder
    scales = question.problem.scales
    shares = question.station_shares()
    errors = {}
    for level, count in enumerate(ladder.iterations):
        sums = state.of_level(level).sums
        if sums is not None:
            missing = sums.missing / sums.count
            error = iterations.relative_error(scales, missing, ladder.step_of(level), count, ladder.warm, shares)
            errors[level] = float(error)
    return errors


def lcp_limit(question: Multilevel, state: LadderState, level: int) -> float:
    """The relative error that a level's iterations may leave.

    A level's error cancels against the next level's, so only those of the last two must be tiny.
    """
    tuning = question.tuning
    last = max(state.ladder.levels, _wanted_levels(question, state.ladder)) - 1
    limit = tuning.lcp_share / 2 * state.accuracy * 4.0 ** (last - level) / question.request.outputs.lcp_gain
    return min(max(limit, tuning.least_lcp_error), tuning.most_lcp_error)


def _most_iterations(question: Multilevel) -> int:
    return iterations.MOST if question.problem.is_monotone else question.tuning.most_doubtful_iterations


def next_iterations(question: Multilevel, state: LadderState) -> int:
    """The count of iterations for the next level that is added to this state's ladder."""
    if question.method.iterations:
        return question.method.iterations
    problem = question.problem
    ladder = state.ladder
    level = ladder.levels
    most = iterations.MOST if problem.is_monotone else question.tuning.first_doubtful_iterations
    limit_of = functools.partial(lcp_limit, question, state)
    convergence = problem.convergence(ladder.ordered, ladder.warm, question.station_shares())

    # Where a GPU fuses the iterations, the levels run side by side and might as well all have one count.
    if problem.strategy.side_by_side and problem.dynamics.spill.shape[0] <= FEW_FACES:
        if level > 0:
            return max(ladder.iterations)
        planned = range(min(_wanted_levels(question, ladder), MOST_LEVELS))
        steps = [ladder.step_of(n) for n in planned]
        return iterations.for_all_levels(convergence, steps, [limit_of(n) for n in planned], most)
    if level == 0:
        return iterations.for_level(convergence, ladder.step, limit_of(0), most)
    coarser_error = lcp_errors(question, state).get(level - 1, 0.0)
    step = ladder.step_of(level)
    return iterations.for_level(convergence, step, limit_of(level), most, ladder.iterations[-1], coarser_error)


def diverges(question: Multilevel, state: LadderState) -> bool:
    """Whether the paths of some level blew up, or all the iterations that it may take leave it far off."""
    errors = lcp_errors(question, state)
    if math.inf in errors.values():
        return True
    if question.problem.is_monotone:
        return False
    return any(
        state.ladder.iterations[level] >= _most_iterations(question) and error > question.tuning.most_lcp_error
        for level, error in errors.items()
    )


def with_more_iterations(question: Multilevel, state: LadderState) -> LadderState | None:
    """The cure for the LCP's bias: more iterations at each level whose error is over its limit.

    None if no level's is, or if the user has fixed the iterations.
    """
    if question.method.iterations:
        return None
    limit_of = functools.partial(lcp_limit, question, state)
    errors = lcp_errors(question, state)
    counts, outdated = iterations.raised_counts(state.ladder.iterations, errors, limit_of, _most_iterations(question))
    if not outdated:
        return None
    return redrawn(question, state, dataclasses.replace(state.ladder, iterations=counts), outdated)
