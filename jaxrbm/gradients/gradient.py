"""The gradient of an expectation, with an interval for each component."""

from __future__ import annotations

import dataclasses
import functools
import typing
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.estimate import state_notes
from jaxrbm.estimators.methods import Method, check_method
from jaxrbm.estimators.objective import Found, Objective, Stage, estimate_objective, widened
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.timing import LONG_RUN, Timing
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.ensembles import Ensembles
from jaxrbm.estimators.reporting import result_of, result_without_job
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.stops import Cause, Stop, all_misses
from jaxrbm.functions.observable import Observable, takes_params, trace, with_keywords_of
from jaxrbm.functions.parameters import Split, has_numbered_series, has_series, series_as_dicts
from jaxrbm.functions.signatures import warn_if_f_expects_time
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Mode
from jaxrbm.gradients.modes import Call, Outcome, in_mode
from jaxrbm.gradients.plan import Plan, plan_of
from jaxrbm.gradients.recipe import recipe_of
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.rbm import Build, Model
from jaxrbm.paths.noise import SeedLike
from jaxrbm.report import heat_maps, plots
from jaxrbm.report.table import ByColumn, Table
from jaxrbm.shapes import Accuracy, Document, Parameters, PyTree, UserFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Columns = Float[np.ndarray, "4 outputs parameters"]  # those of `_COLUMNS`

