"""Control variates for time averages, fitted on the host.

Each output is regressed on a few sums of mean zero. The samples are dealt into folds, and a fold is
corrected with coefficients fitted on the others, so that fitting adds no bias and hides no variance.
A derivative needs its coefficients beforehand, on the device. They are fitted on paths of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.drawing import draws_of
from jaxrbm.model import linear
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Matrix, structure
from jaxrbm.model.rbm import is_classic
from jaxrbm.paths.martingales import Controls, Martingales
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Columns, PerOutput, PerStation

Grams = Float[np.ndarray, "folds outputs terms terms"]  # sums of the products of (1, controls, value)

_FOLDS = 4
_MOST_CONTROLS = 9
_FITTING_PATHS = 64
_FITTING_STREAM = 2**31  # of noise that no level uses
_WORTHWHILE = 0.8  # of the variance, which the controls must leave less than
_RIDGE = 1e-6  # on the controls' correlations, since two can coincide or differ by round-off alone


class Basis(NamedTuple):
    """What the controls read of a problem.

    Attributes:
        spill, inverse: Q and R^-1, or None if the controls of the work are left out.
        slopes: turn each station's controls into each output's. None stands for the identity.
    """

    margins: PerStation
    sizes: PerStation
    spill: Matrix | None
    inverse: Matrix | None
    slopes: Float[np.ndarray, "outputs d"] | None

    @classmethod
    def of(cls, problem: Problem, sampler: Sampler) -> "Basis":
        inverse = sampler.inputs.inverse
        spill = None if inverse is None else problem.dynamics.spill
        slopes = None if problem.is_identity else problem.slopes
        return cls(problem.scales.margins, problem.scales.sizes, spill, inverse, slopes)


def _product(matrix: Matrix, x: Float[Dense, "d samples"]) -> Dense:
    """matrix @ x, on a device or on the host."""
    if is_traced(x):
        return structure(matrix).apply(jnp.asarray(x))
    return linear.multiply(matrix, np.asarray(x))


def _controls(basis: Basis, draws: Draws) -> Float[Dense, "controls d samples"]:
    """Each station's controls, in the unit of the integral of Y_i over time. Five are its own, and four its work's.

    Ito's formula gives the integral of Y_i from the change of Y_i^2 less a martingale, up to terms
    on the boundary. The same holds for the work Z = R^-1 Y, and Y = Z - Q Z.
    """
    sums = draws.martingales
    assert sums is not None
    before = draws.kept[0]
    after = draws.last
    margin = basis.margins[:, None]
    size = basis.sizes[:, None]
    growth = (after**2 - before**2) / 2
    unexplained = after - before - sums.shock  # the part of the change that is not noise
    own = [unexplained * size, growth - sums.state_shock, sums.shock * size, sums.square, sums.dip * size**2]
    controls = [control / margin for control in own]
    if sums.work_net is not None and sums.state_net is not None:
        assert basis.inverse is not None and basis.spill is not None
        work_growth = (_product(basis.inverse, after) ** 2 - _product(basis.inverse, before) ** 2) / 2
        work = (work_growth - sums.work_net) / margin
        unexplained_work = _product(basis.inverse, unexplained) * size / margin
        net = (growth - sums.state_net) / margin
        controls += [work, _product(basis.spill, work), unexplained_work, net]
    stacked: Dense = after.__array_namespace__().stack(controls)
    return stacked


def gram(basis: Basis, draws: Draws) -> Grams:
    """A batch's sums of the products of (1, controls, value), by fold and output. It runs on a device too."""
    arrays = draws.last.__array_namespace__()  # NumPy or jax.numpy
    controls = _controls(basis, draws)
    if basis.slopes is not None:
        controls = basis.slopes @ controls
    value = draws.values[:1]
    terms = arrays.concat([arrays.ones_like(value), controls, value])
    by_fold = terms.reshape(*terms.shape[:2], _FOLDS, -1).transpose(2, 1, 0, 3)
    products: Grams = by_fold @ by_fold.swapaxes(-1, -2)
    return products


