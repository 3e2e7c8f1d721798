"""Bounds and a budget on a flat vector of parameters."""

import jax
import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxrbm.errors import InputError, first_fault, real
from jaxrbm.functions.parameters import aligned
from jaxrbm.gradients.chain import Chain
from jaxrbm.shapes import Parameters, PyTree


def _flat(name: str, chain: Chain, given: object, default: float) -> Parameters:
    """A number, or a tree like the parameters in which a number or None may stand for a whole branch."""

    def fill(value: ArrayLike | None, branch: object) -> object:
        return jax.tree.map(lambda leaf: np.broadcast_to(default if value is None else value, np.shape(leaf)), branch)

    params = chain.tree(chain.start)
    given = aligned(name, given, chain.labelled, params)
    # A list is first taken for a branch of the tree, and then for an array.
    for is_leaf in (lambda node: node is None, lambda node: node is None or isinstance(node, list)):
        try:
            leaves = jax.tree.leaves(jax.tree.map(fill, given, params, is_leaf=is_leaf))
            flat = np.concatenate([np.ravel(leaf) for leaf in leaves]).astype(float)
        except (ValueError, TypeError):
            continue
        if not np.isnan(flat).any():
            return flat
    raise InputError(f"{name} must be a number or have the structure and shapes of params")


class Constraints:
    """lower <= x <= upper, and prices . x <= budget."""

    def __init__(self, chain: Chain, bounds: PyTree, budget: float | None, prices: object):
        if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
            raise InputError("bounds must be a pair (lower, upper); either may be None")
        self.lower = _flat("the lower bound", chain, bounds and bounds[0], -np.inf)
        self.upper = _flat("the upper bound", chain, bounds and bounds[1], np.inf)
        if (i := first_fault(self.lower > self.upper)) is not None:
            raise InputError(f"the bounds of {chain.name(i)} cross: {self.lower[i]:g} is above {self.upper[i]:g}")
        if budget is None and prices is not None:
            raise InputError("prices are given, but no budget")
        self.prices = _flat("prices", chain, 1.0 if prices is None else prices, 0.0)
        self.budget = np.inf if budget is None else real("budget", budget)
        paid = self.prices != 0
        least = self.prices[paid] @ np.where(self.prices > 0, self.lower, self.upper)[paid]
        if least > self.budget:
            raise InputError(f"the budget is {self.budget:g}, but the bounds alone cost {least:g}")

    def project(self, x: Parameters, spend_all: bool = False) -> Parameters:
        """The nearest feasible point. With `spend_all`, one that uses the whole budget if there is any."""

        def shifted(multiplier: float) -> Parameters:
            return np.asarray(np.clip(x - multiplier * self.prices, self.lower, self.upper))

        def excess(multiplier: float) -> float:
            return float(self.prices @ shifted(multiplier) - self.budget)

        if excess(0) == 0 or (excess(0) < 0 and not spend_all):
            return shifted(0)
        reach = excess(0) / (self.prices @ self.prices)
        for _ in range(60):
            if excess(reach) * excess(0) <= 0:
                return shifted(scipy.optimize.brentq(excess, 0, reach, xtol=1e-15 * abs(reach)))
            reach *= 2
        return shifted(0)

    def reduce(self, x: Parameters, gradient: Parameters) -> tuple[Parameters, bool]:
        """The gradient without the part that the constraints absorb, and whether the budget binds.

        An optimiser that scales each coordinate, as Adam does, would otherwise see only that every
        coordinate wants more, and stop at the wrong point.
        """
        spent = self.prices @ x >= self.budget - 1e-9 * (np.abs(self.prices) @ np.abs(x))
        step = 1e-6 * (np.abs(x).max() or 1) / (np.abs(gradient).max() or 1)
        wanted = x - step * gradient
        binds = bool(spent and self.prices @ (np.clip(wanted, self.lower, self.upper) - x) > 0)
        moved = self.project(wanted, spend_all=True) if binds else np.clip(wanted, self.lower, self.upper)
        return (x - moved) / step, binds
