"""Minimises an objective of steady-state expectations with an optax optimiser."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError, whole
from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.estimate import estimate, state_notes
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.reporting import before_any_estimate
from jaxrbm.estimators.result import Result
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.saving import Saver
from jaxrbm.execution.stops import REACHED, Cause, Late, Stop, out_of_time
from jaxrbm.functions.observable import takes_params, with_params
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent
from jaxrbm.gradients.gradient import arguments
from jaxrbm.gradients.guards import about_one_sided
from jaxrbm.gradients.optimizers import Stepper
from jaxrbm.gradients.search import Search, SearchState
from jaxrbm.gradients.search_identity import SearchIdentity
from jaxrbm.limits import MOST_PATHS
from jaxrbm.model.rbm import Build, Model, polynomial_of
from jaxrbm.paths import noise
from jaxrbm.report import plots
from jaxrbm.report.ranges import Range
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Accuracy, Document, Parameters, PyTree, UserFunction

if TYPE_CHECKING:
    import optax
    from matplotlib.axes import Axes

_SEARCH_SLACK = 3  # the search is planned for this many times the final tolerance
_LAST_LOOK = 2.0  # seconds for the final estimate of a search that was cut short


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OptimizeResult(Report):
    """Where a search ended. Nothing proves that it is a minimum: look at the history.

    Attributes:
        params: the last parameters, or the best of the search if the last are clearly worse.
        model: what `build` makes of them.
        final: the estimate of E f there, from noise that the search never saw.
        value: the objective at that estimate.
        history: for each step, the noisy objective before it, the share of the optimiser's move that
            stability allowed, and whether the plan was made again.
        trajectory: a tree like the parameters, with the start and each step on a first axis.
        notes: what else the reader should know.
        changes: each parameter at the start and at the end.
        simulated: for a network, the time through it by a simulation of the real queues, with a 90% range.
        cause: the `Cause` that cut the search short, or else that of `final`.
    """

    params: PyTree
    model: Model
    final: Result
    value: float
    history: Table
    trajectory: PyTree
    notes: tuple[str, ...]
    changes: Table
    simulated: Range | None = None
    cause: Cause = Cause.UNKNOWN

    def table(self) -> Table:
        """Each parameter at the start and at the end."""
        return self.changes

    def sections(self) -> list[Table | str]:
        headline = f"Objective {self.value:.5g} after {len(self.history)} steps. E f there, from fresh noise:"
        return [self.table(), headline, self.final.table(), *self.final.remarks(), *self.notes]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the objective against the step. Returns the axes."""
        ax = plots.axes(ax)
        ax.plot(self.history["objective"] if len(self.history) else [], ".-", label="noisy, during the search")
        ax.axhline(self.value, color="k", linestyle="--", label="final, from fresh noise")
        ax.set(xlabel="step", ylabel="objective")
        ax.legend()
        return ax

    def to_dict(self) -> Document:
        parts = {
            "parameters": self.changes.rows,
            "simulated": self.simulated and vars(self.simulated),
            "final": self.final.to_dict(),
            "history": self.history.rows,
        }
        return {
            "format": "jaxrbm.optimization",
            "version": 1,
            "value": self.value,
            "notes": self.notes,
        } | parts


def _feasible_start(chain: Chain, constraints: Constraints) -> Parameters:
    """The user's start, moved within the constraints. Refuses one whose model is not valid and stable."""
    x = constraints.project(chain.start)
    try:
        chain.model(chain.params(x))
    except InputError as error:
        moved = "" if np.array_equal(x, chain.start) else ", moved within the bounds and the budget,"
        raise InputError(f"the start{moved} must be a valid, stable model: {error}") from None
    return x


