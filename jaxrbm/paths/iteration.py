"""Two ways to iterate toward a fixed point x = update(Q x): all faces at once, or one after another.

Q is the spill, whose entry (i, j) says how far a unit push at face j drives face i toward its side.
`update` works on each face alone, from that face's rows of Q x and of the `operands`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxrbm.functions.shards import varying_with
from jaxrbm.model.matrices import Matrix, Sparse, is_structured, plain, structure
from jaxrbm.model.structure import matmul
from jaxrbm.paths.loops import Loops, StaticLoops, row_of, with_row
from jaxrbm.paths.order import FEW_FACES, Links, Order
from jaxrbm.shapes import Count, Faces

Update = Callable[..., Array]
_MOST_UNROLLED = 24  # updates in one fused GPU kernel; its time to compile grows faster than their number
_MOST_FACES_COPIED = 2  # for which a launch saved is worth a copy of the iterations for each face


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simultaneous:
    """Jacobi's iteration. A turn is one product with Q, whatever its structure."""

    spill: Matrix

    def spilled(self, push: Faces) -> Faces:
        return structure(self.spill).apply(push)

    def transposed(self) -> Simultaneous:
        return Simultaneous(plain(structure(self.spill).transposed()))

    def solve(self, update: Update, operands: tuple[Faces, ...], guess: Array, count: Count, loops: Loops) -> Faces:
        """`count` turns from `guess`, a column that all samples share."""
        first = update(structure(self.spill).apply(guess), *operands)
        return loops.repeat(count, lambda x: update(structure(self.spill).apply_in_loop(x), *operands), first, done=1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rows:
    """The rows of Q by slot: the weights of the slots in `reads`, or without those of every slot."""

    weights: Float[Array, "groups links size"] | Float[Array, "groups size slots"]
    reads: Int[Array, "groups links size"] | None

    @classmethod
    def of(cls, spill: Matrix, order: Order, links: Links | None, turned: bool) -> _Rows:
        if links is not None:
            values = spill.values if isinstance(spill, Sparse) else jnp.ravel(structure(spill).dense())
            return cls(jnp.append(values, jnp.zeros(1, values.dtype))[links.entries], jnp.asarray(links.slots))
        dense, faces = structure(spill).dense(), jnp.ravel(order.faces)
        in_use = jnp.asarray(order.slots)[faces] == jnp.arange(len(faces))
        rows = jnp.where(in_use[None], (dense.T if turned else dense)[faces][:, faces], 0)
        return cls(rows.reshape(*order.faces.shape, -1), None)

    def times(self, x: Float[Array, "slots samples"]) -> Float[Array, "size samples"]:
        """The product for the rows of one group."""
        if self.reads is None:
            return matmul(self.weights, x)
        rows = zip(self.weights, self.reads)
        terms = (weights[:, None] * x.at[reads].get(mode="promise_in_bounds") for weights, reads in rows)
        return jnp.asarray(functools.reduce(jnp.add, terms))


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["spill", "order", "rows", "columns"], meta_fields=["backwards"]
)
@dataclasses.dataclass(frozen=True)
class Ordered:
    """The Gauss-Seidel iteration: each group of faces is updated from the values as they then stand.

    In the order of the flow, one iteration solves a network without feedback.
    """

    spill: Matrix
    order: Order
    rows: _Rows
    columns: _Rows
    backwards: bool = False

    @classmethod
    def of(cls, spill: Matrix, order: Order) -> Ordered:
        fixed = lax.stop_gradient(spill)
        rows = _Rows.of(fixed, order, order.incoming, turned=False)
        return cls(spill, order, rows, _Rows.of(fixed, order, order.outgoing, turned=True))

    def spilled(self, push: Faces) -> Faces:
        if self.rows.reads is None or isinstance(self.spill, Sparse):
            return structure(self.spill).apply_in_loop(push)
        # The spill is stored whole, but its few links are faster.
        by_face = (
            part.transpose(1, 0, 2).reshape(part.shape[1], -1)[:, self.order.slots]
            for part in (self.rows.weights, self.rows.reads)
        )
        weights, slots = by_face
        return _Rows(weights, _take(jnp.ravel(self.order.faces), slots)).times(push)

    def transposed(self) -> Ordered:
        """Derivatives flow against the pushes, so their iteration runs the other way."""
        return Ordered(
            plain(structure(self.spill).transposed()), self.order, self.columns, self.rows, not self.backwards
        )

    def solve(self, update: Update, operands: tuple[Faces, ...], guess: Array, count: Count, loops: Loops) -> Faces:
        """`count` iterations from `guess`, a column that all samples share."""
        groups, size = self.order.faces.shape
        is_fused = isinstance(loops, StaticLoops) and groups <= FEW_FACES
        if size == 1 and self.rows.reads is None and not is_structured(self.spill) and not is_fused:
            return self._face_by_face(update, operands, guess, count, loops)
        grouped = [_take(operand, self.order.faces) for operand in operands]
        start = jnp.broadcast_to(_take(guess, jnp.ravel(self.order.faces)), (groups * size, operands[0].shape[1]))
        start = varying_with(operands, start)
        if is_fused:
            assert isinstance(loops, StaticLoops)
            return _take(self._fused(update, grouped, start, count, loops), self.order.slots)

        def visit(number: Count, x: Array) -> Array:
            group = groups - 1 - number if self.backwards else number
            rows, own = row_of((self.rows, grouped), group)
            first = (group * size).astype(jnp.uint32)
            new = self._damped(lax.dynamic_slice_in_dim(x, first, size), update(rows.times(x), *own))
            return lax.dynamic_update_slice_in_dim(x, new, first, axis=0)

        return _take(loops.repeat(count, lambda x: lax.fori_loop(0, groups, visit, x), start), self.order.slots)

    def _face_by_face(
        self, update: Update, operands: tuple[Faces, ...], guess: Array, count: Count, loops: Loops
    ) -> Faces:
        """`solve` where a group is one face with a dense row. The arrays stay in their order, so none is gathered."""
        sequence = jnp.asarray(self.order.faces)[:, 0]

        def visit(number: Count, x: Array) -> Array:
            face = row_of(sequence, len(sequence) - 1 - number if self.backwards else number)
            weights, old, own = row_of((structure(self.spill).dense(), x, operands), face)
            return with_row(x, self._damped(old, update(matmul(weights, x), *own)), face)

        start = varying_with(operands, jnp.broadcast_to(guess, operands[0].shape))
        return loops.repeat(count, lambda x: lax.fori_loop(0, len(sequence), visit, x), start)

    def _damped(self, old: Array, new: Array) -> Array:
        return new if self.order.damping is None else old + self.order.damping.astype(old.dtype) * (new - old)

    def _fused(self, update: Update, grouped: list[Array], start: Array, count: Count, loops: StaticLoops) -> Array:
        """With each face a vector of its own and no loop over them, a GPU does the iterations in one launch."""
        faces = range(len(start))

        def apart(arrays: list[Array]) -> list[Array]:
            """XLA would compile a copy of the iterations for each face that is read, with all that poses them."""
            kept: list[Array] = lax.optimization_barrier(arrays) if len(faces) > _MOST_FACES_COPIED else arrays
            return kept

        grouped = apart(grouped)

        def iteration(x: list[Array]) -> list[Array]:
            x = list(x)
            for face in reversed(faces) if self.backwards else faces:
                terms = (self.rows.weights[face, 0, other] * x[other] for other in faces if other != face)
                taken = functools.reduce(jnp.add, terms, jnp.zeros_like(x[face]))
                x[face] = self._damped(x[face], update(taken, *(operand[face, 0] for operand in grouped)))
            return x

        solved = loops.repeat(count, iteration, list(start), unroll=loops.most * len(faces) <= _MOST_UNROLLED)
        return jnp.stack(apart(solved))


Iteration = Simultaneous | Ordered


def iteration_of(spill: Matrix, order: Order | None) -> Iteration:
    return Simultaneous(spill) if order is None else Ordered.of(spill, order)


def _take(rows: Array, index: jax.typing.ArrayLike) -> Array:
    return jnp.asarray(rows).at[index].get(mode="promise_in_bounds")
