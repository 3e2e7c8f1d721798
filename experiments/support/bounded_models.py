"""Models in a box, or with a drift that depends on the state, whose steady states are known exactly."""

import jax.numpy as jnp
import numpy as np
import scipy.integrate

from jaxrbm import RBM, ControlledRBM

# Dai and Harrison (1991), Table 2, by the first bound: the two means, the rates of L_1, of L_2 and V_1, and of V_2.
DAI_HARRISON = {
    0.5: (0.258585, 0.380018, 1.871418, 2.412890, 0.541472),
    1.0: (0.551506, 0.448494, 0.805295, 1.610589, 0.805295),
    2.0: (1.239964, 0.482830, 0.270736, 1.206445, 0.935709),
    4.0: (2.917572, 0.496936, 0.048334, 1.036868, 0.988534),
}


def means_and_pushes(y, *, pushes):
    return jnp.stack([y, pushes.lower, pushes.upper])


def dai_harrison(bound):
    """Two stations, of which the second blocks the first, and the exact value of `means_and_pushes`."""
    first, second, idle, between, blocked = DAI_HARRISON[bound]
    model = RBM([0, 0], 2 * np.eye(2), [[1, 0], [-1, 1]], upper=[bound, 1], upper_reflection=[[-1, 1], [0, -1]])
    return model, np.array([[first, second], [idle, between], [between, blocked]])


def truncated_mean(slope, bound):
    """The mean of the density exp(slope y) on [0, bound]."""
    return bound / -np.expm1(-slope * bound) - 1 / slope


def product_box(d, seed=0):
    """A skew-symmetric box with U = -R, and its slopes: the density is exp(slopes . y)."""
    random = np.random.default_rng(seed)
    reflection = np.eye(d) - 0.5 * np.eye(d, k=-1) - 0.2 * np.eye(d, k=2)
    slopes, bounds = random.choice([-1, 1], d) * random.uniform(0.3, 1.5, d), random.uniform(1.5, 4, d)
    covariance = (reflection + reflection.T) / 2
    return RBM(reflection @ slopes / 2, covariance, reflection, upper=bounds, upper_reflection=-reflection), slopes


def potential_mean(potential):
    """The mean of the density exp(-2 potential(y)) on y > 0."""
    mass, moment = (scipy.integrate.quad(lambda y, k=k: y**k * np.exp(-2 * potential(y)), 0, 40)[0] for k in (0, 1))
    return moment / mass


def linear_drift(y, params):
    return params["push"] - params["pull"] * y


def abandonment(push=1.0, pull=0.5):
    model = ControlledRBM(linear_drift, {"push": push, "pull": pull}, covariance=[[1.0]])
    return model, np.array([potential_mean(lambda y: pull * y**2 / 2 - push * y)])


def double_well():
    model = ControlledRBM(lambda y, _: -(y - 1) * (y - 2) * (y - 3), None, covariance=np.eye(2))
    return model, np.full(2, potential_mean(lambda y: (y - 2) ** 4 / 4 - (y - 2) ** 2 / 2))


def threshold_drift():
    """The drift jumps from -0.2 to -2 at y = 1."""
    model = ControlledRBM(lambda y, level: jnp.where(y > level, -2.0, -0.2), 1.0, covariance=[[1.0]])
    return model, np.array([potential_mean(lambda y: 0.2 * y + 1.8 * max(y - 1, 0))])
