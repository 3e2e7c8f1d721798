"""Decides how many iterations the LCP of a step gets: for a new level, after a residual, and for a whole path."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Float

from jaxrbm.model import linear
from jaxrbm.model.matrices import Matrix, Sparse, structure
from jaxrbm.model.polyhedron import directions_of
from jaxrbm.model.rbm import RBM, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.model.stability import MOST_TESTED
from jaxrbm.paths.order import Order, Tour, damping_for
from jaxrbm.paths.trajectories import Paths
from jaxrbm.shapes import Columns

Shares = Float[np.ndarray, "outputs d"]  # of the stations in each of some averages
# These have a first axis where they are of a stack of models.
OfModels = Float[np.ndarray, "*models"] | float
OfStations = Float[np.ndarray, "*models d"]
InColumns = Float[np.ndarray, "*models faces columns"]

MOST = 4096
_PROBES = 4
_PATH_ERROR = 1e-5  # of the largest move that a step typically makes
_LIFT_WEIGHT = 0.1  # so that the loosest limit of 2% allows a fifth of a station's size
_DENSE_FACES = 256  # up to here a dense triangular inverse is the fastest way to iterate on the host


def relative_error(
    scales: Scales,
    missing: OfStations,
    step: OfModels,
    iterations: OfModels,
    warm: bool = False,
    shares: Shares | None = None,
) -> OfModels:
    """The relative error in the mean of the worst station, when the pushes of a step are off by `missing`.

    With `shares`, it is the root mean square over the stations of an average, in place of the worst.
    """
    with np.errstate(invalid="ignore"):
        return _error_of(missing * _sensitivities(scales.of_faces, _beside_stations(step), warm), iterations, shares)


def _beside_stations(step: OfModels) -> OfModels:
    """A step that broadcasts with arrays whose last axis is the stations."""
    return step[..., None] if isinstance(step, np.ndarray) else step


def _sensitivities(scales: Scales, step: OfModels, warm: bool) -> OfStations:
    """Each station's relative error for a unit of missing push.

    A push that is short acts like a barrier that is too low, by the shortfall over the chance of a push.

    From a `warm` start a push can also be too large, and lift a fast station by many times its size.
    The next level cancels that, but with noise, so it counts a little too.
    """
    lowered: OfStations = 1 / (scales.margins * step * np.sqrt(np.maximum(1, scales.times / (4 * step))))
    if not warm:
        return lowered
    lifted = np.divide(_LIFT_WEIGHT, scales.sizes, out=np.zeros_like(lowered), where=scales.sizes > 0)
    return np.asarray(np.maximum(lowered, lifted))


def _error_of(next_changes: OfStations, iterations: OfModels, shares: Shares | None) -> OfModels:
    """The error that so many iterations leave, from the relative change that one more would make at each station.

    All further iterations would add a geometric sum, whose rate shows in how far these have come.
    """
    if shares is not None:
        next_changes = np.sqrt(shares @ next_changes**2)
    change = np.fmin(next_changes.max(axis=-1), np.inf)  # NaN becomes infinite
    fallen = np.maximum(1.0, -np.log(np.maximum(change, 1e-300)))  # in factors of e
    error: OfModels = change * (1 + iterations / fallen)
    return error


@functools.lru_cache(1)
def _signs(d: int) -> Columns:
    """Seeded signs for each station, in a few columns."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (d, _PROBES))


def damped(tour: Tour, model: RBM) -> Tour:
    """The tour with the damping that it needs in this model."""
    if stability_of(model).kind is None or model.dim > MOST_TESTED:
        return tour
    if model.domain is None:
        effects = linear.dense(model.reflection)
    else:
        effects = linear.dense(model.domain.normals) @ linear.dense(directions_of(model.domain))
    return tour._replace(damping=damping_for(np.eye(len(effects)) - effects / effects.diagonal(), tour))


