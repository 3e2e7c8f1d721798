"""The time until a score first reaches a level, and the chance of that by given times."""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions import corners
from jaxrbm.distributions.quantity import numbers
from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import FilePath, solve
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL
from jaxrbm.estimators.estimate import refinable, state_notes
from jaxrbm.estimators.methods import AdaptiveMLMC, Method, check_method
from jaxrbm.estimators.problems.along_path import Passage
from jaxrbm.estimators.problems.posing import own_params, pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.timing import AtTimes
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.estimators.questions.endless import NEVER_PASSES
from jaxrbm.estimators.reporting import result_of, result_without_job
from jaxrbm.estimators.result import Result, derived, ended_by
from jaxrbm.execution.drawing import draws_of
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.functions.observable import keywords_of, takes_params, with_keywords_of, with_params
from jaxrbm.gradients.gradient import arguments, gradient_without_job, result_of_outcome, timing_at
from jaxrbm.gradients.modes import Call, in_mode
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build, Model, as_rbm
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, PyTree, UserFunction

_MOST_LEVELS = 256
_PILOT_STREAM = 2**31 + 3  # of noise that no level uses
_PILOT_PATHS = 256
_PILOT_STEPS = 256  # in the horizon, at the least
_MOST_STEPS = 2**15
_PILOT_RUNS = 40
_FUTILE_RUNS = 6  # in a row, each four times as long as the last, in which some paths pass and no more than before
_TIMES_OF_A_BOUND = 32


