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

from jaxrbm.functions.observable import Observable
from jaxrbm.model.matrices import Matrix, Sparse, structure
from jaxrbm.model.structure import safe_sqrt
from jaxrbm.paths import noise, resampling
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.iteration import Iteration, iteration_of
from jaxrbm.paths.lcp import Reflection, Step, reflect
from jaxrbm.paths.loops import Loops, StaticLoops
from jaxrbm.paths.order import FEW_FACES, Order
from jaxrbm.paths.schedule import RATIO, Setting
from jaxrbm.shapes import Count, Faces, Keys, Scalar, States, Values

Block = Float[Array, "rows steps samples"]


class Inputs(NamedTuple):
    """All that a kernel knows of a problem.

    Attributes:
        starts: the low and the high state from which a sample may start.
        order: of the LCP's iterations; with None, all faces are updated at once.
        push_rates: a guess at each face's mean rate of pushing, from which the iterations start.
        inverse: R^-1 for the control variates and the score, where it is cheap.
        score: makes the paths of a batch one weighted ensemble, which is ranked by this comparison's first margin.
    """

    dynamics: Dynamics
    observable: Observable
    starts: Float[Array, "2 d"]
    order: Order | None = None
    push_rates: Float[Array, " faces"] | None = None
    inverse: Matrix | None = None
    score: Observable | None = None


class Paths(NamedTuple):
    """The states of the fine and the coarse path."""

    fine: States
    coarse: States


class Martingales(NamedTuple):
    """Sums of a function of the state times centred noise that is still to come. Each has mean 0 exactly.

    The shock is the step's noise C dB, the net shock is R^-1 times it, and the work is R^-1 Y.
    """

    shock: States
    state_shock: States
    square: States  # of the shock, less its mean
    dip: States  # the bridge's E - 1, weighted toward the boundary
    state_net: States | None
    work_net: States | None


class Sums(NamedTuple):
    """Sums over blocks of each block's mean of f, of |f| and of the missing push; and the control variates."""

    value: Values
    size: Values
    missing: Faces
    martingales: Martingales | None


class Noise(NamedTuple):
    """The noise of some steps: C dB, a standard normal for each station and an Exp(1) variable for each face."""

    shock: Block
    normal: Block
    exponential: Block


class _Visit(NamedTuple):
    """What f may read of a fine step: the state after it, and its rates of pushing if f asks for them."""

    state: States
    rates: Faces | None


@dataclasses.dataclass(frozen=True)
class Walker:
    """Steps the paths of a batch of samples, whose noise `keys` name."""

    inputs: Inputs
    keys: Keys
    loops: Loops
    iteration: Iteration

    @classmethod
    def of(cls, inputs: Inputs, keys: Keys, loops: Loops) -> Walker:
        return cls(inputs, keys, loops, iteration_of(inputs.dynamics.spill, inputs.order))

    def noise(self, steps: Int[Array, " steps"], h: Scalar) -> Noise:
        """The noise of these steps, of length h. One product with C serves them all."""
        dynamics = self.inputs.dynamics
        d, k = dynamics.factor.shape
        normals, exponentials = noise.draw(self.keys, steps, max(d, k), len(dynamics.pivots), dynamics.drift.dtype)
        if isinstance(dynamics.factor, Sparse):
            # This divides by 1. XLA would make a normal again for each entry that reads it, but keeps a quotient.
            normals = normals / jnp.where(jnp.isnan(normals), 2, 1).astype(normals.dtype)
        own = normals[:d] if dynamics.own is None else _times(lax.stop_gradient(dynamics.own), normals)
        return Noise(jnp.sqrt(h) * _times(dynamics.factor, normals[:k]), own, exponentials)

    def pose(self, y: States, shock: States, h: Scalar, exponential: Faces | None) -> Step:
        """The LCP of a step of length h from `y`. Without `exponential` it is the grid scheme's."""
        dynamics = self.inputs.dynamics
        drift = dynamics.drift[:, None] if dynamics.steering is None else dynamics.steering(self.inside(y), 1.0)
        distance, move, variance = y, shock + h * drift, h * dynamics.variance[:, None]
        if dynamics.upper is not None:
            distance = jnp.concatenate([y, dynamics.upper[:, None] - y])
            move, variance = jnp.concatenate([move, -move]), jnp.concatenate([variance, variance])
        return Step(distance, move, None if exponential is None else variance, exponential)

    def state(self, distances: Faces) -> States:
        """The state is its distance from the lower faces."""
        return distances[: len(self.inputs.dynamics.drift)]

    def inside(self, y: States) -> States:
        """`y` as a user's function should see it. Unfinished iterations and round-off leave it a little off."""
        dynamics = self.inputs.dynamics
        y = y if dynamics.upper is None else jnp.where(y >= dynamics.upper[:, None], dynamics.upper[:, None], y)
        return jnp.where(dynamics.pinned[:, None], 0, y)

    def solve(self, step: Step, h: Scalar, iterations: Count) -> Reflection:
        rates = self.inputs.push_rates
        guess = None if rates is None else h * rates[:, None]
        done: Reflection = reflect(self.loops, self.iteration, step, iterations, guess)
        return done

    def observe(self, y: States, softness: Scalar, rates: Faces | None = None) -> Values:
        """f of the states, and of the rates of pushing if it reads them."""
        rates = None if rates is None else rates / self.inputs.dynamics.pivots[:, None]
        return self.inputs.observable(self.inside(y), softness, rates)


