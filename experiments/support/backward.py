"""A diffusion on an interval as a chain on a fine grid, whose backward equations give costs and passages."""

import numpy as np
import scipy


class Chain:
    """Central differences for a drift and a variance, with reflection at both ends."""

    def __init__(self, drift, variance, top, cells=400):
        self.y = np.linspace(0, top, cells + 1)
        self.width = top / cells
        self.variance = variance(self.y) + 0 * self.y
        spread = self.variance / self.width**2 / 2
        lean = drift(self.y) / self.width / 2
        up, down = spread + lean, spread - lean
        # Beyond an end lies its mirror image, less what a push there costs.
        self.push_rates = 2 * self.width * np.array([down * (self.y == 0), up * (self.y == top)])
        up[0], down[-1] = up[0] + down[0], down[-1] + up[-1]
        self.generator = scipy.sparse.diags_array([down[1:], -2 * spread, up[:-1]], offsets=[-1, 0, 1]).tocsc()

    def at(self, values, y0):
        return float(scipy.interpolate.CubicSpline(self.y, values)(y0))

    def discounted(self, cost, rate):
        """The discounted integral of a cost on the grid, from each of its points."""
        return scipy.sparse.linalg.spsolve(
            rate * scipy.sparse.eye_array(len(self.y), format="csc") - self.generator, cost
        )

    def cumulative(self, cost, rate, time):
        """The same up to a time."""
        whole = self.discounted(cost, rate)
        return whole - np.exp(-rate * time) * scipy.linalg.expm(time * self.generator.toarray()) @ whole

    def time_to_top(self):
        return np.append(scipy.sparse.linalg.spsolve(-self.generator[:-1, :-1], np.ones(len(self.y) - 1)), 0)

    def below_top(self, time):
        """The chance of not having reached the top by this time."""
        return np.append(scipy.linalg.expm(time * self.generator[:-1, :-1].toarray()).sum(axis=1), 0)

    def stationary(self):
        """The share of time at each point."""
        ratios = self.generator.diagonal(1) / self.generator.diagonal(-1)
        weights = np.append(1, np.cumprod(ratios))
        return weights / weights.sum()
