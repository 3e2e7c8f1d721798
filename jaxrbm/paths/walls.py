"""From a user's polyhedron to its `Walls`, and to what else a step needs of its faces. All of it can be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.functions.shards import varying_with
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import Dense, Matrix, Pattern, Sparse, plain, structure
from jaxrbm.model.polyhedron import Polyhedron, directions_of
from jaxrbm.model.structure import matmul
from jaxrbm.paths.domains import FAR, Walls

PerFace = Float[Array, " faces"]

_NEWTON_STEPS = 64
_TO_THE_EDGE = 0.9  # the share of the way to a bound that a Newton step may go
_MOST_SOLVER_STEPS = 256
_SAME_FACE = 16  # last digits, within which two faces are one


def walls_of(domain: Polyhedron) -> tuple[Walls, Matrix]:
    """The walls, and N D: how far each face's push, as the user stated it, takes the path from every face."""
    normals = _as_used(domain.normals)
    directions = _as_used(directions_of(domain))
    lengths = jnp.sqrt(structure(normals).row_squares())
    normals = _scaled_rows(normals, 1 / lengths)
    offsets = domain.offsets / lengths
    effects = _product(normals, directions)
    turned = _scaled_rows(plain(structure(directions).transposed()), 1 / structure(effects).diag())

    fixed_normals, fixed_offsets = lax.stop_gradient((normals, offsets))
    offsets = jnp.where(_repeats_another(fixed_normals, fixed_offsets), -FAR, offsets)
    centre = _centre(fixed_normals, fixed_offsets)
    return Walls(normals, offsets, plain(structure(turned).transposed()), centre), effects


def _as_used(matrix: Matrix) -> Matrix:
    """The matrix as an array, unless it is sparse and large."""
    return matrix if isinstance(matrix, Sparse) and max(matrix.shape) > SMALL else structure(matrix).dense()


def _scaled_rows(matrix: Matrix, scales: PerFace) -> Matrix:
    if isinstance(matrix, Sparse):
        return matrix.with_values(matrix.values * scales[matrix.rows])
    return structure(matrix).dense() * scales[:, None]


