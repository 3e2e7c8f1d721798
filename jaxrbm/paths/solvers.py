"""The public solvers of one LCP: y = x + R l, with y >= 0, l >= 0 and y l = 0."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import InputError, whole
from jaxrbm.model import checks, linear
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.matrices import Matrix, plain, structure
from jaxrbm.paths.dynamics import spill_matrix
from jaxrbm.paths.iteration import Simultaneous
from jaxrbm.paths.lcp import Step, reflect
from jaxrbm.paths.loops import TracedLoops
from jaxrbm.shapes import Count


class LCPSolution(NamedTuple):
    """The state `y`, the `push` l, and the `residual`: the largest violation of y >= 0."""

    y: Float[Array | np.ndarray, " d"]
    push: Float[Array | np.ndarray, " d"]
    residual: Array | float


def _problem(reflection: MatrixLike, x: Numbers) -> tuple[Matrix, Array | np.ndarray]:
    matrix, vector = as_matrix("reflection", reflection), as_array("x", x)
    if vector.ndim != 1 or matrix.shape != vector.shape * 2:
        raise InputError(f"reflection and x must have shapes (d, d) and (d,), not {matrix.shape} and {vector.shape}")
    if not is_traced(vector):
        checks.check_finite("x", vector)
    if not is_traced(matrix):
        checks.check_finite("reflection", matrix)
        checks.check_m_matrix(matrix, eps=1e-12)
    return matrix, vector


def solve_lcp(reflection: MatrixLike, x: Numbers, iterations: int | Count = 32) -> LCPSolution:
    """Iterate l <- max(0, Q^T l - x) a fixed number of times. Pure: works under jit, vmap and grad.

    The derivative is that of the exact solution, so it is accurate when the residual is small.

    Examples:
        >>> solve_lcp([[1, 0], [-1, 1]], [-1, 3]).y.tolist()
        [0.0, 2.0]
    """
    if not is_traced(iterations):
        iterations = whole("iterations", iterations)
    solution: LCPSolution = _solve(*cast(_problem(reflection, x), common_dtype(reflection, x)), iterations)
    return solution


def _iterate(reflection: Matrix, x: Array, iterations: Count) -> LCPSolution:
    step = Step(jnp.zeros_like(x)[:, None], x[:, None])
    y, push = reflect(TracedLoops(), Simultaneous(spill_matrix(reflection)), step, iterations)
    return LCPSolution(y[:, 0], push[:, 0] / structure(reflection).diag(), jnp.maximum(-y.min(), 0))


_solve = bounded_jit(_iterate, Size.FOLD)


def solve_lcp_exact(reflection: MatrixLike, x: Numbers) -> LCPSolution:
    """The paper's Algorithm 2, on the host in float64. Its tolerance is relative to the size of `x`."""
    matrix, given = _problem(reflection, x)
    free = np.asarray(given, float)
    tolerance = 1e-13 * np.abs(free).max()
    y, push, boundary = free, np.zeros_like(free), np.zeros(len(free), bool)
    while np.any((y < -tolerance) & ~boundary):
        boundary |= y < tolerance  # the set only grows, so there are at most d rounds
        push[boundary] = linear.solver(plain(structure(matrix).principal(boundary)))(-free[boundary, None])[:, 0]
        y = free + linear.multiply(matrix, push[:, None])[:, 0]
    return LCPSolution(y, push, max(0.0, float(-y.min())))
