"""The derivative of a plan's means, as a rule for JAX. It runs the tapes of `paths/linearised.py`, as `gradient` does.

For one output, each batch's adjoint follows its paths at once, and the value comes with its whole gradient. With more
outputs the cotangent is known only after the value, so the paths run again, for a tangent or for an adjoint.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxrbm.execution.spares import size_of
from jaxrbm.functions.shards import varying_with
from jaxrbm.gradients.planned import Means, PlannedBatch, Task, over_batches, plain_means
from jaxrbm.paths import folds
from jaxrbm.paths.blocks import PathPair
from jaxrbm.paths.folds import Fold
from jaxrbm.paths.kernels import Kernel, Progress, Walk
from jaxrbm.paths.linearised import Adjoint, Linearised
from jaxrbm.paths.loops import StaticLoops, row_of, with_row
from jaxrbm.paths.moving import Differentiable, like
from jaxrbm.paths.observer import Totals
from jaxrbm.paths.records import Record, Visits
from jaxrbm.paths.schedule import Setting
from jaxrbm.shapes import Count

PerOutput = Float[Array, " outputs"]
Tree = TypeVar("Tree")

_CPU_TAPE_BYTES, _GPU_TAPE_BYTES = 2**27, 2**31
_TANGENT_STRETCHES = 4  # of the tape, which a tangent reads at once and never again


@jax.custom_jvp
def means(task: Task) -> Means:
    """The means of a plan's samples. Their `value` has a derivative by the dynamics and by what f captures."""
    return plain_means(task)


def _means_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Means, Means]:
    (task,), change = primals, _moving_part(tangents[0])
    functions = [f.program for f in (task.observer.f, *task.inputs.dynamics.functions)]
    is_reverse_only = any(function.is_reverse_only for function in functions)
    if not jax.tree.leaves(change):
        found = plain_means(task)
        tangent = jnp.zeros_like(found.value)
    elif any(function.has_loop for function in functions) and not _has_reverse_mode(task, change):
        found, tangent = plain_means(task), _pushed(task, change)
    elif task.observer.f.size == 1 or is_reverse_only:
        found, tangent = _by_whole_jacobian(task, change)
    else:
        found, tangent = plain_means(task), _in_either_mode(task, change)
    return found, jax.tree.map(jnp.zeros_like, found)._replace(value=tangent)


means.defjvp(_means_jvp, symbolic_zeros=True)


def _moving_part(tangent: Task) -> Differentiable:
    """The tangents of the numbers that move, with None for all the others."""
    numbers = folds.numbers_of(tangent.inputs.dynamics, tangent.observer)
    # `own` only couples the levels, whose means do not depend on it.
    numbers = numbers._replace(dynamics=numbers.dynamics._replace(own=None))
    moving: Differentiable = jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, numbers)
    return moving


def _no_gradient(task: Task, change: Differentiable) -> Differentiable:
    """Zeros for the numbers that move."""
    zeros: Differentiable = jax.tree.map(
        jnp.zeros_like, like(change, folds.numbers_of(task.inputs.dynamics, task.observer))
    )
    return varying_with(task.words, zeros)


def _has_reverse_mode(task: Task, change: Differentiable) -> bool:
    cotangent = jnp.ones(task.observer.f.size, task.inputs.starts.dtype)
    try:
        jax.eval_shape(_pulled, task, cotangent, _no_gradient(task, change))
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _by_whole_jacobian(task: Task, change: Differentiable) -> tuple[Means, PerOutput]:
    """The means and their tangent, from the gradient of each output. JAX transposes the product with `change`."""
    rows = varying_with(task.words, jnp.eye(task.observer.f.size, dtype=task.inputs.starts.dtype))
    pull = functools.partial(_one_after_another(_pulled, task), task, gradient=_no_gradient(task, change))
    if len(rows) == 1:
        found, jacobian = jax.tree.map(lambda x: x[None], pull(rows[0]))
    else:
        found, jacobian = lax.map(pull, rows)
    terms = jax.tree.map(lambda slopes, own: (slopes * own[None]).reshape(len(rows), -1).sum(axis=1), jacobian, change)
    return jax.tree.map(lambda x: x[0], found), functools.reduce(jnp.add, jax.tree.leaves(terms))


