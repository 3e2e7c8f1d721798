"""Warnings that a model may not be the one meant. The model keeps them, and its results repeat them."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxrbm.errors import InputWarning

Announce = Callable[[str], None]

_MOST_REMEMBERED = 1000


def warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=3)


def keep_quiet(text: str) -> None:
    """Give no warning. This is for a model that is made from one that has warned."""


class _WarnOnce:
    """Warns of each thing once while the warning filters stay the same, since a sweep makes a model at each point.

    Python's own memory of warnings does not serve: it is wiped whenever any library sets a filter for a moment.
    """

    def __init__(self) -> None:
        self._filters: object = None
        self._rules: list[object] = []
        self._seen: set[str] = set()

    def __call__(self, text: str) -> None:
        is_same = self._filters is warnings.filters and self._rules == list(warnings.filters)
        if not is_same or len(self._seen) > _MOST_REMEMBERED:
            self._filters = warnings.filters
            self._rules = list(warnings.filters)
            self._seen = set()
        if text not in self._seen:
            warnings.warn(text, InputWarning, stacklevel=3)
            self._seen.add(text)


warn_once = _WarnOnce()


class _Collection(NamedTuple):
    texts: list[str]
    announce: Announce


_CURRENT: contextvars.ContextVar[_Collection | None] = contextvars.ContextVar("doubts", default=None)


def doubt(text: str) -> None:
    """Warn, and keep the text for the model that is being made. One model warns once of each thing."""
    collection = _CURRENT.get() or _Collection([], warn_once)
    if text not in collection.texts:
        collection.texts.append(text)
        collection.announce(text)


@contextlib.contextmanager
def collected(announce: Announce = warn) -> Iterator[list[str]]:
    """The doubts about one model. Inside another such block, as when a file is read, the outer one holds."""
    collection = _CURRENT.get() or _Collection([], announce)
    token = _CURRENT.set(collection)
    try:
        yield collection.texts
    finally:
        _CURRENT.reset(token)
