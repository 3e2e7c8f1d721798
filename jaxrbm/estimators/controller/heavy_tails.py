"""Looks for heavy tails. When a few samples carry the variance, larger ones that were not drawn may carry the mean."""

import dataclasses

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.errorbars import ErrorBars, Estimate, skew_length
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.stopping import Goal, Obstacle
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import PerOutput, WhichOutputs

_HEAVY_TAIL = Stop(
    Cause.HEAVY_TAIL,
    "a few samples carry its variance, so its tail is heavy and its interval may be far too narrow. "
    "Its variance may be infinite. Bound f, or ask for its quantiles",
)

_LEAST_CARRIERS = 50  # twice what Cochran's rule asks of the true skewness, which a sample's falls short of
_HOPELESS_CARRIERS = 10  # an infinite variance seldom has more, however many samples are drawn
_HOPELESS_COUNT = 100_000  # of samples, before so few carriers say more than that f is skewed
_MOST_GROWTH = 4  # of the work that the tolerance alone was expected to take, in search of more
_CHANCE = 12  # n normal samples show a squared skewness of 6 / n on average. Twice that is put down to chance
_MOST_GAIN = 16  # of control variates, that counts toward the skewness
# An interval is widened by room / sqrt(carriers) standard errors. The room is interpolated in the skewness, between
# these points. They, and the power of the controls' gain, were fitted to powers and exponentials of one queue.
_SKEWNESSES = (2.0, 6.0, 25.0)
_ROOMS = (0.0, 16.0, 44.0)


def _squared_skewness(problem: Problem, tally: Tally) -> PerOutput:
    """What chance does not explain of each output's squared skewness. It is 0 where no heavy tail is looked for."""
    squared = np.maximum(ratio(skew_length(tally) ** 2, tally.variance) - _CHANCE / tally.count, 0)
    is_value = np.arange(len(squared)) < problem.observable.size
    is_value |= problem.member is not None  # its outputs are all values, and may stand beside those of other members
    return np.where(is_value & (not _has_light_tails(problem)), squared, 0)


def _has_light_tails(problem: Problem) -> bool:
    """Whether f is known to have no heavy tail: it is an event, or affine in a state that has a constant drift."""
    if not problem.timing.is_linear_in_f:  # the chance of a passage is bounded, and its time is not
        return problem.limits[1] == 1
    return problem.is_event or (problem.model.steering is None and problem.is_affine)


def with_room(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate whose sampling error has room for the large samples that a very skewed output has yet to draw.

    A run that lacks them has a low mean and a low variance at once, so it is the likeliest to stop.
    """
    first = estimate.tallies[0]
    # Control variates take more from the bulk than from the tail, so what they leave is more skewed.
    gain_of_controls = ratio(first.variance, estimate.variances[0], 1.0)
    skewness = np.sqrt(_squared_skewness(problem, first)) * np.clip(gain_of_controls, 1, _MOST_GAIN) ** 0.25
    standard_errors = np.interp(skewness, _SKEWNESSES, _ROOMS) * skewness / np.sqrt(first.count)
    room = standard_errors * np.sqrt(estimate.variances[0] / first.count)
    return dataclasses.replace(estimate, sampling=estimate.sampling + room)


def rests_on_few(problem: Problem, bars: ErrorBars, goal: Goal) -> WhichOutputs:
    """Which outputs of f have a variance that a few of level 0's samples carry.

    The carriers are the count over the squared skewness, which is k for k equal hits.
    """
    first = bars.estimate.tallies[0]
    is_few = first.count < _LEAST_CARRIERS * _squared_skewness(problem, first)
    return np.asarray(is_few & np.isfinite(goal.final))


def is_hopeless(question: Multilevel, state: LadderState, bars: ErrorBars) -> WhichOutputs:
    """Which outputs still rest on a handful of samples after a long search. Their intervals may never narrow."""
    first = bars.estimate.tallies[0]
    has_searched = state.work > question.tuning.search_work and first.count > _HOPELESS_COUNT
    is_handful = first.count < _HOPELESS_CARRIERS * _squared_skewness(question.problem, first)
    return np.asarray(is_handful & has_searched)


def with_more_carriers(question: Multilevel, state: LadderState, few: WhichOutputs) -> LadderState | None:
    """The state that doubles level 0 for the outputs that rest on a `few` samples. None once that has proved futile."""
    has_searched = state.work > max(question.tuning.search_work, _MOST_GROWTH * state.expected_work)
    if has_searched or not few.any():
        return None
    targets = [samples.target for samples in state.samples]
    targets[FIRST_LEVEL] *= 2
    return state.with_targets(targets)


def obstacle(few: WhichOutputs) -> Obstacle:
    """What keeps the outputs that still rest on a `few` samples from their tolerance."""
    return Obstacle(few, _HEAVY_TAIL)
