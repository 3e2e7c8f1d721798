"""E f(Y) by a plan, as a pure function that JAX can transform."""

import contextlib
import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.estimators.estimate import own_params
from jaxrbm.estimators.horizon import Start, When, check_times
from jaxrbm.estimators.problem import mean_jacobian, states_between
from jaxrbm.execution.devices import Strategy, device_strategy
from jaxrbm.functions.observable import Observable, trace
from jaxrbm.gradients import jumps
from jaxrbm.gradients.plan import Origin, Plan, PlannedLevel, Recipe, TimeScales
from jaxrbm.model.arrays import Numbers, cast, is_traced
from jaxrbm.model.matrices import LowRank, Sparse
from jaxrbm.model.polynomial_root import PolynomialRoot
from jaxrbm.model.rbm import RBM, Model, as_rbm, faces_of, needs_pilot, require_steady_state, scales_of
from jaxrbm.paths import noise
from jaxrbm.paths.dynamics import Dynamics, dynamics_of, inverse_reflection
from jaxrbm.paths.guards import once_differentiable
from jaxrbm.paths.kernels import Kernel
from jaxrbm.paths.loops import varying_with
from jaxrbm.paths.martingales import margins_near
from jaxrbm.paths.order import order_of
from jaxrbm.paths.walker import Inputs, Transient
from jaxrbm.shapes import Flag, PyTree, UserFunction

_STORED_NUMBERS = 2**26  # that reverse mode may keep for all batches of a level at once
_FAR = 2.0  # the factor on a time scale beyond which a plan's burn-in or last step cannot be trusted
_FAR_BY_SPREAD = 3.0  # the same where the scales come from the spread of paths, which is noisy
_BIAS_ERRORS = 4.0  # standard errors, beyond which the last level at finite times shows a step that is too long
_ROOT_DEFECT = 5e-3
_MARGIN_TURNS = 64


class Expectation(NamedTuple):
    """What `expectation` gives with `full_output`. Only `value` carries a derivative.

    Attributes:
        value: the estimate, shaped like f's result.
        stderr: its standard error, which leaves out the bias.
        in_reach: whether the model's time scales are still near enough to its plan's for that bias to be as planned.
    """

    value: PyTree
    stderr: PyTree
    in_reach: Flag


