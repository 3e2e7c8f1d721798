"""One step of a batch of paths: its noise, its LCP, and what f sees of it."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxrbm.functions.observable import Observable
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import Matrix, Sparse, structure
from jaxrbm.model.structure import matmul
from jaxrbm.paths import noise
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.iteration import Iteration, iteration_of
from jaxrbm.paths.lcp import Reflection, Step, reflect
from jaxrbm.paths.loops import Loops, TracedLoops
from jaxrbm.paths.martingales import Controls, times
from jaxrbm.paths.order import Order
from jaxrbm.shapes import Block, Count, Faces, Keys, Scalar, States, Values

Move = Float[Array, "d #samples"]  # one column if it is the same for all


class Transient(NamedTuple):
    """Makes a kernel run from given states, and observe f only at given times.

    Attributes:
        states: from which each path draws its start, unless the dynamics have their own.
        slots: for each output, the number of the time at which it is observed.
    """

    states: Float[Array, "states d"]
    slots: Int[Array, " outputs"]


class Inputs(NamedTuple):
    """All that a kernel knows of a problem.

    Attributes:
        starts: the low and the high state from which a sample may start.
        order: of the LCP's iterations; with None, all faces are updated at once.
        push_rates: a guess at each face's mean rate of pushing, from which the iterations start.
        inverse: R^-1 for the control variates and the score, where it is cheap.
        score: makes the paths of a batch one weighted ensemble, which is ranked by this comparison's first margin.
        controls: correct f on the device, so that its derivatives are corrected too.
    """

    dynamics: Dynamics
    observable: Observable
    starts: Float[Array, "2 d"]
    order: Order | None = None
    push_rates: Float[Array, " faces"] | None = None
    inverse: Matrix | None = None
    score: Observable | None = None
    controls: Controls | None = None
    transient: Transient | None = None


class Noise(NamedTuple):
    """The noise of some steps: C dB, a standard normal for each station and an Exp(1) variable for each face."""

    shock: Block
    normal: Block
    exponential: Block


@dataclasses.dataclass(frozen=True)
class Walker:
    """Steps the paths of a batch of samples, whose noise `keys` name."""

    inputs: Inputs
    keys: Keys
    loops: Loops
    iteration: Iteration
    pinned: Bool[Array, " d"]  # worked out once, since XLA would not lift it out of a branch

    @classmethod
    def of(cls, inputs: Inputs, keys: Keys, loops: Loops) -> Walker:
        if inputs.controls is not None:
            inputs = inputs._replace(controls=inputs.controls.following(inputs.dynamics, inputs.inverse))
        return cls(inputs, keys, loops, iteration_of(inputs.dynamics.spill, inputs.order), inputs.dynamics.pinned)

    def noise(self, steps: Int[Array, " steps"], h: Scalar) -> Noise:
        """The noise of these steps, of length h. One product with C serves them all."""
        dynamics = self.inputs.dynamics
        d, k = dynamics.factor.shape
        counts, on_cpu = (max(d, k), len(dynamics.pivots)), isinstance(self.loops, TracedLoops)
        normals, exponentials = noise.draw(self.keys, steps, *counts, dynamics.drift.dtype, on_cpu)
        if isinstance(dynamics.factor, Sparse):
            # This divides by 1. XLA would make a normal again for each entry that reads it, but keeps a quotient.
            normals = normals / jnp.where(jnp.isnan(normals), 2, 1).astype(normals.dtype)
        own = normals[:d] if dynamics.own is None else times(lax.stop_gradient(dynamics.own), normals)
        return Noise(jnp.sqrt(h) * times(dynamics.factor, normals[:k]), own, exponentials)

    def pose(self, y: States, shock: States, h: Scalar, exponential: Faces | None, time: Scalar | float = 0.0) -> Step:
        """The LCP of a step of length h from `y` at this time. Without `exponential` it is the grid scheme's."""
        dynamics = self.inputs.dynamics
        distance, move, variance = y, shock + self._drifted(y, h, time), h * dynamics.variance[:, None]
        if dynamics.upper is not None:
            distance = jnp.concatenate([y, dynamics.upper[:, None] - y])
            move, variance = jnp.concatenate([move, -move]), jnp.concatenate([variance, variance])
        return Step(distance, move, None if exponential is None else variance, exponential)

    def _drifted(self, y: States, h: Scalar, time: Scalar | float) -> Move:
        """A drift may be unbounded at a face. So a step takes it no further than from the low start to the high one."""
        dynamics, starts = self.inputs.dynamics, self.inputs.starts
        if dynamics.steering is None:
            return h * dynamics.drift[:, None]
        farthest = jnp.where(starts[-1] > starts[0], starts[-1] - starts[0], jnp.inf)[:, None]
        middle = jnp.full((1, y.shape[1]), time + h / 2, y.dtype) if dynamics.steering.faces else None
        return jnp.clip(h * dynamics.steering(self.inside(y), 1.0, middle), -farthest, farthest)

    def start(self, which: Count) -> Move:
        """The low or the high start. At finite times each path draws its own, by its key."""
        dynamics, transient = self.inputs.dynamics, self.inputs.transient
        if transient is None:
            return self.inputs.starts[which, :, None]
        states = jnp.asarray(transient.states if dynamics.start is None else dynamics.start)
        return (states if len(states) == 1 else states[self.keys[0] % len(states)]).T

    def state(self, distances: Faces) -> States:
        """The state is its distance from the lower faces."""
        return distances[: len(self.inputs.dynamics.drift)]

    def inside(self, y: States) -> States:
        """`y` as a user's function should see it. Unfinished iterations and round-off leave it a little off."""
        dynamics = self.inputs.dynamics
        y = y if dynamics.upper is None else jnp.where(y >= dynamics.upper[:, None], dynamics.upper[:, None], y)
        return jnp.where(self.pinned[:, None], 0, y)

    def solve(self, step: Step, h: Scalar, iterations: Count) -> Reflection:
        rates = self.inputs.push_rates
        guess = None if rates is None else h * rates[:, None]
        done: Reflection = reflect(self.loops, self.iteration, step, iterations, guess)
        return done

    def observe(self, y: States, softness: Scalar, rates: Faces | None = None) -> Values:
        """f of the states, and of the rates of pushing if it reads them."""
        rates = None if rates is None else rates / self.inputs.dynamics.pivots[:, None]
        return self.inputs.observable(self.inside(y), softness, rates)

    def observe_pushes(self, before: States, after: States, rates: Faces) -> Values:
        """What a step's pushes add to an f that weighs them by the state, which is read where they happen.

        On average that is halfway, moved onto the face along the noise that takes paths there. With many faces
        the move is left out, and the levels measure a bias of order 1/2.
        """
        dynamics, d, middle = self.inputs.dynamics, len(before), (before + after) / 2

        def added(y: States, rates: Faces) -> Values:
            return self.observe(y, jnp.ones(()), rates) - self.observe(y, jnp.ones(()))

        if d > SMALL:
            return added(middle, rates)
        root = structure(dynamics.factor).dense()
        along = matmul(root, root.T) / jnp.where(dynamics.variance > 0, dynamics.variance, 1)[:, None]
        along = jnp.where(jnp.eye(d, dtype=bool), 1, along)
        gaps = self.pose(middle, middle, jnp.zeros((), middle.dtype), None).distance
        if dynamics.upper is not None:  # a face that is not there is never pushed, and far away
            along, gaps = jnp.concatenate([along, -along]), jnp.where(rates > 0, gaps, 0)
        on_faces = middle[None] - along[:, :, None] * gaps[:, None]
        each = jnp.eye(len(rates), dtype=rates.dtype)[:, :, None] * rates[None]
        return jax.vmap(added)(on_faces, each).sum(axis=0)
