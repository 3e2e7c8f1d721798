"""The question of finite times: E f(Y(t)) from a given start."""

import dataclasses
import math

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.adaptive import Adaptive
from jaxrbm.estimators.controller.ladder import Ladder, LadderState
from jaxrbm.estimators.controller.question import Request, sharpened
from jaxrbm.estimators.methods import AdaptiveMLMC
from jaxrbm.estimators.problems.timing import AtTimes
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resolution, Schedule

_LEAST_PATHS = 128  # of each level. A path is one look here, where in the steady state it is an average
_LEAST_SOFTNESS = 1e-6  # of an event at the time 0


class FiniteTimes(Adaptive):
    """E f(Y(t)) at given times. Each level runs from the start to the last time, and all the times share it."""

    def __init__(self, request: Request):
        """Refuses a method that has no meaning at finite times."""
        if not isinstance(request.method, AdaptiveMLMC):
            raise InputError("the paper's method is for the steady state; with at=, use the default method")
        if request.method.burn_in is not None or request.method.horizon is not None:
            raise InputError("burn_in and horizon are for the steady state, and have no meaning with at=")
        super().__init__(request)
        assert isinstance(request.problem.timing, AtTimes)
        self.timing = request.problem.timing

    @classmethod
    def serves(cls, request: Request) -> bool:
        return isinstance(request.problem.timing, AtTimes)

    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        """A phase up to each time or jump, in steps that fit it exactly. A level has 4 times the steps of the last."""
        ladder = state.ladder
        ends = self.timing.step_ends(self.problem.scales.jumps).tolist()
        slots = {time: slot for slot, time in enumerate(self.timing.times.tolist())}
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

    def least_paths(self, state: LadderState, kind: int) -> int:
        return max(super().least_paths(state, kind), _LEAST_PATHS)

    def notes(self) -> list[str]:
        starts = len(self.timing.states)
        if starts == 1:
            return []
        return [f"Each path starts from one of the {starts:,} states in y0. The interval takes those as given."]


def _resolution(ladder: Ladder, level: int, step: float) -> Resolution:
    """How a path is stepped with a level's iterations, at a step that is fitted to a phase."""
    resolution = Resolution.of(step, ladder.iterations[level], ladder.fastest)
    return dataclasses.replace(resolution, softness=max(resolution.softness, _LEAST_SOFTNESS))
