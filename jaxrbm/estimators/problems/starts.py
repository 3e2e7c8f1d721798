"""Checks of a user's starts `y0` and times `at`."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.limits import MOST_TIMES, check_containers
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, is_traced
from jaxrbm.model.geometry import as_scipy
from jaxrbm.model.labels import are_positions, is_pandas
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, is_shifted

_ON_A_FACE = 2e-6  # of the size of its terms, by which a distance may be below 0


class HasDraws(Protocol):
    @property
    def Y(self) -> Float[np.ndarray, "n d"]: ...


Start = Numbers | MatrixLike | HasDraws


def check_states(
    y0: Start | None, model: RBM, names: Sequence[str] | None = None, in_box: bool = True
) -> Float[Dense, "states d"]:
    """A user's start as rows of states. It may be a number, a state, several states, or a `sample`.

    None stands for 0, or for the nearest state within the model's bounds.

    Args:
        names: of the stations, by which a Series or a DataFrame is aligned.
        in_box: whether a state above the model's upper bounds is refused.
    """
    if y0 is None:
        return _default_start(model)
    numbers = _aligned(y0, names) if is_pandas(y0) else getattr(y0, "Y", y0)
    given = as_array("y0", numbers)
    d = model.dim
    last_axes = ((), (d,), (1,)) if is_traced(given) else ((), (d,))
    if given.ndim > 2 or given.shape[-1:] not in last_axes or not given.size:
        raise InputError(f"y0 must be a number or have shape ({d},) or (states, {d}), but has shape {given.shape}")
    shape = (len(given) if given.ndim == 2 else 1, d)
    if is_traced(given):
        return jnp.broadcast_to(given, shape).astype(model.dtype)

    def entry(index: int) -> str:
        place = f"{index // d}, {index % d}" if given.ndim == 2 else str(index)
        return f"y0[{place}] is {states.flat[index]:g}"

    states = np.broadcast_to(np.asarray(given, float), shape)
    is_allowed = np.isfinite(states) & ((states >= 0) | is_shifted(model))
    if (fault := first_fault(~is_allowed)) is not None:
        raise InputError(f"{entry(fault)}, and a start must be finite{'' if is_shifted(model) else ' and at least 0'}")
    largest = float(np.finfo(model.dtype).max)
    if (fault := first_fault(states > largest)) is not None:
        raise InputError(f"{entry(fault)}, and {model.dtype} holds at most {largest:.3g}. Use a larger unit.")
    states = states.astype(model.dtype)
    if in_box and model.upper is not None and not is_traced(model.upper):
        upper = np.asarray(model.upper)
        if (fault := first_fault(states > upper)) is not None:
            raise InputError(f"{entry(fault)}, above its upper bound of {upper[fault % d]:g}")
    if model.lower is not None and not is_traced(model.lower):
        lower = np.asarray(model.lower)
        if (fault := first_fault(states < lower)) is not None:
            raise InputError(f"{entry(fault)}, below its lower bound of {lower[fault % d]:g}")
    if (crossed := _crossed_face(model, states)) is not None:
        which = f"y0[{crossed[0]}]" if given.ndim == 2 else "y0"
        raise InputError(f"{which} is outside the domain: it has normals @ y < offsets in row {crossed[1]}")
    return states


def _default_start(model: RBM) -> Float[Dense, "1 d"]:
    zeros = np.zeros((1, model.dim), model.dtype)
    if _crossed_face(model, zeros) is not None:
        raise InputError("give a start as y0=, since the usual one, 0, is outside this domain")
    if model.lower is None:
        return zeros
    if is_traced((model.lower, model.upper)):
        return jnp.clip(zeros, model.lower[None], None if model.upper is None else model.upper[None])
    return np.asarray(np.clip(zeros, *jax.device_get((model.lower, model.upper))))


def _crossed_face(model: RBM, states: Float[np.ndarray, "states d"]) -> tuple[int, int] | None:
    """The first state that lies beyond a face of the model's polyhedron by more than round-off, and that face."""
    domain = model.domain
    if domain is None or is_traced((domain.normals, domain.offsets)):
        return None
    normals = as_scipy(domain.normals)
    offsets = np.asarray(domain.offsets, float)[:, None]
    round_off = _ON_A_FACE * (abs(normals) @ np.abs(states.T) + np.abs(offsets))
    fault = first_fault((normals @ states.T - offsets < -round_off).T)
    return None if fault is None else divmod(fault, domain.faces)


def _aligned(y0: Start, names: Sequence[str] | None) -> object:
    """A Series or a DataFrame with its stations in the model's order, if both have names for them."""
    labels = getattr(y0, "columns", getattr(y0, "index", None))
    if labels is None or not names or are_positions(labels):
        return y0
    if set(labels) != set(names):
        raise InputError(f"y0 must be labelled with the model's names, and differs in {set(labels) ^ set(names)}")
    return y0[list(names)]  # type: ignore[index,call-overload]


def check_times(at: Numbers) -> Float[np.ndarray, "*times"]:
    """A user's time or times as an array of the same shape."""
    check_containers("at", at)
    if is_traced(at):
        raise InputError("at must be concrete: the steps are laid out by it")
    as_array("at", at)  # which refuses what is no number
    times = np.asarray(at, float)
    if times.ndim > 1 or not 0 < times.size <= MOST_TIMES:
        held = f"has shape {times.shape}" if times.size else "is empty"
        raise InputError(f"at must be one time or an array of 1 to {MOST_TIMES:,} times, but {held}")
    if (fault := first_fault(~(np.isfinite(times) & (times >= 0)))) is not None:
        raise InputError(f"at holds the time {times.flat[fault]:g}, and a time must be finite and at least 0")
    return times


def refuse_times(name: str, options: Mapping[str, object]) -> None:
    """Refuse `at` among the options of the function `name`, whose formulas are those of the steady state."""
    if options.get("objective") is not None:
        raise InputError(f"{name} takes no objective=. For a function of means, use estimate(model, f, objective=).")
    if options.get("at") is not None or options.get("discount") is not None or options.get("cumulative"):
        raise InputError(f"{name} is about the steady state. For finite times, use estimate(model, f, at=times).")
