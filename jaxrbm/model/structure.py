"""What every kind of matrix can do, and the kind that is a plain array."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxrbm.shapes import Columns

Dense = Array | np.ndarray

# A GPU would otherwise multiply in TF32, with ten bits of mantissa.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)


def safe_sqrt(x: Dense) -> Array:
    """The square root, with value and derivative 0 where `x` is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def expand(tall: Dense, small: Array, most: int = 4) -> Array:
    """`tall @ small`. A few outer products fuse with the operations around them; a product cannot."""
    if not 0 < len(small) <= most:
        return matmul(tall, small)
    return functools.reduce(jnp.add, (jnp.asarray(tall[:, k, None]) * small[k, None] for k in range(len(small))))


class Structure:
    """The methods of a matrix. Each takes time linear in what the matrix stores. A noise's factor needs only some."""

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def apply(self, x: Array) -> Array:
        """`self @ x` for `x` of shape (columns, batch)."""
        raise NotImplementedError

    def apply_in_loop(self, x: Array) -> Array:
        """`apply` where `x` is a loop's state."""
        return self.apply(x)

    def transposed(self) -> Structure:
        raise NotImplementedError

    def diag(self) -> Array:
        raise NotImplementedError

    def dense(self) -> Array:
        raise NotImplementedError

    def row_squares(self) -> Array:
        """The diagonal of `self @ self.T`."""
        raise NotImplementedError

    def has_negative(self) -> Bool[Array, " rows"]:
        """Which rows may have a negative entry."""
        raise NotImplementedError

    def on_host(self) -> Callable[[Columns], Columns]:
        """`apply` in NumPy and float64."""
        raise NotImplementedError

    def host_diag(self) -> np.ndarray:
        raise NotImplementedError

    def principal(self, keep: Bool[np.ndarray, " d"]) -> Structure:
        """The rows and columns that `keep` marks, on the host."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Full(Structure):
    """The methods of an array."""

    array: Dense

    def apply(self, x: Array) -> Array:
        return matmul(self.array, x)

    def apply_in_loop(self, x: Array) -> Array:
        """A tiny product is cheaper fused than called. Outside a loop, XLA would make `x` again for each row."""
        return expand(self.dense(), x, 6)

    def transposed(self) -> Full:
        return Full(self.array.T)

    def diag(self) -> Array:
        return self.dense().diagonal()

    def dense(self) -> Array:
        return jnp.asarray(self.array)

    def row_squares(self) -> Array:
        return jnp.sum(self.dense() ** 2, axis=1)

    def has_negative(self) -> Bool[Array, " rows"]:
        return jnp.any(self.dense() < 0, axis=1)

    def on_host(self) -> Callable[[Columns], Columns]:
        return np.asarray(self.array, float).__matmul__

    def host_diag(self) -> np.ndarray:
        return np.asarray(self.array, float).diagonal()

    def principal(self, keep: Bool[np.ndarray, " d"]) -> Full:
        return Full(np.asarray(self.array)[np.ix_(keep, keep)])
