"""Finds jumps in f. A path's derivative cannot see one, so its gradient would be silently wrong."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions.observable import Observable
from jaxrbm.model.matrices import Dense
from jaxrbm.shapes import Flag, States, Values

JUMP_MESSAGE = (
    "f or the drift has a jump, and the derivative of a path misses what a jump contributes. For a probability, "
    "return the event itself, as in `lambda y: jaxrbm.exceeds(y.sum(), 5)`, with no jit or arithmetic around it, "
    "and no other output beside it: "
    "that is differentiated correctly. Otherwise make it continuous, for example with jax.nn.sigmoid."
)
_STEPPING = {"gt", "ge", "lt", "le", "eq", "ne", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}
_STEPPING |= {"lt_to", "le_to", "top_k", "sort", "atan2"}
_HALVINGS = 16
_LEAST_JUMP = 2e-3  # of the size of f; below it a jump cannot be told from curvature and round-off


def may_jump(f: Observable) -> bool:
    """Whether an operation that can jump is applied to something that depends on the state."""
    trace = f.program.trace
    if trace is None:
        return True
    moving, suspects = {trace.arguments[0].number}, []
    for operation in trace.operations:
        if any(operand.number in moving for operand in operation.operands):
            moving.update(result.number for result in operation.results)
            suspects += [operation, *(inner for body in operation.bodies for inner in body.walk())]
    for operation in suspects:
        rounds = operation.name == "convert_element_type" and not operation.results[0].is_float
        steps = operation.name in _STEPPING or operation.name == "abs"  # y / |y| has no comparison in it
        if (rounds or steps) and any(operand.is_float for operand in operation.operands):
            return True
    return False


def _unexplained(f: Observable, first: States, last: States) -> tuple[Values, Values]:
    """Bisect each segment toward the change of f that its slope does not explain.

    Returns that change on the final piece, and the size of f on the whole segment.
    """

    def value(y: States) -> Values:
        rates = jnp.ones((f.faces, y.shape[1]), y.dtype)
        times = jnp.ones(y.shape[1], y.dtype)
        return f(y, 1.0, rates, times) if f.width is None else f.margins(y)

    def defect(a: States, b: States) -> Values:
        (start, leaving), (end, arriving) = (jax.jvp(value, (y,), (b - a,)) for y in (a, b))
        return jnp.nan_to_num(jnp.abs(end - start - (leaving + arriving) / 2), posinf=0)

    size = jnp.abs(value(first)) + jnp.abs(value(last))
    floor = np.finfo(first.dtype).tiny

    def halve(_: int, ends: tuple[States, States]) -> tuple[States, States]:
        a, b = ends
        middle = (a + b) / 2
        left, right = ((defect(*half) / (size + floor)).max(axis=0) for half in ((a, middle), (middle, b)))
        return jnp.where(left >= right, a, middle), jnp.where(left >= right, middle, b)

    return defect(*jax.lax.fori_loop(0, _HALVINGS, halve, (first, last))), size


def walk_through(states: Float[Dense, "d corners"], dtype: np.dtype) -> Dense:
    """A seeded walk from far below to far above these typical states."""
    corners = states * np.geomspace(1e-3, 100, states.shape[1])[None]
    legs = corners[:, 1:] - corners[:, :-1]
    walk: Dense = corners[:, :-1, None] + legs[..., None] * np.linspace(0, 1, 8, endpoint=False)[None, None]
    return walk.reshape(len(corners), -1).astype(dtype)


def corners_for(f: Observable, dim: int) -> int:
    return 129 if dim * f.size < 10_000 else 33


def jumps_on(f: Observable, walk: States) -> Flag:
    defect, size = _unexplained(f, walk[:, :-1], walk[:, 1:])
    usual = jnp.exp(
        jnp.log(size + np.finfo(size.dtype).tiny).mean(axis=1, keepdims=True, where=jnp.isfinite(size) & (size > 0))
    )
    return jnp.any(defect > _LEAST_JUMP * size + 1e-4 * jnp.nan_to_num(usual))


_jumps_on = quick_jit(jumps_on)


def is_stepped(f: Observable) -> bool:
    """Whether f returns truth values or integers, and is no event that is smoothed."""
    return f.width is None and f.is_discrete


def has_jump(problem: Problem) -> bool:
    """Whether f or the drift jumps."""
    model = problem.model
    for f in (problem.observable, model.steering):
        if f is not None and (is_stepped(f) or may_jump(f)):
            walk = walk_through(problem.typical_states(corners_for(f, model.dim)), model.dtype)
            if is_stepped(f) or _jumps_on(f, walk):
                return True
    return False
