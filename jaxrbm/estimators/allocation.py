"""The arithmetic of spending: how many samples each stream should have, and when a level is cheaper."""

import numpy as np

_BIAS_KEPT = 0.5  # of the step's bias, by a level more, at the slowest order
_TRIALS = 32


def ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
    """top / bottom, and `otherwise` where bottom is 0."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def room_for_noise(tolerance: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """What the bias leaves of the tolerance. A larger bias will be cut, so a quarter is always left."""
    return np.maximum(tolerance - bias, tolerance / 4)


def cheapest_counts(load: np.ndarray, costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Counts of at least `counts` at which load[stream, output] / count sums to at most 1 for each output."""
    shape = np.sqrt(load.max(axis=1) / costs)
    low, span = -9.0, 39.0  # powers of ten
    for _ in range(4):  # samples already drawn count, so the scale has no closed form
        span /= _TRIALS
        trials = np.maximum(counts, 10 ** (low + span * np.arange(1, _TRIALS + 1))[:, None] * shape)
        short = min(int(np.sum((1 / trials @ load).max(axis=1) > 1)), _TRIALS - 1)
        low += span * short
    return trials[short]


def level_pays(noisy: np.ndarray, room: np.ndarray, step_bias: np.ndarray, work: float, level_work: float) -> bool:
    """Whether a new level costs less than the samples that it saves, by leaving more room for noise.

    `work` has brought the noise to `noisy`, and noise falls with the root of the work.
    """

    def total(room: np.ndarray) -> float:
        return work * float(np.max(ratio(noisy, room), initial=1.0)) ** 2

    return total(room + (1 - _BIAS_KEPT) * step_bias) + level_work < total(room)
