"""The question of finite times: E f(Y(t)) from a given start."""

import dataclasses
import math

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.adaptive import Adaptive
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, Ladder, LadderState
from jaxrbm.estimators.controller.question import Request, sharpened
from jaxrbm.estimators.methods import AdaptiveMLMC
from jaxrbm.estimators.problems.lost_steps import lost_to_round_off
from jaxrbm.estimators.problems.timing import AtTimes
from jaxrbm.estimators.samples import summing
from jaxrbm.estimators.samples.summing import SampleKind
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resolution, Schedule
from jaxrbm.paths.strata import variance_with_turns
from jaxrbm.shapes import PerOutput

_LEAST_PATHS = 128  # of each level. A path is one look here, where in the steady state it is an average
_LAST_LEVEL_GAIN = 2.0  # on an error of the last level's paths, which count 5/3 in the estimate
_HARMLESS = 1e-3  # of the spread of a passage's score, which rounding may move it by
_LEAST_SOFTNESS = 1e-6  # of an event at the time 0


class FiniteTimes(Adaptive):
    """E f(Y(t)) at given times. Each level runs from the start to the last time, and all the times share it."""

    def __init__(self, request: Request):
        """Refuses a method that has no meaning at finite times."""
        if not isinstance(request.method, AdaptiveMLMC):
            raise InputError(
                "the paper's method is for the steady state; with at= or discount=, use the default method"
            )
        if request.method.burn_in is not None or request.method.horizon is not None:
            raise InputError("burn_in and horizon are for the steady state, and have no meaning with at= or discount=")
        super().__init__(request)
        assert isinstance(request.problem.timing, AtTimes)
        self.timing = request.problem.timing
        self._lost: dict[float, PerOutput] = {}  # to round-off, by the step

    @classmethod
    def serves(cls, request: Request) -> bool:
        return isinstance(request.problem.timing, AtTimes)

    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        return self.schedule_for(self.timing, state.ladder, level)

    def schedule_for(self, timing: AtTimes, ladder: Ladder, level: int) -> Schedule:
        """A phase up to each time or jump, in steps that fit it exactly. A level has 4 times the steps of the last."""
        ends = timing.step_ends(self.problem.scales.jumps).tolist()
        slots = {time: slot for slot, time in enumerate(timing.times.tolist())}
        phases: list[Phase] = []
        first_block = 0
        for begin, end in zip([0.0, *ends], ends):
            stretches_at_level_0 = math.ceil((end - begin) / ladder.step / RATIO / STRETCH * (1 - 1e-6))
            blocks = STRETCH * max(stretches_at_level_0 * RATIO**level, 1)
            if first_block + blocks >= 2**30:
                raise InputError(
                    f"a path to the time {end:g} at a step of {ladder.step_of(level):g} has too many steps"
                )
            step = (end - begin) / blocks / RATIO
            phase = Phase(
                first=first_block,
                count=blocks,
                fine=_resolution(ladder, level, step),
                coarse=_resolution(ladder, level - 1, RATIO * step) if level else None,
                start=NONE if phases else 0,
                weights=(1.0, 0.0),
                time=begin,
                slot=slots.get(end, NONE),
            )
            phases.append(phase)
            first_block = phase.end
        return Schedule(tuple(phases))

    def trial_schedule(self, state: LadderState) -> Schedule:
        """Level 0, with each phase sharpened by the same phase of the last level."""
        first = self.level_schedule(state, 0)
        last = self.level_schedule(state, state.ladder.levels - 1)
        return Schedule(tuple(map(sharpened, first.phases, last.phases)))

    def level_kind(self, state: LadderState, level: int) -> SampleKind:
        if len(self.timing.states) == 1:
            return super().level_kind(state, level)
        return summing.paired_kind(self.problem, self.equipment(state).outputs, self.level_schedule(state, level))

    def least_paths(self, state: LadderState, kind: int) -> int:
        """Level 0 goes through all the starts, with a pair of samples from each."""
        least = max(super().least_paths(state, kind), _LEAST_PATHS)
        if kind != FIRST_LEVEL:
            return least
        group = self.equipment(state).outputs.group
        return max(least, 2 * group * math.ceil(len(self.timing.states) / group))

    def as_if_independent(self, tally: Tally) -> Tally:
        if tally.within_pairs is None:
            return tally
        within = tally.within_pairs / tally.count
        states = len(self.timing.states)
        return tally.with_variance(variance_with_turns(tally.variance, within, tally.paths, tally.count, states))

    def round_off_of_states(self, state: LadderState) -> PerOutput:
        """That of the last level's steps. It is known for the outputs of f, and not for their derivatives."""
        finest = state.ladder.step_of(state.ladder.levels - 1)
        if finest not in self._lost:
            self._lost[finest] = lost_to_round_off(self.problem, np.asarray(self.timing.states, float).T, finest)
        f = self.problem.observable
        of_values = _LAST_LEVEL_GAIN * self._lost[finest] * self.timing.has_moved(f)
        if self.timing.is_linear_in_f:
            of_values *= self.timing.weights()[f.copy_numbers]
        elif of_values.any():  # f is then the score, and nothing says what its error does to a passage
            of_values = np.where(of_values > _HARMLESS * self._spread_of_score(), np.inf, 0)
        return np.pad(of_values, (0, self.request.outputs.count - len(of_values)))

    def _spread_of_score(self) -> PerOutput:
        return np.asarray(self.problem.evaluate(self.problem.typical_states(64)).std(axis=1))

    def notes(self) -> list[str]:
        starts = len(self.timing.states)
        if starts == 1:
            return []
        return [f"The paths start from the {starts:,} states in y0 in turn. The interval takes those as given."]


def _resolution(ladder: Ladder, level: int, step: float) -> Resolution:
    """How a path is stepped with a level's iterations, at a step that is fitted to a phase."""
    resolution = Resolution.of(step, ladder.iterations[level], ladder.fastest)
    return dataclasses.replace(resolution, softness=max(resolution.softness, _LEAST_SOFTNESS))
