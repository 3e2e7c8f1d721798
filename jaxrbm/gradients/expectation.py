"""E f(Y) by a plan, as a pure function that JAX can transform."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.estimators.problems import smoothing
from jaxrbm.estimators.problems.posing import own_params
from jaxrbm.estimators.problems.starts import Start, check_times
from jaxrbm.estimators.problems.trial_states import mean_jacobian, states_between
from jaxrbm.estimators.problems.when import When
from jaxrbm.functions.faulty_roots import options_for_roots, warn_of_roots
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.shards import varying_with
from jaxrbm.gradients import guards, jumps, reach
from jaxrbm.gradients.plan import Plan, PlanNumbers
from jaxrbm.gradients.planned import Task
from jaxrbm.gradients.planned_derivative import means
from jaxrbm.gradients.recipe import TimeScales
from jaxrbm.model.arrays import Numbers, is_traced
from jaxrbm.model.matrices import Dense, LowRank, Matrix, Sparse
from jaxrbm.model.polynomial_root import PolynomialRoot
from jaxrbm.model.rbm import RBM, Model, as_rbm, is_classic, is_shifted, needs_pilot, scales_of, traced_on
from jaxrbm.paths import noise
from jaxrbm.paths.domains import Domain
from jaxrbm.paths.dynamics import Dynamics, dynamics_of
from jaxrbm.paths.guards import once_differentiable
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.observer import Observer, Transient
from jaxrbm.paths.order import Order, Tour, order_of
from jaxrbm.paths.walker import Inputs, kernel_starts
from jaxrbm.shapes import Flag, PyTree, Scalar, States, UserFunction

_ROOT_DEFECT = 5e-3


class Expectation(NamedTuple):
    """What `expectation` gives with `full_output`. Only `value` carries a derivative.

    Attributes:
        value: the estimate, shaped like f's result.
        stderr: its standard error, which leaves out the bias.
        in_reach: whether the model is still near enough to its plan's for that bias to be as planned.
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
    discount: float | None = None,
    cumulative: bool | None = None,
    full_output: bool = False,
) -> PyTree:
    """E f(Y) by a fixed plan. Pure: use it under jit, vmap, shard_map, grad and jvp.

    `f` may close over traced values. With `full_output` the result is an `Expectation`: plan again once its
    `in_reach` is false. A concrete `RBM` with no box then also gives an `AccuracyWarning` in the steady state.
    A traced model or start that is not valid gives NaN.
    `at`, `discount` and `cumulative` must be the plan's, as they are by default. `y0` may be another start, traced or
    not.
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
    when = _when(plan, at, y0, discount, cumulative)
    rbm = as_rbm(model, timed=when.is_timed)
    numbers = plan._numbers
    observable = traced_on(rbm, own_params(model, f))
    timing = when.timing(model, rbm)
    observable = timing.observing(rbm, observable)
    if (rbm.dim, observable.shape) != (numbers.starts.shape[1], plan._shape):
        raise InputError(
            f"the plan is for d = {numbers.starts.shape[1]} and an f of shape {plan._shape}, "
            f"not d = {rbm.dim} and shape {observable.shape}"
        )
    may_warn = timing.forgets_start and not is_traced((rbm, numbers.scales)) and not needs_pilot(rbm)
    if timing.forgets_start and numbers.times is None:
        if full_output:
            raise InputError("this plan is of an earlier release, and cannot judge its reach: make it again")
        if may_warn:
            _warn_if_far(TimeScales(*np.asarray(numbers.scales).tolist()).distance(TimeScales.of(scales_of(rbm))))
    may_warn = may_warn and reach.has_exact_scales(rbm, numbers)
    if numbers.smoothing is not None and len(numbers.smoothing) == observable.event_count:
        observable = dataclasses.replace(observable, width=numbers.smoothing.astype(rbm.dtype))
    warn_of_roots(observable, rbm.steering, rbm.volatility)
    transient = timing.for_kernels(observable)
    rbm, observable, transient = once_differentiable((rbm, observable, transient))
    static = _Static(plan._tour, full_output or may_warn, timing.may_outgrow_scales)
    value, stderr, in_reach, distance = _compiled(static, rbm, observable, transient, noise.seed_words(key), numbers)
    if may_warn and not is_traced(distance):
        _warn_if_far(float(distance))
    horizon = getattr(timing, "horizon", 0.0)
    value = guards.unless_it_jumps(value, (rbm, observable, transient), _typical_starts(numbers), horizon)
    value, stderr = (x if observable.layout is None else observable.layout.unflatten(x) for x in (value, stderr))
    return Expectation(value, stderr, in_reach) if full_output else value


def _warn_if_far(factor: float) -> None:
    """Warn if time scales that are off by this factor are too far from the plan's for its bias to be as planned."""
    if factor > reach.FAR:
        message = f"this model's time scales are {factor:.3g} times off its plan's, so the result may be far off"
        warnings.warn(f"{message}. Make a plan for this model.", AccuracyWarning, stacklevel=3)