def _times(matrix: Matrix, block: Block) -> Block:
    product: States = structure(matrix).apply(block.reshape(len(block), -1))
    return product.reshape(-1, *block.shape[1:])


def _step_numbers(index: Count, ratio: int) -> Int[Array, " steps"]:
    return index.astype(jnp.uint32) * ratio + jnp.arange(ratio, dtype=jnp.uint32)


def bridge_block(walker: Walker, setting: Setting, index: Count, paths: Paths, sums: Sums) -> tuple[Paths, Sums]:
    """Block `index` of the bridge scheme."""
    h, loops, reads_pushes = setting.step, walker.loops, bool(walker.inputs.observable.faces)
    drawn = walker.noise(_step_numbers(index, RATIO), h)

    def fine_step(last: Reflection, number: Count) -> tuple[Reflection, _Visit]:
        shock, _, exponential = (lax.dynamic_index_in_dim(part, number, 1, keepdims=False) for part in drawn)
        done = walker.solve(walker.pose(walker.state(last.after), shock, h, exponential), h, setting.iterations[0])
        return done, _Visit(walker.state(done.after), done.push / h if reads_pushes else None)

    # Where a step is a launch or two, a loop's own launches would double that.
    fused = isinstance(loops, StaticLoops) and len(sums.missing) * loops.most <= FEW_FACES
    before = Reflection(jnp.concatenate([paths.fine, sums.missing[len(paths.fine) :]]), sums.missing)
    last, visits = lax.scan(fine_step, before, jnp.arange(RATIO, dtype=jnp.int32), unroll=fused)
    visited, rates = visits
    fine = walker.state(last.after)
    # One look a block is enough to judge the iterations by.
    missing = last.missing(walker.pose(visited[-2], drawn.shock[:, -1], h, drawn.exponential[:, -1]))

    def alone() -> tuple[States, Values, Values]:
        values = jax.vmap(walker.observe, (0, None, 0))(visited, setting.softness[0], rates)
        return fine, sum_rows(values) / RATIO, sum_rows(jnp.abs(values)) / RATIO

    def coupled() -> tuple[States, Values, Values]:
        after, push = _coarse_step(walker, setting, paths.coarse, drawn)
        coarse = walker.state(after)
        gap = walker.observe(fine, setting.softness[0], None if rates is None else sum_rows(rates) / RATIO)
        gap -= walker.observe(coarse, setting.softness[1], push / (RATIO * h) if reads_pushes else None)
        return coarse, gap, jnp.abs(gap)

    coarse, value, size = alone() if setting.coupled is None else loops.choose(setting.coupled, coupled, alone)
    martingales = sums.martingales
    if sums.martingales is not None:
        states = jnp.stack([paths.fine, *visited[:-1]], axis=1)
        martingales = loops.choose(
            setting.controlled,
            lambda: jax.tree.map(jnp.add, sums.martingales, _martingales(walker.inputs, states, drawn, h)),
            lambda: sums.martingales,
        )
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


def sum_rows(array: Array, axis: int = 0) -> Array:
    """The sum along a short axis, written as additions, which fuse with what is around them."""
    first, *others = jnp.unstack(array, axis=axis)
    total: Array = sum(others, first)
    return total


def _martingales(inputs: Inputs, y: Block, drawn: Noise, h: Scalar) -> Martingales:
    """One block's terms, where `y` has the state before each step."""
    variance = h * inputs.dynamics.variance[:, None, None]
    near = jnp.where(variance > 0, variance / (variance + 2 * y * y), 0) ** 2
    state_net = work_net = None
    if inputs.inverse is not None:
        net = _times(inputs.inverse, drawn.shock)
        state_net, work_net = y * net, _times(inputs.inverse, y) * net
    dip = near * (drawn.exponential[: len(y)] - 1)
    terms = Martingales(drawn.shock, y * drawn.shock, drawn.shock**2 - variance, dip, state_net, work_net)
    summed: Martingales = jax.tree.map(lambda term: sum_rows(term, axis=1), terms)
    return summed


def _coarse_step(walker: Walker, setting: Setting, y: States, drawn: Noise) -> Reflection:
    """One step over the whole block, whose bridges dip where the fine ones did."""
    length, iterations = RATIO * setting.step, setting.iterations[1]
    step = walker.pose(y, sum_rows(drawn.shock, axis=1), length, jnp.ones_like(drawn.exponential[:, 0]))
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
