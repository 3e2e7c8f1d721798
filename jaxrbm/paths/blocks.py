"""Blocks of time steps, scanned over time for a batch of samples.

Arrays have the batch last, (d, samples), so that stations are rows and every operation vectorises.
A block is one coarse step's worth of fine steps. Each kind of block is a function
`(inputs, keys, setting, carry, index) -> carry`, and `repeat` runs any of them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrbm.model.matrices import Matrix, Sparse, apply
from jaxrbm.model.sparse_factor import safe_sqrt
from jaxrbm.paths import noise
from jaxrbm.paths.dynamics import Dynamics, is_pinned
from jaxrbm.paths.lcp import reflect
from jaxrbm.paths.observable import Observable

RATIO = 4  # fine steps in a coarse step of the bridge scheme


class Inputs(NamedTuple):
    """What a block reads. `inverse` is R^-1 for the control variates, where it is cheap."""

    dynamics: Dynamics
    observable: Observable
    inverse: Matrix | None = None

    def observe(self, y: Array, softness: Any) -> Array:
        """f of the states. A pinned station is at 0, whatever round-off left."""
        pinned = is_pinned(self.dynamics.variance, self.dynamics.drift)
        return self.observable(jnp.where(pinned[:, None], 0, y), softness)


class Setting(NamedTuple):
    """The numbers that vary between levels. They are traced, so a new level compiles nothing.

    `softness` is the smoothing of an event at the fine and the coarse step. The paper's block skips
    its first `idle` steps, and holds the coarse path at its start before block `join`.
    """

    step: Any
    softness: Any
    iterations: Any
    coarse_iterations: Any
    idle: Any
    join: Any


class Carry(NamedTuple):
    """Two paths on the same noise, and running sums by name."""

    fine: Array
    coarse: Array
    sums: dict[str, Array]


def increments(dynamics: Dynamics, keys: Array, index: Array, step: Array) -> tuple[Array, Array, Array]:
    """C dB over one step, then a standard normal and an Exp(1) variable for each station."""
    d, k = dynamics.factor.shape
    normals, exponentials = noise.draw(keys, index, max(d, k), dynamics.drift.dtype)
    if isinstance(dynamics.factor, Sparse):
        # This divides by 1. XLA would make a normal again for each entry that reads it, but keeps a quotient.
        normals = normals / jnp.where(jnp.isnan(normals), 2, 1).astype(normals.dtype)
        exponentials = noise.draw(keys, index, d, normals.dtype)[1]
    own = normals[:d] if dynamics.own is None else apply(lax.stop_gradient(dynamics.own), normals)
    return jnp.sqrt(step) * apply(dynamics.factor, normals[:k]), own, exponentials[:d]


def _add(sums: dict[str, Array], **terms: Array) -> dict[str, Array]:
    return {name: total + terms[name] if name in terms else total for name, total in sums.items()}


def _scan(step: Callable[[Any, Array], tuple[Any, Any]], state: Any, index: Array, length: int) -> Any:
    first = jnp.asarray(index).astype(jnp.uint32) * jnp.uint32(length)
    return lax.scan(step, state, first + jnp.arange(length, dtype=jnp.uint32))


def single(inputs: Inputs, keys: Array, setting: Setting, carry: Carry, index: Array) -> Carry:
    """Bridge steps of one path. It adds to those sums that the carry holds."""
    dynamics, h = inputs.dynamics, setting.step

    def step(state: tuple[Array, dict[str, Array]], n: Array) -> tuple[Any, None]:
        y, sums = state
        shock, _, exponential = increments(dynamics, keys, n, h)
        bridge = (2 * h * dynamics.variance[:, None], exponential)
        after, _, missing = reflect(dynamics.spill, y, shock + h * dynamics.drift[:, None], bridge, setting.iterations)
        value = inputs.observe(after, setting.softness[0])
        sums = _add(sums, value=value, size=jnp.abs(value), missing=missing)
        if "shock" in sums:
            sums = _add(sums, **_martingales(inputs, y, shock, exponential, h))
        return (after, sums), None

    (fine, sums), _ = _scan(step, (carry.fine, carry.sums), index, RATIO)
    return Carry(fine, fine, sums)


def _martingales(inputs: Inputs, y: Array, shock: Array, exponential: Array, h: Array) -> dict[str, Array]:
    """Functions of the state times centred noise that is still to come: each has mean 0 exactly."""
    variance = h * inputs.dynamics.variance[:, None]
    near = jnp.where(variance > 0, variance / (variance + 2 * y * y), 0) ** 2
    terms = {
        "shock": shock,
        "state_shock": y * shock,
        "square": shock * shock - variance,
        "dip": near * (exponential - 1),
    }
    if inputs.inverse is not None:
        net = apply(inputs.inverse, shock)
        terms |= {"state_net": y * net, "work_net": apply(inputs.inverse, y) * net}
    return terms


def _coarse_spread(scale: Array, move: Array, normals: Array, exponentials: Array) -> Array:
    """2 Sigma_ii H E for the coarse step H, from the lowest point of the fine bridges.

    The bridges hang on each station's own normals, less their mean. Those are independent of `move`
    and across stations, so E is Exp(1) and independent, exactly as the coarse level draws it.
    """
    parts = [normals[n] for n in range(RATIO)]
    mean = sum(parts) / RATIO
    position, lowest = jnp.zeros_like(move), jnp.zeros_like(move)
    for n, part in enumerate(parts):
        rise = move / RATIO + scale * (part - mean)
        dip = position + (rise - safe_sqrt(rise * rise + 2 * scale * scale * exponentials[n])) / 2
        position, lowest = position + rise, jnp.minimum(lowest, dip)
    return jnp.maximum(4 * lowest * (lowest - move), 0)


def coupled(inputs: Inputs, keys: Array, setting: Setting, carry: Carry, index: Array) -> Carry:
    """Bridge steps of a fine path, and one of a coarse path on the same Brownian motion."""
    dynamics, h = inputs.dynamics, setting.step
    variance = h * dynamics.variance[:, None]

    def step(state: tuple[Array, Array, dict[str, Array]], n: Array) -> tuple[Any, Any]:
        y, total, sums = state
        shock, normal, exponential = increments(dynamics, keys, n, h)
        move = shock + h * dynamics.drift[:, None]
        y, _, missing = reflect(dynamics.spill, y, move, (2 * variance, exponential), setting.iterations)
        return (y, total + move, _add(sums, missing=missing)), (normal, exponential)

    (fine, move, sums), draws = _scan(step, (carry.fine, jnp.zeros_like(carry.fine), carry.sums), index, RATIO)
    # E has the same law whatever the parameters, so it is noise and carries no derivative.
    spill, y, frozen, scale = lax.stop_gradient((dynamics.spill, carry.coarse, move, safe_sqrt(variance)))
    # The bridges should end where the step will, pushes from other stations included. A trial step
    # with E = 1 foresees those, and reveals nothing of E.
    after, push, _ = reflect(
        spill, y, frozen, (2 * RATIO * scale * scale, jnp.ones_like(scale)), setting.coarse_iterations
    )
    exponential = _coarse_spread(scale, after - push - y, *draws) / jnp.where(scale > 0, 2 * RATIO * scale * scale, 1)
    bridge = (2 * RATIO * variance, exponential)
    coarse, _, _ = reflect(dynamics.spill, carry.coarse, move, bridge, setting.coarse_iterations)
    gap = inputs.observe(fine, setting.softness[0]) - inputs.observe(coarse, setting.softness[1])
    return Carry(fine, coarse, _add(sums, value=gap))


def grid(inputs: Inputs, keys: Array, setting: Setting, carry: Carry, index: Array, ratio: int) -> Carry:
    """The paper's steps, with the barrier watched on the grid: `ratio` fine ones and one coarse."""
    dynamics = inputs.dynamics

    def step(state: tuple[Array, Array, dict[str, Array]], n: Array) -> tuple[Any, None]:
        y, total, sums = state
        h = jnp.where(n < setting.idle.astype(jnp.uint32), 0, setting.step)
        move = increments(dynamics, keys, n, h)[0] + h * dynamics.drift[:, None]
        y, _, _ = reflect(dynamics.spill, y, move, None, setting.iterations)
        return (y, total + move, sums), None

    (fine, move, sums), _ = _scan(step, (carry.fine, jnp.zeros_like(carry.fine), carry.sums), index, ratio)
    move = jnp.where(index < setting.join, 0, move)
    coarse, _, _ = reflect(dynamics.spill, carry.coarse, move, None, setting.coarse_iterations)
    # On the grid the missing push is the part of y below 0. One look a block is enough to judge it.
    return Carry(fine, coarse, _add(sums, missing=ratio * jnp.maximum(-lax.stop_gradient(fine), 0)))


