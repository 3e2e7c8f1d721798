"""The entry point to every kind of question."""

import dataclasses
import functools
import time

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import FilePath, in_either_form, solve
from jaxrbm.estimators.controller.adaptive import Adaptive, continued
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.objective import Found, Objective, Stage, estimate_objective, widened
from jaxrbm.estimators.problems.posing import own_params, pose
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.estimators.reporting import result_of, result_without_job
from jaxrbm.estimators.result import Result, derived, ended_by
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.stops import Stop
from jaxrbm.functions.observable import takes_params, with_params
from jaxrbm.functions.signatures import warn_if_f_expects_time
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.labels import are_positions, is_pandas, names_of
from jaxrbm.model.rbm import Model, as_rbm
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Accuracy, PyTree, UserFunction


def estimate(
    model: Model,
    f: UserFunction | None = None,
    *,
    objective: UserFunction | None = None,
    params: PyTree = None,
    at: Numbers | None = None,
    y0: Start | None = None,
    discount: float | None = None,
    cumulative: bool = False,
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
        objective: a smooth JAX function of E f, or of E f and the parameters, to estimate in its place.
        params: the second argument of an `f(y, params)`. A new number in it compiles nothing, unlike one in f.
        at: a time, or an array of times, which adds a first axis to the result. The model then need not be stable.
        y0: the start for `at` or `discount`, by default 0: a state, or states to draw from, such as a `sample`.
        discount: a rate r, for the mean integral of exp(-r t) f over all time. The model need not be stable.
        cumulative: whether to integrate f up to each time of `at`, with any `discount`.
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
    when = When(at, y0, discount, cumulative)
    if when.is_timed:
        warn_if_f_expects_time(f)
    if params is not None:
        if not takes_params(f) and not takes_params(objective):
            raise InputError("params= is given, but f does not take it: write f(y, params)")
        f = with_params(f, params)
    asked = Stage(f, when, rtol, atol, seed, max_seconds, checkpoint)
    if objective is None:
        return _of_means(model, method, progress, asked)
    return _of_objective(model, objective, params, method, progress, asked)


def _of_objective(
    model: Model, function: UserFunction, params: PyTree, method: Method | None, progress: bool | None, asked: Stage
) -> Result:
    """The estimate of a function of the means."""
    began = time.monotonic()
    if params is None and isinstance(model, ControlledRBM):
        params = model.params
    if params is None and takes_params(function):
        raise InputError("objective takes a second argument, but params= is not given")
    asked = asked._replace(f=own_params(model, asked.f))
    rbm = as_rbm(model, timed=asked.when.is_timed)
    objective = Objective(function, pose(rbm, asked.f, asked.seed, timing=asked.when.timing(model, rbm)), params)

    def run(stage: Stage) -> Found:
        return Found.of(_of_means(model, method, progress, stage))

    outcome = estimate_objective(objective, asked, run)
    result = outcome.found.result
    cost = {"gaussians": outcome.gaussians, "seconds": time.monotonic() - began}
    return derived(result, **widened(result, outcome.missed[:, 0]), **cost, **ended_by(outcome.stop))


def _of_means(model: Model, method: Method | None, progress: bool | None, asked: Stage) -> Result:
    """The estimate of E f."""
    f, when, rtol, atol, seed, max_seconds, checkpoint = asked
    names = names_of(model) if f is None else None
    if names:
        rtol = _by_station("rtol", rtol, names, default=0.01)
        atol = _by_station("atol", atol, names, default=0.0)

    def run(form: Model) -> Result:
        """The estimate for the model, or for an earlier form of it that a checkpoint was begun on."""
        rbm = as_rbm(form, timed=when.is_timed)
        problem = pose(rbm, own_params(form, f), seed, timing=when.timing(form, rbm))
        try:
            job = make_job(problem, method, rtol, atol)
        except HALTS as halt:
            return result_without_job(problem, driver.stop_for(halt), driver.seconds_used)
        stop = solve(job, driver, checkpoint)
        return refinable(job, stop, driver.seconds_used)

    with Driver(max_seconds, progress) as driver:
        result = in_either_form(run, model)
    notes = (*result.notes, *state_notes(model))
    if names and isinstance(result.settings.get("at"), list):
        return dataclasses.replace(result, settings=result.settings | {"curves": list(names)}, notes=notes)
    return dataclasses.replace(result, labels=names or result.labels, notes=notes)


def state_notes(model: Model) -> tuple[str, ...]:
    """What the reader must know of the state of a model that only stands for an RBM."""
    return (model.state_note, *getattr(model, "notes", ())) if hasattr(model, "state_note") else ()


def _by_station(setting: str, given: PyTree, names: tuple[str, ...], default: float) -> PyTree:
    """A setting that is a dict or a Series of stations' names, as a list in their order. Any other stays as it is."""
    if is_pandas(given) and not are_positions(given.index):
        given = {str(label): value for label, value in given.items()}
    if not isinstance(given, dict):
        return given
    if unknown := given.keys() - set(names):
        raise InputError(f"{setting} names the unknown station {unknown.pop()!r}")
    return [given.get(name, default) for name in names]


def refinable(job: Job, stop: Stop, seconds: float) -> Result:
    """The job's result. That of the default method keeps the job, so that `refine` can add samples to it."""
    result = result_of(job, stop, seconds)
    if not isinstance(job.asked, Adaptive):
        return result
    return dataclasses.replace(result, _resume=functools.partial(_refine, job))


def _refine(
    job: Job, rtol: Accuracy | None, atol: Accuracy | None, max_seconds: float | None, progress: bool | None
) -> Result:
    """The result of a new job that begins with all the samples of this one."""
    with Driver(max_seconds, progress) as driver:
        onward = continued(job, rtol, atol)
        stop = onward.ending(driver.attempt(onward))
        return refinable(onward, stop, driver.seconds_used)
