"""The gradient of a quantile, which is that of the tail at the quantile over the density there.

Rough values of the two give a guess. A threshold that moves as guessed leaves the tail nearly unchanged, and what is
left of its gradient corrects the guess. That is done at both ends of the quantile's interval.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrbm.errors import InputError
from jaxrbm.estimators.methods import check_method
from jaxrbm.estimators.problems.timing import LONG_RUN
from jaxrbm.estimators.problems.tolerance import Tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import CUTS, REACHED, Cause, Stop, first_miss
from jaxrbm.functions.events import exceeds
from jaxrbm.functions.observable import trace
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.gradient import GradientResult, gradient_on, with_gradient
from jaxrbm.gradients.modes import Call
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, PyTree, Stored

ScoreOfParams = Callable[[Array, PyTree], Array]  # of the state and the chain's numbers

QUANTILE_SHARE = 0.25  # of rtol
_CORRECTION_SHARE = 0.5
_TOO_WIDE = Stop(Cause.INACCURATE, "the density at the quantile is too low or too uneven to give its gradient")


def with_quantile_gradient(
    chain: Chain, score: ScoreOfParams, found: Result, asked: Tolerance, options: Stored
) -> Result:
    """The quantiles that were `found`, with their gradients. `options` are the other keywords of `estimate`."""
    driver = Driver.current()
    shape = np.shape(found.value)
    count = math.prod(shape)
    rtol, atol = (np.broadcast_to(setting, shape).ravel() for setting in asked)
    stages = [found]

    def finished(columns: np.ndarray, stop: Stop) -> GradientResult:
        cost = {"gaussians": sum(stage.gaussians for stage in stages), "seconds": driver.seconds_used}
        settings = found.settings | {"mode": stages[-1].settings.get("mode", "none")}
        result = derived(found, settings=settings, **cost, **ended_by(stop))
        return with_gradient(result, columns, chain, trace(lambda y: y.reshape(shape), count, chain.dtype), plan=None)

    def run(on: Chain, f: ScoreOfParams, rtol: Accuracy, atol: Accuracy) -> np.ndarray:
        """The derivatives of f and their ends. Each has the ends of the quantiles, those, and the parameters."""
        number = len(stages)
        is_cut = any(stage.cause in CUTS for stage in stages)
        file = options.get("checkpoint") and not is_cut and f"{options['checkpoint']}.gradient{number}"
        seed = noise.fold(noise.host_seed(options.get("seed", 0)), 1000 + number)
        result = gradient_on(Call(on, f, LONG_RUN, seed, check_method(options.get("method")), rtol, atol, file or None))
        stages.append(result)
        return result._columns.reshape(4, 2, count, -1)

    unknown = np.multiply.outer([np.nan, -np.inf, np.inf, np.inf], np.ones((count, len(chain.start))))
    ends = np.reshape([found.low, found.high], (2, count)).astype(chain.dtype)
    if not np.isfinite(ends).all() or found.cause in CUTS:
        return finished(unknown, stop_of(found))
    params, model = chain.at(chain.start)
    rough = min(0.1, math.sqrt(rtol.min() or 0.05) / 3)
    by_shift = Chain(lambda shift: model, 0.0)
    try:
        density = run(by_shift, lambda y, shift: exceeds(score(y, params) + shift, ends), rough, 0.0)
    except InputError as error:
        raise InputError(f"the quantile has no density that paths can give: {error}") from None
    tails = run(chain, lambda y, moved: exceeds(score(y, moved), ends), rough, 0.0)
    if not (np.all(density[1] > 0) and np.isfinite(tails[:3]).all()):
        return finished(unknown, first_miss(*map(stop_of, stages), _TOO_WIDE))
    guess = (tails[0] / density[0]).mean(axis=0).astype(chain.dtype)
    point = chain.start.astype(chain.dtype)

    def beyond_moving_threshold(y: Array, moved: PyTree) -> Array:
        move = jnp.sum(guess * (ravel_pytree(moved)[0] - point)[None], axis=1)
        return exceeds((score(y, moved) - move)[None], ends)

    largest = np.abs(tails[1:3] / density[0]).max(axis=(0, 1, 3))
    left = run(chain, beyond_moving_threshold, 0.1, _CORRECTION_SHARE * (atol + rtol * largest) * density[1, ..., 0])
    corners = guess + left[1:3, None] / density[None, 1:3]
    value = guess + (left[0] / density[0]).mean(axis=0)
    low, high = corners.min(axis=(0, 1, 2)), corners.max(axis=(0, 1, 2))
    allowed = atol[:, None] + rtol[:, None] * np.abs(value).max(axis=1, keepdims=True)
    stop = first_miss(stop_of(found), stop_of(stages[-1]), REACHED if np.all(high - low <= 2 * allowed) else _TOO_WIDE)
    return finished(np.array([value, low, high, (left[3] / density[0]).mean(axis=0)]), stop)
