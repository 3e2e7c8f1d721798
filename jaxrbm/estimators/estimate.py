"""The entry point to both estimators."""

import dataclasses
import functools
import os
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators import migration
from jaxrbm.estimators.adaptive import AdaptiveJob
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.paper import PaperJob, RandomizedMLMC
from jaxrbm.estimators.problem import Problem, Tolerance
from jaxrbm.estimators.rare import TailJob, is_one_tail
from jaxrbm.estimators.result import Result, result_of
from jaxrbm.estimators.sampling import SamplingJob
from jaxrbm.execution.driver import Saver, drive
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.functions.observable import Observable, takes_params, with_params
from jaxrbm.identity import Identity
from jaxrbm.model import blas
from jaxrbm.model.arrays import as_array
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.labels import are_positions, is_pandas
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Document, PyTree, UserFunction
from jaxrbm.storage import OtherJob

Method = AdaptiveMLMC | RandomizedMLMC
FilePath = str | os.PathLike[str]
Form = TypeVar("Form")
Outcome = TypeVar("Outcome")


def check_tolerance(rtol: PyTree, atol: PyTree, shape: tuple[int, ...] | None = None) -> Tolerance:
    """Both as arrays that fit an f of this shape, or an error."""
    checked = []
    for name, given in (("rtol", rtol), ("atol", atol)):
        setting = np.asarray(as_array(name, given), float)
        for bad in setting[~(setting >= 0) | (np.isinf(setting) & (name == "rtol"))][:1]:
            real(name, bad, at_least=0)
        if shape is not None and setting.shape != shape[len(shape) - setting.ndim :]:
            raise InputError(f"{name} must be a number or have the shape of f, {shape}, but has shape {setting.shape}")
        checked.append(setting)
    if not np.all(checked[0] + checked[1] > 0):
        raise InputError("rtol and atol are both 0, which no simulation can reach")
    return Tolerance(*checked)


def tolerance_for(f: Observable, rtol: PyTree, atol: PyTree) -> Tolerance:
    """The tolerance of f's outputs. If f returns a tree, either setting may be a tree like it."""
    if f.layout is not None:
        rtol, atol = (
            x if isinstance(x, np.ndarray) else f.layout.spread(n, x) for n, x in (("rtol", rtol), ("atol", atol))
        )
    return check_tolerance(rtol, atol, f.shape)


def check_method(method: object) -> Method:
    if not isinstance(method, AdaptiveMLMC | RandomizedMLMC | None):
        raise InputError(f"method must be jaxrbm.AdaptiveMLMC(...) or jaxrbm.RandomizedMLMC(...), not {method!r}")
    return method or AdaptiveMLMC()


def check_seconds(max_seconds: float | None) -> float | None:
    return None if max_seconds is None or max_seconds == np.inf else real("max_seconds", max_seconds, at_least=0)


def make_job(
    problem: Problem, method: Method | None, rtol: PyTree, atol: PyTree, stratified: bool = False
) -> SamplingJob:
    """The job of either method. See `PaperJob` for `stratified`."""
    method = check_method(method)
    with blas.one_thread(problem.model.dim):
        if isinstance(method, RandomizedMLMC):
            return PaperJob(problem, method, stratified)
        return (TailJob if is_one_tail(problem) else AdaptiveJob)(
            problem, method, tolerance_for(problem.observable, rtol, atol)
        )


