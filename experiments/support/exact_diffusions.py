"""Reflected diffusions off the orthant whose steady states are known, each with some parameters to differentiate by.

Most rest on one fact. Let K be the covariance plus any skew matrix. With the drift -K grad V, and pushes along K times
the normals, the density in any convex polyhedron is proportional to exp(-2 V).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

from jaxrbm import RBM, ControlledRBM, Polyhedron

TRIANGLE = np.array([[1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]])


class Case(NamedTuple):
    """E f(Y) of `build(params)` is `exact(params)`."""

    build: Callable
    params: np.ndarray
    f: Callable
    exact: Callable

    @property
    def model(self):
        return self.build(self.params)

    @property
    def value(self):
        return self.exact(self.params)

    @property
    def slopes(self):
        """The exact gradient, by central differences in float64."""
        moves = 1e-5 * np.eye(len(self.params))
        return np.array([(self.exact(self.params + move) - self.exact(self.params - move)) / 2e-5 for move in moves])


def whole_line():
    """Halfin and Whitt's limit of a queue with many servers, and the mean of those who wait."""

    def build(params):
        return ControlledRBM(lambda y, beta: -beta - jnp.minimum(y, 0), params[0], [[2.0]], lower=-np.inf)

    def exact(params):
        beta, normal = params[0], scipy.stats.norm
        return 1 / (1 + beta * normal.cdf(beta) / normal.pdf(beta)) / beta

    return Case(build, np.array([0.8]), lambda y: jnp.maximum(y[0], 0), exact)


def half_space():
    """A normal law in three dimensions, cut off by a plane whose tilt and offset are parameters."""

    def build(params):
        tilt, offset = params
        domain = Polyhedron(jnp.array([[1.0, tilt, 0.5]]), offset)
        return ControlledRBM(lambda y, _: -y, None, 2 * np.eye(3), domain=domain)

    def exact(params):
        length = np.linalg.norm([1, params[0], 0.5])
        return scipy.stats.truncnorm.mean(params[1] / length, np.inf) / length

    return Case(build, np.array([-0.7, 0.6]), lambda y: y[0], exact)


def wedge():
    """Normal pushes in a wedge of some angle. Along each of its two edges the law is exponential."""

    def build(params):
        angle, pull = params
        normals = jnp.array([[0.0, 1.0], [jnp.sin(angle), -jnp.cos(angle)]])
        return RBM(jnp.array([-pull, -0.3]), np.eye(2), domain=Polyhedron(normals, 0))

    def exact(params):
        angle, pull = params
        return 1 / (2 * pull) + np.cos(angle) / (2 * (pull * np.cos(angle) + 0.3 * np.sin(angle)))

    return Case(build, np.array([0.9, 0.8]), lambda y: y[0], exact)


def triangle():
    """No drift and normal pushes, so the law is uniform."""

    def build(params):
        return RBM(np.zeros(2), np.eye(2), domain=Polyhedron.simplex(2, total=params[0]))

    return Case(build, np.array([1.0]), lambda y: y[0] ** 2, lambda params: params[0] ** 2 / 6)


def oblique_triangle():
    """The pushes are turned by the first parameter, at a fixed drift. The second is the triangle's size."""
    covariance = np.array([[2.0, -1.0], [-1.0, 2.0]])
    skew = np.array([[0.0, 1.0], [-1.0, 0.0]])
    drift = np.array([1.5, -1.0])

    def build(params):
        turn, size = params
        directions = (covariance + turn * skew) @ TRIANGLE.T
        return RBM(drift, covariance, domain=Polyhedron(TRIANGLE, size * jnp.array([0.0, 0.0, -1.0]), directions))

    def exact(params):
        turn, size = params
        tilt = 2 * np.linalg.solve(covariance + turn * skew, drift)
        nodes, weights = np.polynomial.legendre.leggauss(40)
        first, share = np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2, indexing="ij")
        mass = (
            np.outer(weights, weights) * (1 - first) * np.exp(size * (tilt[0] * first + tilt[1] * (1 - first) * share))
        )
        return size * (mass * first).sum() / mass.sum()

    return Case(build, np.array([0.8, 1.5]), lambda y: y[0], exact)


