"""Whether a model's pushes define a process, and whether they can hold a constant drift in a steady state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model import checks, geometry, linear, reflections
from jaxrbm.model.matrices import Matrix, plain, structure
from jaxrbm.model.polyhedron import Polyhedron
from jaxrbm.model.reflections import NoRBM
from jaxrbm.shapes import PerStation

MOST_TESTED = 2000  # stations, up to which a matrix of both signs is made dense to be tested

_HINT = "For finite times, give RBM(..., steady=False) and use at=."


class Stability(NamedTuple):
    """What checking a model shows.

    Attributes:
        margins: -R^-1 mu. They are 1 where they say nothing: in a box or a polyhedron, or if the drift is a function.
        solve: applies the inverse of R scaled to a unit diagonal. It changes nothing if R is not square in the state.
        kind: None for an M-matrix, and else what `reflections.classify` found.
        fault: why a model that need not have a steady state has none. Its margins are then 1.
    """

    margins: PerStation
    solve: linear.Solver
    kind: str | None = None
    fault: str = ""


class Judged(NamedTuple):
    """What the checks read of a model, beside its faces.

    Attributes:
        drift: None if it depends on the state.
        units: a length for each coordinate, as `checks.units_of` gives it.
        eps: the last digit of the model's numbers.
        steady: whether an unstable model is refused, and not only marked.
    """

    drift: PerStation | None
    units: PerStation
    eps: float
    steady: bool

    def stability(
        self, margins: Callable[[PerStation], PerStation | None], solve: linear.Solver, kind: str | None
    ) -> Stability:
        """The stability of a model whose pushes have passed. `margins` refuses a drift that is known to be unstable."""
        ones = np.ones(len(self.units))
        try:
            found = None if self.drift is None else margins(self.drift)
        except InputError as error:
            if self.steady:
                raise type(error)(f"{error} {_HINT}") from None
            return Stability(ones, solve, kind, str(error))
        return Stability(ones if found is None else found, solve, kind)


def _unchanged(x: np.ndarray) -> np.ndarray:
    return x


def _check_reflection(reflection: Matrix, eps: float, units: PerStation) -> tuple[linear.Solver, str | None]:
    """Refuse a reflection matrix that defines no process. Returns its solver and its kind."""
    if not checks.has_both_signs(reflection, eps, units):
        return checks.check_m_matrix(reflection, eps, units), None
    kind = reflections.classify(linear.dense(reflection)) if len(units) <= MOST_TESTED else reflections.UNTESTED
    return linear.unit_solver(reflection), kind


def between_bounds(
    model: Judged, reflection: Matrix, lower: PerStation, upper: PerStation, upper_reflection: Matrix | None
) -> Stability:
    """The stability of a model whose coordinates have these bounds, which may be infinite."""
    checks.check_bounds(lower, upper, upper_reflection)
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)
    solve: linear.Solver = _unchanged
    kind = None
    if has_lower.all():
        solve, kind = _check_reflection(reflection, model.eps, model.units)
    elif has_lower.any():
        of_faces = plain(structure(reflection).principal(has_lower))
        _, kind = _check_reflection(of_faces, model.eps, model.units[has_lower])

    def margins(drift: PerStation) -> PerStation | None:
        if (free := first_fault(~has_lower & ~has_upper)) is not None:
            raise NoRBM(
                f"the model is unstable at coordinate {free}, which has no bound and a constant drift, so nothing "
                "brings it back. Bound it, or use a ControlledRBM whose drift does."
            )
        if not has_upper.any():
            return checks.check_stable(drift, solve, model.eps)
        if upper_reflection is not None and not np.all(has_lower & has_upper) and len(drift) <= MOST_TESTED:
            _check_box_balances(drift, reflection, upper_reflection, has_lower, has_upper, model.units)
        return None

    return model.stability(margins, solve, kind)


def _check_box_balances(
    drift: PerStation,
    reflection: Matrix,
    upper_reflection: Matrix,
    has_lower: Bool[np.ndarray, " d"],
    has_upper: Bool[np.ndarray, " d"],
    units: PerStation,
) -> None:
    """Each coordinate must be pushed at its lower face, or at its upper one if it has no other."""
    from_below = linear.dense(reflection)
    from_above = linear.dense(upper_reflection)
    needed = np.where(has_lower, from_below, from_above)
    if not reflections.can_balance(drift, needed, from_above[:, has_lower & has_upper], units):
        raise NoRBM(
            "the model is unstable: no rates of pushing on its faces cancel the drift. "
            "Turn the drift of a coordinate with one bound toward that bound, or give it another."
        )


def in_polyhedron(model: Judged, domain: Polyhedron) -> Stability:
    """The stability of a model in a polyhedron."""
    found = geometry.check(domain.normals, domain.offsets, domain.directions)
    if max(domain.faces, domain.dim) > MOST_TESTED:
        return model.stability(lambda drift: None, _unchanged, None)
    # In the model's own units, the tests do not depend on those of the coordinates.
    normals = found.normals.toarray() * model.units
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    directions = found.directions.toarray().T / model.units[:, None]
    rank = np.linalg.matrix_rank(normals, 16 * model.eps)
    kind = None
    if rank == domain.faces and domain.directions is not None:  # the distances from the faces are in an orthant
        try:
            _, kind = _check_reflection(normals @ directions, model.eps, np.ones(rank))
        except NoRBM as error:
            raise NoRBM(f"with normals @ directions as the faces' reflection matrix, {error}", error.faces) from None

    def margins(drift: PerStation) -> None:
        if rank < domain.dim:
            raise NoRBM(
                "the model is unstable: its domain holds a whole line, and along that a constant drift brings "
                "nothing back. Add a face, or use a ControlledRBM whose drift does."
            )
        no_others = np.zeros((domain.dim, 0))
        if not found.is_bounded() and not reflections.can_balance(
            drift / model.units, directions, no_others, np.ones(rank)
        ):
            raise NoRBM(
                "the model is unstable: no rates of pushing on its faces cancel the drift, so it drifts away. "
                "Turn the drift toward the faces, or add a face that closes the domain."
            )

    return model.stability(margins, _unchanged, kind)
