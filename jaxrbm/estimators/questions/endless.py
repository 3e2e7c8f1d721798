"""The questions about all time after a start: a discounted integral, and the mean time of a passage.

Paths are cut off at a horizon, and what lies beyond it is one more bias.
"""

import dataclasses

import numpy as np

from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.biases import Bias, Measurement
from jaxrbm.estimators.controller.decision import give_up
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, START_CHECK, Ladder, LadderState
from jaxrbm.estimators.controller.question import Request
from jaxrbm.estimators.problems.along_path import AlongPath, Passage
from jaxrbm.estimators.questions.finite_times import FiniteTimes
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Document, Stored

NEVER_PASSES = Stop(
    Cause.UNSETTLED, "some paths had not passed at the horizon, so the passage is too rare or may never come"
)

_DOUBLINGS = 2  # of the horizon. After that, float32 would round a discount to 0
_MOST_KEPT = 2 / 3  # of the first half of the check. If the second half has more, nothing bounds what follows it
_LAST_SHARE = 0.25  # of the horizon, in which no path may still wait for its passage
_WAITING = 0.01  # of one path, which counts as none


@dataclasses.dataclass(frozen=True, kw_only=True)
class CutLadder(Ladder):
    """A ladder whose paths end at a `horizon`."""

    horizon: float


class Endless(FiniteTimes):
    """What the two questions share: a horizon, which may be doubled."""

    def first_ladder(self, accuracy: float) -> CutLadder:
        return CutLadder(**vars(super().first_ladder(accuracy)), horizon=self.timing.horizon)

    def restored(self, stored: Stored) -> LadderState:
        return LadderState.from_dict(stored, CutLadder.from_dict(stored["ladder"]))

    def ladder_settings(self, state: LadderState) -> Document:
        return super().ladder_settings(state) | {"horizon": _horizon(state)}

    def weighted(self, state: LadderState, level: int, weights: dict[float, tuple[float, float]]) -> Schedule:
        """A level's paths up to the last of these shares of the horizon. Up to each, they have its `Phase.weights`."""
        ends = _horizon(state) * np.array(list(weights))
        schedule = self.schedule_for(dataclasses.replace(self.timing, at=ends), state.ladder, level)
        parts = np.searchsorted(ends, [phase.time for phase in schedule.phases], side="right")
        in_order = list(weights.values())
        phases = (dataclasses.replace(phase, weights=in_order[part]) for phase, part in zip(schedule.phases, parts))
        return Schedule(tuple(phases))

    def with_longer_horizon(self, state: LadderState) -> LadderState | None:
        """The cure for the cut. It draws every level again."""
        if _horizon(state) >= 2**_DOUBLINGS * self.timing.horizon:
            return None
        longer = dataclasses.replace(state.ladder, horizon=2 * _horizon(state))  # type: ignore[call-arg]
        return levels.redrawn(self, state, longer, outdated=range(longer.levels))


def _horizon(state: LadderState) -> float:
    assert isinstance(state.ladder, CutLadder)
    return state.ladder.horizon


def _is_endless(request: Request) -> bool:
    return isinstance(request.problem.timing, AlongPath) and request.problem.timing.is_endless


class Discounted(Endless):
    """The discounted integral of f over all time. Some paths of level 0 run on to twice the horizon, as a check."""

    @classmethod
    def serves(cls, request: Request) -> bool:
        return _is_endless(request)

    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        return self.weighted(state, level, {1.0: (1, 0)})

    def start_schedule(self, state: LadderState) -> Schedule:
        """The integral from the horizon to twice that. Its early window is the first half."""
        return self.weighted(state, 0, {1.0: (0, 0), 1.5: (1, 1), 2.0: (1, 0)})

    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        return [self._cut_bias(state), *super().biases(state, estimate)]

    def _cut_bias(self, state: LadderState) -> Bias:
        """What the check adds to the integral, and what a geometric series would add to that."""
        check = state.samples[START_CHECK].tally
        second_half = np.abs(check.late) / check.count
        first_half = np.abs(check.total - check.late) / check.count
        of_second_half = check.variance_of(check.late, check.late_squares)
        variance = (np.sqrt(check.variance) + 2 * np.sqrt(of_second_half)) ** 2
        size = np.abs(check.mean) + 2 * second_half
        noise = np.sqrt(variance / check.count)
        measured = Measurement(size, noise, check.count)
        falls_slowly = Measurement(second_half - _MOST_KEPT * first_half, noise, check.count).significant > 0
        falls_slowly |= ~np.isfinite(check.missing).all()  # the paths blew up
        return Bias(
            bound=np.where(falls_slowly, np.inf, size + noise),
            significant=np.where(falls_slowly, np.inf, measured.significant),
            share=self.tuning.start_share,
            cure=lambda state, aim: self.with_longer_horizon(state),
            source="cutting off the horizon: f grows almost as fast as the discount falls, or its integral is infinite",
            exposure={START_CHECK: 4 * variance},
        )


class MeanPassage(Endless):
    """The mean time of a passage. No path may wait for it in the last part of the horizon."""

    @classmethod
    def serves(cls, request: Request) -> bool:
        return _is_endless(request) and isinstance(request.problem.timing, Passage)

    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        return self.weighted(state, level, {1 - _LAST_SHARE: (1, 1), 1.0: (1, 0)})

    def check_start(self, state: LadderState) -> LadderState | None:
        """A longer horizon while a path still waits."""
        if not self._has_waiting(state):
            return None
        return self.with_longer_horizon(state) or give_up(self, state, NEVER_PASSES)

    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        """A run that is cut short has no bound while a path still waits."""
        size = np.full(len(estimate.value), np.inf if self._has_waiting(state) else 0.0)
        cut = Bias(
            bound=size,
            significant=size,
            share=self.tuning.start_share,
            cure=lambda state, aim: self.with_longer_horizon(state),
            source="cutting off the horizon",
        )
        return [cut, *super().biases(state, estimate)]

    def _has_waiting(self, state: LadderState) -> bool:
        """Whether a path of any level waited in the last part of the horizon."""
        drawn = [samples.sums for samples in state.samples[FIRST_LEVEL:] if samples.sums is not None]
        squares = [tally.late_squares[: self.problem.observable.size].max() for tally in drawn]
        return bool(np.sqrt(max(squares, default=0)) > _WAITING * _LAST_SHARE * _horizon(state))
