"""Control variates for time averages, fitted on the host.

Each output is regressed on a few sums of mean zero. The samples are dealt into folds, and a fold is
corrected with coefficients fitted on the others, so that fitting adds no bias and hides no variance.
A derivative needs its coefficients beforehand, on the device. They are fitted on paths of their own.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.runner import draws_of
from jaxrbm.model import linear
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Matrix, structure
from jaxrbm.model.rbm import needs_pilot
from jaxrbm.paths.martingales import Controls, Martingales
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import PerOutput, PerStation

Grams = Float[np.ndarray, "folds outputs terms terms"]

_FOLDS = 4
_FITTING_PATHS, _FITTING_STREAM = 64, 2**31  # no level uses that noise
_WORTHWHILE = 0.8  # of the variance, which the controls must leave less than
_RIDGE = 1e-6  # on the controls' correlations, since two can coincide or differ by round-off alone


class Basis(NamedTuple):
    """What the controls read of a problem. `slopes` maps stations to outputs, and None stands for the identity."""

    margins: PerStation
    sizes: PerStation
    spill: Matrix | None
    inverse: Matrix | None
    slopes: Float[np.ndarray, "outputs d"] | None

    @classmethod
    def of(cls, problem: Problem, sampler: Sampler) -> "Basis":
        inverse, slopes = sampler.inputs.inverse, None if problem.is_identity else problem.slopes
        spill = None if inverse is None else problem.dynamics.spill
        return cls(problem.scales.margins, problem.scales.sizes, spill, inverse, slopes)


def _times(matrix: Matrix, x: Float[Dense, "d samples"]) -> Dense:
    return structure(matrix).apply(jnp.asarray(x)) if is_traced(x) else linear.multiply(matrix, np.asarray(x))


def _controls(basis: Basis, draws: Draws) -> Float[Dense, "controls d samples"]:
    """Each station's controls, in the unit of the integral of Y_i over time.

    Ito's formula gives the integral of Y_i from the change of Y_i^2 less a martingale, up to terms
    on the boundary. The same holds for the work Z = R^-1 Y, and Y = Z - Q Z.
    """
    sums, before, after = draws.martingales, draws.kept[0], draws.last
    assert sums is not None
    margin, size = basis.margins[:, None], basis.sizes[:, None]
    growth, unexplained = (after**2 - before**2) / 2, after - before - sums.shock
    controls = [unexplained * size, growth - sums.state_shock, sums.shock * size, sums.square, sums.dip * size**2]
    controls = [control / margin for control in controls]
    if sums.work_net is not None and sums.state_net is not None:
        assert basis.inverse is not None and basis.spill is not None
        solved = functools.partial(_times, basis.inverse)
        work = ((solved(after) ** 2 - solved(before) ** 2) / 2 - sums.work_net) / margin
        net = (growth - sums.state_net) / margin
        controls += [work, _times(basis.spill, work), solved(unexplained) * size / margin, net]
    stacked: Dense = after.__array_namespace__().stack(controls)
    return stacked


def gram(basis: Basis, draws: Draws) -> Grams:
    """Sums of products of (1, controls, value) by fold and output, on the host or on a device."""
    controls, value, xp = _controls(basis, draws), draws.values[:1], draws.last.__array_namespace__()
    terms = xp.concat([xp.ones_like(value), controls if basis.slopes is None else basis.slopes @ controls, value])
    folds = terms.reshape(*terms.shape[:2], _FOLDS, -1).transpose(2, 1, 0, 3)
    products: Grams = folds @ folds.swapaxes(-1, -2)
    return products


def _coefficients(grams: Grams, n: float) -> Float[np.ndarray, "folds outputs controls"]:
    """Those of least squares, for each of these sums of products."""
    centred = grams[..., 1:, 1:] - grams[..., 1:, :1] * grams[..., :1, 1:] / grams[..., :1, :1]
    spread = np.sqrt(np.maximum(np.diagonal(centred, axis1=-2, axis2=-1)[..., :-1], 0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = centred[..., :-1, :-1] * inverse[..., None] * inverse[..., None, :]
    # With few samples for each control, a fit to their small differences is noise that can go far astray.
    ridge = (_RIDGE + (spread.shape[-1] / n) ** 2) * np.eye(spread.shape[-1])
    return np.asarray(
        np.linalg.solve(correlation + ridge, (centred[..., :-1, -1] * inverse)[..., None])[..., 0] * inverse
    )


def controlled(grams: Grams) -> tuple[PerOutput, PerOutput]:
    """The mean and variance of each output's corrected samples."""
    n = grams[:, :, 0, 0].sum(axis=0)
    fitted = _coefficients(grams.sum(axis=0) - grams, n.min())
    # A corrected sample is these weights times (1, controls, value).
    ones = np.ones((*fitted.shape[:-1], 1))
    weights = np.concatenate([0 * ones, -fitted, ones], axis=-1)
    mapped = (grams @ weights[..., None])[..., 0]
    mean = mapped[..., 0].sum(axis=0) / n
    variance = np.maximum((mapped * weights).sum(axis=(0, -1)) - n * mean**2, 0) / (n - 1)
    # Folds share their fitting errors, which adds a term of this order to the variance of their mean.
    return mean, variance * (1 + fitted.shape[-1] / n)


