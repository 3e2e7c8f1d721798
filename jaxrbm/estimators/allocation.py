"""The arithmetic of spending: how many samples each level should have, and when a new level is cheaper."""

import numpy as np
from jaxtyping import Float

from jaxrbm.shapes import PerOutput

PerKind = Float[np.ndarray, " kinds"]

_BIAS_KEPT = 0.5  # of the step's bias, by a level more, at the slowest order
_ROUNDS = 40  # of the search for the cheapest counts, which then costs within a few percent of the least


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """top / bottom, and `otherwise` where bottom is 0."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def room_for_noise(tolerance: PerOutput, bias: PerOutput) -> PerOutput:
    """What the bias leaves of the tolerance. A larger bias will be cut, so a quarter is always left."""
    return np.asarray(np.maximum(tolerance - bias, tolerance / 4))


def cheapest_counts(load: Float[np.ndarray, "kinds outputs"], costs: PerKind, counts: PerKind) -> PerKind:
    """Counts of at least `counts` at which load / count sums to at most 1 for each output.

    As in any multilevel method, a count goes with the root of its variance over its cost. Here the
    variance is a weighted sum over the outputs, and the weights are Lagrange multipliers: each grows
    while its output is over 1, and fades while it is under.
    """
    weights = (np.sqrt(load.T) @ np.sqrt(costs)) ** 2 / load.shape[1]
    for _ in range(_ROUNDS):
        trial = np.maximum(counts, np.sqrt(load @ weights / costs))
        used = (1 / trial) @ load
        weights = weights * np.minimum(used, 100) ** 2
    return np.asarray(trial * max(1.0, float(used.max())) if used.max() > 1.02 else trial)


def level_pays(noisy: PerOutput, room: PerOutput, step_bias: PerOutput, work: float, level_work: float) -> bool:
    """Whether a new level costs less than the samples that it saves, by leaving more room for noise.

    `work` has brought the noise to `noisy`, and noise falls with the root of the work.
    """

    def total(room: PerOutput) -> float:
        return work * float(np.max(ratio(noisy, room), initial=1.0)) ** 2

    return total(room + (1 - _BIAS_KEPT) * step_bias) + level_work < total(room)
