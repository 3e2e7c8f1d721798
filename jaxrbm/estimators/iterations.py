"""Decides how many iterations the LCP of a step gets: for a new level, after a residual, and for a whole path."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxrbm.model import linear
from jaxrbm.model.matrices import Matrix, Sparse, structure
from jaxrbm.model.rbm import MOST_TESTED, RBM, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.order import Order, Tour, damping_for
from jaxrbm.paths.trajectories import Paths
from jaxrbm.shapes import Columns, PerStation

Shares = Float[np.ndarray, "outputs d"]  # of the stations in each of some averages

MOST = 4096
_PROBES = 4
_PATH_ERROR = 1e-5  # of the largest move that a step typically makes
_LIFT_WEIGHT = 0.1  # so that the loosest limit of 2% allows a fifth of a station's size
_DENSE_FACES = 256  # up to here a dense triangular inverse is the fastest way to iterate on the host


def relative_error(
    scales: Scales, missing: PerStation, step: float, iterations: int, warm: bool = False, shares: Shares | None = None
) -> float:
    """The relative error in a station's mean, at worst, when pushes are off by `missing` a step.

    A push that is short acts like a barrier that is too low, by the shortfall over the chance of a
    push. The residual is only the next iteration's share, so it is scaled up to the geometric sum.

    From a `warm` start a push can also be too large, and lift a fast station by many times its size.
    The next level cancels that, but with noise, so it counts a little too.

    With `shares`, it is the root mean square over the stations of an average, in place of the worst.
    """
    if not np.isfinite(missing).all():
        return math.inf
    return _weighed(_sensitivities(scales, step, warm), missing, iterations, shares)


def _sensitivities(scales: Scales, step: float, warm: bool) -> PerStation:
    """Each station's relative error for a unit of missing push."""
    lowered: PerStation = 1 / (scales.margins * step * np.sqrt(np.maximum(1, scales.times / (4 * step))))
    lifted = np.divide(_LIFT_WEIGHT, scales.sizes, out=np.zeros_like(lowered), where=scales.sizes > 0)
    return np.maximum(lowered, lifted) if warm else lowered


def _weighed(sensitivities: PerStation, missing: PerStation, iterations: int, shares: Shares | None) -> float:
    errors = missing * sensitivities
    error = float((errors if shares is None else np.sqrt(shares @ errors**2)).max())
    return error * (1 + iterations / max(1.0, -math.log(max(error, 1e-300)))) if math.isfinite(error) else math.inf


@functools.lru_cache(1)
def _signs(d: int) -> Columns:
    return np.random.default_rng(0).choice([-1.0, 1.0], (d, _PROBES))


def damped(tour: Tour, model: RBM) -> Tour:
    """The tour with the damping that it needs in this model."""
    if stability_of(model).kind is None or model.dim > MOST_TESTED:
        return tour
    reflection = linear.dense(model.reflection)
    return tour._replace(damping=damping_for(np.eye(model.dim) - reflection / reflection.diagonal(), tour))