@dataclasses.dataclass(frozen=True)
class Convergence:
    """A linear picture of the iterations, in which the faces are reached independently of each other.

    It serves a stack of small models too. Their arrays then have a first axis, and the spills are dense.

    Attributes:
        order: in which the faces are updated, or None for all at once.
        warm: whether the iterations start from each face's mean push, and not from none.
        shares: as in `relative_error`.
    """

    scales: Scales
    spill: Matrix
    order: Order | None
    warm: bool
    shares: Shares | None = None

    def predict(self, step: float, error: float, most: int = MOST) -> int:
        """The count of iterations that should reach this relative error, but at most `most`."""
        return count_for(self.errors(step), error, most)

    def errors(self, step: OfModels) -> Iterator[OfModels]:
        """The relative error after one iteration, after two, and so on without end."""
        step = _beside_stations(step)
        *models, d = self.scales.margins.shape
        sides = self.spill.shape[-1] // d  # in a box, a station has two faces
        chances = np.concatenate([self._push_chances(step) / sides] * sides, axis=-2)
        wrong = np.concatenate([self._first_errors(step)] * sides, axis=-2)
        iterate = self._iteration(chances)
        sensitivities = _sensitivities(self.scales, step, self.warm)
        probes = wrong.shape[-1]
        for count in itertools.count(1):
            wrong = iterate(wrong)
            residual = np.abs(chances * self._spilled(wrong) - wrong)
            missing = residual.reshape(*models, sides, d, probes).sum(axis=(-3, -1)) / (sides * probes)
            yield _error_of(missing * sensitivities, count, self.shares)

    def _push_chances(self, step: OfModels) -> Float[np.ndarray, "*models d 1"]:
        """The chance that each station is pushed in a step, which goes with the step's drift over its noise."""
        with np.errstate(divide="ignore"):
            drift_over_noise = self.scales.margins * np.sqrt(step / self.scales.variance)
        return np.asarray(np.minimum(1, 1.2 * drift_over_noise)[..., None])

    def _first_errors(self, step: OfModels) -> InColumns:
        """How wrong each station's push is before the first iteration, in one or a few columns."""
        mean_push: InColumns = (step * self.scales.margins)[..., None]
        if not self.warm:
            return mean_push
        # A push strays from its mean by about the noise of a step, and by no more than twice that mean.
        with np.errstate(divide="ignore"):
            strays = np.minimum(2, np.sqrt(self.scales.times / step))[..., None]
        return np.asarray(mean_push * strays * _signs(strays.shape[-2]))

    @functools.cached_property
    def _spilled(self) -> linear.Solver:
        """Multiplies by the spill matrix on the host."""
        return structure(self.spill).on_host()

    def _iteration(self, chances: InColumns) -> Callable[[InColumns], InColumns]:
        """The map by which one iteration changes the errors of the pushes.

        In an order, a face reads the new pushes of earlier groups, and the old pushes of the others.
        """
        if self.order is None:
            return lambda wrong: chances * self._spilled(wrong)
        group_of_face = self.order.slots // self.order.faces.shape[-1]
        faces = group_of_face.shape[-1]
        if faces > _DENSE_FACES:
            return self._sparse_iteration(chances, np.asarray(group_of_face))
        identity = np.eye(faces)
        links = chances * self._spilled(identity)
        reads_new = np.where(group_of_face[..., None] > group_of_face[..., None, :], links, 0)
        reads_old = links - reads_new
        damping = float(self.order.damping or 1)
        matrix = np.linalg.solve(identity - damping * reads_new, (1 - damping) * identity + damping * reads_old)
        return lambda wrong: matrix @ wrong

    def _sparse_iteration(self, chances: Columns, group_of_face: np.ndarray) -> Callable[[Columns], Columns]:
        """`_iteration` for many faces, as one sparse product for each group."""
        spill = self.spill if isinstance(self.spill, Sparse) else Sparse.from_scipy(np.asarray(self.spill))
        links = (spill.to_scipy() * chances).tocsr()
        group_ends = np.cumsum(np.bincount(group_of_face))
        groups = np.split(np.argsort(group_of_face, kind="stable"), group_ends[:-1])
        rows_of_groups = [links[faces] for faces in groups]

        def iterate(wrong: Columns) -> Columns:
            wrong = wrong.copy()
            for faces, rows in zip(groups, rows_of_groups):
                wrong[faces] = rows @ wrong
            return wrong

        return iterate


class Predictor(Protocol):
    """What says how many iterations a step needs, as `Convergence` does."""

    def predict(self, step: float, error: float, most: int = MOST) -> int: ...


def count_for(errors: Iterable[OfModels], wanted: float, most: int) -> int:
    """The first count of iterations whose error is within the wanted one, but at most `most`."""
    for count, error in zip(range(1, most), errors):
        if error <= wanted:
            return count
    return most


def _rescaled(count: int, measured: float, wanted: float) -> int:
    """The count that should turn the error measured with `count` iterations into the wanted one.

    Errors fall geometrically, from about a third. The count gets a margin, and grows at most fourfold.
    """
    factor = math.log(3 * wanted) / math.log(3 * min(measured, 0.1))
    return min(MOST, math.ceil(count * min(1.15 * factor, 4)))


def for_level(
    convergence: Predictor, step: float, limit: float, most: int, coarser_count: int = 0, coarser_error: float = 0
) -> int:
    """The count of iterations for a new level. It aims at half the limit on the error, since a miss wastes samples.

    Faces that are reached together need more than predicted. The count and the error of the next coarser level show
    by how much, and a step 4 times finer needs about 0.6 of what that level would.
    """
    predicted = convergence.predict(step, limit / 2, most)
    if coarser_error > 0:
        return max(predicted, int(0.6 * _rescaled(coarser_count, coarser_error, limit / 2)))
    return predicted


def for_all_levels(convergence: Predictor, steps: Sequence[float], limits: Sequence[float], most: int) -> int:
    """One count for levels that run side by side, and so all take as long as the one with most."""
    return max(convergence.predict(step, limit / 8, most) for step, limit in zip(steps, limits))


def raised_counts(
    counts: Sequence[int], errors: Mapping[int, float], limit: Callable[[int], float], most: int
) -> tuple[tuple[int, ...], set[int]]:
    """The counts of all levels, raised where a level's error is over its limit; and the levels that this outdates.

    A level's count is also that of the coarse path of the next, so both are outdated.
    """
    raised = list(counts)
    outdated = set()
    for level, error in errors.items():
        if counts[level] < most and error > limit(level):
            wanted = _rescaled(counts[level], error, limit(level) / 2)
            raised[level] = min(max(counts[level] + 1, wanted), most)
            outdated |= {level, level + 1}
    return tuple(raised), outdated - {len(counts)}


def for_paths(
    run: Callable[[int], Paths], convergence: Predictor | None, step: float, move: float
) -> tuple[Paths, str]:
    """The paths that `run(count)` gives, with the count doubled until the residual is negligible beside a step's move.

    The text is a warning if it never was.
    """
    count = 4 if convergence is None else 2 * convergence.predict(step, _PATH_ERROR)
    while True:
        paths = run(count)
        residual = float(paths.residual.max())
        if not residual > _PATH_ERROR * move:
            return paths, ""
        if count >= MOST:
            return paths, f"{count} LCP iterations left a residual of {residual:.3g}; use a smaller step"
        count *= 2
