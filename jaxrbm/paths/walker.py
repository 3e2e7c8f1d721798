"""One step of a batch of paths: its noise and its LCP."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxrbm.functions.observable import Observable
from jaxrbm.model.matrices import Matrix, Sparse
from jaxrbm.paths import noise
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.iteration import Iteration, iteration_of
from jaxrbm.paths.lcp import Reflection, Slopes, Step, reflect, reflect_with_slopes
from jaxrbm.paths.loops import Loops, TracedLoops
from jaxrbm.paths.martingales import times
from jaxrbm.paths.order import Order
from jaxrbm.shapes import Block, Count, Faces, Keys, Scalar, States

Move = Float[Array, "d #samples"]  # one column if it is the same for all


class Inputs(NamedTuple):
    """All that a kernel knows of a problem. It knows nothing of f.

    Attributes:
        starts: the low and the high state from which a sample may start.
        order: of the LCP's iterations; with None, all faces are updated at once.
        push_rates: a guess at each face's mean rate of pushing, from which the iterations start.
        inverse: R^-1 for the control variates and the score, where it is cheap.
        score: makes the paths of a batch one weighted ensemble, which is ranked by this comparison's first margin.
    """

    dynamics: Dynamics
    starts: Float[Array, "2 d"]
    order: Order | None = None
    push_rates: Float[Array, " faces"] | None = None
    inverse: Matrix | None = None
    score: Observable | None = None


class Noise(NamedTuple):
    """The noise of some steps.

    Attributes:
        shock: C dB.
        normal: a standard normal for each station.
        exponential: an Exp(1) variable for each face.
        sources: the standard normals that C mixes.
    """

    shock: Block
    normal: Block
    exponential: Block
    sources: Block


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
        return Noise(jnp.sqrt(h) * times(dynamics.factor, normals[:k]), own, exponentials, normals[:k])

    def pose(self, y: States, shock: States, h: Scalar, exponential: Faces | None, time: Scalar | float = 0.0) -> Step:
        """The LCP of a step of length h from `y` at this time. Without `exponential` it is the grid scheme's."""
        dynamics = self.inputs.dynamics
        move = shock + self._drifted(y, h, time)
        variance = h * dynamics.variance[:, None]
        if dynamics.upper is not None:
            move = jnp.concatenate([move, -move])
            variance = jnp.concatenate([variance, variance])
        return Step(dynamics.distances(y), move, None if exponential is None else variance, exponential)

    def _drifted(self, y: States, h: Scalar, time: Scalar | float) -> Move:
        """A drift may be unbounded at a face. So a step takes it no further than from the low start to the high one."""
        dynamics, starts = self.inputs.dynamics, self.inputs.starts
        if dynamics.steering is None:
            return h * dynamics.drift[:, None]
        farthest = jnp.where(starts[-1] > starts[0], starts[-1] - starts[0], jnp.inf)[:, None]
        middle = jnp.full(y.shape[1], time + h / 2, y.dtype) if dynamics.steering.reads_time else None
        return jnp.clip(h * dynamics.steering(self.inside(y), 1.0, times=middle), -farthest, farthest)

    def state(self, distances: Faces) -> States:
        """The state is its distance from the lower faces."""
        return distances[: len(self.inputs.dynamics.drift)]

    def inside(self, y: States) -> States:
        return self.inputs.dynamics.inside(y, self.pinned)

    def _guess(self, h: Scalar) -> Float[Array, "faces 1"] | None:
        rates = self.inputs.push_rates
        return None if rates is None else h * rates[:, None]

    def solve(self, step: Step, h: Scalar, iterations: Count) -> Reflection:
        """The outcome of a step, as JAX can differentiate it."""
        return reflect(self.loops, self.iteration, step, iterations, self._guess(h))

    def solve_with_slopes(self, step: Step, h: Scalar, iterations: Count) -> tuple[Reflection, Slopes]:
        """The outcome of a step, and its slopes for a tape."""
        return reflect_with_slopes(self.loops, self.iteration, step, iterations, self._guess(h))
