"""Minimises an objective of steady-state expectations with an optax optimiser."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrbm.errors import InputError, whole
from jaxrbm.estimators.estimate import Method, check_seconds, check_tolerances, estimate
from jaxrbm.estimators.result import Result
from jaxrbm.execution.driver import progress_bar
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent
from jaxrbm.gradients.gradient import arguments
from jaxrbm.paths import noise
from jaxrbm.paths.observable import takes_params
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table

_REPLAN_EVERY = 100


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimizeResult(Report):
    """Where a search ended. Nothing proves that it is a minimum: look at the history.

    Attributes:
        params, model: the last parameters, and what `build` makes of them.
        final: the estimate of E f there, from noise that the search never saw.
        value: the objective at that estimate.
        history: for each step, the noisy objective before it, the share of the optimiser's move that
            stability allowed, and whether the plan was made again.
        trajectory: a tree like the parameters, with the start and each step on a first axis.
        notes: what else the reader should know.
    """

    params: Any
    model: Any
    final: Result
    value: float
    history: Table
    trajectory: Any
    notes: tuple[str, ...]
    _changes: Table

    def table(self) -> Table:
        """Each parameter at the start and at the end."""
        return self._changes

    def _sections(self) -> list[Table | str]:
        headline = f"Objective {self.value:.5g} after {len(self.history)} steps. E f there, from fresh noise:"
        return [self.table(), headline, self.final.table(), *self.final._remarks(), *self.notes]

    def plot(self, ax: Any = None) -> Any:
        """Plot the objective against the step. Returns the axes."""
        ax = plots.axes(ax)
        ax.plot([row["objective"] for row in self.history], ".-", label="noisy, during the search")
        ax.axhline(self.value, color="k", linestyle="--", label="final, from fresh noise")
        ax.set(xlabel="step", ylabel="objective")
        ax.legend()
        return ax

    def to_dict(self) -> dict[str, Any]:
        parts = {
            "parameters": self._changes.rows,
            "final": self.final.to_dict(),
            "history": self.history.rows,
        }
        return {
            "format": "jaxrbm.optimization",
            "version": 1,
            "value": self.value,
            "notes": self.notes,
        } | parts


def _default_optimizer(chain: Chain, x: np.ndarray, steps: int) -> Any:
    """Adam with a cosine decay, whose first steps are a tenth of each parameter as it then is."""
    import optax

    least = chain.params(0.3 * np.where(x != 0, np.abs(x), np.abs(x).max() or 1))

    def relative(updates: Any, params: Any) -> Any:
        return jax.tree.map(lambda u, now, floor: u * jax.numpy.maximum(abs(now), floor), updates, params, least)

    adam = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.7, b2=0.9, eps=1e-30)
    return optax.chain(adam, optax.stateless(relative))


def _margins(chain: Chain, x: np.ndarray) -> np.ndarray | None:
    try:
        return chain.model(chain.params(x))._stability[0]
    except InputError:
        return None


def _safe_share(chain: Chain, x: np.ndarray, target: np.ndarray) -> float:
    """The largest of 1, 1/2, ... of a move that keeps the model valid and half of every stability margin."""
    margins = chain.model(chain.params(x))._stability[0]
    for share in 0.5 ** np.arange(24):
        after = _margins(chain, x + share * (target - x))
        if after is not None and np.all(after >= margins / 2):
            return float(share)
    return 0.0


def _line_function(chain: Chain, evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]]) -> Callable[[Any], Any]:
    """The objective on one step's noise, for optimisers that search along a line. It runs on the host."""

    def both(params: Any) -> tuple[Any, Any]:
        x = np.asarray(ravel_pytree(params)[0], float)
        with jax.disable_jit(False):
            value, slope = (np.inf, 0 * x) if _margins(chain, x) is None else evaluate(x)
        return jax.numpy.asarray(value, chain.dtype), chain.params(slope)

    function = jax.custom_vjp(lambda params: both(params)[0])
    function.defvjp(both, lambda slope, weight: (jax.tree.map(lambda leaf: weight * leaf, slope),))
    return lambda params: function(params)


