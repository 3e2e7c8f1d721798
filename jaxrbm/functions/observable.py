"""The user's function f in the form that the kernels use."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.functions.indices import check_indices
from jaxrbm.functions.outputs import TreeLayout
from jaxrbm.functions.program import Program, as_bytes
from jaxrbm.shapes import Faces, PyTree, Scalar, States, UserFunction, Values


class Pushes(NamedTuple):
    """The rates of pushing over a step, which f is given if it has the keyword `pushes`."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["constants", "params", "width"],
    meta_fields=["program", "layout", "faces"],
)
@dataclasses.dataclass(frozen=True)
class Observable:
    """f as a pytree.

    Attributes:
        width: if given, f is a comparison, to be smoothed over `softness * width`.
        layout: if f returns a tree, where its leaves lie in the flat array that the program returns.
        faces: if f reads the rates of pushing, how many faces there are; else 0.
    """

    program: Program
    constants: list[Array]
    params: PyTree = None
    width: Float[Array | np.ndarray, " outputs"] | None = None
    layout: TreeLayout | None = None
    faces: int = 0

    def shaped(self, flat: np.ndarray) -> PyTree:
        """An array or a tree like f's result, from a number for each output."""
        return flat.reshape(self.shape)[()] if self.layout is None else self.layout.unflatten(flat)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.program.output.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_discrete(self) -> bool:
        """Whether f returns a comparison, truth values or integers."""
        return self.program.is_comparison or not jnp.issubdtype(self.program.output.dtype, jnp.floating)

    def outline(self) -> list[str]:
        """What identifies f in a checkpoint."""
        captured = self.constants[: len(self.program.traced.constvars)]
        parts = [str(self.shape), *map(as_bytes, jax.tree.leaves((captured, self.params))), *self.program.outline()]
        return [part.hex() if isinstance(part, bytes) else str(part) for part in parts]

    def margins(self, y: States) -> Values:
        """For a comparison, how far each state is inside the event."""
        margins = jax.vmap(lambda state: jnp.ravel(self.program.margin(self.constants, state, self.params)), 1, 1)(y)
        return margins.astype(y.dtype)

    def __call__(self, y: States, softness: Scalar | float, rates: Faces | None = None) -> Values:
        """f of each column of `y`, flattened. Left out, the rates of pushing are 0."""
        y = jnp.where(y <= 0, 0, y)  # an unfinished push leaves y a little below 0
        if self.width is not None:
            u = jnp.clip(self.margins(y) / (softness * jnp.asarray(self.width))[:, None], -1, 1)
            return 0.5 + u * (0.75 - 0.25 * u * u)  # the integral of Epanechnikov's kernel
        if self.faces:
            y = jnp.concatenate([y, jnp.zeros((self.faces, y.shape[1]), y.dtype) if rates is None else rates])
        values = jax.vmap(lambda state: jnp.ravel(self.program(self.constants, state, self.params)), 1, 1)(y)
        return values.astype(y.dtype)


def _parameters(f: UserFunction | None) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(f).parameters.values())  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []


def with_params(f: UserFunction | None, params: PyTree) -> UserFunction | None:
    """`f` as a function of the state alone, or of the state and `pushes`."""
    if f is None or not takes_params(f):
        return f
    return (lambda y, *, pushes: f(y, params, pushes=pushes)) if reads_pushes(f) else lambda y: f(y, params)


def reads_pushes(f: UserFunction | None) -> bool:
    return any(p.name == "pushes" and p.kind == p.KEYWORD_ONLY for p in _parameters(f))


def takes_params(f: UserFunction | None) -> bool:
    """Whether `f` needs a second positional argument."""
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in _parameters(f)) >= 2


@functools.lru_cache(64)
def _identity(dim: int, dtype: np.dtype) -> Program:
    return Program(lambda y, params: y, jax.ShapeDtypeStruct((dim,), dtype), None)


def trace(
    f: UserFunction | None, dim: int, dtype: np.dtype, params: PyTree = None, *, faces: int = 0, name: str = "f"
) -> Observable:
    """Trace `f(y)`, or `f(y, params)` if it takes two arguments. None is the identity.

    `faces` counts the model's faces, for an f that reads their pushes.
    """
    if f is None:
        return Observable(_identity(dim, np.dtype(dtype)), [])
    if not callable(f):
        raise InputError(f"f must be a function of the state, not {f!r}")
    params, faces = params if takes_params(f) else None, faces * reads_pushes(f)
    layout = None

    def function(y: Array, params: PyTree) -> Array:
        nonlocal layout
        pushes = {}
        if faces:
            upper = y[2 * dim :] if faces > dim else jnp.zeros(dim, y.dtype)
            y, pushes = y[:dim], {"pushes": Pushes(y[dim : 2 * dim], upper)}
        result = f(y, **pushes) if params is None else f(y, params, **pushes)
        try:
            return jnp.asarray(result)
        except (TypeError, ValueError):
            layout = TreeLayout.of(result)
            return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)])

    try:
        program = Program(function, jax.ShapeDtypeStruct((dim + faces,), dtype), params)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    except Exception as error:
        cause = str(error).strip().split("\n")[0]
        raise InputError(
            f"{name} cannot be traced by JAX on a state of shape ({dim},): {type(error).__name__}: {cause}\n"
            "It must return arrays, and use jax.numpy and jnp.where in place of NumPy, math and `if`."
        ) from error
    if not program.output.size or jnp.issubdtype(program.output.dtype, jnp.complexfloating):
        raise InputError(f"{name} must return at least one real number, not {program.output}")
    constants = program.take_constants()
    check_indices(program.traced, constants)
    return Observable(program, constants, params, layout=layout, faces=faces)
