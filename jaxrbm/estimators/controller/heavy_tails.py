"""Looks for heavy tails. When a few samples carry the variance, larger ones that were not drawn may carry the mean."""

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.errorbars import ErrorBars, skew_length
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
_MOST_GROWTH = 4  # of the work that the tolerance alone was expected to take, in search of more
_CHANCE = 12  # over the count: the square of a skewness that normal samples often show


def carriers(tally: Tally) -> PerOutput:
    """How many samples carry the variance: their count over the squared skewness, which is k for k equal hits."""
    squared_skewness = ratio(skew_length(tally) ** 2, tally.variance)
    beyond_chance = np.maximum(squared_skewness - _CHANCE / tally.count, 0)
    return ratio(np.full_like(beyond_chance, tally.count), beyond_chance, np.inf)


def _has_light_tails(problem: Problem) -> bool:
    """Whether f is known to have no heavy tail: it is an event, or affine in a state that has a constant drift."""
    return problem.is_event or (problem.model.steering is None and problem.is_affine)


def rests_on_few(question: Multilevel, bars: ErrorBars, goal: Goal) -> WhichOutputs:
    """Which outputs of f have a variance that a few of level 0's samples carry."""
    is_few = np.zeros(len(goal.asked), bool)
    if not _has_light_tails(question.problem):
        values = question.problem.observable.size
        is_few[:values] = carriers(bars.estimate.tallies[0])[:values] < _LEAST_CARRIERS
    return np.asarray(is_few & np.isfinite(goal.final))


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
