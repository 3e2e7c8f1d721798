"""What `gradient`, `optimize` and `expectation` check before they trust the derivative of a path."""

import contextlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.errors import first_fault
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.smoothing import PathsFail
from jaxrbm.estimators.problems.trial_states import states_between
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.execution.devices import quick_jit
from jaxrbm.execution.driver import Driver
from jaxrbm.functions.observable import Observable
from jaxrbm.functions.outputs import flattened
from jaxrbm.functions.shards import varying_with
from jaxrbm.gradients import jumps
from jaxrbm.gradients.chain import Chain
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, functions_of, is_shifted
from jaxrbm.paths.dynamics import Dynamics, domain_of, dynamics_of
from jaxrbm.paths.observer import Transient
from jaxrbm.shapes import Accuracy, Flag, UserFunction

SMOOTH_IT = (
    "Paths can differentiate weighted sums of events in f, such as (y > 1).mean() or jaxrbm.indicator(y[0] - 1), and "
    "anything that is made continuous, for example with jax.nn.sigmoid."
)
_JUMP = "{} has a jump, and the derivative of a path misses what a jump contributes"
_MOVING_JUMP = "{} has a jump at a time that moves with the parameters, which the derivative of a path misses"
_STEEP_NOISE = (
    "the noise vanishes at a face that paths come near, where the derivative of a path has an infinite variance or "
    "a wrong mean"
)
_ONLY_IN_GRADIENT = f"{SMOOTH_IT} jaxrbm.gradient also takes any other jump, by differences."

_Guarded = tuple[Array, dict[str, Observable], Array, RBM | None]

_RAREST = 1e-5  # below this probability a gradient by paths takes hours
_TRIED_STATES = 4096

_jumps_on = quick_jit(jumps.jumps_on)


def _at_steep_faces(dynamics: Dynamics) -> Flag:
    return dynamics.at_faces().foil_derivatives


_foils_derivatives = quick_jit(_at_steep_faces)


def _horizon(problem: Problem) -> float:
    """The last time at which the problem's drift is read, if it depends on the time."""
    return problem.scales.relaxation_time  # up to a finite horizon, the two are the same


def _walk_for(f: Observable, problem: Problem) -> jumps.Segments:
    """The segments across the problem's states on which this f or drift is searched."""
    states = problem.typical_states(jumps.corners_for(f, problem.model.dim))
    domain = problem.domain if is_shifted(problem.model) or f is problem.model.volatility else None
    return jumps.across_states(states, _horizon(problem), domain).astype(problem.model.dtype)


def refuse_jumps(problem: Problem, way_out: str = _ONLY_IN_GRADIENT) -> None:
    """Refuse an f, a drift or a factor that is found to jump as the state changes, or to be too steep at a face."""
    if problem.model.volatility is not None and _foils_derivatives(problem.dynamics):
        raise PathsFail(_STEEP_NOISE, "jaxrbm.gradient takes it by differences.")
    for name, f in ({"f": problem.observable} | functions_of(problem.model)).items():
        if not jumps.may_jump_in_state(f):
            continue
        if jumps.is_stepped(f) or _jumps_on(f, _walk_for(f, problem)):
            raise PathsFail(_JUMP.format(name), way_out)


def has_steep_root(problem: Problem) -> bool:
    """Whether f is found to take a low power of something that passes 0 inside the state space."""
    f = problem.observable
    if not jumps.has_low_power(f):
        return False
    least_kept = np.zeros((), problem.model.dtype)
    return bool(_jumps_on(f, _walk_for(f, problem), least_kept))


def moves_jump_of_f(problem: Problem) -> bool:
    """Whether f compares the time with a parameter, and was seen to jump at some time."""
    f = problem.observable
    moving = [False] * len(f.constants) + [True] * len(jax.tree.leaves(f.params))
    return f.reads_time and jumps.may_jump_at_moving_time(f, moving) and bool(problem.scales.jumps)


def refuse_moving_jumps(problem: Problem, chain: Chain) -> None:
    """Refuse an f, a drift or a factor that compares the time with a parameter, and jumps at some time."""
    if moves_jump_of_f(problem):
        raise PathsFail(_MOVING_JUMP.format("f"))
    if not problem.dynamics.functions:
        return
    for (name, moving), function in zip(chain.moving_in_functions.items(), problem.dynamics.functions):
        if not jumps.may_jump_at_moving_time(function, moving):
            continue
        cells = jumps.across_times(problem.typical_states(2), _horizon(problem))
        if problem.timing.jumps or problem.scales.jumps or _jumps_on(function, cells.astype(problem.model.dtype)):
            raise PathsFail(_MOVING_JUMP.format(name))


