"""Tail probabilities: by plain sampling, or by weighted ensembles where that would cost more.

A job begins with plain samples. If they show a rare event, a few ensembles scout for its depth and for
the score that leads paths to it best. Then the usual controller runs with an ensemble as its sample,
so the interval has the same terms as a mean's.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.adaptive import AdaptiveJob
from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.ladder import AdaptiveMLMC, Ensemble, Ladder
from jaxrbm.estimators.problem import Problem, Tolerance
from jaxrbm.estimators.sampling import Samples, Summary
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.model import linear
from jaxrbm.paths.schedule import RATIO, Schedule
from jaxrbm.shapes import Columns, Document, PerOutput

_RARE = 5e-3  # a probability above which plain sampling is kept, whatever the tolerance
_PLAIN_LOOKS = 2e5  # independent looks that cost as much as the fewest ensembles
_LEANS = (0.0, 0.4, 1.0)
_SCOUTS = 4  # ensembles for each lean
_DEPTHS = (8.0, 70.0)  # float32 holds weights down to exp(-87)
_SPARE_DEPTH = 2.5  # so that several paths are beyond the last threshold
_MOST_SPREAD = 2.0  # the ensembles' variance over their mean squared, beyond which their skew cannot be judged
_LARGEST = 2048  # paths in an ensemble


def is_one_tail(problem: Problem) -> bool:
    """Whether f compares one quantity with one or more thresholds."""
    if not problem.observable.has_margin or problem.differentiated:
        return False
    margins = problem.margins(problem.typical_states(8))
    with np.errstate(invalid="ignore"):
        moves = margins - margins[:, :1]
        return bool(np.all(np.abs(moves - moves[0]) <= 1e-5 * np.abs(margins).max()) and np.isfinite(moves).all())


class EnsembleProblem(Problem):
    """A problem whose sample is the weighted mean of a batch of paths."""

    least_samples = 8

    def __init__(self, plain: Problem, ensemble: Ensemble):
        vars(self).update(vars(plain), group=ensemble.size, depth=ensemble.depth)

    depth: float

    @property
    def width(self) -> int:
        return self.group

    def sampler(
        self, starts: Float[np.ndarray, "2 d"], *, ordered: bool = False, warm: bool = False, controlled: bool = False
    ) -> Sampler:
        plain = super().sampler(starts, ordered=ordered, warm=warm)
        return dataclasses.replace(plain, inputs=plain.inputs._replace(inverse=self.inverse, score=self.observable))

    def samples(self, draws: Draws) -> tuple[Float[np.ndarray, "2 outputs samples"], Columns]:
        values, size = super().samples(draws)
        return values.mean(axis=-1, keepdims=True), size.mean(axis=-1, keepdims=True)

    def unseen_jump(self, value: PerOutput) -> PerOutput:
        """An event beyond the lightest paths is as rare as they are, if another output shows that they do climb."""
        climbs = np.any((value > 0) & (value < math.exp(-self.depth / 2)))
        return np.where((value == 0) & climbs, self.group * math.exp(-self.depth), self.depth / 2)


class TailJob(AdaptiveJob):
    """The default estimator for one quantity and its thresholds.

    Attributes:
        stage: "plain", "scouting" or "ensemble"; or "kept", for plain samples that are not to be dropped.
    """

    def __init__(self, problem: Problem, method: AdaptiveMLMC, tolerance: Tolerance):
        self._plain, self.stage = problem, "plain"
        super().__init__(problem, method, tolerance)

    def _use(self, ladder: Ladder) -> None:
        self.problem = self._plain if ladder.ensemble is None else EnsembleProblem(self._plain, ladder.ensemble)
        super()._use(ladder)

    def least_paths(self, level: int) -> int:
        return super().least_paths(level) * (3 if level == 0 and self.stage == "ensemble" else 1)

    def decide(self) -> None:
        if self.stage == "plain" and self._is_rare():
            self._scout(self._first_depth())
        elif self.stage == "scouting":
            self._choose()
        elif self.stage == "ensemble" and not self.diverges() and self._is_misled():
            self._enlarge()
        else:
            super().decide()

    # From plain samples to ensembles.

    def _is_rare(self) -> bool:
        """Whether plain samples would cost more than ensembles, by the first level's so far."""
        if self.diverges() or not self.problem.scales.settled:
            return False
        p, rtol, atol = self.samples[1].tally.mean, *map(self.problem.flat, self.tolerance)
        # Hits come in bursts, so it takes about three times the looks that independent ones would.
        looks = np.where(
            p > 0, ratio(3 * 2**2 * p, (atol + rtol * p) ** 2, np.inf), ratio(np.full_like(p, 3), atol, np.inf)
        )
        return bool(np.any((p < _RARE) & (looks > _PLAIN_LOOKS)))

    @functools.cached_property
    def _typical_margins(self) -> Columns:
        return self._plain.margins(self._plain.typical_states(256))

    def _first_depth(self) -> float:
        """As if the quantity were exponential, with the spread that it has over typical states."""
        margins, atol = self._typical_margins, self.problem.flat(self.tolerance.atol)
        guess = 1 + ratio(-margins.mean(axis=1), margins.std(axis=1))
        return float(np.clip(np.minimum(guess, -np.log(np.maximum(atol, 1e-300))).max() + _SPARE_DEPTH, *_DEPTHS))

    @functools.cached_property
    def _interval(self) -> float:
        """Between resamplings: the time in which noise moves the quantity by about its spread."""
        problem, model = self._plain, self._plain.model
        states = problem.typical_states(32)
        nudge = problem.scales.sizes[:, None] / 8
        changes = [
            problem.margins(states + nudge * (np.arange(model.dim) == i)[:, None])[0]
            for i in range(min(model.dim, 256))
        ]
        slopes = np.zeros_like(states)
        slopes[: len(changes)] = ratio(np.array(changes) - problem.margins(states)[0], nudge[: len(changes)])
        noise = linear.quadratic_form(model.covariance, model.factor, slopes).mean()
        return min(float(self._typical_margins[0].var() / noise) if noise > 0 else math.inf, problem.scales.slowest / 2)

    def _ladder_for(self, depth: float, lean: float, size: int) -> Ladder:
        # A path that is exp(-depth) rare has taken about depth / 4 relaxation times to get there.
        climb = depth / 4 * self._plain.scales.relaxation_time
        ladder = self._first_ladder()
        interval = self._interval or ladder.step
        step = self.method.step or min(ladder.step, interval / RATIO)
        return dataclasses.replace(ladder, step=step, ensemble=Ensemble(size, depth, lean, interval, climb))

    @property
    def _leans(self) -> tuple[float, ...]:
        """Work from upstream can count only where R^-1 is at hand, and matters only where there is any."""
        spills = self._plain.inverse is not None and np.any(
            linear.multiply(self._plain.dynamics.spill, np.ones((self._plain.model.dim, 1)))
        )
        return _LEANS if spills else _LEANS[:1]

    def _scout(self, depth: float) -> None:
        size = (
            512 if self.problem.model.dim <= 8 else 256
        )  # some ten paths for each factor e, and fewer if they are costly
        self.stage, self.latest, self.expected = "scouting", None, 0.0
        self.begin_again(self._ladder_for(depth, 0.0, size))
        self.samples = [Samples(self.first_stream + kind, _SCOUTS * size) for kind in range(len(self._leans))]

    def schedule(self, kind: int) -> Schedule:
        ensemble = self.ladder.ensemble
        if self.stage != "scouting" or ensemble is None:
            return super().schedule(kind)
        short = dataclasses.replace(self.ladder, horizon=self.ladder.burn_in + ensemble.climb)
        return dataclasses.replace(short, ensemble=ensemble._replace(lean=self._leans[kind])).schedule(0)

    def summariser(self, kind: int) -> Callable[[Draws], Tally]:
        if self.stage != "scouting":
            return super().summariser(kind)
        assert self.ladder.ensemble is not None
        floor = np.maximum(self.problem.flat(self.tolerance.atol), math.exp(-self.ladder.ensemble.depth - _SPARE_DEPTH))
        return functools.partial(_tally_of_logs, self.problem, np.minimum(floor, 1))

    def _choose(self) -> None:
        """All leans have the same mean, so the one whose logarithm is highest on average varies least."""
        ensemble, logs = self.ladder.ensemble, [samples.tally.mean for samples in self.samples]
        assert ensemble is not None
        best = int(np.argmax(np.sum(logs, axis=1)))
        needed = -float(logs[best].min())
        if needed > ensemble.depth - 1 and ensemble.depth < _DEPTHS[1]:
            self._scout(min(1.6 * ensemble.depth, _DEPTHS[1]))
            return
        self.stage = "ensemble"
        self.begin_again(
            self._ladder_for(float(np.clip(needed + _SPARE_DEPTH, *_DEPTHS)), self._leans[best], ensemble.size)
        )

    # When ensembles cannot be trusted.

    def _is_misled(self) -> bool:
        """Whether a few ensembles carry the estimate, as when a few ancestors find a way that the score misses."""
        first = self.samples[1].tally
        matters = first.mean > self.problem.flat(self.tolerance.atol)
        return bool(np.any(matters & (first.variance > _MOST_SPREAD * first.mean**2)))

    def _enlarge(self) -> None:
        ensemble = self.ladder.ensemble
        assert ensemble is not None
        if ensemble.size < _LARGEST:
            self.begin_again(self._ladder_for(ensemble.depth, ensemble.lean, _LARGEST))
            return
        self.give_up(
            "a few ancestors carry the estimate: the quantity guides the paths badly toward the event, whose "
            "likely way may first fill another station. The value may be far too low"
        )

    def summary(self) -> Summary | None:
        return None if self.stage == "scouting" else super().summary()

    def settings(self) -> Document:
        ensemble = self.ladder.ensemble
        own = (
            {"sampling": "plain"}
            if ensemble is None
            else {"sampling": "weighted ensemble", "ensemble": ensemble._asdict()}
        )
        return super().settings() | own

    def state(self) -> Document:
        return super().state() | {"stage": self.stage}

    def restore(self, state: Document) -> None:
        self.stage = state.get("stage", "kept")
        super().restore(state)


def _tally_of_logs(problem: Problem, floor: PerOutput, draws: Draws) -> Tally:
    tally = problem.tally(draws)
    return tally._replace(total=np.log(tally.total + floor))
