"""Where noise that depends on the state biases a step by more than the levels' differences show.

Both looks can only widen an interval. What they do not find is left to the levels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.paths.schedule import RATIO
from jaxrbm.paths.volatility import QUIET
from jaxrbm.shapes import Columns

_POINTS = 4096  # on the line along which the noise is read
_FEW_COORDINATES = 16  # beyond which the line has an eighth of the points, and only so many coordinates are looked at
_SPREADS = 6  # in that line
_REACH = 4.0  # deviations of a step, within which it can jump a layer
_VANISHED = 1e-4  # of the largest variance
_FAINT = 0.2  # of the variance. A smaller difference is mostly the bend of a smooth curve
_MOST_RATIO = 100.0  # between a layer's variance and that around it


class Layers(NamedTuple):
    """Thin layers in which the variance differs from that around them, at each of some widths.

    Attributes:
        shares: what each point of a line adds to the share of time that a path spends in such layers.
        steps: from which a step can jump the layer at that point.
    """

    shares: Float[np.ndarray, "widths coordinates points"]
    steps: Float[np.ndarray, "widths coordinates points"]

    def missed_by(self, step: float) -> float:
        """About the share of its time that a path with this step spends wrongly."""
        return float(np.where(self.steps <= step, self.shares, 0).max(axis=0).sum(axis=1).max())


def layers_between(variances: Callable[[Columns], Columns], starts: Float[np.ndarray, "2 d"]) -> Layers:
    """The layers on the line from a low state to a high one. A running median shows the noise without them."""
    low, high = starts
    points = _POINTS if len(low) <= _FEW_COORDINATES else _POINTS // 8
    seen = np.nan_to_num(variances(np.linspace(low, high, points, axis=1)), posinf=0)
    rows = np.unique(np.linspace(0, len(low) - 1, _FEW_COORDINATES).astype(int))
    windows = 2 ** np.arange(1, int(np.log2(points)) - 2) + 1
    shares = np.zeros((len(windows), len(rows), points))
    steps = np.full_like(shares, np.inf)
    for place, row in enumerate(rows):
        variance = seen[row]
        if not variance.max() > 0:
            continue
        # A layer at a face is found by its mirror image. Noise that vanishes there is no layer.
        mode = "mirror" if min(variance[0], variance[-1]) > _VANISHED * variance.max() else "nearest"
        floor = 1e-12 * variance.max()
        for number, window in enumerate(windows):
            around = scipy.ndimage.median_filter(variance + floor, window, mode=mode)
            ratio = np.minimum(around / (variance + floor), _MOST_RATIO)
            shares[number, place] = _SPREADS * np.abs(ratio - 1) * (np.abs(ratio - 1) > _FAINT) / points
            steps[number, place] = (window * (high[row] - low[row]) / points / _REACH) ** 2 / around
    return Layers(shares, steps)


def slowest_fall(powers: Float[np.ndarray, " faces"]) -> float:
    """The share of a step's bias that the next level keeps, if the variance has these powers of the distance.

    With a power p under 1, paths spend a share r^(1 - p) of their time within r of the face, and a step h cannot follow
    them within h^(1 / (2 - p)).
    """
    power = float(np.max(powers, where=powers < QUIET, initial=0))
    return float(RATIO ** (-(1 - power) / (2 - power)))