def rough_job_if_rare(problem: Problem, f: UserFunction | None, atol: Accuracy) -> Job | None:
    """A finished rough estimate of a long-run probability that typical states hardly meet, or else None."""
    if not problem.observable.has_margin or not problem.timing.forgets_start:
        return None
    hits = (problem.event_margins(problem.typical_states(_TRIED_STATES)) > 0).sum(axis=1)
    if hits.min() > 3:
        return None
    rough = make_job(pose(problem.model, f, problem.seed), None, rtol=0.5, atol=atol)
    Driver.current().finish(rough, is_aside=True)
    return rough


def refuse_rare(problem: Problem, f: UserFunction | None, atol: Accuracy) -> None:
    """Refuse a long-run probability that plain paths would take too long to see, unless `atol` is given."""
    if np.any(flattened(atol)):
        return
    rough = rough_job_if_rare(problem, f, atol=_RAREST / 5)
    if rough is not None and np.min(rough.summary().value) < _RAREST:
        raise PathsFail(
            f"the event is too rare for the derivative of a path: its probability is under {_RAREST:g}",
            "jaxrbm.gradient takes it by differences.",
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
    value: Array, given: tuple[RBM, Observable, Transient | None], starts: Float[Dense, "2 d"], horizon: float
) -> Array:
    """`refuse_jumps` for a `value` that JAX may differentiate. The search is between these starts, up to the horizon.

    Differentiating the result raises an error. If only the run can show the jump, the derivative is NaN.
    """
    model, f, _ = given
    named = {"f": f} | functions_of(model)
    suspects = {name: g for name, g in named.items() if g.reads_time or jumps.may_jump_in_state(g)}
    if not suspects and model.volatility is None:
        return value
    faces = model if is_shifted(model) or model.volatility is not None else None
    # Through this 0, a NaN reaches even the numbers that f reads only in its jump.
    floats = [x for x in jax.tree.leaves(given) if is_traced(x) and jnp.issubdtype(x.dtype, jnp.floating)]
    value += sum(0 * jnp.tanh(x).sum().astype(value.dtype) for x in floats)
    if is_traced(starts):
        return _guard(None, horizon)(value, suspects, starts, faces)
    return _guard(np.asarray(starts), horizon)(value, suspects, None, faces)


_jumps_on_when_traced = bounded_jit(jumps.jumps_on, Size.FOLD)


def _nan_if_it_jumps(f: Observable, segments: jumps.Segments, message: str) -> Array:
    """1, unless f jumps on these segments. Then it raises the message, or gives NaN if that is not yet known."""
    with contextlib.nullcontext() if is_traced((f, segments)) else jax.ensure_compile_time_eval():
        found = jumps.is_stepped(f) or _jumps_on_when_traced(f, varying_with(f, segments))
    if not is_traced(found) and found:
        raise PathsFail(message, _ONLY_IN_GRADIENT)
    return jnp.where(found, jnp.nan, 1)


def _nan_if_too_steep(model: RBM) -> Array:
    """1, unless the model's noise foils derivatives. Then it raises an error, or gives NaN if that is not yet known."""
    found = _at_steep_faces(dynamics_of(model))
    if not is_traced(found) and found:
        raise PathsFail(_STEEP_NOISE, "jaxrbm.gradient takes it by differences.")
    return jnp.where(found, jnp.nan, 1)


def _guard(known: np.ndarray | None, horizon: float) -> Callable[..., Array]:
    """The identity, whose derivative looks for jumps. Starts that are `known` let it raise an error under jit too."""

    @jax.custom_jvp
    def guarded(value: Array, suspects: dict[str, Observable], starts: Array | None, model: RBM | None) -> Array:
        """`model` is given unless its states are those above 0 and its noise is constant."""
        return value

    def look(primals: _Guarded, tangents: _Guarded) -> tuple[Array, Array]:
        value, suspects, given, model = primals
        starts = given if known is None else known
        factor = jnp.ones((), value.dtype)
        domain = None if model is None or not suspects else domain_of(model)[0]
        if model is not None and model.volatility is not None:
            factor *= _nan_if_too_steep(model)
        for name, f in suspects.items():
            states = states_between(starts, jumps.corners_for(f, starts.shape[1]))  # type: ignore[arg-type]
            if domain is not None:
                states = domain.inside(jnp.asarray(states, value.dtype))  # type: ignore[arg-type]
            if jumps.may_jump_in_state(f):
                walk = jumps.across_states(states, horizon, domain).astype(value.dtype)
                factor *= _nan_if_it_jumps(f, walk, _JUMP.format(name))
            changes = jax.tree.leaves((tangents[1][name].constants, tangents[1][name].params))
            if jumps.may_jump_at_moving_time(f, [not isinstance(change, SymbolicZero) for change in changes]):
                factor *= _nan_if_it_jumps(
                    f, jumps.across_times(states, horizon).astype(value.dtype), _MOVING_JUMP.format(name)
                )
        change = jnp.zeros_like(value) if isinstance(tangents[0], SymbolicZero) else tangents[0]
        return value, factor * change

    guarded.defjvp(look, symbolic_zeros=True)
    return guarded
