"""The sums of the default estimator's samples. The host works them out, or for a large launch the device does."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxrbm.estimators import controls
from jaxrbm.estimators.job import Kind, SomeJob
from jaxrbm.estimators.outputs import Outputs, each_path, is_bounded, largest_state, sums_of
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import Draws, Reduction, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Flag, Scalar

_GAPS = ("gap", "gap_squares", "height")


def of_starts(job: SomeJob, schedule: Schedule) -> Kind:
    """Samples that compare two starts."""
    return Kind(schedule, functools.partial(_tally_of_starts, job), _GAPS)


def of_level(job: SomeJob, schedule: Schedule, controlled: bool) -> Kind:
    """Samples of a level, with control variates that the host is to fit if it is `controlled`."""
    if not controlled:
        return Kind(schedule, job.tally, ())
    basis = controls.Basis.of(job.problem, job.sampler)
    return Kind(schedule, functools.partial(_tally_with_controls, job, basis), ("gram",))


def _tally_with_controls(job: SomeJob, basis: controls.Basis, draws: Draws) -> Tally:
    with np.errstate(all="ignore"):  # paths that blew up are dealt with by their residual
        return job.tally(draws)._replace(gram=controls.gram(basis, draws))


def _tally_of_starts(job: SomeJob, draws: Draws) -> Tally:
    return _with_gaps(job.tally(draws), np.nan_to_num(draws.kept, nan=0, posinf=0, neginf=0))


def _with_gaps(tally: Tally, kept: np.ndarray) -> Tally:
    low, high = kept
    gap = abs(high - low)
    return tally._replace(gap=gap.sum(axis=1), gap_squares=(gap**2).sum(axis=1), height=abs(high).sum(axis=1))


def reduction(problem: Problem, outputs: Outputs, sampler: Sampler) -> Reduction | None:
    """How a device sums these samples, if it runs many batches at once and each path is a sample."""
    if not problem.strategy.side_by_side or outputs.samples is not each_path:
        return None
    basis = controls.Basis.of(problem, sampler) if sampler.controlled else None
    return Reduction(_all_sums, (largest_state(problem), basis))


def _all_sums(constants: tuple[Scalar, controls.Basis | None], draws: Draws) -> tuple[Tally, Flag]:
    """Those of every kind, since the lanes of a launch run one program."""
    largest, basis = constants
    tally = _with_gaps(sums_of((draws.values, draws.size), draws), draws.kept)
    is_sound = is_bounded(draws, largest) & jnp.isfinite(draws.values[0]).all()
    return tally._replace(gram=None if basis is None else controls.gram(basis, draws)), is_sound
