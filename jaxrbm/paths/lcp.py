"""The linear complementarity problem (LCP) of one step: the least push that keeps a path inside.

It is posed on the faces. Each has a distance from the path, a move toward or away from the path, and a push:

    after = distance + move + push - Q push,    push >= 0,

and a face pushes just enough that the lowest point of the way to `after` is not below 0.

A step is linear once each face's slope is known. `linearised` is that linear map, and every derivative of a path,
forwards or backwards, goes through it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.functions.shards import varying_with
from jaxrbm.model.matrices import structure
from jaxrbm.paths.iteration import Iteration
from jaxrbm.paths.loops import Loops
from jaxrbm.shapes import Count, Faces, States

FaceVariances = Float[Array, "faces #samples"]  # one column if they are the same for all
_Pair = tuple[Faces, Faces]

_LEAST_SLOPE = 1e-12


class Step(NamedTuple):
    """What one step asks of the faces.

    Attributes:
        distance: from the path to each face, before the step.
        move: the change of that distance if nothing pushed.
        variance: of the move. With it, the way over the step is a Brownian bridge; with None, a line.
        exponential: the Exp(1) variable that draws the bridge's lowest point. It carries no derivative.
        unpushed: the state after the step if nothing pushed, unless the distances hold the state. No LCP reads it.
    """

    distance: Faces
    move: Faces
    variance: FaceVariances | None = None
    exponential: Faces | None = None
    unpushed: States | None = None

    @property
    def operands(self) -> tuple[Faces, ...]:
        """The arguments of `_needed` after its first."""
        if self.variance is None or self.exponential is None:
            return self.distance, self.move
        return self.distance, self.move, 2 * jnp.maximum(self.variance, 0) * self.exponential


class Reflection(NamedTuple):
    """The distances after a step, and its push."""

    after: Faces
    push: Faces

    def net(self, step: Step) -> Faces:
        """The step's move, less what the other faces' pushes took from it."""
        return self.after - self.push - step.distance

    def missing(self, step: Step) -> Faces:
        """The residual: how far each push is from what its face needs, given the other pushes."""
        step, done = lax.stop_gradient((step, self))
        return jnp.abs(_needed(step.move - done.net(step), *step.operands) - done.push)


def _shortfall(taken: Array, distance: Array, move: Array, spread: Array | None = None) -> Array:
    """How far the path would cross a face, once the other faces' pushes have `taken` from its move.

    The lowest point of a Brownian bridge from 0 to a is (a - sqrt(a^2 + spread)) / 2, where
    spread = 2 variance E.
    """
    net = move - taken
    end = distance + net
    return -end if spread is None else (net + jnp.sqrt(net * net + spread)) / 2 - end


def _needed(taken: Array, distance: Array, move: Array, spread: Array | None = None) -> Array:
    return jnp.maximum(_shortfall(taken, distance, move, spread), 0)


class Slopes(NamedTuple):
    """How each face's push responds to its step. Both are 0 where the face does not push.

    Attributes:
        by_move: by how much the push falls as the net move rises, from 0 to 1.
        by_variance: by how much it rises with the variance. None if that is not needed.
    """

    by_move: Faces
    by_variance: Faces | None = None


def slopes_of(step: Step, taken: Faces) -> Slopes:
    """The slopes of a step from whose moves the other faces' pushes have `taken` so much."""
    pushes = _shortfall(taken, *step.operands) > 0
    if step.exponential is None:
        return Slopes(pushes.astype(taken.dtype))
    net = step.move - taken
    root = jnp.sqrt(net * net + step.operands[2])
    inverse = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1), 0)
    # The slope also marks the faces that push, so round-off must not make it 0.
    by_move = jnp.maximum((1 - net * inverse) / 2, _LEAST_SLOPE)
    return Slopes(jnp.where(pushes, by_move, 0), jnp.where(pushes, step.exponential * inverse / 2, 0))


