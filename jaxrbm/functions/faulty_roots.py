"""Keeps a fault of XLA's CPU compiler out of a user's functions.

XLA hands large sums, with the operations around them, to the library YNNPACK. In jaxlib 0.12.2 that gives wrong numbers
for `sqrt(a - c * x)`, and in 0.10.2 it gave wrong sums of products (JAX's issue 39103). So our programs leave it only
their matrix products. Inside a user's `jit` our options do not count, and there a root at risk gets a warning.
"""

import concurrent.futures
import enum
import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import AccuracyWarning
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.program import is_traced
from jaxrbm.functions.traces import Operation, Trace

ONLY_PRODUCTS: dict[str, object] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}

_ROOTS = {"sqrt", "rsqrt"}
_KEEP_KIND = {"add", "broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze", "transpose"}


@functools.cache
def are_roots_miscompiled() -> bool:
    """Whether a plain `jax.jit` has the fault in this process."""

    def compiled_root() -> float:
        root = jax.jit(lambda y: jnp.sqrt(5 - 0.5 * y.sum(axis=0)))
        return float(np.asarray(root(np.ones((2, 8192), np.float32)))[0])

    if jax.default_backend() != "cpu":
        return False
    with concurrent.futures.ThreadPoolExecutor(1) as thread:  # which is outside any transformation of the caller's
        return not np.isclose(thread.submit(compiled_root).result(), 2, rtol=1e-3)


def _is_being_staged() -> bool:
    """Whether the caller's own `jit` or `scan` will compile what is done now.

    There an operation on a constant gives a tracer. This one is chosen since elsewhere it compiles nothing.
    """
    return is_traced(jax.device_put(np.zeros(())))


def options_for_roots() -> dict[str, object]:
    """The compiler's options for a program that a user may call inside a `jit`, where some JAX versions refuse any."""
    return ONLY_PRODUCTS if jax.default_backend() == "cpu" and not _is_being_staged() else {}


def warn_of_roots(*functions: Observable | None) -> None:
    """Warn if one of these functions may meet the fault, since the user's own `jit` or `scan` will compile it."""
    traces = [function.program.trace for function in functions if function is not None]
    is_at_risk = any(trace is not None and _Search(trace).has_found for trace in traces)
    if is_at_risk and _is_being_staged() and are_roots_miscompiled():
        warnings.warn(
            f"under jit on a CPU, JAX {jax.__version__} can give wrong numbers for the square root of a difference, "
            "and the model or f has one. Write it as sqrt(maximum(a - b, 0)), which is compiled correctly.",
            AccuracyWarning,
            stacklevel=3,
        )


class _Kind(enum.IntEnum):
    """What the compiler may see in a variable. Each kind is more of a risk than the last."""

    CONSTANT = 0
    MOVING = 1  # with the state
    DIFFERENCE = 2  # or what the compiler may rearrange into one, such as -x + 1, (1 - x) + 2 or 2 * (1 - x)


class _Search:
    """Looks through a function of the state for a root of a difference."""

    def __init__(self, trace: Trace):
        self.has_found = False
        self._through(trace, [_Kind.MOVING] + [_Kind.CONSTANT] * (len(trace.arguments) - 1))

    def _through(self, trace: Trace, arguments: Sequence[_Kind]) -> _Kind:
        """The highest kind of the trace's results."""
        kinds = {argument.number: kind for argument, kind in zip(trace.arguments, arguments)}
        for operation in trace.operations:
            kind = self._after(operation, [kinds.get(x.number, _Kind.CONSTANT) for x in operation.operands])
            kinds.update((result.number, kind) for result in operation.results)
        return max((kinds.get(x.number, _Kind.CONSTANT) for x in trace.results), default=_Kind.CONSTANT)

    def _after(self, operation: Operation, operands: Sequence[_Kind]) -> _Kind:
        """The highest kind of an operation's results."""
        highest = max(operands, default=_Kind.CONSTANT)
        if operation.is_plain_call:
            return self._through(operation.bodies[0], operands)
        if operation.bodies:
            return max(self._through(body, [highest] * len(body.arguments)) for body in operation.bodies)
        if operation.name in _ROOTS and highest == _Kind.DIFFERENCE:
            self.has_found = True
        if operation.name in ("sub", "neg") and highest != _Kind.CONSTANT:
            return _Kind.DIFFERENCE
        only_scales = operation.name in ("mul", "div") and _Kind.CONSTANT in operands
        if only_scales or operation.name in _KEEP_KIND:
            return highest
        return min(highest, _Kind.MOVING)
