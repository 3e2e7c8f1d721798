"""The levels of the default estimator: their samples, and the changes that cut each bias."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators import controls, sweep_counts
from jaxrbm.estimators.errorbars import ErrorBars
from jaxrbm.estimators.ladder import MOST_LEVELS, AdaptiveMLMC, Ensemble, Ladder
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.sampling import STREAMS, LevelRow, Samples, SamplingJob, Summary
from jaxrbm.execution.batch import Draws
from jaxrbm.execution.tally import Tally
from jaxrbm.model.rbm import needs_pilot
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.schedule import RATIO, Schedule
from jaxrbm.shapes import Document

LCP_SHARE = 0.15  # of the tolerance, at which the error of the sweeps is cut
_LCP_ERRORS = (1e-5, 0.02)  # the least that float32 can show, and the most that leaves the levels well coupled
_LEAST_FOR_CONTROLS = 64  # samples of level 0: each fold's nine coefficients are fitted on three quarters of them
_BURN_IN = 4  # relaxation times
_UNSETTLED_STEPS = 256  # in the burn-in of a model that a pilot run never saw settle
_LOOSE = 0.025  # the accuracy above which the first step is twice as long
_MOST_DOUBTFUL_SWEEPS = 128  # where nothing proves that they converge; a shorter step is then the better cure
_FIRST_DOUBTFUL_SWEEPS = 16
_FACES_IN_A_TURN = 4  # that an ordered sweep updates on a GPU in the launches of one simultaneous turn
_SHORTENINGS = 4  # of the first step, each by a level
_DOUBLINGS = 7  # of the burn-in, where nothing proves that the paths settle
_SETTLE_STEPS = (256, 2048)  # the range of a fine level's first time to settle, in its own steps
_GPU_SETTLE_STEPS = 512  # a GPU halves a longer one. Halving this too costs more in extra rounds than it saves


class Levels(SamplingJob):
    """`samples[0]` compares two starts, and `samples[l + 1]` holds level l.

    Each method that cuts a bias drops the samples that it outdates, and says whether it could act:
    what the user has set in the method is kept.

    Attributes:
        accuracy: the relative accuracy now in sight.
    """

    def __init__(self, problem: Problem, method: AdaptiveMLMC, accuracy: float):
        super().__init__(problem)
        self.method, self.accuracy = method, accuracy
        may_control = method.control_variates and problem.group == 1
        self.slopes = problem.slopes() if may_control and not problem.is_identity else None
        self.controlled = may_control and (problem.is_identity or self.slopes is not None)
        self.first_stream = 0
        self.samples = [Samples(STREAMS - 1, self.least)]
        self._schedules: dict[int, tuple[object, Schedule]] = {}
        self._use(self._first_ladder())
        self._add_level()

    def _first_ladder(self) -> Ladder:
        problem, method, scales = self.problem, self.method, self.problem.scales
        # Coarser first steps would give levels whose differences are as noisy as a path.
        steps_in_slowest = 4 if self.accuracy > _LOOSE else 8
        step = min(scales.slowest / steps_in_slowest, float(scales.own_times.max()) / 2, scales.longest_step)
        burn_in = _BURN_IN * scales.relaxation_time
        if not scales.settled:  # the job will give up after its first round, however long that is
            burn_in = min(burn_in, _UNSETTLED_STEPS * step)
        # A derivative's sweeps start from nothing, and the residual must speak for them too.
        is_plain = not (problem.differentiated or needs_pilot(problem.model)) and problem.model.upper is None
        warm = is_plain and method.iterations is None
        return Ladder(
            step=method.step or step,
            burn_in=method.burn_in or burn_in,
            horizon=method.horizon,
            fastest=min(scales.fastest, 4 * scales.longest_step),
            settle_steps=self._first_settle_steps(),
            ordered=problem.needs_order or (method.iterations is None and self._order_pays(step, warm)),
            warm=warm,
        )

    def _first_settle_steps(self) -> int:
        """A station that is too slow for a level has a bias there of about one over these steps."""
        steps = int(np.clip(2 ** np.round(np.log2(10 / self.accuracy)), *_SETTLE_STEPS))
        # A GPU's time goes with the longest path, and its spare samples leave room for more bias.
        return steps // 2 if self.problem.plan.side_by_side and steps > _GPU_SETTLE_STEPS else steps

    def _order_pays(self, step: float, warm: bool) -> bool:
        """On a GPU, ordered sweeps must also take fewer launches than the more numerous simultaneous ones."""
        problem = self.problem
        if not (problem.wants_order and problem.plan.side_by_side):
            return problem.wants_order
        spill = problem.dynamics.spill
        ordered, simultaneous = (
            sweep_counts.SweepModel(problem.scales, spill, order, warm).predict(step, _LCP_ERRORS[1] / 8)
            for order in (problem.order, None)
        )
        return spill.shape[0] * ordered <= _FACES_IN_A_TURN * simultaneous

    def _use(self, ladder: Ladder) -> None:
        problem = self.problem
        self.ladder = ladder
        self.sampler = problem.sampler(
            problem.scales.starts, ordered=ladder.ordered, warm=ladder.warm, controlled=self.controlled
        )
        order = self.sampler.inputs.order
        self._sweep_model = sweep_counts.SweepModel(problem.scales, problem.dynamics.spill, order, ladder.warm)

    def schedule(self, kind: int) -> Schedule:
        ladder = self.ladder
        key = (ladder.burn_in, tuple(ladder.sweeps[: kind or 1]), tuple(ladder.settles[:kind]))
        if kind not in self._schedules or self._schedules[kind][0] != key:  # they are asked for often
            self._schedules[kind] = key, ladder.schedule(kind - 1, self.controlled) if kind else ladder.start_schedule()
        return self._schedules[kind][1]

    def summariser(self, kind: int) -> Callable[[Draws], Tally]:
        if kind == 0:
            return functools.partial(_tally_of_starts, self.problem)
        if kind == 1 and self.controlled:
            return functools.partial(_tally_with_controls, self.problem, self.slopes)
        return self.problem.tally

    @property
    def least(self) -> int:
        """The fewest paths of any kind."""
        return max(self.problem.least_samples * self.problem.group, self.problem.width)

    def least_paths(self, level: int) -> int:
        return max(self.least, _LEAST_FOR_CONTROLS) if level == 0 else self.least

    def _redraw(self, levels: Iterable[int]) -> None:
        for level in levels:
            if level < self.ladder.levels and self.samples[level + 1].drawn:
                self.samples[level + 1].restart(self.least_paths(level))
            if level == 0:
                self.samples[0].restart(self.least)

    # The time step.

    def _add_level(self) -> None:
        level = self.ladder.levels
        self.ladder.add_level(self.method.iterations or self._first_sweeps(level))
        self.samples.append(Samples(self.first_stream + level, self.least_paths(level)))

    def add_needed_levels(self, most: int = MOST_LEVELS) -> bool:
        missing = min(self.method.levels or self.ladder.needed_levels, most) - self.ladder.levels
        for _ in range(missing):
            self._add_level()
        return missing > 0

    def deepen(self) -> bool:
        if self.method.levels or self.ladder.levels >= MOST_LEVELS:
            return False
        self._add_level()
        return True

    # The LCP.

    def lcp_error(self, level: int) -> float:
        tally = self.samples[level + 1].tally
        missing, step = tally.missing / tally.count, self.ladder.step_of(level)
        return sweep_counts.relative_error(
            self.problem.scales, missing, step, self.ladder.sweeps[level], self.ladder.warm
        )

    def _lcp_limit(self, level: int) -> float:
        """A level's LCP error cancels against the next level's, so only the last two must be tiny."""
        last = max(self.ladder.levels, self.method.levels or self.ladder.needed_levels) - 1
        limit = LCP_SHARE / 2 * self.accuracy * 4.0 ** (last - level) / self.problem.lcp_gain
        return float(np.clip(limit, *_LCP_ERRORS))

    @property
    def _sweeps_are_shared(self) -> bool:
        """Side by side, a small model's sweeps are fused, and all levels take as long as the one with most."""
        return self.problem.plan.side_by_side and self.problem.dynamics.spill.shape[0] <= FEW_FACES

    def _first_sweeps(self, level: int) -> int:
        """A new level's count. It aims at half the limit, since missing that wastes the samples."""
        ladder, aim = self.ladder, self._lcp_limit(level) / 2
        most = sweep_counts.MOST if self.problem.is_monotone else _FIRST_DOUBTFUL_SWEEPS
        if self._sweeps_are_shared and level:
            return max(ladder.sweeps)
        if self._sweeps_are_shared:
            levels = range(min(self.method.levels or ladder.needed_levels, MOST_LEVELS))
            return max(self._sweep_model.predict(ladder.step_of(n), self._lcp_limit(n) / 8, most) for n in levels)
        count = self._sweep_model.predict(ladder.step_of(level), aim, most)
        if level and self.samples[level].drawn and self.lcp_error(level - 1) > 0:
            # Faces that are reached together need more than predicted. The level before shows by how much.
            shown = sweep_counts.rescale(ladder.sweeps[-1], self.lcp_error(level - 1), aim)
            count = max(count, int(0.6 * shown))  # a step 4 times finer needs about this share
        return count

    @property
    def _most_sweeps(self) -> int:
        return sweep_counts.MOST if self.problem.is_monotone else _MOST_DOUBTFUL_SWEEPS

    def diverges(self) -> bool:
        """Whether the paths of some level blew up, or all the sweeps that it may take leave it far off."""
        errors = {n: self.lcp_error(n) for n in range(self.ladder.levels) if self.samples[n + 1].drawn}
        exhausted = (
            self.ladder.sweeps[n] >= self._most_sweeps and error > _LCP_ERRORS[1] for n, error in errors.items()
        )
        return math.inf in errors.values() or (not self.problem.is_monotone and any(exhausted))

    def shorten_steps(self) -> bool:
        """Begin again with a shorter first step, in which fewer faces push at once and the drift changes less."""
        if self.method.step or self.ladder.step < self._first_ladder().step / RATIO ** (_SHORTENINGS - 1):
            return False
        self.begin_again(dataclasses.replace(self.ladder, step=self.ladder.step / RATIO, sweeps=[], settles=[]))
        return True

    def begin_again(self, ladder: Ladder) -> None:
        """Drop all samples, and go on with a ladder that has no levels yet. New noise follows."""
        self.first_stream = STREAMS * (1 + max(samples.stream for samples in self.samples) // STREAMS)
        self.samples = [Samples(self.first_stream + STREAMS - 1, self.least)]
        self._schedules = {}
        self._use(ladder)
        self._add_level()

    def sweep_more(self) -> bool:
        """Raise the count of each level whose residual is too large."""
        counts = self.ladder.sweeps
        drawn = [level for level in range(self.ladder.levels) if self.samples[level + 1].drawn]
        short = [n for n in drawn if counts[n] < self._most_sweeps and self.lcp_error(n) > self._lcp_limit(n)]
        if self.method.iterations or not short:
            return False
        for level in short:
            wanted = sweep_counts.increase(counts[level], self.lcp_error(level), self._lcp_limit(level) / 2)
            counts[level] = min(wanted, self._most_sweeps)
        self._redraw({n for level in short for n in (level, level + 1)})
        return True

    # The start.

    def burn_longer(self) -> bool:
        hopeless = self.ladder.burn_in > 2**_DOUBLINGS * _BURN_IN * self.problem.scales.relaxation_time
        if (
            self.method.burn_in is not None
            or (hopeless and not self.problem.is_monotone)
            or not self.ladder.burn_longer()
        ):
            return False
        self._redraw([0])
        return True

    def settle_longer(self, level: int) -> bool:
        changed = self.ladder.settle_longer(level)
        self._redraw(changed)
        return bool(changed)

    # What the samples show.

    def error_bars(self, levels: int | None = None) -> ErrorBars:
        """From the first `levels` levels, by default all."""
        levels = levels or self.ladder.levels
        # The last level counts 5/3 in the estimate and the one before -2/3, and their errors have one sign.
        lcp = max(self.lcp_error(levels - back) * share for back, share in enumerate((2, 1 / 2)[:levels], 1))
        start, *tallies = (samples.tally for samples in self.samples[: levels + 1])
        return ErrorBars(self.problem, self.ladder, start, tallies, lcp * self.problem.lcp_gain)

    def summarise(self, bars: ErrorBars) -> Summary:
        rows = []
        for level, (mean, variance) in enumerate(zip(bars.means, bars.variances)):
            schedule, paths = self.schedule(level + 1), self.samples[level + 1].drawn
            rows.append(
                LevelRow(
                    level=level,
                    step=self.ladder.step_of(level),
                    horizon=schedule.horizon,
                    iterations=self.ladder.sweeps[level],
                    residual=self.lcp_error(level),
                    samples=paths,
                    mean=mean,
                    variance=variance,
                    gaussians=paths * schedule.steps * self.problem.normals,
                )
            )
        return Summary(bars.value, bars.stderr, bars.bias, bars.half_width, rows)

    def state(self) -> Document:
        return super().state() | {
            "accuracy": self.accuracy,
            "first_stream": self.first_stream,
            "ladder": dataclasses.asdict(self.ladder),
        }

    def restore(self, state: Document) -> None:
        super().restore(state)
        self.accuracy, self.first_stream = state["accuracy"], state.get("first_stream", 0)
        self._schedules = {}
        ladder = Ladder(**copy.deepcopy(state["ladder"]))
        ladder.ensemble = ladder.ensemble and Ensemble(*ladder.ensemble)
        self._use(ladder)


def _tally_with_controls(problem: Problem, slopes: Float[np.ndarray, "outputs d"] | None, draws: Draws) -> Tally:
    with np.errstate(all="ignore"):  # paths that blew up are dealt with by their residual
        return problem.tally(draws)._replace(gram=controls.gram(problem, slopes, draws))


def _tally_of_starts(problem: Problem, draws: Draws) -> Tally:
    low, high = draws.kept
    low, high = np.nan_to_num([low, high], nan=0, posinf=0, neginf=0)
    gap = np.abs(high - low)
    sums = {"gap": gap.sum(axis=1), "gap_squares": (gap**2).sum(axis=1), "height": np.abs(high).sum(axis=1)}
    return problem.tally(draws)._replace(**sums)
