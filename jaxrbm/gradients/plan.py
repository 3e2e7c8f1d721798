"""Plans: an estimator with all its choices fixed, as a pure function that JAX can transform."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.estimators.errorbars import level_weights
from jaxrbm.estimators.estimate import Method, check_method, check_seconds, make_job, own_params
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import GROUP
from jaxrbm.execution.devices import Strategy, device_strategy
from jaxrbm.execution.driver import drive
from jaxrbm.functions.observable import Observable, trace
from jaxrbm.gradients.jumps import JUMP_MESSAGE, has_jump
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import LowRank, is_structured
from jaxrbm.model.rbm import RBM, Model, as_rbm, faces_of, needs_pilot, scales_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths import noise
from jaxrbm.paths.blocks import Inputs
from jaxrbm.paths.dynamics import dynamics_of
from jaxrbm.paths.kernels import Kernel
from jaxrbm.paths.order import Tour, order_of
from jaxrbm.paths.schedule import Schedule
from jaxrbm.report.table import Table
from jaxrbm.shapes import Accuracy, PyTree, UserFunction

_CPU_NUMBERS, _GPU_NUMBERS = 2**12, 2**18  # in an array of a batch: a core's cache, and an A100's threads
_DENSE_WIDTH = 128  # reverse mode adds to a dense matrix's gradient at every step, a cost that the batch shares
_STORED_NUMBERS = 2**26  # that reverse mode may keep for all batches of a level at once
_FAR = 2.0  # the factor on a time scale beyond which a plan's burn-in or last step cannot be trusted


class PlannedLevel(NamedTuple):
    """`samples` of a schedule, `batch` at a time. Their mean counts `weight` times in the estimate."""

    schedule: Schedule
    samples: int
    batch: int
    weight: float


class TimeScales(NamedTuple):
    """The scales of a model that a plan's steps and horizons are sized by."""

    slowest: float
    fastest: float
    relaxation: float

    @classmethod
    def of(cls, scales: Scales) -> "TimeScales":
        return cls(scales.slowest, scales.fastest, scales.relaxation_time)

    def distance(self, other: "TimeScales") -> float:
        """The largest factor between a scale and its counterpart."""
        return max(max(a / b, b / a) for a, b in zip(self, other))


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The choices of a finished job.

    Attributes:
        start: the state from which every path begins.
        tour: of the LCP's iterations, or None if they update all faces at once.
        shape: of f.
        smoothing: the widths over which a comparison is smoothed.
        jumps: whether f has a jump, and so no derivative.
    """

    levels: tuple[PlannedLevel, ...]
    start: tuple[float, ...]
    tour: Tour | None
    scales: TimeScales
    shape: tuple[int, ...]
    smoothing: tuple[float, ...] | None
    jumps: bool


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `expectation` runs. It is static: pass it through jit freely.

    Attributes:
        converged: whether the planning run reached its tolerance.
        reason: why not.
    """

    _recipe: Recipe
    converged: bool
    reason: str

    @property
    def levels(self) -> Table:
        """Each level's step, steps in a path, samples, batch width and weight."""
        rows = []
        for number, (schedule, samples, batch, weight) in enumerate(self._recipe.levels):
            path = {"level": number, "step": schedule.phases[-1].fine.step, "steps": schedule.steps}
            rows.append(path | {"samples": samples, "batch": batch, "weight": weight})
        return Table(rows)

    def __repr__(self) -> str:
        status = f", NOT CONVERGED: {self.reason}" if self.reason else ""
        return f"Plan for d = {len(self._recipe.start)}{status}\n{self.levels}"