def cycle_model(d, total):
    """A closed cycle of d + 1 equal stations. The last holds what the others leave, and the law is uniform."""
    onward = scipy.sparse.eye_array(d + 1, k=-1) + scipy.sparse.eye_array(d + 1, k=d)
    moves = (scipy.sparse.eye_array(d + 1) - onward).tocsr()[:d]
    return RBM(np.zeros(d), moves @ moves.T, domain=Polyhedron.simplex(d, total, directions=moves))


def closed_cycle():
    return Case(
        lambda params: cycle_model(5, params[0]), np.array([10.0]), lambda y: y[0], lambda params: params[0] / 6
    )


def simplex(d=50):
    """No drift and normal pushes, so the law is uniform."""

    def build(params):
        return RBM(np.zeros(d), np.eye(d), domain=Polyhedron.simplex(d, total=params[0]))

    def exact(params):
        return 2 * params[0] ** 2 / (d + 1) / (d + 2)

    return Case(build, np.array([1.0]), lambda y: jnp.mean(y**2), exact)


def turned_orthant(d=10):
    """Independent exponentials under a fixed linear map. The parameters are their rate and the offset of one face."""
    shear = np.eye(d) + 0.3 * np.random.default_rng(0).standard_normal((d, d)) / np.sqrt(d)

    def build(params):
        rate, offset = params
        domain = Polyhedron(np.linalg.inv(shear), offset * np.eye(d)[0], shear)
        return RBM(-rate / 2 * shear.sum(axis=1), shear @ shear.T, domain=domain)

    return Case(build, np.array([1.5, 0.5]), lambda y: y[0], lambda p: shear[0].sum() / p[0] + shear[0, 0] * p[1])


def shifted_box():
    """One coordinate between two bounds that are parameters, beside one that has only an upper bound."""

    def build(params):
        lower = jnp.array([params[0], -jnp.inf])
        return RBM([-0.5, 1.0], np.eye(2), lower=lower, upper=jnp.array([params[1], 1.0]))

    def exact(params):
        width = params[1] - params[0]
        return params[0] + 1 - width / np.expm1(width) + 0.5

    return Case(build, np.array([-0.5, 2.0]), jnp.sum, exact)


def gamma(shape):
    """A square-root process, whose law is a gamma law. Under a shape of 1 its paths meet 0."""

    def build(params):
        return ControlledRBM(lambda y, p: p[0] - y, params, factor=lambda y, p: jnp.sqrt(2 * p[1] * y))

    return Case(build, np.array([shape, 1.0]), lambda y: y[0] ** 2, lambda p: p[0] * (p[0] + p[1]))


def pareto():
    """Noise in proportion to the state, above a floor."""

    def build(params):
        return ControlledRBM(lambda y, p: -p[0] * y, params, factor=lambda y, p: p[1] * y, lower=params[2])

    def exact(params):
        power = 1 + 2 * params[0] / params[1] ** 2
        return params[2] * power / (power - 1)

    return Case(build, np.array([1.5, 0.7, 1.0]), lambda y: y[0], exact)


def gene_frequencies(weights):
    """Wright and Fisher's diffusion, whose law is Dirichlet's with these weights."""

    def drift(y, weights):
        return (weights[:-1] - weights.sum() * y) / 2

    def factor(y, weights):
        roots = jnp.sqrt(jnp.append(y, 1 - y.sum()))
        return (jnp.eye(len(y), len(roots)) - y[:, None]) * roots[None]

    return ControlledRBM(drift, weights, factor=factor, domain=Polyhedron.simplex(len(weights) - 1))


def dirichlet():
    def exact(weights):
        return weights[0] * (weights[0] + 1) / weights.sum() / (weights.sum() + 1)

    return Case(gene_frequencies, np.array([0.7, 1.5, 2.0]), lambda y: y[0] ** 2, exact)


CASES = {
    "whole line": whole_line(),
    "half-space": half_space(),
    "wedge": wedge(),
    "triangle": triangle(),
    "oblique triangle": oblique_triangle(),
    "closed cycle of 6": closed_cycle(),
    "simplex, d = 50": simplex(),
    "turned orthant, d = 10": turned_orthant(),
    "shifted box": shifted_box(),
    "gamma, shape 0.5": gamma(0.5),
    "gamma, shape 3": gamma(3.0),
    "Pareto": pareto(),
    "Dirichlet": dirichlet(),
}
