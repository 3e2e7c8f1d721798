"""Checks of a polyhedron's numbers: that it has an inside, and that the pushes on its faces define a process.

They define one if, wherever faces meet, some mix of their pushes leads into the set (Dai and Williams 1995). To test
every such place takes exponential time, so a polyhedron of many faces gets only the tests that are cheap.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import scipy
import scipy.sparse
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model import checks, linear, reflections
from jaxrbm.model.matrices import Dense, Matrix, Sparse
from jaxrbm.model.reflections import NoRBM

FaceSet = tuple[int, ...]

_ALL_SETS = 12  # faces, up to which every set of them is tested
_MOST_PROGRAMS = 300  # sets of faces for which linear programs are solved
_SLACK = 1e-6  # in the cosine of an angle
_THINNEST = 64  # last digits of its place, under which a polyhedron has no inside


def as_scipy(matrix: Matrix) -> scipy.sparse.csr_array:
    """A matrix of any structure in float64."""
    return matrix.to_scipy() if isinstance(matrix, Sparse) else scipy.sparse.csr_array(linear.dense(matrix))


def _lengths(rows: scipy.sparse.csr_array) -> Float[np.ndarray, " rows"]:
    return np.sqrt(np.asarray((rows * rows).sum(axis=1)))


@dataclasses.dataclass(frozen=True)
class Geometry:
    """A polyhedron on the host. Its normals and its directions are rows of unit length."""

    normals: scipy.sparse.csr_array
    offsets: Float[np.ndarray, " faces"]
    directions: scipy.sparse.csr_array

    @classmethod
    def of(cls, normals: Matrix, offsets: Dense, directions: Matrix | None) -> "Geometry":
        """Refuses a number that is not finite, and a normal or a direction of no length."""
        for name, numbers in (("normals", normals), ("offsets", offsets), ("directions", directions)):
            if numbers is not None:
                checks.check_finite(name, numbers)
        rows = as_scipy(normals)
        pushes = rows if directions is None else as_scipy(directions).T.tocsr()
        if (face := first_fault(_lengths(rows) == 0)) is not None:
            raise InputError(f"row {face} of normals is 0, so it is the normal of no face")
        if (face := first_fault(_lengths(pushes) == 0)) is not None:
            raise NoRBM(f"column {face} of directions is 0, so face {face} cannot push", (face,))
        unit_rows, unit_pushes = (scipy.sparse.diags_array(1 / _lengths(x)) @ x for x in (rows, pushes))
        return cls(unit_rows, np.asarray(offsets, float) / _lengths(rows), unit_pushes)

    @property
    def effects(self) -> scipy.sparse.csr_array:
        """Entry (i, j) says how far a push at face j moves a path away from face i."""
        return self.normals @ self.directions.T

    @property
    def _unit(self) -> float:
        """A length of the polyhedron, in which a solver's tolerances are small."""
        sizes = np.abs(self.offsets)
        return float(sizes[sizes > 1e-12 * sizes.max()].min()) if sizes.any() else 1.0

    def largest_ball(self) -> tuple[Float[np.ndarray, " d"], float]:
        """The centre and the radius of the largest ball inside, up to a limit. An empty set has a negative radius."""
        faces, d = self.normals.shape
        program = scipy.optimize.linprog(
            np.append(np.zeros(d), -1),
            scipy.sparse.hstack([-self.normals, np.ones((faces, 1))]),
            -self.offsets / self._unit,
            bounds=[(None, None)] * d + [(None, 1)],
        )
        return self._unit * program.x[:d], self._unit * float(program.x[d])

    def _farthest(self, face: int, on: FaceSet) -> float | None:
        """How far from a face, up to one unit, a point `on` some others can be. None if those do not meet."""
        levels = self.offsets / self._unit
        own = self.normals[[face]]
        program = scipy.optimize.linprog(
            -own.toarray()[0],
            scipy.sparse.vstack([-self.normals, own]),
            np.append(-levels, levels[face] + 1),
            self.normals[list(on)],
            levels[list(on)],
            bounds=(None, None),
        )
        return None if program.status else float(-program.fun - levels[face])

    def greatest(self, slopes: Float[np.ndarray, " d"]) -> tuple[float, int]:
        """The greatest value of `slopes @ y`, and how many faces hold it back. If it is infinite, none does."""
        length = float(np.linalg.norm(slopes))
        levels = self.offsets / self._unit
        program = scipy.optimize.linprog(-slopes / length, -self.normals, -levels, bounds=(None, None))
        if program.status:
            return np.inf, 0
        holds_back = np.abs(program.ineqlin.marginals) > 10 * _SLACK
        return -program.fun * length * self._unit, int(holds_back.sum())

    def meet(self, faces: FaceSet) -> bool:
        """Whether some point of the polyhedron lies on all these faces."""
        return self._farthest(faces[0], faces) is not None

    def with_those_between(self, faces: FaceSet) -> FaceSet:
        """These faces, and any other that holds every point where they meet."""
        distances = ((face, self._farthest(face, faces)) for face in range(len(self.offsets)))
        return tuple(face for face, distance in distances if distance is not None and distance < _SLACK)

    def is_bounded(self) -> bool:
        """Whether the normals point every way, given that they span the space."""
        faces, d = self.normals.shape
        program = scipy.optimize.linprog(np.zeros(faces), A_eq=self.normals.T, b_eq=np.zeros(d), bounds=(1, None))
        return bool(program.status == 0)