def _widest_batch(problem: Problem) -> int:
    numbers = _GPU_NUMBERS if problem.strategy.side_by_side else _CPU_NUMBERS
    dense = not (is_structured(problem.dynamics.spill) and is_structured(problem.dynamics.factor))
    return max(problem.width, numbers // problem.model.dim // GROUP * GROUP, _DENSE_WIDTH * dense)


def recipe_of(job: SomeJob, jumps: bool = False) -> Recipe:
    """The recipe that repeats a job's levels and sample counts."""
    skipped = job.estimator.first_level  # the check of the start is no level
    problem, inputs, by_level = job.problem, job.sampler.inputs, job.state.samples[skipped:]
    weights = level_weights(len(by_level)) if skipped else np.ones(len(by_level))
    widest, levels = _widest_batch(problem), []
    for number, (samples, weight) in enumerate(zip(by_level, weights.tolist())):
        batches = math.ceil(samples.target / widest)
        batch = min(widest, GROUP * math.ceil(samples.target / (GROUP * batches)))
        levels.append(PlannedLevel(job.kind(number + skipped).schedule, samples.target, batch, weight))
    width = problem.observable.width
    return Recipe(
        levels=tuple(levels),
        start=tuple(inputs.starts[0].tolist()),
        tour=None if inputs.order is None else problem.tour,
        scales=TimeScales.of(problem.scales),
        shape=problem.observable.shape,
        smoothing=None if width is None else tuple(width.tolist()),
        jumps=jumps,
    )


def planning_job(problem: Problem, method: Method | None, rtol: Accuracy, atol: Accuracy) -> SomeJob:
    """A job whose samples are those that a plan draws, which have no control variates."""
    method = check_method(method)
    if isinstance(method, AdaptiveMLMC):
        method = dataclasses.replace(method, control_variates=False)
    return make_job(problem, method, rtol, atol)


def plan(
    model: Model,
    f: UserFunction | None = None,
    *,
    rtol: Accuracy = 0.02,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Fix the steps, levels and batch sizes with which `expectation` reaches a tolerance near `model`.

    It runs on the host, costs about one estimate, and takes the arguments of `estimate`. The tolerance
    is for the value: for a plan sized to a gradient's accuracy, take `gradient(...).plan`.
    """
    job = planning_job(Problem(as_rbm(model), own_params(model, f), seed, differentiated=True), method, rtol, atol)
    cut = drive(job, check_seconds(max_seconds), progress)
    reason = job.reason if job.done else str(cut)
    if reason:
        warnings.warn(f"the plan does not reach the accuracy asked for: {reason}", AccuracyWarning, stacklevel=2)
    return Plan(recipe_of(job, has_jump(job.problem)), not reason, reason)


def expectation(model: Model, f: UserFunction | None, plan: Plan, key: noise.SeedLike) -> PyTree:
    """E f(Y) by a fixed plan. Pure: use it under jit, vmap, grad and jvp.

    `f` may close over traced values. There is no interval. A concrete model that is far from the
    plan's gives an `AccuracyWarning`, but nothing is checked on one that is traced, bounded or
    controlled: plan again when the model has moved far, and confirm a final answer with `estimate`.

    Examples:
        >>> import jaxrbm
        >>> model, mean = jaxrbm.families.harrison_tandem(), lambda y: y[0]
        >>> fixed = plan(model, mean, rtol=0.05)
        >>> round(float(expectation(model, mean, fixed, jax.random.key(0))), 1)
        0.5
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from jaxrbm.plan, not be {type(plan).__name__}")
    rbm, recipe = as_rbm(model), plan._recipe
    observable = trace(own_params(model, f), rbm.dim, rbm.dtype, faces=faces_of(rbm))
    if (rbm.dim, observable.shape) != (len(recipe.start), recipe.shape):
        raise InputError(
            f"the plan is for d = {len(recipe.start)} and an f of shape {recipe.shape}, "
            f"not d = {rbm.dim} and shape {observable.shape}"
        )
    is_known = not is_traced(rbm) and not needs_pilot(rbm)
    if is_known and (factor := recipe.scales.distance(TimeScales.of(scales_of(rbm)))) > _FAR:
        message = f"this model's time scales are {factor:.3g} times off its plan's, so the result may be far off"
        warnings.warn(f"{message}. Make a plan for this model.", AccuracyWarning, stacklevel=2)
    if observable.has_margin and recipe.smoothing is not None:
        observable = dataclasses.replace(observable, width=np.array(recipe.smoothing, rbm.dtype))
    value = _expectation(rbm, observable, noise.seed_words(key), recipe, device_strategy())
    if recipe.jumps or (observable.is_discrete and observable.width is None):
        value = _without_derivative(value, (rbm, observable.constants))
    return value if observable.layout is None else observable.layout.unflatten(value)


@jax.custom_jvp
def _without_derivative(value: Array, causes: object) -> Array:
    return value


@_without_derivative.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise InputError(JUMP_MESSAGE)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _expectation(model: RBM, f: Observable, words: UInt32[Array, "2"], recipe: Recipe, strategy: Strategy) -> Array:
    dynamics, order = dynamics_of(model, differentiable=True), None
    if recipe.tour is not None and not isinstance(dynamics.spill, LowRank):
        order = order_of(dynamics.spill, recipe.tour, values_known=False)
    inputs = Inputs(dynamics, f, jnp.asarray(np.array([recipe.start], model.dtype)), order)
    total = jnp.zeros(f.size, model.dtype)
    for stream, level in enumerate(recipe.levels):
        total += level.weight * _level_mean(level, inputs, words, stream, strategy)
    return total.reshape(f.shape)


def _level_mean(
    level: PlannedLevel, inputs: Inputs, words: UInt32[Array, "2"], stream: int, strategy: Strategy
) -> Float[Array, " outputs"]:
    schedule, d = level.schedule, inputs.starts.shape[1]
    kernel = Kernel.of(schedule, strategy.loops(schedule.most_iterations))

    def add_batch(total: Array, first: Array) -> tuple[Array, None]:
        indices = first + jnp.arange(level.batch, dtype=jnp.uint32)
        values = kernel.sample_values(inputs, noise.sample_keys(words, stream, indices), schedule)
        return total + jnp.where(indices[None] < level.samples, values, 0).sum(axis=1) / level.samples, None

    too_much = level.samples * d * 4 * math.sqrt(schedule.steps) > _STORED_NUMBERS
    add = jax.checkpoint(add_batch, prevent_cse=False) if too_much else add_batch
    firsts = jnp.arange(0, level.samples, level.batch, dtype=jnp.uint32)
    return jnp.asarray(jax.lax.scan(add, jnp.zeros(inputs.observable.size, inputs.starts.dtype), firsts)[0])
