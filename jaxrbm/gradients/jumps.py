"""Searches f and the drift for jumps, which a path's derivative cannot see.

A jump that is found is there. Finding none proves nothing: that takes the trace, or the check by differences.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.functions.flow import EVERYTHING, Source, may_jump_with, possible_jumps
from jaxrbm.functions.observable import Observable
from jaxrbm.model.matrices import Dense
from jaxrbm.paths.domains import Domain
from jaxrbm.shapes import Flag, Scalar, Values

Points = Float[jax.Array, "inputs points"]  # each is a state and then a time
Segments = Float[Dense, "2 inputs segments"]  # their first points, and their last

_HALVINGS = 10  # of a segment, to single out a jump
_CLOSER_HALVINGS = 6  # after those, which a jump survives and a steep root does not
_KEPT = 0.6  # of its change, by a jump over those halvings
_LEAST_JUMP = 2e-3  # of the size of f; below it a jump cannot be told from curvature and round-off
_CELLS = 1024  # into which the horizon is cut


def is_stepped(f: Observable) -> bool:
    """Whether f returns truth values or integers, and has no event that is smoothed."""
    return f.width is None and f.is_discrete


def may_jump_in_state(f: Observable) -> bool:
    """Whether f's trace allows it to jump as the state changes."""
    return is_stepped(f) or may_jump_with(f, Source.STATE)


def has_low_power(f: Observable) -> bool:
    """Whether f's trace may take a power between 0 and a half."""
    operations = [] if f.program.trace is None else list(f.program.trace.walk())
    exponents = [operation.operands[1].literal for operation in operations if operation.name == "pow"]
    is_low = any(exponent is None or 0 < np.min(exponent) < 0.5 for exponent in exponents)
    return is_low or any(operation.name == "cbrt" for operation in operations)


def may_jump_at_moving_time(drift: Observable, moving: Sequence[bool]) -> bool:
    """Whether a drift compares the time with one of its `moving` numbers."""
    suspects = {Source.TIME | Source.PARAMETER} if drift.program.trace else {EVERYTHING}
    return drift.reads_time and any(moving) and bool(suspects & possible_jumps(drift, moving))


def corners_for(f: Observable, dim: int) -> int:
    """How many typical states the search of f takes."""
    return 129 if dim * f.size < 10_000 else 33


def across_states(states: Float[Dense, "d corners"], horizon: float, domain: Domain | None = None) -> Segments:
    """A walk from far below to far above these typical states. Each of its segments stays at one seeded time.

    In a `domain` it goes from their mean to far away on every side, as far as the faces allow.
    """
    if domain is None:
        corners = states * np.geomspace(1e-3, 100, states.shape[1])[None]
    else:
        mean = states.mean(axis=1, keepdims=True)
        stretches = np.geomspace(0.1, 100, states.shape[1]) * (-1) ** np.arange(states.shape[1])
        corners = domain.inside(mean + (states - mean) * stretches[None].astype(states.dtype))  # type: ignore[type-var]
    legs = corners[:, 1:] - corners[:, :-1]
    walk = (corners[:, :-1, None] + legs[..., None] * np.linspace(0, 1, 8, endpoint=False)).reshape(len(corners), -1)
    times = horizon * np.random.default_rng(0).random((1, walk.shape[1] - 1))
    return _segments(walk[:, :-1], times, walk[:, 1:], times)


def across_times(states: Float[Dense, "d corners"], horizon: float) -> Segments:
    """The cells of the horizon, at each of two of these states."""
    edges = np.linspace(0, horizon, _CELLS + 1)[None]
    fixed = states[:, np.arange(2).repeat(_CELLS)]
    return _segments(fixed, np.tile(edges[:, :-1], 2), fixed, np.tile(edges[:, 1:], 2))


def _segments(first: Dense, first_times: np.ndarray, last: Dense, last_times: np.ndarray) -> Segments:
    """Segments from their states and times. The states may be traced."""
    arrays = first.__array_namespace__()
    segments: Dense = arrays.stack([arrays.concatenate([first, first_times]), arrays.concatenate([last, last_times])])
    return segments


def jumps_on(f: Observable, segments: Segments, kept: Scalar | float = _KEPT) -> Flag:
    """Whether f jumps within any segment. Each is halved toward the change that f's slopes do not explain.

    A jump keeps more than the share `kept` of its change over the last halvings. With 0, a steep root counts too.
    """

    def value(points: Points) -> Values:
        y, times = points[:-1], points[-1]
        if f.has_margin and f.width is not None:
            return f.margins(y)
        return f(y, 1.0, jnp.ones((f.faces, y.shape[1]), y.dtype), times)

    def unexplained(a: Points, b: Points) -> Values:
        if f.program.is_reverse_only:  # then it has no slopes along a segment
            return change(a, b)
        (start, leaving), (end, arriving) = (jax.jvp(value, (point,), (b - a,)) for point in (a, b))
        return jnp.nan_to_num(jnp.abs(end - start - (leaving + arriving) / 2), posinf=0)

    def change(a: Points, b: Points) -> Values:
        return jnp.nan_to_num(jnp.abs(value(b) - value(a)), posinf=0)

    first, last = jnp.asarray(segments)
    size = jnp.abs(value(first)) + jnp.abs(value(last))
    tiny = np.finfo(first.dtype).tiny

    def halve(number: int, state: tuple[Points, Points, Values]) -> tuple[Points, Points, Values]:
        a, b, earlier_change = state
        earlier_change = jnp.where(number == _HALVINGS, change(a, b), earlier_change)
        middle = (a + b) / 2
        left, right = ((unexplained(*half) / (size + tiny)).max(axis=0) for half in ((a, middle), (middle, b)))
        return jnp.where(left >= right, a, middle), jnp.where(left >= right, middle, b), earlier_change

    a, b, earlier_change = jax.lax.fori_loop(0, _HALVINGS + _CLOSER_HALVINGS, halve, (first, last, size))
    usual = jnp.exp(jnp.log(size + tiny).mean(axis=1, keepdims=True, where=jnp.isfinite(size) & (size > 0)))
    is_large = jnp.minimum(unexplained(a, b), change(a, b)) > _LEAST_JUMP * size + 1e-4 * jnp.nan_to_num(usual)
    # A segment as short as the last digit of its ends has stopped shrinking, so it shows nothing.
    could_shrink = jnp.any(jnp.abs(last - first) > 2**_HALVINGS * 8 * np.finfo(first.dtype).eps * jnp.abs(a), axis=0)
    return jnp.any(is_large & (change(a, b) > kept * earlier_change) & could_shrink)
