"""One block of time: the fine steps of a path, and the coarse step of a second path on the same noise.

There are two schemes. The bridge scheme reflects the lowest point within each step, and the paper's
grid scheme looks at the ends of the steps alone.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrbm.functions.shards import varying_with
from jaxrbm.model.matrices import structure
from jaxrbm.model.structure import safe_sqrt
from jaxrbm.paths import resampling
from jaxrbm.paths.domains import Walls, first_rows
from jaxrbm.paths.lcp import FaceVariances, Reflection, Slopes, Step
from jaxrbm.paths.loops import StaticLoops
from jaxrbm.paths.martingales import Summands, sum_rows, times
from jaxrbm.paths.records import Record, Tape, Taped, Trail, Visits, Wanted
from jaxrbm.paths.schedule import RATIO, Setting
from jaxrbm.paths.volatility import Factors
from jaxrbm.paths.walker import Noise, Walker
from jaxrbm.shapes import Block, Count, Faces, Scalar, States

_Stepped = tuple[States, Faces, Taped | None]  # the state after a step, its push, and its tape


class PathPair(NamedTuple):
    """The states of the fine and the coarse path."""

    fine: States
    coarse: States


class Walked(NamedTuple):
    """What a block gives.

    Attributes:
        missing: the push that the LCP's iterations left out of its last step.
        summands: what the control variates read of it. The paper's scheme has none.
    """

    paths: PathPair
    missing: Faces
    record: Record
    summands: Summands | None


class _Last(NamedTuple):
    """The outcome of the last step, with its state unless the distances hold that."""

    done: Reflection
    state: States | None

    def y(self, d: int) -> States:
        return self.done.after[:d] if self.state is None else self.state


class Clock(NamedTuple):
    """The length of each of some steps, and the time at which it begins."""

    lengths: Float[Array, " steps"]
    times: Float[Array, " steps"]


def _step_numbers(index: Count, ratio: int) -> Int[Array, " steps"]:
    return index.astype(jnp.uint32) * ratio + jnp.arange(ratio, dtype=jnp.uint32)


def _block_time(setting: Setting, index: Count) -> Scalar:
    return setting.time + RATIO * setting.step * (index - setting.first).astype(setting.step.dtype)


def clocks(setting: Setting, index: Count, grid_ratio: int | None) -> tuple[Clock, Clock]:
    """The fine steps of block `index`, and its coarse step. The paper's scheme knows no time."""
    h = setting.step
    if grid_ratio is None:
        began = _block_time(setting, index)
        fine = Clock(jnp.full(RATIO, h), began + h * jnp.arange(RATIO, dtype=h.dtype))
        return fine, Clock(RATIO * h[None], began[None])
    is_idle = _step_numbers(index, grid_ratio) < setting.idle.astype(jnp.uint32)
    fine = Clock(jnp.where(is_idle, 0, h), jnp.zeros(grid_ratio, h.dtype))
    return fine, Clock(grid_ratio * h[None], jnp.zeros(1, h.dtype))


def with_first_axis(tree: Taped | None) -> Taped | None:
    """The tape of one step, as that of several."""
    stacked: Taped | None = jax.tree.map(lambda x: x[None], tree)
    return stacked


def _tape(wanted: Wanted, fine: Taped | None, coarse: Taped | None, sources: Block | None) -> Tape | None:
    if fine is None or coarse is None:
        return None
    return Tape(fine, coarse, sources if wanted.moves("factor") else None, None)


