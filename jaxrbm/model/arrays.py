"""From what users pass (lists, integers, NumPy, SciPy, JAX) to arrays of one float type."""

import contextlib
import functools
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrbm.errors import InputError
from jaxrbm.functions.program import is_traced as is_traced
from jaxrbm.limits import MOST_ENTRIES, MOST_STATIONS, check_containers, check_count
from jaxrbm.model.deferring import unchecked_models
from jaxrbm.model.labels import is_pandas
from jaxrbm.model.matrices import Dense, LowRank, Matrix, Sparse

Numbers = float | Sequence["Numbers"] | Dense
MatrixLike: TypeAlias = Numbers | Sparse | LowRank | scipy.sparse.sparray
Tree = TypeVar("Tree")


def as_array(name: str, value: object) -> Dense:
    """A NumPy or JAX array of real numbers. Python numbers become integers or weak floats."""
    if type(value) is np.ndarray and value.dtype.kind == "f" and value.size <= MOST_ENTRIES:  # the common case
        return value
    check_containers(name, value)
    if is_pandas(value):
        with contextlib.suppress(TypeError, ValueError):  # nullable and object columns of numbers
            is_plain = np.asarray(value).dtype != object
            value = np.asarray(value) if is_plain else value.to_numpy(float, na_value=np.nan)  # type: ignore[attr-defined]
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers in rows of equal length ({error})") from None
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise InputError(f"{name} must hold real numbers, not {str(value)[:60]!r} ({array.dtype})")
    check_count(f"entries in {name}", array.size, MOST_ENTRIES)  # a broadcast view may be larger than any memory
    return array


def as_matrix(name: str, value: MatrixLike) -> Matrix:
    """A matrix in one of the three structures, with array leaves."""
    if isinstance(value, scipy.sparse.sparray | scipy.sparse.spmatrix):
        if value.ndim != 2:
            raise InputError(f"{name} must be a matrix, but has shape {value.shape}")
        check_count(f"rows in {name}", value.shape[0], MOST_STATIONS)
        value = Sparse.from_scipy(value)
    if isinstance(value, Sparse):
        values = as_array(name, value.values)
        if values.shape != value.rows.shape:
            raise InputError(f"{name} has {len(value.rows)} entries, but values of shape {values.shape}")
        return value.with_values(values)
    if isinstance(value, LowRank):
        diagonal = as_array(f"{name}.diagonal", value.diagonal)
        left, right = (as_array(name, side) for side in value.sides)
        left, right = (side[:, None] if side.ndim == 1 else side for side in (left, right))
        if left.ndim != 2 or left.shape != right.shape or diagonal.shape != left.shape[:1] or not left.size:
            raise InputError(
                f"{name} needs a diagonal of shape (d,) and sides of shape (d, rank), but they have "
                f"shapes {diagonal.shape}, {left.shape} and {right.shape}"
            )
        return LowRank(diagonal, left, None if value.right is None else right)
    array = as_array(name, value)
    return array.reshape(1, 1) if array.size == 1 and array.ndim < 2 else array


@functools.lru_cache(64)
def _is_float(dtype: np.dtype) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def common_dtype(*given: object) -> np.dtype:
    """float64 where JAX allows it, unless every float array given is narrower."""
    for argument in given:
        check_containers("an argument", argument)
    widths = [
        np.dtype(leaf.dtype).itemsize
        for leaf in jax.tree.leaves(given)
        if hasattr(leaf, "dtype") and _is_float(leaf.dtype)
    ]
    return np.dtype(np.float32 if max(widths, default=8) < 8 else jax.dtypes.canonicalize_dtype(float))


def cast(tree: Tree, dtype: np.dtype) -> Tree:
    """`tree` with JAX leaves of type `dtype`. Concrete leaves stay concrete inside a trace.

    While checks are deferred, the leaves are NumPy's.
    """
    leaves, structure = jax.tree.flatten(tree)
    if unchecked_models() is not None and not any(map(is_traced, leaves)):
        with np.errstate(over="ignore"):
            on_host: Tree = jax.tree.unflatten(structure, [np.array(leaf, dtype) for leaf in leaves])
        return on_host
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        placed = iter(jax.device_put([np.array(leaf, dtype) for leaf in leaves if not is_traced(leaf)]))
    leaves = [jnp.asarray(leaf, dtype) if is_traced(leaf) else next(placed) for leaf in leaves]
    converted: Tree = jax.tree.unflatten(structure, leaves)
    return converted
