"""f at very many times. A call's programs hold only the times that it passes, and the host puts those together.

Programs that held every time would go through all of them at each one, at a cost of the square of their number.
"""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.lanes import Lanes, Segment
from jaxrbm.paths.observer import Observer
from jaxrbm.paths.schedule import NONE

_MANY_TIMES = 64


def is_read_by_call(sampler: Sampler) -> bool:
    """Whether a sampler's times are so many. Reverse mode takes a pass for each output, and has no use for this."""
    return sampler.observer.reads_at_times and sampler.observer.f.copies > _MANY_TIMES and sampler.cotangents is None


def observer_of_a_call(observer: Observer, length: int) -> Observer:
    """The observer that has a copy of f for each of a call's stretches, and reads it in the slot of that number."""
    assert observer.transient is not None
    f = dataclasses.replace(observer.f, copies=length, layout=None)
    if f.has_margin and f.width is not None:
        f = dataclasses.replace(f, width=np.tile(np.asarray(f.width)[observer.f.copy_numbers == 0], length))
    transient = observer.transient._replace(slots=f.copy_numbers.astype(np.int32))  # type: ignore[arg-type]
    return observer._replace(f=f, transient=transient)


def with_slots_of_the_call(segment: Segment, lanes: Lanes) -> Segment:
    """The segment whose programs read each time in the slot of its stretch. The host's settings stay as they are."""
    slots = np.asarray(segment.settings.slot)
    own_slots = np.where(slots == NONE, NONE, np.arange(slots.shape[-1])).astype(np.int32)
    settings = segment.stretches.settings._replace(slot=lanes.passed(own_slots))  # type: ignore[arg-type]
    return segment._replace(stretches=segment.stretches._replace(settings=settings))


class Readings:
    """One array of a launch's totals, as its calls have given it. Its last two axes are the outputs and the paths.

    Args:
        like: such an array of one call.
    """

    def __init__(self, lanes: Lanes, like: jax.Array):
        self._lanes = lanes
        self._like = like
        self._waiting: list[tuple[Int[np.ndarray, "lanes stretches"], jax.Array]] = []

    @functools.cached_property
    def _by_slot(self) -> Float[np.ndarray, "lanes slots ... entries paths"]:
        f = self._lanes.sampler.observer.f
        lanes, *rows, _, paths = self._like.shape if self._lanes.side_by_side else (1, *self._like.shape)
        return np.zeros((lanes, f.copies, *rows, f.size // f.copies, paths), self._like.dtype)

    def add(self, segment: Segment, array: jax.Array) -> None:
        """Take in what a call read. A GPU keeps that until the end, so that the host does not wait for it."""
        self._waiting.append((np.atleast_2d(segment.settings.slot), array))
        if not self._lanes.side_by_side:
            self._fetch()

    def _fetch(self) -> None:
        """Move what is waiting to the slots of its times."""
        for slots, on_device in self._waiting:
            array = np.asarray(on_device) if self._lanes.side_by_side else np.asarray(on_device)[None]
            by_stretch = np.moveaxis(array.reshape(*array.shape[:-2], slots.shape[1], -1, array.shape[-1]), -3, 1)
            lanes, stretches = np.nonzero(slots != NONE)
            self._by_slot[lanes, slots[lanes, stretches]] = by_stretch[lanes, stretches]
        self._waiting.clear()

    def whole(self) -> jax.Array:
        """The array as a program that held every time would have given it, but on the host."""
        self._fetch()
        observer = self._lanes.sampler.observer
        assert observer.transient is not None
        by_entry = np.moveaxis(self._by_slot, 1, -3)
        outputs = by_entry[..., np.asarray(observer.transient.slots), observer.f.entry_numbers, :]
        return outputs if self._lanes.side_by_side else outputs[0]  # type: ignore[return-value]
