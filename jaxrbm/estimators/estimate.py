"""The entry point to both estimators."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators.adaptive import AdaptiveJob
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.paper import PaperJob, RandomizedMLMC
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.result import Result, result_of
from jaxrbm.estimators.streams import Sampling
from jaxrbm.execution.driver import Saver, drive
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.model import blas
from jaxrbm.model.arrays import as_array
from jaxrbm.model.rbm import as_rbm

Method = AdaptiveMLMC | RandomizedMLMC


def check_tolerances(rtol: Any, atol: Any, shape: tuple[int, ...] | None = None) -> tuple[float, np.ndarray]:
    rtol, atol = real("rtol", rtol, at_least=0), np.asarray(as_array("atol", atol), float)
    if not np.all(atol >= 0):
        raise InputError(f"atol must be at least 0, not {atol.min():g}")
    if rtol == 0 and not atol.all():
        raise InputError("rtol and atol are both 0, which no simulation can reach")
    if shape is not None and atol.shape != shape[len(shape) - atol.ndim :]:
        raise InputError(f"atol must be a number or have the shape of f, {shape}, but has shape {atol.shape}")
    return rtol, atol


def check_method(method: Any) -> Method:
    if not isinstance(method, Method | None):
        raise InputError(f"method must be jaxrbm.AdaptiveMLMC(...) or jaxrbm.RandomizedMLMC(...), not {method!r}")
    return method or AdaptiveMLMC()


def check_seconds(max_seconds: Any) -> float | None:
    return None if max_seconds is None or max_seconds == np.inf else real("max_seconds", max_seconds, at_least=0)


def make_job(problem: Problem, method: Any, rtol: Any, atol: Any, stratified: bool = False) -> Sampling:
    method = check_method(method)
    with blas.one_thread(problem.model.dim):
        if isinstance(method, RandomizedMLMC):
            return PaperJob(problem, method, stratified)
        return AdaptiveJob(problem, method, *check_tolerances(rtol, atol, problem.observable.shape))


def estimate(
    model: Any,
    f: Callable[..., Any] | None = None,
    *,
    rtol: float = 0.01,
    atol: Any = 0.0,
    seed: Any = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate E f(Y) in steady state, with a 95% interval.

    Args:
        model: an `RBM` or a `Network`.
        f: a JAX function of the state, scalar or array valued. Left out, it is the identity.
        rtol, atol: the run ends when every half-width is at most `atol + rtol * |value|`. `atol` may
            have the shape of f. The paper's method has `epsilon` instead.
        seed: an int or a JAX key. The same seed gives the same result, unless time runs out.
        method: `AdaptiveMLMC`, the default, or `RandomizedMLMC`.
        max_seconds: a time limit. At the limit, or on Ctrl-C, the result so far is returned.
        checkpoint: a file in which to keep the work, so that the same call resumes it.
        progress: whether to show a progress bar; by default, on a terminal and in a notebook.

    >>> from jaxrbm import families
    >>> result = estimate(families.harrison_tandem(), lambda y: y[0])
    >>> result.converged, bool(result.low < 0.5 < result.high)
    (True, True)
    """
    began = time.monotonic()
    max_seconds = check_seconds(max_seconds)
    problem = Problem(as_rbm(model), f, seed)
    job = make_job(problem, method, rtol, atol)
    shared = checkpoint is not None or jax.process_count() > 1
    asked = (dataclasses.asdict(check_method(method)), float(rtol), np.asarray(atol, float).tolist())
    store = SharedCheckpoint(checkpoint, "estimate", problem.fingerprint(*asked) if shared else "")
    with store.opened() as state:
        if state is not None:
            job.restore(state)
        save = Saver(store, job.state)
        save()  # a path that cannot be written fails before any work is done
        cut = drive(job, max_seconds, progress, save)
    result = _refinable(job, cut, began)
    return dataclasses.replace(result, labels=getattr(model, "names", None) if f is None else None)


def _refinable(job: Sampling, cut: str | None, began: float) -> Result:
    resume = functools.partial(_resume, job) if isinstance(job, AdaptiveJob) else None
    return dataclasses.replace(result_of(job, cut, time.monotonic() - began), _resume=resume)


def _resume(job: AdaptiveJob, rtol: Any, atol: Any, max_seconds: Any, progress: bool | None) -> Result:
    began = time.monotonic()
    rtol, atol = job.rtol if rtol is None else rtol, job.atol if atol is None else atol
    job = job.continued(*check_tolerances(rtol, atol, job.problem.observable.shape))
    return _refinable(job, drive(job, check_seconds(max_seconds), progress), began)
