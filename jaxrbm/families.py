"""Models whose steady state is known, each with a function that gives the exact means.

The estimators know nothing of these formulas; they serve as checks.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrbm.errors import InputError, real, whole
from jaxrbm.limits import MOST_STATIONS
from jaxrbm.model import linear
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, is_traced
from jaxrbm.model.matrices import LowRank, structure
from jaxrbm.model.rbm import RBM, scales_of

__all__ = [
    "dai_zhang",
    "dai_zhang_tail",
    "harrison_tandem",
    "harrison_tandem_mean",
    "one_dimensional",
    "product_form_mean",
    "skew_symmetric",
    "symmetric",
    "symmetric_mean",
]

Number = float | jax.Array  # an array where it is traced


def one_dimensional(drift: Number = -1.0, variance: Number = 1.0) -> RBM:
    """One station. Its steady state is exponential with mean variance / (2 |drift|)."""
    return RBM([drift], [[variance]], [[1]])


def _symmetric_entries(dim: int, beta: Number, rho: Number | None) -> tuple[Number, Number]:
    whole("dim", dim)
    if not is_traced(beta) and real("beta", beta, above=0) > 1:
        raise InputError(f"beta must be in (0, 1], not {beta}")
    if rho is not None and not is_traced(rho) and real("rho", rho, at_least=-1 / max(dim - 1, 1)) > 1:
        raise InputError(f"rho is a correlation and must be at most 1, not {rho}")
    r = (1 - beta) / (dim - 1) if dim > 1 else 0 * beta
    return r, -r if rho is None else rho


def symmetric(dim: int, beta: Number = 0.8, rho: Number | None = None) -> RBM:
    """The paper's test family (Dai and Harrison 1992), as diagonal plus rank one.

    The drift is -1, R has -r = -(1 - beta) / (dim - 1) off its unit diagonal, and all correlations
    are `rho`, by default -r.
    """
    r, rho = _symmetric_entries(dim, beta, rho)
    ones = np.ones(whole("dim", dim, at_most=MOST_STATIONS))
    if not is_traced(rho) and rho == 1:
        covariance = LowRank(0 * ones, ones)
    else:
        covariance = LowRank((1 - rho) * ones, rho * ones, ones)
    return RBM(-ones, covariance, LowRank((1 + r) * ones, -r * ones, ones))


def symmetric_mean(dim: int, beta: Number = 0.8, rho: Number | None = None) -> Number:
    """The mean of every station of `symmetric`."""
    r, rho = _symmetric_entries(dim, beta, rho)
    return (1 - (dim - 2) * r + (dim - 1) * r * rho) / (2 * (1 + r))


def skew_symmetric(drift: Numbers, variances: Numbers, reflection: MatrixLike) -> RBM:
    """The product-form model with these variances (Harrison and Williams 1987).

    With R scaled to a unit diagonal and D = diag(variances), 2 Sigma = R D + D R^T.
    """
    variances = as_array("variances", variances)
    if scipy.sparse.issparse(reflection):
        sparse = scipy.sparse.csr_array(reflection)
        half = sparse @ scipy.sparse.diags_array(variances / sparse.diagonal())
    else:
        matrix = structure(as_matrix("reflection", reflection)).dense()
        if variances.shape != matrix.shape[:1]:
            raise InputError(f"variances has shape {variances.shape}, but reflection has {matrix.shape}")
        half = matrix * (variances / jnp.diagonal(matrix))[None]
    return RBM(drift, (half + half.T) / 2, reflection)


def product_form_mean(model: RBM) -> np.ndarray:
    """Sigma_ii / (2 delta_i): the means of a skew-symmetric model. Any other model is refused."""
    scales = scales_of(model)
    probe = np.random.default_rng(0).standard_normal((model.dim, 2))
    pushed = linear.multiply(
        model.reflection, probe * (scales.variance / structure(model.reflection).host_diag())[:, None]
    )
    given = linear.quadratic_form(model.covariance, model.factor, probe)
    if not np.allclose((probe * pushed).sum(axis=0), given, rtol=0, atol=1e-5 * np.abs(probe * pushed).sum()):
        raise InputError("the model is not skew symmetric, so its steady state is not of product form")
    return np.asarray(scales.variance / (2 * scales.margins))


def harrison_tandem() -> RBM:
    """Harrison's (1978) two stations in a line, which are not of product form."""
    return RBM([-1, 0], [[1, 0], [0, 1]], [[1, 0], [-1, 1]])


def harrison_tandem_mean() -> np.ndarray:
    """The means of `harrison_tandem`."""
    return np.array([0.5, 0.75])


def dai_zhang(dim: int) -> RBM:
    """Dai and Zhang's line, in sparse form. Station i, counted from 1, is exponential with rate i."""
    dim = whole("dim", dim, at_most=MOST_STATIONS)
    reflection = scipy.sparse.eye_array(dim) - scipy.sparse.eye_array(dim, k=-1)
    return RBM(-np.ones(dim), reflection + reflection.T, reflection)


def dai_zhang_tail(dim: int, threshold: Numbers) -> np.ndarray:
    """P(Y_1 + ... + Y_d > threshold) for `dai_zhang`."""
    return np.asarray(1 - (1 - np.exp(-np.asarray(threshold, float))) ** dim)
