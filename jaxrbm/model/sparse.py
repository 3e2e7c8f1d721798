"""Sparse matrices, whose pattern is static and whose values can be traced."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, UInt32

from jaxrbm.limits import check_dense
from jaxrbm.model.structure import Dense, Structure
from jaxrbm.shapes import Columns

Tree = TypeVar("Tree")

_MAX_GATHERS = 12  # in one product; XLA stops fusing them at about this many


class Layout(NamedTuple):
    """How a product reads the entries. Gathers are fast, but padding every row to the longest would make a hub
    quadratic. So the excess of the long rows is summed apart, into an array that one more gather reads.

    Attributes:
        table: the numbers of each row's first entries, padded with one past the last.
        excess: those of the other entries.
        sums: for each row, its place among the long rows, counted from 1. The others have 0.
    """

    table: UInt32[np.ndarray, "gathers rows"]
    excess: Int[np.ndarray, " excess"]
    sums: UInt32[np.ndarray, " rows"]


def _rows_of(x: Array, numbers: UInt32[np.ndarray, " rows"]) -> Array:
    return jnp.asarray(x).at[numbers].get(mode="promise_in_bounds")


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
    def transposed(self) -> Pattern:
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def layout(self) -> Layout:
        count = np.bincount(self.rows, minlength=self.shape[0])
        order = np.argsort(self.rows, kind="stable")
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(count) - count, count)
        gathers = min(int(np.quantile(count, 0.9, method="higher")), _MAX_GATHERS)
        table = np.full((gathers, self.shape[0]), len(order), np.uint32)
        fits = rank < gathers
        table[rank[fits], self.rows[fits]] = np.flatnonzero(fits)
        is_long = count > gathers
        return Layout(table, order[~fits[order]], (np.cumsum(is_long) * is_long).astype(np.uint32))


@functools.partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["pattern"])
@dataclasses.dataclass(frozen=True, eq=False)
class Sparse(Structure):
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

    def row_sums(self, values: Dense) -> Array:
        """Sums by row of `values`, which has one number for each entry."""
        return jnp.zeros(self.shape[0], values.dtype).at[self.rows].add(values)

    def apply(self, x: Array) -> Array:
        table, excess, sums = self.pattern.layout
        values = jnp.append(self.values, jnp.zeros(1, x.dtype))
        columns = np.append(self.columns, 0).astype(np.uint32)

        def term(entries: np.ndarray) -> Array:
            return _rows_of(values, entries)[:, None] * _rows_of(x, columns[entries])

        terms = [term(entries) for entries in table] or [jnp.zeros((self.shape[0], x.shape[1]), x.dtype)]
        if len(excess):
            summed = jax.ops.segment_sum(
                term(excess), sums[self.rows[excess]], int(sums.max()) + 1, mode="promise_in_bounds"
            )
            terms.append(_rows_of(summed, sums))
        return functools.reduce(jnp.add, terms)

    def transposed(self) -> Sparse:
        return Sparse(self.values, self.pattern.transposed)

    def symmetrised(self) -> Sparse:
        """Each entry averaged with its mirror image, where that is stored."""
        d, wide = self.shape[0], self.rows.astype(np.int64)
        places, images = wide * d + self.columns, self.columns.astype(np.int64) * d + wide
        order = np.argsort(places)
        mirror = order[np.minimum(np.searchsorted(places[order], images), len(order) - 1)]
        mirror = np.where(places[mirror] == images, mirror, np.arange(len(order)))
        return self.with_values((self.values + self.values[mirror]) / 2)

    def diag(self) -> Array:
        return self.row_sums(jnp.where(self.rows == self.columns, self.values, 0))

    def dense(self) -> Array:
        values = jnp.asarray(self.values)
        check_dense(self.shape, values.dtype.itemsize)
        return jnp.zeros(self.shape, values.dtype).at[self.rows, self.columns].add(values)

    def row_squares(self) -> Array:
        return self.row_sums(self.values**2)

    def has_negative(self) -> Bool[Array, " rows"]:
        return self.row_sums(jnp.minimum(self.values, 0)) < 0

    def on_host(self) -> Callable[[Columns], Columns]:
        product: Callable[[Columns], Columns] = self.to_scipy().__matmul__
        return product

    def host_diag(self) -> np.ndarray:
        return np.asarray(self.to_scipy().diagonal())

    def principal(self, keep: Bool[np.ndarray, " d"]) -> Sparse:
        return Sparse.from_scipy(self.to_scipy()[keep][:, keep])


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(pattern: Pattern, values: Array, x: Array) -> Array:
    return Sparse(values, pattern).apply(x)


def _product_forwards(pattern: Pattern, values: Array, x: Array) -> tuple[Array, tuple[Array, Array]]:
    return Sparse(values, pattern).apply(x), (values, x)


def _product_backwards(pattern: Pattern, kept: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    values, x = kept
    terms = _rows_of(cotangent, pattern.rows.astype(np.uint32)) * _rows_of(x, pattern.columns.astype(np.uint32))
    return terms.sum(axis=1), Sparse(values, pattern).transposed().apply(cotangent)


_product.defvjp(_product_forwards, _product_backwards)


class _ForReverse(Sparse):
    """A sparse matrix whose product goes backwards by gathers. JAX's own rule scatters, which is far slower."""

    def apply(self, x: Array) -> Array:
        product: Array = _product(self.pattern, jnp.asarray(self.values), x)
        return product


def for_reverse(tree: Tree) -> Tree:
    """`tree`, whose sparse matrices have a fast reverse derivative and no forward one. It is no longer a pytree."""

    def convert(node: object) -> object:
        return _ForReverse(node.values, node.pattern) if isinstance(node, Sparse) else node

    converted: Tree = jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Sparse))
    return converted
