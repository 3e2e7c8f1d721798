"""Keeps the host's BLAS on one thread while the library works.

After any call that it splits, however small, OpenBLAS keeps its threads spinning, on the cores that the
kernels need. Its count is the whole process's, so it is put back when the last caller leaves. Other libraries
may keep a count for each thread, so each thread puts back what it has changed in those.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

import threadpoolctl

_WORTH_THREADS = 1000  # rows, from which factoring a dense matrix gains more than the spinning costs

_lock = threading.Lock()


@functools.cache
def _libraries() -> list[threadpoolctl.LibController]:
    importlib.import_module("scipy.linalg")  # loads SciPy's BLAS, so that the controller finds it
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


def _has_one_count(library: threadpoolctl.LibController) -> bool:
    """Whether the library's count of threads is known to be the whole process's."""
    return bool(library.internal_api == "openblas" and library.threading_layer != "openmp")


def _set_count(library: threadpoolctl.LibController, count: int) -> None:
    """Set a library's count of threads, and leave any other thread free to set it next."""
    library.set_num_threads(count)
    # Newer releases of threadpoolctl silently ignore all threads but the one that set the count, until it lets go.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


class _Hold:
    """Holds the libraries with one count for the process, or else all the others, while it has callers."""

    def __init__(self, is_shared: bool):
        self._is_shared = is_shared
        self._callers = 0
        self._counts_before: list[tuple[threadpoolctl.LibController, int]] = []

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with _lock:
            if not self._callers:
                self._lower_counts()
            self._callers += 1
        try:
            yield
        finally:
            with _lock:
                self._callers -= 1
                if not self._callers:
                    self._restore_counts()

    def _lower_counts(self) -> None:
        for library in _libraries():
            count = library.num_threads
            if _has_one_count(library) == self._is_shared and count not in (None, 1):
                _set_count(library, 1)
                if library.num_threads == 1:  # else another thread of the user's has the say
                    self._counts_before.append((library, count))

    def _restore_counts(self) -> None:
        while self._counts_before:
            _set_count(*self._counts_before.pop())


class _OfThread(threading.local):
    """Each thread's hold on the libraries that may keep a count for it alone."""

    def __init__(self) -> None:
        self.hold = _Hold(is_shared=False)


_of_process = _Hold(is_shared=True)
_of_thread = _OfThread()


@contextlib.contextmanager
def one_thread(rows: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread, unless the work is on matrices of so many `rows` that more would pay."""
    if rows >= _WORTH_THREADS:
        yield
        return
    with _of_process.held(), _of_thread.hold.held():
        yield
