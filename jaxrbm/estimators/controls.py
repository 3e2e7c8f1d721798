"""Control variates for the time averages of the first level.

Each output is regressed on a few sums of mean zero. The samples are dealt into folds, and a fold is
corrected with coefficients fitted on the others, so that fitting adds no bias and hides no variance.
"""

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import Draws
from jaxrbm.model import linear
from jaxrbm.shapes import PerOutput

Grams = Float[np.ndarray, "folds outputs terms terms"]

_FOLDS = 4
_RIDGE = 1e-6  # on the controls' correlations, since two can coincide or differ by round-off alone


def _controls(problem: Problem, draws: Draws) -> Float[np.ndarray, "controls d samples"]:
    """Each station's controls, in the unit of the integral of Y_i over time.

    Ito's formula gives the integral of Y_i from the change of Y_i^2 less a martingale, up to terms
    on the boundary. The same holds for the work Z = R^-1 Y, and Y = Z - Q Z.
    """
    scales, sums = problem.scales, draws.martingales
    assert sums is not None
    before, after = draws.kept[0], draws.last
    margin, size = scales.margins[:, None], scales.sizes[:, None]
    growth, unexplained = (after**2 - before**2) / 2, after - before - sums.shock
    controls = [unexplained * size, growth - sums.state_shock, sums.shock * size, sums.square, sums.dip * size**2]
    controls = [control / margin for control in controls]
    if sums.work_net is not None:
        work = ((scales.solve(after) ** 2 - scales.solve(before) ** 2) / 2 - sums.work_net) / margin
        spilled = linear.multiply(problem.dynamics.spill, work)
        controls += [work, spilled, scales.solve(unexplained) * size / margin, (growth - sums.state_net) / margin]
    return np.stack(controls)


def gram(problem: Problem, slopes: Float[np.ndarray, "outputs d"] | None, draws: Draws) -> Grams:
    """Sums of products of (1, controls, value) by fold and output. `slopes` maps stations to outputs."""
    controls = _controls(problem, draws)
    if slopes is not None:
        controls = slopes @ controls
    value = draws.values[:1]
    terms = np.concatenate([np.ones_like(value), controls, value])
    folds = np.ascontiguousarray(terms.reshape(*terms.shape[:2], _FOLDS, -1).transpose(2, 1, 0, 3))
    return np.asarray(folds @ folds.swapaxes(-1, -2))


def controlled(grams: Grams) -> tuple[PerOutput, PerOutput]:
    """The mean and variance of each output's corrected samples."""
    others = grams.sum(axis=0) - grams
    centred = others[..., 1:, 1:] - others[..., 1:, :1] * others[..., :1, 1:] / others[..., :1, :1]
    spread = np.sqrt(np.maximum(np.diagonal(centred, axis1=-2, axis2=-1)[..., :-1], 0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = centred[..., :-1, :-1] * inverse[..., None] * inverse[..., None, :]
    # With few samples for each control, a fit to their small differences is noise that can go far astray.
    n = grams[:, :, 0, 0].sum(axis=0)
    ridge = (_RIDGE + (spread.shape[-1] / n.min()) ** 2) * np.eye(spread.shape[-1])
    fitted = np.linalg.solve(correlation + ridge, (centred[..., :-1, -1] * inverse)[..., None])[..., 0] * inverse
    # A corrected sample is these weights times (1, controls, value).
    ones = np.ones((*fitted.shape[:-1], 1))
    weights = np.concatenate([0 * ones, -fitted, ones], axis=-1)
    mapped = (grams @ weights[..., None])[..., 0]
    mean = mapped[..., 0].sum(axis=0) / n
    variance = np.maximum((mapped * weights).sum(axis=(0, -1)) - n * mean**2, 0) / (n - 1)
    # Folds share their fitting errors, which adds a term of this order to the variance of their mean.
    return mean, variance * (1 + spread.shape[-1] / n)
