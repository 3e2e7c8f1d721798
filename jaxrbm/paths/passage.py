"""The first passage of a score to a level: the chance that a path has passed, given the states that it visited.

Between two states a path is taken for a Brownian bridge. If they are a and b short of the level, in units of the noise
that moves the score, then a bridge of length h passes with the chance exp(-2 a b / h).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.functions.observable import Observable
from jaxrbm.model.matrices import structure
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.volatility import Factors
from jaxrbm.shapes import Flag, Scalar, States

Chances = Float[Array, "levels samples"]

_CONFIRMED = 0.97  # of the shortfall, which the score must gain over the distance that is taken for it
_PAST = 1.1  # times that distance, which is surely past the level
_ROUND_OFF_ULPS = 128  # of the score, by which a state on a face may fall short of a level on that face
_OUT_OF_REACH = 3.0  # deviations of a step
_FAR = 1e15  # the distance of a state whose score no noise moves


class Passed(NamedTuple):
    """What some steps add to a path's passage.

    Attributes:
        so_far: the chance that it has passed by their end.
        gain: what they added to that chance.
        wait: the mean time that it spent in them before it passed.
    """

    so_far: Chances
    gain: Chances
    wait: Chances

    def added(self, is_mean: Flag) -> Chances:
        """What the steps add to the time of passage if `is_mean`, and else to its chance."""
        return jnp.where(is_mean, self.wait, self.gain)


def passed_along(
    excess: Observable,
    dynamics: Dynamics,
    states: Float[Array, "visits d samples"],
    began: Scalar,
    h: Scalar,
    so_far: Chances,
) -> Passed:
    """The passage along states that are a step of h apart. `excess` is the score less each level."""
    times = began + h * jnp.arange(len(states), dtype=h.dtype)
    short, distances = jax.vmap(lambda y, time: _shortfall(excess, dynamics, y, time, h))(states, times)
    before = short[:-1]
    after = short[1:]
    by_bridge = jnp.where(h > 0, jnp.exp(-2 * distances[:-1] * distances[1:] / h), 0)
    chances = jnp.where((before <= 0) | (after <= 0), 1, by_bridge)
    chances = jnp.where(jnp.isnan(before) | jnp.isnan(after), jnp.nan, chances)

    def step(passed: Passed, own: tuple[Chances, Array]) -> tuple[Passed, None]:
        chance, began_short = own
        left = 1 - passed.so_far
        gain = left * chance
        wait = jnp.where(began_short, h * (left - gain / 2), 0)
        return Passed(jnp.where(chance == 1, 1, passed.so_far + gain), passed.gain + gain, passed.wait + wait), None

    nothing = jnp.zeros_like(so_far)
    return lax.scan(step, Passed(so_far, nothing, nothing), (chances, before > 0))[0]


def _shortfall(excess: Observable, dynamics: Dynamics, y: States, time: Scalar, h: Scalar) -> tuple[Chances, Chances]:
    """How far the score is short of each level, and how far the state is from there in units of its noise.

    The distance is guessed from the score's slope, corrected once, and checked. A score may be steep far from the
    level. So where the check fails, the state counts as too far for a bridge, and shorter steps find the passage.
    So it does where a face stands between the state and the level.
    """
    times = jnp.full(y.shape[1], time, y.dtype)
    values, pull = jax.vjp(lambda y: excess(y, 1.0, times=times), y)
    (slopes,) = pull(jnp.zeros_like(values).at[0].set(1))  # all the levels share one score
    speed, direction = _noise_along(dynamics, y, times, jnp.nan_to_num(slopes, posinf=0, neginf=0))

    def gained_at(states: States) -> Float[Array, " samples"]:
        """What the score gains from y to these states. One level tells it for all."""
        return excess(states, 1.0, times=times)[0] - values[0]

    def gained(distances: Chances) -> Chances:
        """What the score gains over each of these distances."""
        return jax.vmap(lambda own: gained_at(y + own[None] * direction))(distances)

    def is_walled_off(short: Float[Array, " samples"], distances: Float[Array, " samples"]) -> Array:
        """Whether a move past one level leaves the domain, and is short of that level once it is put back.

        Beside a corner it may slide on along the face, so a second move must gain nothing.
        """
        move = _PAST * distances[None] * direction
        leaves = jnp.any(dynamics.domain.distances(y + move) < 0, axis=0)
        first = dynamics.domain.strictly_inside(y + move)
        second = dynamics.domain.strictly_inside(first + move)
        by_first, by_second = gained_at(first), gained_at(second)
        size = jnp.sum(jnp.abs(slopes * first), axis=0) + jnp.abs(short)
        of_reading = 2 * jnp.abs(values[0])  # a gain is the difference of two such numbers
        round_off = float(np.finfo(y.dtype).eps) * (_ROUND_OFF_ULPS * size + of_reading)
        is_stuck = jnp.abs(by_second - by_first) <= round_off
        return jnp.asarray(leaves & (by_first < short - round_off) & is_stuck)

    short = -values
    guess = jnp.where(speed[None] > 0, short / jnp.where(speed > 0, speed, 1)[None], _FAR)
    corrected = guess * jnp.clip(jnp.nan_to_num(short / gained(guess), nan=1), 0.5, 2)
    fails = gained(corrected) < _CONFIRMED * short  # NaN is no failure, since the way may end just beyond a face
    fails |= jax.vmap(is_walled_off)(short, corrected)
    return short, jnp.where(fails, jnp.maximum(corrected, _OUT_OF_REACH * jnp.sqrt(h)), corrected)


def _noise_along(
    dynamics: Dynamics, y: States, times: Array, slopes: States
) -> tuple[Float[Array, " samples"], States]:
    """How fast a unit of noise moves a score with these slopes at the most, and how that noise moves the state."""
    mix: Callable[[Array], States]
    if dynamics.volatility is None:
        mix = structure(dynamics.factor).apply
        sources = dynamics.factor.shape[1]
    else:
        mix = Factors.at(dynamics.volatility, dynamics.domain, y, times).times
        sources = dynamics.shock_rows
    (loadings,) = jax.vjp(mix, jnp.zeros((sources, y.shape[1]), y.dtype))[1](slopes)
    speed = jnp.sqrt(jnp.sum(loadings**2, axis=0))
    return speed, mix(loadings / jnp.where(speed > 0, speed, 1)[None])
