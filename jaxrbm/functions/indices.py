"""Finds an index in f that is out of range. JAX clamps it, so y[d] would silently be the last station."""

from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrbm.errors import InputError
from jaxrbm.functions.program import inner_jaxprs, is_traced
from jaxrbm.shapes import PyTree

Known = np.ndarray | None  # an array that does not depend on the state, or None


def _broadcast(x: np.ndarray, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: object) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _iota(shape: tuple[int, ...], dimension: int, **_: object) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape, (dimension,))


def _plain(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda *operands, **_: function(*operands)


# The operations by which indices are built, in NumPy, so that following them compiles nothing.
_RULES: dict[str, Callable[..., np.ndarray]] = {
    "add": _plain(np.add),
    "sub": _plain(np.subtract),
    "mul": _plain(np.multiply),
    "neg": _plain(np.negative),
    "lt": _plain(np.less),
    "copy": _plain(np.asarray),
    "device_put": lambda first, *_, **__: first,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "reshape": lambda x, new_sizes, **_: x.reshape(new_sizes),
    "squeeze": lambda x, dimensions, **_: x.squeeze(dimensions),
    "slice": lambda x, start_indices, limit_indices, strides, **_: x[
        tuple(map(slice, start_indices, limit_indices, strides or [None] * x.ndim))
    ],
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
}


def check_indices(jaxpr: Jaxpr, constants: Sequence[PyTree], arguments: Sequence[Known] = ()) -> list[Known]:
    """Follow the integers that are known before the state is, and refuse one that reads beyond an array.

    Returns what is known of the jaxpr's results.
    """
    known: dict[object, Known] = dict(zip(jaxpr.constvars, map(_integers, constants)))
    known |= zip(jaxpr.invars, arguments)

    def read(variables: Sequence[object]) -> list[Known]:
        return [_integers(v.val) if isinstance(v, Literal) else known.get(v) for v in variables]

    for equation in jaxpr.eqns:
        name, given = equation.primitive.name, read(equation.invars)
        if name in _RULES and all(value is not None for value in given):
            known[equation.outvars[0]] = _integers(_RULES[name](*given, **equation.params))
        elif name in ("dynamic_slice", "gather"):
            _check_read(equation, given[1:])
        for inner in inner_jaxprs(equation):
            is_call = name in ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")
            results = check_indices(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), given * is_call)
            known |= zip(equation.outvars, results * is_call)
    return read(jaxpr.outvars)


def _integers(value: PyTree) -> Known:
    is_plain = not is_traced(value) and getattr(getattr(value, "dtype", np.dtype(type(value))), "kind", "") in "biu"
    return np.asarray(value) if is_plain else None


def _check_read(equation: JaxprEqn, indices: list[Known]) -> None:
    """Check the starts of a slice or a gather along each axis of which it takes one entry."""
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    starts = dict(enumerate(indices))
    if equation.primitive.name == "gather":
        # A user who chose a fill value or clipping has said what an index out of range means.
        chosen = "CLIP" in str(equation.params["mode"]) or equation.params["fill_value"] == 0
        axes = equation.params["dimension_numbers"].start_index_map
        starts = {} if chosen or indices[0] is None else dict(zip(axes, np.moveaxis(indices[0], -1, 0)))
    for axis, start in starts.items():
        if start is None or equation.params["slice_sizes"][axis] != 1:
            continue
        for index in start[(start < 0) | (start >= shape[axis])].ravel()[:1]:
            written = index if index > 0 else index - shape[axis]  # JAX has added the length to a negative index
            raise InputError(
                f"f reads y[{written}], or that index of another array, but the entries are 0 to {shape[axis] - 1}"
            )
