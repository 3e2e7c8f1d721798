"""Checks a gradient against a central difference on common noise, which needs f to be no smoother than it is."""

import dataclasses
import math

import numpy as np
import scipy

from jaxrbm.estimators.job import SomeJob
from jaxrbm.execution.batch import GROUP, Sampler
from jaxrbm.execution.runner import draws_of
from jaxrbm.gradients.derivatives import Derivatives, Rows
from jaxrbm.paths.schedule import STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Columns, Parameters, PerOutput

_STREAM = 2**31 + 1  # of noise that no level uses
_WORK_SHARE, _LEAST_GROUPS = 0.03, 8
_MOVE = 0.03  # of each parameter at most, and of f's size for all of them together
_FALSE_ALARM = 1e-3  # its chance, over all outputs
_SLACK = 0.1  # of the change. A derivative is that of the LCP's solution, and a difference that of its iterations


def _direction(derivatives: Derivatives, slopes: Rows, size: PerOutput, sampler: Sampler) -> Parameters:
    """Random signs, and lengths by which no parameter's effect hides the others'."""
    point = np.where(np.isfinite(derivatives.point), np.abs(derivatives.point), 0)
    # A parameter at 0 may add a route, which iterations that gather only the present ones would miss.
    reads_all = sampler.inputs.order is None or sampler.inputs.order.incoming is None
    lengths = np.where(point > 0, point, reads_all * (point.max() or 1) / 3) * ~derivatives.one_sided
    effects = np.abs(slopes) / np.where(size > 0, size, np.inf)[:, None]
    lengths = np.minimum(lengths, 1 / np.maximum(effects.max(axis=0) * math.sqrt(len(point)), 1e-300))
    return np.asarray(_MOVE * lengths * np.random.default_rng(sampler.seed.tolist()).choice([-1, 1], len(point)))


def _short_schedule(job: SomeJob) -> Schedule:
    """The first level with a third of its window, the smoothing of the last level, and iterations for a new route."""
    schedule, last = job.kind(job.estimator.first_level).schedule, job.kind(len(job.state.samples) - 1).schedule
    if job.problem.when:  # every phase is observed, and the last level has as many

        def sharpened(phase: Phase, finest: Phase) -> Phase:
            fine = Resolution(phase.fine.step, max(phase.fine.iterations, 3), finest.fine.softness)
            return dataclasses.replace(phase, fine=fine)

        return Schedule(tuple(map(sharpened, schedule.phases, last.phases)))
    *before, window = schedule.phases
    count = window.count if schedule.grid else STRETCH * math.ceil(window.count / STRETCH / 3)
    fine = Resolution(window.fine.step, max(window.fine.iterations, 3), last.phases[-1].fine.softness)
    phases = (*before, dataclasses.replace(window, count=count))
    return dataclasses.replace(schedule, phases=tuple(dataclasses.replace(phase, fine=fine) for phase in phases))


def disagreement(job: SomeJob, derivatives: Derivatives) -> str:
    """Why the gradient cannot be trusted, or the empty string."""
    summary, sampler, chain, count = job.summary(), job.sampler, derivatives.chain, derivatives.values
    step = _direction(derivatives, derivatives.rows(summary.value), np.abs(summary.value[:count]), sampler)
    schedule = _short_schedule(job)
    paths = max(_LEAST_GROUPS * GROUP, _WORK_SHARE * job.work / (schedule.steps * sampler.dim))
    firsts = range(0, math.ceil(paths), sampler.width)

    def values_at(point: Parameters) -> Columns:
        """The mean of each group of paths. An event is not smoothed."""
        params, f = chain.params(point), sampler.observer.f
        f = f if f.params is None else dataclasses.replace(f, params=params)
        f = f if f.width is None else dataclasses.replace(f, width=1e-6 * f.width)
        moved = sampler.without_derivative()
        moved.inputs = sampler.inputs._replace(dynamics=chain.dynamics(params, derivatives.fitted))
        moved.observer = sampler.observer._replace(f=f)
        drawn = draws_of(moved, schedule, _STREAM, firsts)
        return np.hstack([draws.values[0] for draws in drawn]).reshape(count, -1, GROUP).mean(axis=-1)

    outputs = np.hstack([job.outputs.samples(draws)[0][0] for draws in draws_of(sampler, schedule, _STREAM, firsts)])
    centre, by_paths = outputs[:count], np.einsum("opg,p->og", outputs[count:].reshape(count, len(step), -1), step)
    above, below = values_at(derivatives.point + step), values_at(derivatives.point - step)
    gaps, groups = (above - below) / 2 - by_paths, centre.shape[1]
    with np.errstate(invalid="ignore"):
        luck = (
            -scipy.special.stdtrit(groups - 1, _FALSE_ALARM / 2 / count) * gaps.std(axis=1, ddof=1) / math.sqrt(groups)
        )
        curvature = np.abs((above + below - 2 * centre).mean(axis=1)) / 2  # which exceeds the difference's own error
        allowed = np.sqrt(((derivatives.rows(summary.half_width) * step) ** 2).sum(axis=1))
        effect = np.sqrt(((derivatives.rows(summary.value) * step) ** 2).sum(axis=1))
        round_off = 1e-5 * np.abs(centre).mean(axis=1)
        apart = np.abs(gaps.mean(axis=1)) > luck + curvature + allowed + _SLACK * effect + round_off
    if not apart.any():
        return ""
    n = int(apart.argmax())
    return (
        f"the gradient of {job.outputs.name(n)} disagrees with a central difference on the same noise: along a random "
        f"direction, paths give {by_paths[n].mean():.3g} and the difference {(above - below)[n].mean() / 2:.3g}. "
        "Look in f, the drift and build for a jump, a stop_gradient or a wrong derivative rule"
    )
