"""The linear complementarity problem of one step: y = x + R l, y >= 0, l >= 0, y l = 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrbm.errors import InputError, whole
from jaxrbm.model import checks, linear
from jaxrbm.model.arrays import as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.matrices import Matrix, Sparse, apply, apply_in_loop, diagonal, for_reverse
from jaxrbm.model.sparse_factor import safe_sqrt
from jaxrbm.paths.dynamics import spill_matrix

# 2 Sigma_ii h as a column, and Exp(1) variables E, which are noise and carry no derivative.
Bridge = tuple[Array, Array]


def _spread(bridge: Bridge | None) -> Array | None:
    return None if bridge is None else bridge[0] * bridge[1]


def _shortfall(y: Array, move: Array, spread: Array | None) -> Array:
    """How far below 0 a station would dip on its way from y to y + move.

    With `spread` = 2 Sigma_ii h E, the way is a Brownian bridge; with None, a straight line.
    """
    end = y + move
    return -end if spread is None else (move + safe_sqrt(move * move + spread)) / 2 - end


def _needed(y: Array, move: Array, spread: Array | None) -> Array:
    shortfall = _shortfall(y, move, spread)
    return jnp.where(shortfall > 0, shortfall, 0)  # `maximum` would halve the derivative at a tie


@jax.custom_jvp
def _push(spill: Matrix, y: Array, move: Array, bridge: Bridge | None, iterations: Any) -> tuple[Array, Array]:
    """The push, and the move net of what the other stations' pushes take from it."""
    spread = _spread(bridge)

    def again(_: Array, push: Array) -> Array:
        return _needed(y, move - apply_in_loop(spill, push), spread)

    push = lax.fori_loop(1, iterations, again, _needed(y, move, spread))
    return push, move - apply(spill, push)


@_push.defjvp
def _push_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Differentiate the fixed point, so that no iterate is stored and the count may be traced.

    Reverse mode stores each array that multiplies a tangent, so those are kept few.
    """
    spill, y, move, bridge, iterations = primals
    (push, net), spread = _push(*primals), _spread(bridge)
    _, net_tangent = jax.jvp(lambda q, x: x - apply(q, push), (spill, move), (tangents[0], tangents[2]))
    active = _shortfall(y, net, spread) > 0
    slope, direct = jnp.where(active, 1, 0).astype(y.dtype), tangents[1]
    if spread is not None:
        root = safe_sqrt(net * net + spread)
        inverse = jnp.where(root > 0, 1 / jnp.where(root > 0, root, 1), 0)
        slope, direct = slope * (1 - net * inverse) / 2, direct - tangents[3][0] * (bridge[1] * inverse / 4)
    source = -(slope * net_tangent + jnp.where(active, direct, 0))

    def solve(matvec: Any, b: Array) -> Array:
        return lax.fori_loop(1, iterations, lambda _, x: b + (x - matvec(x)), b)

    spilled = for_reverse(spill)
    push_tangent = lax.custom_linear_solve(lambda x: x - slope * spilled(x), source, solve, solve)
    return (push, net), (push_tangent, net_tangent - spilled(push_tangent))


def reflect(spill: Matrix, y: Array, move: Array, bridge: Bridge | None, iterations: Any) -> tuple[Array, Array, Array]:
    """One step for arrays of shape (d, samples): the new state, the push, and the push still missing.

    The push rises to the solution from below. The state is not clipped, which conserves mass: the
    next step finishes what this one left.
    """
    push, net = _push(spill, y, move, bridge, iterations)
    return (y + net) + push, push, lax.stop_gradient(jnp.abs(_needed(y, net, _spread(bridge)) - push))


class LCPSolution(NamedTuple):
    """The state `y`, the `push` l, and the `residual`: the largest violation of y >= 0."""

    y: Any
    push: Any
    residual: Any


def _problem(reflection: Any, x: Any) -> tuple[Any, Any]:
    reflection, x = as_matrix("reflection", reflection), as_array("x", x)
    if x.ndim != 1 or reflection.shape != x.shape * 2:
        raise InputError(f"reflection and x must have shapes (d, d) and (d,), not {reflection.shape} and {x.shape}")
    if not is_traced(x):
        checks.check_finite("x", x)
    if not is_traced(reflection):
        checks.check_finite("reflection", reflection)
        checks.check_reflection(reflection, 1e-12)
    return reflection, x


def solve_lcp(reflection: Any, x: Any, iterations: Any = 32) -> LCPSolution:
    """Iterate l <- max(0, Q^T l - x) a fixed number of times. Pure: works under jit, vmap and grad.

    The derivative is that of the exact solution, so it is accurate when the residual is small.

    >>> solve_lcp([[1, 0], [-1, 1]], [-1, 3]).y.tolist()
    [0.0, 2.0]
    """
    if not is_traced(iterations):
        iterations = whole("iterations", iterations)
    return _solve(*cast(_problem(reflection, x), common_dtype(reflection, x)), iterations)


@jax.jit
def _solve(reflection: Matrix, x: Array, iterations: Array) -> LCPSolution:
    y, push, missing = reflect(spill_matrix(reflection), jnp.zeros_like(x)[:, None], x[:, None], None, iterations)
    return LCPSolution(y[:, 0], push[:, 0] / diagonal(reflection), missing.max())


def solve_lcp_exact(reflection: Any, x: Any) -> LCPSolution:
    """The paper's Algorithm 2, on the host in float64. Its tolerance is relative to the size of `x`."""
    reflection, x = _problem(reflection, x)
    x = np.asarray(x, float)
    tolerance = 1e-13 * np.abs(x).max()
    y, push, boundary = x, np.zeros_like(x), np.zeros(len(x), bool)
    while np.any((y < -tolerance) & ~boundary):
        boundary |= y < tolerance  # the set only grows, so there are at most d rounds
        push[boundary] = linear.solver(_principal(reflection, boundary))(-x[boundary, None])[:, 0]
        y = x + linear.multiply(reflection, push[:, None])[:, 0]
    return LCPSolution(y, push, max(0.0, float(-y.min())))


def _principal(matrix: Any, keep: np.ndarray) -> Matrix:
    if isinstance(matrix, Sparse):
        return Sparse.from_scipy(matrix.to_scipy()[keep][:, keep])
    if hasattr(matrix, "sides"):
        return jax.tree.map(lambda part: np.asarray(part)[keep], matrix)
    return np.asarray(matrix)[np.ix_(keep, keep)]  # type: ignore[return-value]
