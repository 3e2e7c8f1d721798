"""A model in the form that the kernels use."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrbm.functions.observable import Observable
from jaxrbm.model.factors import SMALL, noise_factor
from jaxrbm.model.matrices import LowRank, Matrix, Pattern, Sparse, structure
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import RBM
from jaxrbm.model.structure import matmul
from jaxrbm.paths import walls
from jaxrbm.paths.domains import Box, Domain, Orthant, Walls
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.volatility import AtFaces, Factors
from jaxrbm.shapes import States


class Dynamics(NamedTuple):
    """The numbers of a model that a step reads. Gradients are taken with respect to all of them.

    Attributes:
        drift: mu.
        factor: C, with C C^T = Sigma. With a `volatility`, only its shape is read.
        variance: the diagonal of Sigma. With a `volatility`, that in the middle of the domain, which no step reads.
        spill: Q, where I - Q says how a push at each face moves the path from every face, scaled to a
            unit diagonal. In the orthant that is R.
        pivots: the diagonal that it was scaled by.
        domain: the faces.
        steering: the drift as a function of the state, in place of `drift`.
        own: mixes the normals of a step into one for each station, or for each face of `Walls`. None stands for the
            first d of them.
        start: states to start from at finite times, if the parameters move them.
        face_variance: for `Walls` and constant noise, that of the distance from each face.
        volatility: the factor as a function of the state.
        slack: with that, how far a step of unit length may cross each face unpushed.
    """

    drift: Float[Array, " d"]
    factor: Matrix
    variance: Float[Array, " d"]
    spill: Matrix
    pivots: Float[Array, " faces"]
    domain: Domain = Orthant()
    steering: Observable | None = None
    own: Matrix | None = None
    start: Float[Array, "states d"] | None = None
    face_variance: Float[Array, " faces"] | None = None
    volatility: Observable | None = None
    slack: Float[Array, " faces"] | None = None

    @property
    def functions(self) -> list[Observable]:
        """The drift and the factor, as far as they depend on the state."""
        return [function for function in (self.steering, self.volatility) if function is not None]

    @property
    def shock_rows(self) -> int:
        """The rows of a step's shock. With a `volatility` it holds the sources, which only the step can mix."""
        return self.factor.shape[0 if self.volatility is None else 1]

    @property
    def face_variances(self) -> Float[Array, "faces 1"]:
        """The variance of the distance from each face, if the noise is constant."""
        if self.face_variance is not None:
            return self.face_variance[:, None]
        return self.domain.variances(self.variance[:, None])

    @property
    def pinned(self) -> Bool[Array, " d"]:
        """Which stations stay at 0, as nothing lifts them: no noise, no drift, and no other face's push."""
        d = len(self.drift)
        if self.steering is not None or not self.domain.holds_state:
            return jnp.zeros(d, bool)
        return (self.variance <= 0) & (self.drift <= 0) & ~structure(self.spill).has_negative()[:d]

    def inside(self, y: States, pinned: Bool[Array, " d"]) -> States:
        """`y` as a user's function should see it. Unfinished iterations and round-off leave it a little off."""
        return jnp.where(pinned[:, None], 0, self.domain.inside(y))

    def at_faces(self) -> AtFaces:
        """How a `volatility` behaves next to each face."""
        assert self.volatility is not None and self.steering is not None
        return AtFaces.of(self.volatility, self.steering, self.domain, self.drift)


def own_directions(factor: Matrix, variance: Float[Array, " d"]) -> Sparse | None:
    """For a wide sparse factor, orthonormal rows that lie close to its own.

    Station i keeps column i, and each further column goes to the station that it moves most. The closer
    the rows, the less the levels of the default estimator vary; their means do not depend on it.
    """
    d, k = factor.shape
    if not isinstance(factor, Sparse) or k <= d:
        return None
    values, variance = jax.lax.stop_gradient((jnp.asarray(factor.values), variance))
    extra = np.flatnonzero(factor.columns >= d)
    rows, columns, numbers = factor.rows[extra], factor.columns[extra], np.arange(len(extra))
    jitter = (1 + 0.01 * (0.618 * numbers % 1)).astype(values.dtype)  # so that round-off does not settle a tie
    share = jitter * values[extra] ** 2 / jnp.where(variance > 0, variance, 1)[rows]
    largest = share >= jax.ops.segment_max(share, columns, k)[columns]
    winner = jax.ops.segment_min(jnp.where(largest, numbers, len(extra)), columns, k)[columns]
    weights = jnp.where(winner == numbers, values[extra], 0)
    kept = structure(Sparse(values, factor.pattern)).diag()
    length = jnp.sqrt((kept**2).at[rows].add(weights**2))
    scale = 1 / jnp.where(length > 0, length, 1)
    pattern = Pattern(np.r_[np.arange(d), rows], np.r_[np.arange(d), columns], (d, k))
    return Sparse(jnp.concatenate([jnp.where(length > 0, kept * scale, 1), weights * scale[rows]]), pattern)


