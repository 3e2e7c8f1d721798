"""The ladder on which a sample is a weighted ensemble of paths, and how one is laid out for an event."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

from jaxrbm.estimators.questions.event_times import ascent_to_event, bulk_times
from jaxrbm.estimators.questions.steady_biases import BURN_IN
from jaxrbm.estimators.questions.steady_ladder import WARM_UP_STEPS, SteadyLadder
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resampling, Resolution, Schedule
from jaxrbm.shapes import Stored

_QUICK_EVENT = 2  # how much sooner an event's stations must relax than the slowest, for plain paths to burn in first
_APPROACH_STEPS = 64  # of those paths, in the slowest station's time scale
_STEEP = 2  # how much shorter the drift on the way to an event must make the interval, for that to count


class Ensemble(NamedTuple):
    """How a weighted ensemble is drawn. `Resampling` describes `depth` and `lean`.

    Attributes:
        size: how many paths it has.
        interval: the time between resamplings.
        climb: the time that the lightest paths need to get where they belong, which adds to every burn-in.
        approach: where the event needs far shorter steps than the slowest station, the time for which plain paths
            first let that station settle. They have a step and a count of iterations of their own.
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

    def phase(self, level: int, time: float, after: Phase | None, start: int = NONE, **fields: Any) -> Phase:
        blocks_between = max(1, round(min(self.ensemble.interval / self.step_of(level) / RATIO, 2**30)))
        resampling = Resampling(self.ensemble.depth, self.ensemble.lean, blocks_between)
        return dataclasses.replace(super().phase(level, time, after, start, **fields), resampling=resampling)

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
    bulk = bulk_times(problem)
    ascent = ascent_to_event(problem, depth)
    slowest_relaxation = problem.scales.relaxation_time
    is_steep = _STEEP * ascent.interval < bulk.interval
    is_quick = _QUICK_EVENT * bulk.relaxation < slowest_relaxation

    interval = ascent.interval if is_steep else bulk.interval or plain.step
    step = question.method.step or min(plain.step, interval / RATIO)
    # Against a constant drift, a path that is exp(-depth) rare has taken about depth / 4 relaxation times.
    ensemble = Ensemble(size, depth, lean, interval, climb=depth / 4 * slowest_relaxation)
    burn_in = plain.burn_in
    if (is_steep or is_quick) and question.method.burn_in is None:
        approach_step = max(2 * step, problem.scales.slowest / _APPROACH_STEPS)
        if is_steep:
            approach_step = min(approach_step, plain.step)
        convergence = problem.convergence(plain.ordered, plain.warm)
        ensemble = ensemble._replace(
            climb=ascent.duration + slowest_relaxation if is_steep else depth / 4 * bulk.relaxation,
            approach=plain.burn_in,
            approach_step=approach_step,
            approach_iterations=convergence.predict(approach_step, question.tuning.most_lcp_error / 8),
        )
        burn_in = slowest_relaxation if is_steep else BURN_IN * bulk.relaxation
        if approach_step <= step:  # there is no approach, so the ensemble burns in by itself
            burn_in = plain.burn_in
    return EnsembleLadder(**vars(dataclasses.replace(plain, step=step, burn_in=burn_in)), ensemble=ensemble)
