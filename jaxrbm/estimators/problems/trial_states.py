"""The states and rates of pushing at which a user's function is tried, and what is read from it there."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.functions.observable import Observable
from jaxrbm.model.scales import Scales
from jaxrbm.shapes import Columns, States


def states_between(starts: Float[np.ndarray, "2 d"], count: int) -> Columns:
    """Seeded states, most of which lie between a low and a high start. The starts may be traced."""
    low, high = starts[:, :, None]
    states: Columns = low + (high - low) / 3 * np.random.default_rng(0).exponential(size=(len(low), count))
    return states


def push_scale(scales: Scales) -> float:
    """The rate of pushing on a face that paths often reach: the noise of a relaxation time, spread over four."""
    return float(np.sqrt(scales.variance.max() / scales.relaxation_time)) / 2


def check_values(
    values: Float[np.ndarray, "outputs samples"], where: str, allow_infinity: bool = False, name: str = "f"
) -> None:
    """Refuse values of the function `name` that are NaN or infinite. `where` says at which states they were taken."""
    is_bad = np.isnan(values) if allow_infinity else ~np.isfinite(values)
    if is_bad.any():
        output = int(np.argwhere(is_bad)[0, 0])
        kind = "NaN" if np.isnan(values[output]).any() else "infinity or NaN"
        raise InputError(
            f"{name} gives {kind} {where}, in output {output}. It must be finite in all the domain, its faces included."
        )


def mean_jacobian(f: Observable, states: States) -> Float[jax.Array, "outputs d"]:
    """The Jacobian of f, averaged over these states."""

    def mean_after(shift: Float[jax.Array, " d"]) -> Float[jax.Array, " outputs"]:
        return f(states + shift[:, None], 1.0).mean(axis=1)

    d = states.shape[0]
    jacobian = jax.jacfwd if d <= f.size else jax.jacrev
    return jnp.asarray(jacobian(mean_after)(jnp.zeros(d, states.dtype)))
