"""The question of an average over very many stations. A few paths give it, and no single station matters to it."""

import dataclasses
import functools

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.adaptive import first_accuracy
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.question import Question, Request
from jaxrbm.estimators.problems.iterations import Shares
from jaxrbm.estimators.questions.steady_ladder import LEAST_SETTLE_STEPS, SteadyLadder
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.execution.batch import Sampler
from jaxrbm.model.matrices import Sparse
from jaxrbm.paths.schedule import RATIO
from jaxrbm.shapes import Document, Stored

_MANY = 2000  # stations, below which a first round of the usual size is quick anyway
_PATHS = 4  # of each level. The average is normal however few they are
_NOISE = 0.8  # the relative half-width that those give, times the root of the number of stations


@dataclasses.dataclass(frozen=True, kw_only=True)
class _NarrowLadder(SteadyLadder):
    """A ladder whose batches have only a few paths."""

    def to_dict(self) -> Document:
        return super().to_dict() | {"narrow": True}


class WideAverage(SteadyState):
    """The steady state of an affine f whose every output spreads its weight over thousands of stations."""

    has_controls = False

    @classmethod
    def serves(cls, request: Request) -> bool:
        """Whether f averages so many stations, whose noise is so independent, that a few paths reach the tolerance."""
        problem = request.problem
        model = problem.model
        if problem.is_identity or problem.differentiated or problem.observable.faces or model.dim < _MANY:
            return False
        # Noise that a few factors drive does not average out. An f that is not affine may hang on one rare state.
        has_local_noise = isinstance(model.covariance, Sparse) or isinstance(model.factor, Sparse)
        if not has_local_noise or not problem.is_affine or problem.slopes is None:
            return False
        spread = np.linalg.norm(problem.slopes * problem.scales.sizes, axis=1)
        sum_of_parts = np.abs(problem.slopes) @ problem.scales.sizes
        values = np.abs(problem.evaluate(problem.typical_states(8)).mean(axis=1))
        stations_averaged = ratio(np.minimum(values, sum_of_parts), spread) ** 2
        stations_needed = (_NOISE / first_accuracy(request)) ** 2
        return bool(np.all(stations_averaged >= stations_needed))

    def restored(self, stored: Stored) -> LadderState:
        if not stored["ladder"].get("narrow"):
            return super().restored(stored)
        return LadderState.from_dict(stored, _NarrowLadder.from_dict(stored["ladder"]))

    def in_charge(self, state: LadderState) -> Question[LadderState]:
        """A job that a checkpoint shows to have begun with whole batches goes on with them."""
        return self if isinstance(state.ladder, _NarrowLadder) else self._with_whole_batches

    @functools.cached_property
    def _with_whole_batches(self) -> SteadyState:
        return SteadyState(self.request)

    def first_ladder(self, accuracy: float) -> SteadyLadder:
        """The usual ladder with shorter windows, and with steps that need not resolve the very fastest stations."""
        usual = super().first_ladder(accuracy)
        # Even a neglected station gets a quarter of the steps that its time scale would ask for.
        fastest = min(self._fastest_that_matters(accuracy), RATIO * usual.fastest)
        ladder = dataclasses.replace(
            _NarrowLadder(**vars(usual)),
            fastest=fastest,
            # The stations average out the noise, so level 0's window and those of the finer levels can be short.
            horizon=usual.horizon or usual.burn_in / 2,
            late=0.5,
            settle_steps=LEAST_SETTLE_STEPS,
        )
        # For the same reason the steps are as long as they can be without one more level.
        longest_step = self.method.step or self.longest_step()
        return dataclasses.replace(ladder, step=min(longest_step, ladder.longest_resolving_step))

    def _fastest_that_matters(self, accuracy: float) -> float:
        """The shortest time scale that is left when the fastest stations are neglected.

        As many are neglected as together make up at most twice `accuracy` of any output.
        """
        scales = self.problem.scales
        shares_fastest_first = self.station_shares()[:, np.argsort(scales.times)]
        share_of_fastest = np.cumsum(shares_fastest_first, axis=1).max(axis=0)
        neglected = int(np.searchsorted(share_of_fastest, 2 * accuracy))
        # Steps are sized by `own_times`, which lacks stations with no noise. So only the count is carried over.
        own_times = np.sort(scales.own_times)
        return float(own_times[min(neglected, len(own_times) - 1)])

    def begins_with_all_levels(self) -> bool:
        return True

    def outputs_on(self, state: LadderState) -> Outputs:
        return dataclasses.replace(self.request.outputs, least_samples=_PATHS)

    def sampler_on(self, state: LadderState) -> Sampler:
        return dataclasses.replace(super().sampler_on(state), width=_PATHS)

    def least_paths(self, state: LadderState, kind: int) -> int:
        return _PATHS

    def station_shares(self) -> Shares:
        """Each station's share in each output: its slope times its size, over the sum of those."""
        assert self.problem.slopes is not None
        weights = np.abs(self.problem.slopes * self.problem.scales.sizes)
        return ratio(weights, weights.sum(axis=1, keepdims=True))