def _in_either_mode(task: Task, change: Differentiable) -> PerOutput:
    """The tangent, as a linear map that JAX can transpose. Only the mode in use is compiled.

    JAX takes a map and its transpose from `custom_linear_solve`. So the map A is stated as the solution of the
    triangular system x = change, y - A x = 0, whose own matrix only a second derivative would read.
    """
    nothing = _no_gradient(task, change)
    no_value = varying_with(task.words, jnp.zeros(task.observer.f.size, task.inputs.starts.dtype))
    # The right side is one vector, since JAX transposes a solve only if all of that is a tangent.
    right, unravel = ravel_pytree((change, no_value))

    def solve(_: object, right: Array) -> Array:
        x, y = unravel(right)
        return jnp.asarray(ravel_pytree((x, y + _pushed(task, x)))[0])

    def solve_transposed(_: object, right: Array) -> Array:
        by_x, by_y = unravel(right)
        gradient = _one_after_another(_pulled, task)(task, by_y, gradient=nothing)[1]
        return jnp.asarray(ravel_pytree((jax.tree.map(jnp.add, by_x, gradient), by_y))[0])

    tangent: PerOutput = unravel(lax.custom_linear_solve(lambda x: x, right, solve, solve_transposed))[1]
    return tangent


def _one_after_another(function: Callable[..., Tree], task: Task) -> Callable[..., Tree]:
    """`function`, whose calls under `vmap` take turns on a CPU. Side by side, each would need a tape of its own."""
    if isinstance(task.tables[0].loops, StaticLoops):
        return function
    in_turn = jax.custom_batching.sequential_vmap(function)
    return lambda task, cotangent, gradient: in_turn(task, cotangent, gradient)


@dataclasses.dataclass(frozen=True)
class _Segments:
    """A batch's stretches, cut into segments of `length` whose tape fits in memory."""

    batch: PlannedBatch
    kernel: Kernel
    length: int

    @classmethod
    def of(cls, batch: PlannedBatch, moving: Differentiable, longest: int | None = None) -> "_Segments":
        fields = tuple(name for name, field in moving.dynamics._asdict().items() if jax.tree.leaves(field))
        kernel, room = batch.kernel(fields), len(batch.settings.first)
        budget = _GPU_TAPE_BYTES if isinstance(batch.loops, StaticLoops) else _CPU_TAPE_BYTES
        fitting = budget // size_of(kernel.record_shapes(batch.task.inputs, batch.zeros()[0], 1))
        # Segments are slices of one length, so that length must divide the table's.
        lengths = range(1, max(1, min(fitting, longest or room)) + 1)
        return cls(batch, kernel, max(length for length in lengths if room % length == 0))

    @property
    def most(self) -> int:
        """The segments that the table has room for."""
        return len(self.batch.settings.first) // self.length

    def beginning(self) -> Progress:
        """The batch before its first stretch, with a record of one segment to write over."""
        first = self.batch.beginning()
        shapes = self.kernel.record_shapes(self.batch.task.inputs, first.walk, self.length)
        record: Record = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return first._replace(record=varying_with(self.batch.keys, record))

    def stretches(self, number: Count) -> tuple[Setting, Count]:
        """The settings of a segment, and how many of them are in use. None are, before the first segment."""
        first = number * self.length
        settings = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, self.length), self.batch.settings)
        return settings, jnp.where(number < 0, 0, jnp.minimum(self.batch.stretches - first, self.length))

    def each(self, body: Callable[[Count, Tree], Tree], state: Tree, reverse: bool = False) -> Tree:
        """Apply `body` with the number of each segment in use."""
        if self.most == 1:
            return body(jnp.zeros((), jnp.int32), state)
        count = (self.batch.stretches + (self.length - 1)) // self.length
        return self.batch.loops.each(count, self.most, body, state, reverse=reverse)


