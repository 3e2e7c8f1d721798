"""One step of a batch of paths: its noise and its LCP."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxrbm.functions.observable import Observable, Times
from jaxrbm.model.matrices import Matrix, Sparse
from jaxrbm.paths import noise
from jaxrbm.paths.domains import Domain, Points
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.iteration import Iteration, iteration_of
from jaxrbm.paths.lcp import Reflection, Slopes, Step, reflect, reflect_with_slopes
from jaxrbm.paths.loops import Loops, TracedLoops
from jaxrbm.paths.martingales import times
from jaxrbm.paths.order import Order
from jaxrbm.paths.volatility import Factors, with_slack
from jaxrbm.shapes import Block, Count, Faces, Keys, Scalar, States

Shock = Float[Array, "rows samples"]  # as in `Noise`
Move = Float[Array, "d #samples"]  # one column if it is the same for all


class Inputs(NamedTuple):
    """All that a kernel knows of a problem. It knows nothing of f.

    Attributes:
        starts: the low and the high state from which a sample may start.
        order: of the LCP's iterations; with None, all faces are updated at once.
        push_rates: a guess at each face's mean rate of pushing, from which the iterations start.
        inverse: R^-1 for the control variates and the score, where it is cheap.
        score: makes the paths of a batch one weighted ensemble, which is ranked by this comparison's first margin.
        farthest: how far the drift may take each coordinate in a step. By default it is from one start to the other.
        outgrows: unless it is None, paths may grow far beyond that, and a step may then double a coordinate.
    """

    dynamics: Dynamics
    starts: Float[Array, "2 d"]
    order: Order | None = None
    push_rates: Float[Array, " faces"] | None = None
    inverse: Matrix | None = None
    score: Observable | None = None
    farthest: Float[Array, " d"] | None = None
    outgrows: tuple[()] | None = None


class Noise(NamedTuple):
    """The noise of some steps.

    Attributes:
        shock: C dB, or dB if C depends on the state.
        normal: a standard normal for each station, or as `Dynamics.own` mixes them.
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
        mixed = d if dynamics.own is None else dynamics.own.shape[1]
        on_cpu = isinstance(self.loops, TracedLoops)
        counts = max(d, k, mixed), len(dynamics.pivots)
        normals, exponentials = noise.draw(self.keys, steps, *counts, dynamics.drift.dtype, on_cpu)
        if isinstance(dynamics.factor, Sparse):
            # This divides by 1. XLA would make a normal again for each entry that reads it, but keeps a quotient.
            normals = normals / jnp.where(jnp.isnan(normals), 2, 1).astype(normals.dtype)
        own = normals[:d] if dynamics.own is None else times(lax.stop_gradient(dynamics.own), normals[:mixed])
        sources = normals[:k]
        shock = times(dynamics.factor, sources) if dynamics.volatility is None else sources
        return Noise(jnp.sqrt(h) * shock, own, exponentials, sources)

    def pose(self, y: States, shock: Shock, h: Scalar, exponential: Faces | None, time: Scalar | float = 0.0) -> Step:
        """The LCP of a step of length h from `y` at this time. Without `exponential` it is the grid scheme's."""
        dynamics = self.inputs.dynamics
        distances = dynamics.domain.distances(y)
        factors = self.factors(y, h, time)
        if factors is None:
            variances = dynamics.face_variances
        else:
            assert dynamics.slack is not None
            shock = factors.times(shock)
            variances = factors.face_variances(dynamics.domain)
            distances = with_slack(distances, h * dynamics.slack)
        move = shock + self._drifted(y, h, time)
        unpushed = None if self.holds_state else y + move
        variance = None if exponential is None else h * variances
        return Step(distances, dynamics.domain.along(move), variance, exponential, unpushed)

    def factors(self, y: States, h: Scalar, time: Scalar | float) -> Factors | None:
        """The factor that a step from `y` holds fixed, unless it is constant."""
        dynamics = self.inputs.dynamics
        if dynamics.volatility is None:
            return None
        return Factors.at(dynamics.volatility, dynamics.domain, y, _middle(dynamics.volatility, y, h, time))

    def _drifted(self, y: States, h: Scalar, time: Scalar | float) -> Move:
        """A drift may be unbounded at a face. So a step takes it no further than from the low start to the high one."""
        dynamics, starts = self.inputs.dynamics, self.inputs.starts
        if dynamics.steering is None:
            return h * dynamics.drift[:, None]
        farthest = starts[-1] - starts[0] if self.inputs.farthest is None else self.inputs.farthest
        farthest = jnp.where(farthest > 0, farthest, jnp.inf)[:, None]
        if self.inputs.outgrows is not None:
            farthest = jnp.maximum(farthest, lax.stop_gradient(jnp.abs(y)))
        drift = dynamics.steering(self.inside(y), 1.0, times=_middle(dynamics.steering, y, h, time))
        return jnp.clip(h * drift, -farthest, farthest)

    @property
    def holds_state(self) -> bool:
        """Whether the state is the first d distances of a step, and need not be worked out beside them."""
        dynamics = self.inputs.dynamics
        return dynamics.domain.holds_state and dynamics.volatility is None

    def state(self, step: Step, done: Reflection) -> States:
        """The state after a step. It is linear in the two, so it also gives the change of the state from theirs."""
        dynamics = self.inputs.dynamics
        if step.unpushed is None:
            return done.after[: len(dynamics.drift)]
        return step.unpushed + dynamics.domain.pushed(done.push, dynamics.spill)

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


def _middle(function: Observable, y: States, h: Scalar, time: Scalar | float) -> Times | None:
    """The time at which a step from `y` reads a drift or a factor, if that depends on it."""
    return jnp.full(y.shape[1], time + h / 2, y.dtype) if function.reads_time else None


def kernel_starts(corners: Points, domain: Domain, from_given_states: bool) -> tuple[Points, Points]:
    """The `starts` and `farthest` of a kernel, from two opposite corners of the range that paths visit.

    The corners may lie outside a polyhedron. Paths `from_given_states` add those to the first start, which must be 0.
    """
    starts = corners - corners[:1] if from_given_states else domain.inside(corners.T).T
    return starts, abs(corners[1] - corners[0])
