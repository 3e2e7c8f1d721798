"""The scales that a polyhedron adds to those of the coordinates, since its faces may lie any way. They are guesses."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.model.geometry import as_scipy
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.scales import Scales
from jaxrbm.model.stability import MOST_TESTED
from jaxrbm.paths.domains import FAR, Walls
from jaxrbm.shapes import Columns, PerStation

PerFace = Float[np.ndarray, " faces"]

_TURNS = 32  # of the power method


def corner_of(walls: Walls) -> PerStation:
    """A state that many faces are near: the one next to 0, or next to where all faces would meet."""
    is_there = np.asarray(walls.offsets) > -FAR / 2
    meeting = scipy.sparse.linalg.lsqr(as_scipy(walls.normals)[is_there], np.asarray(walls.offsets, float)[is_there])[0]
    candidates = walls.inside(np.column_stack([meeting, 0 * meeting]))
    nearest = np.sort(walls.distances(candidates), axis=0)[: len(meeting)]
    return np.asarray(candidates[:, nearest.sum(axis=0).argmin()])


def _rooms(distances: PerFace, rates: scipy.sparse.sparray) -> Float[np.ndarray, " moves"]:
    """How far each of some moves can go before it meets a face, which column j of `rates` brings nearer."""
    entries = rates.tocoo()
    nears = entries.data > 0
    rooms = np.full(rates.shape[1], np.inf)
    np.minimum.at(rooms, entries.col[nears], distances[entries.row[nears]] / entries.data[nears])
    return rooms


def widths_of(walls: Walls) -> PerStation:
    """The length of the line through the centre along each coordinate, which may be infinite."""
    normals = as_scipy(walls.normals)
    distances = walls.distances(np.asarray(walls.centre, float)[:, None])[:, 0]
    widths = _rooms(distances, normals) + _rooms(distances, -normals)
    return np.where(widths < FAR / 2, widths, np.inf)


def crossing_time(walls: Walls, spill: Matrix, states: Columns, variance: PerFace) -> float:
    """The least time in which a face's noise covers the way from it, along its push, to another face.

    A longer step could dip so far at both that no push satisfies them. That cannot be if the normals are independent.
    """
    faces, d = walls.normals.shape
    if faces <= d and (d > MOST_TESTED or np.linalg.matrix_rank(as_scipy(walls.normals).toarray(), 1e-5) == faces):
        return np.inf
    distances = np.maximum(walls.distances(states).mean(axis=1), 0)
    ways = distances + _rooms(distances, as_scipy(spill))
    is_noisy = variance > 0
    return float(np.min(ways[is_noisy] ** 2 / variance[is_noisy], initial=np.inf))


def scales_of_faces(walls: Walls, states: Columns, variance: PerFace, slowest: float) -> Scales:
    """The scales of the distances from the faces, each as a station. One with no noise takes the `slowest` time."""
    spread = walls.along(states).std(axis=1)
    spread = np.maximum(spread, 1e-6 * states.std(axis=1).max() or 1.0)
    variance = np.where(variance > 0, variance, 4 * spread**2 / slowest)
    return Scales(variance / (2 * spread), variance, variance, solve=np.copy)


def signs_of_longest_axis(states: Columns) -> PerStation:
    """Which coordinates rise along the line on which these states differ most. Two starts should differ along it."""
    centred = states - states.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    centred /= np.where(spread > 0, spread, 1)
    axis = np.random.default_rng(0).standard_normal(len(states))
    for _ in range(_TURNS):
        axis = centred @ (centred.T @ axis)
        axis /= np.abs(axis).max() or 1
    return np.where(axis < 0, -1.0, 1.0)