def _when(plan: Plan, at: Numbers | None, y0: Start | None, discount: float | None, cumulative: bool | None) -> When:
    """When the plan reads f, with another start if `y0` is given. Refuses any other difference from the plan."""
    planned = None if plan._at is None else np.array(plan._at)
    when = When(planned, plan._numbers.y0 if y0 is None else y0, plan._discount, plan._cumulative)
    differs = cumulative not in (None, when.cumulative)
    differs |= discount is not None and (is_traced(discount) or not np.isclose(discount, when.discount or 0, atol=0))
    if at is not None:
        times = check_times(at)
        differs |= planned is None or times.shape != planned.shape or not np.allclose(times, planned, 1e-6, 0)
    if differs:
        asked = {"at": None if planned is None else planned.tolist(), "discount": when.discount}
        asked["cumulative"] = when.cumulative or None
        purpose = ", ".join(f"{name}={value}" for name, value in asked.items() if value is not None)
        raise InputError(
            f"the plan is for {purpose or 'the steady state'}: make one for these times, with plan(..., at=), "
            "and with any discount= and cumulative="
        )
    return when


def _typical_starts(numbers: PlanNumbers) -> Float[Dense, "2 d"]:
    """A low and a high state. A plan that has no time scales has no high start either."""
    return numbers.starts if numbers.times is not None else numbers.starts + np.array([[0.0], [3.0]])


def _typical_states(numbers: PlanNumbers, domain: Domain, count: int) -> States:
    """Seeded states of about the size that the plan's model visits, inside this domain."""
    states = states_between(_typical_starts(numbers), count)  # type: ignore[arg-type]
    return domain.inside(jnp.asarray(states, numbers.starts.dtype))


class _Static(NamedTuple):
    """What is fixed when `expectation` is compiled. With `judged`, it says whether the model is in reach."""

    tour: Tour | None
    judged: bool
    outgrows: bool