def spill_matrix(reflection: Matrix) -> Matrix:
    """Q: how far a unit push at one face drives the path toward the others."""
    d = reflection.shape[0]
    # A step applies it many times, so a few entries a row beat a dense product even in a small model.
    thin = isinstance(reflection, Sparse) and d > FEW_FACES and len(reflection.rows) <= 4 * d
    if d <= SMALL and not thin:
        reflection = structure(reflection).dense()
    pivots = _pivots(reflection)
    if isinstance(reflection, LowRank):
        left, right = reflection.sides
        right = right / pivots[:, None]
        return LowRank(jnp.sum(left * right, axis=1), -left, right)
    if isinstance(reflection, Sparse):
        off = np.flatnonzero(reflection.rows != reflection.columns)
        pattern = Pattern(reflection.rows[off], reflection.columns[off], reflection.shape)
        return Sparse(-reflection.values[off] / pivots[pattern.columns], pattern)
    return jnp.where(jnp.eye(len(pivots), dtype=bool), 0, -jnp.asarray(reflection) / pivots[None])


def dynamics_of(model: RBM, differentiable: bool = False, fitted: Polynomial | None = None) -> Dynamics:
    """The dynamics of a model. With `differentiable`, a change to one side of a covariance counts as symmetric."""
    domain, effects = domain_of(model)
    if model.volatility is None:
        factor, variance = noise_factor(model.covariance, model.factor, differentiable, fitted)
    else:
        factor, variance = _stand_in_noise(model.volatility, domain, model.drift)
    dynamics = Dynamics(model.drift, factor, variance, spill_matrix(effects), _pivots(effects), domain, model.steering)

    if model.volatility is not None:
        dynamics = dynamics._replace(volatility=model.volatility)
        dynamics = dynamics._replace(slack=dynamics.at_faces().slack)
    elif isinstance(domain, Walls):
        dynamics = dynamics._replace(face_variance=walls.face_variances(domain, model.covariance, model.factor))

    if model.domain is None:
        return dynamics._replace(own=None if model.volatility else own_directions(factor, variance))
    assert isinstance(domain, Walls)
    if walls.follows_nearest(domain):
        return dynamics
    return dynamics._replace(own=walls.own_normals(model.domain.normals, factor))


def domain_of(model: RBM) -> tuple[Domain, Matrix]:
    """A model's faces, and how far the push at each takes the path from every face."""
    if model.domain is not None:
        return walls.walls_of(model.domain)
    if model.lower is None and model.upper is None:
        return Orthant(), model.reflection
    box = Box.of(model.lower, model.upper)
    if model.upper_reflection is None:
        return box, model.reflection
    return box, _on_faces(model.reflection, model.upper_reflection)


def _stand_in_noise(volatility: Observable, domain: Domain, like: Float[Array, " d"]) -> tuple[Sparse, Array]:
    """A factor of the shape of one that depends on the state, and the variances in the middle of the domain."""
    d, k = volatility.shape[0], volatility.shape[-1]
    diagonal = np.arange(min(d, k))
    volatility, domain, like = jax.lax.stop_gradient((volatility, domain, like))
    variances = Factors.at(volatility, domain, jnp.asarray(domain.middle(like))[:, None]).variances()[:, 0]
    return Sparse(jnp.ones(len(diagonal), like.dtype), Pattern(diagonal, diagonal, (d, k))), variances


def _on_faces(lower: Matrix, upper: Matrix) -> Matrix:
    """[[R, U], [-R, -U]]: how each push of a box changes the distance to each face."""
    if not (isinstance(lower, Sparse) and isinstance(upper, Sparse)):
        both = jnp.hstack([structure(lower).dense(), structure(upper).dense()])
        return jnp.vstack([both, -both])
    d = lower.shape[0]
    rows, columns = np.r_[lower.rows, upper.rows], np.r_[lower.columns, d + upper.columns]
    values = jnp.concatenate([jnp.asarray(lower.values), jnp.asarray(upper.values)])
    return Sparse(
        jnp.concatenate([values, -values]), Pattern(np.r_[rows, d + rows], np.r_[columns, columns], (2 * d, 2 * d))
    )


def _pivots(pushes: Matrix) -> Float[Array, " faces"]:
    """The diagonal. A face that is never reached may have none."""
    pivots = structure(pushes).diag()
    return jnp.where(pivots == 0, 1, pivots)


def inverse_reflection(spill: Matrix) -> Matrix | None:
    """(I - Q)^-1 where it is small or costs no more to apply than Q, else None."""
    if isinstance(spill, Sparse) and spill.shape[0] > SMALL:
        return None
    if isinstance(spill, LowRank):  # by Woodbury's identity
        left, right = spill.sides
        scale = 1 / (1 - spill.diagonal)
        left = left * scale[:, None]
        core = jnp.linalg.inv(jnp.eye(left.shape[1], dtype=left.dtype) - matmul(right.T, left))
        inverse = LowRank(scale, matmul(left, core), right * scale[:, None])
        # Only control variates use it, and they are valid with any finite matrix.
        finite: LowRank = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), inverse)
        return finite
    dense = structure(spill).dense()
    return jnp.asarray(jnp.linalg.inv(jnp.eye(len(dense), dtype=dense.dtype) - dense))
