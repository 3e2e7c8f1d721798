"""Minimises an objective of expectations with an optax optimiser."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.errors import InputError, whole
from jaxrbm.estimators.checkpoints import FilePath
from jaxrbm.estimators.estimate import estimate, state_notes
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.objective import Found, Objective, Tangent
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.reporting import before_any_estimate
from jaxrbm.estimators.result import Result, derived
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.hosts import SharedCheckpoint
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.saving import Saver
from jaxrbm.execution.stops import REACHED, Cause, Late, Stop, out_of_time
from jaxrbm.functions.observable import takes_params, with_params
from jaxrbm.functions.outputs import TreeLayout, flattened
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.constraints import Constraints
from jaxrbm.gradients.descent import Descent
from jaxrbm.gradients.goal import Goal
from jaxrbm.gradients.gradient import arguments, timing_at
from jaxrbm.gradients.guards import about_one_sided
from jaxrbm.gradients.optimize_result import OptimizeResult
from jaxrbm.gradients.optimizers import Stepper
from jaxrbm.gradients.rounds import ROUND_STEPS, Round, is_flat
from jaxrbm.gradients.search import Search, SearchState
from jaxrbm.gradients.search_identity import SearchIdentity
from jaxrbm.limits import MOST_PATHS
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build, Model, polynomial_of, traced_on
from jaxrbm.paths import noise
from jaxrbm.report.ranges import Range
from jaxrbm.report.table import Table
from jaxrbm.shapes import Accuracy, Parameters, PyTree, Stored, UserFunction
from jaxrbm.storage import OtherJob

if TYPE_CHECKING:
    import optax

_CHAINS = 256
_CHAIN_STATIONS = 12_800  # beyond which a search with no given steps has fewer chains, down to a batch of them
_EARLIER_STEPS = 100  # of a search that an earlier release began with no `steps`
_LAST_LOOK = 2.0  # seconds for the final estimate of a search that was cut short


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
    driver: Driver,
    identity: SearchIdentity,
    checkpoint: FilePath | None,
    progress: bool | None,
) -> Stop:
    """Go on from any checkpoint until the search ends, or is cut short. Returns which it was."""
    cut = None
    store = SharedCheckpoint(checkpoint, "optimization", identity.of_file, fingerprint=lambda: "")
    with store.opened() as stored, progress_bar(progress, total=search.steps, unit="step") as bar:
        if stored is not None:
            identity.check(stored, checkpoint)
            search.state = search.state.restored(stored)
        saver = Saver(store, lambda: search.state.to_dict() | identity.to_dict())
        try:
            saver.save()
            while not search.has_ended:
                if driver.seconds_left <= 0:
                    raise Late
                search.step()
                saver.save_if_due()
                bar.set_postfix_str(f"objective {search.state.objectives[-1]:.5g}", refresh=False)
                bar.update(search.state.steps - bar.n)
        except HALTS as halt:
            cut = driver.stop_for(halt)
        saver.save()
    return REACHED if cut is None or search.has_ended else cut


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


def _constraints_at(descent: Descent, x: Parameters, final: Result, weights: np.ndarray) -> Stored:
    """The fields of a result that tell of the constraints, from the `final` estimate at `x` and the multipliers."""
    goal = descent.goal
    assert goal.constraints is not None
    params, model = descent.chain.at(x)
    problem = pose(model, descent.f, 0, params, timing=descent.timing(x))
    found = Found.of(final)
    tangent = Tangent(Objective(goal.constraints, problem, params), found)
    value = np.where(np.isnan(found.value).any(), np.nan, tangent.value[:, 0])
    half_width = tangent.half_widths(found.half_width[:, 0]) + tangent.missed[:, 0]
    stderr, bias = (tangent.half_widths(flattened(tree)) for tree in (final.stderr, final.bias))
    numbers = {"value": value, "low": value - half_width, "high": value + half_width, "stderr": stderr, "bias": bias}
    shaped = {name: tangent.shaped(own) for name, own in numbers.items()}
    names = TreeLayout.of(shaped["value"]).names
    labels = None if isinstance(shaped["value"], np.ndarray | np.generic) else names
    constraints = derived(final, **shaped, labels=labels, axis="constraint", levels=Table([]), notes=(), settings={})
    weights = np.broadcast_to(weights, value.shape)
    is_met = (value <= 0) & np.isfinite(half_width) & (final.converged | (numbers["high"] <= 0))
    notes: tuple[str, ...] = ()
    if not is_met.all():
        worst = int(np.argmax(np.where(is_met, -np.inf, np.nan_to_num(ratio(value, half_width), nan=np.inf))))
        notes = (
            f"NOT FEASIBLE: {np.sum(~is_met)} of the {len(is_met)} constraints may be above 0. Constraint "
            f"{names[worst] or 0} lies between {numbers['low'][worst]:.3g} and {numbers['high'][worst]:.3g}.",
        )
    return {"constraints": constraints, "multipliers": tangent.shaped(weights), "feasible": not notes, "notes": notes}


def optimize(
    build: Build | Model | None = None,
    params: PyTree = None,
    f: UserFunction | None = None,
    *,
    objective: UserFunction | None = None,
    constraints: UserFunction | None = None,
    at: Numbers | None = None,
    y0: Start | UserFunction | None = None,
    discount: float | None = None,
    cumulative: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    budget: float | None = None,
    prices: PyTree = None,
    chains: int | None = None,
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
        constraints: a JAX function with the same arguments, every entry of which is to be at most 0.
        steps: how many to take. By default the search runs in rounds of 50, until one gains too little.
        optimizer: any optax optimiser. The default is Adam with steps of a tenth of each parameter that decay to 0.
        bounds: a pair (lower, upper), each None, a number or a tree like `params`.
        budget: the most that the sum of `prices * params` may be.
        prices: a number or a tree like `params`, by default 1.
        chains: paths in a step's gradient, by default up to 256. More make it less noisy.
        rtol: with `atol`, the tolerance of the final estimate. The search is planned for three times as much.
        max_seconds: ends the search early, as Ctrl-C does; the final estimate then has 2 seconds at the last point.
        simulate: whether to simulate the design found, if it is a `Network` or a `Shop`; or the budget of events.

    The other arguments are those of `gradient`. A step that would make the model invalid, or halve a
    stability margin, is shortened. One that is found to have overshot is taken back. A `checkpoint` keeps the
    final estimate in a file beside it.
    """
    when = When(at, y0, discount, cumulative)
    with Driver(max_seconds, progress=False) as driver:
        chain, f = arguments(build, params, f, True, when.is_timed, others=[objective, constraints])
        steps = None if steps is None else whole("steps", steps)
        words = noise.host_seed(seed)
        limits = Constraints(chain, bounds, budget, prices)
        start = _feasible_start(chain, limits)
        numbers, model = chain.at(start)
        observable = timing_at(chain, start, when).observing(model, traced_on(model, f, numbers))
        goal = Goal(chain.with_numbers(objective), chain.with_numbers(constraints), observable, (rtol, atol))

        def searched(steps: int | None) -> tuple[Search, Stop]:
            usual_chains = _CHAINS if steps else max(1, min(_CHAINS, _CHAIN_STATIONS // model.dim))
            paths = usual_chains if chains is None else chains
            descent = Descent(chain, f, when, goal, whole("chains", paths, at_most=MOST_PATHS), method)
            stepper = Stepper(chain, optimizer, start, steps)
            first = SearchState(path=(start,), stepper=stepper.first_state, round=Round(steps or ROUND_STEPS))
            search = Search(descent, stepper, limits, words, first, steps)
            identity = SearchIdentity(search, (steps, paths, rtol, atol, method))
            return search, _take_steps(search, driver, identity, checkpoint, progress)

        try:
            search, stop = searched(steps)
        except OtherJob as other:
            if steps is not None:
                raise
            try:
                search, stop = searched(_EARLIER_STEPS)
            except OtherJob:
                raise other from None
    state = search.state
    is_whole = stop.is_reached

    def judge(step: int) -> _Judged:
        """The point after so many steps, estimated from fresh noise. A search that was cut gets only a brief look."""
        params = chain.params(state.path[step])
        model = chain.build(params)
        final_rtol, final_atol = goal.tolerance_near(state.means, params)
        final = estimate(
            model,
            with_params(f, params),
            at=at,
            y0=y0(chain.split.joined(params)) if callable(y0) else y0,
            discount=discount,
            cumulative=cumulative,
            rtol=final_rtol,
            atol=final_atol,
            seed=noise.fold(words, 0),
            method=method,
            max_seconds=max(driver.seconds_left, _LAST_LOOK) if is_whole else _LAST_LOOK,
            checkpoint=f"{checkpoint}.{step}" if checkpoint and is_whole else None,
            progress=progress,
        )
        value = final.value if objective is None else goal.value(jax.tree.map(jnp.asarray, final.value), params)
        return _Judged(step, model, _with_users_limit(final, stop, driver), np.asarray(value, float).item())

    notes = (*state.notes(search.steps), *_one_sided_notes(chain, start))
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
    about_constraints: Stored = {}
    if constraints is not None:
        weights = np.full(1, np.nan) if state.multipliers is None else state.multipliers.mean_weights
        about_constraints = dict(_constraints_at(search.descent, end, final, weights))
        notes += about_constraints.pop("notes")
    return OptimizeResult(
        **about_constraints,
        stationary=is_flat(state.slopes) if is_whole and best.steps == state.steps else None,
        params=chain.as_given(chain.split.joined(chain.params(end))),
        model=best.model,
        final=final,
        value=best.value,
        history=Table([dict(row) for row in state.history]),
        trajectory=chain.as_given(chain.tree(np.array(state.path))),
        notes=(*notes, *_simulation_notes(best.model, simulated)),
        simulated=simulated,
        cause=final.cause if is_whole else stop.cause,
        changes=Table.of_columns({"parameter": names, "start": start.tolist(), "end": end.tolist()}),
    )
