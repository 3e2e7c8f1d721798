"""The symmetric root of a sparse covariance, applied as a polynomial in its correlation matrix K.

A root that is symmetric gives each station a normal of its own, which couples the levels tightly. It is dense, but
where K is well conditioned a Chebyshev polynomial of low degree is as good, and takes a few sparse products.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import scipy.sparse
from jax import Array, lax
from jaxtyping import Float
from numpy.polynomial import Chebyshev

from jaxrbm.model.matrices import Matrix, Pattern, Sparse
from jaxrbm.model.structure import Dense, Structure, safe_sqrt
from jaxrbm.shapes import Columns

_LARGEST_DENSE = 64  # stations, up to which other roots are cheaper
_ERRORS = {4: 1e-4, 8: 1e-7}  # of the covariance along any direction, by the bytes of a float
_MOST_DEGREE = {4: 24, 8: 48}
_LANCZOS_STEPS = 100
_MISSED = 0.004  # of the spectrum's width. Those steps come this near its ends (Kuczynski and Wozniakowski 1992)
_CANCELLED_ULPS, _WORTH_PRUNING = 4, 0.8  # an entry that counts as 0, and the most of the entries that may be left
_PAIRS = 12  # for each entry of a factor, up to which K is formed from it


class Polynomial(NamedTuple):
    """The root on the interval `centre` +- `radius`, in Chebyshev's basis. `error` bounds |p(x)^2 / x - 1| there."""

    coefficients: Float[Dense, " terms"]
    centre: Float[Dense, ""]
    radius: Float[Dense, ""]
    error: Float[Dense, ""]


def _spectrum(times: Callable[[np.ndarray], np.ndarray], d: int) -> tuple[float, float]:
    """An interval that holds the eigenvalues of a symmetric matrix, by Lanczos's method from a seeded start."""
    vector = np.random.default_rng(0).standard_normal(d)
    vector, before, diagonal, beside = vector / np.linalg.norm(vector), np.zeros(d), list[float](), [0.0]
    while len(diagonal) < _LANCZOS_STEPS and (not diagonal or beside[-1] > 1e-10):
        image = times(vector) - beside[-1] * before
        diagonal.append(float(image @ vector))
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        vector, before = image / max(beside[-1], 1e-300), vector
    low, high = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])[[0, -1]]
    return low - _MISSED * high, high + _MISSED * high