def optimize(
    build: Any = None,
    params: Any = None,
    f: Callable[..., Any] | None = None,
    *,
    objective: Callable[..., Any] | None = None,
    optimizer: Any = None,
    steps: int = 100,
    bounds: Any = None,
    budget: float | None = None,
    prices: Any = None,
    chains: int = 256,
    rtol: float = 0.01,
    atol: Any = 0.0,
    seed: Any = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> OptimizeResult:
    """Minimise E f(Y), or `objective(E f(Y), params)`, over `params`.

    Args:
        build, params, f: as in `gradient`.
        objective: a scalar JAX function of E f, or of E f and the parameters.
        optimizer: any optax optimiser. The default is Adam with steps of a tenth of each parameter that decay to 0.
        bounds: a pair (lower, upper), each None, a number or a tree like `params`.
        budget, prices: keep the sum of `prices * params` at most `budget`. Prices default to 1.
        chains: paths in a step's gradient. More make it less noisy.
        rtol, atol: the tolerance of the final estimate. The search is planned for three times as much.
        max_seconds: ends the search early, as Ctrl-C does; the final estimate is then made at the last point.

    A step that would make the model invalid, or halve a stability margin, is shortened.
    """
    import optax

    deadline = time.monotonic() + (np.inf if (limit := check_seconds(max_seconds)) is None else limit)
    chain, f = arguments(build, params, f)
    steps, words, (rtol, atol) = whole("steps", steps), noise.seed_words(seed), check_tolerances(rtol, atol)
    constraints = Constraints(chain, bounds, budget, prices)
    x = constraints.project(chain.start)
    try:
        chain.model(chain.params(x))
    except InputError as error:
        moved = "" if np.array_equal(x, chain.start) else ", moved within the bounds and the budget,"
        raise InputError(f"the start{moved} must be a valid, stable model: {error}") from None
    cost = objective if objective is None or takes_params(objective) else lambda value, _: objective(value)
    descent = Descent(chain, f, cost, whole("chains", chains), {"method": method, "rtol": 3 * rtol, "atol": 3 * atol})
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}")
    optimizer = optax.with_extra_args_support(optimizer or _default_optimizer(chain, x, steps))
    state, path, notes = optimizer.init(chain.params(x)), [x], []
    rows: list[dict[str, Any]] = []

    with progress_bar(progress, total=steps, unit="step") as bar:
        try:
            while len(rows) < steps and time.monotonic() < deadline:
                step = len(rows)
                planned = descent.follow(x, noise.fold(words, 2 * step + 1), force=step % _REPLAN_EVERY == 0)

                def evaluate(at: np.ndarray, key: np.ndarray = noise.fold(words, 2 * step + 2)) -> Any:  # noqa: B008
                    return descent.evaluate(at, key)

                value, slope = evaluate(x)
                slope, binds = constraints.reduce(x, slope)
                extra = {"value": jax.numpy.asarray(value, chain.dtype), "grad": chain.params(slope)}
                with jax.disable_jit():  # so that a line search calls the host with concrete numbers
                    updates, state = optimizer.update(
                        extra["grad"],
                        state,
                        chain.params(x),
                        value_fn=_line_function(chain, evaluate),
                        **extra,
                    )
                move = np.nan_to_num(np.asarray(ravel_pytree(updates)[0], float), posinf=0, neginf=0)
                target = constraints.project(x + move, spend_all=binds)
                share = _safe_share(chain, x, target)
                x = target if share == 1 else x + share * (target - x)
                path.append(x)
                rows.append({"step": step, "objective": value, "share": share, "replanned": planned})
                bar.set_postfix_str(f"objective {value:.5g}", refresh=False)
                bar.update()
        except KeyboardInterrupt:
            pass
    if len(rows) < steps:
        notes.append(f"The search was stopped after {len(rows)} of {steps} steps.")
    if rows and np.mean([row["share"] < 1 for row in rows[-10:]]) > 0.5:
        notes.append("The last steps were shortened to keep the model valid and stable, so this may be no minimum.")

    best = chain.params(x)
    model = chain.build(best)
    final_f = (lambda y: f(y, best)) if takes_params(f) else f
    # A search that was cut short gets a short last look.
    left = max(deadline - time.monotonic(), 2) if len(rows) == steps else 2
    final = estimate(
        model,
        final_f,
        rtol=rtol,
        atol=atol,
        seed=noise.fold(words, 0),
        method=method,
        max_seconds=left,
        progress=progress,
    )
    changes = [
        {"parameter": chain.name(i), "start": a, "end": b} for i, (a, b) in enumerate(zip(path[0].tolist(), x.tolist()))
    ]
    return OptimizeResult(
        params=best,
        model=model,
        final=final,
        value=float(final.value if cost is None else cost(jax.numpy.asarray(final.value), best)),
        history=Table(rows),
        trajectory=chain.tree(np.array(path)),
        notes=tuple(notes),
        _changes=Table(changes),
    )