def _take_steps(
    search: Search,
    steps: int,
    driver: Driver,
    identity: SearchIdentity,
    checkpoint: FilePath | None,
    progress: bool | None,
) -> Stop:
    """Go on from any checkpoint until the search has so many steps, or is cut short. Returns which it was."""
    cut = None
    store = SharedCheckpoint(checkpoint, "optimization", identity.of_file, fingerprint=lambda: "")
    with store.opened() as stored, progress_bar(progress, total=steps, unit="step") as bar:
        if stored is not None:
            identity.check(stored, checkpoint)
            search.state = search.state.restored(stored)
        saver = Saver(store, lambda: search.state.to_dict() | identity.to_dict())
        try:
            saver.save()
            while search.state.steps < steps:
                if driver.seconds_left <= 0:
                    raise Late
                search.step()
                saver.save_if_due()
                bar.set_postfix_str(f"objective {search.state.objectives[-1]:.5g}", refresh=False)
                bar.update(search.state.steps - bar.n)
        except HALTS as halt:
            cut = driver.stop_for(halt)
        saver.save()
    return REACHED if cut is None or search.state.steps == steps else cut


def _with_users_limit(final: Result, cut: Stop, driver: Driver) -> Result:
    """The final estimate, whose reason names what ended the search, and not only the time that was left after it."""
    if final.cause != Cause.TIME_LIMIT:
        return final
    if cut.is_reached:
        assert driver.max_seconds is not None
        stop = out_of_time(driver.max_seconds)
    else:
        stop = cut._replace(message=f"{cut.message}, and then the final estimate's own {_LAST_LOOK:g} seconds ran out")
    if not len(final.levels):
        stop = before_any_estimate(stop)
    return dataclasses.replace(final, reason=stop.message)


class _Judged(NamedTuple):
    """The point after so many steps of a search, with its estimate from fresh noise and the objective at that."""

    steps: int
    model: Model
    final: Result
    value: float


def _best_of(state: SearchState, judge: Callable[[int], _Judged]) -> _Judged:
    """The last point of a search, or its best one if the last is clearly worse or does not settle."""
    last = judge(state.steps)
    is_unstable = last.final.cause in (Cause.UNSETTLED, Cause.DIVERGED)
    best_step = state.best_before(np.inf if is_unstable else last.value)
    if best_step is None or last.final.cause == Cause.INTERRUPTED:
        return last
    best = judge(best_step)  # the objective that the search saw there was noisy, and picked for being low
    return best if is_unstable or best.value < last.value else last


def _simulated_time(
    model: Model, simulate: bool | float, seed: noise.SeedLike, seconds: float, cause: Cause
) -> Range | None:
    """The simulated time through a design, if it is a network, and time and the user allow."""
    if not hasattr(model, "simulated_time") or cause == Cause.INTERRUPTED:
        return None
    try:
        with Driver(seconds, progress=False):
            time: Range | None = model.simulated_time(simulate, seed)
    except KeyboardInterrupt:  # the design is found, and must not be lost
        return None
    return time


def _simulation_notes(model: Model, simulated: Range | None) -> tuple[str, ...]:
    """What a simulation of the real queues said of the design, if there was one."""
    if simulated is None:
        return ()
    unit = getattr(model, "time_unit", None)
    time = f"{simulated.value:.4g} {unit}s" if unit else f"{simulated.value:.4g}"
    return (f"Simulated, the time through this design is {time} (90% range {simulated.span()}).",)


def _one_sided_notes(chain: Chain, start: Parameters) -> tuple[str, ...]:
    """A warning if the search began without the derivative by some parameters."""
    params, model = chain.at(start)
    one_sided = chain.one_sided(params, model, chain.dynamics(params, polynomial_of(model)))
    fault = about_one_sided(chain, one_sided)
    return (f"At the start, {fault}, so the search may not have moved them as it should.",) if fault else ()


def _cost(objective: UserFunction, value: PyTree, params: PyTree) -> PyTree:
    """The user's objective at this value of E f, whether or not it takes the parameters too."""
    with jax.default_matmul_precision("highest"):  # a GPU would otherwise multiply in TF32
        return objective(value, params) if takes_params(objective) else objective(value)


