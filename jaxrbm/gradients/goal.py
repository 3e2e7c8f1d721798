"""What a search asks of the means: an objective to minimise, and constraints to keep."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.errors import InputError
from jaxrbm.estimators.objective import at_means
from jaxrbm.estimators.problems.tolerance import tolerance_for
from jaxrbm.functions.observable import Observable
from jaxrbm.gradients.multipliers import Reading
from jaxrbm.shapes import Accuracy, PerOutput, PyTree, UserFunction

_HALF_WIDTH_IN_STEP_ERRORS = 0.8  # about that of the mean of a round's last steps
_SHARPEST = 1 / 30  # of the half-width that was asked


class Seen(NamedTuple):
    """E f as a step saw it, with its standard errors."""

    means: PerOutput
    errors: PerOutput


class Tangents:
    """The objective and then each constraint at some means, with their slopes.

    Attributes:
        values: the objective's, and then the constraints'.
        by_means, by_params: a row for each of the values.
    """

    def __init__(self, found: tuple[Array, tuple[Array, Array]], means: PerOutput, point: np.ndarray):
        values, (by_means, by_params) = found
        self.values = np.asarray(values, float)
        self.by_means: Float[np.ndarray, "values outputs"] = np.asarray(by_means, float)
        self.by_params: Float[np.ndarray, "values parameters"] = np.asarray(by_params, float)
        self._means = means
        self._point = point

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.values, self.by_means, self.by_params))

    def reading(self, errors: PerOutput, biases: PerOutput, half_widths: PerOutput, asked: PerOutput) -> Reading:
        """The constraints, if the means have these errors, and at last these half-widths, where others were `asked`."""
        through_means = np.abs(self.by_means) @ np.abs(self._means)
        through_params = np.abs(self.by_params) @ np.abs(self._point)
        limit = np.abs(self.values - self.by_means @ self._means)
        size = np.where(self.by_means.any(axis=1), np.maximum(through_means, limit), np.maximum(through_params, limit))
        allowed, asked = (np.abs(self.by_means) @ widths + 1e-4 * size for widths in (half_widths, asked))
        noise = np.sqrt(self.by_means**2 @ errors**2)
        bias = np.abs(self.by_means) @ biases
        stake = float(through_means[0] + through_params[0])
        return Reading(self.values[1:], size[1:], noise[1:], allowed[1:], asked[1:], bias[1:], stake)

    def slack_of_means(self) -> PerOutput:
        """How far each mean is from making a constraint bind. It is 0 for one that the objective reads, or nothing."""
        slopes = np.abs(self.by_means[1:])
        distances = ratio(np.abs(self.values[1:]), slopes.sum(axis=1))
        nearest = np.where(slopes > 0, distances[:, None], np.inf).min(axis=0, initial=np.inf)
        return np.where(np.isfinite(nearest) & (self.by_means[0] == 0) & self.is_finite, nearest, 0)


class Goal:
    """A user's `objective` and `constraints`, which take E f and perhaps the parameters' numbers.

    Args:
        f: shows the shape of E f.
    """

    def __init__(
        self,
        objective: UserFunction | None,
        constraints: UserFunction | None,
        f: Observable,
        tolerance: tuple[Accuracy, Accuracy],
    ):
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be a function g(means, params), not {constraints!r}")
        if objective is None and f.shape:
            raise InputError(f"f has shape {f.shape}: make it a scalar, or give objective=")
        self.objective = objective
        self.constraints = constraints
        self.tolerance = tolerance
        self._f = f

    @property
    def is_plain(self) -> bool:
        """Whether E f itself is minimised, with no constraint."""
        return self.objective is None and self.constraints is None

    def value(self, means: PyTree, params: PyTree) -> PyTree:
        """The objective at this value of E f."""
        return means if self.objective is None else at_means(self.objective, means, params)

    def _values(self, flat_means: Array, params: PyTree) -> Array:
        means = self._f.shaped(flat_means)  # type: ignore[arg-type]
        value = jnp.asarray(self.value(means, params))
        if value.size != 1:
            raise InputError(f"objective must give one number, not an array of shape {value.shape}")
        excess = [] if self.constraints is None else jax.tree.leaves(at_means(self.constraints, means, params))
        if any(jnp.issubdtype(jnp.result_type(leaf), jnp.bool_) for leaf in excess):
            raise InputError("constraints gives truth values. For a <= b, give the number a - b")
        return jnp.concatenate([jnp.ravel(leaf) * 1.0 for leaf in (value, *excess)])

    @functools.cached_property
    def _with_slopes(self) -> Callable[[np.ndarray, PyTree], tuple[Array, tuple[Array, Array]]]:
        def with_slopes(means: Array, params: PyTree) -> tuple[Array, tuple[Array, Array]]:
            point, as_params = ravel_pytree(params)
            slopes = jax.jacrev(lambda means, point: self._values(means, as_params(point)), (0, 1))(means, point)
            return self._values(means, params), slopes

        return jax.jit(with_slopes)

    def tangents(self, means: PerOutput, params: PyTree) -> Tangents:
        point = np.asarray(ravel_pytree(params)[0])
        return Tangents(self._with_slopes(means.astype(point.dtype), params), means, point.astype(float))

    def _flat_tolerance(self) -> tuple[PerOutput, PerOutput]:
        rtol, atol = tolerance_for(self._f, *self.tolerance)
        return np.broadcast_to(rtol, self._f.shape).ravel(), np.broadcast_to(atol, self._f.shape).ravel()

    def asked(self, seen: Seen) -> PerOutput:
        """The half-widths that the user's tolerance allows at these means."""
        rtol, atol = self._flat_tolerance()
        return np.asarray(atol + rtol * np.abs(seen.means))

    def half_widths(self, seen: Seen) -> PerOutput:
        """The half-widths that the final estimate is to have, where a search has seen these means.

        The user's tolerance may be far looser than a constraint needs, as for a share near 1. So the estimate is to be
        as sharp as the search's own average, though no more than 30 times as sharp as was asked.
        """
        asked = self.asked(seen)
        return np.asarray(np.clip(_HALF_WIDTH_IN_STEP_ERRORS * seen.errors, _SHARPEST * asked, asked))

    def tolerance_near(self, seen: Seen | None, params: PyTree, looser: float = 1) -> tuple[Accuracy, Accuracy]:
        """The tolerance of an estimate, made `looser`. A mean that only a slack constraint reads may be rough."""
        if self.constraints is None:
            return self.tolerance if looser == 1 else jax.tree.map(lambda x: looser * x, self.tolerance)
        rtol, atol = self._flat_tolerance()
        means = np.zeros(self._f.size) if seen is None else seen.means
        share = 1.0 if seen is None else ratio(self.half_widths(seen), self.asked(seen), 1.0)
        slack = self.tangents(means, params).slack_of_means()
        shape = self._f.shape
        return looser * (share * rtol).reshape(shape), looser * (share * atol + rtol * slack).reshape(shape)
