"""Deals batches into launches that fit the local devices, and runs those on a few threads."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import os
import queue
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self

import jax
import numpy as np

from jaxrbm.compiling import clear_jax_caches_if_due
from jaxrbm.errors import InputError, whole
from jaxrbm.execution import spares
from jaxrbm.execution.batch import Batch, Draws, Sampler
from jaxrbm.execution.devices import Device, cores, device_strategy, has_float64, local_devices, precision
from jaxrbm.execution.lanes import Site
from jaxrbm.execution.launch import Launch
from jaxrbm.execution.memory import Room
from jaxrbm.execution.stops import Late
from jaxrbm.execution.tally import Tally
from jaxrbm.model import blas

Outcome = Tally | Draws | InputError  # of a batch: its sums or its draws, or the error that they revealed

_LEAST_LANES = 8  # a job's levels. Launches have this many lanes times a power of 4, so that few are compiled
_NARROW_NUMBERS = 2**15  # in one array of so few lanes, at least, for them to keep a good part of a GPU busy
_NARROW_STRETCHES = 512  # of a round that they may add: some 60,000 kernels, or a tenth of the time to compile
_CPU_TAPE_BYTES, _LEAST_TAPE_BYTES = 2**29, 2**26  # of all the cores together, and of each
_POLL_SECONDS = 0.1


def _out_of_memory(error: Exception) -> bool:
    signs = ("resource_exhausted", "out of memory")
    return isinstance(error, MemoryError) or any(sign in str(error).lower() for sign in signs)


class Runner:
    """Runs batches, inside a `with` block. Leaving the block abandons those still under way.

    With `shared`, they all come from one sampler.

    Attributes:
        workers: the launches that run at once.
        jobs: how many jobs keep the workers busy.
        rate: the best station-steps a second seen; compiling slows the first launches.
    """

    def __init__(self, shared: bool):
        self.shared, self.strategy, devices = shared, device_strategy(), local_devices()
        self.workers = cores() if devices[0].platform == "cpu" and len(devices) == 1 else len(devices)
        self.jobs = 256 if self.strategy.side_by_side else 8 * self.workers
        self.rate = 0.0
        self._devices = len(devices)
        self._kept: weakref.WeakKeyDictionary[Sampler, dict[Hashable, object]] = weakref.WeakKeyDictionary()
        self._shrink = 1
        self._x64 = has_float64()  # the caller's choice, which JAX keeps for each thread
        self._cancel, self._open = threading.Event(), contextlib.ExitStack()
        # The batches of many small models are short, and spare threads have the next one ready for a core.
        threads = self.workers + (0 if shared or len(devices) > 1 else self.workers // 2)
        if devices[0].platform != "cpu":  # one thread prepares or adds up a launch while the other's runs
            threads = 2 * self.workers
        self._room = Room.of(devices[0], threads)
        if devices[0].platform == "cpu" and not self.strategy.side_by_side:
            self._room = dataclasses.replace(self._room, tape=max(_LEAST_TAPE_BYTES, _CPU_TAPE_BYTES // self.workers))
        self._pool = concurrent.futures.ThreadPoolExecutor(threads)
        self._idle: queue.SimpleQueue[Device] = queue.SimpleQueue()
        for thread in range(threads):
            self._idle.put(devices[thread % len(devices)])

    def __enter__(self) -> Self:
        clear_jax_caches_if_due()
        self._open.enter_context(blas.one_thread())
        self._open.callback(spares.trim)
        self._open.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        self._open.callback(self._cancel.set)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def lanes(self, batch: Batch) -> int:
        """The most batches of this shape in one launch."""
        if not self.strategy.side_by_side:
            return 1
        if text := os.environ.get("JAXRBM_LANES"):
            return 1 << (whole("JAXRBM_LANES", int(text) if text.isdigit() else text).bit_length() - 1)
        return self._room.lanes(batch.sampler, self.shared)

    def run(self, batches: Sequence[Batch], is_late: Callable[[], bool]) -> Iterator[tuple[int, Outcome]]:
        """Start the batches. Gives each one's number with its outcome; those of one level come in order.

        Iterating raises `Late` once `is_late` says so.
        """
        by_shape: dict[Hashable, list[Batch]] = collections.defaultdict(list)
        # The longest start first, and run beside those of about their length.
        for batch in sorted(batches, key=lambda batch: -batch.schedule.steps):
            by_shape[batch.shape].append(batch)
        launches = [part for alike in by_shape.values() for part in self._deal(alike)]
        futures = [self._pool.submit(self._outcomes, launch) for launch in launches]
        numbers = {batch: number for number, batch in enumerate(batches)}

        def arrivals() -> Iterator[tuple[int, Outcome]]:
            for launch in launches:
                future = futures.pop(0)
                while not future.done():
                    if is_late():
                        raise Late
                    concurrent.futures.wait([future], _POLL_SECONDS)
                yield from zip(map(numbers.__getitem__, launch), future.result())

        return arrivals()

    def _deal(self, batches: list[Batch]) -> Iterator[list[Batch]]:
        """Cut batches of one shape, longest first, into launches. Every device gets some if there are many."""
        most = min(self.lanes(batches[0]), max(_LEAST_LANES, -(-len(batches) // self._devices)))
        if self._may_stay_narrow(batches):
            most = min(most, _LEAST_LANES)
        while batches:
            count = min(len(batches), most)
            # A short batch waits for the longest in its launch. That is free while the device has room.
            alike = sum(4 * batch.schedule.steps > batches[0].schedule.steps for batch in batches[:count])
            if count > 16 * _LEAST_LANES:
                count = min(count, _padded(alike, count))
            yield batches[:count]
            batches = batches[count:]

    def _may_stay_narrow(self, batches: list[Batch]) -> bool:
        """Whether the fewest lanes, which every job begins with, run these batches sooner than more would compile."""
        sampler = batches[0].sampler
        if not self.shared or _LEAST_LANES * sampler.width * sampler.dim < _NARROW_NUMBERS:
            return False
        further_launches = batches[_LEAST_LANES::_LEAST_LANES]  # each by its longest batch
        return sum(batch.schedule.stretches for batch in further_launches) <= _NARROW_STRETCHES

    def _outcomes(self, batches: list[Batch]) -> list[Outcome]:
        device = self._idle.get()
        try:
            began = time.monotonic()
            with precision(self._x64), jax.default_device(device):
                found = self._with_shifted(batches, self._draw(batches, device), device)
                outcomes = [_summarise(batch, draws) for batch, draws in zip(batches, found)]
            busy = self.workers if len(batches) == 1 else self._devices
            self.rate = max(self.rate, busy * sum(batch.work for batch in batches) / (time.monotonic() - began))
            return outcomes
        finally:
            self._idle.put(device)

    def _with_shifted(self, batches: list[Batch], found: list[Draws | Tally], device: Device) -> list[Draws | Tally]:
        """What a launch found, with the values of its paths under each shifted sampler, if there are any."""
        if not batches[0].sampler.shifted:
            return found
        by_sampler = []
        for sampler in batches[0].sampler.shifted:
            by_sampler.append(self._draw([dataclasses.replace(batch, sampler=sampler) for batch in batches], device))
        return [_beside(*of_batch) for of_batch in zip(found, *by_sampler)]

    def _draw(self, batches: list[Batch], device: Device) -> list[Draws | Tally]:
        """Run a launch. Out of memory, halve its lanes, and then the paths of a lane."""
        sampler, full = batches[0].sampler, _padded(len(batches), self.lanes(batches[0]))
        while True:
            shrink = self._shrink
            lanes = max(1, full // shrink)
            width = max(sampler.group, sampler.width // max(1, shrink // full))
            tape_bytes = self._room.tape // shrink
            queue_bytes = self._room.queue // shrink
            try:
                draws: list[Draws | Tally] = []
                for first in range(0, len(batches), lanes):
                    own = batches[first : first + lanes]
                    kept = self._kept.setdefault(own[0].sampler, {})
                    site = Site(device, self.strategy, self.shared, self._cancel, tape_bytes, kept, queue_bytes)
                    columns = (range(column, column + width) for column in range(0, sampler.width, width))
                    parts = [Launch(own, lanes, part, site).run() for part in columns]
                    draws += map(_joined, zip(*parts))
                return draws
            except (MemoryError, RuntimeError, ValueError) as error:
                if not _out_of_memory(error):
                    raise
                if lanes == 1 and width == sampler.group:
                    raise MemoryError("one sample of this model does not fit in the device's memory") from error
                self._shrink = max(self._shrink, 2 * shrink)


def _padded(count: int, most: int) -> int:
    """The lanes of a launch that holds `count` batches."""
    lanes = _LEAST_LANES
    while lanes < count:
        lanes *= 4
    return min(lanes, most)


def _joined(columns: Sequence[Draws | Tally]) -> Draws | Tally:
    """The draws of a batch from those of its columns. Only a whole batch comes as a tally."""
    if len(columns) == 1:
        return columns[0]
    parts = [part for part in columns if isinstance(part, Draws)]
    gradient = jax.tree.map(lambda *x: np.concatenate(x), *(part.gradient for part in parts))
    draws: Draws = jax.tree.map(lambda *x: np.concatenate(x, -1), *(part._replace(gradient=None) for part in parts))
    return draws._replace(gradient=gradient)


def _beside(own: Draws | Tally, *others: Draws | Tally) -> Draws:
    """A batch's draws with the values of the shifted ones. The LCP is judged by the push that any of them missed."""
    shifted = [draws for draws in others if isinstance(draws, Draws)]
    assert isinstance(own, Draws) and len(shifted) == len(others)
    missing = np.nanmax([own.missing, *(draws.missing for draws in shifted)], axis=0)
    return own._replace(missing=missing, shifted=np.array([draws.values for draws in shifted]))


def _summarise(batch: Batch, draws: Draws | Tally) -> Outcome:
    """The outcome of the paths that the batch asked for."""
    if isinstance(draws, Tally) or batch.summarise is None:
        return draws
    if batch.count < batch.sampler.width:
        asked: Draws = jax.tree.map(lambda x: x[..., : batch.count], draws._replace(gradient=None))
        draws = asked._replace(gradient=draws.gradient)
    try:
        return batch.summarise(draws)
    except InputError as error:
        return error
