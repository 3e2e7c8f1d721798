"""Plans: an estimator with all its choices fixed, as a pure function that JAX can transform."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.estimators.adaptive import AdaptiveJob
from jaxrbm.estimators.errorbars import level_weights
from jaxrbm.estimators.estimate import Method, check_method, check_seconds, make_job
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.streams import Sampling
from jaxrbm.execution.driver import drive
from jaxrbm.execution.runner import local_devices
from jaxrbm.gradients.jumps import JUMP_MESSAGE, has_jump
from jaxrbm.model.matrices import is_structured
from jaxrbm.model.rbm import RBM, as_rbm
from jaxrbm.paths import noise
from jaxrbm.paths.blocks import Inputs
from jaxrbm.paths.dynamics import prepare
from jaxrbm.paths.observable import Observable, trace
from jaxrbm.paths.phases import Phase, sample_values
from jaxrbm.report.table import Table

_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**12, 2**18
_STORED_NUMBERS = 2**26  # that reverse mode may keep for all batches of a level at once


@dataclasses.dataclass(frozen=True)
class Level:
    """`samples` of these phases, `batch` at a time. Their mean counts `weight` times in the estimate."""

    phases: tuple[Phase, ...]
    samples: int
    batch: int
    weight: float

    @property
    def steps(self) -> int:
        return sum(phase.steps for phase in self.phases)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `expectation` runs. It is static: pass it through jit freely.

    Attributes:
        converged, reason: whether the planning run reached its tolerance, and why not.
    """

    _levels: tuple[Level, ...]
    _start: tuple[float, ...]
    _shape: tuple[int, ...]
    _smoothing: tuple[float, ...] | None
    _jumps: bool
    converged: bool
    reason: str

    @property
    def levels(self) -> Table:
        """Each level's step, steps in a path, samples, batch width and weight."""
        return Table(
            [
                {"level": n, "step": level.phases[-1].step, "steps": level.steps}
                | {"samples": level.samples, "batch": level.batch, "weight": level.weight}
                for n, level in enumerate(self._levels)
            ]
        )

    def __repr__(self) -> str:
        return (
            f"Plan for d = {len(self._start)}{f', NOT CONVERGED: {self.reason}' if self.reason else ''}\n{self.levels}"
        )


