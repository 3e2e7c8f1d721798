"""From the levels' tallies to an estimate, its sampling error and bounds on each bias."""

import math
from typing import NamedTuple

import numpy as np

from jaxrbm.estimators import controls
from jaxrbm.estimators.ladder import Ladder
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.streams import Stream, quantile_95

_FEW_HITS = 16
_START_GAP = 0.03  # of a station's mean, between the two starts after the burn-in


class Term(NamedTuple):
    """A bias as measured, and the standard error of that measurement."""

    measured: np.ndarray
    noise: np.ndarray

    @property
    def bound(self) -> np.ndarray:
        """What the interval allows for it. Noise inflates a measured size, and is taken out in quadrature."""
        return np.sqrt(np.maximum(self.measured**2 - (2 * self.noise) ** 2, (self.noise / 2) ** 2))

    @property
    def firm(self) -> np.ndarray:
        """The part that noise does not explain, even in the unluckiest of the outputs."""
        luck = max(1.5, math.sqrt(2 * math.log(self.measured.size)))
        return np.maximum(self.measured - luck * self.noise, 0)


def level_weights(levels: int) -> np.ndarray:
    """Each level's weight in the estimate.

    If the bias has order 1/2, the levels not taken add up to the last difference; if it has order 1,
    to a third of it. The estimate takes the middle, and the bound on the bias covers both.
    """
    return np.array([1.0] * (levels - 1) + [5 / 3 if levels > 2 else 1.0])


def remembers_start(problem: Problem, start: Stream) -> bool:
    """Whether, at any station, paths from the two starts are still apart after the burn-in."""
    n = start.drawn
    gap, level = start.tally["gap"] / n, start.tally["level"] / n
    noise = np.sqrt(np.maximum(start.tally["gap2"] / n - gap**2, 0) / n)
    return bool(np.any(gap - 2 * noise > _START_GAP * level + 1e-4 * problem.scales.sizes))


