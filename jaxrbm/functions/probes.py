"""The identity of a function: its trace, its floats, and what it gives at fixed points."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.functions import traces
from jaxrbm.functions.observable import Observable
from jaxrbm.identity import Identity, digest
from jaxrbm.shapes import States, Values

_SIZES = np.geomspace(1e-3, 1e5, 9)  # of the states at which a function is tried
_POINTS = 8  # of each size
_MOST_ROWS = 32  # more outputs than this are summed into this many
_ROUND_OFF = 1e-5  # of a value. A value may also move as far as moving the state by this share moves it
_COMMON_FLOATS = (0.0, 0.5, 1.0, 2.0)  # which one JAX writes into a trace where another does not


def identity_of(function: Observable, dim: int, dtype: np.dtype, probed: bool = True) -> Identity:
    """Unless `probed`, it costs no compilation, and tells functions apart across versions by their floats alone."""
    trace = function.program.trace
    held = [traces.as_array(leaf) for leaf in jax.tree.leaves((function.constants, function.params))]
    floats = np.concatenate([np.zeros(0), *(np.ravel(x) for x in held + _written(trace) if x.dtype.kind == "f")])
    floats = np.unique(np.abs(floats[np.abs(floats) < 1e38]).astype(np.float32))
    names = function.layout.names if function.layout else ()
    outline = re.sub(r" at 0x[0-9a-f]+", "", repr(function.program.outline))
    identity = Identity(
        digest(repr((function.shape, names)), np.setdiff1d(floats, _COMMON_FLOATS)), digest(outline, *held)
    )
    return identity._replace(probes=_probes(function, dim, dtype)) if probed or trace is None else identity


def _written(trace: traces.Trace | None) -> list[np.ndarray]:
    """The numbers that stand in the trace itself."""
    operations = list(trace.walk()) if trace else []
    literals = [x.literal for operation in operations for x in operation.operands if x.literal is not None]
    inner = [x for operation in operations for body in operation.bodies for x in body.constants]
    return literals + [traces.as_array(x) for x in inner]


def _probes(function: Observable, dim: int, dtype: np.dtype) -> Float[np.ndarray, "2 probes"]:
    generator, found, measure = np.random.RandomState(0), [], _with_slopes  # a generator that NumPy has frozen
    weights = generator.uniform(1, 2, (function.size, _POINTS)).astype(dtype)
    for size in _SIZES:
        points = size * generator.exponential(size=(dim + function.extra_inputs, _POINTS))
        both = [x.astype(dtype) for x in (points, points * (1 + _ROUND_OFF * generator.uniform(-1, 1, points.shape)))]
        try:
            parts = [measure(function, x, weights) for x in both]
        except (TypeError, ValueError, NotImplementedError):  # the function has no derivative
            measure = _without_slopes
            parts = [measure(function, x, weights) for x in both]
        for part in zip(*parts):
            values, moved = np.nan_to_num(np.array(part, float), posinf=0, neginf=0)
            room = _ROUND_OFF * np.abs(values) + np.abs(moved - values) + 1e-30
            rows, mix = np.arange(len(values)) % _MOST_ROWS, generator.uniform(1, 2, values.shape)
            found.append([np.bincount(rows, (mix * x).sum(axis=1)) for x in (values, room)])
    return np.concatenate(found, axis=1)


def _values(function: Observable, points: States) -> Values:
    """For an event, its margins, which show a threshold that no point reaches."""
    dim = len(points) - function.extra_inputs
    sharp = dataclasses.replace(function, width=None)
    if sharp.has_margin:
        return sharp.margins(points)
    return sharp(points[:dim], 1.0, rates=points[dim : dim + function.faces], times=points[-1])


@functools.partial(bounded_jit, size=Size.SMALL)
def _without_slopes(function: Observable, points: States, weights: Values) -> tuple[Array, ...]:
    return (_values(function, points),)


@functools.partial(bounded_jit, size=Size.SMALL)
def _with_slopes(function: Observable, points: States, weights: Values) -> tuple[Array, ...]:
    values, pull = jax.vjp(lambda x: _values(function, x), points)
    return values, jnp.asarray(pull(weights)[0])
