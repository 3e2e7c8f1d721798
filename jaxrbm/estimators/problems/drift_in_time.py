"""How a drift changes with time: when it jumps, and how short a step must be to follow it in between."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError
from jaxrbm.shapes import Columns, PerStation

Times = Float[np.ndarray, " times"]
TimedDrift = Callable[[Columns, Times], Columns]  # of states, each at its own time
Curve = Callable[[Times], Columns]  # the drift at one state

_CELLS = 4096  # into which the horizon is first cut, and at which the drift is read in one call
_MOST_CELLS = 2**18
_MOST_NUMBERS = 2**24  # cells times stations, beyond the first cut
_PLACES = 2**24  # in the horizon, to one of which a jump is narrowed. That is float32's last digit
_LAST_HALVINGS = 4  # over which a smooth change falls to a sixteenth, and a jump stays
_NEGLIGIBLE = 1e-4  # of the drift's size: a smaller change counts for nothing
_HIDDEN = 1.25  # the factor by which points inside the cells may lengthen a curve that the cells resolve
_SHARES = (0.01, 0.5)  # of the way to the high state, at which the drift is looked at
_MORE_SHARES = (0.15, 0.75, 1.0)  # for a model of at most `_FEW_STATIONS`
_FEW_STATIONS = 8


class DriftInTime(NamedTuple):
    """How a drift changes with time: when it jumps, and the longest step that follows it in between."""

    jumps: tuple[float, ...] = ()
    longest_step: float = math.inf


def drift_in_time(
    drift: TimedDrift, corners: Float[np.ndarray, "2 d"], horizon: float, name: str = "the drift"
) -> DriftInTime:
    """How a drift changes up to the horizon, as seen at a few states between a low and a high one.

    `name` is what a message calls the function, which may also be a cost.
    """
    low, high = corners
    shares = _SHARES + _MORE_SHARES if len(high) <= _FEW_STATIONS else _SHARES
    seen = [_along(_curve_at(drift, low + share * (high - low)), horizon, name) for share in shares]
    jumps = tuple(sorted({jump for own in seen for jump in own.jumps}))
    return DriftInTime(jumps, min(own.longest_step for own in seen))


def _curve_at(drift: TimedDrift, state: PerStation) -> Curve:
    """The drift at this state. It is read in calls of one size, so that it is compiled once."""
    states = state[:, None].repeat(_CELLS, axis=1)
    return lambda times: np.nan_to_num(np.hstack([drift(states, some) for some in times.reshape(-1, _CELLS)]))


def _along(curve: Curve, horizon: float, name: str) -> DriftInTime:
    """How a curve changes over the horizon."""
    edges, before, after = _resolving_cells(curve, horizon, name)
    size = np.abs([before, after]).max(axis=(0, 2))[:, None] + 1e-300
    has_jump, jump_times = _find_jumps(curve, edges, before, after, size)

    # A step is half the time in which the drift would cover its whole range at its steepest.
    smooth_changes = (after - before) * ~has_jump
    swing = np.ptp(np.cumsum(smooth_changes, axis=1), axis=1)
    steepest = np.abs(smooth_changes).max(axis=1)
    matters = swing > _NEGLIGIBLE * size[:, 0]
    cells = float(np.min(swing[matters] / steepest[matters], initial=np.inf))
    return DriftInTime(tuple(jump_times[has_jump].tolist()), cells * edges[1] / 2)


def _resolving_cells(curve: Curve, horizon: float, name: str) -> tuple[Float[np.ndarray, " edges"], Columns, Columns]:
    """The edges of cells that are short enough to show a curve, and its values before and after each.

    Even cells can be in step with a cycle, and then show none of it. A random point inside each would show it.
    """
    cells = _CELLS
    while True:
        edges = np.linspace(0, horizon, cells + 1)
        before = curve(edges[:-1])
        after = curve(edges[1:])
        inside = curve(edges[:-1] + edges[1] * np.random.default_rng(0).uniform(0.1, 0.9, cells))
        length = np.abs(after - before).sum(axis=1)
        longer = (np.abs(inside - before) + np.abs(after - inside)).sum(axis=1)
        round_off = 1e-6 * cells * np.abs(inside).max(axis=1)
        if np.all(longer <= _HIDDEN * length + round_off):
            return edges, before, after
        cells *= 4
        if cells > _MOST_CELLS or cells * len(inside) > _MOST_NUMBERS:
            raise InputError(
                f"{name} swings within a time of {edges[1]:.3g}, which is too fast to follow up to the time "
                f"{horizon:g}. Ask for a shorter horizon, or average {name} over its cycle."
            )


def _find_jumps(
    curve: Curve, edges: Float[np.ndarray, " edges"], before: Columns, after: Columns, size: Columns
) -> tuple[Bool[np.ndarray, " times"], Times]:
    """Which cells hold a jump, and when. `before` and `after` are the drift at each cell's two edges.

    Each cell is halved again and again, toward the half with the larger change. A smooth change shrinks with the
    cell, and a jump stays.
    """
    early = edges[:-1]
    late = edges[1:]
    changes: list[Columns] = []
    for _ in range(round(math.log2(_PLACES / len(early)))):
        changes = [*changes, np.abs(after - before)][-_LAST_HALVINGS:]
        middle = (early + late) / 2
        between = curve(middle)
        first_change = (np.abs(between - before) / size).max(axis=0)
        second_change = (np.abs(after - between) / size).max(axis=0)
        keeps_first_half = first_change >= second_change
        early = np.where(keeps_first_half, early, middle)
        late = np.where(keeps_first_half, middle, late)
        before = np.where(keeps_first_half, before, between)
        after = np.where(keeps_first_half, between, after)
    stays = np.abs(after - before) > np.maximum(0.75 * changes[0], _NEGLIGIBLE * size)
    return stays.any(axis=0), late
