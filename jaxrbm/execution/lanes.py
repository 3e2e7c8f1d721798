"""Some batches on one device, as the arguments of compiled programs.

Under the CPU strategy there is one batch. Under the GPU strategy there are many side by side, each in a lane of
`vmap` with its own model, steps and counts.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxrbm import compiling
from jaxrbm.compiling import Compiled, Size, bounded_jit
from jaxrbm.execution.batch import Batch, Sampler
from jaxrbm.execution.call_queue import CallQueue
from jaxrbm.execution.devices import Device, Effort, Strategy, compiler_options
from jaxrbm.execution.programs import Program, Stretches
from jaxrbm.execution.spares import size_of
from jaxrbm.paths import strata
from jaxrbm.paths.observer import Observer
from jaxrbm.paths.schedule import Setting, settings_of
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Count, PyTree

Tree = TypeVar("Tree")

_BUILT_AHEAD = 256  # stretches whose settings are built at once, which costs little more than one
_MOST_KEPT_STRETCHES = 1024  # of a schedule whose segments are kept for its next batch
_KEYS_AT_ONCE = 2**15  # whose arrays stay in a cache
_SMALL_BYTES = 2**17
_MOST_KEPT_BYTES = 2**23  # of a tree in all its lanes
_EFFORTS = {Size.SMALL: Effort.LEAST, Size.FOLD: Effort.MODERATE, Size.KERNEL: Effort.FULL}


class Cancelled(Exception):
    """The launch was abandoned."""


class Site(NamedTuple):
    """Where and how batches run.

    Attributes:
        shared: whether all the batches have one sampler, whose model is then stored once.
        cancel: is set to abandon them.
        tape_bytes: the most that the tape of a reverse pass may take.
        kept: what the launches of this sampler have sent to their devices, and the programs that they call.
        queue_bytes: the most that the results of calls which have yet to run may take.
    """

    device: Device
    strategy: Strategy
    shared: bool
    cancel: threading.Event
    tape_bytes: int
    kept: dict[Hashable, PyTree]
    queue_bytes: int


class Segment(NamedTuple):
    """The stretches of one call.

    Attributes:
        settings: as the host reads them, with any lanes first.
        stretches: as a program takes them.
        unread: how many at the beginning do not read f, so that a fold may skip them. Static loops skip none.
    """

    settings: Setting
    stretches: Stretches
    unread: Count | None


def compiled(program: Program, static: Hashable, site: Site, arguments: int) -> Compiled[object]:
    """A program for one batch, or for many side by side on a first axis. It takes so many `arguments`."""
    function = functools.partial(program.function, static)
    options = compiler_options(site.device.platform, site.strategy, _EFFORTS[program.size])
    if site.strategy.side_by_side:
        if program.rows:
            function = jax.vmap(function, (*[None] * (arguments - program.rows), *[0] * program.rows))
        return Compiled(jax.vmap(function, (None if site.shared else 0, *[0] * (arguments - 1))), options)
    return Compiled(function, options, donated=(arguments - 1,) if program.writes_over else ())


def _broadcast(lanes: int, tree: Tree) -> Tree:
    repeated: Tree = jax.tree.map(lambda x: jax.numpy.broadcast_to(x, (lanes, *x.shape)), tree)
    return repeated


_in_lanes = bounded_jit(_broadcast, Size.SMALL, static=1)


def _on_host(lanes: int, tree: Tree) -> Tree:
    repeated: Tree = jax.tree.map(lambda x: np.repeat(np.asarray(x)[None], lanes, axis=0), tree)
    return repeated


@functools.lru_cache(64)
def _zeros(shape: tuple[int, ...], dtype: np.dtype, device: Device) -> jax.Array:
    """Zeros that all launches share. Sending an array to a device takes as long as thousands of steps."""
    zeros: jax.Array = jax.device_put(np.zeros(shape, dtype), device)
    return zeros


class Lanes:
    """The paths `columns` of some batches of one shape, padded to `count` batches.

    Attributes:
        stretches: of the longest schedule. Shorter ones start later, so that all end together.
        keys: of the paths, on the device.
    """

    def __init__(self, batches: Sequence[Batch], count: int, columns: range, site: Site):
        self.batches, self.count, self.columns = batches, count, columns
        self.side_by_side = site.strategy.side_by_side
        self.site = site._replace(shared=site.shared or not self.side_by_side)
        self.sampler: Sampler = batches[0].sampler
        self.dtype = self.sampler.inputs.starts.dtype
        self.stretches = max(batch.schedule.stretches for batch in batches)
        self._batch_numbers = np.minimum(np.arange(count), len(batches) - 1)  # spare lanes repeat the last batch
        self._built = range(0)  # the stretches whose settings are at hand
        self._queue = CallQueue(site.queue_bytes)
        self.host_keys = self._keys()
        self.keys = self.passed(self.host_keys)

    # Arguments.

    def put(self, tree: Tree) -> Tree:
        """`tree` on the device."""
        placed: Tree = jax.device_put(tree, self.site.device)
        return placed

    def passed(self, tree: Tree) -> Tree:
        """Small arrays of the host, as several calls take them. A CPU's programs copy them faster than `put` does."""
        return self.put(tree) if self.side_by_side else tree

    def each(self, make: Callable[[Batch], Tree]) -> Tree:
        """What `make` gives for each batch, as the programs take it."""
        if not self.side_by_side:
            return make(self.batches[0])
        # The batches of one job or level share what is made, which is then read once.
        made = [make(batch) for batch in self.batches]
        distinct = {id(tree): tree for tree in made}
        places = {key: place for place, key in enumerate(distinct)}
        lanes = np.array([places[id(tree)] for tree in made])[self._batch_numbers]
        stacked: Tree = jax.tree.map(lambda *leaves: np.array(leaves)[lanes], *distinct.values())
        return stacked

    def kept(self, name: Hashable, make: Callable[[], Tree]) -> Tree:
        """What all launches of the sampler need, made once for each device."""
        key = (name, self.site.device)
        if key not in self.site.kept:
            self.site.kept[key] = make()
        kept: Tree = self.site.kept[key]
        return kept

    def model_and_f(self) -> tuple[Inputs, Observer]:
        """The inputs and the observer on the device: once if the batches share them, and else for each lane."""
        if self.site.shared:
            return self.kept("model and f", lambda: self.put((self.sampler.inputs, self.sampler.observer)))
        return self.put(self.each(lambda batch: (batch.sampler.inputs, batch.sampler.observer)))

    def in_each(self, name: Hashable, make: Callable[[], Tree]) -> Tree:
        """One tree in every lane. A small one is kept whole. Of a large one, the device repeats one lane's."""
        own: Tree = self.kept((name, len(self.columns)), lambda: jax.tree.map(self._placed, make()))
        if not self.side_by_side:
            return own
        if self.site.shared and self.count * size_of(own) <= _MOST_KEPT_BYTES:  # this compiles nothing
            return self.kept((name, len(self.columns), self.count), lambda: self.put(_on_host(self.count, make())))
        repeated: Tree = _in_lanes(self.count, own)
        return repeated

    def _placed(self, array: np.ndarray) -> jax.Array:
        is_small_zero = array.nbytes <= _SMALL_BYTES and not array.any()
        return _zeros(array.shape, array.dtype, self.site.device) if is_small_zero else self.put(array)  # type: ignore[return-value]

    def _keys(self) -> np.ndarray:
        """The keys of all lanes at once, which also name their starts."""
        columns = np.arange(self.columns.start, self.columns.stop, dtype=np.uint32)
        names = self.each(lambda batch: np.array([*batch.sampler.seed, batch.first, batch.stream], np.uint32))
        transient = self.sampler.observer.transient
        states = 1 if transient is None else len(transient.states)

        def keys_of(names: np.ndarray) -> np.ndarray:
            *seed, first, stream = names.T[..., None]
            keys = strata.path_keys(np.array(seed), first + columns, stream, states, self.sampler.group)  # type: ignore[arg-type]
            return np.asarray(keys)

        if not self.side_by_side:
            return keys_of(names)
        at_once = max(1, _KEYS_AT_ONCE // len(columns))
        return np.concatenate([keys_of(names[lane : lane + at_once]) for lane in range(0, self.count, at_once)])

    def firsts(self, length: int) -> range:
        """The first stretch of each call of `length` stretches. Under static loops, the first call is filled up."""
        return range(-(-self.stretches % length) if self.side_by_side else 0, self.stretches, length)

    def segment(self, first: int, length: int) -> Segment:
        """The call of at most `length` stretches from `first`."""
        if self.side_by_side or self.stretches > _MOST_KEPT_STRETCHES:
            return self._segment(first, length)
        if (first, length) not in self._segments:
            self._segments[first, length] = self._segment(first, length)
        return self._segments[first, length]

    @functools.cached_property
    def _segments(self) -> dict[tuple[int, int], Segment]:
        return self.kept(self.batches[0].schedule, dict)

    def _segment(self, first: int, length: int) -> Segment:
        if first not in self._built or first + length - 1 not in self._built:
            # A reverse pass asks for them last first, so they are built on both sides.
            begin = max(first - _BUILT_AHEAD, -length * self.side_by_side)
            self._built = range(begin, min(first + _BUILT_AHEAD, self.stretches) + length)
            schedules = [self.batches[number].schedule for number in self._batch_numbers]
            late = self.stretches - np.array([[schedule.stretches] for schedule in schedules])
            self._table = settings_of(schedules, np.array(self._built) - late, self.dtype)
        lanes = slice(None) if self.side_by_side else 0
        rows = slice(first - self._built.start, first - self._built.start + length)
        settings = Setting._make(np.asarray(column)[lanes, rows] for column in self._table)
        if self.side_by_side:
            return Segment(settings, Stretches(self.passed(settings), None), None)  # type: ignore[arg-type]
        count = min(length, self.stretches - first)
        is_read = np.any(settings.weights != 0, axis=-1) | (settings.size_share != 0)
        unread = np.argmax(is_read) if is_read.any() else count
        return Segment(settings, Stretches(settings, np.int32(count)), np.int32(unread))  # type: ignore[arg-type]

    # Calls.

    def find(self, program: Program, static: Hashable, *arguments: object) -> Compiled[object]:
        """A program as it is compiled for these arguments.

        It is looked up once for a sampler and `static`. Should the arguments' shapes change after that, JAX still
        compiles it for them, and only the cache's account of its size is off.
        """

        def look_up() -> Compiled[object]:
            key = (program, static, self.site.strategy, self.site.shared, compiling.shape_of(arguments))
            return compiling.program(key, program.size, lambda: compiled(program, static, self.site, len(arguments)))

        return self.kept((program, static, self.count, len(self.columns)), look_up)

    def call(self, program: Program, static: Hashable, *arguments: object) -> PyTree:
        """Queue one call of a program."""
        if self.site.cancel.is_set():
            raise Cancelled
        result = self.find(program, static, *arguments)(*arguments)
        if self.site.device.platform == "cpu":
            _first_array(result).block_until_ready()
            return result
        self._queue.add(result)
        return result

    def fetch(self, tree: Tree) -> Tree:
        """Float64 copies with the lanes first, less the spare ones."""
        lanes = slice(len(self.batches)) if self.side_by_side else None
        fetched: Tree = jax.tree.map(lambda x: np.asarray(x)[lanes].astype(float), tree)
        return fetched


def _first_array(tree: object) -> jax.Array:
    array: jax.Array = jax.tree.leaves(tree)[0]
    return array
