"""The base of every question that the default method answers. It joins the question to the controller."""

import dataclasses
import functools

from jaxrbm.estimators.controller import decision, levels
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate, level_weights
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, Ladder, LadderState
from jaxrbm.estimators.controller.measuring import lcp_bias, measure, step_bias, summarise
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.question import Level, Request
from jaxrbm.estimators.controller.state import Summary
from jaxrbm.estimators.controller.tuning import tuning_for
from jaxrbm.paths.schedule import STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Accuracy, Document, Stored

_LEAST_SAMPLES_FOR_A_VALUE = 4  # of a level, in a run that is cut short before its first interval


def first_accuracy(request: Request) -> float:
    """The relative accuracy for which a request's first ladder is made."""
    tuning = tuning_for(request.problem.strategy)
    rtol, atol = request.tolerance
    largest = max(request.problem.scales.sizes.max(), 1e-300)
    accuracy = float(rtol.min() + min(atol.min(), largest) / largest)
    return min(max(accuracy, tuning.tightest_accuracy), tuning.loosest_accuracy)


class Adaptive(Multilevel):
    """A question on a ladder, with the beginning, the decision and the result that all such questions share.

    A subclass must write `serves` and `level_schedule`. The defaults of the rest suit paths from a given start.
    """

    # The first ladder.

    def longest_step(self) -> float:
        """The longest first step that resolves the slowest station, and any box or drift."""
        scales = self.problem.scales
        return min(scales.slowest / 4, float(scales.own_times.max()) / 2, scales.longest_step)

    def usual_step(self, accuracy: float) -> float:
        """The first step, unless the user gives one. A coarser one would give levels as noisy as a path."""
        loose = self.tuning.loose_accuracy / (1.5 if self.problem.differentiated else 1)
        steps_in_slowest = 4 if accuracy > loose else 8
        return min(self.problem.scales.slowest / steps_in_slowest, self.longest_step())

    @functools.cached_property
    def starting_accuracy(self) -> float:
        return first_accuracy(self.request)

    @property
    def first_step(self) -> float:
        """The step of the first ladder's level 0."""
        return self.method.step or self.usual_step(self.starting_accuracy)

    def first_steps(self, accuracy: float, may_be_warm: bool) -> Ladder:
        """A plain ladder with no levels yet. `may_be_warm` allows a warm start of the LCP."""
        scales = self.problem.scales
        step = self.usual_step(accuracy)
        chooses_iterations = self.method.iterations is None
        warm = may_be_warm and chooses_iterations
        return Ladder(
            step=self.method.step or step,
            fastest=min(scales.fastest, 4 * scales.longest_step),
            ordered=self.problem.needs_order or (chooses_iterations and self._order_pays(step, warm)),
            warm=warm,
        )

    def first_ladder(self, accuracy: float) -> Ladder:
        return self.first_steps(accuracy, may_be_warm=False)

    def restored(self, stored: Stored) -> LadderState:
        return LadderState.from_dict(stored, Ladder.from_dict(stored["ladder"]))

    def _order_pays(self, step: float, warm: bool) -> bool:
        """Whether to update the faces in turn. On a GPU that must take fewer launches than updating all at once."""
        problem = self.problem
        if not problem.wants_order:
            return False
        if not problem.strategy.side_by_side:
            return True
        error = self.tuning.most_lcp_error / 8
        faces = problem.dynamics.spill.shape[0]
        at_once = problem.convergence(ordered=False, warm=warm).predict(step, error)
        affordable = self.tuning.faces_in_a_turn * at_once // faces  # of iterations in turn
        return affordable > 0 and problem.convergence(ordered=True, warm=warm).predict(step, error) <= affordable

    def begins_with_all_levels(self) -> bool:
        """Whether the finer levels are drawn at once, and do not wait for the checks of level 0."""
        return self.problem.strategy.side_by_side

    def begin(self) -> LadderState:
        """The state that asks for the check of the start and level 0, and for finer levels if waiting saves little."""
        accuracy = self.starting_accuracy
        ladder = self.first_ladder(accuracy)
        state = levels.start_on(self, LadderState(ladder=ladder, accuracy=accuracy), ladder)
        if self.begins_with_all_levels():
            return levels.with_needed_levels(self, state) or state
        if self.remaining(state) < self.tuning.small_work:
            return levels.with_needed_levels(self, state, most=3) or state
        return state

    # The errors and the decisions.

    def start_schedule(self, state: LadderState) -> Schedule:
        """By default one stretch in which no time passes, since a start that is given needs no check."""
        return Schedule((Phase(0, STRETCH, Resolution(0.0, state.ladder.iterations[0]), start=0),))

    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        return [step_bias(self, state, estimate), lcp_bias(self, state, estimate)]

    def decide(self, state: LadderState) -> LadderState:
        return decision.decide(self, state)

    def remaining(self, state: LadderState) -> float:
        return max(super().remaining(state), state.expected_work - state.work)

    def foresees_end(self, state: LadderState) -> bool:
        """The end is foreseen once samples were allotted toward the tolerance."""
        return self.has_interval(state) and state.expected_work > 0

    def has_interval(self, state: LadderState) -> bool:
        return state.latest is not None

    def heeds_budget(self, state: LadderState) -> bool:
        """A budget counts from the first interval on. The checks before it are cheap, and without them it buys none."""
        return self.has_interval(state)

    def without_requests(self, state: LadderState) -> LadderState:
        """The state that asks only for the paths that an interval needs, since its tolerance has changed."""
        least = [self.least_paths(state, kind) for kind in range(len(state.samples))]
        return state.with_targets([max(samples.drawn, paths) for samples, paths in zip(state.samples, least)])

    # The result.

    def summary(self, state: LadderState) -> Summary | None:
        """The estimate from all that has arrived, or that of the last round while some level is being drawn again.

        Before the first interval, the levels that have begun give a value whose bias may be unbounded.
        """
        has_enough = all(samples.drawn >= self.least_paths(state, kind) for kind, samples in enumerate(state.samples))
        if state.latest is not None and (state.stop is not None or not has_enough):
            return state.latest
        kinds_begun = 0
        for samples in state.samples:
            if samples.sums is None or samples.sums.count < _LEAST_SAMPLES_FOR_A_VALUE:
                break
            kinds_begun += 1
        if kinds_begun <= FIRST_LEVEL or levels.diverges(self, state):
            return None
        return summarise(self, state, measure(self, state, level_count=kinds_begun - FIRST_LEVEL))

    def ladder_settings(self, state: LadderState) -> Document:
        """What a result's settings say of the ladder."""
        return {"step": state.ladder.step, "levels": state.ladder.levels}

    def settings(self, state: LadderState) -> Document:
        rtol, atol = self.tolerance.plain()
        method = {"method": "adaptive", "rtol": rtol, "atol": atol, "plan": self.problem.strategy.name}
        return method | self.ladder_settings(state) | self.problem.timing.settings()

    def levels(self, state: LadderState) -> list[Level]:
        weights = level_weights(state.ladder.levels).tolist()
        return [Level(FIRST_LEVEL + level, weight) for level, weight in enumerate(weights)]

    def identity_settings(self) -> tuple[object, ...]:
        return dataclasses.asdict(self.method), *self.tolerance.plain()


def continued(job: Job, rtol: Accuracy | None, atol: Accuracy | None) -> Job:
    """A new job with all the samples of this one, at work toward another tolerance. A setting that is None stays."""
    before = job.asked
    assert isinstance(before, Adaptive) and isinstance(job.state, LadderState)
    request = dataclasses.replace(
        before.request,
        rtol=before.tolerance.rtol if rtol is None else rtol,
        atol=before.tolerance.atol if atol is None else atol,
    )
    question = type(before)(request)
    state = dataclasses.replace(job.state, stop=None, expected_work=0.0)
    if question.tolerance.plain() != before.tolerance.plain():
        in_charge = question.in_charge(state)
        assert isinstance(in_charge, Adaptive)
        state = in_charge.without_requests(state)
    return Job(question, state)
