"""Runs a traced function with its events smoothed, so that a sum such as `(y > 1).mean()` has a derivative.

An event is a comparison of floats whose truth value becomes a number. Each truth value or integer that comes from
events gets a float beside it, its *share*, which passes from the one value to the other over a short distance. Where it
turns into a float, the share takes its place. As the distance shrinks, the function and its mean come back.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrbm.functions.traces import COMPARISONS, Operand, Operation, Trace

Ramp = Callable[[int, Array], Array | None]  # from a comparison's number and its margins to its shares, if it has any

_SAME_FOR_SHARES = {"reshape", "squeeze", "broadcast_in_dim", "concatenate", "stack", "slice", "transpose", "copy"}
_SAME_FOR_SHARES |= {"reduce_sum", "cumsum", "add", "sub", "mul", "neg"}
_LOGIC: dict[str, Callable[..., Array]] = {
    "and": lambda a, b: a * b,
    "or": lambda a, b: a + b - a * b,
    "xor": lambda a, b: a + b - 2 * a * b,
    "not": lambda a: 1 - a,
    "reduce_and": lambda a, axes: jnp.prod(a, axes),
    "reduce_or": lambda a, axes: 1 - jnp.prod(1 - a, axes),
}


def ramp(u: Array) -> Array:
    """A step that rises from 0 at u = -1 to 1 at u = 1: the integral of Epanechnikov's kernel."""
    u = jnp.clip(u, -1, 1)
    return 0.5 + u * (0.75 - 0.25 * u * u)


class _Value(NamedTuple):
    """A variable of the function.

    Attributes:
        moves: whether it depends on the state.
        share: for a truth value or an integer, the float that stands for it, if it has one.
        events: the numbers of the comparisons that the share comes from.
        softened_by: those of the comparisons whose shares have gone into the plain value.
    """

    plain: Array
    moves: bool
    share: Array | None = None
    events: frozenset[int] = frozenset()
    softened_by: frozenset[int] = frozenset()


class _Run:
    """One run of a trace.

    Attributes:
        margins: by how much each comparison that reads the state holds, in the order in which they are met.
        used: the numbers of those whose shares went into a float.
        compared: the numbers of those whose floats are compared again, where a share would give another answer.
    """

    def __init__(self, ramp: Ramp, dtype: jnp.dtype, reads_time: bool):
        self._time_is_next = reads_time
        self._ramp = ramp
        self._dtype = dtype
        self.margins: list[Array] = []
        self.used: set[int] = set()
        self.compared: set[int] = set()

    def result(self, trace: Trace, constants: Sequence[Array], state: Array, params: Sequence[Array]) -> Array:
        """The function's first result, as a float."""
        inputs = [*(_Value(x, False) for x in constants), _Value(state, True), *(_Value(x, False) for x in params)]
        return self._use_as_float(self._through(trace, inputs)[0])

    def _through(self, trace: Trace, inputs: Sequence[_Value]) -> list[_Value]:
        """The results of a trace, from its constants and its arguments."""
        known = {
            variable.number: value._replace(plain=jnp.asarray(value.plain, variable.dtype))
            for variable, value in zip(trace.captured + trace.arguments, inputs, strict=True)
        }

        def values(operands: Sequence[Operand]) -> list[_Value]:
            return [
                known[x.number] if x.literal is None else _Value(jnp.asarray(x.literal, x.dtype), False)
                for x in operands
            ]

        for operation in trace.operations:
            results = self._apply(operation, values(operation.operands))
            known.update(zip((result.number for result in operation.results), results))
        return values(trace.results)

    def _apply(self, operation: Operation, operands: list[_Value]) -> list[_Value]:
        """The results of one operation."""
        if operation.is_plain_call and not operation.has_own_derivative:
            (body,) = operation.bodies
            return self._through(body, [*(_Value(x, False) for x in body.constants), *operands])
        moves = any(operand.moves for operand in operands)
        if moves and self._time_is_next:  # a comparison of the time alone is no event
            moves = self._time_is_next = False
        softened_by = frozenset().union(*(operand.softened_by for operand in operands))
        plain = operation.apply(*(operand.plain for operand in operands))
        results = [_Value(x, moves, softened_by=softened_by) for x in plain]
        if operation.name in (*COMPARISONS, "eq", "ne"):
            self.compared |= softened_by
        if operation.name in COMPARISONS and operation.operands[0].is_float and moves:
            number = len(self.margins)
            self.margins.append(COMPARISONS[operation.name] * (operands[0].plain - operands[1].plain))
            return [results[0]._replace(share=self._ramp(number, self.margins[-1]), events=frozenset([number]))]
        if all(operand.share is None for operand in operands):
            return results
        share = self._share_of(operation, operands)
        if share is None:
            return results
        events = frozenset().union(*(operand.events for operand in operands))
        result = results[0]._replace(share=jnp.broadcast_to(share, results[0].plain.shape), events=events)
        if operation.results[0].is_float:
            softened = self._use_as_float(result).astype(operation.results[0].dtype)
            return [_Value(softened, moves, softened_by=softened_by | events)]
        return [result]

    def _share_of(self, operation: Operation, operands: list[_Value]) -> Array | None:
        """The share of an operation's result, or None if the operation has no meaning for shares."""
        name = operation.name
        floats = [x.plain.astype(self._dtype) if x.share is None else x.share for x in operands]
        is_on_truth = operation.operands[0].dtype == bool
        if name in _LOGIC and is_on_truth:
            axes = [operation.settings["axes"]] if "axes" in operation.settings else []
            return _LOGIC[name](*floats, *axes)
        if name == "convert_element_type" and (is_on_truth or operation.results[0].dtype != bool):
            return floats[0]
        if name in _SAME_FOR_SHARES:
            return operation.apply(*floats)[0]
        if name == "dot_general":
            return jax.lax.dot_general(floats[0], floats[1], operation.settings["dimension_numbers"], "highest")  # type: ignore[arg-type]
        # A choice between two functions of the state may well be continuous, and may be NaN where it is not taken.
        if name == "select_n" and is_on_truth and not any(operand.moves for operand in operands[1:]):
            chosen, if_false, if_true = floats
            is_finite = jnp.isfinite(if_false) & jnp.isfinite(if_true)
            blend = if_false + chosen * jnp.where(is_finite, if_true - if_false, 0)
            return jnp.where(is_finite, blend, jnp.where(operands[0].plain, if_true, if_false))
        return None

    def _use_as_float(self, value: _Value) -> Array:
        """The value's share, whose events then count as `used`. A value that has no share stays as it is."""
        if value.share is None:
            return value.plain
        self.used |= value.events
        return value.share


