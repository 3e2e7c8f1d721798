"""The entry point to both estimators."""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxrbm.errors import InputError, first_fault, real
from jaxrbm.estimators import controller, migration, transient
from jaxrbm.estimators.horizon import Start, When
from jaxrbm.estimators.job import Job
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.outputs import Outputs, Tolerance, means
from jaxrbm.estimators.paper import Design, RandomizedMLMC, paper_job
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.rare import TAILS, is_one_tail
from jaxrbm.estimators.result import Result, result_of
from jaxrbm.execution.driver import Saver, drive
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.functions.observable import Observable, takes_params, with_params
from jaxrbm.identity import Identity
from jaxrbm.model import blas
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.labels import are_positions, is_pandas
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Accuracy, PyTree, UserFunction
from jaxrbm.storage import OtherJob

Method = AdaptiveMLMC | RandomizedMLMC
EitherJob = Run | Job[Design]
FilePath = str | os.PathLike[str]
Form = TypeVar("Form")
Outcome = TypeVar("Outcome")


def check_tolerance(rtol: Accuracy, atol: Accuracy, shape: tuple[int, ...] | None = None) -> Tolerance:
    """Both as arrays that fit an f of this shape, or an error."""
    checked = []
    for name, given in (("rtol", rtol), ("atol", atol)):
        setting = np.asarray(as_array(name, given), float)
        if (i := first_fault(~(setting >= 0) | (np.isinf(setting) & (name == "rtol")))) is not None:
            real(name, setting.flat[i], at_least=0)
        if shape is not None and setting.shape != shape[len(shape) - setting.ndim :]:
            raise InputError(f"{name} must be a number or have the shape of f, {shape}, but has shape {setting.shape}")
        checked.append(setting)
    if not np.all(checked[0] + checked[1] > 0):
        raise InputError("rtol and atol are both 0, which no simulation can reach")
    return Tolerance(*checked)


def tolerance_for(f: Observable, rtol: Accuracy, atol: Accuracy) -> Tolerance:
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
    problem: Problem, method: Method | None, rtol: Accuracy, atol: Accuracy, outputs: Outputs | None = None
) -> EitherJob:
    """The job of either method, by default for the means of f."""
    method, outputs = check_method(method), outputs or means(problem)
    if problem.when:
        transient.check_method(method)
    with blas.one_thread(problem.model.dim):
        _ = problem.dynamics  # the device prepares them while the host works out the scales
        if isinstance(method, RandomizedMLMC):
            return paper_job(problem, outputs, method, stratified=problem.differentiated)
        estimator = transient.TRANSIENT if problem.when else TAILS if is_one_tail(problem) else controller.ADAPTIVE
        job = Job(problem, outputs, estimator, method, tolerance_for(problem.observable, rtol, atol))
        job.state.stage = "plain" if estimator is TAILS else "kept"
        return controller.begin(job)


def estimate(
    model: Model,
    f: UserFunction | None = None,
    *,
    params: PyTree = None,
    at: Numbers | None = None,
    y0: Start | None = None,
    rtol: Accuracy = 0.01,
    atol: Accuracy = 0.0,
    seed: SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate E f(Y) in steady state or at finite times, with a 95% interval.

    Args:
        model: an RBM, or a queueing network. A network's Y is the state of its Brownian model, and
            not its number of jobs: for waits and jobs, see `analyze`.
        f: a JAX function of the state that returns an array or any pytree of arrays. Left out, it
            is the identity. A list or tuple of arrays of one shape counts as one array.
        params: the second argument of an `f(y, params)`. A new number in it compiles nothing, unlike one in f.
        at: a time, or an array of times, which adds a first axis to the result. The model then need not be stable.
        y0: the start for `at`, by default 0: a state, or states to draw from, such as a `sample`.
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

    def run(form: Model) -> Result:
        rbm = as_rbm(form)
        job = make_job(Problem(rbm, own_params(form, f), seed, when=When.of(form, rbm, at, y0)), method, rtol, atol)
        return _refinable(job, solve(job, (rtol, atol), max_seconds, checkpoint, progress), began)

    result = in_either_form(run, model)
    notes = (*result.notes, *state_notes(model))
    if names and isinstance(result.settings.get("at"), list):
        return dataclasses.replace(result, settings=result.settings | {"curves": list(names)}, notes=notes)
    return dataclasses.replace(result, labels=names or result.labels, notes=notes)


def in_either_form(run: Callable[[Form], Outcome], model: Form) -> Outcome:
    """`run(model)`. If its checkpoint was begun on an earlier Brownian model of the same queues, go on with that."""
    try:
        return run(model)
    except OtherJob as mismatch:
        if hasattr(model, "earlier_form"):
            for version in (1, 2):
                with contextlib.suppress(InputError):
                    return run(model.earlier_form(version))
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
    if unknown := given.keys() - set(names):
        raise InputError(f"{setting} names the unknown station {unknown.pop()!r}")
    return [given.get(name, default) for name in names]


def solve(
    job: EitherJob,
    asked: tuple[Accuracy, Accuracy],
    max_seconds: float | None,
    checkpoint: FilePath | None,
    progress: bool | None,
    variant: tuple[str, Callable[[], Identity]] | None = None,
) -> str | None:
    """Run a job, from its checkpoint if it has one. Returns why it was cut short, if it was.

    A `variant` of an estimate has a name of its own, and more to its identity.
    """
    max_seconds = check_seconds(max_seconds)

    def settings() -> tuple[object, ...]:
        if isinstance(job.method, AdaptiveMLMC):
            return dataclasses.asdict(job.method), *job.tolerance.plain()
        return dataclasses.asdict(job.method.given), *(np.asarray(x, float).tolist() for x in asked)

    is_compared = checkpoint is not None or jax.process_count() > 1
    identity = job.problem.identity(*settings()) if is_compared else Identity("")
    if variant and is_compared:
        identity = identity.joined(variant[1]())
    store = SharedCheckpoint(
        checkpoint,
        variant[0] if variant else "estimate",
        identity,
        lambda: migration.fingerprint(job.problem, *settings()),
    )
    with store.opened() as stored:
        if stored is not None:
            job.restore(migration.upgraded(stored))
            if stored["version"] < 3 and not migration.drew(job):
                raise OtherJob.at(checkpoint, "estimate")
        save = Saver(store, job.state.to_dict)
        save()  # a path that cannot be written fails before any work is done
        return drive(job, max_seconds, progress, save)


def _refinable(job: EitherJob, cut: str | None, began: float) -> Result:
    resume = functools.partial(_resume, job) if isinstance(job.method, AdaptiveMLMC) else None
    return dataclasses.replace(result_of(job, cut, time.monotonic() - began), _resume=resume)


def _resume(
    job: Run, rtol: Accuracy | None, atol: Accuracy | None, seconds: float | None, progress: bool | None
) -> Result:
    began = time.monotonic()
    rtol = job.tolerance.rtol if rtol is None else rtol
    atol = job.tolerance.atol if atol is None else atol
    job = controller.continued(job, tolerance_for(job.problem.observable, rtol, atol))
    return _refinable(job, drive(job, check_seconds(seconds), progress), began)
