"""The gradient of an expectation, with an interval for each component."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.estimate import FilePath, Method, check_seconds, make_job, solve, state_notes
from jaxrbm.estimators.horizon import Start, When
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.outputs import may_vary
from jaxrbm.estimators.result import Result, result_of
from jaxrbm.functions.observable import reads_pushes, takes_params, with_params
from jaxrbm.functions.parameters import Split
from jaxrbm.gradients import guards
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives, Mode, NotFinite
from jaxrbm.gradients.plan import Plan, plan_of
from jaxrbm.gradients.recipe import recipe_of
from jaxrbm.gradients.self_check import disagreement
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.rbm import Build, Frozen, Model
from jaxrbm.paths.noise import SeedLike
from jaxrbm.report import plots
from jaxrbm.report.table import ByColumn, Table
from jaxrbm.shapes import Accuracy, Document, PyTree, UserFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
        plan: the levels and samples that were used, for `expectation`.
    """

    gradient: PyTree
    gradient_low: PyTree
    gradient_high: PyTree
    gradient_stderr: PyTree
    plan: Plan
    _columns: Float[np.ndarray, "4 outputs parameters"]
    _name: Callable[[int], str]

    @property
    def mode(self) -> str:
        """The mode in which the derivatives were taken: forward or reverse."""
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
        """Plot the gradient with its intervals. Returns the axes."""
        interval = plots.Interval(*self._columns[:3].reshape(3, -1))
        return plots.intervals(ax, interval, list(self.table()["parameter"]), "derivative")

    def to_dict(self) -> Document:
        return super().to_dict() | {"format": "jaxrbm.gradient", "gradient": self.table().rows}


def _build_params_and_f(
    build: Build | Model | None, params: PyTree, f: UserFunction | None, only_params: bool
) -> tuple[Build | None, object, UserFunction | None]:
    if not isinstance(build, Frozen):
        return build, params, f  # type: ignore[return-value]
    if params is not None and (f is not None or not callable(params)):
        raise InputError("with a model in place of build, the next argument is f; there are no other params")
    model, cost = build, f or params
    if isinstance(model, ControlledRBM) and only_params:
        return model._with_params, model.params, cost
    if not (isinstance(model, ControlledRBM) and takes_params(cost)):
        return None, model, cost
    if reads_pushes(cost):
        return None, model, lambda y, moved, *, pushes: cost(y, moved.params, pushes=pushes)
    return None, model, lambda y, moved: cost(y, moved.params)


def arguments(
    build: Build | Model | None, params: object, f: UserFunction | None, only_params: bool = False
) -> tuple[Chain, UserFunction | None]:
    """The chain and f of a call `(build, params, f)` or `(model, f)`.

    With `only_params`, a controlled model's other numbers are held fixed. Integers are differentiated as the floats
    that they stand for, unless one is needed as an index or a size.
    """
    build, params, f = _build_params_and_f(build, params, f, only_params)
    chain = Chain(build, params)
    if chain.split.has_integers and jax.tree.leaves(Split(params, False).numbers) and not chain.traces(f):
        chain = Chain(build, params, whole_numbers=False)
    return chain, chain.with_numbers(f)


def _when(chain: Chain, at: Numbers | None, y0: Start | UserFunction | None) -> When | None:
    """A start that is a function of the parameters becomes part of the chain."""
    if at is None and y0 is None:
        return None
    params, model = chain.at(chain.start)
    if callable(y0):
        chain.y0 = y0
        y0 = chain.states(params, model)
    return When.of(chain.build(params), model, at, y0)


