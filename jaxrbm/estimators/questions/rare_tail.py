"""The question of a tail probability, which has up to three stages.

A job begins with plain samples. If they show a rare event, a few ensembles scout for its depth and for the score
that leads paths to it best. Then `Ensembles` estimates it. The class of a state's ladder says which stage it is in.
"""

import dataclasses
import math

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.question import Question, Request
from jaxrbm.estimators.controller.state import Samples, Summary
from jaxrbm.estimators.questions.ensemble_ladder import EnsembleLadder, ensemble_ladder
from jaxrbm.estimators.questions.ensembles import Ensembles, ensemble_of
from jaxrbm.estimators.questions.steady_ladder import SteadyLadder
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.estimators.samples.outputs import Outputs, Sampled
from jaxrbm.estimators.samples.summing import SampleKind, plain_kind
from jaxrbm.execution.batch import Draws
from jaxrbm.model import linear
from jaxrbm.shapes import Document, Stored

_RARE = 5e-3  # a probability above which plain sampling is kept, whatever the tolerance
_PLAIN_LOOKS = 2e5  # independent looks that cost as much as the fewest ensembles
_LEANS = (0.0, 0.4, 1.0)
_SCOUTS = 4  # ensembles for each lean
_LEAST_DEPTH = 8.0
_MOST_DEPTH = 70.0  # float32 holds weights down to exp(-87)
_SPARE_DEPTH = 2.5  # so that several paths are beyond the last threshold


@dataclasses.dataclass(frozen=True, kw_only=True)
class _PlainLadder(SteadyLadder):
    """The ladder of plain samples that may yet be dropped for ensembles."""

    @property
    def stage(self) -> str:
        return "plain"


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ScoutingLadder(EnsembleLadder):
    """The ladder of the scouts. They use its level 0 alone."""

    @property
    def stage(self) -> str:
        return "scouting"


_LADDER_OF_STAGE: dict[str, type[SteadyLadder]] = {
    "plain": _PlainLadder,
    "scouting": _ScoutingLadder,
    "ensemble": EnsembleLadder,
    "kept": SteadyLadder,
}


class RareTail(SteadyState):
    """P(quantity > threshold) in the steady state. This class itself answers for the stage of plain samples."""

    def __init__(self, request: Request):
        super().__init__(request)
        self.scouting = Scouting(request)

    @classmethod
    def serves(cls, request: Request) -> bool:
        """Whether f compares one quantity with one or more thresholds. Then all its margins move together."""
        problem = request.problem
        if not problem.observable.has_margin or problem.differentiated:
            return False
        margins = problem.event_margins(problem.typical_states(8))
        with np.errstate(invalid="ignore"):
            moves = margins - margins[:, :1]
            move_together = np.abs(moves - moves[0]) <= 1e-5 * np.abs(margins).max()
        return bool(np.all(move_together & np.isfinite(moves)))

    def restored(self, stored: Stored) -> LadderState:
        return LadderState.from_dict(stored, _LADDER_OF_STAGE[stored["stage"]].from_dict(stored["ladder"]))

    def in_charge(self, state: LadderState) -> Question[LadderState]:
        if isinstance(state.ladder, _ScoutingLadder):
            return self.scouting
        if isinstance(state.ladder, EnsembleLadder):
            return self.scouting.next_stage
        return self

    def first_ladder(self, accuracy: float) -> SteadyLadder:
        return _PlainLadder(**vars(super().first_ladder(accuracy)))

    def decide(self, state: LadderState) -> LadderState:
        if isinstance(state.ladder, _PlainLadder) and self._is_rare(state):
            return self.scouting.at_depth(state, self._first_depth())
        return super().decide(state)

    def _is_rare(self, state: LadderState) -> bool:
        """Whether plain samples would cost more than ensembles, by what level 0 has shown so far."""
        if levels.diverges(self, state) or not self.problem.scales.settled:
            return False
        chance = state.of_level(0).tally.mean
        rtol, atol = map(self.request.outputs.flat, self.tolerance)
        # Hits come in bursts, so it takes about three times the looks that independent ones would.
        looks_if_seen = ratio(3 * 2**2 * chance, (atol + rtol * chance) ** 2, np.inf)
        looks_if_unseen = ratio(np.full_like(chance, 3), atol, np.inf)  # the rule of three
        looks = np.where(chance > 0, looks_if_seen, looks_if_unseen)
        return bool(np.any((chance < _RARE) & (looks > _PLAIN_LOOKS)))

    def _first_depth(self) -> float:
        """The depth of the first scouts: a guess at minus the logarithm of the rarest probability, and a spare."""
        margins = self.problem.event_margins(self.problem.typical_states(256))
        # A margin is the quantity less its threshold, so this is how many spreads the threshold lies above the mean.
        spreads_above_mean = ratio(-margins.mean(axis=1), margins.std(axis=1))
        # An exponential quantity's mean is one spread, and it exceeds k spreads with the chance exp(-k).
        depth_if_exponential = 1 + spreads_above_mean
        depth_of_atol = -np.log(np.maximum(self.request.outputs.flat(self.tolerance.atol), 1e-300))
        return _with_spare(float(np.minimum(depth_if_exponential, depth_of_atol).max()))

    def settings(self, state: LadderState) -> Document:
        return super().settings(state) | {"sampling": "plain"}


