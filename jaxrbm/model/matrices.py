"""Matrix structures. A matrix is a dense array, a `Sparse` or a `LowRank`."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrbm.limits import check_dense
from jaxrbm.model.sparse import Pattern as Pattern
from jaxrbm.model.sparse import Sparse as Sparse
from jaxrbm.model.structure import Dense as Dense
from jaxrbm.model.structure import Full, expand, matmul
from jaxrbm.model.structure import Structure as Structure
from jaxrbm.shapes import Columns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowRank(Structure):
    """The matrix `diag(diagonal) + left @ right.T`. Without `right`, it is `left` on both sides."""

    diagonal: Float[Dense, " d"]
    left: Float[Dense, "d rank"]
    right: Float[Dense, "d rank"] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.diagonal), len(self.diagonal))

    @property
    def sides(self) -> tuple[Dense, Dense]:
        return self.left, self.left if self.right is None else self.right

    def apply(self, x: Array) -> Array:
        left, right = self.sides
        return self.diagonal[:, None] * x + expand(left, matmul(right.T, x))

    def transposed(self) -> LowRank:
        return LowRank(self.diagonal, *self.sides[::-1])

    def diag(self) -> Array:
        return jnp.asarray(self.diagonal + jnp.sum(jnp.multiply(*self.sides), axis=1))

    def dense(self) -> Array:
        left, right = self.sides
        check_dense(self.shape, jnp.result_type(left).itemsize)
        return jnp.diag(self.diagonal) + matmul(left, right.T)

    def row_squares(self) -> Array:
        left, right = self.sides
        gram = jnp.sum(matmul(left, matmul(right.T, right)) * left, axis=1)
        return jnp.maximum(self.diagonal * (2 * self.diag() - self.diagonal) + gram, 0)

    def has_negative(self) -> Bool[Array, " rows"]:
        return jnp.ones(len(self.diagonal), bool)  # its entries are not at hand

    def on_host(self) -> Callable[[Columns], Columns]:
        scale, left, right = (np.asarray(part, float) for part in (self.diagonal, *self.sides))
        return lambda x: scale[:, None] * x + left @ (right.T @ x)

    def host_diag(self) -> np.ndarray:
        scale, left, right = (np.asarray(part, float) for part in (self.diagonal, *self.sides))
        return np.asarray(scale + (left * right).sum(axis=1))

    def principal(self, keep: Bool[np.ndarray, " d"]) -> LowRank:
        return LowRank(*(np.asarray(part)[keep] for part in (self.diagonal, *self.sides)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stacked(Structure):
    """The wide matrix `[diag(diagonal), rest]`, a factor of a diagonal plus a Gram matrix."""

    diagonal: Float[Dense, " d"]
    rest: Float[Dense, "d rank"]

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.diagonal), sum(self.rest.shape))

    def apply(self, x: Array) -> Array:
        d = len(self.diagonal)
        return self.diagonal[:, None] * x[:d] + expand(self.rest, x[d:])

    def on_host(self) -> Callable[[Columns], Columns]:
        scale, rest = np.asarray(self.diagonal, float), np.asarray(self.rest, float)
        return lambda x: scale[:, None] * x[: len(scale)] + rest @ x[len(scale) :]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Staircase(Structure):
    """A lower triangular matrix as bands of rows, each of which ends at the diagonal. A product skips the zeros."""

    bands: tuple[Dense, ...]

    @classmethod
    def like(cls, factor: Float[Dense, "d d"], bands: int) -> Staircase:
        """A factor of the same covariance. Unlike Cholesky's method, a QR factorisation allows a singular one."""
        lower = np.linalg.qr(np.asarray(factor, float).T, mode="r").T.astype(factor.dtype)
        edges = np.linspace(0, len(lower), bands + 1).astype(int)
        return cls(tuple(lower[first:end, :end] for first, end in itertools.pairwise(edges)))

    @property
    def shape(self) -> tuple[int, int]:
        return (self.bands[-1].shape[1],) * 2

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([matmul(band, x[: band.shape[1]]) for band in self.bands])


Matrix = Dense | Structure


def structure(matrix: Matrix) -> Structure:
    """The methods of a matrix of any kind."""
    return matrix if isinstance(matrix, Structure) else Full(matrix)


def plain(matrix: Structure) -> Matrix:
    """The inverse of `structure`."""
    return matrix.array if isinstance(matrix, Full) else matrix


def is_structured(matrix: object) -> bool:
    return isinstance(matrix, Structure)
