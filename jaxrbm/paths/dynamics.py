"""A model in the form that the kernels use."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.model.factors import SMALL, noise_factor
from jaxrbm.model.matrices import LowRank, Matrix, Pattern, Sparse, diagonal, matmul, to_dense
from jaxrbm.model.rbm import RBM


class Dynamics(NamedTuple):
    """mu, C, the diagonal of Sigma, and `spill` = Q^T, where I - Q^T is R scaled to a unit diagonal."""

    drift: Array
    factor: Matrix
    variance: Array
    spill: Matrix


def spill_matrix(reflection: Matrix) -> Matrix:
    """Q^T: how far a unit push at one station drives the others down."""
    d = reflection.shape[0]
    # A step applies it many times, so a few entries a row beat a dense product even in a small model.
    thin = isinstance(reflection, Sparse) and d > 8 and len(reflection.rows) <= 4 * d
    if d <= SMALL and not thin:
        reflection = to_dense(reflection)
    pivots = diagonal(reflection)
    if isinstance(reflection, LowRank):
        left, right = reflection.sides
        right = right / pivots[:, None]
        return LowRank(jnp.sum(left * right, axis=1), -left, right)
    if isinstance(reflection, Sparse):
        off = np.flatnonzero(reflection.rows != reflection.columns)
        pattern = Pattern(reflection.rows[off], reflection.columns[off], reflection.shape)
        return Sparse(-reflection.values[off] / pivots[pattern.columns], pattern)
    return jnp.where(jnp.eye(len(pivots), dtype=bool), 0, -jnp.asarray(reflection) / pivots[None])


@functools.partial(jax.jit, static_argnames="differentiable")
def prepare(model: RBM, differentiable: bool = False) -> Dynamics:
    factor, variance = noise_factor(model.covariance, model.factor, differentiable)
    return Dynamics(model.drift, factor, variance, spill_matrix(model.reflection))


@jax.jit
def inverse_reflection(spill: Matrix) -> Matrix | None:
    """(I - Q^T)^-1 where it is small or costs no more to apply than Q^T, else None."""
    if isinstance(spill, Sparse) and spill.shape[0] > SMALL:
        return None
    if isinstance(spill, LowRank):
        left, right = spill.sides
        scale = 1 / (1 - spill.diagonal)
        left = left * scale[:, None]
        core = jnp.linalg.inv(jnp.eye(left.shape[1], dtype=left.dtype) - matmul(right.T, left))
        inverse = LowRank(scale, matmul(left, core), right * scale[:, None])
        # Only control variates use it, and they are valid with any finite matrix.
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), inverse)
    dense = to_dense(spill)
    return jnp.linalg.inv(jnp.eye(len(dense), dtype=dense.dtype) - dense)