def look(inputs: Inputs, keys: Array, setting: Setting, carry: Carry, index: Array) -> Carry:
    """No step: add f of the fine path, less f of the coarse path once that has joined."""
    value = inputs.observe(carry.fine, setting.softness[0])
    gap = value - jnp.where(index > setting.join, inputs.observe(carry.coarse, setting.softness[1]), 0)
    return carry._replace(sums=_add(carry.sums, value=gap, size=jnp.abs(value)))


def repeat(block: Callable[[Any, Array], Any], carry: Any, first: Any, count: Any, stride: int = 0) -> Any:
    """Run blocks `first` to `first + count`.

    A traced count makes a loop that one compilation serves for every length. A Python int makes
    scans that reverse mode can cross; with `stride`, they store only every stride-th carry.
    """
    if not isinstance(count, int):
        return lax.fori_loop(first, first + count, lambda index, state: block(state, index), carry)

    def run(state: Any, start: Any, length: int) -> Any:
        indices = start + jnp.arange(length, dtype=jnp.int32)
        return lax.scan(lambda state, index: (block(state, index), None), state, indices)[0]

    if not 0 < stride < count:
        return run(carry, first, count)
    starts = first + stride * jnp.arange(count // stride, dtype=jnp.int32)
    stretch = jax.checkpoint(lambda state, start: (run(state, start, stride), None), prevent_cse=False)
    carry = lax.scan(stretch, carry, starts)[0]
    return run(carry, first + count - count % stride, count % stride) if count % stride else carry


def thrifty_stride(count: int, steps_per_block: int) -> int:
    """A stride for `repeat` that divides `count` if it can, and keeps memory near sqrt(count)."""
    best = max(1, math.isqrt(count // steps_per_block))
    return next((s for s in range(best, best // 2, -1) if count % s == 0), best)