class ErrorBars:
    """Arrays have one entry for each output. `exposure[s]` is the variance that one sample of stream s
    brings to the half-width, through the estimate and through the measured biases.
    """

    def __init__(self, problem: Problem, ladder: Ladder, streams: list[Stream], lcp_error: float):
        start, levels = streams[0], streams[1:]
        self.counts = np.array([stream.tally["n"] for stream in streams], float)
        n = self.counts[1:, None]
        self.means = np.array([level.mean("x") for level in levels])
        self.variances = np.array([level.variance("x") for level in levels])
        raw = self.variances[0].copy()
        skew = _skew_length(levels[0])
        if "gram" in levels[0].tally:
            mean, variance = controls.controlled(levels[0].tally["gram"])
            better = variance < raw
            self.means[0], self.variances[0] = np.where(better, (mean, variance), (self.means[0], raw))
            skew = skew * np.sqrt(np.divide(variance, raw, out=np.ones_like(raw), where=better))
        variances = self.variances + _unseen_differences(levels) / n

        weights = level_weights(len(levels))[:, None]
        self.value = (weights * self.means).sum(axis=0)
        self.size = problem.size(self.value, levels[0].mean("size"))
        shares = weights**2 * variances / n
        self.stderr = np.sqrt(shares.sum(axis=0))
        relative = shares / np.maximum(shares.sum(axis=0), 1e-300)
        freedom = 1 / np.maximum((relative**2 / (n - 1)).sum(axis=0), 1e-300)
        # A rare event's samples are skewed, and a few hits leave more room above than a normal law does.
        self.sampling = quantile_95(freedom) * self.stderr + 2 * skew / n[0]

        self.exposure = np.zeros((len(streams), len(self.value)))
        self.exposure[1:] = 4 * weights**2 * variances
        self.step = self._step_term(ladder, variances)
        self.settle, self.settle_parts = self._settle_term(ladder, levels)
        # The start's effect fades within a fraction of the burn-in, and the window dilutes it.
        dilution = min(1.0, ladder.burn_in / 2 / ladder.window)
        self.start = Term(dilution * np.abs(start.mean("x")), dilution * np.sqrt(start.variance("x") / self.counts[0]))
        self.exposure[0] = 4 * dilution**2 * start.variance("x")
        self.lcp = lcp_error * self.size
        self.round_off = 64 * float(np.finfo(problem.model.dtype).eps) * self.size
        self.never_varied = raw <= (1e-6 * self.means[0]) ** 2
        # The rule of three, with one independent look for each burn-in's worth of time.
        looks = levels[0].drawn * max(1.0, ladder.window / ladder.burn_in)
        self.unseen = np.where(self.never_varied, 3 / looks * problem.unseen_jump(self.value), 0)
        self.bias = self.step.bound + self.settle.bound + self.start.bound + self.lcp + self.round_off
        self.remembers_start = remembers_start(problem, start)
        if self.remembers_start:
            self.bias = np.full_like(self.bias, np.inf)
        self.firm = self.step.firm + self.settle.firm + self.start.firm + self.lcp + self.round_off
        self.half_width = self.sampling + self.unseen + self.bias

    def _step_term(self, ladder: Ladder, variances: np.ndarray) -> Term:
        """A third of the last difference, plus the distance to the fit of both orders to the last two."""
        if len(self.means) < ladder.needed_levels:
            return Term(np.full_like(self.value, np.inf), np.zeros_like(self.value))
        before, last = self.means[-2:]
        parts = np.array([[1 / 9], [16 / 9]]) * variances[-2:]
        self.exposure[-2:] += self._bias_weight * parts
        noise = np.sqrt((parts / self.counts[-2:, None]).sum(axis=0))
        return Term(np.abs(last) / 3 + np.abs(last - before / 3), noise)

    def _settle_term(self, ladder: Ladder, levels: list[Stream]) -> tuple[Term, list[Term]]:
        """What a level's difference still gained after its early window bounds what later would add.

        That is little where the next level settles as long, but all of a slow station's remaining
        bias where the next is cut short.
        """
        total, variance, parts = np.zeros_like(self.value), np.zeros_like(self.value), []
        for n, level in enumerate(levels[1:], 1):
            weight = 1.5 if ladder.is_cut(n + 1) else 0.2
            gain, spread = weight * level.mean("late"), weight**2 * level.variance("late")
            self.exposure[n + 1] += self._bias_weight * spread
            total, variance = total + gain, variance + spread / self.counts[n + 1]
            parts.append(Term(np.abs(gain), np.sqrt(spread / self.counts[n + 1])))
        return Term(np.abs(total), np.sqrt(variance)), parts

    @property
    def _bias_weight(self) -> float:
        """The square of the standard errors by which noise lifts the largest measured bias."""
        return max(1.0, 2 * math.log(len(self.value)) - 3)


def _skew_length(stream: Stream) -> np.ndarray:
    """The third central moment over the second: the size of one hit of a rare event, and 0 if symmetric."""
    mean, variance = stream.mean("x"), stream.variance("x")
    third = stream.mean("x3") - 3 * mean * stream.mean("x2") + 2 * mean**3
    return np.abs(np.divide(third, variance, out=np.zeros_like(mean), where=variance > (1e-4 * mean) ** 2))


def _unseen_differences(levels: list[Stream]) -> np.ndarray:
    """A level whose paths have seldom differed counts as if it had seen three more differences."""
    first = levels[0].tally
    hit = np.divide(first["x2"], first["abs"], out=np.zeros_like(first["x2"]), where=first["abs"] > 0)
    hit = np.minimum(hit, np.maximum(_skew_length(levels[0]), np.sqrt(levels[0].variance("x"))))
    return np.array(
        [
            3 * (4 * hit / 2**n) ** 2 * (level.tally["hits"] < min(_FEW_HITS, level.tally["n"] / 2)) * (n > 0)
            for n, level in enumerate(levels)
        ]
    )
