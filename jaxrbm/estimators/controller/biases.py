"""A bias as the controller sees it: how large it is, how much of the tolerance it may take, and what cures it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy

from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.shapes import PerOutput

# Gives a state with less of a bias, or None if it cannot. It is told the half-width that each output aims at.
Cure = Callable[[LadderState, PerOutput], LadderState | None]

_LEAST_LUCK = 1.5  # standard errors that are put down to chance, even for one output


class Measurement(NamedTuple):
    """The size of a bias as samples show it.

    Attributes:
        size: the absolute value of the estimated bias.
        noise: the standard error of that estimate.
        samples: the fewest samples behind that error.
    """

    size: PerOutput
    noise: PerOutput
    samples: float

    @property
    def bound(self) -> PerOutput:
        """What the interval allows for the bias. Noise inflates a measured size, and is taken out in quadrature."""
        return np.asarray(np.sqrt(np.maximum(self.size**2 - (2 * self.noise) ** 2, (self.noise / 2) ** 2)))

    @property
    def significant(self) -> PerOutput:
        """The part of the size that noise does not explain, even in the unluckiest of the outputs."""
        largest_normal = max(_LEAST_LUCK, math.sqrt(2 * math.log(self.size.size)))  # about, among so many
        # Among thousands of errors from a few samples each, some are far too small. Student's t allows for that.
        luck = -scipy.special.stdtrit(max(self.samples - 1, 1), scipy.special.ndtr(-largest_normal))
        return np.asarray(np.maximum(self.size - luck * self.noise, 0))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bias:
    """One source of bias. Arrays have an entry for each output.

    Attributes:
        bound: what the interval allows for it.
        significant: the part that more samples would not explain away.
        share: of the tolerance. The cure is applied when the significant part is more than that.
        source: where it comes from, and the way out, for the message if it cannot be cured.
        exposure: by kind of sample, the variance that one sample brings to the half-width through this bound.
        cure_work: the steps that the cure costs, if it may be worth applying just to leave more room for noise.
    """

    bound: PerOutput
    significant: PerOutput
    share: float
    cure: Cure
    source: str
    exposure: Mapping[int, PerOutput] = dataclasses.field(default_factory=dict)
    cure_work: Callable[[LadderState], float] | None = None


def noise_weight(outputs: int) -> float:
    """The square of the standard errors by which noise lifts the largest measured bias among so many outputs."""
    return max(1.0, 2 * math.log(outputs) - 3)
