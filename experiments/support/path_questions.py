"""Costs along a path, passages, objectives and quantiles with known answers, each as a function of one parameter."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.backward import Chain
from jaxrbm import RBM, ControlledRBM, Polyhedron

TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])  # its rows are the normals of a turned quadrant
RATE, START = 0.5, 0.4


class Question(NamedTuple):
    """`ask(**options)` gives a gradient at the parameter 1, and `exact(p)` the value at any."""

    ask: Callable
    exact: Callable

    @property
    def truth(self):
        return self.exact(1.0), (self.exact(1.001) - self.exact(0.999)) / 0.002


def queue(p):
    return RBM(-p * jnp.ones(1), [[1.0]])


def box(p):
    return RBM([-0.5], [[1.0]], upper=1.5 * p * jnp.ones(1))


def steered(p):
    return ControlledRBM(lambda y, p: 0.3 - p * y, p, factor=lambda y, p: 1 + 0.3 * jnp.tanh(y))


def quadrant(p):
    """Two independent queues, with the drifts -p and -0.5."""
    return RBM(-TURN.T @ jnp.array([p, 0.5]), np.eye(2), domain=Polyhedron(TURN, 0))


def plain_chain(speed, top):
    return Chain(lambda y: 0 * y - speed, lambda y: 1, top)


def steered_chain(p, top):
    return Chain(lambda y: 0.3 - p * y, lambda y: (1 + 0.3 * np.tanh(y)) ** 2, top)


def priced(y, *, pushes):
    return y[0] ** 2 + 0.5 * pushes.lower[0] + 2 * pushes.upper[0]


def priced_on(chain):
    return chain.y**2 + np.array([0.5, 2]) @ chain.push_rates


def first(y):
    return y[0]


def cost(build, f, y0, exact, **when):
    return Question(lambda **options: jaxrbm.gradient(build, 1.0, f, y0=y0, discount=RATE, **when, **options), exact)


def integral(chain_of, time=None):
    def exact(p):
        chain = chain_of(p)
        values = (
            chain.discounted(priced_on(chain), RATE) if time is None else chain.cumulative(priced_on(chain), RATE, time)
        )
        return chain.at(values, START)

    return exact


def by_formula(p):
    """The discounted integral of a queue and of its push."""
    a = np.sqrt(p * p + 2 * RATE) - p
    return START / RATE - p / RATE**2 + np.exp(-a * START) / a * (1 / RATE + 0.5)


def in_quadrant(y, *, pushes):
    return (TURN[0] @ y) ** 2 + 0.5 * pushes.lower[0]


def passage(build, score, level, y0, exact, at=None):
    return Question(lambda **options: jaxrbm.first_passage(build, score, level, y0, at, params=1.0, **options), exact)


def either_passes(p):
    stays = [chain.at(chain.below_top(1.5), START) for chain in (plain_chain(p, 1.2), plain_chain(0.5, 1.2))]
    return 1 - stays[0] * stays[1]


def of_chain(chain_of, solve):
    return lambda p: chain_of(p).at(solve(chain_of(p)), START)


def objective(build, f, function, exact):
    return Question(lambda **options: jaxrbm.gradient(build, 1.0, f, objective=function, **options), exact)


def powers(y):
    return jnp.array([y[0], y[0] ** 2])


def moments(chain):
    return chain.stationary() @ np.array([chain.y, chain.y**2]).T


def variance(means):
    return means[1] - means[0] ** 2


def with_total(y):
    a, b = TURN @ y
    return {"a": powers([a]), "total": powers([a + b]), "product": a * (a + b)}


def correlation(means):
    covariance = means["product"] - means["a"][0] * means["total"][0]
    return covariance / (variance(means["a"]) * variance(means["total"])) ** 0.5


def quantile(build, of, exact):
    return Question(lambda **options: jaxrbm.quantiles(build, 0.8, of=of, params=1.0, **options), exact)


def quantile_on(chain):
    shares = chain.stationary()
    return np.interp(0.8, np.cumsum(shares) - shares / 2, chain.y)


CORNER = TURN.T @ np.full(2, START)
UNTIL = {"at": 1.5, "cumulative": True}
QUESTIONS = {
    "discounted": {
        "queue": cost(queue, lambda y, *, pushes: y[0] + 0.5 * pushes.lower[0], START, by_formula),
        "box": cost(box, priced, START, integral(lambda p: plain_chain(0.5, 1.5 * p))),
        "steered": cost(steered, priced, START, integral(lambda p: steered_chain(p, 7))),
        "quadrant": cost(quadrant, in_quadrant, CORNER, integral(lambda p: plain_chain(p, 10))),
    },
    "cumulative": {
        "queue": cost(queue, priced, START, integral(lambda p: plain_chain(p, 8), 1.5), **UNTIL),
        "box": cost(box, priced, START, integral(lambda p: plain_chain(0.5, 1.5 * p), 1.5), **UNTIL),
        "steered": cost(steered, priced, START, integral(lambda p: steered_chain(p, 7), 1.5), **UNTIL),
        "quadrant": cost(quadrant, in_quadrant, CORNER, integral(lambda p: plain_chain(p, 8), 1.5), **UNTIL),
    },
    "time of passage": {
        "queue": passage(queue, first, 1.0, 0.0, lambda p: np.expm1(2 * p) / (2 * p * p) - 1 / p),
        "emptying": passage(queue, lambda y: -y[0], 0.0, 2.0, lambda p: 2 / p),
        "steered": passage(steered, first, 1.6, START, of_chain(lambda p: steered_chain(p, 1.6), Chain.time_to_top)),
        "quadrant": passage(
            quadrant, lambda y: TURN[0] @ y, 1.0, CORNER, of_chain(lambda p: plain_chain(p, 1.0), Chain.time_to_top)
        ),
    },
    "chance of passage": {
        "queue": passage(
            queue, first, 1.2, START, of_chain(lambda p: plain_chain(p, 1.2), lambda c: 1 - c.below_top(1.5)), 1.5
        ),
        "box": passage(
            box,
            lambda y, p: y[0] - 1.5 * p,
            0.0,
            START,
            of_chain(lambda p: plain_chain(0.5, 1.5 * p), lambda c: 1 - c.below_top(1.5)),
            1.5,
        ),
        "steered": passage(
            steered, first, 2.0, START, of_chain(lambda p: steered_chain(p, 2.0), lambda c: 1 - c.below_top(1.5)), 1.5
        ),
        "quadrant": passage(quadrant, lambda y: jnp.max(TURN @ y), 1.2, CORNER, either_passes, 1.5),
    },
    "objective": {
        "queue": objective(queue, powers, lambda means, p: p * means[1] / means[0] ** 3, lambda p: 4 * p * p),
        "box": objective(box, powers, variance, lambda p: variance(moments(plain_chain(0.5, 1.5 * p)))),
        "steered": objective(steered, powers, variance, lambda p: variance(moments(steered_chain(p, 7)))),
        "quadrant": objective(quadrant, with_total, correlation, lambda p: 1 / np.sqrt(1 + 4 * p * p)),
    },
    "quantile": {
        "queue": quantile(queue, first, lambda p: np.log(5) / (2 * p)),
        "box": quantile(box, first, lambda p: -np.log1p(0.8 * np.expm1(-1.5 * p))),
        "steered": quantile(
            steered,
            first,
            lambda p: quantile_on(Chain(lambda y: 0.3 - p * y, lambda y: (1 + 0.3 * np.tanh(y)) ** 2, 7, 20_000)),
        ),
        "quadrant": quantile(quadrant, lambda y: TURN[0] @ y, lambda p: np.log(5) / (2 * p)),
    },
}