def first_passage(
    model: Model | Build,
    score: UserFunction,
    level: Numbers,
    y0: Start | UserFunction | None = None,
    at: Numbers | None = None,
    *,
    params: PyTree = None,
    rtol: Accuracy | None = None,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean time until `score(Y)` first reaches `level`, or with `at` the chance that it has by each time.

    Args:
        model: it need not be stable. With a function `build` in its place, as in `gradient`, the result also has the
            gradient by `params`.
        score: `score(y)` or `score(y, params)`, which gives one number. For a fall to a level, negate both.
        level: a number, or an array of them, which adds a last axis to the result.
        y0: the start, by default 0.
        rtol: by default 0.01, or 0.05 for a gradient.

    The other arguments are those of `estimate`. If some paths never pass, the mean time is NaN and has a lower bound.

    Examples:
        >>> from jaxrbm import families
        >>> found = first_passage(families.one_dimensional(), lambda y: y[0], 1.0, rtol=0.05)
        >>> round(float(found.value))
        2
    """
    levels = numbers("level", level, np.isfinite, "finite numbers", _MOST_LEVELS)
    excess = _excess(score, levels)
    when = When(0.0 if at is None else at, y0)
    with Driver(max_seconds, progress) as driver:
        chain = None
        if callable(model):
            chain, excess = arguments(model, params, excess, timed=True)  # type: ignore[assignment]
            start = timing_at(chain, chain.start, when)
            params, rbm = chain.at(chain.start)
            model = chain.build(params)
        else:
            if params is not None and not takes_params(score):
                raise InputError(
                    "params= is given, but score does not take it. For a gradient, give build as the model"
                )
            rbm = as_rbm(model, timed=True)
            start = when.timing(model, rbm)
        assert isinstance(start, AtTimes)
        bound = own_params(model, excess) if params is None else with_params(excess, params)
        problem = _posed(pose(rbm, bound, seed, timing=start), is_mean=at is None)
        never_passes = False
        at_a_corner = None
        try:
            if at is None:
                problem, never_passes = _with_horizon(problem)
            at_a_corner = corners.at_a_corner(problem)
            if never_passes:
                result = None
            elif chain is None:
                job = make_job(problem, method, 0.01 if rtol is None else rtol, atol)
                stop = solve(job, driver, checkpoint)
                result = refinable(job, stop, driver.seconds_used)
            else:
                tolerance = (0.05 if rtol is None else rtol, atol)
                call = Call(chain, excess, problem.timing, seed, check_method(method), *tolerance, checkpoint)
                result = result_of_outcome(in_mode(call, "differences"), driver.seconds_used, reads_params=True)
            if result is None or result.reason.startswith(NEVER_PASSES.message):
                result = _only_a_bound(problem)
                if chain is not None:
                    unknown = gradient_without_job(chain, excess, problem.timing, NEVER_PASSES, driver.seconds_used)
                    result = dataclasses.replace(unknown, low=result.low, **ended_by(NEVER_PASSES))
        except HALTS as halt:
            stop = driver.stop_for(halt)
            if chain is None:
                result = result_without_job(problem, stop, driver.seconds_used)
            else:
                result = gradient_without_job(chain, excess, problem.timing, stop, driver.seconds_used)
    if at_a_corner is not None:
        result = corners.with_one_bound(result, at_a_corner, is_mean=at is None)
    about = {"notes": (*result.notes, *state_notes(model)), "settings": result.settings | {"level": levels.tolist()}}
    if levels.ndim and start.at.ndim == 0:
        about |= {"axis": "level", "labels": tuple(levels.tolist())}
    elif levels.ndim:
        about["settings"] |= {"curves": [f"level {level:g}" for level in levels]}  # type: ignore[operator]
    return dataclasses.replace(result, **about)  # type: ignore[arg-type]


def _excess(score: UserFunction, levels: np.ndarray) -> UserFunction:
    """The score less each level, as an f with the score's arguments."""
    if not callable(score):
        raise InputError(f"score must be a function of the state, not {score!r}")
    if "pushes" in keywords_of(score):
        raise InputError("score reads pushes, whose rates have no value at one time")

    def less_levels(scored: PyTree) -> Array:
        value = jnp.asarray(scored)
        if value.size != 1:
            raise InputError(f"score must give one number, not {value.size}. For the first of several, take their max")
        if value.dtype == bool:
            raise InputError("score gives a truth value. Give the number that it compares, and the level")
        return value.reshape(()) - levels

    if takes_params(score):
        return with_keywords_of(score, lambda y, params, **keywords: less_levels(score(y, params, **keywords)))
    return with_keywords_of(score, lambda y, **keywords: less_levels(score(y, **keywords)))


def _posed(at_times: Problem, is_mean: bool) -> Problem:
    """The problem of the passage of an f to 0, from that of the same f at some times."""
    start = at_times.timing
    assert isinstance(start, AtTimes)
    f = at_times.observable
    at_start = at_times.evaluate(np.asarray(start.states, float).T)[f.copy_numbers == 0]
    passed = tuple(np.all(at_start >= 0, axis=1).tolist())
    timing = Passage(start.at, start.states, start.jumps, is_endless=is_mean, passed_at_once=passed)
    return Problem(at_times.model, at_times.f, f, at_times.seed, timing)


def _retimed(problem: Problem, **changes: object) -> Problem:
    """The problem with a changed timing. Its f must be read at one time."""
    timing = dataclasses.replace(problem.timing, **changes)  # type: ignore[type-var]
    return Problem(problem.model, problem.f, timing.observing(problem.model, problem.observable), problem.seed, timing)


def _with_horizon(problem: Problem) -> tuple[Problem, bool]:
    """The problem with a horizon long after the passages of some pilot paths, and whether some of those never pass."""
    horizon = 1.0
    fewest_waiting = _PILOT_PATHS
    futile_runs = 0
    last = None
    for _ in range(_PILOT_RUNS):
        trial = _retimed(problem, at=np.array(horizon))
        step, draw = _pilot(trial, horizon)
        if horizon / step > _MOST_STEPS:
            if last is not None:
                return last, True
            horizon = _PILOT_STEPS * step
            continue
        waits = draw().max(axis=0)
        waiting = int(np.count_nonzero(waits > 0.75 * horizon))
        if not waiting and (last is not None or waits.max() > horizon / 8 or not waits.any()):
            return _retimed(problem, at=np.array(2.5 * waits.max() + 16 * step)), False
        if not waiting:
            horizon = 2 * waits.max()
            continue
        futile_runs = futile_runs + 1 if fewest_waiting / 2 < waiting < _PILOT_PATHS else 0
        fewest_waiting = min(fewest_waiting, waiting)
        last = trial
        if futile_runs > _FUTILE_RUNS or horizon > 1e12:
            break
        horizon *= 4
    return last or problem, True


def _pilot(problem: Problem, horizon: float) -> tuple[float, Callable[[], np.ndarray]]:
    """The step of a pilot run, and what draws its times of passage."""
    step = min(make_job(problem, None, 0.05, 0.0).state.ladder.step, horizon / _PILOT_STEPS)  # type: ignore[attr-defined]

    def draw() -> np.ndarray:
        job = make_job(problem, AdaptiveMLMC(step=step), 0.05, 0.0)
        batches = draws_of(job.sampler, job.kind(FIRST_LEVEL).schedule, _PILOT_STREAM, _PILOT_PATHS)
        waits = np.hstack([draws.values[0] for draws in batches])
        if np.isnan(waits).any():
            raise InputError("score gives NaN on a simulated path, or the paths blow up")
        return waits

    return step, draw


def _only_a_bound(problem: Problem) -> Result:
    """The result for a mean time that has no estimate. Its lower bound adds up the chances of having yet to pass."""
    assert isinstance(problem.timing, Passage)
    driver = Driver.current()
    times = problem.timing.horizon * np.linspace(0, 1, _TIMES_OF_A_BOUND + 1)[1:]
    job = make_job(_retimed(problem, at=times, is_endless=False), None, 0.0, 0.1)
    chances = result_of(job, job.ending(driver.attempt(job)), driver.seconds_used)
    low = times[0] * (1 - np.nan_to_num(chances.high, nan=1)).sum(axis=0)
    unknown = result_without_job(problem, NEVER_PASSES, driver.seconds_used)
    note = (
        f"By the time {times[-1]:.3g}, the chance of a passage is at most {math.ceil(100 * np.max(chances.high[-1]))}%."
    )
    return derived(unknown, low=low, gaussians=chances.gaussians, notes=(note,), **ended_by(NEVER_PASSES))
