"""Where noise that depends on the state biases a step by more than the levels' differences show.

Both looks can only widen an interval. What they do not find is left to the levels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrbm.estimators.problems.survey import Variances
from jaxrbm.paths.domains import Domain
from jaxrbm.paths.schedule import RATIO
from jaxrbm.paths.volatility import QUIET
from jaxrbm.shapes import Columns, PerStation

_POINTS = 4096  # on a line along which the noise is read
_FEW_COORDINATES = 16  # beyond which a line has an eighth of the points, and only so many of the roughest are looked at
_MOST_CROSSING_LINES = 6
_SPREADS = 6  # in a line
_REACH = 4.0  # deviations of a step, within which it can jump a layer
_VANISHED = 1e-4  # of the largest variance
_FAINT = 0.2  # of the variance. A smaller difference is mostly the bend of a smooth curve
_ROUND_OFF = 1e-4  # of a move, within which it ends on a face
_MOST_RATIO = 100.0  # between a layer's variance and that around it


class Layers(NamedTuple):
    """Thin layers in which the variance differs from that around them, at each of some widths.

    A *profile* is one coordinate's variance along one line.

    Attributes:
        shares: what each point of a line adds to the share of time that a path spends in such layers.
        steps: from which a step can jump the layer at that point.
    """

    shares: Float[np.ndarray, "profiles widths points"]
    steps: Float[np.ndarray, "profiles widths points"]

    def missed_by(self, step: float) -> float:
        """About the share of its time that a path with this step spends wrongly."""
        jumped = np.where(self.steps <= step, self.shares, 0)
        return float(jumped.max(axis=1).sum(axis=1).max())


def layers_between(noise: Callable[[Columns], Variances], starts: Float[np.ndarray, "2 d"], domain: Domain) -> Layers:
    """The layers that are crossed by diagonals of the box between a low and a high state, within the domain."""
    low, high = starts
    points = _POINTS if len(low) <= _FEW_COORDINATES else _POINTS // 8
    centre = domain.inside((low + high)[:, None] / 2)
    found = []
    for falls in _diagonals(len(low)):
        reach = np.where(falls, low - high, high - low)[:, None] / 2
        (first, first_faces), (last, last_faces) = (_end_of_line(domain, centre, way) for way in (-reach, reach))
        variances = noise(np.linspace(first, last, points, axis=1))
        profiles, of_faces = (np.nan_to_num(own, posinf=0) for own in variances)
        is_noisy = of_faces > _VANISHED * of_faces.max(axis=1, keepdims=True)
        reflects = np.array([np.any(first_faces & is_noisy[:, 0]), np.any(last_faces & is_noisy[:, -1])])
        spacings = np.abs(last - first) / points
        found += [_layers_of(profiles[row], spacings[row], reflects) for row in _roughest(profiles)]
    return Layers(*map(np.concatenate, zip(*found)))


def _end_of_line(domain: Domain, centre: Columns, way: Columns) -> tuple[PerStation, Bool[np.ndarray, " faces"]]:
    """Where a move from the centre ends, if it stops at the first face, and which faces it is then on."""
    before, after = np.asarray(domain.distances(np.hstack([centre, centre + way])), float).T
    nears = after < before
    shares = np.where(nears, np.maximum(before, 0) / np.where(nears, before - after, 1), np.inf)
    share = min(shares.min(), 1.0)
    return (centre + share * way)[:, 0], shares <= share * (1 + _ROUND_OFF)


def _diagonals(d: int) -> Bool[np.ndarray, "lines d"]:
    """Which coordinates fall along each line. On the first none does.

    A layer such as y[i] = y[j] lies along that line, and is crossed where only one of the two falls. So on each later
    line those fall whose number has one binary digit set.
    """
    digits = np.arange(min((d - 1).bit_length(), _MOST_CROSSING_LINES))
    has_digit = np.arange(d) // 2 ** digits[:, None] % 2 == 1
    return np.vstack([np.zeros(d, bool), has_digit])


def _roughest(profiles: Float[np.ndarray, "d points"]) -> Int[np.ndarray, " few"]:
    """The coordinates whose variance has the sharpest bends."""
    bends = np.abs(np.diff(profiles, n=2, axis=1)).max(axis=1)
    sizes = np.maximum(profiles.mean(axis=1), np.finfo(float).tiny)
    return np.argsort(bends / sizes)[-_FEW_COORDINATES:]


def _layers_of(variance: Float[np.ndarray, " points"], spacing: float, reflects: Bool[np.ndarray, "2"]) -> Layers:
    """The layers of one profile. A running median shows the noise without them.

    Args:
        reflects: whether each end of the line is on a face that has noise. A layer there is found by its mirror image.
    """
    points = len(variance)
    windows = 2 ** np.arange(1, int(np.log2(points)) - 2) + 1
    shares = np.zeros((1, len(windows), points))
    steps = np.full_like(shares, np.inf)
    if variance.max() <= (1 + _FAINT) * variance.min():
        return Layers(shares, steps)
    is_mirrored = reflects & (variance[[0, -1]] > _VANISHED * variance.max())  # noise that vanishes is no layer
    variance = variance + 1e-12 * variance.max()
    margin = int(windows.max())
    padded = np.pad(variance, (margin, 0), "reflect" if is_mirrored[0] else "edge")
    padded = np.pad(padded, (0, margin), "reflect" if is_mirrored[1] else "edge")
    for number, window in enumerate(windows):
        around = scipy.ndimage.median_filter(padded, window)[margin:-margin]
        difference = np.abs(np.minimum(around / variance, _MOST_RATIO) - 1)
        shares[0, number] = _SPREADS * difference * (difference > _FAINT) / points
        steps[0, number] = (window * spacing / _REACH) ** 2 / around
    return Layers(shares, steps)


def slowest_fall(powers: Float[np.ndarray, " faces"]) -> float:
    """The share of a step's bias that the next level keeps, if the variance has these powers of the distance.

    With a power p under 1, paths spend a share r^(1 - p) of their time within r of the face, and a step h cannot follow
    them within h^(1 / (2 - p)).
    """
    power = float(np.max(powers, where=powers < QUIET, initial=0))
    return float(RATIO ** (-(1 - power) / (2 - power)))
