"""From the levels' tallies to an estimate, its sampling error and bounds on each bias."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.estimators import controls
from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.ladder import Ladder
from jaxrbm.estimators.outputs import Outputs
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import PerOutput

PerLevel = Float[np.ndarray, "levels outputs"]

_FEW_HITS = 16  # nonzero differences, below which a level's variance is not trusted
_START_GAP = 0.03  # of a station's mean, between the two starts after the burn-in
_LEAST_LUCK = 1.5  # standard errors that are put down to chance, even for one output
_ROUND_OFF_ULPS = 64
# What a level's difference gains after its early window bounds what it would gain later. If the next
# level settles as long, a fifth of it: the gain decays exponentially. If the next is cut short, the
# finer levels miss all of a slow station's gain, and at order 1/2 theirs add up to this one's.
_LATER_GAIN, _MISSED_GAIN = 0.2, 1.0


class Term(NamedTuple):
    """A bias as measured, the standard error of that measurement, and the fewest samples behind that error."""

    measured: PerOutput
    noise: PerOutput
    samples: float

    @property
    def bound(self) -> PerOutput:
        """What the interval allows for it. Noise inflates a measured size, and is taken out in quadrature."""
        return np.asarray(np.sqrt(np.maximum(self.measured**2 - (2 * self.noise) ** 2, (self.noise / 2) ** 2)))

    @property
    def firm(self) -> PerOutput:
        """The part that noise does not explain, even in the unluckiest of the outputs."""
        luck = max(_LEAST_LUCK, math.sqrt(2 * math.log(self.measured.size)))  # the largest of so many normals
        # Among thousands of errors from a few samples each, some are far too small. Student's t allows for that.
        luck = -scipy.special.stdtrit(max(self.samples - 1, 1), scipy.special.ndtr(-luck))
        return np.asarray(np.maximum(self.measured - luck * self.noise, 0))


def quantile_95(freedom: float | np.ndarray) -> np.ndarray:
    """Student's two-sided 95% quantile."""
    return np.asarray(scipy.special.stdtrit(np.clip(freedom, 1, 1e9), 0.975))


def level_weights(levels: int) -> Float[np.ndarray, " levels"]:
    """Each level's weight in the estimate.

    If the bias has order 1/2, the levels not taken add up to the last difference; if it has order 1,
    to a third of it. The estimate takes the middle, and the bound on the bias covers both.
    """
    return np.array([1.0] * (levels - 1) + [5 / 3 if levels > 2 else 1.0])


def remembers_start(problem: Problem, start: Tally) -> bool:
    """Whether, at any station, paths from the two starts are still apart after the burn-in."""
    assert start.gap is not None and start.gap_squares is not None and start.height is not None
    gap = start.gap / start.paths
    noise = np.sqrt(np.maximum(start.gap_squares / start.paths - gap**2, 0) / start.paths)
    round_off = 1e-4 * problem.scales.sizes
    return bool(np.any(gap - 2 * noise > _START_GAP * start.height / start.paths + round_off))


