"""What the host can tell of a model from its faces, and from its drift and noise at some states."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems import wall_scales
from jaxrbm.estimators.problems.drift_in_time import Times
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.scales import Scales
from jaxrbm.paths.domains import Domain, Walls
from jaxrbm.shapes import Columns, PerStation

_BOX_STEPS = 16  # in the time that noise takes to cross a box. A step then all but never reaches both sides
_STIFF_STEP = 0.5  # over the drift's steepest slope; at 2, freezing the drift for a step is unstable
_NOISY_STEP = 1 / 16  # over the squared slope of the noise's deviation. A longer first step makes level 1 very noisy
_RIPPLE = 0.7  # of a step's noise, by which the drift's change over that noise may move the state
_HALVINGS = 12
_QUIET = 1e-4  # of the largest variance. A coordinate with less follows the others, and not its noise
_SPREADS = 3  # from the mean to either start
_STAND_INS = 64  # states that stand in for those of a run


class Variances(NamedTuple):
    """The variance in a unit of time of each coordinate and of the distance from each face, at some states."""

    coordinates: Columns
    faces: Columns


@dataclasses.dataclass(frozen=True)
class Survey:
    """A model as the host sees it.

    Attributes:
        drift: gives the drift at each column of states.
        variance, face_variance: of the noise at each station and at each face. If the noise depends on the state,
            they are its means over some usual states.
        solve: applies R^-1.
        spill: that of the dynamics.
        noise: gives the noise at each column of states and at its time, unless it is constant.
        visited: states that paths were seen in.
    """

    drift: Callable[[Columns], Columns]
    variance: PerStation
    face_variance: Float[np.ndarray, " faces"]
    domain: Domain
    solve: Callable[[Columns], Columns]
    spill: Matrix
    noise: Callable[[Columns, Times | None], Variances] | None = None
    visited: Columns | None = None

    @functools.cached_property
    def bounds(self) -> Float[np.ndarray, "2 d"]:
        """Each station's lower and upper bound, which may be infinite."""
        return np.array(self.domain.bounds(np.zeros(len(self.variance))), float)

    @property
    def widths(self) -> PerStation:
        """From each station's lower bound to its upper one."""
        return np.asarray(self.bounds[1] - self.bounds[0])

    @property
    def is_bounded(self) -> bool:
        """Whether the domain is a polyhedron that ends along every coordinate through its centre."""
        return isinstance(self.domain, Walls) and bool(np.isfinite(wall_scales.widths_of(self.domain)).all())

    def seen_at(self, states: Columns, times: Times | None = None) -> "Survey":
        """The survey of a model whose paths were seen in these states."""
        seen = dataclasses.replace(self, visited=self.domain.inside(states))
        if self.noise is None:
            return seen
        variance, face_variance = (np.nan_to_num(own, posinf=0).mean(axis=1) for own in self.noise(states, times))
        return dataclasses.replace(seen, variance=variance, face_variance=face_variance)

    # Before any run.

    def first_guess(self) -> tuple[PerStation, PerStation]:
        """A guess at each coordinate's mean and spread."""
        lower, upper = self.bounds
        inwards = np.where(np.isinf(lower) & np.isfinite(upper), -1.0, 1.0)
        corner = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        widths = self.widths
        if isinstance(self.domain, Walls):
            corner = wall_scales.corner_of(self.domain)
            widths = wall_scales.widths_of(self.domain)
        spread = self._first_spread(corner, inwards, widths)
        mean = corner + inwards * np.minimum(spread, widths / 2)
        return self.domain.inside(mean[:, None])[:, 0], spread

    def _first_spread(self, corner: PerStation, inwards: PerStation, widths: PerStation) -> PerStation:
        """The distance from the corner at which each coordinate's drift overtakes its noise, within its width."""
        deviation = np.sqrt(np.where(self.variance > 0, self.variance, self.variance.max() or 1))
        distances = np.minimum(deviation[:, None] * np.geomspace(1e-8, 1e8, 65), widths[:, None])
        with np.errstate(invalid="ignore", over="ignore"):
            drift = inwards[:, None] * self.drift(corner[:, None] + inwards[:, None] * distances)
            # A push away from the face that fades within a few times the distance says nothing of the spread.
            fades = (drift > 0) & (np.roll(drift, -3, axis=1) < drift / 2)
            overtakes = (2 * distances * np.abs(drift) >= deviation[:, None] ** 2) & ~fades
        overtakes |= distances >= widths[:, None] / 3
        nearest = distances[np.arange(len(distances)), overtakes.argmax(axis=1)]
        in_deviations = nearest / deviation
        # A coordinate with no drift of its own is moved by the others, and is taken to go as far as any.
        is_found = overtakes.any(axis=1)
        farthest = in_deviations[is_found].max() if is_found.any() else 1.0
        return np.asarray(deviation * np.where(is_found, in_deviations, farthest))

    # The scales.

    def scales_for(self, mean: PerStation, spread: PerStation, horizon: float) -> Scales:
        """The scales of exponential stations with this mean and spread, whose paths took `horizon` to meet."""
        noisy = self.variance > 0
        slowest = float(np.max(4 * spread[noisy] ** 2 / self.variance[noisy], initial=0)) or max(horizon / 4, 1.0)
        variance = np.where(noisy, self.variance, 4 * spread**2 / slowest)
        crossing_time = np.min(self.widths[noisy] ** 2 / self.variance[noisy], initial=np.inf)
        signs = np.ones_like(spread)
        faces = None
        if isinstance(self.domain, Walls):
            states = self._stand_ins(mean, spread) if self.visited is None else self.visited
            signs = wall_scales.signs_of_longest_axis(states)
            faces = wall_scales.scales_of_faces(self.domain, states, self.face_variance, slowest)
            crossing_time = wall_scales.crossing_time(self.domain, self.spill, states, self.face_variance)
        starts = np.clip(mean + np.outer([-_SPREADS, _SPREADS], signs * spread), *self.bounds)
        longest_step = min(crossing_time / _BOX_STEPS, self._step_for_slopes(starts, spread))
        return Scales(
            margins=variance / (2 * spread),
            variance=variance,
            net_variance=variance,
            solve=self.solve,
            seen_starts=starts,
            # Meeting within 2% of a spread from six spreads apart takes about six relaxation times.
            seen_relaxation=max(horizon / 6, slowest / 2),
            longest_step=float(self._step_for_ripples(starts, longest_step, usual_step=slowest / 4)),
            faces=faces,
        )

    def _stand_ins(self, mean: PerStation, spread: PerStation) -> Columns:
        normals = np.random.default_rng(0).standard_normal((len(mean), _STAND_INS))
        return self.mirrored(mean[:, None] + spread[:, None] * normals)

    def mirrored(self, states: Columns) -> Columns:
        """The states, mirrored into the domain. Few of them then lie on a face, where a drift may be unbounded."""
        images: Columns = 2 * self.domain.inside(states) - states
        return self.domain.inside(images)

    def _changes(
        self, function: Callable[[Columns], Columns], starts: Columns, distance: PerStation
    ) -> Float[np.ndarray, "d pairs"]:
        """How much a function differs between seeded pairs of states that are about this far apart."""
        random = np.random.default_rng(0)
        low, high = starts[:, :, None]
        here = self.mirrored(low + (high - low) * random.random((len(distance), 65)))
        move = distance[:, None] * random.choice([-1.0, 1.0], here.shape) * random.uniform(0.5, 1.5, here.shape)
        return np.asarray(np.nan_to_num(np.abs(function(self.mirrored(here + move)) - function(here))))

    def _steepness(self, function: Callable[[Columns], Columns], starts: Columns, spread: PerStation) -> float:
        """A function's mean slope over about a spread, at the steepest station. The largest tenth is capped."""
        changes = self._changes(function, starts, spread)
        capped = np.minimum(changes, np.quantile(changes, 0.9, axis=1, keepdims=True))
        return max(float((capped.mean(axis=1) / spread).max()), 1e-150)

    def _step_for_slopes(self, starts: Columns, spread: PerStation) -> float:
        """The longest step over which the drift and the noise may be held fixed."""
        step = _STIFF_STEP / self._steepness(self.drift, starts, spread)
        if (noise := self.noise) is None:
            return step
        steepness = self._steepness(lambda y: np.sqrt(noise(y, None).coordinates), starts, spread)
        return min(step, _NOISY_STEP / steepness**2)

    def _step_for_ripples(self, starts: Columns, longest_step: float, usual_step: float) -> float:
        """The longest step, made shorter if the drift often changes by much over the noise of a usual one."""
        noisy = self.variance > _QUIET * self.variance.max()
        if not noisy.any():
            return longest_step
        step = min(longest_step, usual_step)
        for _ in range(_HALVINGS):
            noise = np.sqrt(self.variance * step)
            usual_change = np.quantile(self._changes(self.drift, starts, np.where(noisy, noise, 0)), 0.75, axis=1)
            if np.all(usual_change[noisy] * step <= _RIPPLE * noise[noisy]):
                break
            step /= 2
            longest_step = step
        return longest_step
