"""What `gradient`, `optimize` and `expectation` check before they trust the derivative of a path."""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.problems.finite_scales import drift_in_time
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import Problem, states_between
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.execution.driver import Driver
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.outputs import flattened
from jaxrbm.gradients import jumps
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, depends_on_time
from jaxrbm.paths.loops import varying_with
from jaxrbm.paths.observer import Transient
from jaxrbm.shapes import Accuracy, UserFunction

_RAREST = 1e-5  # below this probability a gradient takes hours
_TRIED_STATES = 4096


def refuse_jumps(problem: Problem) -> None:
    """Refuse an f or a drift that jumps as the state changes."""
    if jumps.has_jump(problem):
        raise InputError(jumps.JUMP_MESSAGE)


def refuse_moving_jumps(derivatives: Derivatives) -> None:
    """Refuse a drift that jumps at a time which the parameters move."""
    problem = derivatives.problem
    if not depends_on_time(problem.model) or not problem.scales.jumps:
        return
    chain = derivatives.chain
    point = derivatives.point
    horizon = problem.scales.relaxation_time  # up to a finite horizon, the two are the same
    nearby = point + np.random.default_rng(0).uniform(0.005, 0.01, len(point)) * np.where(point, point, 1)
    steering = chain.dynamics(chain.params(nearby), derivatives.fitted).steering
    moved = drift_in_time(functools.partial(problem.drift, steering=steering), problem.scales.starts[1], horizon)
    for jump in moved.jumps:
        if np.abs(np.array(problem.scales.jumps) - jump).min() > 1e-5 * horizon:
            raise InputError(
                f"the drift has a jump near the time {jump:.3g} that moves with the parameters, which the derivative "
                "of a path misses. Make it continuous, for example with jax.nn.sigmoid."
            )


def refuse_rare(problem: Problem, f: UserFunction | None, atol: Accuracy) -> None:
    """Refuse a long-run probability that plain paths would take too long to see, unless `atol` is given."""
    is_smoothed_event = problem.observable.width is not None
    if not is_smoothed_event or not problem.timing.forgets_start or np.any(flattened(atol)):
        return
    hits = (problem.event_margins(problem.typical_states(_TRIED_STATES)) > 0).sum(axis=1)
    if hits.min() > 3:
        return
    rough = make_job(pose(problem.model, f, problem.seed), None, rtol=0.5, atol=_RAREST / 5)
    Driver.current().finish(rough, is_aside=True)
    if np.min(rough.summary().value) < _RAREST:
        raise InputError(
            f"the event is too rare for a gradient: its probability is under {_RAREST:g}. Derivatives follow plain "
            "paths, and the weighted ensembles that reach rare events have none. Take differences of tail_probability."
        )


def about_one_sided(chain: Chain, one_sided: Bool[np.ndarray, " parameters"]) -> str:
    """What to say of the parameters that `Chain.one_sided` found, or the empty string."""
    if (index := first_fault(one_sided)) is None:
        return ""
    return (
        f"{one_sided.sum()} of the parameters, {chain.name(index)} first, add variance in a direction that has none. "
        "Only a one-sided derivative exists there, which paths cannot give"
    )


def unless_it_jumps(
    value: Array, given: tuple[RBM, Observable, Transient | None], starts: Float[Dense, "2 d"]
) -> Array:
    """`refuse_jumps` for a `value` that JAX may differentiate. The search for jumps is between these starts.

    Differentiating the result raises an error. If only the run can show the jump, the derivative is NaN.
    """
    model, f, _ = given
    suspects = [g for g in (f, model.steering) if g is not None and (jumps.is_stepped(g) or jumps.may_jump(g))]
    if not suspects:
        return value
    # Through this 0, a NaN reaches even the numbers that f reads only in its jump.
    floats = [x for x in jax.tree.leaves(given) if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)]
    value += sum(0 * jnp.tanh(x).sum().astype(value.dtype) for x in floats)
    if is_traced(starts):
        return _guard(None)(value, suspects, starts)
    return _guard(np.asarray(starts))(value, suspects, None)


_jumps_on = bounded_jit(jumps.jumps_on, Size.FOLD)


def _guard(known: np.ndarray | None) -> Callable[..., Array]:
    """The identity, whose derivative looks for jumps. Starts that are `known` let it raise an error under jit too."""

    @jax.custom_jvp
    def guarded(value: Array, suspects: list[Observable], starts: Array | None) -> Array:
        return value

    @guarded.defjvp
    def look(primals: tuple[Array, list[Observable], Array], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value, suspects, given = primals
        starts = given if known is None else known
        factor = jnp.ones((), value.dtype)
        for f in suspects:
            walk = jumps.walk_through(states_between(starts, jumps.corners_for(f, starts.shape[1])), value.dtype)  # type: ignore[arg-type]
            with contextlib.nullcontext() if is_traced((f, walk)) else jax.ensure_compile_time_eval():
                found = jumps.is_stepped(f) or _jumps_on(f, varying_with(f, walk))
            if not is_traced(found) and found:
                raise InputError(jumps.JUMP_MESSAGE)
            factor = jnp.where(found, jnp.nan, factor)
        return value, factor * tangents[0]

    return guarded