class ErrorBars:
    """The estimate and the terms of its half-width. Arrays have an entry for each output.

    Attributes:
        counts: the independent samples of the start's check, and then of each level.
        exposure: for each of those, the variance that one sample brings to the half-width, through the
            estimate and through the measured biases.
        sampling: the half-width from sampling alone.
        step, settle, start: the biases from the last step, from levels that end too soon, and from the start.
        lcp, round_off: the biases from unfinished iterations and from the precision, the noise's root's included.
        unseen: room for an event that no path has met.
        firm: the part of the bias that more samples would not explain away.
    """

    def __init__(
        self, problem: Problem, outputs: Outputs, ladder: Ladder, start: Tally, levels: list[Tally], lcp_error: float
    ):
        self.counts = np.array([tally.count for tally in (start, *levels)], float)
        self.means = np.array([level.mean for level in levels])
        self.variances = np.array([level.variance for level in levels])
        self.never_varied = self.variances[0] <= (1e-6 * self.means[0]) ** 2
        skew = _skew_length(levels[0]) * self._use_controls(levels[0])
        variances = self.variances + _unseen_differences(levels, ladder.ensemble is not None) / self.counts[1:, None]
        weights = level_weights(len(levels))[:, None]
        self.value: PerOutput = (weights * self.means).sum(axis=0)
        self.size = outputs.size(self.value, levels[0].size / levels[0].count)

        shares = weights**2 * variances / self.counts[1:, None]
        self.stderr: PerOutput = np.sqrt(shares.sum(axis=0))
        # Welch and Satterthwaite's degrees of freedom for a sum of variances.
        relative = ratio(shares, shares.sum(axis=0))
        freedom = 1 / np.maximum((relative**2 / (self.counts[1:, None] - 1)).sum(axis=0), 1e-300)
        # A rare event's samples are skewed, and a few hits leave more room above than a normal law does.
        self.sampling: PerOutput = quantile_95(freedom) * self.stderr + 2 * skew / levels[0].count

        self.exposure = np.zeros((len(self.counts), len(self.value)))
        self.exposure[1:] = 2**2 * weights**2 * variances  # a half-width is about two standard errors
        self.step = self._step_term(ladder, variances)
        self.settle, self.settle_parts = self._settle_term(ladder, levels, settles=problem.when is None)
        self.start = self._start_term(ladder, start, levels[0])
        self.lcp = lcp_error * self.size
        # A mean moves with the covariance, a square twice as much, and a tail by its depth.
        noise_gain = 2 if ladder.ensemble is None else ladder.ensemble.depth
        precision = _ROUND_OFF_ULPS * float(np.finfo(problem.model.dtype).eps) + noise_gain * problem.noise_error
        self.round_off = precision * self.size
        # The rule of three, with one independent look for each burn-in's worth of time.
        looks = levels[0].paths * (1.0 if problem.when else max(1.0, ladder.window / ladder.burn_in))
        self.unseen = np.where(self.never_varied, 3 / looks * outputs.unseen_jump(self.value), 0)

        self.remembers_start = remembers_start(problem, start)
        self.bias: PerOutput = self.step.bound + self.settle.bound + self.start.bound + self.lcp + self.round_off
        if self.remembers_start:
            self.bias = np.full_like(self.bias, np.inf)
        self.firm: PerOutput = self.step.firm + self.settle.firm + self.start.firm + self.lcp + self.round_off
        self.half_width: PerOutput = self.sampling + self.unseen + self.bias

    def _use_controls(self, first: Tally) -> PerOutput | float:
        """Correct the first level wherever its control variates help. Returns how its spread shrinks."""
        if first.gram is None:
            return 1.0
        mean, variance = controls.controlled(first.gram)
        better = variance < first.variance
        self.means[0] = np.where(better, mean, first.mean)
        self.variances[0] = np.where(better, variance, first.variance)
        return np.asarray(np.sqrt(ratio(self.variances[0], first.variance, 1.0)))

    def _step_term(self, ladder: Ladder, variances: PerLevel) -> Term:
        """A third of the last difference, plus the distance to the fit of both orders to the last two."""
        if len(self.means) < ladder.needed_levels:
            return Term(np.full_like(self.value, np.inf), np.zeros_like(self.value), self.counts[-1])
        before, last = self.means[-2:]
        parts = np.array([[(1 / 3) ** 2], [(4 / 3) ** 2]]) * variances[-2:]
        self.exposure[-2:] += self._bias_weight * parts
        noise = np.sqrt((parts / self.counts[-2:, None]).sum(axis=0))
        return Term(np.abs(last) / 3 + np.abs(last - before / 3), noise, self.counts[-2:].min())

    def _settle_term(self, ladder: Ladder, levels: list[Tally], settles: bool) -> tuple[Term, list[Term]]:
        """The bias of all levels from ending too soon, and each one's part. At finite times there is none."""
        total, variance, parts = np.zeros_like(self.value), np.zeros_like(self.value), []
        for number, level in enumerate(levels[1:] if settles else (), 1):
            weight = _MISSED_GAIN if ladder.is_cut(number + 1) else _LATER_GAIN
            gain = weight * level.late / level.count
            spread = weight**2 * level.variance_of(level.late, level.late_squares)
            self.exposure[number + 1] += self._bias_weight * spread
            total += gain
            variance += spread / level.count
            parts.append(Term(np.abs(gain), np.sqrt(spread / level.count), level.count))
        return Term(np.abs(total), np.sqrt(variance), self.counts[1:].min()), parts

    def _start_term(self, ladder: Ladder, start: Tally, first: Tally) -> Term:
        """The start's effect fades within half the burn-in, and the window dilutes it.

        An ensemble's is what the first quarter of its window lacks: a third of what it gained after that.
        """
        if ladder.ensemble is not None:
            spread = first.variance_of(first.late, first.late_squares) / 3**2
            self.exposure[1] += self._bias_weight * spread
            return Term(np.abs(first.late) / first.count / 3, np.sqrt(spread / first.count), first.count)
        dilution = min(1.0, ladder.burn_in / 2 / ladder.window)
        self.exposure[0] = (2 * dilution) ** 2 * start.variance
        return Term(dilution * np.abs(start.mean), dilution * np.sqrt(start.variance / start.count), start.count)

    @property
    def _bias_weight(self) -> float:
        """The square of the standard errors by which noise lifts the largest measured bias."""
        return max(1.0, 2 * math.log(len(self.value)) - 3)


def _skew_length(tally: Tally) -> PerOutput:
    """The third central moment over the second: the size of one hit of a rare event, and 0 if symmetric."""
    mean, variance = tally.mean, tally.variance
    third = (tally.cubes - 3 * mean * tally.squares) / tally.count + 2 * mean**3
    resolved = variance > (1e-4 * mean) ** 2  # else the third moment is round-off
    return np.asarray(np.abs(np.divide(third, variance, out=np.zeros_like(mean), where=resolved)))


def _unseen_differences(levels: list[Tally], of_ensembles: bool) -> PerLevel:
    """A level whose paths have seldom differed counts as if it had seen three more differences.

    Those are taken to be four times a hit of the first level, and to halve with each level.
    """
    first = levels[0]
    hit = np.minimum(ratio(first.squares, first.absolute), np.maximum(_skew_length(first), np.sqrt(first.variance)))
    if of_ensembles:  # each holds many hits, and the variance of a Poisson sum over its mean is the size of one
        hit = np.minimum(hit, ratio(first.variance, first.mean))
    squares = np.zeros((len(levels), len(hit)))
    for number, level in enumerate(levels[1:], 1):
        squares[number] = 3 * (4 * hit / 2**number) ** 2 * (level.nonzero < min(_FEW_HITS, level.count / 2))
    return squares
