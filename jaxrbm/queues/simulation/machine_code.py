"""Compiles the event loop with Numba, which nothing else imports, and keeps the machine code between processes.

Numba works in a temporary folder, and the cache holds that folder as one zip file. So an entry appears whole or not
at all, and the zip's checksums show damage before any of it is run.
"""

import contextlib
import functools
import hashlib
import io
import platform
import sys
import tempfile
import threading
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from jaxrbm import disk_cache
from jaxrbm.queues.simulation import events
from jaxrbm.shapes import PyTree
from jaxrbm.storage import write_atomically

_compiling = threading.Lock()


def event_loop(has_priorities: bool = False) -> Callable[..., int]:
    """`events.advance` as machine code, which runs without Python's global lock."""
    with _compiling:
        return _event_loop(has_priorities)


@functools.cache
def _event_loop(has_priorities: bool) -> Callable[..., int]:
    folder = disk_cache.folder_in_use()
    loop = None
    if folder is not None:
        with contextlib.suppress(Exception):  # whatever fails about the cache costs only the time to compile
            loop = _through_cache(folder / f"events-{_key(has_priorities)}-cache", _signature(has_priorities))
    if loop is None:
        loop = _dispatcher(cache=False)
        loop.compile(_signature(has_priorities))
    loop.disable_compile()
    return loop  # type: ignore[no-any-return]


def _dispatcher(cache: bool) -> PyTree:
    import numba

    return numba.njit(cache=cache, nogil=True, error_model="numpy")(events.advance)


def _signature(has_priorities: bool) -> tuple[object, ...]:
    import numba

    arrays = [np.zeros(1, dtype) for dtype in events.ARRAYS]
    of_priorities = [np.zeros(1, dtype) if has_priorities else None for dtype in (events.ORDER, events.PROGRESS)]
    return (*map(numba.typeof, arrays + of_priorities), numba.float64)


def _key(has_priorities: bool) -> str:
    """A digest of all that the machine code depends on. Within an entry, Numba tells processors apart itself."""
    import numba

    source = Path(events.__file__)
    about = (numba.__version__, np.__version__, sys.version, platform.machine(), str(source), has_priorities)
    return hashlib.sha256(source.read_bytes() + repr(about).encode()).hexdigest()[:32]


def _through_cache(entry: Path, signature: tuple[object, ...]) -> PyTree:
    """The compiled loop from this entry of the cache. If it is not there, it is compiled and stored."""
    import numba

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        folder = Path(scratch) / "numba"
        try:
            with zipfile.ZipFile(entry) as archive:
                archive.extractall(folder)
        except Exception:  # the entry is missing or damaged, and what was unpacked of it must not be used
            folder = Path(scratch) / "fresh"
        before = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        try:
            loop = _dispatcher(cache=True)
        finally:
            numba.config.CACHE_DIR = before  # type: ignore[attr-defined]
        with contextlib.suppress(OSError):  # on a full disk the loop is compiled, and only its storing fails
            loop.compile(signature)
            if not loop.stats.cache_hits:
                _store(folder, entry)
        return loop if loop.signatures else None


def _store(folder: Path, entry: Path) -> None:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for path in folder.rglob("*"):
            archive.write(path, path.relative_to(folder))
    write_atomically(entry, packed.getvalue())