@dataclasses.dataclass(frozen=True)
class Convergence:
    """A linear picture of the iterations, in which the faces are reached independently of each other.

    With `warm`, the iterations start from each face's mean push; else from none.
    """

    scales: Scales
    spill: Matrix
    order: Order | None
    warm: bool
    shares: Shares | None = None

    def predict(self, step: float, error: float, most: int = MOST) -> int:
        """The count of iterations that should reach a relative error."""
        scales = self.scales
        with np.errstate(divide="ignore"):
            reach = scales.margins * np.sqrt(step / scales.variance)  # a step's drift over its noise
        chance = np.minimum(1, 1.2 * reach)[:, None]  # that a face pushes in a step
        wrong = step * scales.margins[:, None]
        if self.warm:
            # A push strays from its mean by about the noise of a step, and by no more than twice that mean.
            with np.errstate(divide="ignore"):
                share = np.minimum(2, np.sqrt(scales.times / step))[:, None]
            wrong = wrong * share * _signs(len(share))
        sides = self.spill.shape[0] // len(chance)  # in a box, a station pushes at one of its two faces
        chance, wrong = np.tile(chance / sides, (sides, 1)), np.tile(wrong, (sides, 1))
        iteration, sensitivities = self._iteration(chance), _sensitivities(scales, step, self.warm)
        for count in range(1, most):
            wrong = iteration(wrong)
            residual = np.abs(chance * self._spilled(wrong) - wrong).reshape(sides, -1, wrong.shape[1])
            missing = residual.sum(axis=(0, 2)) / (sides * wrong.shape[1])
            if _weighed(sensitivities, missing, count, self.shares) <= error:
                return count
        return most

    @functools.cached_property
    def _spilled(self) -> linear.Solver:
        return structure(self.spill).on_host()

    def _iteration(self, chance: Columns) -> Callable[[Columns], Columns]:
        """What one iteration makes of the errors of the pushes."""
        if self.order is None:
            return lambda wrong: chance * self._spilled(wrong)
        # A face reads the new pushes of earlier groups, and the old pushes of the others.
        group = self.order.slots // self.order.faces.shape[1]
        if len(group) <= _DENSE_FACES:
            full = chance * self._spilled(np.eye(len(group)))
            early = np.where(group[:, None] > group, full, 0)
            share, identity = float(self.order.damping or 1), np.eye(len(group))
            return np.linalg.solve(identity - share * early, (1 - share) * identity + share * (full - early)).__matmul__
        links = (self.spill if isinstance(self.spill, Sparse) else Sparse.from_scipy(np.asarray(self.spill))).to_scipy()
        links = (links * chance).tocsr()
        members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        rows = [links[faces] for faces in members]

        def in_order(wrong: Columns) -> Columns:
            wrong = wrong.copy()
            for faces, own in zip(members, rows):
                wrong[faces] = own @ wrong
            return wrong

        return in_order


def _rescaled(count: int, measured: float, wanted: float) -> int:
    """The count that should turn a measured error into the wanted one.

    Errors fall geometrically, from about a third. The count gets a margin, and grows at most fourfold.
    """
    factor = math.log(3 * wanted) / math.log(3 * min(measured, 0.1))
    return min(MOST, math.ceil(count * min(1.15 * factor, 4)))


def for_level(model: Convergence, step: float, limit: float, most: int, before: tuple[int, float] = (0, 0)) -> int:
    """A new level's count. It aims at half the limit, since missing that wastes the samples.

    Faces that are reached together need more than predicted. The count and the error of the level `before`
    show by how much, and a step 4 times finer needs about 0.6 of what that one would.
    """
    shown = int(0.6 * _rescaled(*before, limit / 2)) if before[1] > 0 else 0
    return max(model.predict(step, limit / 2, most), shown)


def for_all_levels(model: Convergence, steps: Sequence[float], limits: Sequence[float], most: int) -> int:
    """One count for levels that run side by side, and so all take as long as the one with most."""
    return max(model.predict(step, limit / 8, most) for step, limit in zip(steps, limits))


def raise_counts(counts: list[int], errors: Mapping[int, float], limit: Callable[[int], float], most: int) -> set[int]:
    """Raise the count of each level whose error is over its limit. Returns the levels whose samples that outdates."""
    short = [level for level, error in errors.items() if counts[level] < most and error > limit(level)]
    for level in short:
        counts[level] = min(max(counts[level] + 1, _rescaled(counts[level], errors[level], limit(level) / 2)), most)
    return {n for level in short for n in (level, level + 1) if n < len(counts)}


def for_paths(run: Callable[[int], Paths], model: Convergence | None, step: float, move: float) -> tuple[Paths, str]:
    """Double the count until the residual is negligible beside a typical `move`. The text says if it never was."""
    count = 4 if model is None else 2 * model.predict(step, _PATH_ERROR)
    while (residual := float((paths := run(count)).residual.max())) > _PATH_ERROR * move:
        if count >= MOST:
            return paths, f"{count} LCP iterations left a residual of {residual:.3g}; use a smaller step"
        count *= 2
    return paths, ""