def _widest_batch(problem: Problem) -> int:
    elements = _CPU_ELEMENTS if local_devices()[0].platform == "cpu" else _ACCELERATOR_ELEMENTS
    # Reverse mode adds to a dense matrix's gradient at every step, a cost that the batch shares.
    dense = not (is_structured(problem.dynamics.spill) and is_structured(problem.dynamics.factor))
    return max(problem.width, elements // problem.model.dim // 32 * 32, 128 * dense)


def plan_of(job: Sampling, reason: str, jumps: bool = False) -> Plan:
    """The plan that repeats a job's levels and sample counts."""
    skipped = int(isinstance(job, AdaptiveJob))  # the start check is no level
    problem, streams = job.problem, job.streams[skipped:]
    weights = level_weights(len(streams)) if skipped else np.ones(len(streams))
    widest, levels = _widest_batch(problem), []
    for n, (stream, weight) in enumerate(zip(streams, weights.tolist())):
        batches = -(-stream.target // widest)
        batch = min(widest, 32 * -(-stream.target // (32 * batches)))
        levels.append(Level(job.phases(n + skipped), stream.target, batch, weight))
    smoothing = None if problem.observable.width is None else tuple(problem.observable.width.tolist())
    return Plan(
        tuple(levels),
        tuple(job.source.starts[0].tolist()),
        problem.observable.shape,
        smoothing,
        jumps,
        not reason,
        reason,
    )


def planning_job(problem: Problem, method: Method | None, rtol: float, atol: Any) -> Sampling:
    """A job whose samples are those that a plan draws: smoothed, and without control variates."""
    method = check_method(method)
    if isinstance(method, AdaptiveMLMC):
        method = dataclasses.replace(method, control_variates=False)
    problem.smooth()
    return make_job(problem, method, rtol, atol, stratified=True)


def plan(
    model: Any,
    f: Callable[..., Any] | None = None,
    *,
    rtol: float = 0.02,
    atol: Any = 0.0,
    seed: Any = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Fix the steps, levels and batch sizes with which `expectation` reaches a tolerance near `model`.

    It runs on the host, costs about one estimate, and takes the arguments of `estimate`. The tolerance
    is for the value: for a plan sized to a gradient's accuracy, take `gradient(...).plan`.
    """
    job = planning_job(Problem(as_rbm(model), f, seed), method, rtol, atol)
    cut = drive(job, check_seconds(max_seconds), progress)
    reason = job.reason if job.done else str(cut)
    if reason:
        warnings.warn(f"the plan does not reach the accuracy asked for: {reason}", AccuracyWarning, stacklevel=2)
    return plan_of(job, reason, has_jump(job.problem))


def expectation(model: Any, f: Callable[..., Any] | None, plan: Plan, key: Any) -> jax.Array:
    """E f(Y) by a fixed plan. Pure: use it under jit, vmap, grad and jvp.

    `f` may close over traced values. Nothing is checked on a traced model, and there is no interval:
    plan again when the model has moved far, and confirm a final answer with `estimate`.

    >>> import jaxrbm
    >>> model, mean = jaxrbm.families.harrison_tandem(), lambda y: y[0]
    >>> fixed = plan(model, mean, rtol=0.05)
    >>> round(float(expectation(model, mean, fixed, jax.random.key(0))), 1)
    0.5
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plan must come from jaxrbm.plan, not be {type(plan).__name__}")
    model = as_rbm(model)
    observable = trace(f, model.dim, model.dtype)
    if (model.dim, observable.shape) != (len(plan._start), plan._shape):
        raise InputError(
            f"the plan is for d = {len(plan._start)} and an f of shape {plan._shape}, "
            f"not d = {model.dim} and shape {observable.shape}"
        )
    is_event = observable.program.comparison() is not None
    if is_event and plan._smoothing is not None:
        observable = dataclasses.replace(observable, width=np.array(plan._smoothing, model.dtype))
    value = _expectation(model, observable, noise.seed_words(key), plan)
    discrete = is_event or not jnp.issubdtype(observable.program.output.dtype, jnp.floating)
    if plan._jumps or (discrete and observable.width is None):
        return _without_derivative(value, (model, observable.constants))
    return value


@jax.custom_jvp
def _without_derivative(value: jax.Array, causes: Any) -> jax.Array:
    return value


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(JUMP_MESSAGE)


@jax.jit
def _expectation(model: RBM, observable: Observable, words: jax.Array, plan: Plan) -> jax.Array:
    inputs = Inputs(prepare(model, differentiable=True), observable)
    start = jnp.asarray(np.array(plan._start, model.dtype))
    total = jnp.zeros(observable.size, model.dtype)
    for stream, level in enumerate(plan._levels):
        add: Callable[..., Any] = functools.partial(_add_batch, level, stream, inputs, words, start)
        if level.samples * model.dim * 4 * level.steps**0.5 > _STORED_NUMBERS:
            add = jax.checkpoint(add, prevent_cse=False)
        total = jax.lax.scan(add, total, jnp.arange(0, level.samples, level.batch, dtype=jnp.uint32))[0]
    return total.reshape(observable.shape)


def _add_batch(
    level: Level,
    stream: int,
    inputs: Inputs,
    words: jax.Array,
    start: jax.Array,
    total: jax.Array,
    first: jax.Array,
) -> tuple[jax.Array, None]:
    indices = first + jnp.arange(level.batch, dtype=jnp.uint32)
    values = sample_values(level.phases, inputs, noise.sample_keys(words, stream, indices), start)
    counted = jnp.where(indices[None] < level.samples, values, 0)
    return total + level.weight / level.samples * counted.sum(axis=1), None
