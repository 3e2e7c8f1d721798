"""The kernels: pure functions that run a schedule forwards, and pull derivatives back through it.

All of them scan `Kernel.stretch`, and JAX derives every derivative from that one function.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.paths.blocks import Paths, Sums, bridge_block, grid_block
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.loops import Loops, StaticLoops, varying_with
from jaxrbm.paths.martingales import Martingales
from jaxrbm.paths.schedule import NONE, STRETCH, Schedule, Setting
from jaxrbm.paths.walker import Inputs, Walker
from jaxrbm.shapes import Count, Faces, Keys, PyTree, States, Values


class Totals(NamedTuple):
    """What a sample has added up so far. It stays on the device until the sample ends.

    Attributes:
        values: the sample's own value and that of its earlier window.
        lost: what rounding took from `values`, by Kahan's compensated summation.
        size, missing: the means of |f| and of the missing push over the last phase.
        kept: the states that phases asked to keep.
    """

    values: Float[Array, "2 outputs samples"]
    lost: Float[Array, "2 outputs samples"]
    size: Values
    missing: Faces
    kept: Float[Array, "2 d samples"]
    martingales: Martingales | None


class Differentiable(NamedTuple):
    """The parts of `Inputs` that gradients flow to: the dynamics, and the parameters of f."""

    dynamics: Dynamics
    params: PyTree

    @classmethod
    def of(cls, inputs: Inputs) -> "Differentiable":
        return cls(inputs.dynamics, inputs.observable.params)

    def into(self, inputs: Inputs) -> Inputs:
        observable = dataclasses.replace(inputs.observable, params=self.params)
        return inputs._replace(dynamics=self.dynamics, observable=observable)


class Adjoint(NamedTuple):
    """A reverse pass under way: the derivative with respect to the paths, and that so far for each group."""

    paths: Paths
    gradient: Differentiable


def beginning(inputs: Inputs, samples: int, controlled: bool) -> tuple[Paths, Totals]:
    """Paths and totals before a sample's first stretch, as arrays of the host."""
    dtype = inputs.starts.dtype

    def zeros(*rows: int) -> Array:
        return np.zeros((*rows, samples), dtype)  # type: ignore[return-value]

    d, outputs, faces = inputs.starts.shape[1], inputs.observable.size, inputs.dynamics.spill.shape[0]
    y = zeros(d)
    net = None if inputs.inverse is None else y
    martingales = Martingales(y, y, y, y, net, net) if controlled else None
    totals = Totals(zeros(2, outputs), zeros(2, outputs), zeros(outputs), zeros(faces), zeros(2, d), martingales)
    return Paths(y, y), totals


