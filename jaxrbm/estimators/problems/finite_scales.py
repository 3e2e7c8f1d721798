"""The scales of a model up to a finite horizon."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.drift_in_time import DriftInTime, TimedDrift, Times, drift_in_time
from jaxrbm.estimators.problems.survey import Survey
from jaxrbm.model.rbm import RBM, depends_on_time, is_shifted, needs_pilot, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.domains import Walls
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
        low: a state that paths seldom fall below.
        faces: as in `Scales`.
    """

    pull: PerStation
    net_variance: PerStation
    high: PerStation
    longest_step: float = math.inf
    low: PerStation | float = 0.0
    faces: Scales | None = None


def scales_until(horizon: float, starts: Starts, model: RBM, survey: Survey, drift: TimedDrift) -> Scales:
    """The scales of a model up to the horizon. None of its time scales is longer, so it need not be stable."""
    if needs_pilot(model):
        visited, pull = _rough_paths(horizon, starts, survey, drift)
        survey = survey.seen_at(visited, np.linspace(0, horizon, visited.shape[1]))
        extent = _extent_of_rough_paths(horizon, starts, survey, drift, pull)
    else:
        extent = _extent_by_formula(horizon, starts, model, survey)
    least_margins = np.sqrt(np.maximum(survey.variance, extent.net_variance) / horizon)
    margins = _without_zeros(np.maximum(extent.pull, least_margins))
    low = np.broadcast_to(extent.low if is_shifted(model) else 0.0, extent.high.shape)
    corners = np.array([low, low + _without_zeros(extent.high - low)])
    in_time = drift_in_time(with_noise(drift, survey), corners, horizon) if depends_on_time(model) else DriftInTime()
    return Scales(
        margins=margins,
        variance=survey.variance,
        net_variance=extent.net_variance,
        solve=survey.solve,
        seen_starts=corners,
        seen_relaxation=horizon,
        longest_step=min(horizon / RATIO / STRETCH, extent.longest_step, in_time.longest_step),
        jumps=in_time.jumps,
        faces=extent.faces,
    )


def with_noise(drift: TimedDrift, survey: Survey) -> TimedDrift:
    """The drift, with rows for the variances of noise that may depend on the time too."""
    if (noise := survey.noise) is None:
        return drift
    return lambda y, times: np.vstack([drift(y, times), *noise(y, times)])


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


def _extent_of_rough_paths(
    horizon: float, starts: Starts, survey: Survey, drift: TimedDrift, pull: PerStation
) -> _Extent:
    """The extent of a model for which no formula gives it, from a survey that has seen `_rough_paths`."""
    visited = survey.visited
    assert visited is not None
    lower, upper = survey.bounds
    by_noise = 3 * _deviation(survey) * math.sqrt(horizon)
    spread = np.maximum(visited.std(axis=1), 1e-6 * (by_noise + np.abs(starts).max(axis=0)) + 1e-30)
    low = np.maximum(np.minimum(visited.min(axis=1), starts.min(axis=0)) - spread, lower)
    high = np.minimum(np.maximum(visited.max(axis=1), starts.max(axis=0)) + spread, upper)

    def drift_at_all_times(y: Columns) -> Columns:
        return drift(y, np.linspace(0, horizon, y.shape[1]))

    over_time = dataclasses.replace(survey, drift=drift_at_all_times)
    scales = over_time.scales_for(visited.mean(axis=1), spread, horizon)
    distances = survey.domain.distances(visited)
    reach = _OUT_OF_REACH * np.sqrt(survey.face_variance * horizon) + np.ptp(survey.domain.along(visited), axis=1)
    are_all_free = np.all(distances.min(axis=1) > reach)
    return _Extent(pull * (not are_all_free), survey.variance, high, scales.longest_step, low, scales.faces)


def _rough_paths(horizon: float, starts: Starts, survey: Survey, drift: TimedDrift) -> tuple[Columns, PerStation]:
    """The states that crude paths visit, with each coordinate reflected on its own, and the mean size of the drift."""

    def finite_drift(y: Columns, now: Times) -> Columns:
        return np.nan_to_num(drift(y, now), posinf=0, neginf=0)

    random = np.random.default_rng(0)
    step = horizon / _ROUGH_STEPS
    lower = survey.bounds[0][:, None]
    y = starts[random.integers(len(starts), size=_ROUGH_PATHS)].T
    visited = [y]
    pull = np.zeros(len(y))
    for number in range(_ROUGH_STEPS):
        now = (number + random.random(_ROUGH_PATHS)) * step  # even times could be in step with a cycle
        here = finite_drift(y, now)
        there = finite_drift(survey.domain.inside(y + step * here), now)
        # A steep drift takes a path only to where it turns, and holds back the noise as much.
        share = np.divide(here, here - there, out=np.ones_like(here), where=here * there < 0)
        rates = survey.variance[:, None] if survey.noise is None else survey.noise(y, now).coordinates
        variance = np.maximum(np.nan_to_num(rates, posinf=0), 0) * step * share
        move = step * here * share + np.sqrt(variance) * random.standard_normal(y.shape)
        # A path that meets its face ends as far above it as it rose from its lowest point, however long the step is.
        rise = (move + np.sqrt(move**2 + 2 * variance * random.exponential(size=y.shape))) / 2
        y = np.clip(np.maximum(y + move, lower + rise), -1e30, 1e30)
        y = survey.mirrored(y) if isinstance(survey.domain, Walls) else survey.domain.inside(y)
        pull = pull + np.abs(here).mean(axis=1) / _ROUGH_STEPS
        if number % 8 == 7:
            visited.append(y)
    return np.hstack(visited), pull
