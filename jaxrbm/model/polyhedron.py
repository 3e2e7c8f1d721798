"""A convex polyhedron, with the direction in which each of its faces pushes."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float

from jaxrbm.errors import InputError, real, whole
from jaxrbm.limits import MOST_STATIONS
from jaxrbm.model import geometry
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.matrices import LowRank, Matrix, Sparse, plain, structure


class Polyhedron(Frozen):
    """The set of the states y with `normals @ y >= offsets`. Give it to a model as `domain`.

    It is a pytree, so gradients flow to all three arguments. The numbers are checked at once, unless they are traced.

    Args:
        normals: of shape (faces, d), as an array or a sparse matrix. Row j points from face j into the set.
        offsets: a number, or one for each face.
        directions: of shape (d, faces). Column j is the direction of the push at face j, by default its normal.

    Examples:
        >>> wedge = Polyhedron([[0, 1], [1, -1]], 0)  # 0 <= y[1] <= y[0]
        >>> wedge.dim, wedge.faces
        (2, 2)
    """

    _fields = ("normals", "offsets", "directions")
    normals: Matrix
    offsets: Float[Array, " faces"]
    directions: Matrix | None

    def __init__(self, normals: MatrixLike, offsets: Numbers, directions: MatrixLike | None = None):
        dtype = common_dtype(normals, offsets, directions)
        rows = as_matrix("normals", normals)
        if isinstance(rows, LowRank):
            raise InputError("normals must be an array or a sparse matrix, not a LowRank")
        if len(rows.shape) != 2 or 0 in rows.shape:
            raise InputError(f"normals must have shape (faces, d), with a row for each face, not {rows.shape}")
        faces, d = rows.shape
        levels = as_array("offsets", offsets)
        if levels.shape not in ((), (faces,)):
            raise InputError(f"offsets must be a number or have shape ({faces},), but has shape {levels.shape}")
        pushes = None if directions is None else as_matrix("directions", directions)
        if pushes is not None and tuple(pushes.shape) != (d, faces):
            raise InputError(
                f"directions must have shape ({d}, {faces}), with a column for each face, not {pushes.shape}"
            )
        parts = {"normals": rows, "offsets": levels + np.zeros(faces, dtype), "directions": pushes}
        vars(self).update(cast(parts, dtype))
        if not is_traced(self) and not is_orthant(self):
            geometry.check(self.normals, self.offsets, self.directions)

    @classmethod
    def simplex(cls, d: int, total: float | Array = 1, directions: MatrixLike | None = None) -> Polyhedron:
        """The set y >= 0 with sum(y) <= total. Face j is y[j] = 0, and the last face, number d, is that of the sum.

        A simplex of n shares that add up to 1 has d = n - 1: the last share is what the others leave.
        """
        d = whole("d", d, at_most=MOST_STATIONS)
        if not is_traced(total):
            real("total", total, above=0)
        normals = scipy.sparse.vstack([scipy.sparse.eye_array(d, dtype=int), -np.ones((1, d), int)])
        is_last = np.arange(d + 1) == d
        return cls(normals, -as_array("total", total) * is_last, directions)

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self.normals.shape[-1]

    @property
    def faces(self) -> int:
        """The number of faces."""
        return self.normals.shape[-2]

    def __repr__(self) -> str:
        return f"<Polyhedron with {self.faces} faces in {self.dim} coordinates>"


def directions_of(domain: Polyhedron) -> Matrix:
    """The directions of the pushes, with the normals in place of any that were left out."""
    return plain(structure(domain.normals).transposed()) if domain.directions is None else domain.directions


def is_orthant(domain: Polyhedron) -> bool:
    """Whether the faces are known to be y >= 0, in the order of the coordinates."""
    if domain.faces != domain.dim or is_traced((domain.normals, domain.offsets)) or np.any(np.asarray(domain.offsets)):
        return False
    if isinstance(domain.normals, Sparse):
        return not (domain.normals.to_scipy() != scipy.sparse.eye_array(domain.dim)).nnz
    return np.array_equal(np.asarray(domain.normals), np.eye(domain.dim))
