"""Runs a plan inside one pure function: a loop over its levels, and in that a loop over their batches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, UInt32

from jaxrbm.functions.shards import varying_with
from jaxrbm.gradients.level_tables import LevelTable
from jaxrbm.paths import folds, strata
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.kernels import Kernel, Progress, Walk
from jaxrbm.paths.loops import Loops, row_of, select
from jaxrbm.paths.observer import Observer, Totals
from jaxrbm.paths.records import Wanted
from jaxrbm.paths.schedule import Setting
from jaxrbm.paths.volatility import Factors
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Count, Keys, Scalar, States

Extra = TypeVar("Extra")


class Task(NamedTuple):
    """All the numbers of one call of `expectation`. `words` names its noise."""

    inputs: Inputs
    observer: Observer
    tables: tuple[LevelTable, ...]
    words: UInt32[Array, "2"]


class Means(NamedTuple):
    """What a plan's samples show.

    Attributes:
        value, variance: the estimate of each output, and the variance of that.
        last_level: the mean of the last level.
        spread: the variance of each station at the end of the first level's paths.
        noise: the mean variance of each station's noise there, if that depends on the state.
    """

    value: Float[Array, " outputs"]
    variance: Float[Array, " outputs"]
    last_level: Float[Array, " outputs"]
    spread: Float[Array, " d"]
    noise: Float[Array, " d"] | None = None


@dataclasses.dataclass(frozen=True)
class PlannedBatch:
    """One batch of one level.

    Attributes:
        settings, stretches: the level's row of the table, and how many of those settings it uses.
        control_share: see `Schedule.control_share`.
        shares: what each sample's value adds to the estimate. It is 0 for those that only fill the batch.
    """

    task: Task
    table: LevelTable
    settings: Setting
    stretches: Count
    control_share: Scalar
    keys: Keys
    shares: Float[Array, " samples"]

    @property
    def loops(self) -> Loops:
        return self.table.loops

    @property
    def is_grid(self) -> bool:
        return self.table.grid_ratio is not None

    def kernel(self, moving: tuple[str, ...] | None = None) -> Kernel:
        """The kernel, which keeps a tape if some fields of the dynamics are `moving`."""
        return Kernel(self.loops, self.table.grid_ratio, Wanted(self.task.observer.f.faces > 0, moving))

    def zeros(self) -> tuple[Walk, Totals]:
        """A walk and totals whose arrays are all 0. Only a level that may be controlled has martingales."""
        inputs, observer, width = self.task.inputs, self.task.observer, self.table.width
        is_only_level = len(self.table.samples) == 1
        is_coupled_level = is_only_level and self.settings.coupled is not None
        walk = Walk.zeros(inputs, width, observer.controls is not None and not is_coupled_level)
        zeros = jax.tree.map(jnp.zeros_like, (walk, Totals.zeros(observer.f.size, width, inputs.starts.dtype)))
        varying: tuple[Walk, Totals] = varying_with(self.keys, zeros)
        return varying

    def beginning(self) -> Progress:
        """The paths and their totals before the first stretch."""
        walk, totals = self.zeros()
        if self.task.observer.transient is not None:
            walk = walk._replace(start=folds.start_of(self.task.inputs, self.task.observer, self.keys))
        return Progress(walk, totals, None)

    def advance(self, kernel: Kernel, settings: Setting, count: Count, now: Progress) -> Progress:
        """Run some stretches. All is compiled together here, so the kernel reads f itself."""
        observer = None if now.totals is None else self.task.observer
        return kernel.advance(self.task.inputs, observer, self.keys, settings, count, now)

    def run(self) -> Progress:
        """The paths and their totals after the last stretch."""
        return self.advance(self.kernel(), self.settings, self.stretches, self.beginning())


class _Moments(NamedTuple):
    """The number of some samples, their mean, and the sum of their squared distances from it."""

    samples: Scalar
    mean: Float[Array, " rows"]
    squares: Float[Array, " rows"]

    def plus(self, values: Float[Array, "rows samples"], counted: Array) -> "_Moments":
        """With more samples, by Chan's update, in which a large mean cancels nothing."""
        new = counted.sum().astype(values.dtype)
        mean = jnp.where(counted[None], values, 0).sum(axis=1) / jnp.maximum(new, 1)
        squares = jnp.where(counted[None], (values - mean[:, None]) ** 2, 0).sum(axis=1)
        share = new / jnp.maximum(self.samples + new, 1)
        gap = mean - self.mean
        squares += self.squares + self.samples * share * gap**2
        return _Moments(self.samples + new, self.mean + share * gap, squares)