def check(normals: Matrix, offsets: Dense, directions: Matrix | None) -> Geometry:
    """Refuse a polyhedron that is empty or flat, or whose pushes surely define no process."""
    geometry = Geometry.of(normals, offsets, directions)
    _check_inside(geometry, float(np.finfo(offsets.dtype).eps))
    if directions is not None:  # pushes along the normals always define one
        _check_pushes(geometry)
    return geometry


def _check_inside(geometry: Geometry, eps: float) -> None:
    centre, radius = geometry.largest_ball()
    distances = geometry.normals @ centre - geometry.offsets
    is_nearest = distances <= radius + _SLACK * abs(radius)
    round_off = _THINNEST * eps * float((abs(geometry.normals) @ np.abs(centre))[is_nearest].max(initial=0))
    if radius > round_off:
        return
    faces = _listed(tuple(np.flatnonzero(distances <= radius + round_off + _SLACK * abs(radius))))
    if radius < -round_off:
        raise InputError(
            f"the domain is empty: no y has normals @ y >= offsets in all the rows {faces}. "
            "A row that says a @ y <= b must be written as -a @ y >= -b."
        )
    raise InputError(
        f"the domain is flat: the faces {faces} leave no room between them, beyond round-off. "
        "If they state an equation, use it to leave one coordinate out."
    )


def _listed(faces: FaceSet) -> str:
    return ", ".join(map(str, faces[:12])) + (" and more" if len(faces) > 12 else "")


def _check_pushes(geometry: Geometry) -> None:
    effects = geometry.effects
    if (face := first_fault(effects.diagonal() <= _SLACK)) is not None:
        raise NoRBM(
            f"the pushes define no process: column {face} of directions does not lead from face {face} into the "
            f"domain. Its product with row {face} of normals must be positive.",
            (face,),
        )
    _check_twins(geometry)
    apart: list[set[int]] = []
    doubtful = (faces for faces in _doubtful_sets(effects) if not any(known <= set(faces) for known in apart))
    for faces in itertools.islice(doubtful, _MOST_PROGRAMS):
        if _lead_inside(effects, faces):
            continue
        if not geometry.meet(faces):
            apart.append(set(faces))
        elif not _lead_inside(effects, geometry.with_those_between(faces)):
            raise NoRBM(
                f"the pushes define no process: where the faces {_listed(faces)} meet, no mix of their directions "
                "leads back into the domain",
                faces,
            )


def _check_twins(geometry: Geometry) -> None:
    """Refuse two faces that are one, and push in different directions."""
    cosines = scipy.sparse.triu(geometry.normals @ geometry.normals.T, 1).tocoo()
    first, second = (ends[cosines.data > 1 - 1e-12] for ends in (cosines.row, cosines.col))
    are_one = np.isclose(geometry.offsets[first], geometry.offsets[second], rtol=_SLACK, atol=0)
    for pair in zip(first[are_one].tolist(), second[are_one].tolist()):
        one, other = geometry.directions[list(pair)].toarray()
        if one @ other < 1 - _SLACK and geometry.meet(pair):
            raise NoRBM(
                f"the pushes define no process: the faces {_listed(pair)} are the same, and their directions differ",
                pair,
            )


def _lead_inside(effects: scipy.sparse.csr_array, faces: FaceSet) -> bool:
    return reflections.points_inward(effects[list(faces)][:, list(faces)].toarray())


def _doubtful_sets(effects: scipy.sparse.csr_array) -> Iterator[FaceSet]:
    """Sets of faces whose pushes may undo each other, smallest first. Among many faces, only pairs are looked for."""
    unit = effects @ scipy.sparse.diags_array(1 / effects.diagonal())
    if unit.shape[0] <= _ALL_SETS:
        yield from reflections.doubtful_sets(unit.toarray())
        return
    against = unit.minimum(0)
    products = scipy.sparse.triu(against * against.T, 1).tocoo()
    is_doubtful = products.data >= 1 - _SLACK
    yield from zip(products.row[is_doubtful].tolist(), products.col[is_doubtful].tolist())
