"""Packs tasks into batches that fit the local devices, and runs them on a few threads."""

import concurrent.futures
import contextlib
import os
import threading
import time
from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxrbm.errors import InputError, whole
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.tasks import Draws, Lane, Tally, Task, give_keys
from jaxrbm.model import blas

_CPU_ELEMENTS = 2560  # below this many numbers an array operation is mostly overhead on a CPU
_ACCELERATOR_ELEMENTS = 2**22
_BYTES_PER_ELEMENT = {False: 200, True: 2400}  # live float32 arrays with a margin, without and with gradients


def local_devices() -> list[Any]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.config.values["jax_default_device"]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def _out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or any(
        sign in str(error).lower() for sign in ("resource_exhausted", "out of memory")
    )


class Runner:
    """Runs tasks, inside a `with` block. Leaving the block abandons those still under way.

    With `shared`, they all come from one source, whose model is then stored once.
    """

    def __init__(self, shared: bool):
        self.shared = shared
        self.devices = local_devices()
        self.on_cpu = self.devices[0].platform == "cpu"
        # One core does best with a batch that fits its cache, so a CPU runs a batch on each core.
        self.workers = cores() if self.on_cpu and len(self.devices) == 1 else 1
        self.jobs = 8 * self.workers * len(self.devices) if self.on_cpu else 256  # that keep the batches full
        self.rate = 0.0  # station-steps a second; the best seen, as compiling slows the first batches
        self._shrink = 1
        self._x64 = _has_float64()
        self._cancel, self._open = threading.Event(), contextlib.ExitStack()
        # The tasks of many small models are short, and spare threads have the next call ready for a core.
        spare = 0 if shared or self.workers == 1 else self.workers // 2
        self._pool = concurrent.futures.ThreadPoolExecutor(self.workers + spare)

    def __enter__(self) -> Self:
        self._open.enter_context(blas.one_thread())
        self._open.callback(self._pool.shutdown, wait=False, cancel_futures=True)
        self._open.callback(self._cancel.set)
        return self

    def __exit__(self, *_: Any) -> None:
        self._open.close()

    def lanes(self, task: Task) -> int:
        """Lanes in a full batch, over all devices."""
        source = task.source
        gradient = source.cotangents is not None
        elements = source.width * max(source.starts.shape[1], source.inputs.observable.size)
        if "JAXRBM_LANES" in os.environ:
            text = os.environ["JAXRBM_LANES"]
            each = whole("JAXRBM_LANES", int(text) if text.isdigit() else text)
        elif self.on_cpu:
            each = min(16, max(1, _CPU_ELEMENTS // elements)) if gradient else 1
        else:
            size = elements * _BYTES_PER_ELEMENT[gradient] * source.inputs.dynamics.drift.dtype.itemsize // 4
            size += source.nbytes * (8 if gradient else 0 if self.shared else 1)
            memory = (self.devices[0].memory_stats() or {}).get("bytes_limit", 2**32)
            each = max(1, min(_ACCELERATOR_ELEMENTS // elements, memory // 2 // size, 256))
        return (1 << (each.bit_length() - 1)) * len(self.devices)

    def run(self, tasks: Sequence[Task], deadline: float) -> Iterator[tuple[int, Tally | InputError]]:
        """Start the tasks. Gives each one's number with its tally, or with the error that its samples revealed.

        Tasks that differ only in their samples come back in order. Iterating raises TimeoutError at the
        deadline, which is on the clock of `time.monotonic`.
        """
        groups: dict[Any, list[Lane]] = {}
        unfilled: dict[Any, list[Lane]] = {}
        # A stream's only partial task is its last, so sorting those behind the others keeps its order.
        for task in sorted(tasks, key=lambda task: -task.count):
            partial, signature = task.count < task.source.width, task.signature
            others = unfilled.setdefault(signature, []) if partial else []
            if not any(lane.take(task) for lane in others):
                others.append(Lane(task))
                groups.setdefault(signature, []).append(others[-1])
        batches = []
        for group in sorted(groups.values(), key=lambda group: -group[0].tasks[0].work):
            size = self.lanes(group[0].tasks[0])
            batches += [group[first : first + size] for first in range(0, len(group), size)]
        numbers = {task: n for n, task in enumerate(tasks)}
        give_keys([lane for batch in batches for lane in batch])
        futures = [self._pool.submit(self._tallies, batch) for batch in batches][::-1]

        def arrivals() -> Iterator[tuple[int, Tally | InputError]]:
            while futures:
                for task, tally in futures.pop().result(min(max(0, deadline - time.monotonic()), 1e6)):
                    yield numbers[task], tally

        return arrivals()

    def _tallies(self, batch: list[Lane]) -> list[tuple[Task, Tally | InputError]]:
        began = time.monotonic()
        tallies: list[tuple[Task, Tally | InputError]] = []
        with self._precision():
            for lane, columns in zip(batch, self._draw(batch)):
                for task, draws in lane.split(columns):
                    try:
                        tallies.append((task, task.summarise(draws)))
                    except InputError as error:
                        tallies.append((task, error))
        self.rate = max(self.rate, self.workers * task.work * self.lanes(task) / (time.monotonic() - began))
        return tallies

    def _precision(self) -> Any:
        """The caller's choice of precision, which JAX keeps per thread."""
        if _has_float64() == self._x64:
            return contextlib.nullcontext()
        return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(self._x64)  # type: ignore[attr-defined]

    def _draw(self, batch: list[Lane]) -> list[Draws]:
        """Run a batch. Out of memory, halve the lanes of a device, and then the samples of a lane."""
        while True:
            shrink, full = self._shrink, self.lanes(batch[0].tasks[0]) // len(self.devices)
            # A few long paths should not pay for a full batch. Two sizes keep the compilations few.
            narrow = not self.on_cpu and 16 * len(batch) <= full * len(self.devices)
            lanes = max(1, full // max(shrink, 16 if narrow else 1)) * len(self.devices)
            width = max(1, batch[0].source.width // max(1, shrink // full))
            try:
                draws = []
                for first in range(0, len(batch), lanes):
                    parts = [
                        Batch(
                            batch[first : first + lanes],
                            lanes,
                            slice(n, n + width),
                            self.devices,
                            self.shared,
                            self._cancel,
                        ).run()
                        for n in range(0, batch[0].source.width, width)
                    ]
                    draws += [_join(pieces) for pieces in zip(*parts)]
                return draws
            except (MemoryError, RuntimeError, ValueError) as error:
                if not _out_of_memory(error):
                    raise
                if width == 1:
                    raise MemoryError("one sample of this model does not fit in the device's memory") from error
                self._shrink = max(self._shrink, 2 * shrink)


def _join(parts: Sequence[Draws]) -> Draws:
    if len(parts) == 1:
        return parts[0]
    values, sums, states = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *(part[:3] for part in parts))
    return Draws(values, sums, states, jax.tree.map(lambda *x: sum(x), *(part.gradient for part in parts)))