def _pushed(task: Task, change: Differentiable) -> PerOutput:
    """The tangent of the estimate."""
    inputs, observer = task.inputs, task.observer

    def run(batch: PlannedBatch, total: PerOutput) -> tuple[Progress, PerOutput]:
        segments = _Segments.of(batch, change, _TANGENT_STRETCHES)
        linear = Linearised.of(segments.kernel, inputs, batch.keys)
        fold = Fold.of(batch.loops, batch.is_grid, inputs.dynamics, observer)

        def segment(number: Count, state: tuple[Progress, Walk, Totals]) -> tuple[Progress, Walk, Totals]:
            stretches = segments.stretches(number)
            now = batch.advance(segments.kernel, *stretches, state[0])
            assert now.record is not None and now.record.tape is not None
            blank: Visits = jax.tree.map(jnp.zeros_like, now.record.visits)
            walk, visits = linear.push_forward(change.dynamics, *stretches, now.record.tape, state[1], blank)
            return now, walk, fold.push_forward(change, *stretches, now.record.visits, visits, state[2])

        walk, totals = batch.zeros()
        walk = folds.push_start(inputs, observer, batch.keys, change.dynamics, walk._replace(missing=None))
        last, walk, totals = segments.each(segment, (segments.beginning(), walk, totals))
        values = folds.push_correction(
            inputs, observer.controls, batch.control_share, last.walk, change.dynamics, walk, totals.values
        )
        return last, total + jnp.sum(values[0] * batch.shares[None], axis=1)

    return over_batches(task, run, jnp.zeros(observer.f.size, inputs.starts.dtype))[1]


def _pulled(task: Task, cotangent: PerOutput, gradient: Differentiable) -> tuple[Means, Differentiable]:
    """The means, and `gradient` plus that of the estimate's product with `cotangent`."""
    in_one_group = jax.tree.map(lambda x: x[None], gradient)
    found, in_one_group = over_batches(task, functools.partial(_pull_batch, cotangent), in_one_group)
    return found, jax.tree.map(lambda x: x[0], in_one_group)


def _pull_batch(by_output: PerOutput, batch: PlannedBatch, gradient: Differentiable) -> tuple[Progress, Differentiable]:
    inputs, observer, segments = batch.task.inputs, batch.task.observer, _Segments.of(batch, gradient)
    linear = Linearised.of(segments.kernel, inputs, batch.keys, groups=1)
    fold = Fold.of(batch.loops, batch.is_grid, inputs.dynamics, observer)
    by_value = by_output[:, None] * batch.shares[None]
    cotangent = jnp.stack([by_value, jnp.zeros_like(by_value)])

    def forwards(number: Count, state: tuple[Progress, PathPair]) -> tuple[Progress, PathPair]:
        now, checkpoints = state
        checkpoints = with_row(checkpoints, now.walk.paths, number)
        return batch.advance(segments.kernel, *segments.stretches(number), now), checkpoints

    first = segments.beginning()
    blank = PathPair(*(jnp.zeros_like(y, shape=(segments.most, *y.shape)) for y in first.walk.paths))
    last, checkpoints = segments.each(forwards, (first, varying_with(batch.keys, blank)))

    def backwards(number: Count, state: tuple[Record, Walk, Differentiable]) -> tuple[Record, Walk, Differentiable]:
        """Take the adjoint back through a segment, whose record is at hand. Then make that of the one before."""
        record, (settings, count) = state[0], segments.stretches(number)

        def stretch(number: Count, state: tuple[Walk, Differentiable]) -> tuple[Walk, Differentiable]:
            assert record.tape is not None
            setting = row_of(settings, number)
            by_visits, gradient = fold.pull_stretch(cotangent, setting, row_of(record.visits, number), state[1])
            adjoint = linear.pull_stretch(setting, record.tape, number, by_visits, Adjoint(state[0], gradient.dynamics))
            return adjoint.walk, gradient._replace(dynamics=adjoint.gradient)

        walk, gradient = batch.loops.each(count, segments.length, stretch, state[1:], reverse=True)
        if segments.most == 1:
            return record, walk, gradient
        # The tape depends on the paths alone, so the rest of the walk may be the last one's.
        earlier = last.walk._replace(paths=row_of(checkpoints, jnp.maximum(number - 1, 0)))
        again = batch.advance(segments.kernel, *segments.stretches(number - 1), Progress(earlier, None, record))
        assert again.record is not None
        return again.record, walk, gradient

    walk, by_dynamics = folds.pull_correction(
        inputs, observer.controls, batch.control_share, last.walk, cotangent, gradient.dynamics, groups=1
    )
    assert last.record is not None
    state = varying_with(batch.keys, (last.record, walk, gradient._replace(dynamics=by_dynamics)))
    _, walk, gradient = segments.each(backwards, state, reverse=True)
    by_dynamics = folds.pull_start(inputs, observer, batch.keys, walk, gradient.dynamics, groups=1)
    return last, gradient._replace(dynamics=by_dynamics)