def root_polynomial(covariance: Matrix | None, factor: Matrix | None, room: float = 1.0) -> Polynomial | None:
    """For a large sparse covariance or wide factor that is not nearly singular. `room` widens the spectrum."""
    given = factor if covariance is None else covariance
    if not isinstance(given, Sparse) or given.shape[0] <= _LARGEST_DENSE:
        return None
    matrix, dtype, (d, columns) = given.to_scipy(), given.values.dtype, given.shape
    if covariance is None and columns <= d:  # it takes one product, and no more normals than a root
        return None
    variance = matrix.diagonal() if covariance is not None else (matrix * matrix).sum(axis=1)
    if variance.min() < 0:
        return None
    inverse, still = np.divide(1, np.sqrt(variance), out=np.zeros(d), where=variance > 0), variance == 0
    if abs(matrix[still]).sum():
        return None
    matrix = scipy.sparse.diags_array(inverse) @ matrix
    turned = scipy.sparse.diags_array(inverse) if covariance is not None else matrix.T.tocsr()
    low, high = _spectrum(lambda x: matrix @ (turned @ x) + still * x, d)
    low, high = low / room, high * math.sqrt(room)
    points = (high + low) / 2 + (high - low) / 2 * np.cos(np.linspace(0, np.pi, 1001))
    for degree in range(1, _MOST_DEGREE[dtype.itemsize] + 1) if low > 0 else ():
        root = Chebyshev.fit(points, np.sqrt(points), degree, (low, high), w=points**-0.5)  # for the relative error
        if (error := np.abs(root(points) ** 2 / points - 1).max()) <= _ERRORS[dtype.itemsize]:
            return Polynomial(*(np.asarray(x, dtype) for x in (root.coef, (high + low) / 2, (high - low) / 2, error)))
    return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PolynomialRoot(Structure):
    """diag(scale) p(K). Twice K's image on [-1, 1] is diag(shift) plus the product of `parts`."""

    scale: Float[Dense, " d"]
    shift: Float[Dense, " d"]
    parts: tuple[Sparse, ...]
    coefficients: Float[Dense, " terms"]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scale), len(self.scale)

    def _doubled(self, x: Array) -> Array:
        return self.shift[:, None] * x + functools.reduce(lambda x, part: part.apply(x), reversed(self.parts), x)

    def polynomial(self, x: Array) -> Array:
        """p(K) x, by Clenshaw's recurrence.

        Two turns make a round of the loop, since each then overwrites the older term and nothing is copied.
        """

        def turn(now: Array, before: Array, coefficient: Array, share: Array) -> Array:
            # Without the barrier, XLA would work a product out again in each gather of the next.
            term: Array = lax.optimization_barrier(coefficient * x + share * self._doubled(now) - before)
            return term

        def two_turns(pair: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
            (now, before), (coefficients, shares) = pair, terms
            before = turn(now, before, coefficients[0], shares[0])
            return (turn(before, now, coefficients[1], shares[1]), before), None

        coefficients = lax.stop_gradient(self.coefficients)  # they are fitted on the host
        last, rest = coefficients[-1], jnp.flip(coefficients)[1:]
        shares, pair = jnp.ones_like(rest).at[-1].set(0.5), (last * x, 0 * x)
        if len(rest) % 2:
            pair = turn(x, pair[1], rest[0], last * shares[0]), pair[0]
            rest, shares = rest[1:], shares[1:]
        return lax.scan(two_turns, pair, (rest.reshape(-1, 2), shares.reshape(-1, 2)))[0][0]

    def apply(self, x: Array) -> Array:
        return self.polynomial(x) * self.scale[:, None]

    def pruned(self) -> PolynomialRoot:
        """Without the entries of K that cancel to round-off, if they are many, as exponential service makes them.

        It is for concrete numbers, and no derivative flows to those entries.
        """
        (matrix, *others), size = self.parts, np.abs(np.asarray(self.parts[0].values))
        keep = size > _CANCELLED_ULPS * np.finfo(size.dtype).eps
        if others or keep.sum() >= _WORTH_PRUNING * len(keep):
            return self
        pattern = Pattern(matrix.rows[keep], matrix.columns[keep], matrix.shape)
        return dataclasses.replace(self, parts=(Sparse(np.asarray(matrix.values)[keep], pattern),))

    def defect(self, fitted: Polynomial) -> Float[Array, ""]:
        """The relative error of p(K)^2 on a probe, which is large if K's spectrum has left the interval."""
        probe = jnp.asarray(np.random.default_rng(0).standard_normal((len(self.scale), 1)).astype(self.scale.dtype))
        probe = probe + 0 * self.scale[:, None]
        true = fitted.radius * self._doubled(probe) / 2 + fitted.centre * probe
        return jnp.abs(self.polynomial(self.polynomial(probe)) - true).max() / jnp.abs(true).max()

    def on_host(self) -> Callable[[Columns], Columns]:
        parts, (*rest, last) = [part.to_scipy() for part in reversed(self.parts)], np.asarray(self.coefficients, float)

        def apply(x: Columns) -> Columns:
            now, before = last * x, 0 * x
            for number, coefficient in reversed(list(enumerate(rest))):
                doubled = np.asarray(self.shift)[:, None] * now + functools.reduce(lambda x, part: part @ x, parts, now)
                now, before = coefficient * x + (doubled if number else doubled / 2) - before, now
            return np.asarray(np.asarray(self.scale)[:, None] * now)

        return apply


@functools.lru_cache(maxsize=4)
def _pairs(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray, Pattern] | None:
    """The pairs of a factor's entries that share a column and no row, the entry of K that each adds to, and K's places.

    It is None where a hub would make K far fuller than the factor.
    """
    count, (d, columns) = len(pattern.rows), pattern.shape
    if np.sum(np.bincount(pattern.columns).astype(float) ** 2) > _PAIRS * count:
        return None
    by_column = scipy.sparse.csr_array((np.ones(count, bool), (np.arange(count), pattern.columns)), (count, columns))
    first, second = (by_column @ by_column.T).nonzero()
    apart = pattern.rows[first] != pattern.rows[second]
    first, second = first[apart].astype(np.int32), second[apart].astype(np.int32)
    places, entry = np.unique(pattern.rows[first].astype(np.int64) * d + pattern.rows[second], return_inverse=True)
    return first, second, entry.astype(np.int32), Pattern(places // d, places % d, (d, d))


def polynomial_root(
    covariance: Matrix | None, factor: Matrix | None, fitted: Polynomial
) -> tuple[PolynomialRoot, Array]:
    """The root and the variances. Its derivative is the polynomial's, with the interval held fixed."""
    given = factor if covariance is None else covariance
    assert isinstance(given, Sparse)
    values, gain = jnp.asarray(given.values), 2 / fitted.radius
    variance = given.row_squares() if covariance is None else given.diag()
    scale = safe_sqrt(variance)
    inverse = jnp.where(scale > 0, 1 / jnp.where(scale > 0, scale, 1), 0)
    values, diagonal = values * inverse[given.rows], jnp.ones_like(scale)
    if covariance is not None:
        off = np.flatnonzero(given.rows != given.columns)
        pattern = Pattern(given.rows[off], given.columns[off], given.shape)
        parts: tuple[Sparse, ...] = (Sparse(gain * values[off] * inverse[pattern.columns], pattern).symmetrised(),)
    elif pairs := _pairs(given.pattern):
        first, second, entry, pattern = pairs
        parts = (Sparse(gain * jax.ops.segment_sum(values[first] * values[second], entry, len(pattern.rows)), pattern),)
    else:
        parts, diagonal = (
            (given.with_values(gain * values), given.with_values(values).transposed()),
            diagonal * (scale == 0),
        )
    return PolynomialRoot(scale, gain * (diagonal - fitted.centre), parts, fitted.coefficients), variance
