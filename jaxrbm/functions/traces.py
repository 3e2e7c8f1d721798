"""Reads the operations of what JAX has traced. It copies a jaxpr into plain records, and changes none.

The records say whether two functions are equal, whether one may jump, and what moves with the parameters. `run`
does the traced operations again, for the two sides of a comparison or inside a `shard_map`. On a JAX whose traces
cannot be read, `read` gives None: every new f then compiles anew, and a plain comparison is no longer known for an
event.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal  # type: ignore[attr-defined]

from jaxrbm.functions.shards import is_in_shard_map, varying_with

COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # the sign of left less right, where each holds
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}


class Operand(NamedTuple):
    """A variable by its number, or else a `literal` that is written in the function."""

    number: int | None
    literal: np.ndarray | None
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_float(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.floating))


class Operation(NamedTuple):
    """One operation of a trace.

    Attributes:
        bodies: the traces that it calls, branches to or loops over.
        settings: its other parameters.
        scopes: the names of the `jax.named_scope` blocks that it was traced in. They are no part of an `outline`.
    """

    name: str
    operands: tuple[Operand, ...]
    results: tuple[Operand, ...]
    settings: Mapping[str, object]
    bodies: tuple[Trace, ...]
    apply: Callable[..., Sequence[Array]]
    scopes: str = ""

    @property
    def has_own_derivative(self) -> bool:
        return self.name.startswith(("custom_jvp", "custom_vjp"))

    @property
    def is_plain_call(self) -> bool:
        """Whether it only runs one body, once, on its operands."""
        is_call = self.name in _CALLS or self.has_own_derivative
        return is_call and len(self.bodies) == 1 and len(self.bodies[0].arguments) == len(self.operands)


class Trace(NamedTuple):
    """`captured` are the variables that stand for the `constants`."""

    captured: tuple[Operand, ...]
    constants: tuple[Array, ...]
    arguments: tuple[Operand, ...]
    operations: tuple[Operation, ...]
    results: tuple[Operand, ...]

    def walk(self) -> Iterator[Operation]:
        """Every operation, with those in the bodies."""
        for operation in self.operations:
            yield operation
            for body in operation.bodies:
                yield from body.walk()


def as_array(value: Array | np.ndarray | np.generic | float) -> np.ndarray:
    """A captured value on the host. An abstract one stands for itself alone."""
    if isinstance(value, jax.core.Tracer):
        return np.asarray(id(value))
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(value))
    return np.asarray(value)


def as_bytes(value: Array | np.ndarray | np.generic | float) -> bytes:
    return as_array(value).tobytes()


def _copy(traced: ClosedJaxpr) -> Trace:
    jaxpr, numbers = getattr(traced, "jaxpr", traced), dict[object, int]()

    def operands(variables: Sequence[object]) -> tuple[Operand, ...]:
        return tuple(
            Operand(None, np.asarray(v.val), v.aval.shape, v.aval.dtype)  # type: ignore[attr-defined]
            if isinstance(v, Literal)
            else Operand(numbers.setdefault(v, len(numbers)), None, v.aval.shape, v.aval.dtype)  # type: ignore[attr-defined]
            for v in variables
        )

    def operation(equation: JaxprEqn) -> Operation:
        bodies = {name: _bodies(value) for name, value in equation.params.items()}
        settings = {name: value for name, value in equation.params.items() if not bodies[name]}
        inner = tuple(_copy(body) for name in sorted(bodies) for body in bodies[name])
        apply = functools.partial(_apply, equation)
        scopes = str(getattr(equation.source_info, "name_stack", ""))
        name = equation.primitive.name
        return Operation(name, operands(equation.invars), operands(equation.outvars), settings, inner, apply, scopes)

    captured, arguments = operands(jaxpr.constvars), operands(jaxpr.invars)
    operations = tuple(map(operation, jaxpr.eqns))
    return Trace(captured, tuple(getattr(traced, "consts", ())), arguments, operations, operands(jaxpr.outvars))


def _bodies(value: object) -> list[ClosedJaxpr]:
    if isinstance(value, tuple | list):
        return [body for item in value for body in _bodies(item)]
    return [value] if hasattr(value, "eqns") else []  # type: ignore[list-item]


def _apply(equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    """Run one equation. One that holds Python functions is called in another form than it is stored in."""
    if is_in_shard_map():  # where the operands must agree in whether they vary, whatever they did when traced
        if equation.primitive.name == "pvary":
            return operands
        operands = varying_with(operands, operands)
    functions, settings = [], equation.params
    if equation.primitive.name.startswith("custom_"):
        called = equation.primitive.get_bind_params(settings)
        functions, settings = called if isinstance(called, tuple) else ([], called)
    results = equation.primitive.bind(*functions, *operands, **settings)
    return list(results) if equation.primitive.multiple_results else [results]


def run(trace: Trace, inputs: Sequence[Array]) -> list[Array]:
    """The results of a trace, one operation at a time, from its constants and its arguments."""
    known = {x.number: value for x, value in zip(trace.captured + trace.arguments, inputs, strict=True)}

    def values(operands: tuple[Operand, ...]) -> list[Array]:
        return [known[x.number] if x.literal is None else jnp.asarray(x.literal, x.dtype) for x in operands]

    for operation in trace.operations:
        operands = values(operation.operands)
        if is_in_shard_map() and operation.is_plain_call and not operation.has_own_derivative:
            (body,) = operation.bodies
            results: Sequence[Array] = run(body, [*body.constants, *operands])
        else:
            results = operation.apply(*operands)
        known.update(zip((x.number for x in operation.results), results))
    return values(trace.results)


def outline(trace: Trace, with_constants: bool = False) -> Hashable:
    """Equal for two traces only if they compute the same values from the same constants and arguments.

    A setting is compared as JAX compares it. Derivative rules are Python functions, and are left out.
    """

    def operands(some: tuple[Operand, ...]) -> Hashable:
        return tuple((x.number if x.literal is None else as_bytes(x.literal), x.shape, str(x.dtype)) for x in some)

    def step(operation: Operation) -> Hashable:
        settings = tuple(
            (name, value)
            for name, value in sorted(operation.settings.items())
            if name != "name" and not (operation.has_own_derivative and _is_rule(value))
        )
        bodies = tuple(outline(body, with_constants=True) for body in operation.bodies)
        return operation.name, operands(operation.operands), operands(operation.results), settings, bodies

    constants = tuple(map(as_bytes, trace.constants)) if with_constants else ()
    ends = map(operands, (trace.captured, trace.arguments, trace.results))
    return constants, *ends, *map(step, trace.operations)


def _is_rule(setting: object) -> bool:
    return callable(setting) or hasattr(setting, "call_wrapped")


def moved_results(trace: Trace) -> list[bool]:
    """Whether each result may depend on the arguments."""
    moved = {argument.number for argument in trace.arguments}
    for operation in trace.operations:
        if any(operand.number in moved for operand in operation.operands):
            moved.update(result.number for result in operation.results)
    return [result.number in moved for result in trace.results]


def margin(trace: Trace) -> Callable[..., Array] | None:
    """If the one result is a comparison of floats, a function of the arguments that says by how much it holds."""
    wanted = trace.results[0]
    for last in reversed(trace.operations):
        if wanted.number not in [result.number for result in last.results]:
            continue
        if last.name in COMPARISONS and last.operands[0].is_float:
            return functools.partial(_difference, trace, last)
        if last.name != "convert_element_type":
            break
        wanted = last.operands[0]
    return None


def _difference(trace: Trace, comparison: Operation, *arguments: Array) -> Array:
    before = itertools.takewhile(lambda operation: operation is not comparison, trace.operations)
    sides = trace._replace(operations=tuple(before), results=comparison.operands)
    left, right = run(sides, trace.constants + arguments)
    return COMPARISONS[comparison.name] * (left - right)


@functools.cache
def _is_understood() -> bool:
    """Whether this JAX's traces show, where we look, each way in which two functions can differ."""
    functions = [
        lambda y: 1 - y,
        lambda y: y - 1,
        lambda y: y - 1.000001,
        lambda y: y[:1],
        lambda y: y[1:],
        lambda y: jax.jit(lambda x: np.ones(2) * x)(y),
        lambda y: jax.jit(lambda x: np.arange(2.0) * x)(y),
        lambda y: jax.lax.cond(y[0] > 1, jnp.sin, jnp.cos, y),
        lambda y: jax.lax.cond(y[0] > 1, jnp.cos, jnp.sin, y),
        lambda y: jax.nn.relu(y),
    ]
    traces = [_copy(jax.make_jaxpr(function)(np.ones(2, np.float32))) for function in functions]
    sees_rules = any(operation.has_own_derivative for operation in traces[-1].walk())
    return sees_rules and len({outline(trace, with_constants=True) for trace in traces}) == len(traces)


def read(traced: ClosedJaxpr) -> Trace | None:
    """The trace, or None if it is not understood."""
    try:
        trace = _copy(traced)
        hash(outline(trace))
        return trace if _is_understood() else None
    except Exception:  # whatever a JAX that we do not know may raise
        return None
