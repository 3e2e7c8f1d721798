"""The user's function f in the form that the kernels use."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrbm.errors import InputError
from jaxrbm.functions import events, traces
from jaxrbm.functions.indices import check_indices
from jaxrbm.functions.outputs import TreeLayout
from jaxrbm.functions.parameters import has_series, series_as_arrays
from jaxrbm.functions.program import Program
from jaxrbm.functions.relaxing import ramp
from jaxrbm.functions.signatures import about_failure, parameters_of
from jaxrbm.shapes import Faces, PyTree, Scalar, States, UserFunction, Values

Times = Float[Array, " samples"]


class Pushes(NamedTuple):
    """The rates of pushing over a step, which f is given if it has the keyword `pushes`.

    Each face of a polyhedron is a lower bound on `normals @ y`, so there `lower` has an entry for each face.
    """

    lower: Float[Array, " faces"]
    upper: Float[Array, " faces"]


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["constants", "params", "width"],
    meta_fields=["program", "layout", "faces", "weighs_pushes", "copies", "reads_time"],
)
@dataclasses.dataclass(frozen=True)
class Observable:
    """f as a pytree.

    Attributes:
        program: gives f's flat result, and with it the margin of an event or None.
        width: if given, each entry of `margins` belongs to an event that is smoothed over `softness * width`.
        layout: if f returns a tree, where its leaves lie in the flat array that the program returns.
        faces: if f reads the rates of pushing, how many faces there are; else 0.
        weighs_pushes: False if what a push adds to f is known not to depend on the state, which is cheaper.
        copies: if not 0, each array of f's result is repeated so often on a new first axis, once for each time.
        reads_time: whether the function takes the time, as the keyword `t`.
    """

    program: Program
    constants: list[Array]
    params: PyTree = None
    width: Float[Array | np.ndarray, " events"] | None = None
    layout: TreeLayout | None = None
    faces: int = 0
    weighs_pushes: bool = True
    copies: int = 0
    reads_time: bool = False

    @property
    def extra_inputs(self) -> int:
        """How many numbers the program reads after the state: the rates of pushing, and then the time."""
        return self.faces + self.reads_time

    def repeated(self, copies: int) -> Observable:
        layout = self.layout and dataclasses.replace(
            self.layout, shapes=tuple((copies, *s) for s in self.layout.shapes)
        )
        return dataclasses.replace(self, copies=copies, layout=layout) if copies else self

    def one_copy(self) -> Observable:
        """f with the outputs of one time, which `entry_numbers` counts."""
        if not self.copies:
            return self
        is_by_output = self.has_margin and self.width is not None
        width = self.width[np.flatnonzero(self.copy_numbers == 0)] if is_by_output else self.width  # type: ignore[index]
        return dataclasses.replace(self, copies=0, layout=None, width=width)

    @property
    def _array_sizes(self) -> list[int]:
        """Of the arrays in one copy of f's result."""
        shapes = [self.shape] if self.layout is None else self.layout.shapes
        return [math.prod(shape) // max(self.copies, 1) for shape in shapes]

    @property
    def copy_numbers(self) -> Int[np.ndarray, " outputs"]:
        """The copy that each output belongs to."""
        return np.concatenate([np.arange(max(self.copies, 1)).repeat(size) for size in self._array_sizes])

    @property
    def entry_numbers(self) -> Int[np.ndarray, " outputs"]:
        """The place of each output within its copy."""
        ends = np.cumsum(self._array_sizes)
        of_arrays = [np.arange(end - size, end) for end, size in zip(ends, self._array_sizes)]
        return np.concatenate([np.tile(places, max(self.copies, 1)) for places in of_arrays])

    def shaped(self, flat: np.ndarray) -> PyTree:
        """An array or a tree like f's result, from a number for each output."""
        return flat.reshape(self.shape)[()] if self.layout is None else self.layout.unflatten(flat)

    @property
    def shape(self) -> tuple[int, ...]:
        own = tuple(self.program.output[0].shape)
        if not self.copies:
            return own
        return (self.copies, *own) if self.layout is None else (self.copies * own[0],)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> np.dtype:
        dtype: np.dtype = self.program.output[0].dtype
        return dtype

    @property
    def has_margin(self) -> bool:
        """Whether f is an event whose two sides are known: one from `exceeds`, or one plain comparison."""
        return self.program.output[1] is not None

    @property
    def is_discrete(self) -> bool:
        """Whether f returns an event, truth values or integers."""
        return self.has_margin or not jnp.issubdtype(self.dtype, jnp.floating)

    @property
    def event_count(self) -> int:
        """How many `margins` f has: one for each output if it is an event, or else one for each event inside it."""
        if self.has_margin:
            return self.size
        return self.program.events.entries if self.program.events else 0

    def _at_each(self, function: Callable[..., Array], y: States, *of_columns: Array) -> Values:
        """A function that gives one copy of f's result, at each column of `y`. It is repeated for any times."""
        values = jax.vmap(lambda *given: jnp.ravel(function(*given)), -1, 1)(y, *of_columns)
        if self.copies:
            arrays = jnp.split(values, np.cumsum(self._array_sizes)[:-1])
            values = jnp.concatenate([jnp.tile(array, (self.copies, 1)) for array in arrays])
        return values.astype(y.dtype)

    def _with_extra_inputs(self, y: States, rates: Faces | None = None, times: Times | None = None) -> States:
        """The program's input. Left out, the rates of pushing and the times are 0."""
        samples = y.shape[1]
        if self.faces:
            y = jnp.concatenate([y, jnp.zeros((self.faces, samples), y.dtype) if rates is None else rates])
        if self.reads_time:
            y = jnp.concatenate([y, jnp.zeros((1, samples), y.dtype) if times is None else times[None]])
        return y

    def margins(self, y: States) -> Values:
        """How far each state is inside each of f's events."""
        if self.has_margin:
            return self._at_each(lambda state: self.program(self.constants, state, self.params)[1], y)
        events = self.program.events
        assert events is not None
        params = jax.tree.leaves(self.params)
        inputs = self._with_extra_inputs(y)
        return jax.vmap(lambda state: events.margins(self.constants, state, params), 1, 1)(inputs)

    def jumps_of_events(self, y: States, entries: Int[Array, " samples"]) -> Values:
        """How far f moves at each state, if one entry of the events inside it has the other truth value."""
        events = self.program.events
        assert events is not None
        params = jax.tree.leaves(self.params)

        def jump(state: Array, entry: Array) -> Array:
            as_it_is, flipped = (events.flipped(self.constants, state, params, x) for x in (jnp.array(-1), entry))
            return jnp.abs(flipped - as_it_is)

        return self._at_each(jump, self._with_extra_inputs(y), entries)

    def __call__(
        self, y: States, softness: Scalar | float, rates: Faces | None = None, times: Times | None = None
    ) -> Values:
        """f of each column of `y`, flattened. Left out, the rates of pushing and the times are 0."""
        inputs = self._with_extra_inputs(y, rates, times)
        if self.width is None:
            return self._at_each(lambda state: self.program(self.constants, state, self.params)[0], inputs)
        widths = softness * jnp.asarray(self.width)
        if self.has_margin:
            return ramp(self.margins(y) / widths[:, None])
        events = self.program.events
        assert events is not None
        params = jax.tree.leaves(self.params)
        return self._at_each(lambda state: events.smoothed(self.constants, state, params, widths), inputs)


@dataclasses.dataclass(frozen=True)
class Bound:
    """`f(y, params)` as a function of the state. Its floats are traced as arrays, so new values compile nothing."""

    f: UserFunction
    params: PyTree

    def __call__(self, y: Array, **keywords: Pushes | Scalar) -> PyTree:
        return self.f(y, self.params, **keywords)

    def lifted(self, dtype: np.dtype) -> UserFunction:
        def lift(leaf: PyTree) -> PyTree:
            is_float = isinstance(leaf, float | np.floating | np.ndarray) and np.asarray(leaf).dtype.kind == "f"
            # JAX writes a captured scalar into the trace, and passes an array as an argument.
            return jnp.asarray(np.asarray(leaf, dtype)[None])[0] if is_float else leaf

        return lambda y, **keywords: self.f(y, jax.tree.map(lift, self.params), **keywords)


def with_params(f: UserFunction | None, params: PyTree) -> UserFunction | None:
    """`f` as a function of the state alone, and of any keywords that it takes."""
    return Bound(f, params) if f is not None and takes_params(f) else f


def closed_over(f: UserFunction | None, params: PyTree) -> UserFunction | None:
    """Like `with_params`, for `params` that must stay as they are, such as a model."""
    if f is None or not takes_params(f):
        return f
    return with_keywords_of(f, lambda y, **keywords: f(y, params, **keywords))


def keywords_of(f: UserFunction | None) -> list[str]:
    """Which of the keywords `pushes` and `t` the library gives to f. A `t` with a default is the user's own."""
    f = f.f if isinstance(f, Bound) else f
    keywords = [p for p in parameters_of(f) if p.kind == p.KEYWORD_ONLY]
    return [p.name for p in keywords if p.name == "pushes" or (p.name == "t" and p.default is p.empty)]


def with_keywords_of(f: UserFunction | None, wrapper: UserFunction, *more: str) -> UserFunction:
    """A `wrapper` that takes `**keywords`, marked as taking those of f and any `more`."""
    own = [p for p in parameters_of(wrapper) if p.kind != p.VAR_KEYWORD]
    named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in sorted({*keywords_of(f), *more})]
    wrapper.__signature__ = inspect.Signature(own + named)  # type: ignore[attr-defined]
    return wrapper


