"""From concrete models to their dynamics, for one model or for many."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrbm.execution.devices import on_the_host, quick_jit
from jaxrbm.model import stacks
from jaxrbm.model.matrices import LowRank
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import RBM, polynomial_of
from jaxrbm.paths.dynamics import Dynamics, dynamics_of

_BLOCK = 64  # models in every call of the program for many. Fewer are not worth compiling it


def _of_one(differentiable: bool, model: RBM, fitted: Polynomial | None) -> Dynamics:
    return dynamics_of(model, differentiable, fitted)


def _of_each(stack: RBM) -> Dynamics:
    """One model after another, which gives the very numbers that a single model gets."""
    dynamics: Dynamics = jax.lax.map(dynamics_of, stack)
    return dynamics


_prepare_one = quick_jit(_of_one, static=1)
_prepare_block = quick_jit(_of_each)


def prepare(model: RBM, differentiable: bool = False) -> Dynamics:
    """The dynamics of a concrete model. Only a low-rank covariance has another form when it is `differentiable`."""
    return _prepare_one(differentiable and isinstance(model.covariance, LowRank), model, polynomial_of(model))


def prepare_many(models: Sequence[RBM]) -> Dynamics:
    """The dynamics of small models of one shape, as a stack. The host works them out, so they wait for no launch."""
    count = len(models)
    with on_the_host():
        if count < _BLOCK:
            return stacks.stacked([prepare(model) for model in models])
        stack = stacks.stacked(models)
        places = np.minimum(np.arange(-(-count // _BLOCK) * _BLOCK), count - 1).reshape(-1, _BLOCK)
        blocks = [_prepare_block(jax.tree.map(lambda leaf, own=own: leaf[own], stack)) for own in places]
    dynamics: Dynamics = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)
    return dynamics
