"""Sums over samples, from which every estimate and error bar is worked out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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

    def plus(self, other: Tally) -> Tally:
        return Tally(*(None if a is None else a + b for a, b in zip(self, other)))  # type: ignore[arg-type,operator]

    @property
    def mean(self) -> PerOutput:
        return np.asarray(self.total / self.count)

    @property
    def variance(self) -> PerOutput:
        return self.variance_of(self.total, self.squares)

    def variance_of(self, total: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """The unbiased variance of a quantity with this sum and this sum of squares."""
        spread: np.ndarray = np.maximum(squares - total**2 / self.count, 0)
        return np.asarray(spread / max(self.count - 1, 1))