def _product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right. It is sparse if both are."""
    if not (isinstance(left, Sparse) and isinstance(right, Sparse)):
        return structure(left).apply(structure(right).dense())

    def by_inner_index(inner: np.ndarray) -> scipy.sparse.csr_array:
        entries = np.arange(len(inner))
        return scipy.sparse.csr_array((np.ones(len(inner)), (entries, inner)), (len(inner), left.shape[1]))

    pairs = (by_inner_index(left.columns) @ by_inner_index(right.rows).T).tocoo()
    width = right.shape[1]
    places, of_pair = np.unique(
        left.rows[pairs.row].astype(np.int64) * width + right.columns[pairs.col], return_inverse=True
    )
    terms = jnp.asarray(left.values)[pairs.row] * jnp.asarray(right.values)[pairs.col]
    values = jax.ops.segment_sum(terms, of_pair, len(places))
    return Sparse(values, Pattern(*np.divmod(places, width), (left.shape[0], width)))


def _repeats_another(normals: Matrix, offsets: PerFace) -> Array:
    """Which faces are the same as an earlier one. Each would draw a dip of its own, and the deeper would count.

    Equal faces are neighbours once they are sorted by a few seeded sums of their numbers.
    """
    faces, d = normals.shape
    weights = np.random.default_rng(0).standard_normal((d, 3)).astype(offsets.dtype)
    marks = structure(normals).apply(jnp.asarray(weights))
    order = jnp.argsort(marks[:, 0] + jnp.arcsinh(offsets), stable=True)
    marks = marks[order]
    levels = offsets[order]
    round_off = _SAME_FACE * np.finfo(offsets.dtype).eps
    is_as_last = jnp.all(jnp.abs(marks[1:] - marks[:-1]) <= 4 * round_off, axis=1)
    is_as_last &= jnp.abs(levels[1:] - levels[:-1]) <= round_off * jnp.abs(levels[1:])
    return jnp.zeros(faces, bool).at[order[1:]].set(is_as_last)


class _Search(NamedTuple):
    """A search for the centre. `slack` is what the distances are to become, and `price` its dual variable."""

    centre: Float[Array, " d"]
    slack: PerFace
    price: PerFace
    steps: Array


def _centre(normals: Matrix, offsets: PerFace) -> Float[Array, " d"]:
    """A state well inside, or NaN if none is found.

    It nearly minimises the sum of s / length - log s over its distances s, where the first term holds it in an open
    domain. Newton's method on the primal and dual variables gets there from any start.
    """
    d = normals.shape[1]
    length = jnp.where(jnp.any(offsets != 0), jnp.abs(offsets).max(), 1)
    levels = offsets / length
    rows = structure(normals)
    squares = normals.with_values(normals.values**2) if isinstance(normals, Sparse) else rows.dense() ** 2

    def forth(x: Array) -> Array:
        return rows.apply(x[:, None])[:, 0]

    def back(x: Array) -> Array:
        return rows.transposed().apply(x[:, None])[:, 0]

    def is_unfinished(search: _Search) -> Array:
        is_inside = jnp.all(forth(search.centre) - levels > search.slack / 2)
        is_central = jnp.all(jnp.abs(search.slack * search.price - 1) < 0.1)
        return jnp.logical_or(search.steps == 0, (search.steps < _NEWTON_STEPS) & ~(is_inside & is_central))

    def step(search: _Search) -> _Search:
        centre, slack, price, steps = search
        weights = price / slack
        gap = forth(centre) - levels - slack
        diagonal = structure(squares).transposed().apply(weights[:, None])[:, 0]
        scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)

        def curvature(x: Array) -> Array:
            """The small ridge holds the centre along any line that the domain contains."""
            return scale * back(weights * forth(scale * x)) + 8 * float(np.finfo(x.dtype).eps) * x

        right = scale * back(1 / slack - weights * gap - 1)
        most = min(4 * d + 8, _MOST_SOLVER_STEPS)
        move = scale * jax.scipy.sparse.linalg.cg(curvature, right, 0 * right, tol=1e-5, maxiter=most)[0]
        by_slack = forth(move) + gap
        by_price = 1 / slack - price - weights * by_slack
        steepest = jnp.maximum(jnp.max(-by_slack / slack), jnp.max(-by_price / price))
        share = _TO_THE_EDGE / jnp.maximum(steepest, _TO_THE_EDGE)
        return _Search(centre + share * move, slack + share * by_slack, price + share * by_price, steps + 1)

    ones = jnp.ones_like(levels)
    first = _Search(jnp.zeros(d, levels.dtype), ones, ones, jnp.zeros((), jnp.int32))
    centre = lax.while_loop(is_unfinished, step, varying_with((normals, offsets), first)).centre
    return jnp.where(jnp.all(forth(centre) > levels), length * centre, jnp.nan)


def face_variances(walls: Walls, covariance: Matrix | None, factor: Matrix | None) -> PerFace:
    """The diagonal of N Sigma N^T, from Sigma or its factor."""
    given = factor if covariance is None else covariance
    assert given is not None
    if not (isinstance(walls.normals, Sparse) and isinstance(given, Sparse)):
        columns = structure(walls.normals).dense().T
        mixed = structure(given).transposed().apply(columns)
        return jnp.maximum(jnp.sum(mixed * (mixed if covariance is None else columns), axis=0), 0)
    image = _product(walls.normals, given)
    if covariance is None:
        return structure(image).row_squares()
    return jnp.maximum(structure(_product(image, walls.normals.transposed())).diag(), 0)


def follows_nearest(walls: Walls) -> bool:
    """Whether a path is seldom near two faces, so that the coupling of levels should follow the nearest alone."""
    faces, d = walls.normals.shape
    return faces <= 4 or d <= 3


def own_normals(normals: Matrix, factor: Matrix) -> Matrix:
    """Rows that mix a step's normals into one for each face, as close to its own noise as independence allows.

    Each row has unit length or is 0, and all are orthogonal. The closer they are, the less the levels of the default
    estimator vary; their means do not depend on it.
    """
    normals, factor = lax.stop_gradient((normals, factor))
    faces, d = normals.shape
    if isinstance(normals, Sparse):
        return _dealt_out(normals)
    rows = structure(normals).dense()
    if isinstance(factor, Dense) and factor.shape == (d, d):
        rows = matmul(rows, factor)
    lengths = jnp.linalg.norm(rows, axis=1, keepdims=True)
    rows = jnp.pad(rows / jnp.where(lengths > 0, lengths, 1), ((0, 0), (0, max(faces - d, 0))))
    left, _, right = jnp.linalg.svd(rows, full_matrices=False)
    return matmul(left, right)


def _dealt_out(normals: Sparse) -> Sparse:
    """Each coordinate's normal goes to the face in whose normal it has the largest share."""
    d = normals.shape[1]
    values = jnp.asarray(normals.values)
    numbers = np.arange(len(values))
    jitter = (1 + 0.01 * (0.618 * numbers % 1)).astype(values.dtype)  # so that round-off does not settle a tie
    share = jitter * values**2 / normals.row_squares()[normals.rows]
    is_largest = share >= jax.ops.segment_max(share, normals.columns, d)[normals.columns]
    winner = jax.ops.segment_min(jnp.where(is_largest, numbers, len(numbers)), normals.columns, d)[normals.columns]
    kept = jnp.where(winner == numbers, values, 0)
    lengths = jnp.sqrt(normals.row_sums(kept**2))
    return normals.with_values(kept / jnp.where(lengths > 0, lengths, 1)[normals.rows])
