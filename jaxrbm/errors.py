"""The library's error and warning types, and checks of plain arguments."""

import contextlib
import difflib
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike


class InputError(ValueError):
    """A model, file or setting cannot be used. The message names the cause."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate, or take far longer, than was asked for."""


class InputWarning(UserWarning):
    """Part of the input was skipped, or was read under an assumption."""


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Put the file, line or station in front of any error about the input."""
    try:
        yield
    except InputError as error:
        if not subject:
            raise
        raise type(error)(f"{subject}: {error}") from None


def first_fault(faults: ArrayLike) -> int | None:
    """The flat index of the first fault, or None if there is none."""
    found = np.flatnonzero(faults)
    return int(found[0]) if len(found) else None


def is_typo(word: str, known: str) -> bool:
    """Whether one slip of the finger makes `word` of `known`.

    Short words never count, since one letter turns "scv" into "cv" and "rate" into "date".
    """
    if min(len(word), len(known)) < 4 or max(len(word), len(known)) < 5:
        return False
    return is_one_edit(word, known)


def is_one_edit(word: str, known: str) -> bool:
    """Whether one letter left out, added, changed or swapped makes `word` of `known`."""
    same = next((n for n, (a, b) in enumerate(zip(word, known)) if a != b), min(len(word), len(known)))
    a, b = word[same:], known[same:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[:2][::-1] and a[2:] == b[2:])


def spelling_hint(word: object, choices: Iterable[str]) -> str:
    """Like `suggestion`, for the name of a quantity, where the nearest name may mean something else."""
    choices = list(choices)
    parts = re.split(r"[\W_]+", str(word).casefold())
    spelled = [re.split(r"[\W_]+", choice.casefold()) for choice in choices]
    near = [
        choice
        for choice, known in zip(choices, spelled)
        if len(known) == len(parts) and all(a == b or is_typo(a, b) for a, b in zip(parts, known))
    ]
    return f"Did you mean {near[0]!r}?" if len(near) == 1 else _listing(choices)


def _listing(choices: list[str]) -> str:
    return f"Choose from {', '.join(map(repr, choices[:12]))}{', ...' if len(choices) > 12 else ''}."


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence offering the choice nearest to a mistyped name."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(word), choices[:5000], n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return _listing(choices)


def brief(value: object) -> str:
    """A value as a message shows it. A long or deeply nested container is cut short."""
    return reprlib.repr(value) if isinstance(value, list | tuple | dict) else repr(value)


def _scalar(value: object) -> object:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def real(name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """`value` as a finite float within the bounds, or an error."""
    if isinstance(value, float | int) and not isinstance(value, bool) and max(above, at_least, -1e300) < value < 1e300:
        return float(value)  # the common case, which a sweep asks at every point
    value = _scalar(value)
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{name} is a whole number too large for a float")
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {brief(value)}")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}")
    return number


def whole(name: str, value: object, *, at_least: int = 1, at_most: float = math.inf) -> int:
    """`value` as an int within the bounds, or an error."""
    number = real(name, value, at_least=at_least)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    if number > at_most:
        raise InputError(f"{name} is {number:,.15g}, and the limit is {at_most:,}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)
