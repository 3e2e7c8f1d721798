"""The linear complementarity problem (LCP) of one step: the least push that keeps a path inside.

It is posed on the faces. Each has a distance from the path, a move toward or away from the path, and a push:

    after = distance + move + push - Q push,    push >= 0,

and a face pushes just enough that the lowest point of the way to `after` is not below 0.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.model.matrices import structure
from jaxrbm.paths.iteration import Iteration
from jaxrbm.paths.loops import Loops, varying_with
from jaxrbm.shapes import Count, Faces


class Step(NamedTuple):
    """What one step asks of the faces.

    Attributes:
        distance: from the path to each face, before the step.
        move: the change of that distance if nothing pushed.
        variance: of the move. With it, the way over the step is a Brownian bridge; with None, a line.
        exponential: the Exp(1) variable that draws the bridge's lowest point. It carries no derivative.
    """

    distance: Faces
    move: Faces
    variance: Float[Array, "faces 1"] | None = None
    exponential: Faces | None = None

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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _push(loops: Loops, iteration: Iteration, step: Step, guess: Array, count: Count) -> tuple[Faces, Faces]:
    """The push, and what it takes from each face's move."""
    push = iteration.solve(_needed, step.operands, guess, count, loops)
    return push, iteration.spilled(push)


@_push.defjvp
def _push_jvp(
    loops: Loops, primals: tuple[Iteration, Step, Array, Count], tangents: tuple[Iteration, Step, Array, Count]
) -> tuple[tuple[Faces, Faces], tuple[Faces, Faces]]:
    """Differentiate the fixed point, so that no iterate is stored and the count may be traced.

    Reverse mode stores each array that multiplies a tangent, so those are kept few.
    """
    iteration, step, guess, count = primals
    push, taken = _push(loops, *primals)
    change = tangents[1]
    taken_change = jax.jvp(lambda spill: structure(spill).apply(push), (iteration.spill,), (tangents[0].spill,))[1]
    active = _shortfall(taken, *step.operands) > 0
    # Where a face is active, its push changes by -(slope * the change of its net move + direct).
    slope = active.astype(push.dtype)
    direct = change.distance
    if step.exponential is not None and change.variance is not None:
        net = step.move - taken
        root = jnp.sqrt(net * net + step.operands[2])
        inverse = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1), 0)
        slope = slope * (1 - net * inverse) / 2
        direct = direct - change.variance * (step.exponential * inverse / 2)
    source = -(slope * (change.move - taken_change) + jnp.where(active, direct, 0))
    spilled = structure(iteration.spill).apply_for_reverse
    nothing = jnp.zeros_like(guess)

    def solve(_: object, right: Faces) -> Faces:
        """x = right + slope Q x."""
        return iteration.solve(lambda taken, b, s: b + s * taken, (right, slope), nothing, count, loops)

    def solve_transposed(_: object, right: Faces) -> Faces:
        """x = right + Q^T z, where z = slope x."""
        turned = iteration.transposed()
        z = turned.solve(lambda taken, b, s: s * (b + taken), (right, slope), nothing, count, loops)
        return right + turned.spilled(z)

    push_change = lax.custom_linear_solve(lambda x: x - slope * spilled(x), source, solve, solve_transposed)
    return (push, taken), (push_change, taken_change + spilled(push_change))


@functools.partial(jax.jit, static_argnums=0)  # traced once, however often a kernel is transformed
def reflect(loops: Loops, iteration: Iteration, step: Step, count: Count, guess: Array | None = None) -> Reflection:
    """Solve a step's LCP by `count` iterations, from the push `guess` (a column) or from none.

    The state is not clipped, which conserves mass: the next step finishes what this one left.
    """
    guess = jnp.zeros_like(step.distance[:, :1]) if guess is None else guess
    push, taken = _push(loops, *varying_with(step, (iteration, step, guess, count)))
    return Reflection((step.distance + (step.move - taken)) + push, push)
