"""Control variates on the device: sums of mean zero from Ito's formula, and the correction that they make to f."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.model.matrices import Matrix, structure
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.shapes import Block, Scalar, States, Values

Weights = Float[Array, "outputs d"]

_MOST_CHANGE = 4.0  # the factor on a margin, up to which the weights follow it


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
    """

    sums: Martingales
    change: Weights
    growth: Weights
    work_growth: Weights | None
    margins: Float[Array, " d"] | None
    variance: Float[Array, " d"]

    def following(self, dynamics: Dynamics, inverse: Matrix | None) -> "Controls":
        if self.margins is None:
            return self
        margins = margins_near(dynamics, self.margins, inverse)
        slower = self.margins / jnp.clip(margins, self.margins / _MOST_CHANGE, self.margins * _MOST_CHANGE)
        noisier = jnp.where(self.variance > 0, dynamics.variance / jnp.where(self.variance > 0, self.variance, 1), 1)
        larger = slower * noisier
        scaled: Controls = jax.tree.map(lambda x: x * slower[None], self._replace(margins=None, variance=None))  # type: ignore[arg-type]
        sums = scaled.sums._replace(shock=scaled.sums.shock * larger[None], dip=scaled.sums.dip * larger[None] ** 2)
        return scaled._replace(sums=sums, change=scaled.change * larger[None], variance=self.variance)

    def correction(self, sums: Martingales, before: States, after: States, inverse: Matrix | None) -> Values:
        """What to take from the integral of f over the way from `before` to `after`."""
        terms: list[tuple[Weights | None, States | None]] = [*zip(self.sums, sums), (self.change, after - before)]
        terms.append((self.growth, (after**2 - before**2) / 2))
        if inverse is not None:
            change, total = (structure(inverse).apply(x) for x in (after - before, after + before))
            terms.append((self.work_growth, change * total / 2))
        weighted = [w[..., None] * term[None] for w, term in terms if w is not None and term is not None]
        return jnp.sum(sum(weighted[1:], weighted[0]), axis=1)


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


def martingales_of(
    dynamics: Dynamics, inverse: Matrix | None, y: Block, shock: Block, exponential: Array, h: Scalar
) -> Martingales:
    """The sums over some steps of length h, where `y` has the state before each."""
    variance = h * dynamics.variance[:, None, None]
    scale = jnp.where(variance > 0, variance, 1)
    near = jnp.where(variance > 0, scale / (scale + 2 * y * y), 0) ** 2
    state_net = work_net = None
    if inverse is not None:
        net = times(inverse, shock)
        state_net, work_net = y * net, times(inverse, y) * net
    terms = Martingales(shock, y * shock, shock**2 - variance, near * (exponential[: len(y)] - 1), state_net, work_net)
    summed: Martingales = jax.tree.map(lambda term: sum_rows(term, axis=1), terms)
    return summed