def takes_params(f: UserFunction | None) -> bool:
    """Whether `f` needs a second positional argument."""
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in positional and p.default is p.empty for p in parameters_of(f)) >= 2


@functools.lru_cache(64)
def _identity(dim: int, dtype: np.dtype) -> Program:
    return Program(lambda y, params: (y, None), jax.ShapeDtypeStruct((dim,), dtype), None)


class Flat:
    """f as the kernels call it: on one array, and with one array as its result.

    That input holds the state, then any rates of pushing, and then the time if f reads it.

    Attributes:
        layout: of f's result, if the last call gave a tree.
    """

    def __init__(
        self,
        f: UserFunction,
        dim: int,
        faces: int,
        name: str = "f",
        reads_time: bool = False,
        lower_faces: int | None = None,
    ):
        self.f = f
        self.dim = dim
        self.faces = faces
        self.lower_faces = lower_faces or dim
        self.name = name
        self.reads_time = reads_time
        self.layout: TreeLayout | None = None

    def __call__(self, y: Array, params: PyTree) -> Array:
        dim = self.dim
        keywords: dict[str, object] = {}
        if self.reads_time:
            keywords["t"] = y[-1]  # `flow.py` knows the time by this being the first use of y
            y = y[:-1]
        if self.faces:
            end = dim + self.lower_faces
            upper = y[end:] if self.faces > self.lower_faces else jnp.zeros(self.lower_faces, y.dtype)
            y, lower = y[:dim], y[dim:end]
            keywords["pushes"] = Pushes(lower, upper)
        try:
            return self._array(self.f(y, **keywords) if params is None else self.f(y, params, **keywords))
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from error
        except Exception as error:
            raise InputError(about_failure(self.name, error, dim)) from error

    def _array(self, result: PyTree) -> Array:
        try:
            return result if isinstance(result, Array) else jnp.asarray(result)
        except (TypeError, ValueError):
            self.layout = TreeLayout.of(result)
            return jnp.concatenate([jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(result)])

    def with_margin(self, y: Array, params: PyTree) -> tuple[Array, Array | None]:
        with events.recorded() as seen:
            value = self(y, params)
        if self.reads_time:  # a margin is read with no time
            return value, None
        return value, next((jnp.asarray(e.score - e.threshold, y.dtype) for e in seen if e.holds is value), None)