def gradient(
    build: Build | Model | None = None,
    params: PyTree = None,
    f: UserFunction | None = None,
    *,
    at: Numbers | None = None,
    y0: Start | UserFunction | None = None,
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
        f: `f(y)` or `f(y, params)`. It is continuous, or it is a comparison such as `y.sum() > 5`.
        y0: the start for `at`. To differentiate by it, give it as a function of `params`.
        rtol: each half-width must be at most `atol` plus `rtol` times the largest component.
        atol: see `rtol`. Each is a number, or is shaped like f's result.
        mode: "forward" takes a pass for each parameter, and "reverse" one for each output of f. By default it is
            the one with fewer passes. Both give the same estimates, to round-off.

    The other arguments are those of `estimate`.

    Examples:
        >>> from jaxrbm import families
        >>> g = gradient(families.harrison_tandem(), lambda y: y[0], rtol=0.05)
        >>> bool(g.gradient_low.drift[0] < 0.5 < g.gradient_high.drift[0])
        True
    """
    began = time.monotonic()
    chain, f = arguments(build, params, f)
    when, limit = _when(chain, at, y0), check_seconds(max_seconds)

    def run(derivatives: Derivatives, seconds: float | None) -> GradientResult:
        problem = derivatives.problem
        job = make_job(problem, method, rtol, atol, derivatives.outputs())
        guards.refuse_rare(problem, with_params(f, derivatives.params), atol, seconds)
        derivatives.one_sided = chain.one_sided(derivatives.params, problem.model, problem.dynamics)
        cut = solve(job, (rtol, atol), seconds, checkpoint, progress, ("gradient", derivatives.identity))
        doubt = "" if job.reason or cut else disagreement(job, derivatives)
        return _result(job, derivatives, result_of(job, cut, time.monotonic() - began), doubt, takes_params(f))

    derivatives = Derivatives(chain, chain.start, f, seed, when=when, mode=mode)
    guards.refuse_jumps(derivatives.problem)
    guards.refuse_moving_jumps(derivatives)
    try:
        return run(derivatives, limit)
    except NotFinite:
        if mode is not None or derivatives.mode == "reverse":
            raise
    # Where f has a root at 0, forward mode multiplies a tangent of 0 by infinity. Reverse mode may mask that.
    left = None if limit is None else max(0.0, began + limit - time.monotonic())
    return run(Derivatives(chain, chain.start, f, seed, when=when, mode="reverse"), left)


def _result(job: SomeJob, derivatives: Derivatives, result: Result, doubt: str, reads_params: bool) -> GradientResult:
    """The `result` for the values, with the derivatives. `doubt` says why those failed their check, if they did."""
    problem, chain, summary = job.problem, derivatives.chain, job.summary()
    value, low, high, stderr = (derivatives.rows(x) for x in (summary.value, *summary.bounds, summary.stderr))
    unseen = problem.is_event & (summary.stderr[: derivatives.values, None] == 0) & ~value.any(axis=1, keepdims=True)
    unseen &= may_vary(problem)[:, None]
    unbounded = derivatives.one_sided | unseen
    columns = np.array([value, np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high), stderr])
    reasons = [result.reason] if result.reason else ["the event was never seen"] if unseen.any() else []
    if doubt:
        columns[1:3], reasons = np.array([-np.inf, np.inf])[:, None, None], [*reasons, doubt]
    if one_sided := guards.about_one_sided(chain, derivatives.one_sided):
        reasons.append(f"{one_sided}, so those intervals are unbounded")
    shape, layout = problem.observable.shape, problem.observable.layout
    trees = [layout.unflatten(c, chain.tree) if layout else chain.tree(c.reshape(*shape, -1)) for c in columns]
    notes = result.notes if reads_params else (*result.notes, *state_notes(chain.build(derivatives.params)))
    fields = dict(vars(result))
    fields.update(converged=not reasons, reason="; ".join(reasons), notes=notes)
    fields["settings"] = result.settings | {"mode": derivatives.mode}
    fields |= zip(("gradient", "gradient_low", "gradient_high", "gradient_stderr"), trees)
    plan = plan_of(recipe_of(job), result.reason)
    return GradientResult(**fields, plan=plan, _columns=columns, _name=chain.name)
