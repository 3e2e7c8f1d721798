"""A user's function, traced once into a program and the arrays that it captures.

Kernels are compiled for each program, not for each Python function. So a fresh lambda with the same
body compiles nothing, and a function whose captured values have changed is never run stale.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # type: ignore[attr-defined]

from jaxrbm.functions import traces
from jaxrbm.functions.relaxing import Events
from jaxrbm.functions.shards import is_in_shard_map
from jaxrbm.shapes import PyTree, UserFunction


def is_traced(tree: object) -> bool:
    """Whether any number in `tree` is abstract, as under jit, vmap or grad."""
    if isinstance(tree, float | str | np.ndarray):  # the common case, which a long table asks often
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


_tokens = itertools.count()


@functools.lru_cache(1024)
def _token(outline: Hashable) -> int:
    """One number for all equal outlines, which is far quicker to compare."""
    return next(_tokens)


class Program:
    """A traced function, equal to any other with the same values and derivatives, given the same constants.

    Attributes:
        trace: its operations, or None on a JAX whose traces we cannot read.
        outline: what it is compared by.
        output: the shapes and types of what it returns.
        reads_time: whether its first operation on its first argument takes the time out of that.
    """

    reads_time = False

    def __init__(self, function: UserFunction, *arguments: object):
        # A GPU would otherwise multiply in TF32, whose ten bits no interval allows for.
        with jax.default_matmul_precision("highest"):
            # A new lambda each time, because JAX caches traces by the identity of the function.
            closed, self.output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
            self._constants = [_own_copy(constant) for constant in closed.consts]
            self._open = _with_constants_as_arguments(closed)
            self._types = [x.dtype for x in closed.in_avals], [jax.typeof(x).dtype for x in closed.consts]
            trace = traces.read(closed)
            self.trace = trace and trace._replace(constants=tuple(self._constants))
            self.outline = self.trace and self._outline(self.trace, arguments)
        self._token = next(_tokens) if self.outline is None else _token(self.outline)

    def _outline(self, trace: traces.Trace, arguments: tuple[object, ...]) -> Hashable:
        outline = traces.outline(trace), str(jax.tree.structure(self.output))
        if not any(operation.has_own_derivative for operation in trace.walk()):
            return outline

        def pulled(*inputs: PyTree) -> PyTree:
            values, pull = jax.vjp(self, *inputs)
            return pull(jax.tree.map(_cotangent, values))

        # A derivative rule shows only in the trace of a derivative.
        with contextlib.suppress(Exception):  # the function has none in reverse mode, and is equal to no other
            derivative = traces.read(jax.make_jaxpr(pulled)(self._constants, *arguments))
            return derivative and (outline, traces.outline(derivative, with_constants=True))
        return None

    def _uses(self, operation: str) -> bool:
        return self.trace is not None and any(own.name.startswith(operation) for own in self.trace.walk())

    @property
    def is_reverse_only(self) -> bool:
        """Whether the function has a `custom_vjp`, which JAX cannot differentiate forwards."""
        return self._uses("custom_vjp")

    @property
    def has_loop(self) -> bool:
        """Whether the function has a loop of unknown length, which JAX may be unable to run backwards."""
        return self._uses("while")

    @functools.cached_property
    def events(self) -> Events | None:
        """The comparisons that can be smoothed, if there are any."""
        if self.trace is None or not any(operation.name in traces.COMPARISONS for operation in self.trace.walk()):
            return None
        events = Events.of(self.trace, self.reads_time)
        return events if events.entries else None

    def take_constants(self) -> list[Array]:
        """Hand over the captured arrays, which every call is then given."""
        constants, self._constants = self._constants, []
        return constants

    def __hash__(self) -> int:
        return hash(self._token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._token == other._token

    def __repr__(self) -> str:
        """Equal programs print alike, so that a function that returns one has one outline."""
        return f"<Program {self._token}>"

    def __call__(self, constants: list[Array], *arguments: object) -> PyTree:
        """Run the function. A number of another type than it was traced with is converted."""
        inputs, constants = (
            [x if getattr(x, "dtype", None) == dtype else jnp.asarray(x).astype(dtype) for x, dtype in zip(*pair)]
            for pair in zip((jax.tree.leaves(arguments), constants), self._types)
        )
        if is_in_shard_map() and self.trace is not None:
            results = traces.run(self.trace, [*constants, *inputs])
        else:
            results = jaxpr_as_fun(self._open)(*constants, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.output), results)


# JAX converts a captured NumPy array once, and reuses that copy for as long as anything holds it. If a program held it,
# a later trace would miss a change that the user has made to the array in place. So a program holds copies of its own.


def _own_copy(constant: Array) -> Array:
    return constant if isinstance(constant, Array) else np.array(constant)


def _with_constants_as_arguments(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, which takes its constants first and holds none."""
    if not closed.consts:
        return closed

    def run(constants: list[Array], *inputs: Array) -> list[Array]:
        return list(jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, constants))(*inputs))

    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals]
    return jax.make_jaxpr(run)(list(closed.consts), *shapes)


def _cotangent(value: Array) -> Array | np.ndarray:
    is_float = jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)
    return value if is_float else np.zeros(np.shape(value), jax.dtypes.float0)
