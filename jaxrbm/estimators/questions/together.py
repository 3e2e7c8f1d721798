"""Measures the errors of many steady-state jobs at once, and ends those that have reached their tolerance.

Independent models are one model whose outputs are all of theirs. So jobs with the same counts of samples are laid side
by side, and the controller's own functions measure them as one. A job that does not end here is decided alone, which
is also how its result would come out if it did.
"""

from __future__ import annotations

import collections
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.estimators.controller import heavy_tails, levels, stopping
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import START_CHECK, LadderState
from jaxrbm.estimators.controller.measuring import lcp_bias_of, level_rows, measure, step_bias
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.question import Equipment
from jaxrbm.estimators.controller.state import Summary, changed
from jaxrbm.estimators.problems.iterations import relative_error
from jaxrbm.estimators.questions import steady_biases
from jaxrbm.estimators.questions.steady_biases import steady_ladder
from jaxrbm.estimators.samples.outputs import side_by_side
from jaxrbm.execution.stops import REACHED
from jaxrbm.execution.tally import Tally
from jaxrbm.model.scales import Scales

Errors = Float[np.ndarray, "levels jobs"]
WhichJobs = Bool[np.ndarray, " jobs"]

_FEWEST = 3  # jobs that are worth laying side by side
_MOST_OUTPUTS = 2**10  # of the jobs measured at once, so that their sums stay in a cache


def _likeness(question: Multilevel, state: LadderState) -> Hashable | None:
    """Equal for jobs whose errors follow from their samples in the same way. None for one that must be alone."""
    problem = question.problem
    f = problem.observable
    ladder = steady_ladder(state)
    has_all_levels = ladder.levels >= max(ladder.needed_levels, question.method.levels or 0)
    if problem.member is None or not problem.is_monotone or not has_all_levels or (f.event_count and not f.has_margin):
        return None
    samples = tuple(own.drawn for own in state.samples)
    cuts = tuple(map(ladder.is_cut, range(ladder.levels)))
    of_ladder = (ladder.iterations, ladder.warm, ladder.dilution, cuts)
    of_function = (f.program, problem.is_identity, state.of_level(0).tally.gram is None)
    has_searched = state.work > question.tuning.search_work
    asked = (id(question.request.rtol), id(question.request.atol), id(question.method), state.accuracy)
    shape = (problem.model.dim, problem.model.dtype, problem.strategy.name)
    return samples, of_ladder, of_function, has_searched, asked, shape


class _SideBySide:
    """The part of a question that `measure` and `goal_of` read, for several like jobs as one."""

    def __init__(self, first: Multilevel, state: LadderState, errors: Errors):
        self._first = first
        outputs, sampler = first.equipment(state)
        self._equipment = Equipment(side_by_side(outputs, errors.shape[1]), sampler)
        self._errors = dict(enumerate(errors.repeat(outputs.count, axis=1)))

    def __getattr__(self, name: str) -> object:
        return getattr(self._first, name)

    def equipment(self, state: LadderState) -> Equipment:
        return self._equipment

    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        """Those of `SteadyState`, for paths that have forgotten their start."""
        return [
            steady_biases.settling_bias(self._first, state, estimate),
            step_bias(self._first, state, estimate),
            steady_biases.start_bias_from_check(self._first, state, remembers=False),
            lcp_bias_of(self._first, state, estimate, self._errors),
        ]


def _joined(states: Sequence[LadderState]) -> LadderState:
    """The first state with the samples of all."""
    samples = [
        kinds[0]._replace(sums=Tally.side_by_side([own.tally for own in kinds]))
        for kinds in zip(*(state.samples for state in states))
    ]
    return changed(states[0], samples=tuple(samples))


def _lcp_errors(scales: Scales, states: Sequence[LadderState], joined: LadderState) -> Errors:
    ladder = joined.ladder
    errors = []
    for level, count in enumerate(ladder.iterations):
        sums = joined.of_level(level).tally
        missing = (sums.missing / sums.count).reshape(len(states), -1)
        steps = np.array([state.ladder.step_of(level) for state in states])
        errors.append(relative_error(scales, missing, steps, count, ladder.warm))
    return np.array(errors)


def _ended_together(questions: Sequence[Multilevel], states: Sequence[LadderState]) -> list[LadderState | None]:
    """For like jobs, the last state of each that has reached its tolerance, and None for the others."""
    first = questions[0]
    jobs = len(states)
    joined = _joined(states)
    scales = Scales.stack([question.problem.scales for question in questions])
    errors = _lcp_errors(scales, states, joined)
    limits = np.array([levels.lcp_limit(first, joined, level) for level in range(len(errors))])
    is_apart = steady_biases.still_apart(joined.samples[START_CHECK].tally, scales.sizes.ravel())
    is_sound = np.all(errors <= limits[:, None], axis=0) & ~is_apart.reshape(jobs, -1).any(axis=1)

    together: Multilevel = _SideBySide(first, joined, errors)  # type: ignore[assignment]
    with np.errstate(all="ignore"):  # a job that is not sound may have any numbers
        bars = measure(together, joined)
        goal = stopping.goal_of(together, joined, bars)
        is_in_doubt = bars.estimate.never_varied | heavy_tails.rests_on_few(first.problem, bars, goal)
    is_reached = ((bars.half_width <= goal.asked) & ~is_in_doubt).reshape(jobs, -1).all(axis=1)

    estimate = bars.estimate
    figures = np.array([estimate.value, estimate.stderr, bars.bias, bars.half_width]).reshape(4, jobs, -1)
    means, variances = (of_levels.reshape(len(errors), jobs, -1) for of_levels in (estimate.means, estimate.variances))
    ended: list[LadderState | None] = [None] * jobs
    for job in np.flatnonzero(is_sound & is_reached).tolist():
        rows = level_rows(questions[job], states[job], errors[:, job].tolist(), means[:, job], variances[:, job])
        latest = Summary(*figures[:, job], levels=rows)  # type: ignore[misc]
        accuracy = first.tuning.loosest_accuracy
        ended[job] = changed(states[job], latest=latest, accuracy=accuracy, stop=REACHED)
    return ended


def ended_states(questions: Sequence[Multilevel], states: Sequence[LadderState]) -> list[LadderState | None]:
    """For jobs that have all their samples, the last state of those that are found together to have ended."""
    groups = collections.defaultdict(list)
    for place, (question, state) in enumerate(zip(questions, states)):
        groups[_likeness(question, state)].append(place)
    groups.pop(None, None)
    ended: list[LadderState | None] = [None] * len(states)
    for places in groups.values():
        at_once = _MOST_OUTPUTS // questions[places[0]].problem.observable.size
        for first in range(0, len(places), at_once) if min(at_once, len(places)) >= _FEWEST else ():
            some = places[first : first + at_once]
            for place, last in zip(some, _ended_together([questions[n] for n in some], [states[n] for n in some])):
                ended[place] = last
    return ended