def linearised(
    loops: Loops, iteration: Iteration, slopes: Slopes, count: Count, change: Step, spilled: Faces
) -> Reflection:
    """The change of a step's outcome, from a `change` of the step. It is linear, and JAX can transpose it.

    `spilled` is the change of Q times the step's push. The fixed point is differentiated, and not its
    iterations, so no iterate is stored and their `count` may be traced.
    """
    slope = slopes.by_move
    source = -(slope * change.move + jnp.where(slope > 0, change.distance, 0))
    if slopes.by_variance is not None and change.variance is not None:
        source += slopes.by_variance * change.variance
    nothing = jnp.zeros_like(slope[:, :1])

    # The unknowns are the changes of the push, and of what the pushes take from each move.
    def equations(unknowns: _Pair) -> _Pair:
        push, taken = unknowns
        return push - slope * taken, taken - structure(iteration.spill).apply(push)

    def passed_on(iteration: Iteration, own: Faces) -> Faces:
        """The solution x of x = slope (own + Q x). The two directions share it, so they are exact transposes."""
        return iteration.solve(lambda taken, own, slope: slope * (own + taken), (own, slope), nothing, count, loops)

    def solve(_: object, right: _Pair) -> _Pair:
        source, spilled = right
        own = source + slope * spilled
        push = own + passed_on(iteration, iteration.spilled(own))
        return push, spilled + iteration.spilled(push)

    def solve_transposed(_: object, right: _Pair) -> _Pair:
        by_push, by_taken = right
        turned = iteration.transposed()
        own = by_push + turned.spilled(by_taken)
        by_source = own + turned.spilled(passed_on(turned, own))
        return by_source, by_taken + slope * by_source

    push, taken = lax.custom_linear_solve(equations, (source, spilled), solve, solve_transposed)
    return Reflection(change.distance + (change.move - taken) + push, push)


def _solved(loops: Loops, iteration: Iteration, step: Step, guess: Array, count: Count) -> tuple[Reflection, Faces]:
    """A step's outcome, and what its pushes take from each face's move."""
    push = iteration.solve(_needed, step.operands, guess, count, loops)
    taken = iteration.spilled(push)
    return Reflection((step.distance + (step.move - taken)) + push, push), taken


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _reflect(loops: Loops, iteration: Iteration, step: Step, guess: Array, count: Count) -> Reflection:
    return _solved(loops, iteration, step, guess, count)[0]


@_reflect.defjvp
def _reflect_jvp(
    loops: Loops, primals: tuple[Iteration, Step, Array, Count], tangents: tuple[Iteration, Step, Array, Count]
) -> tuple[Reflection, Reflection]:
    iteration, step, _, count = primals
    done, taken = _solved(loops, *primals)
    _, spilled = jax.jvp(lambda spill: structure(spill).apply(done.push), (iteration.spill,), (tangents[0].spill,))
    # JAX transposes a linear solve only if all its right side is a tangent. In one array, no part is a constant 0.
    change = tangents[1]
    variance = jnp.zeros_like(spilled) if change.variance is None else change.variance
    *posed, spilled = jnp.stack(jnp.broadcast_arrays(change.distance, change.move, variance, spilled))
    return done, linearised(loops, iteration, slopes_of(step, taken), count, Step(*posed), spilled)


def _guessed(step: Step, guess: Array | None) -> Array:
    return jnp.zeros_like(step.distance[:, :1]) if guess is None else guess


def reflect(loops: Loops, iteration: Iteration, step: Step, count: Count, guess: Array | None = None) -> Reflection:
    """Solve a step's LCP by `count` iterations, from the push `guess` (a column) or from none.

    The state is not clipped, which conserves mass: the next step finishes what this one left.
    """
    done: Reflection = _reflect(loops, *varying_with(step, (iteration, step, _guessed(step, guess), count)))
    return done


def reflect_with_slopes(
    loops: Loops, iteration: Iteration, step: Step, count: Count, guess: Array | None = None
) -> tuple[Reflection, Slopes]:
    """`reflect`, for a kernel that keeps the slopes on a tape and that JAX does not differentiate."""
    done, taken = _solved(loops, *varying_with(step, (iteration, step, _guessed(step, guess), count)))
    return done, slopes_of(step, taken)
