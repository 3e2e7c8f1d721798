"""The order in which an iteration visits the faces, found on the host from where the pushes flow."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrbm.model.matrices import LowRank, Matrix, Sparse

FEW_FACES = 12  # up to here an iteration has one form whatever the routes, so that new routes compile nothing
_MOST_LINKS = 4  # gathers that XLA fuses into one update; with more, a dense row is faster
_MOST_GROUPS = 128  # a group costs about 130 ns to start on a CPU, so a large model shares few of them
_MOST_SINGLE_ROWS, _DENSE_GROUP = 48, 8  # with more dense rows, a product of eight at once saves more than it costs
_MOST_DENSE_FACES = 128  # beyond this, dense rows cost more than the turns that the order saves
_DAMPINGS = (1.0, 0.8, 0.6, 0.45, 0.3)
_SPARE_DAMPING = 0.9  # since only some of the faces push in a step, and those may swing more than all
_TRIAL_ITERATIONS = 64


class Tour(NamedTuple):
    """What the host decides about an iteration, in plain numbers that a plan can keep.

    Attributes:
        sequence: the faces in the order of the flow.
        size: the faces in a group, which are updated together.
        damping: the share of the way that an update goes.
    """

    sequence: tuple[int, ...]
    size: int
    damping: float = 1.0

    @classmethod
    def through(cls, sequence: tuple[int, ...], *, dense: bool = False) -> "Tour":
        least = _DENSE_GROUP if dense and len(sequence) > _MOST_SINGLE_ROWS else 1
        return cls(sequence, max(least, -(-len(sequence) // _MOST_GROUPS)))

    @property
    def groups(self) -> int:
        return -(-len(self.sequence) // self.size)

    @property
    def slots(self) -> Int[np.ndarray, " faces"]:
        """The slot of each face. The sequence is cut into equal strips, and a group has one face of each.

        Neighbours in the flow then fall in successive groups, and the faces of a group lie far apart.
        """
        strip, group = np.divmod(np.argsort(self.sequence), self.groups)
        return np.asarray(group * self.size + strip, np.int32)


class Links(NamedTuple):
    """For each slot, the slots of the faces that it reads, and where the spill stores those weights.

    A face with fewer links than others is padded with the entry one past the spill's last.
    """

    slots: Int[np.ndarray, "groups links size"]
    entries: Int[np.ndarray, "groups links size"]


class Order(NamedTuple):
    """Faces dealt into groups, which an iteration visits in turn. The faces of a group are updated together.

    A slot is a place in `faces`, counted along its rows. A slot that no face needs repeats face 0,
    and nothing reads it. Without links, a face reads all the others through a dense row of the spill.
    With `damping`, an update goes only that share of the way.
    """

    faces: Int[np.ndarray, "groups size"]
    slots: Int[np.ndarray, " faces"]
    incoming: Links | None
    outgoing: Links | None
    damping: Float[np.ndarray, ""] | None = None


class _Entries(NamedTuple):
    """The stored entries of a spill that can matter: a push at `sources[n]` moves `targets[n]`."""

    targets: Int[np.ndarray, " entries"]
    sources: Int[np.ndarray, " entries"]
    places: Int[np.ndarray, " entries"]
    stored: int

    @property
    def most_links(self) -> int:
        return int(max(np.bincount(ends, minlength=1).max() for ends in (self.targets, self.sources)))


def _entries(spill: Matrix) -> _Entries:
    if isinstance(spill, Sparse):
        return _Entries(spill.rows, spill.columns, np.arange(len(spill.rows)), len(spill.rows))
    places = np.flatnonzero(np.asarray(spill))
    targets, sources = np.divmod(places, spill.shape[0])
    return _Entries(targets, sources, places, spill.shape[0] ** 2)


def _few_entries(spill: Matrix) -> _Entries | None:
    """The entries, if an iteration should gather them. None if dense rows are faster."""
    faces = spill.shape[0]
    if faces <= FEW_FACES:
        return None
    entries = _entries(spill)
    # A table of links is as wide as its longest row, so with a hub it is no smaller than the dense rows.
    has_hub = 4 * entries.most_links > faces
    must_gather = isinstance(spill, Sparse) and faces > _MOST_DENSE_FACES and not has_hub
    return entries if must_gather or entries.most_links <= _MOST_LINKS else None


def order_pays(spill: Matrix) -> bool:
    """Whether, on a CPU, ordered iterations beat updating all faces at once."""
    if isinstance(spill, LowRank):
        return False
    faces = spill.shape[0]
    if faces <= FEW_FACES:
        return True
    links = len(spill.rows) if isinstance(spill, Sparse) else int(np.count_nonzero(np.asarray(spill)))
    # Where every face touches every other, no order follows a flow.
    if faces <= _MOST_DENSE_FACES and 8 * links <= faces**2:
        return True
    return links <= _MOST_LINKS * faces and _entries(spill).most_links <= _MOST_LINKS


def flow_tour(spill: Matrix) -> Tour:
    """An undamped tour that follows the flow."""
    return Tour.through(_flow_sequence(spill), dense=_few_entries(spill) is None)


def _flow_sequence(spill: Matrix) -> tuple[int, ...]:
    """The faces, each after those that feed it wherever loops allow.

    This is the reverse postorder of a depth-first search that follows the strongest link first, and
    starts at the faces that others feed least. So a loop is cut at a weak link.
    """
    faces, entries = spill.shape[0], _entries(spill)
    strength = abs(np.asarray(spill.values if isinstance(spill, Sparse) else spill).ravel()[entries.places])
    by_strength = np.argsort(strength, kind="stable")
    onward: list[list[int]] = [[] for _ in range(faces)]
    for source, target in zip(entries.sources[by_strength].tolist(), entries.targets[by_strength].tolist()):
        onward[source].append(target)
    seen = [False] * faces
    finished: list[int] = []
    for root in np.argsort(np.bincount(entries.targets, strength, faces), kind="stable").tolist():
        path = [] if seen[root] else [root]
        seen[root] = True
        while path:
            if not onward[path[-1]]:
                finished.append(path.pop())
            elif not seen[target := onward[path[-1]].pop()]:
                seen[target] = True
                path.append(target)
    return tuple(reversed(finished))


def damping_for(spill: Float[np.ndarray, "d d"], tour: Tour) -> float:
    """The largest share of each update with which the iterations converge while every face pushes.

    An M-matrix needs none. With entries of both signs, whole updates can overshoot and grow without end.
    """
    faces = np.argsort(tour.slots[: len(spill)])
    ordered, identity, group = spill[np.ix_(faces, faces)], np.eye(len(faces)), tour.slots[faces] // tour.size
    earlier = np.where(group[:, None] > group, ordered, 0)
    for share in _DAMPINGS:
        new, old = identity - share * earlier, (1 - share) * identity + share * (ordered - earlier)
        error, growths = np.random.default_rng(0).normal(size=len(faces)), []
        for _ in range(_TRIAL_ITERATIONS):
            error = scipy.linalg.solve_triangular(new, old @ error, lower=True, check_finite=False)
            growths.append(np.abs(error).max() + 1e-300)
            error /= growths[-1]
        if np.log(growths[_TRIAL_ITERATIONS // 2 :]).sum() < 0:
            return 1.0 if share == 1 else _SPARE_DAMPING * share
    return 1.0  # none helps, and the residual will say whether that matters


def _links(readers: np.ndarray, read: np.ndarray, entries: _Entries, shape: tuple[int, int]) -> Links:
    """The table of links by which the slots `readers` read the slots `read`."""
    by_reader = np.argsort(readers, kind="stable")
    rank = np.empty(len(readers), int)
    rank[by_reader] = np.arange(len(readers)) - np.searchsorted(readers[by_reader], readers[by_reader])
    table_shape = (shape[0], int(rank.max(initial=0)) + 1, shape[1])
    links = Links(np.zeros(table_shape, np.int32), np.full(table_shape, entries.stored, np.int32))
    group, member = np.divmod(readers, shape[1])
    links.slots[group, rank, member] = read
    links.entries[group, rank, member] = entries.places
    return links


def dense_order(tour: Tour) -> Order:
    """A tour as the kernels' tables, in which a face reads all the others. It serves any spill."""
    slots = tour.slots
    faces = np.zeros((tour.groups, tour.size), np.int32)
    faces.flat[slots] = np.arange(len(slots))
    return Order(faces, slots, None, None, None if tour.damping == 1 else np.array(tour.damping, np.float32))


def order_of(spill: Matrix, tour: Tour, *, values_known: bool = True) -> Order:
    """A tour as the kernels' tables. Unless its values are known, a dense spill has no zeros."""
    entries = _few_entries(spill) if values_known or isinstance(spill, Sparse) else None
    order = dense_order(tour)
    slots, shape = order.slots, (tour.groups, tour.size)
    if entries is None:
        return order
    targets, sources = slots[entries.targets], slots[entries.sources]
    incoming, outgoing = _links(targets, sources, entries, shape), _links(sources, targets, entries, shape)
    return order._replace(incoming=incoming, outgoing=outgoing)
