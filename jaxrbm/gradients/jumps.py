"""Finds jumps in f. A path's derivative cannot see one, so its gradient would be silently wrong."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions.observable import Observable
from jaxrbm.shapes import States, Values

JUMP_MESSAGE = (
    "f or the drift has a jump, and the derivative of a path misses what a jump contributes. For a probability, "
    "return the event itself, as in `lambda y: jaxrbm.exceeds(y.sum(), 5)`, with no jit or arithmetic around it: "
    "that is differentiated correctly. Otherwise make it continuous, for example with jax.nn.sigmoid."
)
_STEPPING = {"gt", "ge", "lt", "le", "eq", "ne", "floor", "ceil", "round", "sign", "argmax", "argmin", "rem"}
_STEPPING |= {"lt_to", "le_to", "top_k", "sort", "atan2"}
_HALVINGS = 16
_LEAST_JUMP = 2e-3  # of the size of f; below it a jump cannot be told from curvature and round-off


def _may_jump(f: Observable) -> bool:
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


@quick_jit
def _unexplained(f: Observable, first: States, last: States) -> tuple[Values, Values]:
    """Bisect each segment toward the change of f that its slope does not explain.

    Returns that change on the final piece, and the size of f on the whole segment.
    """

    def value(y: States) -> Values:
        return f(y, 1.0) if f.width is None else f.margins(y)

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


def has_jump(problem: Problem) -> bool:
    """Whether f or the drift jumps."""
    steering = problem.model.steering
    return _jumps(problem, problem.observable) or (steering is not None and _jumps(problem, steering))


def _jumps(problem: Problem, f: Observable) -> bool:
    """Whether `f` jumps on a seeded walk through states from far below to far above the typical size."""
    if f.width is None and not jnp.issubdtype(f.dtype, jnp.floating):
        return True
    if not _may_jump(f):
        return False
    count = 128 if problem.model.dim * f.size < 10_000 else 32
    corners = problem.typical_states(count + 1) * np.geomspace(1e-3, 100, count + 1)
    shares = np.linspace(0, 1, 8, endpoint=False)
    walk = corners[:, :-1, None] + np.diff(corners)[..., None] * shares
    walk = walk.reshape(len(corners), -1).astype(problem.model.dtype)
    defect, size = map(np.asarray, _unexplained(f, walk[:, :-1], walk[:, 1:]))
    return bool(np.any(defect > _LEAST_JUMP * size + 1e-4 * np.median(size, axis=1, keepdims=True)))
