"""A model's domain as the kernels read it: some faces, each with a distance from the state and a push.

`Walls` are any polyhedron. The orthant and the box are the cases whose normals need no product. All the methods take
arrays with the coordinates first, and those that the host needs work on NumPy's arrays too.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.model.matrices import Dense, Matrix, Sparse, plain, structure
from jaxrbm.shapes import Faces, Flag, States

Points = TypeVar("Points", Array, np.ndarray)  # with a column for each state, on a device or on the host
Bound = Float[Dense, " d"]

FAR = 1e30  # the distance of a face that is not there
_TINY = 1e-30  # a distance from a face, at which a root has a finite slope
_TURNS = 5  # of moving a state onto the faces. At a simplex's corner, each leaves about half of the way


class Domain:
    """The faces of the orthant, y >= 0. The other domains replace what differs."""

    @property
    def holds_state(self) -> bool:
        """Whether the first d distances are the state itself."""
        return True

    @property
    def sides(self) -> int:
        """How many faces share a row of the LCP's residual: in a box, the two of a coordinate."""
        return 1

    def distances(self, y: Points) -> Points:
        """From the states to each face."""
        return y

    def along(self, moves: Points) -> Points:
        """How far these moves of the state take it from each face."""
        return moves

    def variances(self, independent: Points) -> Points:
        """The variance along each face, of noise whose coordinates are independent and have these variances."""
        return independent

    def pushed(self, push: Faces, spill: Matrix) -> States:
        """How far these pushes move the state."""
        return push - structure(spill).apply(push)

    def inside(self, y: Points) -> Points:
        """The states, moved into the domain. Unfinished iterations and round-off leave them a little outside."""
        return _clipped(y, 0, None)

    def strictly_inside(self, y: States) -> States:
        """`inside`, but never on a face."""
        return _clipped(y, _TINY, None)

    def bounds(self, like: Bound) -> tuple[Bound, Bound]:
        """The least and the greatest value that each coordinate may have, as far as a face of its own says."""
        return 0 * like, 0 * like + np.inf

    def middle(self, like: Bound) -> Bound:
        """A state well inside. Where a coordinate has one bound, that is at least a unit away."""
        lower, upper = (jnp.asarray(bound) for bound in self.bounds(like))
        above_lower = lower + jnp.maximum(1, jnp.abs(lower))
        below_upper = upper - jnp.maximum(1, jnp.abs(upper))
        beside_one = jnp.where(jnp.isfinite(lower), above_lower, below_upper)
        between = jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), (lower + upper) / 2, beside_one)
        return jnp.where(jnp.isfinite(between), between, 0)

    def contains(self, y: States) -> Flag:
        """Whether all these states are inside, up to round-off."""
        return jnp.all(self.distances(y) >= 0)

    def is_valid(self) -> Flag | bool:
        """Whether the domain has an inside. Its numbers were not checked if they are traced."""
        return True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Orthant(Domain):
    """y >= 0."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box(Domain):
    """lower <= y <= upper. The upper faces follow the lower ones, and an infinite bound is `FAR` away.

    Attributes:
        upper: None if there are no upper faces.
        lower: None for 0.
    """

    upper: Bound | None
    lower: Bound | None = None

    @classmethod
    def of(cls, lower: Bound | None, upper: Bound | None) -> Box:
        def finite(bound: Bound) -> Bound:
            arrays = bound.__array_namespace__()
            near: Bound = arrays.where(arrays.isinf(bound), arrays.sign(bound) * FAR, bound)
            return near

        return cls(*jax.tree.map(finite, (upper, lower)))

    @property
    def holds_state(self) -> bool:
        return self.lower is None

    @property
    def sides(self) -> int:
        return 1 if self.upper is None else 2

    def distances(self, y: Points) -> Points:
        from_below = y if self.lower is None else y - _column(self.lower, y)
        if self.upper is None:
            return from_below
        return _joined(from_below, _column(self.upper, y) - y)

    def along(self, moves: Points) -> Points:
        return moves if self.upper is None else _joined(moves, -moves)

    def variances(self, independent: Points) -> Points:
        return independent if self.upper is None else _joined(independent, independent)

    def pushed(self, push: Faces, spill: Matrix) -> States:
        return super().pushed(push, spill)[: len(push) // self.sides]

    def inside(self, y: Points) -> Points:
        lower = 0 if self.lower is None else self.lower[:, None]
        return _clipped(y, lower, None if self.upper is None else self.upper[:, None])

    def strictly_inside(self, y: States) -> States:
        def gap(bound: Bound) -> Array:
            return _fixed(jnp.abs(bound) * 2 * float(np.finfo(y.dtype).eps) + _TINY)

        lower = _TINY if self.lower is None else (self.lower + gap(self.lower))[:, None]
        return _clipped(y, lower, None if self.upper is None else (self.upper - gap(self.upper))[:, None])

    def bounds(self, like: Bound) -> tuple[Bound, Bound]:
        arrays = like.__array_namespace__()
        lower, upper = super().bounds(like)
        if self.lower is not None:
            lower = arrays.where(self.lower > -FAR / 2, self.lower, -np.inf)
        if self.upper is not None:
            upper = arrays.where(self.upper < FAR / 2, self.upper, np.inf)
        return lower, upper

    def is_valid(self) -> Flag | bool:
        lower = 0 if self.lower is None else self.lower
        return jnp.all(jnp.asarray(FAR if self.upper is None else self.upper) > lower)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Walls(Domain):
    """normals @ y >= offsets.

    Attributes:
        normals: rows of unit length.
        directions: column j is the move of a push that takes the state one unit away from face j.
        centre: a state well inside, or NaN if there is none. It carries no derivative.
    """

    normals: Matrix
    offsets: Float[Dense, " faces"]
    directions: Matrix
    centre: Bound

    @property
    def holds_state(self) -> bool:
        return False

    def distances(self, y: Points) -> Points:
        distances: Points = self.along(y) - _column(self.offsets, y)
        return distances

    def along(self, moves: Points) -> Points:
        return _product(self.normals, moves)

    def variances(self, independent: Points) -> Points:
        return _product(_entries_mapped(self.normals, lambda x: x * x), independent)

    def pushed(self, push: Faces, spill: Matrix) -> States:
        return _product(self.directions, push)

    def inside(self, y: Points) -> Points:
        return self._moved_inside(y, turns=1)

    def strictly_inside(self, y: States) -> States:
        """`inside`, with more care to leave a state on each face that it had crossed, where the noise may vanish."""
        return self._moved_inside(y, turns=_TURNS)

    def _moved_inside(self, y: Points, turns: int) -> Points:
        """The states, moved inside by more than the round-off of any way to work out their distances.

        In each turn, every face that a state has crossed moves it back along its normal. Where that crosses another,
        a move toward the centre does the rest.
        """
        arrays = y.__array_namespace__()
        margins = self._margins(y)
        for _ in range(turns):
            distances = self.distances(y)
            lacking = arrays.where(distances < margins, 2 * margins - distances, 0)
            y = y + _product(plain(structure(self.normals).transposed()), lacking)

        centre = _fixed(_column(self.centre, y))
        distances = self.distances(y)
        margins = self._margins(y)
        is_outside = distances < margins / 2
        way = arrays.where(is_outside, self.distances(centre) - distances, 1)
        shares = arrays.where(is_outside, (2 * margins - distances) / arrays.where(way > 0, way, _TINY), 0)
        moved: Points = y + arrays.minimum(shares.max(axis=0, keepdims=True), 1) * (centre - y)
        return moved

    def _margins(self, y: Points) -> Points:
        """A bound on the round-off in each distance."""
        faces, d = self.normals.shape
        terms = np.bincount(self.normals.rows, minlength=faces) if isinstance(self.normals, Sparse) else np.full(1, d)
        digits = ((2 + np.sqrt(terms)) * np.finfo(self.offsets.dtype).eps).astype(y.dtype)
        sizes = _product(_entries_mapped(self.normals, lambda x: x.__array_namespace__().abs(x)), abs(y)) + abs(
            _column(self.offsets, y)
        )
        margins: Points = _fixed(sizes * digits[:, None] + _TINY)
        return margins

    def bounds(self, like: Bound) -> tuple[Bound, Bound]:
        return 0 * like - np.inf, 0 * like + np.inf

    def middle(self, like: Bound) -> Bound:
        return self.centre

    def contains(self, y: States) -> Flag:
        return jnp.all(self.distances(y) >= -4 * self._margins(y))

    def is_valid(self) -> Flag:
        return jnp.isfinite(self.centre).all()


def _column(vector: Dense, like: Points) -> Points:
    """The vector as a column of the same kind of array as these states."""
    column: Points = like.__array_namespace__().asarray(vector)[:, None]
    return column


def _fixed(x: Points) -> Points:
    return x if isinstance(x, np.ndarray) else lax.stop_gradient(x)


def _joined(first: Points, second: Points) -> Points:
    joined: Points = first.__array_namespace__().concat([first, second])
    return joined


def _clipped(y: Points, lower: Dense | float, upper: Dense | None) -> Points:
    """The states within these bounds. One that lies on a bound has the derivative of the bound."""
    arrays = y.__array_namespace__()
    if upper is not None:
        y = arrays.where(y >= upper, upper, y)
    clipped: Points = arrays.where(y <= lower, lower, y)
    return clipped


def _product(matrix: Matrix, x: Points) -> Points:
    """matrix @ x, on a device or on the host."""
    return structure(matrix).on_host()(x) if isinstance(x, np.ndarray) else structure(matrix).apply(x)


def _entries_mapped(matrix: Matrix, function: Callable[[Dense], Dense]) -> Matrix:
    """A dense or sparse matrix with a function of each entry, which keeps 0."""
    if isinstance(matrix, Sparse):
        return matrix.with_values(function(matrix.values))
    assert isinstance(matrix, Dense)
    return function(matrix)


def first_rows(faces: Array, d: int, fill: float) -> Array:
    """The rows of the first d faces. In a box they are the lower ones, and a polyhedron that has fewer gets `fill`."""
    if len(faces) >= d:
        return faces[:d]
    return jnp.concatenate([faces, jnp.full((d - len(faces), *faces.shape[1:]), fill, faces.dtype)])