_COLUMNS = ("gradient", "low", "high", "stderr")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GradientResult(Result):
    """A `Result` for E f, with its gradient. `converged` covers both.

    Attributes:
        gradient: a tree like the parameters. If f returns an array, each leaf has its shape in front.
            If f returns a tree, each of its leaves holds such a gradient.
        gradient_low: with `gradient_high`, a 95% interval for each derivative.
        gradient_high: see `gradient_low`.
        gradient_stderr: the standard error of the sampling alone.
        plan: the levels and samples that were used, for `expectation`. None for a rare tail or a passage, or if the
            run was stopped during its set-up.
    """

    gradient: PyTree
    gradient_low: PyTree
    gradient_high: PyTree
    gradient_stderr: PyTree
    plan: Plan | None
    _columns: Columns
    _name: Callable[[int], str]

    @property
    def mode(self) -> str:
        """The mode in which the derivatives were taken: forward, reverse or differences."""
        return str(self.settings["mode"])

    def table(self) -> Table:
        """A row for each output of f and each parameter."""
        _, outputs, count = self._columns.shape
        columns: ByColumn = {"parameter": [self._name(index) for index in range(count)] * outputs}
        if self.labels or np.shape(self.value):
            columns = {"output": np.repeat(self.labels or range(outputs), count).tolist()} | columns
        return Table.of_columns(columns | dict(zip(_COLUMNS, self._columns.reshape(4, -1).tolist())))

    def sections(self) -> list[Table | str]:
        return [super().table(), self.table(), *self.remarks()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the gradient with its intervals, or the Jacobian of several outputs as a heat map. Returns the axes."""
        _, outputs, count = self._columns.shape
        if outputs > 1:
            parameters = heat_maps.Side("parameter", [self._name(index) for index in range(count)])
            rows = heat_maps.Side(self.axis, self._output_names())
            return heat_maps.matrix(ax, plots.Interval(*self._columns[:3]), rows, parameters, "derivative")
        interval = plots.Interval(*self._columns[:3].reshape(3, -1))
        return plots.intervals(ax, interval, list(self.table()["parameter"]), "derivative")

    def _output_names(self) -> list[object]:
        """What a plot calls each output of f."""
        if self.labels:
            return list(self.labels)
        if self._has_curves:
            times, names, _ = self._curves()
            return [f"{name} at {time:g}" for time in times for name in names]
        return list(range(self._columns.shape[1]))

    def to_dict(self) -> Document:
        return super().to_dict() | {"format": "jaxrbm.gradient", "gradient": self.table().rows}


def _build_params_and_f(
    build: Build | Model | None, params: PyTree, f: UserFunction | None, only_params: bool
) -> tuple[Build | None, object, UserFunction | None]:
    """The arguments of a call `(model, f)` as those of `(build, params, f)`. A build of None is the identity."""
    if not isinstance(build, Frozen):
        return build, params, f  # type: ignore[return-value]
    if params is not None and (f is not None or not callable(params)):
        raise InputError("with a model in place of build, the next argument is f; there are no other params")
    model = build
    cost = f or params
    if isinstance(model, ControlledRBM) and only_params:
        return model._with_params, model.params, cost
    if not (isinstance(model, ControlledRBM) and takes_params(cost)):
        return None, model, cost
    return None, model, with_keywords_of(cost, lambda y, moved, **keywords: cost(y, moved.params, **keywords))


def arguments(
    build: Build | Model | None,
    params: object,
    f: UserFunction | None,
    only_params: bool = False,
    timed: bool = False,
    others: Sequence[UserFunction | None] = (),
) -> tuple[Chain, UserFunction | None]:
    """The chain and f of a call `(build, params, f)` or `(model, f)`.

    With `only_params`, a controlled model's other numbers are held fixed. Integers are differentiated as the floats
    that they stand for, unless one is needed as an index or a size. A Series is an array, unless `build`, f or one of
    the `others`, which are functions of the means, reads it by label.
    """
    build, params, f = _build_params_and_f(build, params, f, only_params)
    chain = Chain(build, params, timed=timed)
    if has_series(params):
        by_label = Chain(build, series_as_dicts(params), timed=timed)
        if (has_numbered_series(params) and by_label.traces(f)) or not chain.traces(f, others):
            chain = by_label
        chain.labelled = params
    elif chain.split.has_integers and jax.tree.leaves(Split(params, False).numbers) and not chain.traces(f):
        chain = Chain(build, params, whole_numbers=False, timed=timed)
    return chain, chain.with_numbers(f)


def timing_at(chain: Chain, point: Parameters, when: When) -> Timing:
    """The timing at a point of the parameters. A start that is a function of them becomes part of the chain."""
    if not when.checked().is_timed:
        return LONG_RUN
    params, model = chain.at(point)
    if callable(when.y0):
        chain.y0 = when.y0
        when = when._replace(y0=chain.states(params, model))
    timing = when.timing(chain.build(params), model)
    if chain.y0 is None and when.y0 is not None:
        chain.fixed_start = timing.arguments()["y0"]
    return timing


def gradient(
    build: Build | Model | None = None,
    params: PyTree = None,
    f: UserFunction | None = None,
    *,
    objective: UserFunction | None = None,
    at: Numbers | None = None,
    y0: Start | UserFunction | None = None,
    discount: float | None = None,
    cumulative: bool = False,
    rtol: Accuracy = 0.02,
    atol: Accuracy = 0.0,
    seed: SeedLike = 0,
    method: Method | None = None,
    mode: Mode | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> GradientResult:
    """Estimate E f(Y) and its gradient with respect to `params`, each with a 95% interval.

    Args:
        build: a JAX function from `params` to an `RBM` or a `Network`. To differentiate a model's own
            entries, call `gradient(model, f)`.
        params: any pytree. What is no number is static, and has None for its gradient.
        f: `f(y)` or `f(y, params)`. It may jump, and so may a drift.
        objective: a smooth JAX function of E f, or of E f and `params`, to differentiate in its place.
        y0: the start for `at` or `discount`. To differentiate by it, give it as a function of `params`.
        rtol: each half-width must be at most `atol` plus `rtol` times the largest component.
        atol: see `rtol`. Each is a number, or is shaped like f's result.
        mode: "forward" takes a pass for each parameter, and "reverse" one for each output of f. By default it is
            the one with fewer passes. Both give the same estimates, to round-off. "differences" takes four more runs
            for each parameter, and needs no smoothness. It is the default where paths cannot give the derivative, for
            up to 16 parameters.

    The other arguments are those of `estimate`.

    Examples:
        >>> from jaxrbm import families
        >>> g = gradient(families.harrison_tandem(), lambda y: y[0], rtol=0.05)
        >>> bool(g.gradient_low.drift[0] < 0.5 < g.gradient_high.drift[0])
        True
    """

    if mode not in (None, *typing.get_args(Mode)):
        raise InputError(f'mode must be "forward", "reverse", "differences" or None, not {mode!r}')
    when = When(at, y0, discount, cumulative)
    if when.is_timed:
        warn_if_f_expects_time(f or (params if callable(params) else None))
    with Driver(max_seconds, progress):
        if objective is not None and isinstance(build, ControlledRBM) and takes_params(objective):
            objective = functools.partial(_of_own_params, objective)
        chain, f = arguments(build, params, f, timed=when.is_timed, others=[objective])
        call = Call(chain, f, timing_at(chain, chain.start, when), seed, check_method(method), rtol, atol, checkpoint)
        if objective is None:
            return gradient_on(call, mode)
        return _of_objective(call, chain.with_numbers(objective) or objective, when, mode, progress)


def _of_own_params(objective: UserFunction, means: PyTree, model: ControlledRBM) -> PyTree:
    return objective(means, model.params)


def gradient_on(call: Call, mode: Mode | None = None) -> GradientResult:
    """The gradient of E f, under the driver of the call under way."""
    driver = Driver.current()
    try:
        outcome = in_mode(call, mode)
    except HALTS as halt:
        return gradient_without_job(call.chain, call.f, call.timing, driver.stop_for(halt), driver.seconds_used)
    return result_of_outcome(outcome, driver.seconds_used, takes_params(call.f))


def _of_objective(
    call: Call, function: UserFunction, when: When, mode: Mode | None, progress: bool | None
) -> GradientResult:
    """The gradient of a function of the means."""
    chain = call.chain
    driver = Driver.current()
    params, model = chain.at(chain.start)
    objective = Objective(function, pose(model, call.f, call.seed, params, timing=call.timing), params, True)

    def run(stage: Stage) -> Found:
        own = {name: getattr(stage, name) for name in ("f", "seed", "rtol", "atol", "checkpoint")}
        with Driver(stage.max_seconds, progress):
            result = gradient_on(
                dataclasses.replace(call, timing=timing_at(chain, chain.start, stage.when), **own), mode
            )
        return Found.of(result, result._columns[:3])

    asked = Stage(call.f, when, call.rtol, call.atol, call.seed, driver.max_seconds, call.checkpoint)
    outcome = estimate_objective(objective, asked, run)
    found = outcome.found.result
    assert isinstance(found, GradientResult)
    cost = {"gaussians": outcome.gaussians, "seconds": driver.seconds_used}
    result = derived(found, **widened(found, outcome.missed[:, 0]), **cost, **ended_by(outcome.stop))
    columns = found._columns.copy()
    columns[1] -= outcome.missed[:, 1:]
    columns[2] += outcome.missed[:, 1:]
    return with_gradient(result, columns, chain, trace(lambda y: found.value, 1, chain.dtype), plan=None)


def result_of_outcome(outcome: Outcome, seconds: float, reads_params: bool) -> GradientResult:
    """The result of the job that gave the gradient."""
    job, derivatives, of_check = outcome.job, outcome.jacobian, outcome.of_check
    of_values = result_of(job, outcome.stop, seconds)
    problem = job.problem
    chain = derivatives.chain
    summary = job.summary()
    value, low, high, stderr = (derivatives.rows(x) for x in (summary.value, *summary.bounds, summary.stderr))

    never_varied = (summary.stderr[: derivatives.values] == 0) & ~value.any(axis=1)
    is_unseen = problem.is_event & never_varied & problem.timing.may_vary(problem.observable)
    is_unbounded = derivatives.one_sided | is_unseen[:, None] | (of_check.cause == Cause.DERIVATIVE)
    columns = np.array([value, np.where(is_unbounded, -np.inf, low), np.where(is_unbounded, np.inf, high), stderr])

    stops = [stop_of(of_values), of_check]
    if of_values.converged and is_unseen.any():
        stops[0] = Stop(Cause.NEVER_VARIED, "the event was never seen")
    if outcome.about_one_sided:
        stops.append(Stop(Cause.DERIVATIVE, f"{outcome.about_one_sided}, so those intervals are unbounded"))
    notes = of_values.notes + outcome.notes
    if not reads_params:
        notes += state_notes(chain.build(derivatives.params))
    settings = of_values.settings | {"mode": derivatives.mode}
    result = dataclasses.replace(of_values, notes=notes, settings=settings, **ended_by(all_misses(*stops)))
    has_no_plan = isinstance(job.question, Ensembles) or not problem.timing.is_linear_in_f
    plan = None if has_no_plan else plan_of(recipe_of(job), of_values.reason)
    return with_gradient(result, columns, chain, problem.observable, plan)


def gradient_without_job(
    chain: Chain, f: UserFunction | None, timing: Timing, stop: Stop, seconds: float
) -> GradientResult:
    """The result of a call that was stopped while its job was being made. Every interval is unbounded."""
    params, model = chain.at(chain.start)
    problem = pose(model, f, 0, params, timing=timing)
    result = result_without_job(problem, stop, seconds)
    result = dataclasses.replace(result, settings=result.settings | {"mode": "none"})
    columns = np.multiply.outer([np.nan, -np.inf, np.inf, np.inf], np.ones((problem.observable.size, len(chain.start))))
    return with_gradient(result, columns, chain, problem.observable, plan=None)


def with_gradient(result: Result, columns: Columns, chain: Chain, f: Observable, plan: Plan | None) -> GradientResult:
    """A result with these derivatives, as trees like the parameters."""

    def like_params(rows: np.ndarray) -> PyTree:
        return chain.as_given(chain.tree(rows))

    def as_tree(column: np.ndarray) -> PyTree:
        if f.layout is not None:
            return f.layout.unflatten(column, like_params)
        return like_params(column.reshape(*f.shape, -1))

    gradient, low, high, stderr = map(as_tree, columns)
    return GradientResult(
        **vars(result),
        gradient=gradient,
        gradient_low=low,
        gradient_high=high,
        gradient_stderr=stderr,
        plan=plan,
        _columns=columns,
        _name=chain.name,
    )
