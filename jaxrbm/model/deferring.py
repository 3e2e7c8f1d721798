"""Lets a caller that makes many models put off their checks, and then check them all at once."""

import contextlib
import contextvars
from collections.abc import Iterator

_made: contextvars.ContextVar[list[object] | None] = contextvars.ContextVar("unchecked", default=None)


@contextlib.contextmanager
def checks_deferred() -> Iterator[list[object]]:
    """Within this block a new `RBM` is not checked, and its arrays stay NumPy's. Yields the list of those made."""
    made: list[object] = []
    token = _made.set(made)
    try:
        yield made
    finally:
        _made.reset(token)


def unchecked_models() -> list[object] | None:
    """The models made so far in the block of `checks_deferred` that is under way, or None outside any."""
    return _made.get()
