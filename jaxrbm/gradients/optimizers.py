"""Turns a noisy gradient into a move by an optax optimiser, and keeps the move safe."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxrbm.errors import InputError
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions.traces import as_array
from jaxrbm.gradients.chain import Chain
from jaxrbm.identity import Identity, digest
from jaxrbm.model.rbm import require_steady_state, stability_of
from jaxrbm.shapes import Document, Parameters, PerStation, PyTree, Stored

if TYPE_CHECKING:
    import optax

Evaluate = Callable[[Parameters], tuple[float, Parameters]]  # the objective and its gradient, on one step's noise

_FIRST_STEP = 0.1  # of each parameter
_LEAST_SCALE = 0.3  # of its start, so that a parameter can pass through 0
_HALVINGS = 24
_NUDGE = 0.01  # of each parameter, for a second derivative by differences


def _flat(tree: object) -> Parameters:
    """The numbers of a tree as one vector."""
    return np.asarray(ravel_pytree(tree)[0], float)


def _default_optimizer(chain: Chain, start: Parameters, steps: int | None) -> optax.GradientTransformation:
    """Adam with a cosine decay, whose steps are relative to each parameter as it then is.

    Its memory is short, because a search has only some dozens of steps. With no `steps`, the rounds decay it.
    """
    import optax

    least = chain.params(_LEAST_SCALE * np.where(start != 0, np.abs(start), np.abs(start).max() or 1))

    def relative(updates: PyTree, params: PyTree) -> PyTree:
        return jax.tree.map(lambda update, now, floor: update * jnp.maximum(abs(now), floor), updates, params, least)

    rate = _FIRST_STEP if steps is None else optax.cosine_decay_schedule(_FIRST_STEP, steps)
    adam = optax.adam(rate, b1=0.7, b2=0.9, eps=1e-30)
    return optax.chain(adam, optax.stateless(relative))


class StepperState(NamedTuple):
    """What an optimiser remembers between steps.

    Attributes:
        own: the optax optimiser's state.
        slow: the slow parameters that Lookahead keeps beside the fast ones, at which gradients are taken.
        not_finite: the steps so far whose update held NaN or infinity.
    """

    own: optax.OptState
    slow: Parameters | None = None
    not_finite: int = 0

    def to_dict(self) -> Document:
        leaves = [as_array(leaf) for leaf in jax.tree.leaves(self.own)]
        return {"state": leaves, "slow": self.slow, "not_finite": self.not_finite}

    def restored(self, stored: Stored) -> StepperState:
        """The state whose `to_dict` gave `stored`. This one shows the form of the optimiser's own."""

        def like(leaf: jax.Array, kept: np.ndarray) -> jax.Array:
            is_key = jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)
            return jax.random.wrap_key_data(jnp.asarray(kept)) if is_key else jnp.asarray(kept)

        leaves, structure = jax.tree.flatten(self.own)
        own = jax.tree.unflatten(structure, list(map(like, leaves, stored["state"])))
        return StepperState(own, stored["slow"], stored["not_finite"])


