"""The two ways in which a kernel repeats and branches. Both give the same numbers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrbm.shapes import Count, Flag

Carry = TypeVar("Carry")

_MOST_UPDATES_UNROLLED = 10  # of a face, in a step


@dataclasses.dataclass(frozen=True)
class TracedLoops:
    """Counts and branches are read at run time, so one compilation serves all. This suits a CPU."""

    def repeat(self, count: Count, body: Callable[[Carry], Carry], state: Carry, *, done: int = 0) -> Carry:
        """Apply `body` until it has been applied `count` times, of which `done` are behind us."""
        repeated: Carry = lax.fori_loop(done, count, lambda _, state: body(state), state)
        return repeated

    def each(
        self,
        count: Count,
        most: int,
        body: Callable[[Count, Carry], Carry],
        state: Carry,
        *,
        first: Count | None = None,
        reverse: bool = False,
    ) -> Carry:
        """Apply `body` with each number from `first`, or 0, up to `count`, which is `most` at most."""
        begin = 0 if first is None else first
        last: Carry = lax.fori_loop(
            begin, count, lambda n, state: body(begin + count - 1 - n if reverse else n, state), state
        )
        return last

    def choose(self, flag: Flag, chosen: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
        result: Carry = lax.cond(flag, chosen, otherwise)
        return result


@dataclasses.dataclass(frozen=True)
class StaticLoops:
    """Every loop runs `most` turns and every branch runs, and a mask picks the result.

    A GPU would otherwise report to the host at each turn, to learn whether to go on.
    """

    most: int

    def unrolls_steps(self, faces: int) -> bool:
        """Whether a block's steps are each compiled.

        Where a step is a launch or two, a loop's own launches would double that. A larger step takes longer to
        compile four times than a job's loops take to launch.
        """
        return faces * self.most <= _MOST_UPDATES_UNROLLED

    def repeat(
        self, count: Count, body: Callable[[Carry], Carry], state: Carry, *, done: int = 0, unroll: bool = False
    ) -> Carry:
        def turn(state: Carry, number: Count) -> tuple[Carry, None]:
            return select(number < count, body(state), state), None

        if self.most <= done:
            return state
        return lax.scan(turn, state, jnp.arange(done, self.most, dtype=jnp.int32), unroll=unroll)[0]

    def each(
        self,
        count: Count,
        most: int,
        body: Callable[[Count, Carry], Carry],
        state: Carry,
        *,
        first: Count | None = None,
        reverse: bool = False,
    ) -> Carry:
        """Apply `body` with each number below `most`. No mask is applied, so `first` and `count` are not read."""
        numbers = jnp.arange(most, dtype=jnp.int32)
        return lax.scan(lambda state, number: (body(number, state), None), state, numbers, reverse=reverse)[0]

    def choose(self, flag: Flag, chosen: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
        return select(flag, chosen(), otherwise())


Loops = TracedLoops | StaticLoops


def select(flag: Flag, chosen: Carry, otherwise: Carry) -> Carry:
    """One of two trees of arrays."""
    selected: Carry = jax.tree.map(lambda a, b: jnp.where(flag, a, b), chosen, otherwise)
    return selected


def row_of(tree: Carry, *numbers: Count | int) -> Carry:
    """Each array of a tree at these numbers of its first axes."""

    def row(array: Array) -> Array:
        rest = array.shape[len(numbers) :]
        return lax.dynamic_slice(array, _corner(numbers, array), (1,) * len(numbers) + rest).reshape(rest)

    rows: Carry = jax.tree.map(row, tree)
    return rows


def with_row(tree: Carry, row: Carry, *numbers: Count | int) -> Carry:
    """`tree`, with the arrays of `row` at these numbers of its first axes."""

    def put(array: Array, part: Array) -> Array:
        return lax.dynamic_update_slice(array, part.reshape((1,) * len(numbers) + part.shape), _corner(numbers, array))

    updated: Carry = jax.tree.map(put, tree, row)
    return updated


def _corner(numbers: Sequence[Count | int], array: Array) -> list[Array]:
    """Where a row begins. JAX adds no check for a negative index to one without a sign."""
    padded = [*numbers, *[0] * (array.ndim - len(numbers))]
    return [jnp.asarray(number).astype(jnp.uint32) for number in padded]
