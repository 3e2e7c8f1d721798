"""The ladder on which a sample is a weighted ensemble of paths, and how one is laid out for an event."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.questions.steady_biases import BURN_IN
from jaxrbm.estimators.questions.steady_ladder import WARM_UP_STEPS, SteadyLadder
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.model import linear
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resampling, Resolution, Schedule
from jaxrbm.shapes import Columns, Stored

_QUICK_EVENT = 2  # how much sooner an event's stations must relax than the slowest, for plain paths to burn in first
_APPROACH_STEPS = 64  # of those paths, in the slowest station's time scale
_NUDGES = 256  # the most differences that are taken of a score


class Ensemble(NamedTuple):
    """How a weighted ensemble is drawn. `Resampling` describes `depth` and `lean`.

    Attributes:
        size: how many paths it has.
        interval: the time between resamplings.
        climb: the time that the lightest paths need to get where they belong, which adds to every burn-in.
        approach: where the event is far quicker than the slowest station, the time for which plain paths first let
            that station settle. They have a step and a count of iterations of their own.
    """

    size: int
    depth: float
    lean: float
    interval: float
    climb: float
    approach: float = 0.0
    approach_step: float = 0.0
    approach_iterations: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class EnsembleLadder(SteadyLadder):
    """A steady ladder whose paths are resampled as one ensemble."""

    ensemble: Ensemble

    @classmethod
    def from_dict(cls, stored: Stored) -> Self:
        ladder = super().from_dict(stored)
        return dataclasses.replace(ladder, ensemble=Ensemble(*ladder.ensemble))

    @property
    def stage(self) -> str:
        return "ensemble"

    @property
    def equipment_key(self) -> object:
        return super().equipment_key, self.ensemble

    @property
    def climb(self) -> float:
        return self.ensemble.climb

    def burning_longer(self) -> Self | None:
        longer = super().burning_longer()
        if longer is None:
            return None
        ensemble = self.ensemble._replace(climb=2 * self.ensemble.climb, approach=2 * self.ensemble.approach)
        return dataclasses.replace(longer, ensemble=ensemble)

    def phase(self, level: int, time: float, after: Phase | None, start: int = NONE) -> Phase:
        blocks_between = max(1, round(min(self.ensemble.interval / self.step_of(level) / RATIO, 2**30)))
        resampling = Resampling(self.ensemble.depth, self.ensemble.lean, blocks_between)
        return dataclasses.replace(super().phase(level, time, after, start), resampling=resampling)

    def burning_in(self, time: float, start: int) -> list[Phase]:
        """Any approach by plain paths, at ever finer steps, and then the burn-in of the ensemble."""
        phases: list[Phase] = []
        step = self.ensemble.approach_step
        lasts = self.ensemble.approach
        while self.ensemble.approach and step > self.step:
            blocks = STRETCH * math.ceil(lasts / step / RATIO / STRETCH)
            resolution = Resolution(step, self.ensemble.approach_iterations)
            if phases:
                phases.append(Phase(phases[-1].end, blocks, resolution))
            else:
                phases.append(Phase(0, blocks, resolution, start=start))
            lasts = WARM_UP_STEPS * step
            step /= RATIO
        if not phases:
            return super().burning_in(time, start)
        return [*phases, self.phase(0, time, phases[-1])]

    def start_schedule(self) -> Schedule:
        """The usual check, without the resampling that would part the two paths however well they had met."""
        phases = super().start_schedule().phases
        return Schedule(tuple(dataclasses.replace(phase, resampling=Resampling()) for phase in phases))

    def first_schedule(self, controlled: bool = False) -> Schedule:
        """Level 0, with the first quarter of its window as an early one. That shows if the climb was long enough."""
        burn_in = self.burning_in(self.burn_in + self.climb, start=0)
        early = self.phase(0, self.window / 4, burn_in[-1])
        rest = self.phase(0, 3 * self.window / 4, early)
        window = (dataclasses.replace(early, weights=(0.25, 1.0)), dataclasses.replace(rest, weights=(0.75, 0.0)))
        return Schedule((*burn_in, *window))


def ensemble_ladder(question: SteadyState, accuracy: float, size: int, depth: float, lean: float) -> EnsembleLadder:
    """The first ladder for ensembles of this size, depth and lean, with times that suit the question's event."""
    problem = question.problem
    plain = question.first_ladder(accuracy)
    interval, own_relaxation = _time_scales_of_event(problem)
    interval = interval or plain.step
    step = question.method.step or min(plain.step, interval / RATIO)
    slowest_relaxation = problem.scales.relaxation_time
    # A path that is exp(-depth) rare has taken about depth / 4 relaxation times to get there.
    ensemble = Ensemble(size, depth, lean, interval, climb=depth / 4 * slowest_relaxation)
    burn_in = plain.burn_in

    is_quick = _QUICK_EVENT * own_relaxation < slowest_relaxation and question.method.burn_in is None
    if is_quick:
        approach_step = max(2 * step, problem.scales.slowest / _APPROACH_STEPS)
        convergence = problem.convergence(plain.ordered, plain.warm)
        ensemble = ensemble._replace(
            climb=depth / 4 * own_relaxation,
            approach=plain.burn_in,
            approach_step=approach_step,
            approach_iterations=convergence.predict(approach_step, question.tuning.most_lcp_error / 8),
        )
        burn_in = BURN_IN * own_relaxation
    return EnsembleLadder(**vars(dataclasses.replace(plain, step=step, burn_in=burn_in)), ensemble=ensemble)


def _time_scales_of_event(problem: Problem) -> tuple[float, float]:
    """The time in which noise moves the event's score by about its spread, and that in which its stations relax."""
    scales = problem.scales
    states = problem.typical_states(256)
    slopes = score_slopes(problem, states[:, :32])
    noise = linear.quadratic_form(problem.model.covariance, problem.model.factor, slopes).mean()
    spread = problem.event_margins(states)[0].var()
    interval = min(float(spread / noise) if noise > 0 else math.inf, scales.slowest / 2)

    own_times = scales.times[slopes.any(axis=1)]
    reads_some_stations = 0 < len(own_times) < problem.model.dim
    if problem.is_monotone and reads_some_stations and own_times.min() > 0:
        return interval, 2 * float(own_times.sum())
    return interval, scales.relaxation_time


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
