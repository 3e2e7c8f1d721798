"""What can be tested of a reflection matrix with entries of both signs, or of a box.

An RBM exists exactly when R is completely-S: for every set of faces, some mix of their pushes points
into the orthant (Taylor and Williams 1993). A P-matrix, whose principal minors are all positive, is
one; its LCP also has a single solution. Both tests take exponential time, so a large matrix gets
only those that are cheap.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
import scipy.sparse
from jaxtyping import Float

from jaxrbm.errors import InputError

Square = Float[np.ndarray, "d d"]

_ALL_MINORS = 12  # stations up to which every principal minor is tested
_MOST_PROGRAMS = 300  # linear programs spent on sets whose minor is not positive
_SLACK = 1e-7  # of a push of unit size, below which it does not count as inward

P_MATRIX = "a P-matrix"
COMPLETELY_S = "completely-S but not a P-matrix"
UNTESTED = "too large to be tested in full"


class NoRBM(InputError):
    """No RBM has this reflection matrix, or none with a steady state. `faces` are the coordinates at fault."""

    def __init__(self, message: str, faces: tuple[int, ...] = ()):
        super().__init__(message)
        self.faces = faces


def _balanced(matrix: Square) -> Square:
    """The matrix with a unit diagonal, in a form that does not depend on the units of the coordinates.

    Units can make an entry that lies on no loop as small as one likes, so no test depends on it, and it is dropped.
    The others are made alike in size.
    """
    links = matrix / matrix.diagonal() - np.eye(len(matrix))
    loops = scipy.sparse.csgraph.connected_components(links != 0, connection="strong")[1]
    links = np.where(loops[:, None] == loops, links, 0)
    return np.asarray(scipy.linalg.matrix_balance(links, permute=False)[0] + np.eye(len(matrix)))


def points_inward(matrix: Square) -> bool:
    """Whether some x >= 0 has matrix @ x > 0. The program finds the largest least entry."""
    size = len(matrix)
    program = scipy.optimize.linprog(
        np.append(np.zeros(size), -1),
        np.hstack([-matrix, np.ones((size, 1))]),
        np.zeros(size),
        bounds=[(0, 1)] * (size + 1),
    )
    return bool(-program.fun > _SLACK)


def doubtful_sets(matrix: Square) -> Iterator[tuple[int, ...]]:
    """Sets of faces whose principal minor is not positive, smallest first: all if there are few, else pairs."""
    d = len(matrix)
    if d > _ALL_MINORS:
        pairs = np.argwhere(np.triu(matrix * matrix.T >= 1 - _SLACK, 1))
        # Two faces that push against each other are the likeliest to fail.
        yield from sorted(map(tuple, pairs.tolist()), key=lambda pair: matrix[pair])
        yield from [tuple(range(d))] * int(np.linalg.slogdet(matrix)[0] <= 0)
        return
    for size in range(2, d + 1):
        sets = np.array(list(itertools.combinations(range(d), size)))
        yield from map(tuple, sets[np.linalg.det(matrix[sets[:, :, None], sets[:, None]]) <= _SLACK].tolist())


def classify(reflection: Square) -> str:
    """What kind of matrix this is, which has a positive diagonal. One that surely defines no RBM is refused."""
    matrix, d = _balanced(reflection), len(reflection)
    doubtful = list(itertools.islice(doubtful_sets(matrix), _MOST_PROGRAMS + 1))
    for faces in [*doubtful[:_MOST_PROGRAMS], tuple(range(d))]:
        if not points_inward(matrix[np.ix_(faces, faces)]):
            raise NoRBM(
                f"the reflection matrix is not completely-S, so no RBM exists: where coordinates "
                f"{', '.join(map(str, faces[:12]))} are all 0, no mix of their pushes leads back inside",
                faces,
            )
    if np.linalg.cond(matrix) > 1 / _SLACK:
        raise NoRBM("the reflection matrix is singular, so the model has no steady state", tuple(range(d)))
    if doubtful and d == 2:  # Hobson and Rogers 1993
        raise NoRBM("in two dimensions the reflection matrix must be a P-matrix for the model to be stable", (0, 1))
    if d <= _ALL_MINORS:
        return P_MATRIX if not doubtful else COMPLETELY_S if len(doubtful) <= _MOST_PROGRAMS else UNTESTED
    return P_MATRIX if np.linalg.eigvalsh(matrix + matrix.T)[0] > 0 else UNTESTED


def can_balance(
    drift: np.ndarray,
    needed: Float[np.ndarray, "d faces"],
    optional: Float[np.ndarray, "d others"],
    units: np.ndarray,
) -> bool:
    """Whether pushes can cancel a drift, as in steady state: each `needed` one at a rate above 0, and any others."""
    pushes, drift = np.hstack([needed, optional]) / units[:, None], drift / units
    pushes /= np.abs(pushes).max(axis=0)
    d, count = pushes.shape
    faces = needed.shape[1]
    least_idle = np.hstack([-np.eye(faces, count), np.ones((faces, 1))])
    program = scipy.optimize.linprog(
        np.append(np.zeros(count), -1),
        least_idle,
        np.zeros(faces),
        np.hstack([pushes, np.zeros((d, 1))]),
        -drift / (np.abs(drift).max() or 1),
        bounds=[(0, None)] * count + [(0, 1)],
    )
    return not (program.status == 2 or (program.status == 0 and -program.fun <= _SLACK))
