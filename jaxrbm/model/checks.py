"""Checks of a model's numbers. They run on the host and keep each matrix's structure."""

from collections.abc import Iterator

import numpy as np
import scipy
import scipy.sparse

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import LowRank, Matrix, Sparse, structure
from jaxrbm.model.reflections import NoRBM
from jaxrbm.model.sparse_factor import elimination
from jaxrbm.shapes import PerStation

# Numbers often pass through float32 or a printed table before they arrive, whatever their type now.
_ROUND_OFF = 2e-6


def check_finite(name: str, matrix: Matrix) -> None:
    """Refuse NaN and infinity, naming the entry."""
    if isinstance(matrix, LowRank):
        for part in ("diagonal", "left", "right"):
            if getattr(matrix, part) is not None:
                check_finite(f"{name}.{part}", getattr(matrix, part))
        return
    values = np.asarray(matrix.values if isinstance(matrix, Sparse) else matrix)
    if (n := first_fault(~np.isfinite(values))) is not None:
        place = np.unravel_index(n, values.shape)
        index = (matrix.rows[place[0]], matrix.columns[place[0]]) if isinstance(matrix, Sparse) else place
        raise InputError(
            f"{name}[{', '.join(map(str, index))}] is {str(values[tuple(place)]).replace('nan', 'NaN')}: "
            f"every entry must be a finite {values.dtype} number"
        )


