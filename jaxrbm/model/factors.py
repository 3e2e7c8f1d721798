"""Factors C of a covariance, C C^T = Sigma, whose derivatives stay finite."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.limits import check_dense
from jaxrbm.model.matrices import LowRank, Matrix, Sparse, Stacked, structure
from jaxrbm.model.polynomial_root import Polynomial, polynomial_root
from jaxrbm.model.sparse_factor import sparse_factor
from jaxrbm.model.structure import matmul, safe_sqrt

SMALL = 32  # up to this many stations a dense matrix is the fastest form of any structure


def null_threshold(dim: int, dtype: np.dtype) -> float:
    """Eigenvalues of a correlation matrix below this are round-off."""
    return float(8 * np.finfo(dtype).eps * dim**0.5)


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    noise = null_threshold(len(matrix), matrix.dtype)
    # Round-off must not give noise to a station that has none.
    vectors = jnp.where(jnp.diagonal(matrix)[:, None] > 0, vectors, jnp.where(values > noise, 0, vectors))
    return jnp.sqrt(jnp.where(values > noise, values, 0)), vectors


@jax.custom_jvp
def _symmetric_root(matrix: Array) -> Array:
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots[None], vectors.T)


@_symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Solve C dC + dC C = dSigma. Unlike the derivative of `eigh`, this allows repeated eigenvalues."""
    roots, vectors = _spectrum(primals[0])
    sums = roots[:, None] + roots[None]
    weights = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    rotated = matmul(matmul(vectors.T, tangents[0]), vectors)
    return matmul(vectors * roots[None], vectors.T), matmul(matmul(vectors, rotated * weights), vectors.T)


def _dense_factor(covariance: Array) -> Array:
    """The symmetric root of the correlations, rescaled, so that the stations' units do not matter."""
    scale = jax.lax.stop_gradient(safe_sqrt(jnp.diagonal(covariance)))
    scale = jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))
    correlation = covariance / scale[:, None] / scale[None]
    return scale[:, None] * _symmetric_root((correlation + correlation.T) / 2)


def _low_rank_factor(covariance: LowRank, differentiable: bool) -> Matrix:
    """D^1/2 (I + U V^T)^1/2, where the root is I + U (I + (I + V^T U)^1/2)^-1 V^T."""
    scale = safe_sqrt(covariance.diagonal)
    if covariance.right is None:
        return Stacked(scale, covariance.left)
    left, right = covariance.left / scale[:, None], covariance.right / scale[:, None]
    if differentiable:  # a change to one side then counts as the symmetric change
        left, right = jnp.hstack([left, right]), jnp.hstack([right, left]) / 2
    eye = jnp.eye(left.shape[1], dtype=left.dtype)

    def denman_beavers(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        root, inverse = pair
        return ((root + jnp.linalg.inv(inverse)) / 2, (inverse + jnp.linalg.inv(root)) / 2), None

    small = eye + matmul(right.T, left)
    # The shift keeps a singular covariance on the positive side of round-off.
    shift = 8 * np.finfo(left.dtype).eps * jax.lax.stop_gradient(jnp.maximum(jnp.abs(small).max(), 1))
    (root, _), _ = jax.lax.scan(denman_beavers, (small + shift * eye, eye + 0 * small), length=32)
    return LowRank(scale, scale[:, None] * matmul(left, jnp.linalg.inv(eye + root)), right)


def dense_covariance(covariance: Matrix | None, factor: Matrix | None) -> Array:
    """Sigma as an array, from whichever of the two is given."""
    if covariance is not None:
        return structure(covariance).dense()
    assert factor is not None
    root = structure(factor).dense()
    check_dense((len(root), len(root)), root.dtype.itemsize)
    return matmul(root, root.T)


def noise_factor(
    covariance: Matrix | None, factor: Matrix | None, differentiable: bool = False, fitted: Polynomial | None = None
) -> tuple[Matrix, Array]:
    """The factor that the kernels use, and the stations' variances. A polynomial is `fitted` on the host."""
    if fitted is not None:
        return polynomial_root(covariance, factor, fitted)
    given = factor if covariance is None else covariance
    assert given is not None
    d, k = given.shape
    if d > SMALL and isinstance(covariance, Sparse):
        return sparse_factor(covariance), structure(covariance).diag()
    if d > SMALL and isinstance(covariance, LowRank):
        return _low_rank_factor(covariance, differentiable), structure(covariance).diag()
    if d > SMALL and factor is not None and (k < d or isinstance(factor, Sparse | LowRank)):
        return factor, structure(factor).row_squares()
    dense = dense_covariance(covariance, factor)
    return _dense_factor(dense), jnp.diagonal(dense)
