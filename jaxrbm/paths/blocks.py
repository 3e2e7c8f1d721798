"""One block of time: the fine steps of a path, and the coarse step of a second path on the same noise.

There are two schemes. The bridge scheme reflects the lowest point within each step, and the paper's
grid scheme looks at the ends of the steps alone.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrbm.model.matrices import structure
from jaxrbm.model.structure import safe_sqrt
from jaxrbm.paths import resampling
from jaxrbm.paths.lcp import Reflection
from jaxrbm.paths.loops import StaticLoops
from jaxrbm.paths.martingales import Martingales, martingales_of, sum_rows
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.schedule import RATIO, Setting
from jaxrbm.paths.walker import Noise, Walker
from jaxrbm.shapes import Block, Count, Faces, Scalar, States, Values


class Paths(NamedTuple):
    """The states of the fine and the coarse path."""

    fine: States
    coarse: States


class Sums(NamedTuple):
    """Sums over blocks of each block's mean of f, of |f| and of the missing push; and the control variates."""

    value: Values
    size: Values
    missing: Faces
    martingales: Martingales | None


class _Visit(NamedTuple):
    """What f may read of a fine step: the state after it, and its rates of pushing if f asks for them."""

    state: States
    rates: Faces | None


def _step_numbers(index: Count, ratio: int) -> Int[Array, " steps"]:
    return index.astype(jnp.uint32) * ratio + jnp.arange(ratio, dtype=jnp.uint32)


def bridge_block(walker: Walker, setting: Setting, index: Count, paths: Paths, sums: Sums) -> tuple[Paths, Sums]:
    """Block `index` of the bridge scheme."""
    h, loops, reads_pushes = setting.step, walker.loops, bool(walker.inputs.observable.faces)
    drawn = walker.noise(_step_numbers(index, RATIO), h)
    began = setting.time + RATIO * h * (index - setting.first).astype(h.dtype)

    def fine_step(last: Reflection, number: Count) -> tuple[Reflection, _Visit]:
        shock, _, exponential = (lax.dynamic_index_in_dim(part, number, 1, keepdims=False) for part in drawn)
        step = walker.pose(walker.state(last.after), shock, h, exponential, began + h * number.astype(h.dtype))
        done = walker.solve(step, h, setting.iterations[0])
        return done, _Visit(walker.state(done.after), done.push / h if reads_pushes else None)

    # Where a step is a launch or two, a loop's own launches would double that.
    fused = isinstance(loops, StaticLoops) and len(sums.missing) * loops.most <= FEW_FACES
    before = Reflection(jnp.concatenate([paths.fine, sums.missing[len(paths.fine) :]]), sums.missing)
    last, visits = lax.scan(fine_step, before, jnp.arange(RATIO, dtype=jnp.int32), unroll=fused)
    visited, rates = visits
    fine = walker.state(last.after)
    # One look a block is enough to judge the iterations by.
    missing = last.missing(
        walker.pose(visited[-2], drawn.shock[:, -1], h, drawn.exponential[:, -1], began + (RATIO - 1) * h)
    )

    def befores() -> Block:
        return jnp.stack([paths.fine, *visited[:-1]], axis=1)

    inputs = walker.inputs
    pushed: Values | float = 0.0
    if rates is not None and inputs.observable.weighs_pushes:
        pushed, rates = sum_rows(jax.vmap(walker.observe_pushes, (1, 0, 0))(befores(), visited, rates)) / RATIO, None

    def alone() -> tuple[States, Values, Values]:
        values = jax.vmap(walker.observe, (0, None, 0))(visited, setting.softness[0], rates)
        return fine, sum_rows(values) / RATIO + pushed, sum_rows(jnp.abs(values)) / RATIO + jnp.abs(pushed)

    def coupled() -> tuple[States, Values, Values]:
        after, push = _coarse_step(walker, setting, paths.coarse, drawn, began)
        coarse, rate = walker.state(after), push / (RATIO * h)
        gap = walker.observe(fine, setting.softness[0], None if rates is None else sum_rows(rates) / RATIO)
        gap -= walker.observe(coarse, setting.softness[1], None if rates is None else rate)
        if reads_pushes and rates is None:
            gap += pushed - walker.observe_pushes(paths.coarse, coarse, rate)
        return coarse, gap, jnp.abs(gap)

    def controlled() -> tuple[Values, Martingales | None]:
        terms = martingales_of(inputs.dynamics, inputs.inverse, befores(), drawn.shock, drawn.exponential, h)
        correction = (
            0 if inputs.controls is None else inputs.controls.correction(terms, paths.fine, fine, inputs.inverse)
        )
        return value - correction / (RATIO * h), sums.martingales and jax.tree.map(jnp.add, sums.martingales, terms)

    coarse, value, size = alone() if setting.coupled is None else loops.choose(setting.coupled, coupled, alone)
    martingales = sums.martingales
    if martingales is not None or inputs.controls is not None:
        value, martingales = loops.choose(setting.controlled, controlled, lambda: (value, sums.martingales))
    paths = Paths(fine, coarse)
    if walker.inputs.score is not None:
        weights = fine.shape[1] * resampling.weights(setting.depth, fine.shape[1])[None]
        # The iterations must be right both in the bulk and on the way to the event.
        value, size, missing = weights * value, weights * size, (1 + weights) * missing
        paths = _resampled(walker, setting, index, paths)
    return paths, Sums(sums.value + value, sums.size + lax.stop_gradient(size), sums.missing + missing, martingales)