def optimize(
    build: Build | Model | None = None,
    params: PyTree = None,
    f: UserFunction | None = None,
    *,
    objective: UserFunction | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    bounds: tuple[PyTree, PyTree] | None = None,
    budget: float | None = None,
    prices: PyTree = None,
    chains: int = 256,
    rtol: Accuracy = 0.01,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    simulate: bool | float = True,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> OptimizeResult:
    """Minimise E f(Y), or `objective(E f(Y), params)`, over `params`.

    `optimize(model, f)` searches all the numbers of a model, or only the `params` of a `ControlledRBM`.

    Args:
        objective: a scalar JAX function of E f, or of E f and the parameters.
        optimizer: any optax optimiser. The default is Adam with steps of a tenth of each parameter that decay to 0.
        bounds: a pair (lower, upper), each None, a number or a tree like `params`.
        budget: the most that the sum of `prices * params` may be.
        prices: a number or a tree like `params`, by default 1.
        chains: paths in a step's gradient. More make it less noisy.
        rtol: with `atol`, the tolerance of the final estimate. The search is planned for three times as much.
        max_seconds: ends the search early, as Ctrl-C does; the final estimate then has 2 seconds at the last point.
        simulate: whether to simulate the design found, if it is a `Network` or a `Shop`; or the budget of events.

    The other arguments are those of `gradient`. A step that would make the model invalid, or halve a
    stability margin, is shortened. One that is found to have overshot is taken back. A `checkpoint` keeps the
    final estimate in a file beside it.
    """
    with Driver(max_seconds, progress=False) as driver:
        chain, f = arguments(build, params, f, only_params=True)
        steps = whole("steps", steps)
        words = noise.host_seed(seed)
        constraints = Constraints(chain, bounds, budget, prices)
        start = _feasible_start(chain, constraints)
        cost = objective and functools.partial(_cost, chain.with_numbers(objective) or objective)
        loose_tolerance = jax.tree.map(lambda x: _SEARCH_SLACK * x, (rtol, atol))
        descent = Descent(chain, f, cost, whole("chains", chains, at_most=MOST_PATHS), method, loose_tolerance)
        stepper = Stepper(chain, optimizer, start, steps)
        search = Search(descent, stepper, constraints, words, SearchState(path=(start,), stepper=stepper.first_state))
        identity = SearchIdentity(search, cost, (steps, chains, rtol, atol, method))
        stop = _take_steps(search, steps, driver, identity, checkpoint, progress)
    state = search.state
    is_whole = stop.is_reached

    def judge(step: int) -> _Judged:
        """The point after so many steps, estimated from fresh noise. A search that was cut gets only a brief look."""
        params = chain.params(state.path[step])
        model = chain.build(params)
        final = estimate(
            model,
            with_params(f, params),
            rtol=rtol,
            atol=atol,
            seed=noise.fold(words, 0),
            method=method,
            max_seconds=max(driver.seconds_left, _LAST_LOOK) if is_whole else _LAST_LOOK,
            checkpoint=f"{checkpoint}.{step}" if checkpoint and is_whole else None,
            progress=progress,
        )
        value = final.value if cost is None else cost(jax.tree.map(jnp.asarray, final.value), params)
        return _Judged(step, model, _with_users_limit(final, stop, driver), float(value))

    notes = (*state.notes(steps), *_one_sided_notes(chain, start))
    best = _best_of(state, judge)
    if best.steps < state.steps:
        notes += (f"The search ended at a worse point than it had before step {best.steps}, so this is that one.",)
    final = best.final
    if takes_params(f):  # then f is the user's own measure of the model
        about_state = state_notes(best.model)
        final = dataclasses.replace(final, notes=tuple(note for note in final.notes if note not in about_state))
    simulated = _simulated_time(best.model, simulate, seed, max(driver.seconds_left, 0), stop.cause)
    end = state.path[best.steps]
    names = [chain.name(index) for index in range(len(start))]
    return OptimizeResult(
        params=chain.split.joined(chain.params(end)),
        model=best.model,
        final=final,
        value=best.value,
        history=Table([dict(row) for row in state.history]),
        trajectory=chain.tree(np.array(state.path)),
        notes=(*notes, *_simulation_notes(best.model, simulated)),
        simulated=simulated,
        cause=final.cause if is_whole else stop.cause,
        changes=Table.of_columns({"parameter": names, "start": start.tolist(), "end": end.tolist()}),
    )
