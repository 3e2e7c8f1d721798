"""Arrays that programs on a CPU write their records over.

Fresh memory from the system costs about as much as the steps that fill it. So a record that has been read is kept
here, and is given to the next call that writes one of its shape.
"""

import collections
import math
import threading
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxrbm.compiling import shape_of
from jaxrbm.execution.devices import Device
from jaxrbm.shapes import PyTree

_KEPT_BYTES = 2**26  # between jobs
_MOST_SHAPES = 8

_lock = threading.Lock()
_spares: collections.OrderedDict[Hashable, list[object]] = collections.OrderedDict()


def size_of(tree: object) -> int:
    """The bytes of a tree of arrays, or of their shapes. Some JAX versions have arrays with no `nbytes`."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class Kind(NamedTuple):
    """A tree of shapes on a device, and a key that is equal for equal ones."""

    shapes: object
    device: Device
    key: Hashable

    @classmethod
    def of(cls, shapes: object, device: Device) -> "Kind":
        return cls(shapes, device, (device, str(shape_of(shapes))))


def take(kind: Kind) -> PyTree:
    """Arrays of a kind. What they hold is arbitrary."""
    with _lock:
        if _spares.get(kind.key):
            return _spares[kind.key].pop()
    zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), kind.shapes)
    return jax.device_put(zeros, kind.device, may_alias=False)


def give_back(kind: Kind, arrays: object) -> None:
    """Keep arrays that nothing will read again."""
    with _lock:
        _spares.setdefault(kind.key, []).append(arrays)
        _spares.move_to_end(kind.key)
        if len(_spares) > _MOST_SHAPES:
            _spares.popitem(last=False)


def trim() -> None:
    """Free all but the last few, with which the next step of a search can begin."""
    with _lock:
        room = _KEPT_BYTES
        for kept in reversed(_spares.values()):
            size = size_of(kept[:1]) or 1
            del kept[room // size :]
            room -= len(kept) * size