def _coefficients(grams: Grams, samples: float) -> Float[np.ndarray, "folds outputs controls"]:
    """The least-squares coefficients of the value on the controls, for each of these sums of products."""
    count = grams[..., :1, :1]
    centred = grams[..., 1:, 1:] - grams[..., 1:, :1] * grams[..., :1, 1:] / count
    spread = np.sqrt(np.maximum(np.diagonal(centred, axis1=-2, axis2=-1)[..., :-1], 0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = centred[..., :-1, :-1] * scale[..., None] * scale[..., None, :]
    with_value = centred[..., :-1, -1] * scale
    # With few samples for each control, a fit to their small differences is noise that can go far astray.
    controls = spread.shape[-1]
    ridge = (_RIDGE + (controls / samples) ** 2) * np.eye(controls)
    return np.asarray(np.linalg.solve(correlation + ridge, with_value[..., None])[..., 0] * scale)


def corrected(grams: Grams) -> tuple[PerOutput, PerOutput]:
    """The mean and the variance of each output's samples, once the controls are taken off."""
    samples = grams[:, :, 0, 0].sum(axis=0)
    of_other_folds = grams.sum(axis=0) - grams
    coefficients = _coefficients(of_other_folds, samples.min())
    # A corrected sample is these weights times (1, controls, value).
    ones = np.ones((*coefficients.shape[:-1], 1))
    weights = np.concatenate([0 * ones, -coefficients, ones], axis=-1)
    weighted = (grams @ weights[..., None])[..., 0]
    mean = weighted[..., 0].sum(axis=0) / samples
    squares = (weighted * weights).sum(axis=-1).sum(axis=0)  # in one order, however many outputs there are
    variance = np.maximum(squares - samples * mean**2, 0) / (samples - 1)
    # Folds share their fitting errors, which adds a term of this order to the variance of their mean.
    return mean, variance * (1 + coefficients.shape[-1] / samples)


def on_device(problem: Problem, coefficients: Float[np.ndarray, "outputs controls"] | None = None) -> Controls:
    """The weights by which a kernel takes these multiples of `_controls` off f. By default the multiples are 0.

    Each control is a combination of the kernel's sums, so each sum gets the weights of the controls that hold it.
    """
    scales = problem.scales
    slopes = np.eye(problem.model.dim) if problem.is_identity else problem.slopes
    assert slopes is not None
    if coefficients is None:
        coefficients = np.zeros((len(slopes), _MOST_CONTROLS))
    # The weight of each control at each station, in the order of `_controls`.
    unexplained, growth, shock, square, dip, *of_work = coefficients.T[:, :, None] * slopes / scales.margins

    on_change = unexplained * scales.sizes
    on_growth = growth
    on_work = None
    sums_of_work: tuple[Columns | None, ...] = (None, None)
    if problem.inverse is not None:
        work, spilled_work, unexplained_work, net = of_work
        on_work = work + _times_matrix(spilled_work, problem.dynamics.spill)
        on_change = on_change + _times_matrix(unexplained_work * scales.sizes, problem.inverse)
        on_growth = growth + net
        sums_of_work = (-net, -on_work)
    on_sums = Martingales(shock * scales.sizes - on_change, -growth, square, dip * scales.sizes**2, *sums_of_work)  # type: ignore[arg-type]

    margins = scales.margins if is_classic(problem.model) else None
    weights = Controls(on_sums, on_change, on_growth, on_work, margins, scales.variance)  # type: ignore[arg-type]
    in_precision: Controls = jax.tree.map(lambda x: np.asarray(x, problem.model.dtype), weights)
    return in_precision


def _times_matrix(rows: Columns, matrix: Matrix) -> Columns:
    """rows @ matrix, on the host."""
    return structure(jax.device_get(matrix)).transposed().on_host()(rows.T).T


def fitted(problem: Problem, sampler: Sampler, schedule: Schedule) -> Controls:
    """The weights for a kernel, fitted on some paths of a first level. An output that they do not help has none."""
    basis = Basis.of(problem, sampler)
    batches = draws_of(sampler, schedule, _FITTING_STREAM, _FITTING_PATHS)
    with np.errstate(all="ignore"):
        grams = np.sum([gram(basis, draws) for draws in batches], axis=0)
    if not np.isfinite(grams).all():
        return on_device(problem)
    of_all_folds = grams.sum(axis=0, keepdims=True)
    samples = of_all_folds[0, :, 0, 0]
    total = of_all_folds[0, :, 0, -1]
    squares = of_all_folds[0, :, -1, -1]
    plain_variance = (squares - total**2 / samples) / samples
    _, corrected_variance = corrected(grams)
    helps = corrected_variance < _WORTHWHILE * plain_variance
    window = Schedule(schedule.phases[-1:]).horizon  # the controls are integrals over it, and the values means
    return on_device(problem, window * helps[:, None] * _coefficients(of_all_folds, samples.min())[0])