def _expectation(
    static: _Static,
    model: RBM,
    f: Observable,
    transient: Transient | None,
    words: UInt32[Array, "2"],
    numbers: PlanNumbers,
) -> tuple[Array, Array, Flag, Scalar]:
    """The value, its standard error, whether the model is in reach, and `reach.distance` in the steady state."""
    numbers = _in_precision(lax.stop_gradient(numbers), model.dtype)
    given = (model, f, transient, words, numbers._replace(tables=()))
    model, f, transient, words, varying = varying_with((given, numbers), given)
    numbers = varying._replace(tables=numbers.tables)

    is_sparse = any(isinstance(x, Sparse) for x in (model.covariance, model.factor))
    fitted = numbers.fitted if is_sparse else None
    dynamics = dynamics_of(model, True, fitted)._replace(start=transient and transient.states)
    domain = lax.stop_gradient(dynamics.domain)
    f, is_smoothed_well = _with_own_widths(f, domain, numbers)
    controls, inverse = _controls(numbers, model, domain, f)
    inputs = Inputs(dynamics, jnp.asarray(numbers.starts), _order(static.tour, numbers, dynamics), inverse=inverse)
    if is_shifted(model):
        starts, farthest = kernel_starts(inputs.starts, domain, from_given_states=transient is not None)
        inputs = inputs._replace(starts=starts, farthest=farthest)
    if static.outgrows:
        inputs = inputs._replace(outgrows=())
    found = means(Task(inputs, Observer(f, controls, transient), numbers.tables, words))

    value, stderr = found.value, jnp.sqrt(found.variance)
    if fitted is not None and isinstance(dynamics.factor, PolynomialRoot):  # no value is better than another model's
        value *= jnp.where(lax.stop_gradient(dynamics.factor).defect(fitted) <= _ROOT_DEFECT, 1, jnp.nan)
    fixed_model, dynamics, transient = lax.stop_gradient((model, dynamics, transient))
    value *= jnp.where(reach.is_valid(fixed_model, dynamics, transient), 1, jnp.nan)

    in_reach = jnp.isfinite(value).all() & is_smoothed_well
    distance = jnp.ones((), model.dtype)
    if static.judged and transient is None:
        distance = reach.distance(fixed_model, dynamics, lax.stop_gradient(found), numbers)
        in_reach &= distance <= reach.FAR
    elif static.judged:
        in_reach &= reach.steps_suffice(dynamics, lax.stop_gradient(found), numbers)
    return jnp.reshape(value, f.shape), stderr.reshape(f.shape), in_reach, distance


_compiled = bounded_jit(_expectation, Size.WHOLE, static=1, options=options_for_roots)


def _with_own_widths(f: Observable, domain: Domain, numbers: PlanNumbers) -> tuple[Observable, Flag | bool]:
    """f with its events smoothed to suit their present scores and thresholds, and whether all of them can be.

    One that cannot keeps the plan's width.
    """
    if f.width is None:
        return f, True
    fixed = lax.stop_gradient(f)
    states = _typical_states(numbers, domain, smoothing.STATES)
    width, is_too_near = smoothing.widths_of(lambda y: fixed.margins(jnp.asarray(y)), states, domain)
    return dataclasses.replace(f, width=jnp.where(is_too_near, f.width, width)), ~jnp.any(is_too_near)


def _in_precision(numbers: PlanNumbers, dtype: np.dtype) -> PlanNumbers:
    """A plan's numbers with the model's type of float."""
    converted: PlanNumbers = jax.tree.map(
        lambda x: x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x, numbers
    )
    return converted


def _order(tour: Tour | None, numbers: PlanNumbers, dynamics: Dynamics) -> Order | None:
    if isinstance(dynamics.spill, LowRank):
        return None
    return numbers.order if tour is None else order_of(dynamics.spill, tour, values_known=False)


def _controls(numbers: PlanNumbers, model: RBM, domain: Domain, f: Observable) -> tuple[Controls | None, Matrix | None]:
    """The plan's control variates and their R^-1.

    Each output has its own in the share in which this f's slopes are those of the plan's f.
    """
    if numbers.controls is None or numbers.slopes is None or jumps.is_stepped(f):
        return None, None
    states = _typical_states(numbers, domain, 8)
    try:
        slopes = jnp.nan_to_num(mean_jacobian(lax.stop_gradient(f), states), posinf=0, neginf=0)
    except (TypeError, ValueError, NotImplementedError):  # f has no derivative rule
        return None, None
    # Both are scaled to at most 1, so that their squares neither overflow nor vanish.
    reach = (numbers.starts[1] - numbers.starts[0])[None]
    unit = jnp.abs(numbers.slopes * reach).max(axis=1, keepdims=True)
    unit = jnp.where(unit > 0, unit, 1)
    planned, own = numbers.slopes * reach / unit, slopes * reach / unit
    shares = jnp.sum(own * planned, axis=1) / jnp.maximum(jnp.sum(planned**2, axis=1), 1)
    controls = numbers.controls._replace(shares=shares)
    if not is_classic(model):
        controls = controls._replace(margins=None)
    return controls, numbers.inverse if model.upper is None and model.domain is None else None
