"""What the controller asks of a question that it answers on a ladder of levels."""

import abc
import dataclasses

import numpy as np
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate, skew_length
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, START_CHECK, Ladder, LadderState
from jaxrbm.estimators.controller.question import Equipment, Request, StoredQuestion
from jaxrbm.estimators.controller.tuning import tuning_for
from jaxrbm.estimators.methods import AdaptiveMLMC
from jaxrbm.estimators.problems.iterations import Shares
from jaxrbm.estimators.samples import summing
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.estimators.samples.summing import SampleKind
from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import PerOutput


def _is_kept(kind: int, before: Ladder | None, after: Ladder) -> bool:
    """Whether a kind of sample is the same on both ladders. It depends on no finer level than its own."""
    levels = max(kind - FIRST_LEVEL, 0) + 1  # the check of the start runs at level 0's step
    return before is not None and before.first_levels(levels) == after.first_levels(levels)


class Multilevel(StoredQuestion[LadderState]):
    """The part of a question that the controller reads.

    A question derives from `Adaptive`, which joins this class to the controller.
    """

    def __init__(self, request: Request):
        super().__init__(request)
        assert isinstance(request.method, AdaptiveMLMC)
        self.method = request.method
        self.tolerance = request.tolerance
        self.tuning = tuning_for(request.problem.strategy)
        # These follow from a ladder alone, and are asked for often.
        self._equipment: dict[object, Equipment] = {}
        self._kinds: tuple[Ladder | None, dict[int, SampleKind]] = (None, {})  # of the last ladder

    # Its schedules.

    @abc.abstractmethod
    def first_ladder(self, accuracy: float) -> Ladder:
        """The ladder, with no levels yet, on which to work toward this relative accuracy."""

    @abc.abstractmethod
    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        """What one sample of a level does. Of the state it may read only the ladder, up to that level."""

    @abc.abstractmethod
    def start_schedule(self, state: LadderState) -> Schedule:
        """What one sample of the check of the start does."""

    def level_kind(self, state: LadderState, level: int) -> SampleKind:
        """The samples of a level: its schedule, and the sums that are kept of it."""
        outputs = self.equipment(state).outputs
        return summing.plain_kind(self.problem, outputs, self.level_schedule(state, level))

    def kind(self, state: LadderState, number: int) -> SampleKind:
        """What `state.samples[number]` are: the check of the start for 0, and else those of level `number - 1`."""
        ladder, kinds = self._kinds
        if ladder is not state.ladder:
            kinds = {own: kind for own, kind in kinds.items() if _is_kept(own, ladder, state.ladder)}
            self._kinds = (state.ladder, kinds)
        if number not in kinds:
            is_start_check = number == START_CHECK
            kinds[number] = (
                self._start_check_kind(state) if is_start_check else self.level_kind(state, number - FIRST_LEVEL)
            )
        return kinds[number]

    def _start_check_kind(self, state: LadderState) -> SampleKind:
        return summing.start_check_kind(self.problem, self.equipment(state).outputs, self.start_schedule(state))

    def costs(self, state: LadderState) -> Float[np.ndarray, " kinds"]:
        """The steps in one path of each kind of sample."""
        return np.array([self.kind(state, number).schedule.steps for number in range(len(state.samples))], float)

    # Its paths.

    def outputs_on(self, state: LadderState) -> Outputs:
        """The outputs as the samples on the state's ladder hold them."""
        return self.request.outputs

    def sampler_on(self, state: LadderState) -> Sampler:
        """What draws plain paths on the state's ladder. The outputs then equip it with what they need."""
        ladder = state.ladder
        return self.problem.sampler(self.problem.scales.starts, ordered=ladder.ordered, warm=ladder.warm)

    def equipment(self, state: LadderState) -> Equipment:
        """The outputs and the sampler for the state's ladder. They are made once for ladders that can share them."""
        key = state.ladder.equipment_key
        if key not in self._equipment:
            outputs = self.outputs_on(state)
            sampler = self.sampler_on(state)
            sampler = dataclasses.replace(sampler, reduction=summing.reduction(self.problem, outputs, sampler))
            self._equipment[key] = Equipment(outputs, outputs.equip(sampler))
        return self._equipment[key]

    def least_paths(self, state: LadderState, kind: int) -> int:
        """The fewest paths of a kind of sample on which an interval may rest."""
        outputs, sampler = self.equipment(state)
        return max(outputs.least_samples * outputs.group, sampler.width)

    # Its errors.

    @abc.abstractmethod
    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        """Every bias of the estimate but round-off, in the order in which they are to be cured."""

    def as_if_independent(self, tally: Tally) -> Tally:
        """The tally of independent samples whose mean is as accurate as that of a level's own."""
        return tally

    def round_off_of_states(self, state: LadderState) -> PerOutput | float:
        """What rounding the paths' states may add to each output's error, beyond a share of its own size."""
        return 0.0

    def check_start(self, state: LadderState) -> LadderState | None:
        """The next state if the samples are unsound for how their paths began, or else None."""
        return None

    def looks_in_a_path(self, state: LadderState) -> float:
        """How many independent chances a path of level 0 has to meet an event."""
        return 1.0

    def hit_size(self, first: Tally) -> PerOutput:
        """How far one rare hit moves a sample, by the tally of level 0."""
        usual_size = ratio(first.squares, first.absolute)
        return np.asarray(np.minimum(usual_size, np.maximum(skew_length(first), np.sqrt(first.variance))))

    def covariance_gain(self, state: LadderState) -> float:
        """The relative error of an output for a unit of relative error in the covariance. For a square it is 2."""
        return 2.0

    def station_shares(self) -> Shares | None:
        """The stations' shares in the outputs, if the LCP is to be judged by those and not by the worst station."""
        return None
