"""The kernel's derivative, from its tape: a tangent runs the tape forwards, and an adjoint runs it backwards.

Neither draws noise nor runs the path again, and neither knows f. A step is posed by `Walker.pose`, which JAX
differentiates along with a user's drift and factor, and is solved by `lcp.linearised`, which JAX transposes.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrbm.functions.shards import varying_with
from jaxrbm.model.matrices import structure
from jaxrbm.model.sparse import for_reverse
from jaxrbm.paths import lcp
from jaxrbm.paths.blocks import Clock, PathPair, clocks
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.kernels import Kernel, Walk
from jaxrbm.paths.loops import StaticLoops, row_of, with_row
from jaxrbm.paths.martingales import Martingales, Summands, martingales_of, sum_rows, times
from jaxrbm.paths.moving import added, like, merged, only, pulled_by_group
from jaxrbm.paths.observer import if_averaged
from jaxrbm.paths.records import FacesByStep, StatesByStep, Tape, Taped, Trail, Visits
from jaxrbm.paths.schedule import RATIO, Setting
from jaxrbm.paths.walker import Inputs, Walker
from jaxrbm.shapes import Block, Count, Faces, Keys, Scalar, States

# The fields of the dynamics that pose a step.
_POSING = ("drift", "variance", "spill", "domain", "steering", "face_variance", "volatility")

Result = TypeVar("Result")
Posed = tuple[lcp.Step, Faces]  # a step, and how far its pushes drive the path toward the other faces


class Adjoint(NamedTuple):
    """A reverse pass under way: the derivative by the walk, and that so far by the moving dynamics in each group."""

    walk: Walk
    gradient: Dynamics


class _Leg(NamedTuple):
    """The steps of one path in a block."""

    taped: Taped
    clock: Clock
    iterations: Count


@dataclasses.dataclass(frozen=True)
class Linearised:
    """The steps of a kernel's paths as linear maps.

    Attributes:
        groups: in reverse mode, the number of sets of samples whose gradients are summed. None in forward mode.
    """

    kernel: Kernel
    walker: Walker
    groups: int | None = None

    @classmethod
    def of(cls, kernel: Kernel, inputs: Inputs, keys: Keys, groups: int | None = None) -> "Linearised":
        return cls(kernel, Walker.of(inputs, keys, kernel.loops), groups)

    # The parts that JAX differentiates. Each is a function of a `part` of the dynamics, with None for the rest.

    @property
    def _dynamics(self) -> Dynamics:
        return self.walker.inputs.dynamics

    def _with(self, part: Dynamics) -> Dynamics:
        dynamics = merged(part, self._dynamics)
        return dynamics if self.groups is None else for_reverse(dynamics)

    def _pose(self, part: Dynamics, y: States, shock: States, push: Faces | None, h: Scalar, time: Scalar) -> Posed:
        dynamics = self._with(part)
        walker = dataclasses.replace(self.walker, inputs=self.walker.inputs._replace(dynamics=dynamics))
        step = walker.pose(y, shock, h, y, time)
        assert step.variance is not None
        variance = jnp.broadcast_to(step.variance, step.move.shape)
        spilled = jnp.zeros_like(step.move) if push is None else structure(dynamics.spill).apply(push)
        unpushed = step.unpushed
        if unpushed is not None and push is not None:  # only its derivative is read, in which the directions may turn
            unpushed += dynamics.domain.pushed(push, dynamics.spill)
        return lcp.Step(step.distance, step.move, variance, None, unpushed), spilled

    def _where_posed(self, taped: Taped, like: Array) -> tuple[Array, Array]:
        """The state and the shock of one step or of several. Those that the tape lacks do not matter, and are 0."""
        anywhere = jnp.zeros_like(like)
        shocks = self._no_shocks(like) if taped.shocks is None else taped.shocks
        return anywhere if taped.before is None else taped.before, shocks

    def _no_shocks(self, like: Array) -> Array:
        """Zeros for the shocks of these states."""
        return jnp.zeros_like(like, shape=(*like.shape[:-2], self._dynamics.shock_rows, like.shape[-1]))

    def _shocks(self, part: Dynamics, sources: Block, lengths: Array) -> StatesByStep:
        mixed = times(self._with(part).factor, sources)
        return jnp.sqrt(lengths)[:, None, None] * mixed.swapaxes(0, 1)

    def _sums(self, part: Dynamics, y_and_shock: tuple[Block, Block], exponential: Block, h: Scalar) -> Martingales:
        summands = Summands(*y_and_shock, exponential)
        return martingales_of(self._with(part), self.walker.inputs.inverse, summands, h)

    def _solve(self, slopes: lcp.Slopes, iterations: Count, change: Posed) -> tuple[States, Faces]:
        """The changes of the state and of the push that a change of a step makes."""
        done = lcp.linearised(self.kernel.loops, self.walker.iteration, slopes, iterations, *change)
        return self.walker.state(change[0], done), done.push

    def _legs(self, setting: Setting, block: Count, tape: Tape) -> tuple[_Leg, _Leg]:
        fine, coarse = clocks(setting, setting.first + block, self.kernel.grid_ratio)
        return _Leg(tape.fine, fine, setting.iterations[0]), _Leg(tape.coarse, coarse, setting.iterations[1])

    def _by_coupling(self, setting: Setting, case: Callable[[bool], Result]) -> Result:
        """`case(True)` if the stretch has a coarse path, and else `case(False)`."""
        if setting.coupled is None:
            return case(False)
        return self.kernel.loops.choose(setting.coupled, lambda: case(True), lambda: case(False))

    def _unrolls(self, leg: _Leg) -> bool:
        loops, steps = self.kernel.loops, len(leg.clock.lengths)
        is_fused = isinstance(loops, StaticLoops) and loops.unrolls_steps(len(self._dynamics.pivots))
        return steps == 1 or (is_fused and steps <= RATIO)

    # Forwards.

    def push_forward(
        self, change: Dynamics, settings: Setting, count: Count, tape: Tape, walk: Walk, visits: Visits
    ) -> tuple[Walk, Visits]:
        """Take the tangent `walk` through `count` stretches, as the dynamics change by `change`.

        The tangents of the visits are written over `visits`.
        """

        def stretch(number: Count, state: tuple[Walk, Visits]) -> tuple[Walk, Visits]:
            setting = row_of(settings, number)

            def block(state: tuple[Walk, Visits], block: Count) -> tuple[tuple[Walk, Visits], None]:
                walk, visited = self._push_block(change, setting, block, row_of(tape, number, block), state[0])
                return (walk, with_row(state[1], visited, number, block)), None

            begun = (state[0].begun(setting), state[1])
            return lax.scan(block, begun, jnp.arange(self.kernel.blocks, dtype=jnp.int32))[0]

        return self.kernel.loops.each(count, len(settings.first), stretch, varying_with(tape, (walk, visits)))

    def _push_block(
        self, change: Dynamics, setting: Setting, block: Count, tape: Tape, walk: Walk
    ) -> tuple[Walk, Visits]:
        wanted, loops, paths = self.kernel.wanted, self.kernel.loops, walk.paths
        fine_leg, coarse_leg = self._legs(setting, block, tape)
        shocks = self._no_shocks(jnp.broadcast_to(paths.fine, (len(fine_leg.clock.lengths), *paths.fine.shape)))
        if tape.sources is not None:
            shocks_of = functools.partial(self._shocks, sources=tape.sources, lengths=fine_leg.clock.lengths)
            of_factor = only(change, ["factor"])
            shocks = jax.jvp(shocks_of, (like(of_factor, self._dynamics),), (of_factor,))[1]
        states, pushes = self._push_leg(change, fine_leg, paths.fine, shocks)

        def coarse_trail(coupled: bool) -> Trail:
            if coupled:
                return wanted.trail(paths.coarse, *self._push_leg(change, coarse_leg, paths.coarse, _total(shocks)))
            # Until it is coupled, the paper's coarse path waits where it is, and the bridge's copies the fine one.
            waits = self.kernel.grid_ratio is not None
            return wanted.trail(paths.coarse, paths.coarse[None] if waits else states[-1:], jnp.zeros_like(pushes[:1]))

        def with_terms() -> Martingales | None:
            assert tape.summands is not None
            y, shock, exponential = tape.summands
            of_variance = only(change, ["variance"])
            befores = jnp.stack([paths.fine, *states[:-1]], axis=1)
            _, terms = jax.jvp(
                functools.partial(self._sums, exponential=exponential, h=setting.step),
                (like(of_variance, self._dynamics), (y, shock)),
                (of_variance, (befores, shocks.swapaxes(0, 1))),
            )
            return added(terms, walk.martingales)

        coarse = self._by_coupling(setting, coarse_trail)
        martingales = walk.martingales and loops.choose(setting.controlled, with_terms, lambda: walk.martingales)
        fine = wanted.trail(paths.fine, states if self.kernel.grid_ratio is None else states[-1:], pushes)
        return walk._replace(paths=PathPair(states[-1], coarse.states[0]), martingales=martingales), Visits(
            fine, coarse
        )

    def _push_leg(
        self, change: Dynamics, leg: _Leg, state: States, shocks: StatesByStep
    ) -> tuple[StatesByStep, FacesByStep]:
        """The tangents of the states and pushes of some steps, from those of the state before and of the noise."""
        change = only(change, _POSING)

        def step(state: States, own: tuple[Taped, Clock, States]) -> tuple[States, tuple[States, Faces]]:
            taped, (h, time), shock = own
            pose = functools.partial(self._pose, push=taped.pushes, h=h, time=time)
            at = (like(change, self._dynamics), *self._where_posed(taped, state))
            state, push = self._solve(taped.slopes, leg.iterations, jax.jvp(pose, at, (change, state, shock))[1])
            return state, (state, push)

        return lax.scan(step, state, (leg.taped, leg.clock, shocks), unroll=self._unrolls(leg))[1]

    # Backwards.

    def pull_back(self, settings: Setting, count: Count, tape: Tape, visits: Visits, adjoint: Adjoint) -> Adjoint:
        """Take `adjoint` back through `count` stretches. `visits` holds the derivatives of the value by those."""

        def stretch(number: Count, adjoint: Adjoint) -> Adjoint:
            return self.pull_stretch(row_of(settings, number), tape, number, row_of(visits, number), adjoint)

        return self.kernel.loops.each(count, len(settings.first), stretch, varying_with(tape, adjoint), reverse=True)

    def pull_stretch(self, setting: Setting, tape: Tape, number: Count, visits: Visits, adjoint: Adjoint) -> Adjoint:
        """Take `adjoint` back through stretch `number` of the tape, whose own derivatives by the visits are given."""

        def block(adjoint: Adjoint, own: tuple[Count, Visits]) -> tuple[Adjoint, None]:
            block, visited = own
            return self._pull_block(setting, block, row_of(tape, number, block), visited, adjoint), None

        blocks = jnp.arange(self.kernel.blocks, dtype=jnp.int32)
        walk, gradient = lax.scan(block, adjoint, (blocks, if_averaged(setting, visits)), reverse=True)[0]
        # `begun` is linear, so its vjp at any point is its transpose.
        (walk,) = jax.vjp(lambda walk: walk.begun(setting), walk)[1](walk)
        return Adjoint(walk, gradient)

    def _pull_block(self, setting: Setting, block: Count, tape: Tape, visits: Visits, adjoint: Adjoint) -> Adjoint:
        walk, gradient = adjoint
        fine_leg, coarse_leg = self._legs(setting, block, tape)
        steps, nothing = len(fine_leg.clock.lengths), jnp.zeros_like(walk.paths.fine)

        def through_coarse(coupled: bool) -> tuple[PathPair, States | None, Dynamics]:
            """The derivatives by the fine state after the block and the coarse one before it, and by the noise."""
            if coupled:
                coarse, shock, summed = self._pull_leg(coarse_leg, visits.coarse, walk.paths.coarse, gradient)
                return PathPair(walk.paths.fine, coarse), None if tape.sources is None else shock[0], summed
            # The paper's coarse path waited. The bridge's was a copy of the fine one, which gets its derivative.
            waits = self.kernel.grid_ratio is not None
            paths = walk.paths if waits else PathPair(walk.paths.fine + walk.paths.coarse, nothing)
            return paths, None if tape.sources is None else nothing, gradient

        paths, by_coarse_shock, gradient = self._by_coupling(setting, through_coarse)
        trail, by_summed_shocks = visits.fine, None
        if len(trail.states) < steps:  # the paper's scheme shows f only the last state
            trail = trail._replace(states=jnp.pad(trail.states, ((steps - 1, 0), (0, 0), (0, 0))))
        if tape.summands is not None:
            trail, by_summed_shocks, gradient = self._pull_sums(setting, tape, walk, trail, gradient)
        fine, by_shocks, gradient = self._pull_leg(fine_leg, trail, paths.fine, gradient)

        if tape.sources is not None and by_coarse_shock is not None:
            by_shocks += by_coarse_shock[None]
            if by_summed_shocks is not None:
                by_shocks += by_summed_shocks
            at = (like(only(gradient, ["factor"]), self._dynamics), None, tape.sources)
            lengths = fine_leg.clock.lengths
            by_factor, _ = pulled_by_group(
                lambda part, _, sources: self._shocks(part, sources, lengths), at, by_shocks, self.groups or 1
            )
            gradient = added(by_factor, gradient)
        return Adjoint(walk._replace(paths=PathPair(fine, paths.coarse)), gradient)

    def _pull_sums(
        self, setting: Setting, tape: Tape, walk: Walk, trail: Trail, gradient: Dynamics
    ) -> tuple[Trail, StatesByStep | None, Dynamics]:
        """Add what the control variates read to the derivatives by the fine path, its noise and the dynamics."""
        assert tape.summands is not None
        y, shock, exponential = tape.summands
        first = jnp.zeros_like(walk.paths.fine) if trail.before is None else trail.before
        trail = trail._replace(before=first)

        def controlled() -> tuple[Trail, StatesByStep | None, Dynamics]:
            at = (like(only(gradient, ["variance"]), self._dynamics), (y, shock), exponential)
            sums = functools.partial(self._sums, h=setting.step)
            by_variance, (by_y, by_shock) = pulled_by_group(sums, at, walk.martingales, self.groups or 1)
            by_y = by_y.swapaxes(0, 1)
            states = trail.states + jnp.pad(by_y[1:], ((0, 1), (0, 0), (0, 0)))
            by_shocks = None if tape.sources is None else by_shock.swapaxes(0, 1)
            return trail._replace(states=states, before=first + by_y[0]), by_shocks, added(by_variance, gradient)

        def plain() -> tuple[Trail, StatesByStep | None, Dynamics]:
            return trail, None if tape.sources is None else jnp.zeros_like(trail.states), gradient

        return self.kernel.loops.choose(setting.controlled, controlled, plain)

    def _pull_leg(
        self, leg: _Leg, trail: Trail, later: States, gradient: Dynamics
    ) -> tuple[States, StatesByStep, Dynamics]:
        """The derivatives by the state before some steps, by their noise and by the dynamics.

        `later` is that by the state after them, and `trail` holds those by each step's own state and push.
        """
        still = only(self._dynamics, ())

        def step(later: States, own: tuple[Taped, Clock, States, Faces | None]) -> tuple[States, Posed]:
            taped, (h, time), by_state, by_push = own
            before, shock = self._where_posed(taped, later)
            pose = functools.partial(self._pose, still, shock=shock, push=None, h=h, time=time)
            posed, pull = jax.vjp(pose, before)
            by_push = jnp.zeros_like(taped.slopes.by_move) if by_push is None else by_push
            solve = functools.partial(self._solve, taped.slopes, leg.iterations)
            (by_posed,) = jax.linear_transpose(solve, posed)((later + by_state, by_push))
            return pull(by_posed)[0], by_posed

        own = (leg.taped, leg.clock, trail.states, trail.pushes)
        earlier, by_posed = lax.scan(step, later, own, reverse=True, unroll=self._unrolls(leg))

        # The dynamics take no part in the recursion, so all the steps are pulled back to them at once.
        def pose_all(part: Dynamics, shocks: StatesByStep, taped: Taped) -> Posed:
            befores = jnp.zeros_like(shocks) if taped.before is None else taped.before
            return jax.vmap(functools.partial(self._pose, part))(befores, shocks, taped.pushes, *leg.clock)

        _, shocks = self._where_posed(leg.taped, trail.states)
        at = (like(only(gradient, _POSING), self._dynamics), shocks, leg.taped)
        by_dynamics, by_shocks = pulled_by_group(pose_all, at, by_posed, self.groups or 1)
        if trail.before is not None:
            earlier += trail.before
        return earlier, by_shocks, added(by_dynamics, gradient)


def _total(shocks: StatesByStep) -> StatesByStep:
    """The noise of the coarse step, from that of the fine ones."""
    return (sum_rows(shocks) if len(shocks) <= RATIO else shocks.sum(axis=0))[None]