@dataclasses.dataclass(frozen=True)
class Kernel:
    """What is fixed when a kernel is compiled: how it loops, and for the paper's scheme the steps in a block.

    `still` names the fields of the dynamics that no parameter moves. A reverse pass leaves their gradients at 0.
    """

    loops: Loops
    grid_ratio: int | None = None
    still: tuple[str, ...] = ()

    @classmethod
    def of(cls, schedule: Schedule, loops: Loops, still: tuple[str, ...] = ()) -> "Kernel":
        return cls(loops, schedule.ratio if schedule.grid else None, still)

    def stretch(
        self, walker: Walker, setting: Setting, paths: Paths, martingales: Martingales | None = None
    ) -> tuple[Paths, Sums]:
        """The blocks of one stretch: the paths after them, and their sums."""
        start = walker.start(jnp.maximum(setting.start, 0))
        paths = Paths(*(jnp.where(setting.start == NONE, y, start) for y in paths))
        samples, dtype = paths.fine.shape[1], paths.fine.dtype
        nothing = jnp.zeros((walker.inputs.observable.size, samples), dtype)
        sums = Sums(nothing, nothing, jnp.zeros((walker.iteration.spill.shape[0], samples), dtype), martingales)
        sums = varying_with(walker.keys, sums)
        if self.grid_ratio is not None:
            return grid_block(walker, setting, setting.first, paths, sums, self.grid_ratio)

        def block(state: tuple[Paths, Sums], index: Count) -> tuple[tuple[Paths, Sums], None]:
            return bridge_block(walker, setting, index, *state), None

        paths, sums = lax.scan(block, (paths, sums), setting.first + jnp.arange(STRETCH, dtype=jnp.int32))[0]
        return paths, sums if walker.inputs.transient is None else _at_the_end(walker, setting, paths, sums)

    def advance(
        self, inputs: Inputs, keys: Keys, settings: Setting, count: Count, state: tuple[Paths, Totals]
    ) -> tuple[Paths, Totals]:
        """Run the first `count` stretches of `settings`. With static loops, all of them."""
        walker = Walker.of(inputs, keys, self.loops)

        def one(number: Count, state: tuple[Paths, Totals]) -> tuple[Paths, Totals]:
            setting = jax.tree.map(lambda column: jnp.asarray(column)[number], settings)
            before, totals = state
            paths, sums = self.stretch(walker, setting, before, totals.martingales)
            term = _weighted(setting.weights[:, None, None], sums.value[None]) + totals.lost
            values = totals.values + term
            return paths, Totals(
                values=values,
                lost=term - (values - totals.values),
                size=totals.size + _weighted(setting.size_share, sums.size),
                missing=totals.missing + _weighted(setting.missing_share, sums.missing),
                kept=jnp.where(setting.keep == jnp.arange(2)[:, None, None], before.fine[None], totals.kept),
                martingales=sums.martingales,
            )

        turns = len(settings.first) if isinstance(self.loops, StaticLoops) else count
        advanced: tuple[Paths, Totals] = lax.fori_loop(0, turns, one, state)
        return advanced

    def pull_back(
        self, inputs: Inputs, keys: Keys, setting: Setting, paths: Paths, weights: Array, adjoint: Adjoint
    ) -> Adjoint:
        """Take `adjoint` from the end of a stretch to its start, where the paths were `paths`.

        `weights` says what each output's sum over the stretch adds to the value being differentiated.
        The samples are cut into as many groups as the adjoint has gradients, so that a gradient has a spread.
        With a first axis on `weights` and `adjoint`, several adjoints go back in one pass.
        """
        if weights.ndim > 1:
            return jax.vmap(functools.partial(self.pull_back, inputs, keys, setting, paths))(weights, adjoint)
        groups = len(adjoint.gradient.dynamics.drift)

        def one_group(keys: Keys, paths: Paths, later: Paths) -> tuple[Differentiable, Paths]:
            def run(theta: Differentiable, paths: Paths) -> tuple[Paths, Array]:
                fixed = {name: getattr(inputs.dynamics, name) for name in self.still}
                theta = theta._replace(dynamics=theta.dynamics._replace(**fixed))
                paths, sums = self.stretch(Walker.of(theta.into(inputs), keys, self.loops), setting, paths)
                return paths, jnp.sum(_weighted(weights[:, None], sums.value))

            pull = jax.vjp(run, Differentiable.of(inputs), paths)[1]
            gradient, earlier = pull((later, jnp.ones((), weights.dtype)))
            return gradient, earlier

        grouped = jax.tree.map(lambda x: x.reshape(len(x), groups, -1), (keys, paths, adjoint.paths))
        gradient, earlier = jax.vmap(one_group, 1, (0, 1))(*grouped)
        return Adjoint(
            Paths(*(y.reshape(len(y), -1) for y in earlier)), jax.tree.map(jnp.add, adjoint.gradient, gradient)
        )

    def sample_values(self, inputs: Inputs, keys: Keys, schedule: Schedule) -> tuple[Values, States]:
        """The value and the last state of each sample, as one function that JAX can transform.

        Reverse mode keeps the paths at the start of each of about sqrt(stretches) parts, and runs a
        part again when it gets there.
        """
        walker = Walker.of(inputs, keys, self.loops)
        steps = schedule.stretch * schedule.ratio
        length = max(1, math.isqrt(schedule.stretches // steps))
        # Stretches before the first fill the first part. They add nothing, and the start follows them.
        numbers = np.arange(-(-schedule.stretches % length), schedule.stretches)
        settings = schedule.settings(numbers, inputs.starts.dtype)
        ever_coupled = any(phase.coarse for phase in schedule.phases)
        if not any(phase.controlled for phase in schedule.phases):
            walker = dataclasses.replace(walker, inputs=walker.inputs._replace(controls=None))

        def one(state: tuple[Paths, Values], setting: Setting) -> tuple[tuple[Paths, Values], None]:
            setting = setting if ever_coupled else setting._replace(coupled=None)
            paths, sums = self.stretch(walker, setting, state[0])
            return (paths, state[1] + _weighted(setting.weights[0], sums.value)), None

        def part(state: tuple[Paths, Values], settings: Setting) -> tuple[tuple[Paths, Values], None]:
            return lax.scan(one, state, settings)

        paths, totals = beginning(inputs, keys.shape[1], controlled=False)
        parts = jax.tree.map(lambda column: column.reshape(-1, length, *column.shape[1:]), settings)
        state = varying_with(keys, (paths, totals.size))
        paths, values = lax.scan(jax.checkpoint(part, prevent_cse=False), state, parts)[0]
        return values, paths.fine


def _at_the_end(walker: Walker, setting: Setting, paths: Paths, sums: Sums) -> Sums:
    """In place of the sums of f, its value after the stretch, in the outputs whose time that is."""
    assert walker.inputs.transient is not None
    value = walker.observe(paths.fine, setting.softness[0])
    if setting.coupled is not None:
        value -= jnp.where(setting.coupled, walker.observe(paths.coarse, setting.softness[1]), 0)
    value = jnp.where((walker.inputs.transient.slots == setting.slot)[:, None], value, 0)
    return sums._replace(value=value, size=jnp.abs(lax.stop_gradient(value)))


def _weighted(weight: Array, term: Array) -> Array:
    """weight * term, and 0 where the weight is: f may be infinite at a start that is never averaged."""
    return weight * jnp.where(weight != 0, term, 0)
