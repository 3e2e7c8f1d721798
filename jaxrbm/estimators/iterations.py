"""How many LCP iterations a step needs, and what error the residual shows."""

import math

import numpy as np

from jaxrbm.model.linear import Solver
from jaxrbm.model.scales import Scales

MOST = 4096


def relative_error(scales: Scales, missing: np.ndarray, step: float, iterations: int) -> float:
    """The relative error in a station's mean, at worst, when pushes fall short by `missing` a step.

    A push that is short acts like a barrier that is too low, by the shortfall over the chance of a
    push. The residual is only the next iteration's share, so it is scaled up to the geometric sum.
    """
    effect = 1 / np.sqrt(np.maximum(1, scales.times / (4 * step)))
    error = float((missing / scales.margins * effect).max()) / step
    return error * (1 + iterations / max(1.0, -math.log(max(error, 1e-300))))


def predict(scales: Scales, spill: Solver, step: float, error: float) -> int:
    """The count that reaches a relative error if stations meet the boundary independently."""
    with np.errstate(divide="ignore"):
        pushing = np.minimum(1, 1.2 * scales.margins * np.sqrt(step / scales.variance))[:, None]
    missing = step * scales.margins[:, None]
    for count in range(1, MOST):
        missing = pushing * spill(missing)
        if relative_error(scales, np.abs(missing[:, 0]), step, count) <= error:
            return count
    return MOST


def rescale(count: int, measured: float, wanted: float) -> int:
    """The count that should turn a measured error into the wanted one, as errors fall geometrically."""
    factor = math.log(3 * wanted) / math.log(3 * min(measured, 0.1))
    return min(MOST, math.ceil(count * min(1.15 * factor, 4)))


def increase(count: int, measured: float, wanted: float) -> int:
    return max(count + 1, rescale(count, measured, wanted))