def _program(flat: Flat, state: jax.ShapeDtypeStruct, params: PyTree) -> Program:
    """f's program. If f is a plain comparison, it is traced again with its margin."""
    program = Program(flat.with_margin, state, params)
    program.reads_time = flat.reads_time
    if program.trace is None:
        return program
    check_indices(program.trace)
    if program.output[1] is None and not flat.reads_time and (margin := traces.margin(program.trace)):
        with contextlib.suppress(Exception):  # this JAX runs an equation in another way, so f stays a plain function
            return Program(lambda y, params: (flat(y, params), margin(y, *jax.tree.leaves(params))), state, params)
    return program


def trace(
    f: UserFunction | None,
    dim: int,
    dtype: np.dtype,
    params: PyTree = None,
    *,
    faces: int = 0,
    lower_faces: int | None = None,
    reads_time: bool = False,
    name: str = "f",
) -> Observable:
    """Trace `f(y)`, or `f(y, params)` if it takes two arguments. None is the identity.

    `faces` counts the model's faces, for an f that reads their pushes. The `lower_faces` are by default one for each
    coordinate. With `reads_time`, f is given the keyword `t`.
    """
    if f is None:
        return Observable(_identity(dim, np.dtype(dtype)), [])
    if not callable(f):
        raise InputError(f"f must be a function of the state, not {f!r}")
    params, faces = params if takes_params(f) else None, faces * ("pushes" in keywords_of(f))
    state, program = jax.ShapeDtypeStruct((dim + faces + reads_time,), dtype), None
    if isinstance(f, Bound):
        with contextlib.suppress(InputError):  # f may need its floats concrete, for an `if` or for NumPy
            program = _program(flat := Flat(f.lifted(dtype), dim, faces, name, reads_time, lower_faces), state, None)
    try:
        program = program or _program(flat := Flat(f, dim, faces, name, reads_time, lower_faces), state, params)
    except InputError:
        if not (isinstance(f, Bound) and has_series(f.params)):
            raise
        with_arrays = Bound(f.f, series_as_arrays(f.params)).lifted(dtype)  # f may compute with a whole Series
        program = _program(flat := Flat(with_arrays, dim, faces, name, reads_time, lower_faces), state, None)
    result = program.output[0]
    if not result.size or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise InputError(f"{name} must return at least one real number, not {result}")
    return Observable(program, program.take_constants(), params, layout=flat.layout, faces=faces, reads_time=reads_time)
