"""The gradient of an expectation, with an interval for each component."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.estimate import FilePath, Method, check_seconds, estimate, make_job, solve, state_notes
from jaxrbm.estimators.horizon import Start, When
from jaxrbm.estimators.outputs import may_vary
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.result import Result, result_of
from jaxrbm.functions.observable import reads_pushes, takes_params, with_params
from jaxrbm.functions.outputs import flattened
from jaxrbm.functions.parameters import Split
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.gradients.jumps import JUMP_MESSAGE, has_jump, refuse_moving_jumps
from jaxrbm.gradients.plan import Plan, recipe_of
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

_RAREST = 1e-5  # below this probability a gradient takes hours
_TRIED_STATES = 4096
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


def _refuse_rare(problem: Problem, f: UserFunction | None, max_seconds: float | None) -> None:
    """Refuse the gradient of a probability that plain paths would take too long to see."""
    hits = (problem.margins(problem.typical_states(_TRIED_STATES)) > 0).sum(axis=1)
    if hits.min() > 3:
        return
    rough = estimate(
        problem.model, f, rtol=0.5, atol=_RAREST / 5, seed=problem.seed, max_seconds=max_seconds, progress=False
    )
    if np.min(rough.value) < _RAREST:
        raise InputError(
            f"the event is too rare for a gradient: its probability is under {_RAREST:g}. Derivatives follow plain "
            "paths, and the weighted ensembles that reach rare events have none. Take differences of tail_probability."
        )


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

    The other arguments are those of `estimate`.

    Examples:
        >>> from jaxrbm import families
        >>> g = gradient(families.harrison_tandem(), lambda y: y[0], rtol=0.05)
        >>> bool(g.gradient_low.drift[0] < 0.5 < g.gradient_high.drift[0])
        True
    """
    began = time.monotonic()
    chain, f = arguments(build, params, f)
    derivatives = Derivatives(chain, chain.start, f, seed, when=_when(chain, at, y0))
    problem, point = derivatives.problem, derivatives.params
    if has_jump(problem):
        raise InputError(JUMP_MESSAGE)
    if problem.when and problem.scales.jumps:
        moves = np.random.default_rng(0).uniform(0.005, 0.01, len(chain.start)) * np.where(chain.start, chain.start, 1)
        refuse_moving_jumps(problem, chain.dynamics(chain.params(chain.start + moves), derivatives.fitted).steering)
    job = make_job(problem, method, rtol, atol, derivatives.outputs())
    if problem.observable.width is not None and not problem.when and not np.any(flattened(atol)):
        _refuse_rare(problem, with_params(f, point), check_seconds(max_seconds))
    derivatives.one_sided = chain.one_sided(point, problem.model, problem.dynamics)
    cut = solve(job, (rtol, atol), max_seconds, checkpoint, progress, ("gradient", derivatives.identity))
    doubt = "" if job.reason or cut else disagreement(job, derivatives)

    result, summary = result_of(job, cut, time.monotonic() - began), job.summary()
    value, low, high, stderr = (derivatives.rows(x) for x in (summary.value, *summary.bounds, summary.stderr))
    unseen = problem.is_event & (summary.stderr[: derivatives.values, None] == 0) & ~value.any(axis=1, keepdims=True)
    unseen &= may_vary(problem)[:, None]
    unbounded = derivatives.one_sided | unseen
    columns = np.array([value, np.where(unbounded, -np.inf, low), np.where(unbounded, np.inf, high), stderr])
    reasons = [result.reason] if result.reason else ["the event was never seen"] if unseen.any() else []
    if doubt:
        columns[1:3], reasons = np.array([-np.inf, np.inf])[:, None, None], [*reasons, doubt]
    if (index := first_fault(derivatives.one_sided)) is not None:
        reasons.append(
            f"{derivatives.one_sided.sum()} of the parameters, {chain.name(index)} first, add variance in a direction "
            "that has none. Only a one-sided derivative exists there, which paths cannot give, so those "
            "intervals are unbounded"
        )
    shape, layout = problem.observable.shape, problem.observable.layout
    trees = [layout.unflatten(c, chain.tree) if layout else chain.tree(c.reshape(*shape, -1)) for c in columns]
    notes = result.notes if takes_params(f) else (*result.notes, *state_notes(chain.build(point)))
    fields = dict(vars(result))
    fields.update(converged=not reasons, reason="; ".join(reasons), notes=notes)
    fields |= zip(("gradient", "gradient_low", "gradient_high", "gradient_stderr"), trees)
    plan = Plan(recipe_of(job), not result.reason, result.reason)
    return GradientResult(**fields, plan=plan, _columns=columns, _name=chain.name)
