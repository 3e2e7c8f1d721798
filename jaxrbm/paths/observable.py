"""The user's function f, traced once into a program and its constants.

Kernels are compiled per program, not per Python function. So a fresh lambda with the same body
compiles nothing, and a function whose captured values have changed is never run stale.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxrbm.errors import InputError

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_TELLING = ("start_indices", "limit_indices", "strides", "axes", "y")
# The steps by which JAX turns a constant index into a start of at least 0.
_INDEXING: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: cases[int(which)],
    "convert_element_type": np.asarray,
    "broadcast_in_dim": np.asarray,
}


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, and of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation):
            yield from equations(inner)


def _inner(equation: Any) -> list[Any]:
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple | list) else [p])]
    return [value for value in values if hasattr(value, "eqns")]


class Program:
    """A traced function, equal to any other that computes the same thing from the same shapes."""

    def __init__(self, function: Callable[..., Any], *arguments: Any):
        # A new lambda each time, because JAX caches traces by the identity of the function.
        closed, self.output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        jaxpr, self._constants = closed.jaxpr, list(closed.consts)
        self.jaxpr = jaxpr
        digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr)).encode())
        digest.update(str(jax.tree.structure(self.output)).encode())
        for equation in equations(jaxpr):
            hidden = [c for inner in _inner(equation) for c in getattr(inner, "consts", ())]
            hidden += [v.val for v in equation.invars if isinstance(v, core.Literal)]
            if "callback" in equation.primitive.name:  # opaque, so only its identity tells it apart
                hidden.append(id(equation.params.get("callback")))
            for value in hidden:
                digest.update(_bytes(value))
        self.digest = digest.hexdigest()

    def take_constants(self) -> list[Any]:
        """Hand over the captured arrays. They may be tracers, which a cached program must not keep."""
        constants, self._constants = self._constants, []
        return constants

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Program({self.digest[:16]})"

    def __call__(self, constants: list[Any], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def comparison(self) -> tuple[Any, int] | None:
        """If the result is one comparison of floats: a jaxpr for its two sides, and its direction."""
        wanted = self.jaxpr.outvars[0]
        for equation in reversed(self.jaxpr.eqns):
            if not any(variable is wanted for variable in equation.outvars):
                continue
            name, sides = equation.primitive.name, equation.invars
            if name in _COMPARISONS and jnp.issubdtype(sides[0].aval.dtype, jnp.floating):
                return self.jaxpr.replace(outvars=list(sides)), _COMPARISONS[name]
            if name != "convert_element_type":
                break
            wanted = sides[0]
        return None


def _bytes(value: Any) -> bytes:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return str(id(value)).encode() if isinstance(value, jax.core.Tracer) else np.asarray(value).tobytes()


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["constants", "params", "width"], meta_fields=["program"]
)
@dataclasses.dataclass(frozen=True)
class Observable:
    """f as a pytree. With `width`, f is a comparison, to be smoothed over `softness * width`."""

    program: Program
    constants: list[Any]
    params: Any = None
    width: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.output.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def outline(self) -> list[Any]:
        """Its operations and numbers, without the details of a trace that vary between JAX versions."""
        parts: list[Any] = [str(self.shape), *map(_bytes, jax.tree.leaves((self.constants, self.params)))]
        for equation in equations(self.program.jaxpr):
            if not _inner(equation) and equation.primitive.name not in _RESHAPING:
                parts.append(equation.primitive.name)
                parts += [str(equation.params[name]) for name in _TELLING if name in equation.params]
            parts += [_bytes(v.val) for v in equation.invars if isinstance(v, core.Literal)]
            parts += [_bytes(c) for inner in _inner(equation) for c in getattr(inner, "consts", ())]
        return [part.hex() if isinstance(part, bytes) else part for part in parts]

    def margins(self, y: Array) -> Array:
        """For a comparison, how far each state is inside the event: shape (outputs, samples)."""
        found = self.program.comparison()
        assert found is not None
        jaxpr, sign = found

        def one(state: Array) -> Array:
            left, right = jax.core.eval_jaxpr(jaxpr, self.constants, state, *jax.tree.leaves(self.params))
            return jnp.ravel(sign * (left - right)).astype(y.dtype)

        return jax.vmap(one, 1, 1)(y)

    def __call__(self, y: Array, softness: Any) -> Array:
        """f of each column of `y`, flattened: shape (outputs, samples)."""
        y = jnp.where(y <= 0, 0, y)  # an unfinished push leaves y a little below 0
        if self.width is not None:
            u = jnp.clip(self.margins(y) / (softness * self.width)[:, None], -1, 1)
            return 0.5 + u * (0.75 - 0.25 * u * u)
        values = jax.vmap(lambda state: jnp.ravel(self.program(self.constants, state, self.params)), 1, 1)(y)
        return values.astype(y.dtype)


def takes_params(f: Any) -> bool:
    """Whether `f` needs a second positional argument."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters) >= 2


@functools.lru_cache(64)
def _identity(dim: int, dtype: np.dtype) -> Program:
    return Program(lambda y, params: y, jax.ShapeDtypeStruct((dim,), dtype), None)


def trace(f: Callable[..., Any] | None, dim: int, dtype: Any, params: Any = None) -> Observable:
    """Trace `f(y)`, or `f(y, params)` if it takes two arguments. None is the identity."""
    if f is None:
        return Observable(_identity(dim, np.dtype(dtype)), [])
    if not callable(f):
        raise InputError(f"f must be a function of the state, not {f!r}")
    params = params if takes_params(f) else None

    def function(y: Array, params: Any) -> Array:
        return jnp.asarray(f(y) if params is None else f(y, params))

    try:
        program = Program(function, jax.ShapeDtypeStruct((dim,), dtype), params)
    except Exception as error:
        cause = str(error).strip().split("\n")[0]
        raise InputError(
            f"f cannot be traced by JAX on a state of shape ({dim},): {type(error).__name__}: {cause}\n"
            "It must return an array, and use jax.numpy and jnp.where in place of NumPy, math and `if`."
        ) from error
    if not program.output.size or jnp.issubdtype(program.output.dtype, jnp.complexfloating):
        raise InputError(f"f must return at least one real number, not {program.output}")
    _check_indices(program, dim)
    return Observable(program, program.take_constants(), params)


def _check_indices(program: Program, dim: int) -> None:
    """JAX clamps an index that is out of range, so y[d] would silently be the last station."""
    state, known = program.jaxpr.invars[0], dict[Any, Any]()
    for equation in program.jaxpr.eqns:
        name = equation.primitive.name
        given = [v.val if isinstance(v, core.Literal) else known.get(v) for v in equation.invars]
        if name in _INDEXING and all(value is not None for value in given):
            known[equation.outvars[0]] = _INDEXING[name](*given)
        elif name in ("dynamic_slice", "gather") and equation.invars[0] is state and given[1] is not None:
            index = int(given[1])
            if not 0 <= index < dim:
                written = index if index > 0 else index - dim
                raise InputError(f"f reads y[{written}], but the coordinates are 0 to {dim - 1}")
