"""Keeps the host's BLAS on one thread while the library works.

After any call that it splits, however small, OpenBLAS keeps its threads spinning, on the cores that the
kernels need. The count is the whole process's, so it is put back when the last caller leaves.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator

import threadpoolctl

_WORTH_THREADS = 1000  # rows, from which factoring a dense matrix gains more than the spinning costs

_lock, _limit, _callers = threading.Lock(), contextlib.ExitStack(), 0


@functools.cache
def _controller() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # loads SciPy's BLAS, so that the controller finds it
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def one_thread(rows: int = 0) -> Iterator[None]:
    """Limit BLAS to one thread, unless the work is on matrices of so many `rows` that more would pay."""
    global _callers
    if rows >= _WORTH_THREADS:
        yield
        return
    with _lock:
        if not _callers:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
