"""Whole paths of Y and L."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, UInt32

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.functions.faulty_roots import options_for_roots
from jaxrbm.functions.shards import varying_with
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import RBM
from jaxrbm.paths import noise
from jaxrbm.paths.domains import Domain, Walls
from jaxrbm.paths.dynamics import dynamics_of
from jaxrbm.paths.loops import Loops
from jaxrbm.paths.order import Order
from jaxrbm.paths.walker import Inputs, Walker
from jaxrbm.shapes import Count, Faces, Scalar, States


class Paths(NamedTuple):
    """Simulated paths.

    Attributes:
        times: from 0 to the horizon.
        Y: the state.
        L: the cumulative push at each face. In a box, that of the upper faces follows that of the lower.
        residual: the largest push that a step's LCP iterations left out.
    """

    times: Float[Array, " points"]
    Y: Float[Array, "paths points d"]
    L: Float[Array, "paths points faces"]
    residual: Float[Array, " paths"]


class Layout(NamedTuple):
    """What is fixed when `trajectories` is compiled: `steps` steps of each path, of which every `every`-th is kept."""

    steps: int
    paths: int
    every: int
    bridge: bool
    loops: Loops


class _State(NamedTuple):
    y: States
    pushed: Faces
    residual: Float[Array, " paths"]


def _stored(domain: Domain, y: States) -> States:
    """The states as a user gets them. One that lies just on a face, as a start may, keeps its own derivative."""
    inside = domain.inside(y)
    return inside if isinstance(domain, Walls) else jnp.where(inside == y, y, inside)


def _trajectories(
    layout: Layout,
    model: RBM,
    start: Float[Array, "*paths d"],
    words: UInt32[Array, "2"],
    step: Scalar,
    iterations: Count,
    order: Order | None,
    fitted: Polynomial | None,
) -> Paths:
    """Paths from `start` on the noise that `words` names. Pure."""
    dtype = model.dtype
    model, start, words = varying_with((model, start, words), (model, start, words))
    first = jnp.broadcast_to(jnp.asarray(start, dtype), (layout.paths, model.dim)).T
    dynamics = dynamics_of(model, differentiable=True, fitted=fitted)
    inputs = Inputs(dynamics, first.T[:1], order)
    walker = Walker.of(inputs, noise.sample_keys(words, 0, jnp.arange(layout.paths, dtype=jnp.uint32)), layout.loops)

    def advance(state: _State, number: Count) -> tuple[_State, None]:
        shock, _, exponential, _ = (part[:, 0] for part in walker.noise(number[None], step))
        posed = walker.pose(state.y, shock, step, exponential if layout.bridge else None, step * number.astype(dtype))
        done = walker.solve(posed, step, iterations)
        residual = jnp.maximum(state.residual, done.missing(posed).max(axis=0))
        return _State(walker.state(posed, done), state.pushed + done.push, residual), None

    def to_next_point(state: _State, numbers: Count) -> tuple[_State, _State]:
        state = lax.scan(advance, state, numbers)[0]
        return state, state

    state = _State(first, jnp.zeros((len(dynamics.pivots), layout.paths), dtype), jnp.zeros(layout.paths, dtype))
    state = varying_with(words, state)
    numbers = jnp.arange(layout.steps, dtype=jnp.uint32).reshape(-1, layout.every)
    last, kept = lax.scan(to_next_point, state, numbers)
    y, pushed = (jnp.concatenate([now[None], later]) for now, later in zip(state[:2], kept[:2]))
    y = jax.vmap(functools.partial(_stored, dynamics.domain))(y).transpose(2, 0, 1)
    pushed = pushed.transpose(2, 0, 1)
    times = step * jnp.arange(0, layout.steps + 1, layout.every, dtype=dtype)
    return Paths(times, y, pushed / dynamics.pivots[None, None], last.residual)


trajectories = bounded_jit(_trajectories, Size.KERNEL, static=1, options=options_for_roots)
