"""Differentiable sparse factors of a sparse covariance."""

import functools
import heapq
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.model.matrices import Pattern, Sparse, structure
from jaxrbm.model.structure import safe_sqrt

_UPDATES_PER_STATION = 300  # beyond this the Cholesky factor is no longer linear in d
_CHUNK = 128


class Elimination(NamedTuple):
    """A Cholesky factorisation as a list of updates `v[a] -= v[b] v[c] / v[pivot]`.

    The first d entries of `pattern` are the diagonal. `slots` says which entry each value of the
    covariance adds to. `updates` has shape (chunks, 4, size), and a chunk's updates are independent.
    """

    pattern: Pattern
    slots: np.ndarray
    updates: np.ndarray


def _minimum_degree(pattern: Pattern, most_entries: float = math.inf) -> list[tuple[int, list[int]]] | None:
    """Each pivot in order with the rows of its column, or None where the fill is too large."""
    d = pattern.shape[0]
    linked: list[set[int]] = [set() for _ in range(d)]
    for i, j in zip(pattern.rows.tolist(), pattern.columns.tolist()):
        if i != j:
            linked[i].add(j)
            linked[j].add(i)
    heap = sorted((len(links), i) for i, links in enumerate(linked))
    columns: dict[int, list[int]] = {}
    allowance = max(_UPDATES_PER_STATION * d, 1_000_000)
    while heap:
        degree, pivot = heapq.heappop(heap)
        if pivot in columns or degree != len(linked[pivot]):
            continue
        allowance -= degree * (degree + 1) // 2
        most_entries -= degree + 1
        if allowance < 0 or most_entries < 0:
            return None
        columns[pivot] = sorted(linked[pivot])
        for i in columns[pivot]:
            linked[i] |= linked[pivot]
            linked[i] -= {i, pivot}
            heapq.heappush(heap, (len(linked[i]), i))
    return list(columns.items())


def is_thin(pattern: Pattern, most_entries: int) -> bool:
    """Whether the Cholesky factor has no more entries than this."""
    return _minimum_degree(pattern, most_entries) is not None


@functools.lru_cache(maxsize=8)
def elimination(pattern: Pattern) -> Elimination | None:
    """The Cholesky factorisation for a symmetric pattern, or None where it would fill in."""
    columns = _minimum_degree(pattern)
    if columns is None:
        return None
    d = pattern.shape[0]
    places = [(i, i) for i in range(d)] + [(i, pivot) for pivot, rows in columns for i in rows]
    slot = {place: n for n, place in enumerate(places)}
    slot.update({(j, i): n for n, (i, j) in enumerate(places)})
    height = [0] * d
    waves: dict[int, list[tuple[int, int, int, int]]] = {}
    for pivot, rows in columns:
        wave = waves.setdefault(height[pivot], [])
        for n, i in enumerate(rows):
            height[i] = max(height[i], height[pivot] + 1)
            wave.extend((slot[i, j], slot[i, pivot], slot[j, pivot], pivot) for j in rows[: n + 1])
    spare = (len(places),) * 4  # padding works on an extra entry that stays 0
    size = min(_CHUNK, max(1, sum(map(len, waves.values())) // len(waves)))
    padded = [u for _, wave in sorted(waves.items()) for u in wave + [spare] * (-len(wave) % size)]
    updates = np.array(padded, np.int32).reshape(-1, size, 4).transpose(0, 2, 1)
    slots = np.array([slot[p] for p in zip(pattern.rows.tolist(), pattern.columns.tolist())], np.int32)
    return Elimination(Pattern(*np.array(places).T, pattern.shape), slots, updates)  # type: ignore[call-arg]


def _cholesky(covariance: Sparse, steps: Elimination) -> Sparse:
    """Column i belongs to station i. A pivot lost in round-off gives a zero column."""
    d, dtype = covariance.shape[0], covariance.values.dtype
    halved = jnp.where(covariance.rows == covariance.columns, covariance.values, covariance.values / 2)
    start = jnp.zeros(len(steps.pattern.rows) + 1, dtype).at[steps.slots].add(halved)
    noise = 8 * np.finfo(dtype).eps * jax.lax.stop_gradient(start)

    def inverse(pivot: Array, floor: Array) -> Array:
        return jnp.where(pivot > floor, 1 / jnp.where(pivot > floor, pivot, 1), 0)

    def update(v: Array, chunk: Array) -> tuple[Array, None]:
        a, b, c, pivot = chunk
        return v.at[a].add(-v[b] * (v[c] * inverse(v[pivot], noise[pivot]))), None

    values = jax.lax.scan(update, start, jnp.asarray(steps.updates))[0]
    scale = safe_sqrt(inverse(values[:d], noise[:d]))
    return Sparse(values[:-1] * scale[steps.pattern.columns], steps.pattern)


def _by_edges(covariance: Sparse) -> Sparse:
    """For a diagonally dominant matrix: a column for each station and one for each correlated pair."""
    d = covariance.shape[0]
    off = np.flatnonzero(covariance.rows != covariance.columns)
    ends = np.sort([covariance.rows[off], covariance.columns[off]], axis=0)
    (first, second), edge = np.unique(ends, axis=1, return_inverse=True)
    shared = jnp.zeros(len(first), covariance.values.dtype).at[edge.ravel()].add(covariance.values[off] / 2)
    weight = safe_sqrt(jnp.abs(shared))
    own = 2 * structure(covariance).diag() - covariance.row_sums(jnp.abs(covariance.values))
    own_root = jnp.where(own < -1e-4 * structure(covariance).diag(), jnp.nan, safe_sqrt(own))  # only if it is traced
    stations, edges = np.arange(d), d + np.arange(len(first))
    pattern = Pattern(np.r_[stations, first, second], np.r_[stations, edges, edges], (d, d + len(first)))
    return Sparse(jnp.concatenate([own_root, weight, jnp.sign(shared) * weight]), pattern)


def sparse_factor(covariance: Sparse) -> Sparse:
    """C with C C^T = covariance. Where Cholesky would fill in, the matrix must be diagonally dominant."""
    steps = elimination(covariance.pattern)
    return _by_edges(covariance) if steps is None else _cholesky(covariance, steps)
