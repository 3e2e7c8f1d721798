"""Whole paths of Y and L."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrbm.model.matrices import diagonal
from jaxrbm.model.rbm import RBM
from jaxrbm.paths import noise
from jaxrbm.paths.blocks import increments
from jaxrbm.paths.dynamics import prepare
from jaxrbm.paths.lcp import reflect


class Paths(NamedTuple):
    """Simulated paths.

    Attributes:
        times: shape (points,), from 0 to the horizon.
        Y, L: the state and the cumulative push, each of shape (paths, points, d).
        residual: shape (paths,), the largest push that a step's LCP iterations left out.
    """

    times: Array
    Y: Array
    L: Array
    residual: Array


def step_count(horizon: float, step: float) -> int:
    return max(1, math.ceil(horizon / step * (1 - 1e-6)))


@functools.partial(jax.jit, static_argnames=("steps", "paths", "bridge", "every"))
def trajectories(
    model: RBM,
    start: Array,
    words: Array,
    step: Array,
    iterations: Any,
    *,
    steps: int,
    paths: int,
    bridge: bool,
    every: int,
) -> Paths:
    """`steps` steps of each path, keeping every `every`-th state. Pure."""
    dynamics, dtype = prepare(model, differentiable=True), model.dtype
    keys = noise.sample_keys(words, 0, jnp.arange(paths, dtype=jnp.uint32))
    step = jnp.asarray(step, dtype)

    def advance(state: tuple[Array, Array, Array], n: Array) -> tuple[Any, None]:
        y, total, worst = state
        shock, _, exponential = increments(dynamics, keys, n, step)
        dip = (2 * step * dynamics.variance[:, None], exponential) if bridge else None
        y, push, missing = reflect(dynamics.spill, y, shock + step * dynamics.drift[:, None], dip, iterations)
        return (y, total + push, jnp.maximum(worst, missing.max(axis=0))), None

    def stretch(state: Any, indices: Array) -> tuple[Any, Any]:
        state = jax.lax.scan(advance, state, indices)[0]
        return state, state[:2]

    first = jnp.broadcast_to(jnp.asarray(start, dtype), (paths, model.dim)).T
    state = (first, jnp.zeros_like(first), jnp.zeros(paths, dtype))
    (_, _, residual), kept = jax.lax.scan(stretch, state, jnp.arange(steps, dtype=jnp.uint32).reshape(-1, every))
    y, push = (jnp.concatenate([now[None], later]).transpose(2, 0, 1) for now, later in zip(state, kept))
    times = step * jnp.arange(0, steps + 1, every, dtype=dtype)
    return Paths(times, jnp.where(y < 0, 0, y), push / diagonal(model.reflection)[None, None], residual)
