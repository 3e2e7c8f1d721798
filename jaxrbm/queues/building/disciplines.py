"""Reads the priorities of steps, and whether stations preempt."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from jaxrbm.errors import InputError, about, suggestion
from jaxrbm.model.arrays import is_traced
from jaxrbm.reading import units

Value = TypeVar("Value")

UNSTATED = math.inf  # the priority of a step that has none, which is served last
_TRUTHS = dict.fromkeys(("true", "yes", "y", "1", "1.0"), True) | dict.fromkeys(("false", "no", "n", "0", "0.0"), False)


def priority_of(cell: object) -> float:
    if cell is None:
        return UNSTATED
    if is_traced(cell):
        raise InputError("priority is an order, which has no derivative")
    try:
        number, unit = (math.nan, None) if isinstance(cell, bool | np.bool_) else units.amount(cell)
    except InputError:
        number, unit = math.nan, None
    if math.isnan(number) or unit is not None:
        raise InputError(f"priority must be a number, of which the smaller is served first, not {cell!r}")
    return float(number)


def preemptive_of(cell: object) -> bool:
    truth = False if cell is None else _TRUTHS.get(str(cell).strip().casefold())
    if truth is None:
        raise InputError(f"preemptive must be true or false, not {cell!r}. A job that is preempted always resumes")
    return truth


def changed(
    key: str, given: object, now: Sequence[Value], groups: Mapping[str, Sequence[int]], read: Callable[[object], Value]
) -> list[Value]:
    """The values after a change: one for all, a list, or a dict whose names are among the `groups` of places."""
    with about(key):
        if hasattr(given, "to_dict"):
            given = given.to_dict()
        if not isinstance(given, Mapping):
            cells = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * len(now)
            if len(cells) != len(now):
                raise InputError(f"give one value, {len(now)} of them, or a dict by name, not {len(cells)}")
            return list(map(read, cells))
        by_name = {": ".join(map(str, name)) if isinstance(name, tuple) else name: x for name, x in given.items()}
        if unknown := [name for name in by_name if name not in groups]:
            raise InputError(f"{unknown[0]!r} is unknown. {suggestion(unknown[0], groups)}")
        values = list(now)
        for name in sorted(by_name, key=lambda name: -len(groups[name])):  # a step's own value comes last, and stays
            for place in groups[name]:
                values[place] = read(by_name[name])
        return values
