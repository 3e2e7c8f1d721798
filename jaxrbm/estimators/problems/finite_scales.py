"""The scales of a model up to a finite horizon."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.drift_in_time import DriftInTime, TimedDrift, Times, drift_in_time
from jaxrbm.estimators.problems.pilot import Survey
from jaxrbm.model.rbm import RBM, depends_on_time, needs_pilot, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.schedule import RATIO, STRETCH
from jaxrbm.shapes import Columns, PerStation

Starts = Float[np.ndarray, "states d"]

_OUT_OF_REACH = 8.0  # standard deviations, beyond which no path meets a face
_ROUGH_PATHS = 32
_ROUGH_STEPS = 256


class _Extent(NamedTuple):
    """How far a model's paths get within the horizon.

    Attributes:
        pull: the size of each station's drift, net of what the others push into it. It is 0 if no face is in reach.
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
    # A station that neither meets its face nor feels a push moves freely, and its drift asks for no short step.
    lowest = starts.min(axis=0) + horizon * np.minimum(drift, 0) - _OUT_OF_REACH / 3 * by_noise
    may_push = (lowest <= 0).astype(float)
    is_free = (lowest > 0) & (survey.solve(may_push[:, None])[:, 0] == 0)
    if stability_of(model).fault:
        pull = np.abs(survey.solve(drift[:, None])[:, 0])
        return _Extent(pull * ~is_free, survey.variance, first + by_noise + by_drift)
    steady = scales_of(model)
    high = first + np.minimum(steady.starts[1], by_noise.max() + by_drift)
    return _Extent(steady.margins * ~is_free, steady.net_variance, high)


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
    reach = _OUT_OF_REACH / 3 * by_noise + np.ptp(visited, axis=1)
    are_all_free = np.all((visited.min(axis=1) > reach) & (visited.max(axis=1) < survey.upper - reach))
    return _Extent(pull * (not are_all_free), survey.variance, high, longest_step)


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
        now = (number + random.random(_ROUGH_PATHS)) * step  # even times could be in step with a cycle
        here = finite_drift(y, now)
        there = finite_drift(np.clip(y + step * here, 0, upper), now)
        # A steep drift takes a path only to where it turns, and holds back the noise as much.
        share = np.divide(here, here - there, out=np.ones_like(here), where=here * there < 0)
        variance = deviation**2 * step * share
        move = step * here * share + np.sqrt(variance) * random.standard_normal(y.shape)
        # A path that meets its face ends as far above it as it rose from its lowest point, however long the step is.
        rise = (move + np.sqrt(move**2 + 2 * variance * random.exponential(size=y.shape))) / 2
        y = np.minimum(np.maximum(y + move, rise), np.minimum(upper, 1e30))
        pull = pull + np.abs(here).mean(axis=1) / _ROUGH_STEPS
        if number % 8 == 7:
            visited.append(y)
    return np.hstack(visited), pull
