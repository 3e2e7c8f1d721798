"""From the levels' tallies to an estimate, and from that and its biases to an interval."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL
from jaxrbm.estimators.samples import controls
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import PerOutput, WhichOutputs

PerLevel = Float[np.ndarray, "levels outputs"]

_FEW_HITS = 16  # nonzero differences, below which a level's variance is not trusted


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimate:
    """What the levels say of the outputs, with no regard to bias.

    Attributes:
        tallies: those of the levels that count.
        counts: each level's independent samples.
        means, variances: each level's, after any control variates.
        wary_variances: the variances, with room for the differences that a level has seldom seen.
        size: the magnitude on which the scheme's relative errors act.
        sampling: the half-width from sampling alone.
        never_varied: which outputs were the same in every sample of level 0.
    """

    tallies: Sequence[Tally]
    counts: Float[np.ndarray, " levels"]
    means: PerLevel
    variances: PerLevel
    wary_variances: PerLevel
    value: PerOutput
    size: PerOutput
    stderr: PerOutput
    sampling: PerOutput
    never_varied: WhichOutputs


def estimate_from(outputs: Outputs, tallies: Sequence[Tally], hit_size: PerOutput) -> Estimate:
    """The estimate of these levels. `hit_size` is how far one rare hit moves a sample of level 0."""
    first = tallies[0]
    counts = np.array([tally.count for tally in tallies], float)
    means = np.array([tally.mean for tally in tallies])
    variances = np.array([tally.variance for tally in tallies])
    never_varied = variances[0] <= (1e-6 * means[0]) ** 2
    skew = skew_length(first)
    if first.gram is not None and np.isfinite(first.gram).all():  # paths that drift away can overflow it
        corrected_mean, corrected_variance = controls.corrected(first.gram)
        helps = corrected_variance < variances[0]
        skew = np.where(helps, skew * np.sqrt(ratio(corrected_variance, variances[0], 1.0)), skew)
        means[0] = np.where(helps, corrected_mean, means[0])
        variances[0] = np.where(helps, corrected_variance, variances[0])
    wary_variances = variances + _unseen_differences(tallies, hit_size) / counts[:, None]

    weights = level_weights(len(tallies))[:, None]
    value = (weights * means).sum(axis=0)
    variance_by_level = weights**2 * wary_variances / counts[:, None]
    stderr = np.sqrt(variance_by_level.sum(axis=0))
    # A rare event's samples are skewed, and a few hits leave more room above than a normal law does.
    sampling = quantile_95(_degrees_of_freedom(variance_by_level, counts)) * stderr + 2 * skew / first.count
    return Estimate(
        tallies=tallies,
        counts=counts,
        means=means,
        variances=variances,
        wary_variances=wary_variances,
        value=value,
        size=outputs.size(value, first.size / first.count),
        stderr=stderr,
        sampling=sampling,
        never_varied=never_varied,
    )


@dataclasses.dataclass(frozen=True)
class ErrorBars:
    """An estimate and the terms of its half-width.

    Attributes:
        round_off: the bias from the type of float, and from the error of the noise's root. Nothing cures it.
        unseen: room for an event that no path has met.
    """

    estimate: Estimate
    biases: Sequence[Bias]
    round_off: PerOutput
    unseen: PerOutput

    @functools.cached_property
    def bias(self) -> PerOutput:
        """What the interval allows for all the biases."""
        return np.asarray(sum(bias.bound for bias in self.biases) + self.round_off)

    @functools.cached_property
    def significant_bias(self) -> PerOutput:
        """The part of `bias` that more samples would not explain away."""
        return np.asarray(sum(bias.significant for bias in self.biases) + self.round_off)

    @functools.cached_property
    def half_width(self) -> PerOutput:
        return np.asarray(self.estimate.sampling + self.unseen + self.bias)

    def exposure(self) -> Float[np.ndarray, "kinds outputs"]:
        """For each kind of sample, the variance that one sample brings to the half-width.

        It does so through the estimate, through the measured biases, and through the room for an unseen event.
        """
        estimate = self.estimate
        levels, outputs = estimate.means.shape
        exposure = np.zeros((FIRST_LEVEL + levels, outputs))
        weights = level_weights(levels)[:, None]
        exposure[FIRST_LEVEL:] = 2**2 * weights**2 * estimate.wary_variances  # a half-width is two standard errors
        for bias in self.biases:
            for kind, variance in bias.exposure.items():
                exposure[kind] += variance
        exposure[FIRST_LEVEL] += self.unseen**2 * estimate.counts[0]
        return exposure


def quantile_95(freedom: float | np.ndarray) -> np.ndarray:
    """Student's two-sided 95% quantile."""
    return np.asarray(scipy.special.stdtrit(np.clip(freedom, 1, 1e9), 0.975))


def level_weights(levels: int) -> Float[np.ndarray, " levels"]:
    """Each level's weight in the estimate.

    If the bias has order 1/2, the levels not taken add up to the last difference; if it has order 1,
    to a third of it. The estimate takes the middle, and the bound on the bias covers both.
    """
    weights = np.ones(levels)
    if levels > 2:
        weights[-1] = 5 / 3
    return weights


def _degrees_of_freedom(variance_by_level: PerLevel, counts: Float[np.ndarray, " levels"]) -> PerOutput:
    """Welch and Satterthwaite's degrees of freedom for the sum of the levels' variances."""
    shares = ratio(variance_by_level, variance_by_level.sum(axis=0))
    return np.asarray(1 / np.maximum((shares**2 / (counts[:, None] - 1)).sum(axis=0), 1e-300))


def skew_length(tally: Tally) -> PerOutput:
    """The third central moment over the second: the size of one hit of a rare event, and 0 if symmetric."""
    mean = tally.mean
    variance = tally.variance
    is_resolved = variance > (1e-4 * mean) ** 2  # else the third moment is round-off
    return np.asarray(np.abs(np.divide(tally.third_moment, variance, out=np.zeros_like(mean), where=is_resolved)))


def _unseen_differences(tallies: Sequence[Tally], hit_size: PerOutput) -> PerLevel:
    """The sum of squares that is added to each level whose paths have seldom differed.

    Such a level counts as if it had seen three more differences. Those are taken to be four times a hit of the
    first level, and to halve with each level.
    """
    squares = np.zeros((len(tallies), len(hit_size)))
    for level, tally in enumerate(tallies[1:], 1):
        seldom_differed = tally.nonzero < min(_FEW_HITS, tally.count / 2)
        squares[level] = 3 * (4 * hit_size / 2**level) ** 2 * seldom_differed
    return squares
