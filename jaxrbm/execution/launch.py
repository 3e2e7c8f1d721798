"""Runs batches on one device, as a queue of calls short enough to interrupt.

Under the CPU strategy a launch has one batch. Under the GPU strategy it has many side by side, each in a
lane of `vmap` with its own model, steps and counts. The host reads nothing until the last call ends.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxrbm.execution import reducing
from jaxrbm.execution.batch import GROUP, Batch, Draws, Sampler
from jaxrbm.execution.devices import Device, Effort, Strategy, compiler_options
from jaxrbm.execution.tally import Tally
from jaxrbm.paths import noise
from jaxrbm.paths.blocks import Paths
from jaxrbm.paths.kernels import Adjoint, Differentiable, Kernel, Totals, beginning
from jaxrbm.paths.schedule import Setting, settings_of
from jaxrbm.shapes import PyTree, UserFunction

Tree = TypeVar("Tree")
State = tuple[Paths, Totals]

_CALL_WORK = 2**23  # station-steps in one call on a CPU, about a tenth of a second
_CPU_STRETCHES = 64  # the most in one call
# Each call of a large model gets fresh memory from the system, which costs as much as half a stretch. So it runs
# so many stretches at least, as far as they take no more than this work.
_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK = 8, 2**27
_GPU_STRETCHES = 2  # in every call; more would waste steps on filling the first call
_BUILT_AHEAD = 256  # stretches, on either side
_GPU_QUEUE = 64  # calls that the host may be ahead of the device, which bounds memory and the wait for Ctrl-C
_STORED_BYTES = 2**26  # of the paths that a reverse pass keeps at each depth


class Cancelled(Exception):
    """The launch was abandoned."""


@functools.cache
def compiled(kernel: Kernel, backwards: bool, strategy: Strategy, shared: bool, platform: str) -> UserFunction:
    """A kernel for one batch, or for many side by side on a first axis, whose inputs may be `shared`."""
    function: UserFunction = kernel.pull_back if backwards else kernel.advance
    if strategy.side_by_side:
        function = jax.vmap(function, (None if shared else 0, 0, 0, *((0, 0, 0) if backwards else (None, 0))))
    options = compiler_options(platform, strategy, Effort.MODERATE if backwards else Effort.FULL)
    return jax.jit(function, compiler_options=options)


class _Gate:
    """Lets one thread make the first call of a kernel, which compiles it. JAX would let each compile its own."""

    def __init__(self, function: UserFunction):
        self._function, self._lock = function, threading.Lock()
        self._is_compiled = self._is_claimed = False

    def claim(self) -> bool:
        """True for the first caller alone."""
        was_claimed, self._is_claimed = self._is_claimed, True
        return not was_claimed

    def __call__(self, *arguments: object) -> PyTree:
        if not self._is_compiled:
            with self._lock:
                if not self._is_compiled:
                    result = self._function(*arguments)
                    self._is_compiled = True
                    return result
        return self._function(*arguments)


@functools.lru_cache(256)
def _gate(kernel: Kernel, backwards: bool, strategy: Strategy, shared: bool, device: Device, shape: Hashable) -> _Gate:
    """The gate of a kernel for arguments of one shape."""
    return _Gate(compiled(kernel, backwards, strategy, shared, device.platform))


_GATES = threading.Lock()  # so that two threads get the same one


@functools.partial(jax.jit, static_argnums=1)
def _in_lanes(tree: Tree, lanes: int) -> Tree:
    repeated: Tree = jax.tree.map(lambda x: jax.numpy.broadcast_to(x, (lanes, *x.shape)), tree)
    return repeated


class Launch:
    """The paths `columns` of some batches of one shape, padded to `lanes` batches.

    With `shared`, all have one sampler, whose model is then stored once.
    """

    def __init__(
        self,
        batches: Sequence[Batch],
        lanes: int,
        columns: range,
        *,
        device: Device,
        strategy: Strategy,
        shared: bool,
        cancel: threading.Event,
    ):
        self.batches, self.lanes, self.columns = batches, lanes, columns
        self.device, self.strategy, self.cancel = device, strategy, cancel
        self.shared = shared or not strategy.side_by_side
        self.sampler: Sampler = batches[0].sampler
        self.dtype = self.sampler.inputs.starts.dtype
        # Shorter schedules start later, so that all end together.
        self.stretches = max(batch.schedule.stretches for batch in batches)
        self._lanes = np.minimum(np.arange(lanes), len(batches) - 1)  # the batch in each. Spare ones repeat the last
        self._built = range(0)  # the stretches whose settings are at hand
        self._queue: collections.deque[jax.Array] = collections.deque()
        if self.shared:
            self.inputs = self._kept("inputs", lambda: self.sampler.inputs)
        else:
            self.inputs = jax.device_put(self._each(lambda batch: batch.sampler.inputs), device)
        self.keys = jax.device_put(self._keys(), device)

    def _each(self, make: Callable[[Batch], Tree]) -> Tree:
        """What `make` gives for each batch, as the kernels take it."""
        if not self.strategy.side_by_side:
            return make(self.batches[0])
        # The batches of one job or level share what is made, which is then read once.
        made = [make(batch) for batch in self.batches]
        distinct = {id(tree): tree for tree in made}
        places = {key: place for place, key in enumerate(distinct)}
        lanes = np.array([places[id(tree)] for tree in made])[self._lanes]
        stacked: Tree = jax.tree.map(lambda *leaves: np.array(leaves)[lanes], *distinct.values())
        return stacked

    def _kept(self, name: Hashable, make: Callable[[], Tree]) -> Tree:
        """What all launches of the sampler need, sent to the device once."""
        if (name, self.device) not in self.sampler.on_device:
            self.sampler.on_device[name, self.device] = jax.device_put(make(), self.device)
        kept: Tree = self.sampler.on_device[name, self.device]
        return kept

    def _zeros(self, name: Hashable, make: Callable[[], Tree]) -> Tree:
        """A tree of zeros in every lane. Those of one lane are small enough to keep, and the device makes the rest."""
        own = self._kept((name, len(self.columns)), make)
        zeros: Tree = _in_lanes(own, self.lanes) if self.strategy.side_by_side else own
        return zeros

    def _keys(self) -> np.ndarray:
        """Of all lanes at once, as `noise.sample_keys` gives them."""
        columns = np.arange(self.columns.start, self.columns.stop, dtype=np.uint32)
        names = self._each(lambda batch: np.array([*batch.sampler.seed, batch.first, batch.stream], np.uint32))
        *seed, first, stream = names.T[..., None]
        return np.stack(noise.threefry(np.array(seed), first + columns, stream), axis=-2)

    def _settings(self, first: int, count: int | None = None) -> Setting:
        """Those of `count` stretches, or of one alone. Many are built at once, which costs little more than one."""
        length = count or 1
        if first not in self._built or first + length - 1 not in self._built:
            self._built = range(first - _BUILT_AHEAD, first + length + _BUILT_AHEAD)
            if self.stretches <= _BUILT_AHEAD:
                self._built = range(-_GPU_STRETCHES, self.stretches + length)
            schedules = [self.batches[lane].schedule for lane in self._lanes]
            late = self.stretches - np.array([[schedule.stretches] for schedule in schedules])
            self._table = settings_of(schedules, np.array(self._built) - late, self.dtype)
        lanes, start = slice(None) if self.strategy.side_by_side else 0, first - self._built.start
        rows = start if count is None else slice(start, start + count)
        return Setting._make(np.asarray(column)[lanes, rows] for column in self._table)

    def _kernel(self, backwards: bool, settings: Setting) -> _Gate:
        loops = self.strategy.loops(int(settings.iterations.max()))
        kernel = Kernel.of(self.batches[0].schedule, loops, self.sampler.still if backwards else ())
        shape = (self.sampler.shape, self.lanes, len(self.columns), settings.first.shape)
        with _GATES:
            return _gate(kernel, backwards, self.strategy, self.shared, self.device, shape)

    def _call(self, backwards: bool, settings: Setting, *arguments: object) -> PyTree:
        """Queue one call of a kernel."""
        if self.cancel.is_set():
            raise Cancelled
        result = self._kernel(backwards, settings)(self.inputs, self.keys, settings, *arguments)
        self._queue.append(result[0].fine)
        if len(self._queue) > (0 if self.device.platform == "cpu" else _GPU_QUEUE):
            self._queue.popleft().block_until_ready()
        return result

    def _advance(self, first: int, count: int, state: State) -> State:
        """Run `count` stretches in one call."""
        length = count if self.strategy.side_by_side else _CPU_STRETCHES
        advanced: State = self._call(False, self._settings(first, length), np.int32(count), state)
        return advanced

    def run(self) -> Sequence[Draws | Tally]:
        """The draws of each batch over all of `columns`, or their sums."""
        state = self._zeros("state", lambda: beginning(self.sampler.inputs, len(self.columns), self.sampler.controlled))
        gradient = None
        if self.sampler.cotangents is None:
            for first, count in self._calls():
                state = self._advance(first, count, state)
        else:
            state, gradient = self._differentiate(state)
        paths, totals = state
        draws = Draws(totals.values, totals.size, totals.missing, totals.kept, paths.fine, totals.martingales)  # type: ignore[arg-type]
        if self.strategy.side_by_side and reducing.pays(self.batches, self.lanes, len(self.columns)):
            constants = self._each(lambda batch: batch.sampler.reduction and batch.sampler.reduction.constants)
            if tallies := reducing.tallies(self.batches, constants, draws):
                return tallies
        fetched = self._fetch(draws)._replace(gradient=gradient)
        leaves, structure = jax.tree.flatten(fetched)
        return [jax.tree.unflatten(structure, own) for own in zip(*leaves)]

    def _fetch(self, tree: Tree) -> Tree:
        """Float64 copies with the lanes first, less the spare ones."""
        lanes = slice(len(self.batches)) if self.strategy.side_by_side else None
        fetched: Tree = jax.tree.map(lambda x: np.asarray(x)[lanes].astype(float), tree)
        return fetched

    def _calls(self) -> list[tuple[int, int]]:
        """The first stretch and the number of stretches of each call."""
        schedule = self.batches[0].schedule
        if self.strategy.side_by_side:
            firsts = range(-(-self.stretches % _GPU_STRETCHES), self.stretches, _GPU_STRETCHES)
            return [(first, _GPU_STRETCHES) for first in firsts]
        work = len(self.columns) * self.sampler.dim * schedule.stretch * schedule.ratio
        least = max(1, min(_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK // work))
        length = min(max(least, _CALL_WORK // work), _CPU_STRETCHES)
        return [(first, min(length, self.stretches - first)) for first in range(0, self.stretches, length)]

    def _differentiate(self, state: State) -> tuple[State, Differentiable]:
        """Run forwards, then backwards with an adjoint for each cotangent of each of a sample's two values."""
        assert self.sampler.cotangents is not None
        cotangents = self._each(lambda batch: np.asarray(batch.sampler.cotangents, self.dtype))
        # On a GPU a sample's two values go back together, which halves the launches.
        phases = (phase for batch in self.batches for phase in batch.schedule.phases)
        paired = self.strategy.side_by_side and any(phase.weights[1] for phase in phases)
        untouched = self._zeros(("adjoint", paired), functools.partial(self._no_adjoint, paired))
        self._compile_reverse(state[0], 0 * cotangents[0], untouched)
        stored, state = self._stored(range(self.stretches), state)

        transient = self.sampler.inputs.transient
        slots = None if transient is None else transient.slots
        adjoints = dict.fromkeys(np.ndindex(1 if paired else 2, len(self.sampler.cotangents)), untouched)
        for stretch, paths in self._reversed(stored, state[1]):
            setting = self._settings(stretch)
            observed = cotangents if slots is None else cotangents * (slots == setting.slot[..., None, None])
            for (value, row), adjoint in adjoints.items():
                weights = setting.weights[..., None] * observed[..., row, None, :]
                weights = weights if paired else weights[..., value, :]
                if adjoint is not untouched or weights.any():  # else the pass has not come to its window, or its time
                    adjoints[value, row] = self._call(True, setting, paths, weights, adjoint)
        return state, self._gradients(list(adjoints.values()), paired)

    def _no_adjoint(self, paired: bool) -> Adjoint:
        theta, groups = Differentiable.of(self.sampler.inputs), len(self.columns) // GROUP
        paths = beginning(self.sampler.inputs, len(self.columns), controlled=False)[0]
        one = Adjoint(paths, jax.tree.map(lambda x: np.zeros((groups, *x.shape), x.dtype), theta))
        return jax.tree.map(lambda x: np.stack([x, x]), one) if paired else one

    def _compile_reverse(self, paths: Paths, weights: np.ndarray, adjoint: Adjoint) -> None:
        """On a CPU, one wasted call compiles the reverse kernel while another core compiles the forward one."""
        last = self._settings(self.stretches - 1)
        if not self.strategy.side_by_side and self._kernel(True, last).claim():
            self._call(True, last, paths, weights, adjoint)

    def _gradients(self, adjoints: list[Adjoint], paired: bool) -> Differentiable:
        """The adjoints' gradients on the host, with the axes (batches, groups, 2, cotangents) in front."""

        def joined(*parts: np.ndarray) -> np.ndarray:
            if paired:
                parts = tuple(part[:, value] for value in range(2) for part in parts)
            batches, groups, *shape = parts[0].shape
            return np.stack(parts, axis=2).reshape(batches, groups, 2, len(parts) // 2, *shape)

        gradients: Differentiable = jax.tree.map(joined, *self._fetch([adjoint.gradient for adjoint in adjoints]))
        return gradients

    def _stored(self, stretches: range, state: State) -> tuple[list[tuple[range, Paths]], State]:
        """Run these stretches. Returns parts of them with the paths at their starts, and the last state."""
        size = 2 * len(self.columns) * self.sampler.dim * self.dtype.itemsize * self.lanes
        length = math.ceil(len(stretches) / max(32, _STORED_BYTES // size))
        stored = []
        for n, stretch in enumerate(stretches):
            if n % length == 0:
                stored.append((stretches[n : n + length], state[0]))
            state = self._advance(stretch, 1, state)
        return stored, state

    def _reversed(self, stored: list[tuple[range, Paths]], totals: Totals) -> Iterator[tuple[int, Paths]]:
        """Each stretch with the paths at its start, last first. Memory grows with the log of their number."""
        while stored:
            part, paths = stored.pop()
            if len(part) == 1:
                yield part[0], paths
            else:
                yield from self._reversed(self._stored(part, (paths, totals))[0], totals)
