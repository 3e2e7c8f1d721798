"""Levels of a linear score that the domain meets only at a corner, or not at all.

Whether paths ever reach a corner depends on the noise and the pushes there. Steps reach it either way, and their bias
can fall too slowly to be measured. So such a passage gets a bound on one side only.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.result import Result, ended_by
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.model.geometry import Geometry
from jaxrbm.paths.domains import Domain, Walls
from jaxrbm.shapes import PerStation

_TRIED_STATES = 64
_ROUND_OFF = 1e-5  # of the terms of a score
_AT_A_CORNER = Stop(
    Cause.BIAS,
    "the score reaches its level only at a corner of the domain or beyond it, which paths may never reach; "
    "give a level a little inside",
)


def at_a_corner(problem: Problem) -> Bool[np.ndarray, " outputs"]:
    """Which outputs of a passage have such a level. None does unless the score looks linear."""
    f = problem.observable
    none = np.zeros(f.size, bool)
    if f.reads_time or problem.slopes is None:
        return none
    slopes = problem.slopes[0]  # all the levels share one score
    states = np.asarray(problem.typical_states(_TRIED_STATES), float)
    intercepts = problem.evaluate(states) - slopes @ states
    round_off = _ROUND_OFF * (np.abs(slopes) @ np.abs(states)).max()
    if not np.ptp(intercepts[0]) <= round_off + _ROUND_OFF * np.abs(intercepts[0]).max():
        return none
    most, faces = _greatest(problem.domain, slopes)
    return np.asarray((faces > 1) & (most + intercepts.mean(axis=1) <= round_off) & problem.timing.may_vary(f))


def _greatest(domain: Domain, slopes: PerStation) -> tuple[float, int]:
    """The greatest value of `slopes @ y` in the domain, and how many faces meet where it is taken."""
    if isinstance(domain, Walls):
        return Geometry.of(domain.normals, domain.offsets, None).greatest(slopes)
    lower, upper = domain.bounds(np.zeros(len(slopes)))
    is_read = slopes != 0
    corner = np.where(slopes > 0, upper, lower)
    return float(slopes[is_read] @ corner[is_read]), int(is_read.sum())


def with_one_bound(result: Result, outputs: Bool[np.ndarray, " outputs"], is_mean: bool) -> Result:
    """The result, with room for these passages never to come."""
    outputs = outputs.reshape(np.shape(result.value))
    low = result.low if is_mean else np.where(outputs, 0, result.low)[()]
    high = np.where(outputs, np.inf, result.high)[()] if is_mean else result.high
    if np.array_equal([low, high], [result.low, result.high], equal_nan=True):
        return result
    return dataclasses.replace(result, low=low, high=high, _resume=None, **ended_by(_AT_A_CORNER))
