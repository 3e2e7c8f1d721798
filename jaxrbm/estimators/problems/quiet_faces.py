"""How slowly a step's bias may fall next to a face at which the noise vanishes.

A *fall* is the share of one level's bias that the next keeps. It is a half at the order that the usual bound assumes.
"""

from collections.abc import Callable

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.problems.layers import end_of_move
from jaxrbm.paths.domains import Domain
from jaxrbm.paths.schedule import RATIO
from jaxrbm.paths.volatility import QUIET, AtFaces
from jaxrbm.shapes import Columns

_USUAL = 0.5  # the fall of a bias that goes with the root of the step
_SLOWEST = 0.95  # stands for a bias that does not fall
_ON_THE_FACE = 1e-4  # of the score's way to the level, which round-off may leave over
_RESOLVED = 16.0  # times the variance's slope times the step: a level that is farther from the face is met as usual


def slowest_fall(faces: AtFaces) -> float:
    """The fall of a mean.

    Where the variance has a power p under 1 of the distance, paths spend a share r^(1 - p) of their time within r of
    the face, and a step h cannot follow them within h^(1 / (2 - p)).
    """
    power = float(np.max(faces.power, where=faces.power < QUIET, initial=0))
    return float(RATIO ** (-(1 - power) / (2 - power)))


def passage_fall(
    excess: Callable[[Columns], Columns], start: Columns, move: Columns, domain: Domain, faces: AtFaces, step: float
) -> float:
    """The fall of a passage, if a long `move` toward its levels ends on a quiet face. `excess` is the score less them.

    Let s be twice the drift there over the variance's slope. A path that is within r of the face gets away with a
    chance of the order of r^(1 - s), and from s = 1 it always does. Steps of h cannot follow it within about h.
    """
    end, is_met = end_of_move(domain, start, move)
    is_quiet = is_met & (faces.power >= QUIET) & (faces.slope > 0)
    if not is_quiet.any():
        return _USUAL
    shapes = np.where(is_quiet, ratio(2 * np.asarray(faces.drift), np.asarray(faces.slope)), -np.inf)
    face = int(shapes.argmax())
    at_start, at_end = excess(np.column_stack([start, end])).T
    # The excess is negative short of a level, so the second test allows round-off's share of the way to be left.
    is_on_the_way = (at_start < 0) & (at_end >= _ON_THE_FACE * at_start)
    gaps = domain.distances(start)[face, 0] * ratio(np.maximum(at_end, 0), at_end - at_start)
    if not np.any(is_on_the_way & (gaps < _RESOLVED * faces.slope[face] * step)):
        return _USUAL
    return min(float(RATIO ** (min(shapes[face], 1) - 1)), _SLOWEST)