def bridge_block(walker: Walker, wanted: Wanted, setting: Setting, index: Count, paths: PathPair) -> Walked:
    """Block `index` of the bridge scheme. The coarse path follows the fine one until the phase is coupled."""
    h, loops, dynamics = setting.step, walker.loops, walker.inputs.dynamics
    drawn = walker.noise(_step_numbers(index, RATIO), h)
    began = _block_time(setting, index)

    def fine_step(last: _Last, number: Count) -> tuple[_Last, _Stepped]:
        y = last.y(len(paths.fine))
        shock = lax.dynamic_index_in_dim(drawn.shock, number, 1, keepdims=False)
        exponential = lax.dynamic_index_in_dim(drawn.exponential, number, 1, keepdims=False)
        step = walker.pose(y, shock, h, exponential, began + h * number.astype(h.dtype))
        done, slopes = walker.solve_with_slopes(step, h, setting.iterations[0])
        after = walker.state(step, done)
        taped = wanted.taped(dynamics, slopes, y, done.push, shock)
        return _Last(done, None if walker.holds_state else after), (after, done.push, taped)

    fused = isinstance(loops, StaticLoops) and loops.unrolls_steps(len(dynamics.pivots))
    no_push = varying_with(paths, jnp.zeros((len(dynamics.pivots), paths.fine.shape[1]), h.dtype))
    if walker.holds_state:
        before = _Last(Reflection(jnp.concatenate([paths.fine, no_push[len(paths.fine) :]]), no_push), None)
    else:
        before = _Last(Reflection(no_push, no_push), paths.fine)
    stepped: _Stepped
    last, stepped = lax.scan(fine_step, before, jnp.arange(RATIO, dtype=jnp.uint32), unroll=fused)
    visited, pushes, fine_tape = stepped
    fine = last.y(len(paths.fine))
    # One look a block is enough to judge the iterations by.
    last_step = walker.pose(visited[-2], drawn.shock[:, -1], h, drawn.exponential[:, -1], began + (RATIO - 1) * h)

    def coarse_outcome(state: States, push: Faces, slopes: Slopes) -> tuple[Trail, Taped | None]:
        taped = wanted.taped(dynamics, slopes, paths.coarse, push, sum_rows(drawn.shock, axis=1))
        return wanted.trail(paths.coarse, state[None], push[None]), with_first_axis(taped)

    def coupled() -> tuple[Trail, Taped | None]:
        step = _coarse_step(walker, setting, paths.coarse, drawn, began)
        done, slopes = walker.solve_with_slopes(step, RATIO * h, setting.iterations[1])
        return coarse_outcome(walker.state(step, done), done.push, slopes)

    def alone() -> tuple[Trail, Taped | None]:
        return coarse_outcome(fine, no_push, Slopes(no_push, no_push))

    coarse, coarse_tape = alone() if setting.coupled is None else loops.choose(setting.coupled, coupled, alone)
    visits = Visits(wanted.trail(paths.fine, visited, pushes), coarse)
    record = Record(visits, _tape(wanted, fine_tape, coarse_tape, drawn.sources))
    befores = jnp.stack([paths.fine, *visited[:-1]], axis=1)
    summands = Summands(befores, drawn.shock, first_rows(drawn.exponential, len(fine), 1))
    return Walked(PathPair(fine, coarse.states[0]), _by_row(walker, last.done.missing(last_step)), record, summands)


def resampled(walker: Walker, setting: Setting, index: Count, paths: PathPair) -> PathPair:
    """The ensemble after this block. A fine and a coarse path are copied as a pair, so their difference stays true."""
    inputs = walker.inputs

    def resample() -> PathPair:
        y = walker.inside(paths.fine)
        if inputs.inverse is not None:  # R^-1 Y is all the work that will pass through each station
            y = jnp.maximum(y + setting.lean * (structure(inputs.inverse).apply(y) - y), 0)
        assert inputs.score is not None
        chosen = resampling.ancestors(inputs.score.margins(y)[0], setting.depth, walker.keys, index)
        return PathPair(*(part.at[:, chosen].get(mode="promise_in_bounds") for part in paths))

    is_due = (setting.every > 0) & ((index + 1) % jnp.maximum(setting.every, 1) == 0)
    return walker.loops.choose(is_due, resample, lambda: paths)


def _by_row(walker: Walker, missing: Faces) -> Float[Array, "rows samples"]:
    """The missing push, summed over the faces that share a row of the residual."""
    return sum_rows(missing.reshape(walker.inputs.dynamics.domain.sides, -1, missing.shape[1]))


