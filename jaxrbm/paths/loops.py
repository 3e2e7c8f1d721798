"""The two ways in which a kernel repeats and branches. Both give the same numbers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxrbm.functions.program import is_traced
from jaxrbm.shapes import Count, Flag

State = TypeVar("State")


@dataclasses.dataclass(frozen=True)
class TracedLoops:
    """Counts and branches are read at run time, so one compilation serves all. This suits a CPU."""

    def repeat(self, count: Count, body: Callable[[State], State], state: State, *, done: int = 0) -> State:
        """Apply `body` until it has been applied `count` times, of which `done` are behind us."""
        repeated: State = lax.fori_loop(done, count, lambda _, state: body(state), state)
        return repeated

    def choose(self, flag: Flag, chosen: Callable[[], State], otherwise: Callable[[], State]) -> State:
        result: State = lax.cond(flag, chosen, otherwise)
        return result


@dataclasses.dataclass(frozen=True)
class StaticLoops:
    """Every loop runs `most` turns and every branch runs, and a mask picks the result.

    A GPU would otherwise report to the host at each turn, to learn whether to go on.
    """

    most: int

    def repeat(
        self, count: Count, body: Callable[[State], State], state: State, *, done: int = 0, unroll: bool = False
    ) -> State:
        def turn(state: State, number: Count) -> tuple[State, None]:
            return select(number < count, body(state), state), None

        if self.most <= done:
            return state
        return lax.scan(turn, state, jnp.arange(done, self.most, dtype=jnp.int32), unroll=unroll)[0]

    def choose(self, flag: Flag, chosen: Callable[[], State], otherwise: Callable[[], State]) -> State:
        return select(flag, chosen(), otherwise())


Loops = TracedLoops | StaticLoops


def select(flag: Flag, chosen: State, otherwise: State) -> State:
    """One of two trees of arrays."""
    selected: State = jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)
    return selected


def varying_with(source: object, tree: State) -> State:
    """`tree`, typed as differing between the shards of a `shard_map` wherever anything in `source` does.

    A loop's state must have that type from its start. Outside a `shard_map` this does nothing.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    arrays = [jnp.ravel(leaf) for leaf in jax.tree.leaves(source) if is_traced(leaf) and leaf.size]
    flags = [x[0] == x[0] for x in arrays]
    flag = functools.reduce(jnp.logical_and, flags, jnp.ones((), bool))
    return select(flag, tree, tree)
