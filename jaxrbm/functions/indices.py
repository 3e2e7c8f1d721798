"""Finds an index in f that is out of range. JAX clamps it, so y[d] would silently be the last station."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.functions.program import is_traced
from jaxrbm.functions.traces import Operand, Operation, Trace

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
_CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call")


def check_indices(trace: Trace, arguments: Sequence[Known] = ()) -> list[Known]:
    """Follow the integers that are known before the state is, and refuse one that reads beyond an array.

    Returns what is known of the trace's results.
    """
    known: dict[int | None, Known] = {}

    def read(operands: Sequence[Operand]) -> list[Known]:
        return [known.get(x.number) if x.literal is None else _integers(x.literal) for x in operands]

    def write(operands: Sequence[Operand], values: Sequence[Known]) -> None:
        known.update((x.number, value) for x, value in zip(operands, values))

    write(trace.captured, [_integers(constant) for constant in trace.constants])
    write(trace.arguments, arguments)
    for operation in trace.operations:
        name, given = operation.name, read(operation.operands)
        if name in _RULES and all(value is not None for value in given):
            write(operation.results, [_integers(_RULES[name](*given, **operation.settings))])
        elif name in ("dynamic_slice", "gather"):
            _check_read(operation, given[1:])
        for body in operation.bodies:
            if name in _CALLS:
                write(operation.results, check_indices(body, given))
            else:
                check_indices(body)
    return read(trace.results)


def _integers(value: object) -> Known:
    is_plain = not is_traced(value) and getattr(getattr(value, "dtype", np.dtype(type(value))), "kind", "") in "biu"
    return np.asarray(value) if is_plain else None


def _check_read(operation: Operation, indices: list[Known]) -> None:
    """Check the starts of a slice or a gather along each axis of which it takes one entry."""
    shape, settings = operation.operands[0].shape, operation.settings
    starts = dict(enumerate(indices))
    if operation.name == "gather":
        # A user who chose a fill value or clipping has said what an index out of range means.
        chosen = "CLIP" in str(settings["mode"]) or settings["fill_value"] == 0
        axes = getattr(settings["dimension_numbers"], "start_index_map", ())
        starts = {} if chosen or indices[0] is None else dict(zip(axes, np.moveaxis(indices[0], -1, 0)))
    for axis, start in starts.items():
        if start is None or np.asarray(settings["slice_sizes"])[axis] != 1:
            continue
        outside = start[(start < 0) | (start >= shape[axis])]
        if outside.size:
            written = outside[0] if outside[0] > 0 else outside[0] - shape[axis]  # JAX has added the length to it
            raise InputError(
                f"f reads y[{written}], or that index of another array, but the entries are 0 to {shape[axis] - 1}"
            )
