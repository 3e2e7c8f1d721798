"""What the whole trace of a function proves: that it cannot jump, or that it is affine in the state.

Unlike a look at some of its values, these answers hold at every point. A trace that cannot be read proves nothing.
"""

import enum
from collections.abc import Generator, Sequence
from typing import NamedTuple

from jaxrbm.functions.observable import Observable
from jaxrbm.functions.traces import COMPARISONS, Operand, Operation, Trace


class Source(enum.Flag):
    """What a number in a function may depend on."""

    NOTHING = 0
    STATE = enum.auto()
    TIME = enum.auto()
    PARAMETER = enum.auto()
    MARKED = enum.auto()  # the state, through an operation in the scope that a walk looks for


EVERYTHING = Source.STATE | Source.TIME | Source.PARAMETER

_STEPPING = {"gt", "ge", "lt", "le", "eq", "ne", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}
_STEPPING |= {"lt_to", "le_to", "top_k", "sort", "atan2", "is_finite", "bitcast_convert_type"}
_LINEAR = {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reshape", "squeeze", "slice", "split", "rev", "pad"}
_LINEAR |= {"broadcast_in_dim", "concatenate", "stack", "unstack", "transpose", "copy"}
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice"}
_PRODUCTS = {"mul", "dot_general"}


class _Use(NamedTuple):
    """An operation, and the sources of each of its operands."""

    operation: Operation
    operands: list[Source]

    @property
    def sources(self) -> Source:
        sources = Source.NOTHING
        for source in self.operands:
            sources |= source
        return sources


_Walk = Generator[_Use, None, list[Source]]


def _uses(trace: Trace, inputs: Sequence[Source], time_comes_first: bool = False, scope: str = "") -> _Walk:
    """Each operation of a trace whose constants and arguments have these sources. Returns those of its results.

    A plain call stands for the operations inside it. Those inside a loop or a branch count as reading all that it does.

    Args:
        time_comes_first: whether the first operation on the first argument takes the time out of it, as `Flat` does.
        scope: what is worked out from the state in a scope of this name is `MARKED`, and its operations are left out.
    """
    known = {variable.number: source for variable, source in zip(trace.captured + trace.arguments, inputs)}

    def sources_of(operands: Sequence[Operand]) -> list[Source]:
        return [known.get(operand.number, Source.NOTHING) for operand in operands]

    for operation in trace.operations:
        use = _Use(operation, sources_of(operation.operands))
        results = [use.sources] * len(operation.results)
        if time_comes_first and Source.STATE in use.sources:
            results = [Source.TIME]
            time_comes_first = False
        elif scope and scope in operation.scopes:
            if Source.STATE in use.sources:
                results = [use.sources | Source.MARKED] * len(operation.results)
        elif operation.is_plain_call:
            (body,) = operation.bodies
            results = yield from _uses(body, [Source.NOTHING] * len(body.captured) + use.operands, scope=scope)
        else:
            yield use
            for body in operation.bodies:
                yield from (_Use(inner, [use.sources] * len(inner.operands)) for inner in body.walk())
        known.update(zip((result.number for result in operation.results), results))
    return sources_of(trace.results)


def _uses_in(f: Observable, moving: Sequence[bool] | None = None, scope: str = "") -> list[_Use] | None:
    """The operations of a function, or None if its trace cannot be read. `possible_jumps` describes `moving`."""
    trace = f.program.trace
    if trace is None:
        return None
    constants = len(trace.captured)
    moving = moving or [True] * (constants + len(trace.arguments) - 1)
    inputs = [Source.PARAMETER if moves else Source.NOTHING for moves in moving]
    inputs.insert(constants, Source.STATE)
    return list(_uses(trace, inputs, f.reads_time, scope))


def _steps(operation: Operation, divides: bool) -> bool:
    """Whether an operation can make a jump out of floats. In a function that `divides`, so can abs, as in y / |y|."""
    operands = operation.operands
    if not any(operand.is_float for operand in operands):
        return False
    if operation.name == "convert_element_type":
        return not operation.results[0].is_float
    if operation.name == "ne" and operands[0].number == operands[1].number:  # a test for NaN
        return False
    return operation.name in _STEPPING or (operation.name == "abs" and divides)


def possible_jumps(f: Observable, moving: Sequence[bool] | None = None) -> set[Source]:
    """For each operation of f that can jump, such as a comparison, what it reads. With none, f is continuous.

    Args:
        moving: which of f's constants, and then which leaves of its params, count as parameters. By default all do.
    """
    uses = _uses_in(f, moving)
    if uses is None:
        return {EVERYTHING}
    divides = any(use.operation.name == "div" and use.operands[1] for use in uses)
    return {use.sources for use in uses if use.sources and _steps(use.operation, divides)}


def may_jump_with(f: Observable, sources: Source, moving: Sequence[bool] | None = None) -> bool:
    """Whether one of f's `possible_jumps` reads all these sources."""
    return any(sources in read for read in possible_jumps(f, moving))


def _is_linear(use: _Use) -> bool:
    """Whether an operation is linear in the operands that depend on the state."""
    name = use.operation.name
    moves = [Source.STATE in source for source in use.operands]
    if not any(moves) or name in _LINEAR:
        return True
    if name == "convert_element_type":
        return use.operation.results[0].is_float
    if name in _PRODUCTS:
        return sum(moves) == 1
    if name in _LINEAR_IN_FIRST:
        return not any(moves[1:])
    if name == "scatter-add":
        return not moves[1]
    return name == "select_n" and not moves[0]


def is_affine(f: Observable) -> bool:
    """Whether f is a constant plus fixed weights times the state."""
    uses = _uses_in(f)
    return uses is not None and all(map(_is_linear, uses))


class Treatment(enum.Enum):
    """What a function does with some of its intermediate values."""

    LINEAR = enum.auto()
    CURVED = enum.auto()
    COMPARED = enum.auto()


def treatment_after(f: Observable, scope: str) -> Treatment:
    """What f does with the values that it works out from the state in a scope of this name."""
    uses = [use for use in _uses_in(f, scope=scope) or () if Source.MARKED in use.sources]
    if any(use.operation.name in COMPARISONS and _steps(use.operation, divides=False) for use in uses):
        return Treatment.COMPARED
    return Treatment.LINEAR if all(map(_is_linear, uses)) else Treatment.CURVED
