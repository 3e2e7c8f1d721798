"""A bounded cache of compiled programs.

JAX keeps what a jitted function has compiled for as long as that function lives. So each program here is a jitted
function of its own, for arguments of one shape, and dropping it frees its machine code and its memory maps.
"""

import collections
import contextlib
import ctypes
import enum
import functools
import threading
import typing
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Generic, TypeVar

import jax

Returned = TypeVar("Returned")
Options = Mapping[str, object]

MOST_SIZE = 300  # of all programs that are kept, which is about 200 MB
_SIZE_BETWEEN_CLEARINGS = 3000  # of the programs dropped, which took some minutes to compile


class Size(enum.IntEnum):
    """About how much memory a compiled program holds, in units of the smallest."""

    SMALL = 1  # sets a job up, and runs for less time than it takes to compile
    FOLD = 3  # works on the states that a kernel has visited
    KERNEL = 12  # steps paths, or their derivatives
    WHOLE = 30  # holds several kernels


_refused_options: set[str] = set()  # by the XLA in use


class Compiled(Generic[Returned]):
    """A function that is compiled at its first call on each device.

    One thread makes that call while the others wait, since JAX would let each compile its own. A compiler
    option that this XLA refuses is left out.
    """

    def __init__(self, function: Callable[..., Returned], options: Options, donated: tuple[int, ...] = ()):
        # JAX's caches are keyed by the function, so it gets one that nothing else holds.
        self._function = functools.partial(function)
        self._options, self._donated = options, donated
        self.jitted = self._jit()
        self._locks: dict[object, threading.RLock] = {}
        self._ready: set[object] = set()

    def _jit(self) -> Callable[..., Returned]:
        self._options = {name: value for name, value in self._options.items() if name not in _refused_options}
        return jax.jit(self._function, donate_argnums=self._donated, compiler_options=dict(self._options) or None)

    def is_being_compiled(self) -> bool:
        """Whether some thread has begun the first call on this thread's device, and not finished it."""
        device = _default_device()
        return device in self._locks and device not in self._ready

    def __call__(self, *arguments: object) -> Returned:
        device = _default_device()
        if device not in self._ready:
            with self._locks.setdefault(device, threading.RLock()):
                if device not in self._ready:
                    result = self._first_call(arguments)
                    self._ready.add(device)
                    return result
        return self.jitted(*arguments)

    def _first_call(self, arguments: tuple[object, ...]) -> Returned:
        while True:
            try:
                return self.jitted(*arguments)
            except (RuntimeError, ValueError) as error:
                refused = {name for name in self._options if name in str(error)}
                if not refused:
                    raise
                _refused_options.update(refused)
                self.jitted = self._jit()


def _default_device() -> object:
    return getattr(jax.config, "jax_default_device", None)


_lock = threading.Lock()
_recent: collections.OrderedDict[Hashable, tuple[Compiled[object], Size]] = collections.OrderedDict()
# A running job holds its programs. They are found here after the cache has dropped them.
_alive: weakref.WeakValueDictionary[Hashable, Compiled[object]] = weakref.WeakValueDictionary()
_dropped_size = 0  # since JAX's own caches were last cleared


def program(key: Hashable, size: Size, make: Callable[[], Compiled[Returned]]) -> Compiled[Returned]:
    """The program that `key` names, which `make` gives if there is none. Those used longest ago are dropped."""
    with _lock:
        if key in _recent:
            _recent.move_to_end(key)
            return _recent[key][0]  # type: ignore[return-value]
        found = _alive.get(key) or make()
        _alive[key] = found  # type: ignore[assignment]
        _recent[key] = (found, size)  # type: ignore[assignment]
        has_dropped = _drop_the_oldest()
    if has_dropped:
        _return_free_memory()
    return found  # type: ignore[return-value]


def _drop_the_oldest() -> bool:
    """Drop programs until the rest are within the limit. Says whether it dropped any."""
    global _dropped_size
    before = len(_recent)
    while sum(size for _, size in _recent.values()) > MOST_SIZE and len(_recent) > 1:
        _, (_, size) = _recent.popitem(last=False)
        _dropped_size += size
    return len(_recent) < before


def clear_jax_caches_if_due() -> None:
    """Clear JAX's own caches if very many programs have been dropped since they were last cleared.

    JAX keeps a trace of each `jax.numpy` function for each shape that it has met, which is some megabytes for each
    size of model. It can forget them only together with all that is compiled, so this is done rarely.
    """
    global _dropped_size
    with _lock:
        if _dropped_size < _SIZE_BETWEEN_CLEARINGS:
            return
        _dropped_size = 0
        _recent.clear()
    jax.clear_caches()
    _return_free_memory()


def _return_free_memory() -> None:
    """Hand freed memory back to the system. Glibc would keep twice what the programs hold, in its threads' heaps."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def shape_of(tree: object) -> Hashable:
    """Equal for two trees of arguments if one compiled program serves both."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return typing.cast(Hashable, (structure, shapes))


def bounded_jit(
    function: Callable[..., Returned], size: Size, static: int = 0, options: Callable[[], Options] = dict
) -> Callable[..., Returned]:
    """`jax.jit` whose programs live in the bounded cache. The first `static` arguments are static."""

    @functools.wraps(function)
    def call(*arguments: object) -> Returned:
        fixed, traced, chosen = arguments[:static], arguments[static:], options()
        key = (function, fixed, tuple(chosen.items()), shape_of(traced))
        return program(key, size, lambda: Compiled(functools.partial(function, *fixed), chosen))(*traced)

    return call
