"""Whether a plan still suits a model. All of it can be traced."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.gradients.level_tables import LevelTable
from jaxrbm.gradients.plan import PlanNumbers
from jaxrbm.gradients.planned import Means
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import Dense, Matrix, structure
from jaxrbm.model.rbm import RBM, is_classic
from jaxrbm.model.structure import matmul
from jaxrbm.paths.dynamics import Dynamics, inverse_reflection
from jaxrbm.paths.martingales import margins_near
from jaxrbm.paths.observer import Transient
from jaxrbm.paths.schedule import RATIO, STRETCH
from jaxrbm.paths.volatility import Factors
from jaxrbm.shapes import Flag, Scalar, States

FAR = 2.0  # the factor on a time scale beyond which a plan's burn-in or last step cannot be trusted

_FAR_BY_SPREAD = 3.0  # the same where the scales come from the spread of paths, which is noisy
_BIAS_ERRORS = 4.0  # standard errors, beyond which the last level at finite times shows a step that is too long
_MARGIN_TURNS = 64
_DRIFT_READINGS = 2**14  # over the horizon, at the least
_MISSED_DRIFT = 0.01  # of a station's range: how far what the steps miss of the drift may move it
_MISSED_VARIANCE = 5e-4  # of that range squared: the same for the variance of noise that depends on the time
_NOISE_DEFECT = 1e-2  # of a variance


def is_valid(model: RBM, dynamics: Dynamics, transient: Transient | None) -> Flag:
    """Whether the numbers of a model and its starts, which were not checked if they are traced, mean anything."""
    valid = jnp.all(dynamics.variance >= 0)
    if model.covariance is not None:
        stated = structure(model.covariance).diag()
        round_off = 1e-6 * jnp.abs(stated).max()
        valid &= jnp.all(stated >= -round_off)
        if isinstance(dynamics.factor, Dense):  # the root of a matrix that is no covariance has other variances
            of_root = jnp.sum(dynamics.factor**2, axis=1)
            valid &= jnp.all(jnp.abs(of_root - stated) <= _NOISE_DEFECT * stated + 100 * round_off)
    valid &= dynamics.domain.is_valid() & jnp.all(dynamics.pivots > 0)
    if transient is not None:
        valid &= dynamics.domain.contains(transient.states.T)
    return valid


# The steady state.


def has_exact_scales(model: RBM, numbers: PlanNumbers) -> bool:
    """Whether the model's time scales follow from its numbers, with no paths."""
    return numbers.margins is not None and is_classic(model)


def distance(model: RBM, dynamics: Dynamics, found: Means, numbers: PlanNumbers) -> Scalar:
    """The factor by which the model is slower than its plan's, or has a faster station. Up to `FAR` it is in reach."""
    assert numbers.times is not None
    is_noisy = dynamics.variance > 0
    if not has_exact_scales(model, numbers):
        variance = dynamics.variance if found.noise is None else found.noise
        by_spread = _beyond(4 * found.spread / variance, variance > 0, numbers.times)
        return by_spread * FAR / _FAR_BY_SPREAD
    inverse = inverse_reflection(dynamics.spill)
    margins = jnp.maximum(margins_near(dynamics, jnp.asarray(numbers.margins), inverse, _MARGIN_TURNS), 0)
    by_stations = _beyond(dynamics.variance / margins**2, is_noisy | (margins == 0), numbers.times)
    if inverse is None or model.dim > SMALL:
        return by_stations
    _, _, planned_relaxation = jnp.asarray(numbers.scales)
    return jnp.maximum(by_stations, _relaxation_time(dynamics, inverse, margins) / planned_relaxation)


def _beyond(times: Float[Array, " d"], counted: Array, planned: Float[Dense, " d"]) -> Scalar:
    """The factor by which the stations' times reach beyond the planned ones, at the end where it is larger."""
    planned = jnp.where(jnp.any(planned > 0), planned, 1)
    slower = jnp.max(times, where=counted, initial=0) / planned.max()
    faster = jnp.min(planned, where=planned > 0, initial=jnp.inf) / jnp.min(times, where=counted, initial=jnp.inf)
    return jnp.maximum(slower, faster)


def _relaxation_time(dynamics: Dynamics, inverse: Matrix, margins: Float[Array, " d"]) -> Scalar:
    """`Scales.relaxation_time` of a small model."""
    visits = structure(inverse).dense()
    net_variance = jnp.sum(matmul(visits, structure(dynamics.factor).dense()) ** 2, axis=1)
    times = jnp.maximum(dynamics.variance, net_variance) / margins**2
    drain = matmul(visits, (dynamics.variance / (2 * margins))[:, None])[:, 0] / margins
    return 2 * jnp.maximum(times.max(), drain.max())


# Finite times.


def steps_suffice(dynamics: Dynamics, found: Means, numbers: PlanNumbers) -> Flag:
    """Whether the last level's bias is lost in the noise, and its steps miss nothing that the drift does in time."""
    allowed = _BIAS_ERRORS * jnp.sqrt(found.variance) + 1e-5 * jnp.abs(found.value)
    has_small_bias = jnp.all(jnp.abs(found.last_level) <= allowed)
    low, high = jnp.asarray(numbers.starts)
    state = dynamics.domain.inside((low + high)[:, None] / 2)[:, 0]
    suffice = has_small_bias
    if (steering := dynamics.steering) is not None and steering.reads_time:
        missed = _missed(lambda y, times: steering(y, 1.0, times=times), state, numbers.tables[-1])
        suffice &= jnp.all(missed <= _MISSED_DRIFT * (high - low))
    if (volatility := dynamics.volatility) is not None and volatility.reads_time:
        missed = _missed(
            lambda y, times: Factors.at(volatility, dynamics.domain, y, times).variances(), state, numbers.tables[-1]
        )
        suffice &= jnp.all(missed <= _MISSED_VARIANCE * (high - low) ** 2)
    return suffice


def _missed(
    rate: Callable[[States, Array], States], state: Float[Array, " d"], table: LevelTable
) -> Float[Array, " d"]:
    """The largest error in the integral of a rate at this state, when it is read in the middle of each step alone."""
    columns = (table.settings.time, table.settings.step, table.settings.missing_share)
    began, step, share = (jnp.asarray(column)[table.count - 1] for column in columns)
    steps = STRETCH * RATIO
    # Only a quarter of a table's rows need be in use.
    readings = max(4, 4 * _DRIFT_READINGS // (steps * len(step)))
    places = jnp.append((jnp.arange(readings) + 0.5) / readings, 0.5).astype(state.dtype)
    offsets = (jnp.arange(steps, dtype=state.dtype)[:, None] + places[None]).ravel()
    states = jnp.broadcast_to(state[:, None], (len(state), len(offsets)))

    def in_stretch(row: tuple[Scalar, Scalar]) -> Float[Array, " d"]:
        began, step = row
        rates = rate(states, began + step * offsets).reshape(len(state), steps, -1)
        return step * jnp.sum(rates[..., :-1].mean(axis=-1) - rates[..., -1], axis=1)

    errors = jnp.where((share != 0)[:, None], lax.map(in_stretch, (began, step)), 0)
    return jnp.abs(jnp.cumsum(errors, axis=0)).max(axis=0)
