"""Jumps and thin layers in noise that depends on the state, which bias a step by more than its first levels show.

The noise is read along a few lines. What is found there makes a job more careful, and the rest is left to the levels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrbm.estimators.problems.survey import Variances
from jaxrbm.paths.domains import Domain
from jaxrbm.shapes import Columns, PerStation

Profile = Float[np.ndarray, " points"]  # one coordinate's variance along one line

_POINTS = 4096  # on a line
_FEW_COORDINATES = 16  # beyond which a line has an eighth of the points
_ROUGHEST = 16  # coordinates in which layers are sought
_MOST_CROSSING_LINES = 6
_CROWDING = 6  # how many times denser than on average a law may be along a line, which is at most six spreads long
_REACH = 4.0  # deviations of a step. A longer move is too rare to count, so a wider window is not jumped
_VANISHED = 1e-4  # of the largest variance
_FAINT = 0.2  # of the variance. A smaller difference is mostly the bend of a smooth curve
_ROUND_OFF = 1e-4  # of a move, within which it ends on a face
_MOST_RATIO = 100.0  # between a layer's variance and that around it
_JUMP_SPANS = (2, 8, 32)  # points over which the variance may make a jump
_SUDDEN = 4.0  # times the change over the two neighbouring spans together
_LEAST_JUMP = 0.03  # of the variance


class _OfProfile(NamedTuple):
    """The layers of one profile, as windows of some widths show them.

    Attributes:
        shares: what each point adds to the share of its time that a path spends in a layer.
        steps: from which a step can jump the layer at that point.
    """

    shares: Float[np.ndarray, "widths points"]
    steps: Float[np.ndarray, "widths points"]

    def missed_by(self, step: float) -> float:
        jumped = np.where(self.steps <= step, self.shares, 0)
        return float(jumped.max(axis=0).sum())


class Layers(NamedTuple):
    """The thin layers in which the variance differs from that around them, and whether it jumps anywhere."""

    of_profiles: list[_OfProfile]
    has_jump: bool

    def missed_by(self, step: float) -> float:
        """About the share of its time that a path spends wrongly, since steps of this length jump layers.

        A shorter step still has a bias there, but one that falls from level to level, where it is measured. Several
        profiles often show one and the same layer, so the worst is taken and not their sum.
        """
        return max((own.missed_by(step) for own in self.of_profiles), default=0.0)

    @property
    def is_rough(self) -> bool:
        return self.has_jump or self.missed_by(np.inf) > 0.01


def layers_between(noise: Callable[[Columns], Variances], starts: Float[np.ndarray, "2 d"], domain: Domain) -> Layers:
    """The layers that are crossed by diagonals of the box between a low and a high state, within the domain."""
    low, high = starts
    points = _POINTS if len(low) <= _FEW_COORDINATES else _POINTS // 8
    centre = domain.inside((low + high)[:, None] / 2)
    found = []
    has_jump = False
    for falls in _diagonals(len(low)):
        reach = np.where(falls, low - high, high - low)[:, None] / 2
        first, first_faces = end_of_move(domain, centre, -reach)
        last, last_faces = end_of_move(domain, centre, reach)
        variances = noise(np.linspace(first, last, points, axis=1))
        profiles, of_faces = (np.nan_to_num(own, posinf=0) for own in variances)
        is_noisy = of_faces > _VANISHED * of_faces.max(axis=1, keepdims=True)
        reflects = np.array([np.any(first_faces & is_noisy[:, 0]), np.any(last_faces & is_noisy[:, -1])])
        spacings = np.abs(last - first) / points
        has_jump = has_jump or _has_jump(profiles)
        found += [_layers_of(profiles[row], spacings[row], reflects) for row in _roughest(profiles)]
    return Layers(found, has_jump)


def end_of_move(domain: Domain, start: Columns, move: Columns) -> tuple[PerStation, Bool[np.ndarray, " faces"]]:
    """Where a move ends if it stops at the first face, and which faces it is then on."""
    before, after = np.asarray(domain.distances(np.hstack([start, start + move])), float).T
    nears = after < before
    shares = np.where(nears, np.maximum(before, 0) / np.where(nears, before - after, 1), np.inf)
    share = min(shares.min(), 1.0)
    return (start + share * move)[:, 0], shares <= share * (1 + _ROUND_OFF)


def _diagonals(d: int) -> Bool[np.ndarray, "lines d"]:
    """Which coordinates fall along each line. On the first none does.

    A layer such as y[i] = y[j] lies along that line, and is crossed where only one of the two falls. So on the line
    for the binary digit k, those fall whose number has a 1 there. That parts any two of 64 coordinates in a row.
    """
    digits = np.arange(min((d - 1).bit_length(), _MOST_CROSSING_LINES))
    has_digit = np.arange(d) // 2 ** digits[:, None] % 2 == 1
    return np.vstack([np.zeros(d, bool), has_digit])


def _has_jump(profiles: Float[np.ndarray, "d points"]) -> bool:
    """Whether some variance changes far more over a short span than over the spans on both sides of it."""
    for span in _JUMP_SPANS:
        changes = np.abs(profiles[:, span:] - profiles[:, :-span])
        own = changes[:, span:-span]
        beside = changes[:, : -2 * span] + changes[:, 2 * span :]
        variances = np.maximum(profiles[:, span : -2 * span], _VANISHED * profiles.max(axis=1, keepdims=True))
        if np.any((own > _SUDDEN * beside) & (own > _LEAST_JUMP * variances)):
            return True
    return False


def _roughest(profiles: Float[np.ndarray, "d points"]) -> Int[np.ndarray, " few"]:
    """The coordinates whose variance has the sharpest bends, among those whose variance differs enough."""
    varying = np.flatnonzero(profiles.max(axis=1) > (1 + _FAINT) * profiles.min(axis=1))
    bends = np.abs(np.diff(profiles[varying], n=2, axis=1)).max(axis=1) / profiles[varying].mean(axis=1)
    return varying[np.argsort(bends)[-_ROUGHEST:]]


def _layers_of(variance: Profile, spacing: float, reflects: Bool[np.ndarray, "2"]) -> _OfProfile:
    """The layers of one profile. A running median shows the noise without them.

    Args:
        reflects: whether each end of the line is on a face that has noise. A layer there is found by its mirror image.
    """
    points = len(variance)
    windows = 2 ** np.arange(1, int(np.log2(points)) - 2) + 1
    is_mirrored = reflects & (variance[[0, -1]] > _VANISHED * variance.max())  # noise that vanishes is no layer
    variance = variance + 1e-12 * variance.max()
    margin = int(windows.max())
    padded = np.pad(variance, (margin, 0), "reflect" if is_mirrored[0] else "edge")
    padded = np.pad(padded, (0, margin), "reflect" if is_mirrored[1] else "edge")
    around = np.array([scipy.ndimage.median_filter(padded, window)[margin:-margin] for window in windows])
    # A law's density goes with one over the variance.
    difference = np.abs(np.minimum(around / variance, _MOST_RATIO) - 1)
    shares = _CROWDING * np.where(difference > _FAINT, difference, 0) / points
    return _OfProfile(shares, steps=(windows[:, None] * spacing / _REACH) ** 2 / around)
