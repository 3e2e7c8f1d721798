"""The bias from steps that are small beside the last digit of a large state, up to a finite horizon."""

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.shapes import Columns, PerOutput, PerStation

_STATES = 256  # at which f is tried
_NEGLIGIBLE = 2e-5  # of the distance that a station travels


def lost_to_round_off(problem: Problem, starts: Columns, step: float) -> PerOutput:
    """A bound on what rounding the state at each step of this length does to each output of f."""
    scales = problem.scales
    horizon = scales.relaxation_time  # up to a finite horizon, the two are the same
    digit = np.spacing(np.abs(scales.starts).max(axis=0).astype(problem.model.dtype)).astype(float)
    spread = np.sqrt(np.maximum(scales.variance, scales.net_variance) * horizon)
    few_starts = starts[:, np.linspace(0, starts.shape[1] - 1, _STATES // 2).astype(int)]
    unbounded = _state_error(digit, scales.variance, step, horizon)
    if np.all(unbounded <= _NEGLIGIBLE * np.sqrt(np.maximum(scales.variance, 0) * horizon)):
        return np.zeros(problem.observable.size)

    near_starts = few_starts + spread[:, None] * np.random.default_rng(0).standard_normal(few_starts.shape)
    states = np.hstack([np.clip(near_starts, *scales.starts[:, :, None]), problem.typical_states(_STATES // 2)])
    drift = np.nan_to_num(problem.drift(states, np.linspace(0, horizon, _STATES)))
    travel = 3 * spread + horizon * np.abs(drift).max(axis=1)
    error = np.where(unbounded > _NEGLIGIBLE * travel, np.minimum(unbounded, travel), 0)
    if not error.any():
        return np.zeros(problem.observable.size)
    # f is moved by more than the error, so that an event is met and the move is not itself rounded away.
    with_error = error > 0
    gain = max(1.0, float(np.min(travel[with_error] / error[with_error])) / 16)
    move = np.where(with_error, np.maximum(gain * error, digit), 0)
    return np.asarray(_change_of_f(problem, states, move) / gain)


def _state_error(digit: PerStation, variance: PerStation, step: float, horizon: float) -> PerStation:
    """How far rounding to this last digit may move each station.

    Noise that is large beside the digit makes rounding fair. It then only adds a twelfth of a squared digit to a
    step's variance. With less noise, a step may be rounded the same way each time.
    """
    noise_in_digits = np.maximum(variance, 0) * step / digit**2
    unfair = np.exp(-2 * np.pi**2 * noise_in_digits) * digit / 2 * horizon / step
    spread = np.sqrt(np.maximum(variance, 0) * horizon)
    added_spread = spread * np.minimum(ratio(np.ones_like(digit), 24 * noise_in_digits, 1.0), 1)
    return np.asarray(unfair + added_spread)


def _change_of_f(problem: Problem, states: Columns, move: PerStation) -> PerOutput:
    """The mean size of f's change when each station moves so far, all one way or each its own."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], states.shape)
    signs[:, ::2] = signs[0, ::2]
    moved = states + signs * move[:, None]
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(problem.evaluate(moved) - problem.evaluate(states)), posinf=0)
    near_starts, elsewhere = np.split(changes, 2, axis=1)
    return np.asarray(np.maximum(near_starts.mean(axis=1), elsewhere.mean(axis=1)))
