"""The question of the steady state: E f(Y) in the long run."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.adaptive import Adaptive
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.decision import give_up
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.measuring import lcp_bias, step_bias
from jaxrbm.estimators.controller.question import Request
from jaxrbm.estimators.questions import steady_biases, together
from jaxrbm.estimators.questions.steady_biases import BURN_IN, steady_ladder
from jaxrbm.estimators.questions.steady_ladder import LEAST_SETTLE_STEPS, MOST_SETTLE_STEPS, SteadyLadder
from jaxrbm.estimators.samples import controls, summing
from jaxrbm.estimators.samples.summing import SampleKind
from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL
from jaxrbm.model.rbm import is_classic
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.schedule import RATIO, STRETCH, Schedule
from jaxrbm.shapes import Document, Stored

UNSETTLED = Stop(
    Cause.UNSETTLED, "the paths do not settle: those from two starts never meet, so the model may be unstable"
)
_UNSETTLED_OR_STUCK = UNSETTLED._replace(
    message=f"{UNSETTLED.message}. If the drift and the noise both vanish at a face, a path that starts there stays; "
    "then move that face a little inside, as with lower=1e-6"
)

_UNSETTLED_STEPS = 256  # in the burn-in of a model that a pilot run never saw settle
_LEAST_FOR_CONTROLS = 64  # paths of level 0: a fold's nine coefficients are fitted on three quarters of them
_FAINT = 0.25  # of its size: if the others spill no more into any station, the work's controls add nothing
# A differentiated f has control variates up to so many outputs, or up to so many outputs times stations.
_CONTROLLED_OUTPUTS = 16
_CONTROL_WEIGHTS = 2**16


class SteadyState(Adaptive):
    """E f(Y) in the long run, from time averages along paths that have forgotten their start."""

    @classmethod
    def serves(cls, request: Request) -> bool:
        return True

    def restored(self, stored: Stored) -> LadderState:
        return LadderState.from_dict(stored, SteadyLadder.from_dict(stored["ladder"]))

    # Its schedules.

    def first_ladder(self, accuracy: float) -> SteadyLadder:
        """The first steps, with a burn-in of a few relaxation times, and the steps for which fine levels settle."""
        problem = self.problem
        burn_in = BURN_IN * problem.scales.relaxation_time
        if not problem.scales.settled:  # the job will give up after its first round, however long that is
            burn_in = min(burn_in, _UNSETTLED_STEPS * self.usual_step(accuracy))
        # A station that is too slow for a level has a bias there of about one over these steps.
        settle_steps = min(max(1 << round(math.log2(10 / accuracy)), LEAST_SETTLE_STEPS), MOST_SETTLE_STEPS)
        if settle_steps > self.tuning.halved_settle_steps:
            settle_steps //= 2
        # The mean push is known only by the formula. A derivative's iterations start from nothing, and the residual
        # must speak for them too.
        is_plain = not problem.differentiated and is_classic(problem.model)
        return SteadyLadder(
            **vars(self.first_steps(accuracy, may_be_warm=is_plain)),
            burn_in=self.method.burn_in or burn_in,
            horizon=self.method.horizon,
            settle_steps=settle_steps,
            work_controls=not (is_plain and self._is_faintly_linked()),
            # Where paths never meet, a level's difference can overshoot, which its early window does not show.
            settle_share=SteadyLadder.settle_share if problem.paths_meet else 1.0,
            least_kept=self._least_kept(),
        )

    def _least_kept(self) -> float:
        """How far a level may be cut. Noise that depends on the state shifts the law slowly, however short the step.

        A level's early window shows what the next misses if that keeps a quarter. At a jump or a layer of the noise
        that measure is too rough, and no level is cut.
        """
        if self.problem.model.volatility is None:
            return 0.0
        return 1.0 if self.problem.layers.is_rough else 1 / RATIO

    def _is_faintly_linked(self) -> bool:
        """Whether each station's work is nearly its own queue, in a model so large that R^-1 is a cost."""
        problem = self.problem
        if problem.model.dim <= SMALL or not problem.is_monotone:
            return False
        sizes = problem.scales.sizes
        spilled_in = linear.multiply(problem.dynamics.spill, sizes[:, None])[:, 0]
        return bool(np.all(spilled_in <= _FAINT * sizes))

    def start_schedule(self, state: LadderState) -> Schedule:
        return steady_ladder(state).start_schedule()

    def level_schedule(self, state: LadderState, level: int) -> Schedule:
        ladder = steady_ladder(state)
        return ladder.finer_schedule(level) if level else ladder.first_schedule(self.has_controls)

    def level_kind(self, state: LadderState, level: int) -> SampleKind:
        """The samples of a level. Those of level 0 keep the sums for control variates, unless a kernel applies them."""
        fits_on_host = level == 0 and self.has_controls and not self.problem.differentiated
        if not fits_on_host:
            return super().level_kind(state, level)
        outputs, sampler = self.equipment(state)
        return summing.controlled_kind(self.problem, outputs, sampler, self.level_schedule(state, level))

    def trial_schedule(self, state: LadderState) -> Schedule:
        """The usual trial, with a third of its window."""
        *burn_in, window = super().trial_schedule(state).phases
        blocks = STRETCH * math.ceil(window.count / STRETCH / 3)
        return Schedule((*burn_in, dataclasses.replace(window, count=blocks)))

    # Its paths.

    @functools.cached_property
    def has_controls(self) -> bool:
        """Whether level 0 has control variates. They need the slopes of f, and a derivative's cost more."""
        problem = self.problem
        if not self.method.control_variates or not (problem.is_identity or problem.slopes is not None):
            return False
        most_outputs = max(_CONTROLLED_OUTPUTS, _CONTROL_WEIGHTS // problem.model.dim)
        return not problem.differentiated or problem.observable.size <= most_outputs

    def sampler_on(self, state: LadderState) -> Sampler:
        sampler = self._sampler_without_weights(steady_ladder(state))
        if not (self.has_controls and self.problem.differentiated):
            return sampler
        return dataclasses.replace(sampler, observer=sampler.observer._replace(controls=self._control_weights))

    def _sampler_without_weights(self, ladder: SteadyLadder) -> Sampler:
        """A sampler whose kernel adds up any control variates, and takes none of them off f."""
        return self.problem.sampler(
            self.problem.scales.starts,
            ordered=ladder.ordered,
            warm=ladder.warm,
            controlled=self.has_controls,
            work_controls=ladder.work_controls,
        )

    @functools.cached_property
    def _control_weights(self) -> Controls:
        """The weights of a derivative's control variates, from a short level 0 on paths of their own."""
        accuracy = self.starting_accuracy
        ladder = self.first_ladder(accuracy)
        iterations = levels.next_iterations(self, LadderState(ladder=ladder, accuracy=accuracy))
        short = dataclasses.replace(ladder, horizon=ladder.burn_in).with_level(iterations)
        sampler = self._sampler_without_weights(ladder)
        if self.problem.strategy.side_by_side:  # the fit then runs on the derivative's kernel
            sampler.moving = self.request.outputs.equip(sampler).moving
        return controls.fitted(self.problem, sampler, short.first_schedule(controlled=True))

    def least_paths(self, state: LadderState, kind: int) -> int:
        least = super().least_paths(state, kind)
        return max(least, _LEAST_FOR_CONTROLS) if kind == FIRST_LEVEL else least

    # Its errors.

    def check_start(self, state: LadderState) -> LadderState | None:
        """A longer burn-in while the paths remember their start. A model that may be unstable is given up at last."""
        if self.problem.scales.settled:
            if not steady_biases.remembers_start(self, state):
                return None
            if (longer := steady_biases.with_longer_burn_in(self, state)) is not None:
                return longer
        if not self.problem.is_monotone and self.method.burn_in is None:
            return give_up(self, state, UNSETTLED if self.problem.paths_meet else _UNSETTLED_OR_STUCK)
        return None

    def start_bias(self, state: LadderState, estimate: Estimate) -> Bias:
        return steady_biases.start_bias_from_check(self, state, steady_biases.remembers_start(self, state))

    def biases(self, state: LadderState, estimate: Estimate) -> list[Bias]:
        return [
            steady_biases.settling_bias(self, state, estimate),  # first, since a new level settles as the last does
            step_bias(self, state, estimate),
            self.start_bias(state, estimate),
            lcp_bias(self, state, estimate),
        ]

    @classmethod
    def ended_together(cls, questions: Sequence[Self], states: Sequence[LadderState]) -> list[LadderState | None]:
        if cls is not SteadyState:  # a question that derives from this one has errors of its own
            return super().ended_together(questions, states)
        return together.ended_states(questions, states)

    def looks_in_a_path(self, state: LadderState) -> float:
        """A path has one independent look for each burn-in's worth of its window."""
        ladder = steady_ladder(state)
        return max(1.0, ladder.window / ladder.burn_in)

    # Its result.

    def ladder_settings(self, state: LadderState) -> Document:
        ladder = steady_ladder(state)
        return {"step": ladder.step, "burn_in": ladder.burn_in, "horizon": ladder.window, "levels": ladder.levels}

    def notes(self) -> list[str]:
        """A warning if the reflection matrix has both signs, so that stability is only observed."""
        kind = self.problem.stability.kind
        if kind is None:
            return []
        return [
            f"Idleness at one station can add to another's work ({kind}). "
            "Nothing proves that the model is stable; the interval rests on its paths having been seen to settle."
        ]
