"""Control variates on the device: sums of mean zero from Ito's formula, and the correction that they make to f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.model.matrices import Matrix, structure
from jaxrbm.model.structure import matmul
from jaxrbm.paths.domains import first_rows
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.volatility import Factors
from jaxrbm.shapes import Block, Scalar, States, Values

Weights = Float[Array, "outputs d"]

_MOST_CHANGE = 4.0  # the factor on a margin, up to which the weights follow it
_LEAST_WEIGHT = 1e-20  # of a dip. Near underflow, the smaller terms would be lost and the mean would not be 0
_OUT_OF_REACH = 1e9  # a distance from a face, whose fourth power float32 still holds


class Martingales(NamedTuple):
    """Sums of a function of the state times centred noise that is still to come. Each has mean 0 exactly.

    The shock is the step's noise C dB, the net shock is R^-1 times it, and the work is R^-1 Y.
    """

    shock: States
    state_shock: States
    square: States  # of the shock, less its mean
    dip: States  # the bridge's E - 1, weighted toward the boundary
    state_net: States | None
    work_net: States | None


class Controls(NamedTuple):
    """Weights by which those sums, and the changes of Y, Y^2 / 2 and the work's, are taken from the integral of f.

    A change has mean zero in steady state. So any weights leave every mean as it is, whatever the parameters,
    and therefore every derivative too. The best ones scale with the model, and follow it from the `margins` and
    the `variance` that they were fitted at. Without that the derivative would keep the value's whole noise.

    For another f than that of the fit, each output takes its correction only in some of the `shares`.
    """

    sums: Martingales
    change: Weights
    growth: Weights
    work_growth: Weights | None
    margins: Float[Array, " d"] | None
    variance: Float[Array, " d"]
    shares: Float[Array, " outputs"] | None = None

    def correction(
        self, dynamics: Dynamics, inverse: Matrix | None, sums: Martingales, before: States, after: States
    ) -> Values:
        """What to take from the integral of f over the way from `before` to `after`."""
        slower, larger = self._scales(dynamics, inverse)
        work_growth = None
        if inverse is not None:
            work_change = structure(inverse).apply(after - before)
            work_growth = work_change * structure(inverse).apply(after + before) / 2
        # Each term has its weights, its value, and the power of a station's size in its weights.
        terms = [
            (self.sums.shock, sums.shock, 1),
            (self.sums.state_shock, sums.state_shock, 0),
            (self.sums.square, sums.square, 0),
            (self.sums.dip, sums.dip, 2),
            (self.sums.state_net, sums.state_net, 0),
            (self.sums.work_net, sums.work_net, 0),
            (self.change, after - before, 1),
            (self.growth, (after**2 - before**2) / 2, 0),
            (self.work_growth, work_growth, 0),
        ]
        weights, values, powers = zip(*(term for term in terms if term[0] is not None and term[1] is not None))
        scales = jnp.concatenate([slower * larger**power for power in powers])
        correction = matmul(jnp.concatenate(weights, axis=1) * scales[None], jnp.concatenate(values))
        return correction if self.shares is None else self.shares[:, None] * correction

    def _scales(self, dynamics: Dynamics, inverse: Matrix | None) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """How many times slower each station drains than in the model of the fit, and how many times larger it is."""
        if self.margins is None:
            return jnp.ones_like(self.variance), jnp.ones_like(self.variance)
        margins = margins_near(dynamics, self.margins, inverse)
        slower = self.margins / jnp.clip(margins, self.margins / _MOST_CHANGE, self.margins * _MOST_CHANGE)
        noisier = jnp.where(self.variance > 0, dynamics.variance / jnp.where(self.variance > 0, self.variance, 1), 1)
        return slower, slower * noisier


def margins_near(dynamics: Dynamics, known: Float[Array, " d"], inverse: Matrix | None, turns: int = 8) -> Array:
    """-R^-1 mu, from the margins of a model nearby, and by R^-1 there or else by some turns of Jacobi's iteration."""

    def shortfall(margins: States) -> States:
        return structure(dynamics.spill).apply(margins) - dynamics.drift[:, None] - margins

    margins = known[:, None] + 0 * dynamics.drift[:, None]
    if inverse is not None:
        return (margins + structure(inverse).apply(shortfall(margins)))[:, 0]
    return lax.scan(lambda margins, _: (margins + shortfall(margins), None), margins, length=turns)[0][:, 0]


def sum_rows(array: Array, axis: int = 0) -> Array:
    """The sum along a short axis, written as additions, which fuse with what is around them."""
    first, *others = jnp.unstack(array, axis=axis)
    total: Array = sum(others, first)
    return total


def times(matrix: Matrix, block: Float[Array, "columns steps samples"]) -> Block:
    product: States = structure(matrix).apply(block.reshape(len(block), -1))
    return product.reshape(-1, *block.shape[1:])


class Summands(NamedTuple):
    """What the sums read of some steps: the state before each, its shock, and its first d Exp(1) variables."""

    y: Block
    shock: Block
    exponential: Block


def martingales_of(dynamics: Dynamics, inverse: Matrix | None, summands: Summands, h: Scalar) -> Martingales:
    """The sums over some steps of length h."""
    y, shock, exponential = summands
    variance = h * dynamics.variance[:, None, None]
    if dynamics.volatility is not None:
        factors = Factors.at(dynamics.volatility, dynamics.domain, y.reshape(len(y), -1))
        shock = factors.times(shock.reshape(len(shock), -1)).reshape(y.shape)
        variance = h * factors.variances().reshape(y.shape)
    height = y
    if not dynamics.domain.holds_state:
        distances = first_rows(dynamics.domain.distances(y.reshape(len(y), -1)), len(y), _OUT_OF_REACH)
        height = jnp.minimum(distances, _OUT_OF_REACH).reshape(y.shape)
    # The derivative divides by the variance squared. One that depends on the state can be too small for that.
    is_noisy = variance > (0 if dynamics.volatility is None else 1e-18)
    scale = jnp.where(is_noisy, variance, 1)
    near = jnp.where(is_noisy, scale / (scale + 2 * height * height), 0) ** 2
    near = jnp.where(near > _LEAST_WEIGHT, near, 0)
    state_net = work_net = None
    if inverse is not None:
        net = times(inverse, shock)
        state_net, work_net = y * net, times(inverse, y) * net
    terms = Martingales(shock, y * shock, shock**2 - variance, near * (exponential - 1), state_net, work_net)
    summed: Martingales = jax.tree.map(lambda term: sum_rows(term, axis=1), terms)
    return summed
