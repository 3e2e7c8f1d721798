"""The last stage of a rare tail: the steady state, with a whole weighted ensemble as one sample."""

import dataclasses
import math

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.adaptive import first_accuracy
from jaxrbm.estimators.controller.biases import Bias, Measurement, noise_weight
from jaxrbm.estimators.controller.decision import give_up
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.question import Request
from jaxrbm.estimators.questions import steady_biases
from jaxrbm.estimators.questions.ensemble_ladder import Ensemble, EnsembleLadder, ensemble_ladder
from jaxrbm.estimators.questions.event_times import score_slopes
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.estimators.samples.outputs import Outputs, Sampled
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.execution.tally import Tally
from jaxrbm.model.matrices import Matrix, is_structured
from jaxrbm.shapes import Document, PerOutput, Stored

LARGEST_ENSEMBLE = 2048  # paths

_LEAST_ENSEMBLES = 8  # of each kind of sample
_MOST_SPREAD = 2.0  # the ensembles' variance over their mean squared, up to which their skew can be judged
_MISLED = Stop(
    Cause.MISLED,
    "a few ancestors carry the estimate: the quantity guides the paths badly toward the event, whose "
    "likely way may first fill another station. The value may be far too low",
)


def ensemble_of(state: LadderState) -> Ensemble:
    """How the ensembles of a state on an `EnsembleLadder` are drawn."""
    assert isinstance(state.ladder, EnsembleLadder)
    return state.ladder.ensemble


class Ensembles(SteadyState):
    """A tail probability from weighted ensembles. Its interval has the same terms as a mean's."""

    has_controls = False

    def starting_over(self, state: LadderState, size: int, depth: float, lean: float) -> LadderState:
        """The state that drops its samples, and asks for ensembles of this size, depth and lean."""
        return levels.start_on(self, state, ensemble_ladder(self, state.accuracy, size, depth, lean))

    def decide(self, state: LadderState) -> LadderState:
        """The usual decision, unless the paths were misled. Then the ensembles grow once, and the job gives up next."""
        if levels.diverges(self, state) or not self._is_misled(state):
            return super().decide(state)
        ensemble = ensemble_of(state)
        if ensemble.size >= LARGEST_ENSEMBLE:
            return give_up(self, state, _MISLED)
        return self.starting_over(state, LARGEST_ENSEMBLE, ensemble.depth, ensemble.lean)

    def _is_misled(self, state: LadderState) -> bool:
        """Whether a few ensembles carry the estimate, as when a few ancestors find a way that the score misses."""
        first = state.of_level(0).tally
        matters = first.mean > self.request.outputs.flat(self.tolerance.atol)
        is_spread = first.variance > _MOST_SPREAD * first.mean**2
        return bool(np.any((matters & is_spread)[: self.problem.observable.size]))

    # Its paths.

    def outputs_on(self, state: LadderState) -> Outputs:
        """The outputs that were asked for, of which a sample is the weighted mean of a whole batch."""
        plain = self.request.outputs
        ensemble = ensemble_of(state)

        def samples(draws: Draws) -> Sampled:
            of_paths = plain.samples(draws)
            return Sampled(of_paths.values.mean(axis=-1, keepdims=True), of_paths.size.mean(axis=-1, keepdims=True))

        def unseen_jump(value: PerOutput) -> PerOutput:
            """An event beyond the lightest paths is as rare as they are, if another output shows that they climb."""
            chances = value[: self.problem.observable.size]
            do_climb = np.any((chances > 0) & (chances < math.exp(-ensemble.depth / 2)))
            jumps = np.where((chances == 0) & do_climb, ensemble.size * math.exp(-ensemble.depth), ensemble.depth / 2)
            return np.concatenate([jumps, plain.unseen_jump(value)[len(chances) :]])

        return dataclasses.replace(
            plain, samples=samples, unseen_jump=unseen_jump, group=ensemble.size, least_samples=_LEAST_ENSEMBLES
        )

    def sampler_on(self, state: LadderState) -> Sampler:
        plain = super().sampler_on(state)
        ensemble = ensemble_of(state)
        inputs = plain.inputs._replace(inverse=self._work_on_its_way(ensemble), score=self.problem.observable)
        return dataclasses.replace(plain, inputs=inputs, width=ensemble.size, group=ensemble.size)

    def _work_on_its_way(self, ensemble: Ensemble) -> Matrix | None:
        """The matrix by which work upstream counts in the score. It is R^-1, with far slower stations scaled down.

        Those always have much work, which would drown the rest.
        """
        problem = self.problem
        if not ensemble.approach or problem.inverse is None or is_structured(problem.inverse):
            return problem.inverse
        sizes = problem.scales.sizes
        is_in_score = score_slopes(problem, problem.typical_states(32)).any(axis=1)
        weights = np.minimum(1, ratio(np.full_like(sizes, sizes[is_in_score].max()), sizes))
        identity = np.eye(problem.model.dim)
        return np.asarray(identity + (np.asarray(problem.inverse) - identity) * weights, problem.model.dtype)

    def least_paths(self, state: LadderState, kind: int) -> int:
        """Level 0 has three times the ensembles of the others, so that it shows whether the paths were misled."""
        least = super().least_paths(state, kind)
        return 3 * least if kind == FIRST_LEVEL else least

    # Its errors.

    def start_bias(self, state: LadderState, estimate: Estimate) -> Bias:
        """What the first quarter of level 0's window lacks: a third of what the window gained after that."""
        first = estimate.tallies[0]
        variance = first.variance_of(first.late, first.late_squares) / 3**2
        measured = Measurement(np.abs(first.late) / first.count / 3, np.sqrt(variance / first.count), first.count)
        exposure = {FIRST_LEVEL: noise_weight(len(variance)) * variance}
        return steady_biases.start_bias(self, measured, exposure, steady_biases.remembers_start(self, state))

    def hit_size(self, first: Tally) -> PerOutput:
        """An ensemble holds many hits, and the variance of a Poisson sum over its mean is the size of one."""
        return np.asarray(np.minimum(super().hit_size(first), ratio(first.variance, first.mean)))

    def covariance_gain(self, state: LadderState) -> float:
        """A tail moves with the covariance by its depth."""
        return ensemble_of(state).depth

    def settings(self, state: LadderState) -> Document:
        return super().settings(state) | {"sampling": "weighted ensemble", "ensemble": ensemble_of(state)._asdict()}


class ScoutedEnsembles(Ensembles):
    """Ensembles from the first sample on, for an event whose depth and lean another job has found."""

    def __init__(self, request: Request, found: Ensemble):
        super().__init__(request)
        self._found = found

    def begin(self) -> LadderState:
        accuracy = first_accuracy(self.request)
        empty = LadderState(ladder=self.first_ladder(accuracy), accuracy=accuracy)
        return self.starting_over(empty, self._found.size, self._found.depth, self._found.lean)

    def restored(self, stored: Stored) -> LadderState:
        return LadderState.from_dict(stored, EnsembleLadder.from_dict(stored["ladder"]))