class Scouting(Ensembles):
    """The second stage of a rare tail. Each lean is a kind of sample, of which a few short ensembles are drawn.

    The outputs of this stage are the logarithms of the probabilities. All leans give the same mean probability, so
    the one whose logarithm is highest on average varies least.
    """

    def __init__(self, request: Request):
        super().__init__(request)
        self.next_stage = Ensembles(request)

    def _leans(self) -> tuple[float, ...]:
        """The leans to try. Work from upstream can count only where R^-1 is at hand, and there is any."""
        problem = self.problem
        if problem.inverse is None:
            return (0.0,)
        has_upstream = np.any(linear.multiply(problem.dynamics.spill, np.ones((problem.model.dim, 1))))
        return _LEANS if has_upstream else (0.0,)

    def at_depth(self, state: LadderState, depth: float) -> LadderState:
        """The state that drops its samples and its estimate, and asks for scouts of this depth."""
        size = 512 if self.problem.model.dim <= 8 else 256  # some ten paths for each factor e, or fewer if costly
        ladder = _ScoutingLadder(**vars(ensemble_ladder(self, state.accuracy, size, depth, lean=0.0)))
        state = levels.start_on(self, state, ladder)
        scouts = tuple(Samples(state.first_stream + number, _SCOUTS * size) for number in range(len(self._leans())))
        return dataclasses.replace(state, samples=scouts, latest=None, expected_work=0.0)

    def kind(self, state: LadderState, number: int) -> SampleKind:
        """The scouts of one lean: ensembles of level 0, whose window is only as long as their burn-in."""
        ladder = state.ladder
        assert isinstance(ladder, _ScoutingLadder)
        leaning = ladder.ensemble._replace(lean=self._leans()[number])
        short = dataclasses.replace(ladder, horizon=ladder.burn_in + ladder.climb, ensemble=leaning)
        return plain_kind(self.problem, self.equipment(state).outputs, short.first_schedule())

    def outputs_on(self, state: LadderState) -> Outputs:
        """The logarithms of the probabilities that an ensemble gives."""
        probabilities = super().outputs_on(state)
        # A probability that is too small to matter, or that the ensemble cannot reach, counts as this floor.
        unreachable = math.exp(-ensemble_of(state).depth - _SPARE_DEPTH)
        floor = np.clip(probabilities.flat(self.tolerance.atol), unreachable, 1)

        def logarithms(draws: Draws) -> Sampled:
            sampled = probabilities.samples(draws)
            return sampled._replace(values=np.log(sampled.values + floor[:, None]))

        return dataclasses.replace(probabilities, samples=logarithms)

    def decide(self, state: LadderState) -> LadderState:
        """Scout deeper if the rarest output was at the edge of reach, or else go on with the best lean."""
        ensemble = ensemble_of(state)
        mean_logarithms = [samples.tally.mean for samples in state.samples]
        best = int(np.argmax(np.sum(mean_logarithms, axis=1)))
        depth_of_event = -float(mean_logarithms[best].min())
        if depth_of_event > ensemble.depth - 1 and ensemble.depth < _MOST_DEPTH:
            return self.at_depth(state, min(1.6 * ensemble.depth, _MOST_DEPTH))
        return self.next_stage.starting_over(state, ensemble.size, _with_spare(depth_of_event), self._leans()[best])

    def without_requests(self, state: LadderState) -> LadderState:
        """The scouts are needed whatever the tolerance."""
        return state

    def summary(self, state: LadderState) -> Summary | None:
        return None


def _with_spare(depth_of_event: float) -> float:
    """The depth of an ensemble that is to reach an event of this depth."""
    return float(np.clip(depth_of_event + _SPARE_DEPTH, _LEAST_DEPTH, _MOST_DEPTH))
