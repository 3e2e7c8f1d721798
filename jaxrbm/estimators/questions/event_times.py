"""How fast a rare event's score moves, in the bulk of the paths and on their way to the event.

These are probes. They choose an ensemble's steps and burn-in, whose biases the run then measures.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.shapes import Columns

_NUDGES = 256  # the most differences that are taken of a score
_WAY = np.geomspace(1e-2, 1e3, 256)  # the distances at which the way to an event is looked at, in the score's spreads


class BulkTimes(NamedTuple):
    """The time in which noise moves the score by about its spread, and that in which its stations relax."""

    interval: float
    relaxation: float


class Ascent(NamedTuple):
    """The way to an event against a drift that depends on the state.

    Attributes:
        interval: the time in which the drift undoes the noise, where it pulls back hardest.
        duration: the time that the way takes. The likeliest way up is the way down, backwards.
    """

    interval: float = math.inf
    duration: float = math.inf


def bulk_times(problem: Problem) -> BulkTimes:
    """The score's times at typical states."""
    scales = problem.scales
    states = problem.typical_states(256)
    slopes = score_slopes(problem, states[:, :32])
    noise = problem.noise.along(slopes, states[:, :32]).mean()
    spread = problem.event_margins(states)[0].var()
    interval = min(float(spread / noise) if noise > 0 else math.inf, scales.slowest / 2)

    own_times = scales.times[slopes.any(axis=1)]
    reads_some_stations = 0 < len(own_times) < problem.model.dim
    if problem.is_monotone and reads_some_stations and own_times.min() > 0:
        return BulkTimes(interval, 2 * float(own_times.sum()))
    return BulkTimes(interval, scales.relaxation_time)


def ascent_to_event(problem: Problem, depth: float) -> Ascent:
    """The ascent along the line on which noise raises the score most, to the rarest threshold or to this depth."""
    if problem.model.steering is None:
        return Ascent()
    typical = problem.typical_states(256)
    slopes = score_slopes(problem, typical[:, :32]).mean(axis=1)
    noise = float(problem.noise.along(slopes[:, None], typical.mean(axis=1, keepdims=True))[0])
    spread = float((slopes @ typical).std())
    if not noise > 0 or not spread > 0:
        return Ascent()

    direction = slopes * problem.scales.variance
    distances = spread * _WAY
    states = typical.mean(axis=1)[:, None] + np.outer(direction / (slopes @ direction), distances)
    states = problem.domain.inside(states)
    noises = np.maximum(np.nan_to_num(problem.noise.along(np.outer(slopes, np.ones(len(_WAY))), states)), 1e-3 * noise)
    pull = np.maximum(np.nan_to_num(-slopes @ problem.drift(states), posinf=0), 0)
    lengths = np.diff(distances, prepend=0)
    depths = np.cumsum(2 * pull / noises * lengths)
    has_arrived = (depths > depth) | np.all(problem.event_margins(states) > 0, axis=0)
    way = slice(1 + int(np.argmax(has_arrived)))
    if not has_arrived.any() or not pull[way].any():
        return Ascent()
    speed = np.maximum(pull, noises / spread)  # where the drift is weak, the noise carries a path
    return Ascent(1 / (2 * float((pull**2 / noises)[way].max())), float((lengths / speed)[way].sum()))


def score_slopes(problem: Problem, states: Columns) -> Columns:
    """The slopes of an event's score by each station, at these states.

    They are differences, since the score need have no derivative. Beyond 256 stations each difference
    moves several, with random signs, and they share its square.
    """
    d = problem.model.dim
    nudge = problem.scales.sizes[:, None] / 8
    signs = np.ones_like(states)
    if d > _NUDGES:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], states.shape)
        states = states + nudge  # so that a nudge down stays above 0
    before = problem.event_margins(states)[0]
    slopes = np.zeros_like(states)
    for number in range(min(d, _NUDGES)):
        moved = np.arange(d) % _NUDGES == number
        change = problem.event_margins(states + signs * nudge * moved[:, None])[0] - before
        slopes[moved] = signs[moved] * ratio(change, nudge[moved]) / np.sqrt(moved.sum())
    return slopes
