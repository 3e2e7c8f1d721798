"""Matrix structures. A matrix is a dense array, a `Sparse` or a `LowRank`."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int

Dense = Array | np.ndarray

# A GPU would otherwise multiply in TF32, with ten bits of mantissa.
matmul = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

_MAX_GATHERS = 12  # in one product; XLA stops fusing them at about this many


class Pattern:
    """Where a sparse matrix has entries. It is static: a new pattern compiles anew, new values do not."""

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]):
        self.rows = np.asarray(rows, np.int32)
        self.columns = np.asarray(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        content = self.rows.tobytes() + self.columns.tobytes() + str(self.shape).encode()
        self._digest = hashlib.sha256(content).hexdigest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern({self.shape}, {len(self.rows)} entries, {self._digest[:16]})"

    @functools.cached_property
    def layout(self) -> tuple[np.ndarray, np.ndarray]:
        """Entry numbers as a (gathers, rows) table padded with one past the last, and those left over.

        Gathers are fast, but padding every row to the longest would make a hub quadratic, so the
        excess of long rows goes to a scatter.
        """
        count = np.bincount(self.rows, minlength=self.shape[0])
        order = np.argsort(self.rows, kind="stable")
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(count) - count, count)
        gathers = min(int(np.quantile(count, 0.9, method="higher")), _MAX_GATHERS)
        table = np.full((gathers, self.shape[0]), len(order), np.int32)
        fits = rank < gathers
        table[rank[fits], self.rows[fits]] = np.flatnonzero(fits)
        return table, np.flatnonzero(~fits)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["pattern"])
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse:
    """A sparse matrix: `values` at the fixed places `rows` and `columns`.

    Models convert SciPy matrices to this. To differentiate the entries, make one with `from_scipy`
    and call `with_values` inside your function.
    """

    values: Float[Dense, " entries"]
    pattern: Pattern

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.sparray | np.ndarray) -> Sparse:
        """The stored entries of a SciPy sparse matrix, row by row. Stored zeros are kept."""
        rows = scipy.sparse.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        entries = rows.tocoo()
        return cls(entries.data, Pattern(entries.row, entries.col, entries.shape))

    def to_scipy(self) -> scipy.sparse.csr_array:
        """A float64 SciPy copy."""
        return scipy.sparse.csr_array((np.asarray(self.values, float), (self.rows, self.columns)), self.shape)

    def with_values(self, values: Float[Dense, " entries"]) -> Sparse:
        """The same places with other values."""
        return Sparse(values, self.pattern)

    @property
    def rows(self) -> Int[np.ndarray, " entries"]:
        return self.pattern.rows

    @property
    def columns(self) -> Int[np.ndarray, " entries"]:
        return self.pattern.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LowRank:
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Stacked:
    """The wide matrix `[diag(diagonal), rest]`, a factor of a diagonal plus a Gram matrix."""

    diagonal: Float[Dense, " d"]
    rest: Float[Dense, "d rank"]

    @property
    def shape(self) -> tuple[int, int]:
        return (len(self.diagonal), sum(self.rest.shape))


Matrix = Dense | Sparse | LowRank | Stacked


def apply(matrix: Matrix, x: Array) -> Array:
    """`matrix @ x` for `x` of shape (columns, batch), in time linear in what the matrix stores."""
    if isinstance(matrix, LowRank):
        left, right = matrix.sides
        return matrix.diagonal[:, None] * x + _expand(left, matmul(right.T, x))
    if isinstance(matrix, Stacked):
        d = matrix.shape[0]
        return matrix.diagonal[:, None] * x[:d] + _expand(matrix.rest, x[d:])
    if isinstance(matrix, Sparse):
        return _apply_sparse(matrix, x)
    return matmul(matrix, x)


def apply_in_loop(matrix: Matrix, x: Array) -> Array:
    """`apply` where `x` is a loop's state. A tiny dense product is then cheaper fused than called.

    Elsewhere the compiler would compute whatever makes `x` again for each row.
    """
    return apply(matrix, x) if is_structured(matrix) else _expand(jnp.asarray(matrix), x, 6)


def for_reverse(matrix: Matrix) -> Callable[[Array], Array]:
    """`apply`, written so that its transpose is a plain product, which is twice as fast on a CPU."""
    if is_structured(matrix):
        return functools.partial(apply, matrix)
    turned = jnp.asarray(matrix).T
    return lambda x: jnp.einsum("ji,jn->in", turned, x, precision=jax.lax.Precision.HIGHEST)


def _expand(tall: Dense, small: Array, most: int = 4) -> Array:
    """`tall @ small`. A few outer products fuse with the operations around them; a product cannot."""
    if not 0 < len(small) <= most:
        return matmul(tall, small)
    return functools.reduce(jnp.add, (jnp.asarray(tall[:, k, None]) * small[k, None] for k in range(len(small))))


def _apply_sparse(matrix: Sparse, x: Array) -> Array:
    table, rest = matrix.pattern.layout
    values = jnp.append(matrix.values, jnp.zeros(1, x.dtype))
    columns = np.append(matrix.columns, np.int32(0))
    result = jnp.zeros((matrix.shape[0], x.shape[1]), x.dtype)
    for entries in table:
        result += values[entries][:, None] * x.at[columns[entries]].get(mode="promise_in_bounds")
    if len(rest):
        result = result.at[matrix.rows[rest]].add(values[rest][:, None] * x[columns[rest]])
    return result


def diagonal(matrix: Matrix) -> Array:
    """The diagonal of a square matrix."""
    if isinstance(matrix, LowRank):
        left, right = matrix.sides
        return jnp.asarray(matrix.diagonal + jnp.sum(left * right, axis=1))
    if isinstance(matrix, Sparse):
        return row_sums(matrix, jnp.where(matrix.rows == matrix.columns, matrix.values, 0))
    return jnp.asarray(matrix).diagonal()


def row_sums(matrix: Sparse, values: Dense) -> Array:
    """Sums by row of `values`, which has one number for each entry of `matrix`."""
    return jnp.zeros(matrix.shape[0], values.dtype).at[matrix.rows].add(values)


def to_dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    if isinstance(matrix, LowRank):
        left, right = matrix.sides
        return jnp.diag(matrix.diagonal) + matmul(left, right.T)
    if isinstance(matrix, Sparse):
        values = jnp.asarray(matrix.values)
        return jnp.zeros(matrix.shape, values.dtype).at[matrix.rows, matrix.columns].add(values)
    return jnp.asarray(matrix)


def transposed(matrix: Matrix) -> Matrix:
    """The transpose of a square matrix, in the same structure."""
    if isinstance(matrix, LowRank):
        return LowRank(matrix.diagonal, *matrix.sides[::-1])
    if isinstance(matrix, Sparse):
        return Sparse(matrix.values, Pattern(matrix.columns, matrix.rows, matrix.shape))
    return jnp.asarray(matrix).T


def safe_sqrt(x: Dense) -> Array:
    """The square root, with value and derivative 0 where `x` is not positive."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def is_structured(matrix: object) -> bool:
    return isinstance(matrix, Sparse | LowRank | Stacked)
