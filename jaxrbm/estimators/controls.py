"""Control variates for the time averages of the first level.

Each output is regressed on a few sums of mean zero. The samples are dealt into folds, and a fold is
corrected with coefficients fitted on the others, so that fitting adds no bias and hides no variance.
"""

import numpy as np

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.tasks import Draws

_FOLDS = 4


def _features(problem: Problem, draws: Draws) -> np.ndarray:
    """Shape (features, d, samples), each in the unit of the integral of Y_i over time.

    Ito's formula gives the integral of Y_i from the change of Y_i^2 less a martingale, up to terms
    on the boundary. The same holds for the work Z = R^-1 Y, and Y = Z - Q^T Z.
    """
    scales, sums = problem.scales, draws.sums
    before, after = draws.states[-2:]
    margin, size = scales.margins[:, None], scales.sizes[:, None]
    features = [
        (after - before - sums["shock"]) * size,
        (after**2 - before**2) / 2 - sums["state_shock"],
        sums["shock"] * size,
        sums["square"],
        sums["dip"] * size**2,
    ]
    features = [feature / margin for feature in features]
    if "work_net" in sums:
        work = ((scales.solve(after) ** 2 - scales.solve(before) ** 2) / 2 - sums["work_net"]) / margin
        net = scales.solve(after - before - sums["shock"])
        own = (after**2 - before**2) / 2 - sums["state_net"]
        features += [work, problem.spill(work), net * size / margin, own / margin]
    return np.stack(features)


def gram(problem: Problem, slopes: np.ndarray | None, draws: Draws) -> np.ndarray:
    """Sums of products of (1, features, value) by fold and output. `slopes` maps stations to outputs."""
    features = _features(problem, draws)
    if slopes is not None:
        features = slopes @ features
    value = draws.values[:1]
    rows = np.concatenate([np.ones_like(value), features, value])
    folds = rows.reshape(*rows.shape[:2], _FOLDS, -1).transpose(2, 1, 0, 3)
    return folds @ folds.swapaxes(-1, -2)


def controlled(grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each output's corrected samples."""
    others = grams.sum(axis=0) - grams
    centred = others[..., 1:, 1:] - others[..., 1:, :1] * others[..., :1, 1:] / others[..., :1, :1]
    spread = np.sqrt(np.maximum(np.diagonal(centred, axis1=-2, axis2=-1)[..., :-1], 0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = centred[..., :-1, :-1] * inverse[..., None] * inverse[..., None, :]
    # Features can coincide, or differ by round-off alone.
    ridge = 1e-6 * np.eye(spread.shape[-1])
    fitted = np.linalg.solve(correlation + ridge, (centred[..., :-1, -1] * inverse)[..., None])[..., 0] * inverse
    ones = np.ones((*fitted.shape[:-1], 1))
    weights = np.concatenate([0 * ones, -fitted, ones], axis=-1)
    mapped = (grams @ weights[..., None])[..., 0]
    n = grams[:, :, 0, 0].sum(axis=0)
    mean = mapped[..., 0].sum(axis=0) / n
    variance = np.maximum((mapped * weights).sum(axis=(0, -1)) - n * mean**2, 0) / (n - 1)
    # Folds share their fitting errors, which adds a term of this order to the variance of their mean.
    return mean, variance * (1 + spread.shape[-1] / n)