class Stepper:
    """An optax optimiser, which is given whatever further arguments it wants.

    Attributes:
        optimizer: the user's, or the library's own if `is_default`.
        first_state: its state at the `start`.
    """

    def __init__(
        self, chain: Chain, optimizer: optax.GradientTransformation | None, start: Parameters, steps: int | None
    ):
        import optax

        if optimizer is not None and not hasattr(optimizer, "update"):
            raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.01), not {optimizer!r}")
        self.chain = chain
        self.is_default = optimizer is None
        self.optimizer = optax.with_extra_args_support(optimizer or _default_optimizer(chain, start, steps))
        # One compiled update, where each of its operations would otherwise be compiled and called alone.
        self._compiled: Callable[..., tuple[optax.Updates, optax.OptState]] | None = quick_jit(self.optimizer.update)
        own = self.optimizer.init(chain.params(start))
        self.first_state = StepperState(own, slow=start if isinstance(own, optax.LookaheadState) else None)

    def identity(self, start: Parameters) -> Identity:
        """What tells this optimiser from another: the form of its state, and its first moves on a bowl."""

        def bowl(x: Parameters) -> tuple[float, Parameters]:
            return float(np.sum((x - start - 1) ** 2)), 2 * (x - start - 1)

        state = self.first_state
        moves = []
        for _ in range(3):
            move, state = self.move(state, start, *bowl(start), bowl)
            moves.append(move[:32])
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.first_state.own)]
        probes = np.concatenate(moves)
        return Identity(digest(repr(shapes)), probes=np.array([probes, 1e-5 * np.abs(probes)]))

    def move(
        self, state: StepperState, x: Parameters, value: float, slope: Parameters, evaluate: Evaluate
    ) -> tuple[Parameters, StepperState]:
        """The move from `x` that the optimiser asks for, and its next state. An entry that is not finite is 0."""
        import optax

        chain = self.chain
        gradient = chain.params(slope)
        params = chain.params(x)
        slow = state.slow
        if slow is not None:
            params = optax.LookaheadParams(params, chain.params(slow))
        try:
            updates, own = self._compiled(gradient, state.own, params)  # type: ignore[misc]
        except Exception:  # it wants more arguments, or cannot be traced
            self._compiled = None
            updates, own = self._update_on_host(gradient, state.own, params, value, _on_host(chain, evaluate))
        if slow is not None:
            slow = slow + _flat(updates.slow)
            updates = updates.fast
        move = _flat(updates)
        not_finite = state.not_finite + (not np.isfinite(move).all())
        return np.where(np.isfinite(move), move, 0), StepperState(own, slow, not_finite)

    def _update_on_host(
        self,
        gradient: optax.Updates,
        own: optax.OptState,
        params: optax.Params,
        value: float,
        objective: Callable[..., jax.Array],
    ) -> tuple[optax.Updates, optax.OptState]:
        """The optimiser's update without compiling, and with those further arguments that it takes."""
        offered = {
            "value": jnp.asarray(value, self.chain.dtype),
            "grad": gradient,
            "value_fn": objective,
            "obj_fn": objective,
            "grad_fn": lambda params, _: jax.grad(objective)(params),
        }
        taken = inspect.signature(self.optimizer.update).parameters
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values()):
            offered = {name: argument for name, argument in offered.items() if name in taken}
        with jax.disable_jit():  # so that a line search calls the host with concrete numbers
            try:
                updates, own = self.optimizer.update(gradient, own, params, **offered)
            except (TypeError, AttributeError, NotImplementedError) as error:
                raise InputError(f"this optimiser cannot be driven from the host: {error}") from error
        return updates, own


def _on_host(chain: Chain, evaluate: Evaluate) -> Callable[..., jax.Array]:
    """The objective as a JAX function with two derivatives, for optimisers that ask for more than a gradient."""

    def at(x: Parameters) -> tuple[float, Parameters]:
        with jax.disable_jit(False):
            return (np.inf, 0 * x) if _margins(chain, x) is None else evaluate(x)

    @jax.custom_jvp
    def both(params: PyTree) -> tuple[jax.Array, PyTree]:
        value, slope = at(_flat(params))
        return jnp.asarray(value, chain.dtype), chain.params(slope)

    @both.defjvp
    def differences(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        """The change of the value and of the gradient along a direction, from two points on the same noise."""
        x, direction = _flat(primals), _flat(tangents)
        length = _NUDGE * (np.abs(x).max() or 1) / (np.abs(direction).max() or 1)
        (above, rising), (below, falling) = at(x + length * direction), at(x - length * direction)
        change = jnp.asarray((above - below) / (2 * length), chain.dtype)
        return both(*primals), (change, chain.params((rising - falling) / (2 * length)))

    objective = jax.custom_vjp(lambda params: both(params)[0])
    objective.defvjp(both, lambda slope, weight: (jax.tree.map(lambda leaf: weight * leaf, slope),))
    # A line search insists on handing on the arguments that are meant for other optimisers.
    return lambda params, obj_fn=None, grad_fn=None: objective(params)


def _margins(chain: Chain, x: Parameters) -> PerStation | None:
    """The stability margins, or None where the model is not valid. From a given start, no margin is needed."""
    if chain.is_timed:
        return np.zeros(1) if chain.is_valid(x) else None
    try:
        require_steady_state(model := chain.at(x)[1])
        return stability_of(model).margins
    except InputError:
        return None


def safe_share(chain: Chain, x: Parameters, target: Parameters) -> float:
    """The largest of 1, 1/2, ... of a move that keeps the model valid and half of every stability margin."""
    margins = _margins(chain, x)
    assert margins is not None
    for share in 0.5 ** np.arange(_HALVINGS):
        after = _margins(chain, x + share * (target - x))
        if after is not None and np.all(after >= margins / 2):
            return float(share)
    return 0.0