class Events(NamedTuple):
    """The events of a traced function.

    Attributes:
        sizes: by the number of each event's comparison, how many entries it has.
        reads_time: as in `Program`.
    """

    trace: Trace
    sizes: dict[int, int]
    reads_time: bool = False

    @classmethod
    def of(cls, trace: Trace, reads_time: bool = False) -> Events:
        """Find the events. There are none if this JAX cannot run the trace in our way."""
        run = _Run(lambda number, margins: margins, trace.arguments[0].dtype, reads_time)
        shapes = [[jax.ShapeDtypeStruct(x.shape, x.dtype) for x in some] for some in (trace.captured, trace.arguments)]
        constants, (state, *params) = shapes
        try:
            jax.eval_shape(functools.partial(run.result, trace), constants, state, params)
        except Exception:  # whatever an operation raises when it is run on its own
            return cls(trace, {})
        return cls(trace, {number: run.margins[number].size for number in sorted(run.used - run.compared)}, reads_time)

    @property
    def entries(self) -> int:
        """Of all the events together."""
        return sum(self.sizes.values())

    def margins(self, constants: Sequence[Array], state: Array, params: Sequence[Array]) -> Float[Array, " entries"]:
        """How far a state is inside each event."""
        run = _Run(lambda number, margins: None, state.dtype, self.reads_time)
        run.result(self.trace, constants, state, params)
        return jnp.concatenate([jnp.ravel(run.margins[number]) for number in self.sizes])

    def smoothed(
        self, constants: Sequence[Array], state: Array, params: Sequence[Array], widths: Float[Array, " entries"]
    ) -> Array:
        """The function at a state, with each event smoothed over its width."""
        own_widths = self._by_comparison(widths)

        def shares(number: int, margins: Array) -> Array | None:
            return ramp(margins / own_widths[number].reshape(margins.shape)) if number in own_widths else None

        return _Run(shares, state.dtype, self.reads_time).result(self.trace, constants, state, params)

    def flipped(self, constants: Sequence[Array], state: Array, params: Sequence[Array], entry: Array) -> Array:
        """The function at a state, if this entry of its events had the other truth value."""
        is_flipped = self._by_comparison(jnp.arange(self.entries) == entry)

        def shares(number: int, margins: Array) -> Array | None:
            if number not in is_flipped:
                return None
            return ((margins > 0) ^ is_flipped[number].reshape(margins.shape)).astype(margins.dtype)

        return _Run(shares, state.dtype, self.reads_time).result(self.trace, constants, state, params)

    def _by_comparison(self, of_entries: Array) -> dict[int, Array]:
        """An array with a number for each entry, cut into those of each comparison."""
        parts = {}
        first = 0
        for number, size in self.sizes.items():
            parts[number] = of_entries[first : first + size]
            first += size
        return parts
