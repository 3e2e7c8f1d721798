"""The scales of a model that no formula gives them for: one off the orthant, or whose drift depends on the state.

Pilot runs start paths low and high on the same noise, for longer and longer, until the two have met.
Where they then are gives each coordinate's size, and the time that it took gives the relaxation time.
Noise that depends on the state can keep two paths apart for ever. There it is enough that their laws have met.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy

from jaxrbm.errors import InputError, brief
from jaxrbm.estimators.problems.survey import Survey
from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.drawing import draws_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.schedule import RATIO, STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Columns

MakeSampler = Callable[[Columns], Sampler]  # of the states, from a low and a high start

_LEAST_STEPS = 64  # in a pilot run
_MOST_STEPS = 2**15
_MOST_IF_BOUNDED = 2**18  # since such a model cannot drift away, and is only slow
_RUNS = 14  # each twice as long as the last, or more
_ITERATIONS = 8
_MET = 0.02  # the mean distance between the two paths, over a coordinate's spread, at which they have met


def pilot_scales(survey: Survey, make_sampler: MakeSampler) -> Scales:
    """The scales that pilot runs show. They are not `settled` if the paths from the two starts never met."""
    mean, spread = survey.first_guess()
    most_steps = _MOST_IF_BOUNDED if survey.is_bounded else _MOST_STEPS
    horizon = 0.0
    agreed: Columns | None = None  # the states of the last run, if its two laws agreed
    for run in range(_RUNS):
        scales = survey.scales_for(mean, spread, horizon)
        horizon = max(2 * horizon, 2 * scales.slowest)
        step = min(scales.longest_step, max(scales.fastest, horizon / 1024) / 4)
        if horizon / step > most_steps:
            if run > 0:
                break
            # The guess may be too wide, and reach where the drift is steep. A shorter run gives a better one.
            horizon = step * _MOST_STEPS / 4
        low, high = _last_states(make_sampler(scales.starts), max(horizon, _LEAST_STEPS * step), step)
        if not np.isfinite([low, high]).all():
            break
        _refuse_if_stuck(survey, np.hstack([low, high]))
        assumed_spread = spread
        survey = survey.seen_at(np.hstack([low, high]))
        mean = np.hstack([low, high]).mean(axis=1)
        spread = np.maximum(low.std(axis=1), high.std(axis=1))
        spread = np.maximum(spread, 1e-6 * np.maximum(assumed_spread, np.abs(mean)))
        have_met = np.abs(high - low).mean(axis=1) <= _MET * spread
        began_far_apart = spread <= 2 * assumed_spread  # else their meeting shows nothing
        if np.all(have_met & began_far_apart):
            return survey.scales_for(mean, spread, horizon)
        if survey.noise is not None and began_far_apart.all() and _have_one_law(low, high):
            if agreed is not None and _have_one_law(agreed, high):
                return survey.scales_for(mean, spread, horizon)
            agreed = low
        else:
            agreed = None
    return dataclasses.replace(survey.scales_for(mean, spread, horizon), settled=False)


def _refuse_if_stuck(survey: Survey, states: Columns) -> None:
    """Refuse a model whose paths from both starts have all ended in one state that has no noise."""
    if survey.noise is None:
        return
    states = survey.domain.inside(states)
    at_the_end = survey.noise(states[:, :1], None).coordinates
    if np.ptp(states, axis=1).max() <= 1e-20 and at_the_end.max() < 1e-12 * survey.variance.max():
        raise InputError(
            f"every path ends at y = {brief(states[:, 0].round(6).tolist())}, where the noise vanishes, and stays "
            "there. So the steady state is that point. Finite times have answers: give at="
        )


def _have_one_law(first: Columns, second: Columns) -> bool:
    """Whether no coordinate's place or spread differs between two sets of states by more than chance explains.

    They are compared by their ranks, so that a heavy tail cannot hide a difference.
    """
    places = scipy.stats.rankdata(np.hstack([first, second]), axis=1) / (2 * first.shape[1] + 1) - 0.5
    one, other = np.split(np.vstack([places, np.abs(places)]), 2, axis=1)
    gaps = one - other
    luck = 1 + np.sqrt(2 * np.log(2 * len(gaps)))  # standard errors
    return bool(np.all(np.abs(gaps.mean(axis=1)) <= luck * gaps.std(axis=1) / np.sqrt(gaps.shape[1])))


def _last_states(sampler: Sampler, horizon: float, step: float) -> tuple[Columns, Columns]:
    """The states of one batch after this time, from the low start and from the high one, on the same noise."""
    blocks = STRETCH * int(np.ceil(horizon / step / RATIO / STRETCH))
    resolution = Resolution(step, _ITERATIONS)
    from_low = Phase(0, blocks, resolution, start=0)
    from_high = Phase(0, blocks, resolution, start=1, keep=0)  # keeps the state in which the first phase ended
    (draws,) = draws_of(sampler, Schedule((from_low, from_high)), stream=0, paths=sampler.width)
    return draws.kept[0], draws.last
