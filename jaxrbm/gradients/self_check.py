"""Checks a gradient against a central difference on common noise, which needs f to be no smoother than it is."""

import dataclasses
import math

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.estimators.controller.job import Job
from jaxrbm.execution.batch import GROUP, Draws, Sampler
from jaxrbm.execution.drawing import draws_of
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.gradients.derivatives import Derivatives, Rows
from jaxrbm.shapes import Parameters, PerOutput

ByGroup = Float[np.ndarray, "outputs groups"]

_STREAM = 2**31 + 1  # of noise that no level uses
_WORK_SHARE = 0.03  # of the job's work, for each of the three points
_LEAST_GROUPS = 8
_MOVE = 0.03  # of each parameter at most, and of f's size for all of them together
_FALSE_ALARM = 1e-3  # its chance, over all outputs
_SLACK = 0.1  # of the change. A derivative is that of the LCP's solution, and a difference that of its iterations


def check_by_difference(job: Job, derivatives: Derivatives) -> Stop:
    """`REACHED` if a finished job's gradient agrees with a difference along one direction, or else why it does not."""
    summary = job.summary()
    outputs = derivatives.values
    slopes = derivatives.rows(summary.value)
    move = _random_move(derivatives, slopes, np.abs(summary.value[:outputs]), job.sampler)
    schedule = job.question.trial_schedule(job.state)
    paths = math.ceil(max(_LEAST_GROUPS * GROUP, _WORK_SHARE * job.work / (schedule.steps * job.sampler.dim)))

    def draws(sampler: Sampler) -> list[Draws]:
        return draws_of(sampler, schedule, _STREAM, paths)

    def values_at(point: Parameters) -> ByGroup:
        of_paths = np.hstack([batch.values[0] for batch in draws(_sampler_at(point, derivatives, job.sampler))])
        return np.asarray(of_paths.reshape(outputs, -1, GROUP).mean(axis=-1))

    samples = np.hstack([job.outputs.samples(batch).values[0] for batch in draws(job.sampler)])
    centre = samples[:outputs]
    by_paths = np.einsum("opg,p->og", samples[outputs:].reshape(outputs, len(move), -1), move)
    above = values_at(derivatives.point + move)
    below = values_at(derivatives.point - move)
    by_difference = (above - below) / 2

    with np.errstate(invalid="ignore"):
        gaps = by_difference - by_paths
        curvature = np.abs((above + below - 2 * centre).mean(axis=1)) / 2  # which exceeds the difference's own error
        within_interval = np.linalg.norm(derivatives.rows(summary.half_width) * move, axis=1)
        slack = _SLACK * np.linalg.norm(slopes * move, axis=1)
        round_off = 1e-5 * np.abs(centre).mean(axis=1)
        disagrees = np.abs(gaps.mean(axis=1)) > _by_chance(gaps) + curvature + within_interval + slack + round_off
    if not disagrees.any():
        return REACHED
    output = int(disagrees.argmax())
    return Stop(
        Cause.DERIVATIVE,
        f"the gradient of {job.outputs.name(output)} disagrees with a central difference on the same noise: along a "
        f"random direction, paths give {by_paths[output].mean():.3g} and the difference "
        f"{by_difference[output].mean():.3g}. "
        "Look in f, the drift and build for a jump, a stop_gradient or a wrong derivative rule",
    )


def _random_move(derivatives: Derivatives, slopes: Rows, size: PerOutput, sampler: Sampler) -> Parameters:
    """A move of the parameters with random signs, and with lengths by which no parameter's effect hides the others'."""
    magnitudes = np.where(np.isfinite(derivatives.point), np.abs(derivatives.point), 0)
    # A parameter at 0 may add a route. Iterations that gather only the present routes would miss it, so there it stays.
    reads_all_routes = sampler.inputs.order is None or sampler.inputs.order.incoming is None
    length_at_zero = (magnitudes.max() or 1) / 3 if reads_all_routes else 0.0
    lengths = np.where(magnitudes > 0, magnitudes, length_at_zero) * ~derivatives.one_sided
    relative_slopes = np.abs(slopes) / np.where(size > 0, size, np.inf)[:, None]
    fair_lengths = 1 / np.maximum(relative_slopes.max(axis=0) * math.sqrt(len(lengths)), 1e-300)
    signs = np.random.default_rng(sampler.seed.tolist()).choice([-1, 1], len(lengths))
    return np.asarray(_MOVE * np.minimum(lengths, fair_lengths) * signs)


def _sampler_at(point: Parameters, derivatives: Derivatives, sampler: Sampler) -> Sampler:
    """A sampler of the values alone at another point of the parameters. An event is all but unsmoothed there."""
    params = derivatives.chain.params(point)
    f = sampler.observer.f
    if f.params is not None:
        f = dataclasses.replace(f, params=params)
    if f.width is not None:
        f = dataclasses.replace(f, width=1e-6 * f.width)
    inputs = sampler.inputs._replace(dynamics=derivatives.chain.dynamics(params, derivatives.fitted))
    return dataclasses.replace(sampler.without_derivative(), inputs=inputs, observer=sampler.observer._replace(f=f))


def _by_chance(gaps: ByGroup) -> PerOutput:
    """How large each output's mean gap may be by chance alone."""
    outputs, groups = gaps.shape
    standard_errors = -scipy.special.stdtrit(groups - 1, _FALSE_ALARM / 2 / outputs)
    return np.asarray(standard_errors * gaps.std(axis=1, ddof=1) / math.sqrt(groups))
