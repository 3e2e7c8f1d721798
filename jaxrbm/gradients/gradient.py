"""The gradient of a steady-state expectation, with an interval for each component."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators.estimate import Method, check_seconds, make_job
from jaxrbm.estimators.result import Result, bounds, result_of, summarise
from jaxrbm.execution.driver import drive
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.jumps import JUMP_MESSAGE, has_jump
from jaxrbm.gradients.plan import Plan, plan_of
from jaxrbm.gradients.problem import GradientProblem
from jaxrbm.model.rbm import Frozen
from jaxrbm.report import plots
from jaxrbm.report.table import Table


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GradientResult(Result):
    """A `Result` for E f, with its gradient. `converged` covers both.

    Attributes:
        gradient, gradient_low, gradient_high, gradient_stderr: trees like the parameters. If f is an
            array, each leaf has its shape in front.
        plan: the levels and samples that were used, for `expectation`.
    """

    gradient: Any
    gradient_low: Any
    gradient_high: Any
    gradient_stderr: Any
    plan: Plan
    _columns: np.ndarray
    _name: Callable[[int], str]

    def table(self) -> Table:
        """A row for each output of f and each parameter."""
        _, outputs, count = self._columns.shape
        names = [self._name(index) for index in range(count)]
        return Table(
            [
                ({"output": output} if np.shape(self.value) else {})
                | dict(zip(("parameter", "gradient", "low", "high", "stderr"), (name, *row)))
                for output in range(outputs)
                for name, row in zip(names, self._columns[:, output].T.tolist())
            ]
        )

    def _sections(self) -> list[Table | str]:
        return [super().table(), self.table(), *self._remarks()]

    def plot(self, ax: Any = None) -> Any:
        """Plot the gradient with its intervals. Returns the axes."""
        value, low, high, _ = self._columns
        return plots.intervals(ax, value, low, high, list(self.table()["parameter"]), "derivative")

    def to_dict(self) -> dict[str, Any]:
        own = {field.name for field in dataclasses.fields(self)} - {field.name for field in dataclasses.fields(Result)}
        value = {name: item for name, item in super().to_dict().items() if name not in own}
        return value | {"format": "jaxrbm.gradient", "gradient": self.table().rows}


def arguments(build: Any, params: Any, f: Any) -> tuple[Chain, Any]:
    """The chain and f of a call `(build, params, f)` or `(model, f)`."""
    if isinstance(build, Frozen):
        if params is not None and (f is not None or not callable(params)):
            raise InputError("with a model in place of build, the next argument is f; there are no other params")
        build, params, f = None, build, f or params
    return Chain(build, params), f


def gradient(
    build: Any = None,
    params: Any = None,
    f: Callable[..., Any] | None = None,
    *,
    rtol: float = 0.02,
    atol: float = 0.0,
    seed: Any = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> GradientResult:
    """Estimate E f(Y) and its gradient with respect to `params`, each with a 95% interval.

    Args:
        build: a JAX function from `params` to an `RBM` or a `Network`. To differentiate a model's own
            entries, call `gradient(model, f)`.
        params: any pytree of numbers.
        f: `f(y)` or `f(y, params)`. It is continuous, or it is a comparison such as `y.sum() > 5`.
        rtol, atol: each half-width must be at most `atol` plus `rtol` times the largest component.

    The other arguments are those of `estimate`.

    >>> from jaxrbm import families
    >>> g = gradient(families.harrison_tandem(), lambda y: y[0], rtol=0.05)
    >>> bool(g.gradient_low.drift[0] < 0.5 < g.gradient_high.drift[0])
    True
    """
    began = time.monotonic()
    chain, f = arguments(build, params, f)
    problem = GradientProblem(chain, chain.start, f, seed)
    if has_jump(problem):
        raise InputError(JUMP_MESSAGE)
    job = make_job(problem, method, rtol, real("atol", atol, at_least=0), stratified=True)
    problem.one_sided = chain.one_sided(problem.params, problem.model)
    cut = drive(job, check_seconds(max_seconds), progress)

    result, summary = result_of(job, cut, time.monotonic() - began), summarise(job)
    columns = np.array([problem.rows(x) for x in (summary.value, *bounds(summary), summary.stderr)])
    unseen = (summary.stderr[: problem.values, None] == 0) & ~columns[0].any(axis=1, keepdims=True)
    unbounded = problem.one_sided | (unseen & problem.is_event)
    columns[1], columns[2] = np.where(unbounded, -np.inf, columns[1]), np.where(unbounded, np.inf, columns[2])
    reasons = (
        [result.reason] if result.reason else ["the event was never seen"] if (unseen & problem.is_event).any() else []
    )
    for index in np.flatnonzero(problem.one_sided)[:1]:
        reasons.append(
            f"{problem.one_sided.sum()} of the parameters, {chain.name(index)} first, add variance in a direction "
            "that has none. Only a one-sided derivative exists there, which paths cannot give, so those "
            "intervals are unbounded"
        )
    trees = (chain.tree(column.reshape(*problem.observable.shape, -1)) for column in columns)
    fields: dict[str, Any] = vars(result) | {"converged": not reasons, "reason": "; ".join(reasons)}
    fields |= zip(("gradient", "gradient_low", "gradient_high", "gradient_stderr"), trees)
    return GradientResult(**fields, plan=plan_of(job, result.reason), _columns=columns, _name=chain.name)