def _row_blocks(left: np.ndarray, right: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """`left @ right.T` with its diagonal zeroed, a few rows at a time."""
    for first in range(0, len(left), SMALL):
        block = left[first : first + SMALL] @ right.T
        block[np.arange(len(block)), first + np.arange(len(block))] = 0
        yield first, block


def _largest_off_diagonal(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> tuple[float, int, int]:
    """The largest of `matrix[i, j] / (rows[i] columns[j])` off the diagonal, or 0, and its place."""
    best = (0.0, 0, 0)
    if isinstance(matrix, Sparse):
        scaled = np.asarray(matrix.values, float) / rows[matrix.rows] / columns[matrix.columns]
        scaled[matrix.rows == matrix.columns] = 0
        return (scaled.max(), matrix.rows[scaled.argmax()], matrix.columns[scaled.argmax()]) if len(scaled) else best
    if isinstance(matrix, LowRank):
        left, right = (np.asarray(side, float) for side in matrix.sides)
        left, right = left / rows[:, None], right / columns[:, None]
        extremes = [a(left, axis=0) * b(right, axis=0) for a in (np.min, np.max) for b in (np.min, np.max)]
        if np.max(extremes, axis=0).sum() <= _ROUND_OFF:
            return best
        blocks = _row_blocks(left, right)
    else:
        scaled = np.asarray(matrix, float) / rows[:, None] / columns
        np.fill_diagonal(scaled, 0)
        blocks = iter([(0, scaled)])
    for first, block in blocks:
        i, j = np.unravel_index(block.argmax(), block.shape)
        best = max(best, (block[i, j], first + int(i), int(j)))
    return best


def _check_symmetric(covariance: Matrix, scale: np.ndarray) -> None:
    skew: Matrix
    if isinstance(covariance, LowRank):
        left, right = (np.asarray(side, float) for side in covariance.sides)
        skew = LowRank(np.zeros(len(left)), np.hstack([left, -right]), np.hstack([right, left]))
        probe = np.random.default_rng(0).standard_normal((len(left), 2)) / scale[:, None]
        if np.abs(linear.multiply(skew, probe) / scale[:, None]).max() <= _ROUND_OFF:
            return
    elif isinstance(covariance, Sparse):
        skew = Sparse.from_scipy(covariance.to_scipy() - covariance.to_scipy().T)
    else:
        skew = np.asarray(covariance, float) - np.asarray(covariance, float).T
    size, i, j = _largest_off_diagonal(skew, scale, scale)
    if size > 10 * _ROUND_OFF:
        raise InputError(
            f"the covariance is not symmetric: covariance[{i}, {j}] and covariance[{j}, {i}] "
            f"differ by {size * scale[i] * scale[j]:.6g}"
        )


def _low_rank_weakest(covariance: LowRank) -> tuple[float, int]:
    diagonal = np.asarray(covariance.diagonal, float)
    i = int(diagonal.argmin())
    if diagonal[i] < 0 or (diagonal[i] == 0 and covariance.right is not None):
        raise InputError(
            f"covariance.diagonal[{i}] is {diagonal[i]:g}: a low-rank covariance needs a positive "
            "diagonal part, or one with zeros and no `right`"
        )
    if covariance.right is None:
        return 0.0, 0
    left, right = (np.asarray(side, float) / np.sqrt(diagonal)[:, None] for side in covariance.sides)
    basis = np.linalg.qr(left)[0]
    values, vectors = np.linalg.eigh((basis.T @ left) @ (right.T @ basis))
    return (1 + values[0]) / max(1, values[-1]), int(np.abs(basis @ vectors[:, 0]).argmax())


def _sparse_weakest(covariance: Sparse, scale: np.ndarray) -> tuple[float, int]:
    matrix = covariance.to_scipy()
    if elimination(covariance.pattern) is None:
        margin = (2 * matrix.diagonal() - abs(matrix).sum(axis=1)) / scale**2
        if margin.min() < -_ROUND_OFF:
            raise InputError(
                f"the sparse covariance is nearly singular or indefinite, its Cholesky factor fills in, and row "
                f"{margin.argmin()} is not diagonally dominant. Pass factor= instead, or a dense covariance."
            )
        return 0.0, 0
    unit = scipy.sparse.diags_array(1 / scale)
    shifted = unit @ matrix @ unit + 5 * _ROUND_OFF * scipy.sparse.eye_array(len(scale))
    factors = scipy.sparse.linalg.splu(
        shifted.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    if (k := first_fault(factors.U.diagonal() <= 0)) is not None:
        return -1.0, int(np.flatnonzero(factors.perm_c == k)[0])
    return 0.0, 0


def check_covariance(covariance: Matrix, is_definite: bool = False) -> None:
    """Refuse a matrix that is not symmetric positive semidefinite, up to round-off."""
    variance = structure(covariance).host_diag()
    if variance.min() < -1e-12 * np.abs(variance).max():
        i = variance.argmin()
        raise InputError(
            f"the covariance is not positive semidefinite: covariance[{i}, {i}] is {variance[i]:g}, "
            "and a variance cannot be negative"
        )
    scale = np.sqrt(np.where(variance > 0, variance, variance.max() if variance.max() > 0 else 1))
    _check_symmetric(covariance, scale)
    if is_definite:  # as its spectrum has shown, if it is symmetric
        return
    if isinstance(covariance, LowRank):
        weakest, station = _low_rank_weakest(covariance)
    elif isinstance(covariance, Sparse):
        weakest, station = _sparse_weakest(covariance, scale)
    else:
        correlation = np.asarray(covariance, float) / scale[:, None] / scale
        if scipy.linalg.lapack.dpotrf(correlation)[1] == 0:  # it has a Cholesky factor, which is the quickest proof
            return
        values = np.linalg.eigvalsh(correlation)
        weakest, station = values[0] / max(values[-1], 1), 0
        if weakest < -_ROUND_OFF:
            station = int(np.abs(np.linalg.eigh(correlation)[1][:, 0]).argmax())
    if weakest < -_ROUND_OFF:
        raise InputError(
            "the covariance is not positive semidefinite: it has a negative eigenvalue, along a direction "
            f"led by coordinate {station}. The covariances in row {station} are too large for the variances."
        )


def units_of(covariance: Matrix | None, factor: Matrix | None, drift: PerStation) -> PerStation:
    """A length for each coordinate that changes with its unit, so that no test does.

    It is the noise of a typical time, or else the drift of that time. A coordinate with neither takes the largest.
    """
    if covariance is not None:
        variance = np.maximum(structure(covariance).host_diag(), 0)
    elif factor is None:  # the noise depends on the state
        variance = np.zeros(len(drift))
    else:
        probes = np.random.default_rng(0).standard_normal((factor.shape[1], 4))
        variance = np.mean(linear.multiply(factor, probes) ** 2, axis=1)
    has_both = (variance > 0) & (drift != 0)
    times = variance[has_both] / drift[has_both] ** 2
    # A drift that is only round-off would give a huge time.
    time = np.median(times[times <= 1e10 * times.min()]) if has_both.any() else 1.0
    lengths = np.maximum(np.sqrt(variance * time), np.abs(drift) * time)
    return np.asarray(np.where(lengths > 0, lengths, lengths.max() or 1))


def has_both_signs(reflection: Matrix, eps: float, units: PerStation | float = 1.0) -> bool:
    """Whether an entry off the diagonal is positive, beyond round-off in these units. One on it must be."""
    pivots = structure(reflection).host_diag()
    if pivots.min() <= 0:
        i = int(pivots.argmin())
        raise NoRBM(
            f"the reflection matrix is not completely-S, so no RBM exists: reflection[{i}, {i}] is {pivots[i]:g}, "
            "and must be positive",
            (i,),
        )
    return _largest_off_diagonal(reflection, units * np.ones(len(pivots)), pivots / units)[0] > 2 * eps


def check_bounds(lower: PerStation, upper: PerStation, upper_reflection: Matrix | None) -> None:
    """Refuse bounds that leave no room between them, and an upper face whose push does not lead back inside."""
    if (i := first_fault(~(lower < np.inf))) is not None:
        raise InputError(f"lower[{i}] is {lower[i]:g}, and must be a number. For no bound, write -inf.")
    if (i := first_fault(~(upper > lower))) is not None:
        raise InputError(f"upper[{i}] is {upper[i]:g}, and must be above {lower[i]:g}. For no bound, write inf.")
    if upper_reflection is None:
        return
    pivots = structure(upper_reflection).host_diag()
    if (i := first_fault((pivots >= 0) & np.isfinite(upper))) is not None:
        raise InputError(f"upper_reflection[{i}, {i}] is {pivots[i]:g}, and must be negative to push Y[{i}] back down")


def check_m_matrix(reflection: Matrix, eps: float, units: PerStation | float = 1.0) -> linear.Solver:
    """Refuse all but a nonsingular M-matrix. Returns a solver for it with columns scaled to a unit diagonal."""
    refusal = "the reflection matrix is not a nonsingular M-matrix"
    if has_both_signs(reflection, eps, units):
        raise InputError(f"{refusal}: an entry off the diagonal is positive")
    solve, ones = linear.unit_solver(reflection), np.ones(reflection.shape[0])
    # With these signs, R is a nonsingular M-matrix exactly when R^-1 1 is positive.
    visits = solve((units * ones)[:, None])[:, 0] / units
    if (i := first_fault(~((visits > 0) & (visits < 0.125 / eps)))) is not None:
        raise NoRBM(
            f"{refusal}, nor completely-S: it is singular or its inverse has negative entries, in row {i}. "
            f"A push at coordinate {i} circulates without dying out.",
            (int(i),),
        )
    return solve


def check_stable(drift: np.ndarray, solve: linear.Solver, eps: float) -> np.ndarray:
    """Refuse a drift with no steady state. Returns the margins -R^-1 mu."""
    margins, sizes = solve(np.stack([-drift, np.abs(drift)], axis=1)).T
    if (i := first_fault(margins <= eps * np.abs(sizes))) is not None:
        raise InputError(
            f"the model is unstable at coordinate {i}: (R^-1 drift)[{i}] is {0.0 - margins[i]:.6g}, and a steady "
            f"state needs it to be negative beyond round-off. Lower drift[{i}], or the drift that feeds it."
        )
    return np.asarray(margins)
