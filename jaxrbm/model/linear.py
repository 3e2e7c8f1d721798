"""Float64 linear algebra on the host that keeps each matrix's structure."""

import functools
import warnings
from collections.abc import Callable

import numpy as np
import scipy
import scipy.sparse

from jaxrbm.limits import check_dense
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import LowRank, Matrix, Sparse, is_structured, structure
from jaxrbm.shapes import Columns

Solver = Callable[[Columns], Columns]

_FACTORED_FIRST = 20_000  # rows
_BAND_ENTRIES = 100  # per row, up to which a direct sparse solve stays linear in d


def multiply(matrix: Matrix, x: np.ndarray) -> np.ndarray:
    return structure(matrix).on_host()(x)


def solver(matrix: Matrix, error: float = 1e-12) -> Solver:
    """A function from b, of shape (d, batch), to the solution of `matrix @ x = b`.

    The matrix has a positive diagonal. A singular one gives numbers that are huge or not finite.
    `error` is the relative residual at which an iteration may end.
    """
    d = matrix.shape[0]
    if isinstance(matrix, LowRank) and d > SMALL:
        return _low_rank_solver(matrix)
    if isinstance(matrix, Sparse):
        return _sparse_solver(matrix.to_scipy(), error)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.linalg.LinAlgWarning)
        factors, pivots = scipy.linalg.lu_factor(dense(matrix), check_finite=False)
    # SciPy renumbers the pivots in place while it solves, so threads cannot share them.
    return lambda b: scipy.linalg.lapack.dgetrs(factors, pivots.copy(), b)[0]


def unit_solver(matrix: Matrix, error: float = 1e-12) -> Solver:
    """A solver for the matrix with its columns scaled to a unit diagonal."""
    pivots, solve = structure(matrix).host_diag(), solver(matrix, error)
    return lambda b: pivots[:, None] * solve(b)


def dense(matrix: Matrix) -> Columns:
    if not is_structured(matrix):
        return np.asarray(matrix, float)
    rows, columns = matrix.shape
    check_dense((rows, columns), np.dtype(float).itemsize)
    return multiply(matrix, np.eye(columns))


def _low_rank_solver(matrix: LowRank) -> Solver:
    """Solve the sparse bordered system [[D, U], [V^T, -I]], which needs no inverse of D."""
    left, right = (np.asarray(side, float) for side in matrix.sides)
    d, rank = left.shape
    blocks = [
        [scipy.sparse.diags_array(np.asarray(matrix.diagonal, float)), scipy.sparse.coo_array(left)],
        [scipy.sparse.coo_array(right.T), -scipy.sparse.eye_array(rank)],
    ]
    solve = _direct(scipy.sparse.block_array(blocks), permc_spec="NATURAL", diag_pivot_thresh=1e-8)
    return lambda b: solve(np.vstack([b, np.zeros((rank, b.shape[1]))]))[:d]


def _direct(matrix: scipy.sparse.sparray, **options: str | float) -> Solver:
    try:
        solve: Solver = scipy.sparse.linalg.splu(matrix.tocsc(), **options).solve
    except RuntimeError:  # exactly singular
        return lambda b: np.full(b.shape, np.inf)
    return solve


def _sparse_solver(matrix: scipy.sparse.csr_array, error: float) -> Solver:
    """Factor a matrix that is narrow, and iterate on one that would fill in. On a large one, try that first."""
    pivots, direct = matrix.diagonal()[:, None], functools.cache(lambda: _direct(matrix))

    @functools.cache
    def is_narrow() -> bool:
        place, entries = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(matrix)), matrix.tocoo()
        return bool(np.abs(place[entries.row] - place[entries.col]).max(initial=0) <= _BAND_ENTRIES)

    def solve(b: np.ndarray) -> np.ndarray:
        if direct.cache_info().currsize or (len(b) <= _FACTORED_FIRST and is_narrow()):
            return direct()(b)
        x: np.ndarray = b / pivots
        size = np.abs(b).max(axis=0)
        for _ in range(60):
            residual = b - matrix @ x
            if np.all(np.abs(residual) <= error * size):
                return x
            x += residual / pivots
        if is_narrow():
            return direct()(b)
        for column in np.flatnonzero(size):
            with np.errstate(all="ignore"):
                x[:, column], failed = scipy.sparse.linalg.gmres(
                    matrix, b[:, column], x[:, column], rtol=max(error, 1e-10), restart=40, maxiter=15
                )
            if failed:
                return direct()(b)
        return x

    return solve


def quadratic_form(covariance: Matrix | None, factor: Matrix | None, x: np.ndarray) -> np.ndarray:
    """x^T Sigma x for each column of `x`, from Sigma or its factor."""
    if covariance is not None:
        return np.asarray((x * multiply(covariance, x)).sum(axis=0))
    assert factor is not None
    return np.asarray((structure(factor).transposed().on_host()(x) ** 2).sum(axis=0))
