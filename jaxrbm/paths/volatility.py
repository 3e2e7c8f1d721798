"""Noise that depends on the state, and the faces at which it vanishes.

Where a face's variance falls to 0 at least in proportion to the distance, a path needs no push there: its drift
brings it back. A step with a fixed factor still crosses such a *quiet* face, and a push would then add a bias of an
order as low as one likes. So the step may cross it by a little, unpushed, and all functions read the nearest state
inside. This is the full truncation of Lord, Koekkoek and van Dijk (2010), whose bias is of order 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.functions.observable import Observable, Times
from jaxrbm.paths.domains import FAR, Domain
from jaxrbm.shapes import Faces, Flag, States

PerFace = Float[Array, " faces"]

# Of the slope of a quiet face's variance, times the step. The largest normals and dips cross it by under 13 of those.
_SLACK = 16.0
QUIET = 0.99  # the power of the distance, from which a variance counts as falling in proportion to it
_STEEP = (0.05, 1.9)  # the powers between which the factor's slope is unbounded at the face
_OUT_OF_REACH = 4.0  # twice the drift over the variance's slope, from which that leaves a derivative a finite variance
_LEAST_OUTWARD = 0.01  # of the variance's slope. A smaller drift may only be that of the probe's distance
_FARTHER = 16  # the ratio of the two distances at which a face is probed
_PROBED_AT_ONCE = 16  # faces


class Factors(NamedTuple):
    """The factor at each of some states: a matrix, or the vector on its diagonal."""

    values: Float[Array, "d samples"] | Float[Array, "d k samples"]

    @classmethod
    def at(cls, volatility: Observable, domain: Domain, y: States, times: Times | None = None) -> "Factors":
        """Left out, the times are 0."""
        values = volatility(domain.strictly_inside(y), 1.0, times=times)
        return cls(values.reshape(*volatility.shape, y.shape[1]))

    def times(self, sources: Float[Array, "k samples"]) -> States:
        """The noise that these independent sources make."""
        return self.values * sources if self.values.ndim == 2 else jnp.sum(self.values * sources[None], axis=1)

    def variances(self) -> States:
        """Of each coordinate, in a unit of time."""
        return self.values**2 if self.values.ndim == 2 else jnp.sum(self.values**2, axis=1)

    def face_variances(self, domain: Domain) -> Faces:
        """Of the distance from each face, in a unit of time."""
        if self.values.ndim == 2:
            return domain.variances(self.values**2)
        d, k, samples = self.values.shape
        return jnp.sum(domain.along(self.values.reshape(d, -1)).reshape(-1, k, samples) ** 2, axis=1)


def with_slack(distances: Faces, slack: PerFace) -> Faces:
    """The distances at which faces push, if a step may cross each by its `slack`.

    A longer step may have left a path farther out. It is only kept from going on, since a push back would part a fine
    path from its coarse one.
    """
    return jnp.where(slack[:, None] > 0, jnp.maximum(distances + slack[:, None], 0), distances)


class AtFaces(NamedTuple):
    """How the variance behaves next to one point of each face. It chooses the step, and certifies nothing.

    Attributes:
        power: of the distance, with which the variance falls. It is 0 for a face that is not there.
        slope: the variance over the distance.
        drift: away from the face.
    """

    power: PerFace
    slope: PerFace
    drift: PerFace

    @classmethod
    def of(cls, volatility: Observable, steering: Observable, domain: Domain, like: Float[Array, " d"]) -> "AtFaces":
        """`like` is any array of the size of a state."""
        volatility, steering, domain, like = lax.stop_gradient((volatility, steering, domain, like))
        middle = jnp.asarray(domain.middle(like))[:, None]
        room = domain.distances(middle)
        normals_of = jax.linear_transpose(domain.along, middle)

        def at_face(face: Array) -> AtFaces:
            is_this = (jnp.arange(len(room)) == face).astype(like.dtype)[:, None]
            (normal,) = normals_of(is_this + 0 * room)
            is_there = room[face, 0] < FAR / 2
            foot = domain.inside(middle - jnp.where(is_there, room[face, 0], 0) * normal)
            # The nearer point is as near as round-off lets its distance be known well.
            round_off = np.finfo(like.dtype).eps * jnp.sum(jnp.abs(normal * foot)) / room[face, 0]
            share = jnp.clip(1000 * round_off, 1e-6, 1 / _FARTHER)
            points = foot + share * np.array([[1, _FARTHER]], like.dtype) * (middle - foot)
            near, far = domain.distances(points)[face]
            lower, higher = Factors.at(volatility, domain, points).face_variances(domain)[face]
            is_seen = is_there & (far > 4 * near) & (higher > 0)
            power = jnp.where(is_seen, jnp.log(higher / lower) / jnp.log(far / near), 0)
            return AtFaces(power, higher / far, domain.along(steering(points, 1.0))[face, 0])

        found: AtFaces = lax.map(at_face, jnp.arange(len(room)), batch_size=min(_PROBED_AT_ONCE, len(room)))
        return found

    @property
    def slack(self) -> PerFace:
        """How far a step of unit length may cross each face unpushed. It is 0 at a face that needs pushes."""
        leads_out = self.drift < -_LEAST_OUTWARD * self.slope
        return jnp.where((self.power >= QUIET) & ~leads_out, _SLACK * self.slope, 0)

    @property
    def foil_derivatives(self) -> Flag:
        """Whether paths come near a face where the factor is so steep that their derivative has no finite variance."""
        is_steep = (self.power > _STEEP[0]) & (self.power < _STEEP[1])
        is_out_of_reach = (self.power >= QUIET) & (2 * self.drift >= _OUT_OF_REACH * self.slope)
        return jnp.any(is_steep & ~is_out_of_reach)
