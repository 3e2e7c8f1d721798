"""Events: comparisons whose two sides the estimators can see."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple, overload

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

Score = Callable[[Array], Array]


class Event(NamedTuple):
    holds: Array
    score: Array
    threshold: ArrayLike


_seen: contextvars.ContextVar[list[Event] | None] = contextvars.ContextVar("events", default=None)


@contextlib.contextmanager
def recorded() -> Iterator[list[Event]]:
    """The events that `exceeds` makes within the block."""
    events: list[Event] = []
    token = _seen.set(events)
    try:
        yield events
    finally:
        _seen.reset(token)


@overload
def exceeds(score: Score, threshold: ArrayLike) -> Score: ...


@overload
def exceeds(score: ArrayLike, threshold: ArrayLike) -> Array: ...


def exceeds(score: Score | ArrayLike, threshold: ArrayLike) -> Score | Array:
    """The event `score > threshold`, whose mean is its probability.

    An f that returns an event can be differentiated, by the threshold too, and a rare one is reached by weighted
    ensembles. A plain comparison is recognised as well, wherever this library can read JAX's trace of it.

    Args:
        score: a number or an array that f has worked out from the state. Given a function of the state
            instead, `exceeds` returns the f.
        threshold: a number, or an array that broadcasts with the score.

    Examples:
        >>> import jaxrbm
        >>> tail = jaxrbm.estimate(jaxrbm.families.one_dimensional(), lambda y: exceeds(y[0], 1.0), rtol=0.03)
        >>> round(float(tail.value), 1)
        0.1
        >>> bool(exceeds(jnp.sum, 5.0)(jnp.array([2.0, 4.0])))
        True
    """
    if callable(score):
        return lambda y: exceeds(score(y), threshold)
    limit = jnp.asarray(threshold) if isinstance(threshold, list | tuple) else threshold
    holds = jnp.asarray(score) > limit
    if (events := _seen.get()) is not None:
        events.append(Event(holds, jnp.asarray(score), limit))
    return holds


def indicator(x: ArrayLike) -> Array:
    """1 where `x > 0`, and else 0, as floats. A weighted sum of these has a derivative, as `exceeds` has.

    A plain comparison that is used as a number, as in `(y > 1).mean()`, is smoothed too. A rare tail is reached by
    ensembles only if f returns the comparison or its indicator as it is, and not `1.0 * (y[0] > 8)`.

    Examples:
        >>> indicator(jnp.array([0.5, 2.0]) - 1).tolist()
        [0.0, 1.0]
    """
    x = jnp.asarray(x)
    return (x > 0).astype(jnp.result_type(x, float))