def _with_noise(dynamics: Dynamics, y: States) -> Float[Array, "rows samples"]:
    """The states, and below them the variances of their noise if that depends on them."""
    if dynamics.volatility is None:
        return y
    return jnp.concatenate([y, Factors.at(dynamics.volatility, dynamics.domain, y).variances()])


def over_batches(
    task: Task, run: Callable[[PlannedBatch, Extra], tuple[Progress, Extra]], extra: Extra
) -> tuple[Means, Extra]:
    """The means of a plan's samples. `run` takes each batch to its end, and may add to `extra` on the way."""
    (_, d), outputs, dtype = task.inputs.starts.shape, task.observer.f.size, task.inputs.starts.dtype
    dynamics = task.inputs.dynamics
    states = 1 if task.observer.transient is None else len(task.observer.transient.states)

    def no_moments(rows: int) -> _Moments:
        return _Moments(jnp.zeros((), dtype), jnp.zeros(rows, dtype), jnp.zeros(rows, dtype))

    def level(table: LevelTable, number: Count, state: tuple[Means, Extra]) -> tuple[Means, Extra]:
        columns = (table.settings, table.stretches, table.control_shares, table.samples, table.weights, table.streams)
        settings, stretches, control_share, samples, weight, stream = row_of(jax.tree.map(jnp.asarray, columns), number)

        def batch(number: Count, state: tuple[_Moments, _Moments, Extra]) -> tuple[_Moments, _Moments, Extra]:
            of_values, of_states, extra = state
            indices = number.astype(jnp.uint32) * table.width + jnp.arange(table.width, dtype=jnp.uint32)
            keys = strata.path_keys(task.words[:, None], indices, stream[None], states)
            counted = indices < samples
            shares = jnp.where(counted, weight / samples.astype(dtype), 0)
            (walk, totals, _), extra = run(
                PlannedBatch(task, table, settings, stretches, control_share, keys, shares), extra
            )
            assert totals is not None
            values = folds.corrected(task.inputs, task.observer.controls, control_share, walk, totals.values)[0]
            return (
                of_values.plus(values, counted),
                of_states.plus(_with_noise(dynamics, walk.paths.fine), counted),
                extra,
            )

        batches = ((samples + (table.width - 1)) // table.width).astype(jnp.int32)
        first = varying_with(
            task.words, (no_moments(outputs), no_moments(d if dynamics.volatility is None else 2 * d), state[1])
        )
        of_values, of_states, extra = table.loops.each(batches, table.most_batches, batch, first)
        found, count = state[0], of_values.samples
        variance = of_values.squares / (count * jnp.maximum(count - 1, 1))
        spread = select(stream == 0, of_states.squares[:d] / count, found.spread)
        noise = None if found.noise is None else select(stream == 0, of_states.mean[d:], found.noise)
        value = found.value + weight * of_values.mean
        return Means(value, found.variance + weight**2 * variance, of_values.mean, spread, noise), extra

    nothing = jnp.zeros(outputs, dtype)
    no_spread = jnp.zeros(d, dtype)
    no_means = Means(nothing, nothing, nothing, no_spread, None if dynamics.volatility is None else no_spread)
    state = varying_with(task.words, (no_means, extra))
    for table in task.tables:
        state = table.loops.each(table.count, len(table.samples), functools.partial(level, table), state)  # type: ignore[arg-type]
    return state


def plain_means(task: Task) -> Means:
    """The means, with no derivative."""
    return over_batches(task, lambda batch, _: (batch.run(), None), None)[0]