def estimate(
    model: Model,
    f: UserFunction | None = None,
    *,
    params: PyTree = None,
    rtol: PyTree = 0.01,
    atol: PyTree = 0.0,
    seed: SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate E f(Y) in steady state, with a 95% interval.

    Args:
        model: an RBM, or a queueing network. A network's Y is the state of its Brownian model, and
            not its number of jobs: for waits and jobs, see `analyze`.
        f: a JAX function of the state that returns an array or any pytree of arrays. Left out, it
            is the identity. A list or tuple of arrays of one shape counts as one array.
        params: the second argument of an `f(y, params)`. New floats in it compile nothing, as a new float in f does.
        rtol: the run ends when every half-width is at most `atol + rtol * |value|`. The paper's
            method has `epsilon` instead.
        atol: see `rtol`. Each is a number, or is shaped like f's result.
        seed: an int or a JAX key. The same seed gives the same result, unless time runs out; on a GPU, to round-off.
        method: `AdaptiveMLMC`, the default, or `RandomizedMLMC`.
        max_seconds: a time limit. At the limit, or on Ctrl-C, the result so far is returned.
        checkpoint: a file in which to keep the work, so that the same call resumes it.
        progress: whether to show a progress bar; by default, on a terminal and in a notebook.

    Examples:
        >>> from jaxrbm import families
        >>> result = estimate(families.harrison_tandem(), lambda y: y[0])
        >>> result.converged, bool(result.low < 0.5 < result.high)
        (True, True)
    """
    began = time.monotonic()
    if params is not None:
        if not takes_params(f):
            raise InputError("params= is given, but f does not take it: write f(y, params)")
        f = with_params(f, params)
    names = getattr(model, "names", None) if f is None else None
    if names:
        rtol, atol = _by_name("rtol", rtol, names, 0.01), _by_name("atol", atol, names, 0.0)
    limits: Document = {"max_seconds": max_seconds, "checkpoint": checkpoint, "progress": progress}

    def run(form: Model) -> Result:
        job = make_job(Problem(as_rbm(form), own_params(form, f), seed), method, rtol, atol)
        return solve(job, method, began=began, asked=(rtol, atol), **limits)

    result = in_either_form(run, model)
    notes = (*result.notes, *state_notes(model))
    return dataclasses.replace(result, labels=names or result.labels, notes=notes)


def in_either_form(run: Callable[[Form], Outcome], model: Form) -> Outcome:
    """`run(model)`. If its checkpoint was begun on an earlier Brownian model of the same queues, go on with that."""
    try:
        return run(model)
    except OtherJob as mismatch:
        if not hasattr(model, "earlier_form"):
            raise
        try:
            return run(model.earlier_form())
        except InputError:
            raise mismatch from None


def own_params(model: Model, f: UserFunction | None) -> UserFunction | None:
    """`f` with the parameters of a controlled model as its second argument, if it takes one."""
    return with_params(f, model.params) if isinstance(model, ControlledRBM) else f


def state_notes(model: Model) -> tuple[str, ...]:
    """What the reader must know of the state of a model that only stands for an RBM."""
    return (model.state_note, *getattr(model, "notes", ())) if hasattr(model, "state_note") else ()


def _by_name(setting: str, given: PyTree, names: tuple[str, ...], default: float) -> PyTree:
    if is_pandas(given) and not are_positions(given.index):
        given = {str(label): value for label, value in given.items()}
    if not isinstance(given, dict):
        return given
    for name in given.keys() - set(names):
        raise InputError(f"{setting} names the unknown station {name!r}")
    return [given.get(name, default) for name in names]


def solve(
    job: SamplingJob,
    method: Method | None,
    *,
    asked: tuple[PyTree, PyTree],
    began: float,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """Run a job to its result. `method` and the tolerance `asked` identify it in a checkpoint."""
    max_seconds = check_seconds(max_seconds)

    def settings() -> tuple[object, ...]:
        is_adaptive = isinstance(job, AdaptiveJob)
        tolerance = job.tolerance.plain() if is_adaptive else [np.asarray(x, float).tolist() for x in asked]  # type: ignore[attr-defined]
        return dataclasses.asdict(check_method(method)), *tolerance

    is_compared = checkpoint is not None or jax.process_count() > 1
    identity = job.problem.identity(*settings()) if is_compared else Identity("")
    store = SharedCheckpoint(checkpoint, "estimate", identity, lambda: migration.fingerprint(job.problem, *settings()))
    with store.opened() as state:
        if state is not None:
            job.restore(migration.upgraded(state))
            if state["version"] < 3 and not migration.drew(job):
                raise OtherJob.at(checkpoint, "estimate")
        save = Saver(store, job.state)
        save()  # a path that cannot be written fails before any work is done
        cut = drive(job, max_seconds, progress, save)
    return _refinable(job, cut, began)


def _refinable(job: SamplingJob, cut: str | None, began: float) -> Result:
    resume = functools.partial(_resume, job) if isinstance(job, AdaptiveJob) else None
    return dataclasses.replace(result_of(job, cut, time.monotonic() - began), _resume=resume)


def _resume(job: AdaptiveJob, rtol: PyTree, atol: PyTree, max_seconds: float | None, progress: bool | None) -> Result:
    began = time.monotonic()
    rtol = job.tolerance.rtol if rtol is None else rtol
    atol = job.tolerance.atol if atol is None else atol
    job = job.continued(tolerance_for(job.problem.observable, rtol, atol))
    return _refinable(job, drive(job, check_seconds(max_seconds), progress), began)