def expectation(
    model: Model,
    f: UserFunction | None,
    plan: Plan,
    key: noise.SeedLike,
    *,
    at: Numbers | None = None,
    y0: Start | None = None,
    full_output: bool = False,
) -> PyTree:
    """E f(Y) by a fixed plan. Pure: use it under jit, vmap, shard_map, grad and jvp.

    `f` may close over traced values. With `full_output` the result is an `Expectation`: plan again once its
    `in_reach` is false. A concrete model that is far from the plan's also gives an `AccuracyWarning`.
    `at` and `y0` are by default the plan's. `at` must be, and `y0` may be another start, traced or not.
    Second derivatives are refused. So is the derivative of a jump, which is NaN if only the run can show the jump.

    Examples:
        >>> import jaxrbm
        >>> model, mean = jaxrbm.families.harrison_tandem(), lambda y: y[0]
        >>> fixed = jaxrbm.plan(model, mean, rtol=0.05)
        >>> round(float(expectation(model, mean, fixed, jax.random.key(0))), 1)
        0.5
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from jaxrbm.plan, not be {type(plan).__name__}")
    rbm, recipe = as_rbm(model), plan._recipe
    observable = trace(own_params(model, f), rbm.dim, rbm.dtype, faces=faces_of(rbm))
    when = _when(model, rbm, recipe.origin, at, y0)
    observable = when.observing(observable) if when else observable
    if (rbm.dim, observable.shape) != (len(recipe.start), recipe.shape):
        raise InputError(
            f"the plan is for d = {len(recipe.start)} and an f of shape {recipe.shape}, "
            f"not d = {rbm.dim} and shape {observable.shape}"
        )
    is_known = when is None and not is_traced(rbm) and not needs_pilot(rbm)
    if is_known and (factor := recipe.scales.distance(TimeScales.of(scales_of(rbm)))) > _FAR:
        message = f"this model's time scales are {factor:.3g} times off its plan's, so the result may be far off"
        warnings.warn(f"{message}. Make a plan for this model.", AccuracyWarning, stacklevel=2)
    if observable.has_margin and recipe.smoothing is not None:
        observable = dataclasses.replace(observable, width=np.array(recipe.smoothing, rbm.dtype))
    transient = when.for_kernels(observable) if when else None
    rbm, observable, transient = once_differentiable((rbm, observable, transient))
    value, stderr, in_reach = _expectation(
        rbm, observable, transient, noise.seed_words(key), recipe, device_strategy(), full_output
    )
    suspects = [g for g in (observable, rbm.steering) if g is not None and (jumps.is_stepped(g) or jumps.may_jump(g))]
    if suspects:
        # Through this 0, a NaN reaches even the numbers that f reads only in its jump.
        floats = [
            x
            for x in jax.tree.leaves((rbm, observable, transient))
            if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)
        ]
        value = _unless_it_jumps(
            recipe, value + sum(0 * jnp.tanh(x).sum().astype(value.dtype) for x in floats), suspects
        )
    value, stderr = (x if observable.layout is None else observable.layout.unflatten(x) for x in (value, stderr))
    return Expectation(value, stderr, in_reach) if full_output else value


def _when(model: Model, rbm: RBM, origin: Origin | None, at: Numbers | None, y0: Start | None) -> When | None:
    planned = None if origin is None else origin.at
    if at is not None:
        times = check_times(at)
        if planned is None or times.shape != planned.shape or not np.allclose(times, planned, rtol=1e-6, atol=0):
            purpose = "the steady state" if planned is None else f"at={planned.tolist()}"
            raise InputError(f"the plan is for {purpose}: make one for these times, with plan(..., at=)")
    if origin is None or planned is None:
        require_steady_state(rbm)
        return When.of(model, rbm, None, y0)
    return When.of(model, rbm, planned, origin.y0 if y0 is None else y0)


def _starts(recipe: Recipe) -> Float[np.ndarray, "2 d"]:
    return np.array([recipe.start] * 2) if recipe.origin is None else np.array([recipe.start, recipe.origin.starts[1]])


_jumps_on = jax.jit(jumps.jumps_on)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_it_jumps(recipe: Recipe, value: Array, suspects: list[Observable]) -> Array:
    return value


@_unless_it_jumps.defjvp
def _look_for_jumps(
    recipe: Recipe, primals: tuple[Array, list[Observable]], tangents: tuple[Array, object]
) -> tuple[Array, Array]:
    (value, suspects), factor = primals, jnp.ones((), primals[0].dtype)
    starts = _starts(recipe) + [[0], [3 * (recipe.origin is None)]]
    for f in suspects:
        walk = jumps.walk_through(states_between(starts, jumps.corners_for(f, starts.shape[1])), value.dtype)
        with contextlib.nullcontext() if is_traced(f) else jax.ensure_compile_time_eval():
            found = jumps.is_stepped(f) or _jumps_on(f, varying_with(f, walk))
        if not is_traced(found) and found:
            raise InputError(jumps.JUMP_MESSAGE)
        factor = jnp.where(found, jnp.nan, factor)
    return value, factor * tangents[0]


class _Sums(NamedTuple):
    """Over the samples of a level: of the values and their squares, and of the last states and theirs."""

    values: Float[Array, "2 outputs"]
    states: Float[Array, "2 d"]


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _expectation(
    model: RBM,
    f: Observable,
    transient: Transient | None,
    words: UInt32[Array, "2"],
    recipe: Recipe,
    strategy: Strategy,
    judged: bool,
) -> tuple[Array, Array, Flag]:
    model, f, transient, words = varying_with(given := (model, f, transient, words), given)
    is_sparse = any(isinstance(x, Sparse) for x in (model.covariance, model.factor))
    fitted = cast(recipe.origin.fitted, model.dtype) if recipe.origin and is_sparse else None
    dynamics, order = dynamics_of(model, True, fitted), None
    if recipe.tour is not None and not isinstance(dynamics.spill, LowRank):
        order = order_of(dynamics.spill, recipe.tour, values_known=False)
    inputs = Inputs(dynamics, f, jnp.asarray(_starts(recipe).astype(model.dtype)), order, transient=transient)
    if recipe.origin is not None:
        inputs = _with_controls(inputs, recipe.origin, words)
    levels = [(level, _level_means(level, inputs, words, n, strategy)) for n, level in enumerate(recipe.levels)]
    value = sum(level.weight * means.values[0] for level, means in levels)
    variance = sum(level.weight**2 * _variance(means.values) / max(level.samples - 1, 1) for level, means in levels)
    if fitted is not None and isinstance(dynamics.factor, PolynomialRoot):  # no value is better than another model's
        value *= jnp.where(lax.stop_gradient(dynamics.factor).defect(fitted) <= _ROOT_DEFECT, 1, jnp.nan)
    stderr = jnp.sqrt(lax.stop_gradient(variance))
    if transient is None:
        in_reach = judged and _in_reach(*lax.stop_gradient((dynamics, _variance(levels[0][1].states))), recipe.origin)
    else:  # the last level shows the step's bias, which should be lost in the noise
        in_reach = jnp.all(jnp.abs(levels[-1][1].values[0]) <= _BIAS_ERRORS * stderr + 1e-5 * jnp.abs(value))
    return jnp.reshape(value, f.shape), stderr.reshape(f.shape), in_reach & jnp.isfinite(value).all()


def _variance(moments: Float[Array, "2 n"]) -> Float[Array, " n"]:
    return jnp.maximum(moments[1] - moments[0] ** 2, 0)


def _with_controls(inputs: Inputs, origin: Origin, words: UInt32[Array, "2"]) -> Inputs:
    """The plan's control variates, each output's in the share in which this f's slopes are those of the plan's f."""
    dtype, box = inputs.starts.dtype, inputs.dynamics.upper is not None
    if origin.controls is None or origin.slopes is None or jumps.is_stepped(inputs.observable):
        return inputs
    states = varying_with(words, states_between(origin.starts, 8).astype(dtype))
    try:
        slopes = jnp.nan_to_num(mean_jacobian(lax.stop_gradient(inputs.observable), states), posinf=0, neginf=0)  # type: ignore[arg-type]
    except (TypeError, ValueError, NotImplementedError):  # f has no derivative rule
        return inputs
    weighted = origin.slopes * np.ptp(origin.starts, axis=0) ** 2
    dual = weighted / np.maximum((weighted * origin.slopes).sum(axis=1, keepdims=True), 1e-300)
    share = jnp.sum(slopes * dual.astype(dtype), axis=1, keepdims=True)
    controls, inverse = jax.tree.map(lambda x: np.asarray(x, dtype), (origin.controls, None if box else origin.inverse))
    controls = jax.tree.map(lambda x: share * x if x.ndim == 2 else x, controls)
    if box or inputs.dynamics.steering is not None:
        controls = controls._replace(margins=None)
    return inputs._replace(controls=controls, inverse=inverse)


def _in_reach(dynamics: Dynamics, spread: Float[Array, " d"], origin: Origin | None) -> Flag:
    """Whether the longest and the shortest time scale are near the plan's. `spread` is the variance of each station."""
    if origin is None:
        raise InputError("this plan is of an earlier release, and cannot judge its reach: make it again")
    noisy, dtype = dynamics.variance > 0, spread.dtype
    if origin.margins is None or dynamics.upper is not None or dynamics.steering is not None:
        times, far = 4 * spread / dynamics.variance, _FAR_BY_SPREAD
    else:
        known = jnp.asarray(origin.margins.astype(dtype))
        margins = margins_near(dynamics, known, inverse_reflection(dynamics.spill), _MARGIN_TURNS)
        times, far, noisy = dynamics.variance / jnp.maximum(margins, 0) ** 2, _FAR, noisy | (margins <= 0)
    planned = origin.times[origin.times > 0] if origin.times.any() else np.ones(1)
    longest, shortest = jnp.max(times, where=noisy, initial=0), jnp.min(times, where=noisy, initial=jnp.inf)
    return (longest <= far * float(planned.max())) & (far * shortest >= float(planned.min()))