def _resampled(walker: Walker, setting: Setting, index: Count, paths: Paths) -> Paths:
    """The ensemble after this block. A fine and a coarse path are copied as a pair, so their difference stays true."""
    inputs = walker.inputs

    def resample() -> Paths:
        y = walker.inside(paths.fine)
        if inputs.inverse is not None:  # R^-1 Y is all the work that will pass through each station
            y = jnp.maximum(y + setting.lean * (structure(inputs.inverse).apply(y) - y), 0)
        assert inputs.score is not None
        chosen = resampling.ancestors(inputs.score.margins(y)[0], setting.depth, walker.keys, index)
        return Paths(*(part.at[:, chosen].get(mode="promise_in_bounds") for part in paths))

    is_due = (setting.every > 0) & ((index + 1) % jnp.maximum(setting.every, 1) == 0)
    return walker.loops.choose(is_due, resample, lambda: paths)


def _coarse_step(walker: Walker, setting: Setting, y: States, drawn: Noise, time: Scalar) -> Reflection:
    """One step over the whole block, whose bridges dip where the fine ones did."""
    length, iterations = RATIO * setting.step, setting.iterations[1]
    step = walker.pose(y, sum_rows(drawn.shock, axis=1), length, jnp.ones_like(drawn.exponential[:, 0]), time)
    # The bridges should end where the step will, pushes from other faces included. A trial step with
    # E = 1 foresees those, and reveals nothing of E. It need not be exact, so it takes half the iterations.
    # E has the same law whatever the parameters, so it is noise and carries no derivative.
    frozen = lax.stop_gradient(step)
    fixed = dataclasses.replace(walker, iteration=lax.stop_gradient(walker.iteration))
    trial = fixed.solve(frozen, length, (iterations + 1) // 2)
    assert frozen.variance is not None
    is_box = len(frozen.distance) > len(y)
    normals = jnp.concatenate([drawn.normal, -drawn.normal]) if is_box else drawn.normal
    exponential = coarse_exponential(frozen.variance, trial.net(frozen), normals, drawn.exponential)
    if is_box:
        # A station's two faces need independent variables, so only the nearer can follow its path.
        # The least of the fine variables, times their number, is Exp(1) too.
        lower, upper = jnp.split(frozen.distance, 2)
        is_nearer = jnp.concatenate([lower <= upper, lower > upper])
        exponential = jnp.where(is_nearer, exponential, RATIO * drawn.exponential.min(axis=1))
    return walker.solve(step._replace(exponential=exponential), length, iterations)


@jax.jit
def coarse_exponential(variance: Float[Array, "faces 1"], move: Faces, normals: Block, exponentials: Block) -> Faces:
    """The Exp(1) variable of a coarse step with this variance and move, from the lowest point of its fine bridges.

    The bridges hang on each station's own normals, less their mean. Those are independent of `move`
    and across stations, so E is Exp(1) and independent, exactly as the coarse level draws it.
    """
    scale = safe_sqrt(variance / RATIO)
    mean = sum_rows(normals, axis=1) / RATIO
    position = lowest = jnp.zeros_like(move)
    for number in range(RATIO):
        rise = move / RATIO + scale * (normals[:, number] - mean)
        dip = position + (rise - jnp.sqrt(rise * rise + 2 * scale * scale * exponentials[:, number])) / 2
        position = position + rise
        lowest = jnp.minimum(lowest, dip)
    # A bridge from 0 to a whose lowest point is m has E = 2 m (m - a) / variance.
    return jnp.maximum(2 * lowest * (lowest - move), 0) / jnp.where(variance > 0, variance, 1)


def grid_block(
    walker: Walker, setting: Setting, index: Count, paths: Paths, sums: Sums, ratio: int
) -> tuple[Paths, Sums]:
    """Block `index` of the paper's scheme. The coarse path waits at its start until the phase is coupled."""

    def fine_step(state: tuple[States, States], number: Count) -> tuple[tuple[States, States], None]:
        y, total = state
        h = jnp.where(number < setting.idle.astype(jnp.uint32), 0, setting.step)
        shock = walker.noise(number[None], h).shock[:, 0]
        after = walker.solve(walker.pose(y, shock, h, None), h, setting.iterations[0]).after
        return (walker.state(after), total + shock), None

    (fine, shock), _ = lax.scan(fine_step, (paths.fine, jnp.zeros_like(paths.fine)), _step_numbers(index, ratio))
    length = ratio * setting.step
    moved = walker.solve(walker.pose(paths.coarse, shock, length, None), length, setting.iterations[1]).after
    coupled = False if setting.coupled is None else setting.coupled
    coarse = jnp.where(coupled, walker.state(moved), paths.coarse)
    value = walker.observe(fine, setting.softness[0])
    gap = value - jnp.where(coupled, walker.observe(coarse, setting.softness[1]), 0)
    # On the grid the missing push is how far y is outside. One look a block is enough to judge it.
    missing = jnp.maximum(-lax.stop_gradient(walker.pose(fine, shock, length, None).distance), 0)
    return Paths(fine, coarse), Sums(sums.value + gap, sums.size + jnp.abs(value), sums.missing + missing, None)
