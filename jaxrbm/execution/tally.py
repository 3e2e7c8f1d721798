"""Sums over samples, from which every estimate and error bar is worked out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.shapes import PerOutput, PerStation


class Tally(NamedTuple):
    """Float64 sums over the samples of one level.

    Attributes:
        paths: how many were simulated.
        count: the independent samples. A sample is one path, or for a gradient the mean of a group of them.
        total, squares, cubes, absolute, nonzero: the sums of x, x^2, x^3, |x| and [x != 0] of the values x.
        late, late_squares: those of z and z^2, where z is what x gained after its early window.
        size: of the mean of |f|.
        missing: of the push that the LCP's iterations left out of a step, at a station's faces.
        gram: for control variates, the products of (1, controls, x) in each fold of the samples.
        gap, gap_squares, height: for the check of the start, the distance between the paths from the
            two starts after the burn-in, its square, and the upper path.
        spread: for a search, the squared distance of each station's last state from the start.
        within_pairs: where two samples in a row have the same starts, the square of their difference.
    """

    paths: int
    count: int  # type: ignore[assignment]
    total: PerOutput
    squares: PerOutput
    cubes: PerOutput
    absolute: PerOutput
    nonzero: PerOutput
    late: PerOutput
    late_squares: PerOutput
    size: PerOutput
    missing: PerStation
    gram: Float[np.ndarray, "folds outputs terms terms"] | None = None
    gap: PerStation | None = None
    gap_squares: PerStation | None = None
    height: PerStation | None = None
    spread: PerStation | None = None
    within_pairs: PerOutput | None = None

    @classmethod
    def side_by_side(cls, tallies: Sequence[Tally]) -> Tally:
        """The tally of the outputs and stations of several jobs, which have equally many samples."""
        _, _, *sums = zip(*tallies)
        joined = [None if own[0] is None else np.concatenate(own, axis=int(own[0].ndim > 1)) for own in sums]
        return cls(tallies[0].paths, tallies[0].count, *joined)  # type: ignore[arg-type]

    def plus(self, other: Tally) -> Tally:
        return Tally(*(None if a is None or b is None else a + b for a, b in zip(self, other)))  # type: ignore[arg-type]

    @property
    def mean(self) -> PerOutput:
        return np.asarray(self.total / self.count)

    @property
    def variance(self) -> PerOutput:
        return self.variance_of(self.total, self.squares)

    @property
    def third_moment(self) -> PerOutput:
        """The samples' third central moment."""
        mean = self.mean
        return np.asarray((self.cubes - 3 * mean * self.squares) / self.count + 2 * mean**3)

    def with_variance(self, variance: PerOutput) -> Tally:
        """The tally of these samples after they are drawn toward their mean, or away, to have this variance."""
        mean = self.mean
        scale = np.sqrt(ratio(variance, self.variance, 1.0))
        squares = self.count * mean**2 + (self.count - 1) * variance
        cubes = self.count * (scale**3 * self.third_moment - 2 * mean**3) + 3 * mean * squares
        return self._replace(squares=squares, cubes=cubes)

    def variance_of(self, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The unbiased variance of a quantity with this sum and this sum of squares."""
        spread: np.ndarray = np.maximum(squares - total**2 / self.count, 0)
        return np.asarray(spread / max(self.count - 1, 1))
