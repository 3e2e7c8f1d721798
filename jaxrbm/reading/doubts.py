"""Warnings that a model may not be the one meant. The model keeps them, and its results repeat them."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

from jaxrbm.errors import InputWarning

_COLLECTED: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("doubts", default=None)
_IS_SILENT = contextvars.ContextVar("is_silent", default=False)


def doubt(text: str) -> None:
    """Warn, and keep the text for the model that is being made. One model warns once of each thing."""
    found = _COLLECTED.get()
    if found is not None:
        if text in found:
            return
        found.append(text)
    if not _IS_SILENT.get():
        warnings.warn(text, InputWarning, stacklevel=2)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """The doubts about one model. An inner block shares the list of the outer one, which reads the model's file."""
    outer = _COLLECTED.get()
    found = [] if outer is None else outer
    token = _COLLECTED.set(found)
    try:
        yield found
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """A block in which doubts become notes with no warning, for a model that is made from one that has warned."""
    token = _IS_SILENT.set(True)
    try:
        yield
    finally:
        _IS_SILENT.reset(token)
