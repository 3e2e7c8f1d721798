"""The scales of a model up to a finite horizon, and how its drift changes with time."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.estimators.problems.pilot import Survey
from jaxrbm.model.rbm import RBM, depends_on_time, needs_pilot, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.schedule import RATIO, STRETCH
from jaxrbm.shapes import Columns, PerStation

Times = Float[np.ndarray, " times"]
TimedDrift = Callable[[Columns, Times], Columns]  # of states, each at its own time
Starts = Float[np.ndarray, "states d"]

_CELLS = 4096  # into which the horizon is cut, to search the drift for jumps
_HALVINGS = 12  # of a cell, which place a jump to float32's last digit
_NEGLIGIBLE = 1e-4  # of the drift's size: a smaller change counts for nothing
_ROUGH_PATHS = 32
_ROUGH_STEPS = 256


class DriftInTime(NamedTuple):
    """How a drift changes with time: when it jumps, and the longest step that follows it in between."""

    jumps: tuple[float, ...] = ()
    longest_step: float = math.inf


def drift_in_time(drift: TimedDrift, high: PerStation, horizon: float) -> DriftInTime:
    """How the drift changes up to the horizon, as seen at two states below the `high` one."""
    near_zero = _at_one_state(drift, high / 100, horizon)
    halfway = _at_one_state(drift, high / 2, horizon)
    jumps = tuple(sorted({*near_zero.jumps, *halfway.jumps}))
    return DriftInTime(jumps, min(near_zero.longest_step, halfway.longest_step))


def _at_one_state(drift: TimedDrift, state: PerStation, horizon: float) -> DriftInTime:
    """How the drift at this state changes over the cells of the horizon."""

    def at(times: Times) -> Columns:
        return np.asarray(np.nan_to_num(drift(state[:, None].repeat(_CELLS, axis=1), times)))

    edges = np.linspace(0, horizon, _CELLS + 1)
    before = at(edges[:-1])
    after = at(edges[1:])
    size = np.abs([before, after]).max(axis=(0, 2))[:, None] + 1e-300
    has_jump, jump_times = _find_jumps(at, edges, before, after, size)

    # A step is half the time in which the drift would cover its whole range at its steepest.
    smooth_changes = (after - before) * ~has_jump
    swing = np.ptp(np.cumsum(smooth_changes, axis=1), axis=1)
    steepest = np.abs(smooth_changes).max(axis=1)
    matters = swing > _NEGLIGIBLE * size[:, 0]
    cells = float(np.min(swing[matters] / steepest[matters], initial=np.inf))
    return DriftInTime(tuple(jump_times[has_jump].tolist()), cells * horizon / _CELLS / 2)


def _find_jumps(
    at: Callable[[Times], Columns], edges: Float[np.ndarray, " edges"], before: Columns, after: Columns, size: Columns
) -> tuple[Bool[np.ndarray, " times"], Times]:
    """Which cells hold a jump, and when. `before` and `after` are the drift at each cell's two edges.

    Each cell is halved again and again, toward the half with the larger change. A smooth change shrinks with the
    cell, and a jump stays.
    """
    whole_change = np.abs(after - before)
    early = edges[:-1]
    late = edges[1:]
    for _ in range(_HALVINGS):
        middle = (early + late) / 2
        between = at(middle)
        first_change = (np.abs(between - before) / size).max(axis=0)
        second_change = (np.abs(after - between) / size).max(axis=0)
        keeps_first_half = first_change >= second_change
        early = np.where(keeps_first_half, early, middle)
        late = np.where(keeps_first_half, middle, late)
        before = np.where(keeps_first_half, before, between)
        after = np.where(keeps_first_half, between, after)
    has_jump = (np.abs(after - before) > np.maximum(whole_change / 2, _NEGLIGIBLE * size)).any(axis=0)
    return has_jump, late


class _Extent(NamedTuple):
    """How far a model's paths get within the horizon.

    Attributes:
        pull: the size of each station's drift, net of what the others push into it.
        net_variance: as in `Scales`.
        high: a state that paths seldom exceed.
        longest_step: beyond which a step would not resolve a box or a drift.
    """

    pull: PerStation
    net_variance: PerStation
    high: PerStation
    longest_step: float = math.inf


def scales_until(horizon: float, starts: Starts, model: RBM, survey: Survey, drift: TimedDrift) -> Scales:
    """The scales of a model up to the horizon. None of its time scales is longer, so it need not be stable."""
    if needs_pilot(model):
        extent = _extent_of_rough_paths(horizon, starts, survey, drift)
    else:
        extent = _extent_by_formula(horizon, starts, model, survey)
    least_margins = np.sqrt(np.maximum(survey.variance, extent.net_variance) / horizon)
    margins = _without_zeros(np.maximum(extent.pull, least_margins))
    high = _without_zeros(extent.high)
    in_time = drift_in_time(drift, high, horizon) if depends_on_time(model) else DriftInTime()
    return Scales(
        margins=margins,
        variance=survey.variance,
        net_variance=extent.net_variance,
        solve=survey.solve,
        seen_starts=np.outer([0, 1], high),
        seen_relaxation=horizon,
        longest_step=min(horizon / RATIO / STRETCH, extent.longest_step, in_time.longest_step),
        jumps=in_time.jumps,
    )


def _without_zeros(sizes: PerStation) -> PerStation:
    """The sizes, with the largest of them, or else 1, in place of any that is 0."""
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _deviation(survey: Survey) -> PerStation:
    return np.asarray(np.sqrt(np.maximum(survey.variance, 0)))


def _extent_by_formula(horizon: float, starts: Starts, model: RBM, survey: Survey) -> _Extent:
    """The extent of a model with a constant drift and no box."""
    drift = np.asarray(model.drift, float)
    first = starts.max(axis=0)
    by_noise = 3 * _deviation(survey) * math.sqrt(horizon)
    by_drift = horizon * np.maximum(drift, 0)
    if stability_of(model).fault:
        pull = np.abs(survey.solve(drift[:, None])[:, 0])
        return _Extent(pull, survey.variance, first + by_noise + by_drift)
    steady = scales_of(model)
    high = first + np.minimum(steady.starts[1], by_noise.max() + by_drift)
    return _Extent(steady.margins, steady.net_variance, high)


def _extent_of_rough_paths(horizon: float, starts: Starts, survey: Survey, drift: TimedDrift) -> _Extent:
    """The extent of a model in a box, or with a drift that depends on the state."""
    visited, pull = _rough_paths(horizon, starts, survey, drift)
    first = starts.max(axis=0)
    by_noise = 3 * _deviation(survey) * math.sqrt(horizon)
    spread = np.maximum(visited.std(axis=1), 1e-6 * (by_noise + first) + 1e-30)
    high = np.minimum(np.maximum(visited.max(axis=1), first) + spread, survey.upper)

    def drift_at_all_times(y: Columns) -> Columns:
        return drift(y, np.linspace(0, horizon, y.shape[1]))

    over_time = dataclasses.replace(survey, drift=drift_at_all_times)
    longest_step = over_time.scales_for(visited.mean(axis=1), spread, horizon).longest_step
    return _Extent(pull, survey.variance, high, longest_step)


def _rough_paths(horizon: float, starts: Starts, survey: Survey, drift: TimedDrift) -> tuple[Columns, PerStation]:
    """The states that crude paths visit, with each coordinate reflected on its own, and the mean size of the drift."""

    def finite_drift(y: Columns, now: Times) -> Columns:
        return np.nan_to_num(drift(y, now), posinf=0, neginf=0)

    random = np.random.default_rng(0)
    step = horizon / _ROUGH_STEPS
    deviation = _deviation(survey)[:, None]
    upper = survey.upper[:, None]
    y = starts[random.integers(len(starts), size=_ROUGH_PATHS)].T
    visited = [y]
    pull = np.zeros(len(y))
    for number in range(_ROUGH_STEPS):
        now = np.full(_ROUGH_PATHS, (number + 0.5) * step)
        here = finite_drift(y, now)
        there = finite_drift(np.clip(y + step * here, 0, upper), now)
        # A steep drift takes a path only to where it turns, and holds back the noise as much.
        share = np.divide(here, here - there, out=np.ones_like(here), where=here * there < 0)
        y = y + step * here * share + deviation * np.sqrt(step * share) * random.standard_normal(y.shape)
        y = np.clip(y, 0, np.minimum(upper, 1e30))
        pull = pull + np.abs(here).mean(axis=1) / _ROUGH_STEPS
        if number % 8 == 7:
            visited.append(y)
    return np.hstack(visited), pull