def _level_means(
    level: PlannedLevel, inputs: Inputs, words: UInt32[Array, "2"], stream: int, strategy: Strategy
) -> _Sums:
    schedule, (_, d), dtype = level.schedule, inputs.starts.shape, inputs.starts.dtype
    kernel = Kernel.of(schedule, strategy.loops(schedule.most_iterations))

    def add_batch(means: _Sums, first: Array) -> tuple[_Sums, None]:
        indices = first + jnp.arange(level.batch, dtype=jnp.uint32)
        drawn = kernel.sample_values(inputs, noise.sample_keys(words, stream, indices), schedule)
        counted = (jnp.where(indices[None] < level.samples, x, 0) for x in drawn)
        sums = (jnp.stack([x.sum(axis=1), jnp.sum(lax.stop_gradient(x) ** 2, axis=1)]) for x in counted)
        return _Sums(*(mean + total / level.samples for mean, total in zip(means, sums))), None

    too_much = level.samples * d * 4 * math.sqrt(schedule.steps) > _STORED_NUMBERS
    add = jax.checkpoint(add_batch, prevent_cse=False) if too_much else add_batch
    nothing = varying_with(words, _Sums(jnp.zeros((2, inputs.observable.size), dtype), jnp.zeros((2, d), dtype)))
    return lax.scan(add, nothing, jnp.arange(0, level.samples, level.batch, dtype=jnp.uint32))[0]
