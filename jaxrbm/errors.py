"""The library's error and warning types, and checks of plain arguments."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np


class InputError(ValueError):
    """A model, file or setting cannot be used. The message names the cause."""


class AccuracyWarning(UserWarning):
    """A result may be less accurate, or take far longer, than was asked for."""


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence offering the choice nearest to a mistyped word."""
    choices = list(choices)
    nearest = difflib.get_close_matches(str(word), choices[:5000], n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(map(repr, choices[:12]))}{', ...' if len(choices) > 12 else ''}."


def _scalar(value: object) -> object:
    return np.asarray(value).item() if getattr(value, "shape", None) == () else value


def real(name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    """`value` as a finite float within the bounds, or an error."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, not {number:g}")
    return number


def whole(name: str, value: object, *, at_least: int = 1) -> int:
    """`value` as an int that is at least `at_least`, or an error."""
    number = real(name, value, at_least=at_least)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)