def on_device(problem: Problem, coefficients: Float[np.ndarray, "outputs controls"] | None = None) -> Controls:
    """The weights by which a kernel takes these multiples of `_controls` from f. By default they are 0."""
    scales, d = problem.scales, problem.model.dim
    slopes = np.eye(d) if problem.is_identity else problem.slopes
    assert slopes is not None
    multiples = np.zeros((len(slopes), 9)) if coefficients is None else coefficients
    unexplained, growth, shock, square, dip, *more = multiples.T[:, :, None] * slopes / scales.margins
    change, work, net = unexplained * scales.sizes, None, None
    if problem.inverse is not None:
        own, spilled, net_unexplained, net = more
        spill, inverse = (
            structure(jax.device_get(matrix)).transposed().on_host()
            for matrix in (problem.dynamics.spill, problem.inverse)
        )
        work, change = own + spill(spilled.T).T, change + inverse((net_unexplained * scales.sizes).T).T
    sums = (shock * scales.sizes - change, -growth, square, dip * scales.sizes**2)
    nets = (None, None) if work is None or net is None else (-net, -work)
    margins = None if needs_pilot(problem.model) or problem.model.upper is not None else scales.margins
    parts = (Martingales(*sums, *nets), change, growth + (0 if net is None else net), work, margins, scales.variance)
    controls: Controls = jax.tree.map(lambda x: np.asarray(x, problem.model.dtype), Controls(*parts))  # type: ignore[arg-type]
    return controls


def fitted(problem: Problem, sampler: Sampler, schedule: Schedule) -> Controls:
    """The weights for a problem, from paths of a first level whose sampler has none yet."""
    basis, firsts = Basis.of(problem, sampler), range(0, _FITTING_PATHS, sampler.width)
    with np.errstate(all="ignore"):
        grams = sum(gram(basis, draws) for draws in draws_of(sampler, schedule, _FITTING_STREAM, firsts))
    if not isinstance(grams, np.ndarray) or not np.isfinite(grams).all():
        return on_device(problem)
    whole = grams.sum(axis=0, keepdims=True)
    n, total, squares = whole[0, :, 0, 0], whole[0, :, 0, -1], whole[0, :, -1, -1]
    helps = controlled(grams)[1] < _WORTHWHILE * (squares - total**2 / n) / n
    window = Schedule(schedule.phases[-1:]).horizon  # the controls are integrals over it, and the values means
    return on_device(problem, window * helps[:, None] * _coefficients(whole, n.min())[0])
