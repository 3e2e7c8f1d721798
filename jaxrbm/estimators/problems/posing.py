"""From a user's model and f to a `Problem`: f is traced, checked, and if need be smoothed."""

import dataclasses

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.smoothing import STATES, PathsFail, smoothing_width
from jaxrbm.estimators.problems.timing import LONG_RUN, Timing
from jaxrbm.estimators.problems.trial_states import check_values
from jaxrbm.functions.observable import with_params
from jaxrbm.limits import MOST_OUTPUTS
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.rbm import RBM, Model, is_shifted, traced_on
from jaxrbm.model.scales import Scales
from jaxrbm.paths import noise
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.shapes import PyTree, UserFunction


def pose(
    model: RBM,
    f: UserFunction | None,
    seed: noise.SeedLike,
    params: PyTree = None,
    *,
    timing: Timing = LONG_RUN,
    differentiated: bool = False,
    smooths: bool = True,
    prepared: Dynamics | None = None,
    scales: Scales | None = None,
) -> Problem:
    """The problem of E f(Y), or an error. `Problem` describes the arguments that are not listed.

    Args:
        params: f's second argument.
        smooths: whether the events of a `differentiated` f are smoothed.
        scales: those of a model nearby, which spare this one its pilot runs.
    """
    words = noise.host_seed(seed)
    traced = traced_on(model, f, params)
    observable = timing.observing(model, traced)
    if observable.size > MOST_OUTPUTS:
        raise InputError(
            f"f has {observable.size:,} outputs, counted over any times, and the most is {MOST_OUTPUTS:,}. "
            "Ask for fewer stations or times in one call."
        )
    problem = Problem(model, f, observable, words, timing, differentiated, prepared)
    if scales is not None:
        vars(problem)["scales"] = scales
    if f is not None and not observable.reads_time:
        # Only at 0, where every path starts, can f be tried without leaving the model's range.
        check_values(problem.evaluate(problem.origin), problem.at_origin, allow_infinity=True)
    if problem.observable.faces:
        for share in (0.01, 0.3, 0.7, 0.99) if observable.reads_time else (0,):
            _require_linear_in_pushes(problem, share * getattr(timing, "horizon", 0))
        observable = dataclasses.replace(
            problem.observable, weighs_pushes=observable.reads_time or _weighs_pushes(problem)
        )
        problem = problem.with_function(f, observable)
    return _smoothed(problem) if differentiated and smooths else problem


def _smoothed(problem: Problem) -> Problem:
    """The problem with the events of f smoothed. Those inside a larger f stay sharp if one of them cannot be."""
    f = problem.observable
    if not f.event_count:
        return problem
    try:
        width = smoothing_width(problem.event_margins, problem.typical_states(STATES), problem.domain)
    except PathsFail:
        if f.has_margin:
            raise
        return problem  # f may yet be continuous, as y * (y > 0) is
    return problem.with_function(problem.f, dataclasses.replace(f, width=width.astype(problem.model.dtype)))


def own_params(model: Model, f: UserFunction | None) -> UserFunction | None:
    """`f` with the parameters of a controlled model as its second argument, if it takes one."""
    return with_params(f, model.params) if isinstance(model, ControlledRBM) else f


def _require_linear_in_pushes(problem: Problem, time: float) -> None:
    """Refuse an f that is not linear in the rates of pushing.

    A push is a burst over no time, so only what is linear in its rate has a limit as the step shrinks.
    """
    faces = problem.observable.faces
    multiples = np.array([0, 1, 2, 100])
    rates = np.outer(1 + np.arange(faces) / faces, multiples)
    values = problem.evaluate(np.ones((problem.model.dim, len(multiples))), rates, np.full(len(multiples), time))
    slopes = (values[:, 1:] - values[:, :1]) / multiples[1:]
    round_off = 1e-4 * np.abs(values[:, :2]).max(axis=1)
    if problem.is_event or np.any(np.ptp(slopes, axis=1) > round_off):
        raise InputError("f must be linear in pushes, whose rates have a long-run mean and no distribution")


def _weighs_pushes(problem: Problem) -> bool:
    """Whether what a push adds to f differs between seeded states of all sizes, beyond round-off."""
    generator = np.random.default_rng(0)
    states = generator.exponential(size=(problem.model.dim, 64)) * np.geomspace(1e-6, 1e8, 64)
    if is_shifted(problem.model):
        states = problem.origin + states * generator.choice([-1.0, 1.0], states.shape)
    rates = np.outer(generator.uniform(1, 2, problem.observable.faces), np.ones(64))
    without = np.nan_to_num(problem.evaluate(states, 0 * rates))
    pushed = np.nan_to_num(problem.evaluate(states, rates))
    added = pushed - without
    round_off = 1e-6 * (np.abs(pushed) + np.abs(without))
    return bool(np.any(np.abs(added - added[:, :1]) > round_off + round_off[:, :1]))
