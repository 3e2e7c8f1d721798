"""Lets a run save its work when a scheduler sends SIGTERM, and then end as the signal asks."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator

_asked = threading.Event()


def requested() -> bool:
    """Whether SIGTERM has come, to this process or to another of its job."""
    return _asked.is_set()


def request() -> None:
    _asked.set()


def end(*_: object) -> None:
    """Exit as SIGTERM would. Process 1 of a container needs this: the kernel gives it no signal's default action."""
    raise SystemExit(128 + signal.SIGTERM)


def _request_and_end(*_: object) -> None:
    """Python drops an exit that is raised in a finaliser or a collector's callback. The request then ends the run."""
    request()
    end()


def restore_default() -> None:
    """Let SIGTERM end the process."""
    signal.signal(signal.SIGTERM, _request_and_end if os.getpid() == 1 else signal.SIG_DFL)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Hold SIGTERM back until the block ends. Python lets only the main thread do this.

    This also takes the signal from JAX's preemption service, which would let the run go on.
    """
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) == signal.SIG_IGN:
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda *_: request())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)
        if requested():
            _asked.clear()
            signal.raise_signal(signal.SIGTERM)
            if not callable(before):
                end()