def _coarse_step(walker: Walker, setting: Setting, y: States, drawn: Noise, time: Scalar) -> Step:
    """One step over the whole block, whose bridges dip where the fine ones did."""
    length, iterations = RATIO * setting.step, setting.iterations[1]
    step = walker.pose(y, sum_rows(drawn.shock, axis=1), length, jnp.ones_like(drawn.exponential[:, 0]), time)
    # The bridges should end where the step will, pushes from other faces included. A trial step with
    # E = 1 foresees those, and reveals nothing of E. It need not be exact, so it takes half the iterations.
    # E has the same law whatever the parameters, so it is noise and carries no derivative.
    trial = walker.solve(step, length, (iterations + 1) // 2)
    assert step.variance is not None
    normals, follows = _normals_of_faces(walker, step, drawn, walker.factors(y, length, time))
    exponential = coarse_exponential(step.variance, trial.net(step), normals, drawn.exponential)
    if follows is not None:  # the least of the fine variables, times their number, is Exp(1) too
        exponential = jnp.where(follows, exponential, RATIO * drawn.exponential.min(axis=1))
    return step._replace(exponential=exponential)


def _normals_of_faces(walker: Walker, step: Step, drawn: Noise, factors: Factors | None) -> tuple[Block, Array | None]:
    """A normal for each face and fine step, and which faces' coarse bridges follow theirs. None stands for all.

    The faces that follow need independent normals. So of a box's two opposite faces, only the nearer does.
    """
    dynamics = walker.inputs.dynamics
    domain = dynamics.domain
    if domain.sides == 2:
        lower, upper = jnp.split(step.distance, 2)
        return domain.along(drawn.normal), jnp.concatenate([lower <= upper, lower > upper])
    if not isinstance(domain, Walls):
        return drawn.normal, None
    if dynamics.own is not None:
        return drawn.normal, structure(dynamics.own).row_squares()[:, None] > 0.5
    assert step.variance is not None
    shocks = drawn.shock if factors is None else jax.vmap(factors.times, 1, 1)(drawn.shock)
    deviation = jnp.sqrt(jnp.where(step.variance > 0, step.variance / RATIO, 1))
    nearest = jnp.argmin(jnp.where(step.variance > 0, step.distance / deviation, jnp.inf), axis=0)
    return times(domain.normals, shocks) / deviation[:, None], jnp.arange(len(deviation))[:, None] == nearest[None]


def coarse_exponential(variance: FaceVariances, move: Faces, normals: Block, exponentials: Block) -> Faces:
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


def grid_block(walker: Walker, wanted: Wanted, setting: Setting, index: Count, paths: PathPair, ratio: int) -> Walked:
    """Block `index` of the paper's scheme. The coarse path waits at its start until the phase is coupled."""
    dynamics = walker.inputs.dynamics

    def fine_step(
        state: tuple[States, States], number: Count
    ) -> tuple[tuple[States, States], tuple[Taped | None, States | None]]:
        y, total = state
        h = jnp.where(number < setting.idle.astype(jnp.uint32), 0, setting.step)
        drawn = walker.noise(number[None], h)
        shock = drawn.shock[:, 0]
        step = walker.pose(y, shock, h, None)
        done, slopes = walker.solve_with_slopes(step, h, setting.iterations[0])
        sources = drawn.sources[:, 0] if wanted.moves("factor") else None
        return (walker.state(step, done), total + shock), (wanted.taped(dynamics, slopes, y, done.push, shock), sources)

    first = (paths.fine, jnp.zeros_like(paths.fine))
    (fine, shock), (fine_tape, sources) = lax.scan(fine_step, first, _step_numbers(index, ratio))
    length = ratio * setting.step
    coarse_step = walker.pose(paths.coarse, shock, length, None)
    moved, slopes = walker.solve_with_slopes(coarse_step, length, setting.iterations[1])
    coupled = False if setting.coupled is None else setting.coupled
    coarse = jnp.where(coupled, walker.state(coarse_step, moved), paths.coarse)
    coarse_tape = with_first_axis(wanted.taped(dynamics, slopes, paths.coarse, moved.push, shock))
    tape = _tape(wanted, fine_tape, coarse_tape, None if sources is None else sources.swapaxes(0, 1))
    # On the grid the missing push is how far y is outside. One look a block is enough to judge it.
    missing = _by_row(walker, jnp.maximum(-dynamics.domain.distances(fine), 0))
    return Walked(PathPair(fine, coarse), missing, Record(Visits(Trail(fine[None]), Trail(coarse[None])), tape), None)
