"""The rows of a derivative, which are its directions or its cotangents, and how they share calls."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxrbm.execution.lanes import Lanes
from jaxrbm.execution.spares import size_of

Tree = TypeVar("Tree")

_GPU_ROWS = 4  # in one call at most. They share its launches, and each needs memory of its own
_MOST_FETCHED_BYTES = 2**24  # up to here, the host is done before the device has compiled one more program


class Rows(NamedTuple):
    """The rows of one call. On a GPU they are an axis of its arguments. On a CPU there is one row, and no such axis."""

    numbers: tuple[int, ...]
    have_axis: bool

    def of(self, tree: Tree) -> Tree:
        """These rows of a tree that has all the rows as its first axis."""
        own: Tree = jax.tree.map(lambda x: x[list(self.numbers) if self.have_axis else self.numbers[0]], tree)
        return own

    def zeros_like(self, tree: Tree) -> Tree:
        """Zeros for each of these rows."""
        return zeros_like(tree, (len(self.numbers),) if self.have_axis else ())


def zeros_like(tree: Tree, first_axes: tuple[int, ...]) -> Tree:
    zeros: Tree = jax.tree.map(lambda x: np.zeros((*first_axes, *np.shape(x)), x.dtype), tree)
    return zeros


def dealt(count: int, lanes: Lanes) -> list[Rows]:
    """So many rows, dealt into calls. All calls have as many, so the last may repeat a row."""
    size = min(count, _GPU_ROWS) if lanes.side_by_side else 1
    numbers = (tuple(min(first + n, count - 1) for n in range(size)) for first in range(0, count, size))
    return [Rows(own, lanes.side_by_side) for own in numbers]


def stay_on_device(results: Sequence[object], lanes: Lanes) -> bool:
    """Whether the results of those calls are so large that the device should make them smaller before they are sent."""
    return lanes.side_by_side and size_of(results) > _MOST_FETCHED_BYTES


def gathered(results: Sequence[Tree], count: int, lanes: Lanes) -> Tree:
    """The results of those calls on the host, with the batches and the `count` rows as two first axes."""

    def joined(*parts: jax.Array) -> np.ndarray:
        if lanes.side_by_side:
            return np.concatenate(parts, axis=1)[: len(lanes.batches), :count]
        return np.stack(parts)[None]

    whole: Tree = jax.tree.map(joined, *results)
    return whole
