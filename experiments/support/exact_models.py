"""Models with exact means, chosen to break an estimator in different ways."""

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.special

from jaxrbm import RBM, Network, families


def jackson(arrivals, routing, loads):
    """The RBM of a Jackson network, and its product-form means."""
    routing = np.asarray(routing, float)
    reflection = np.eye(len(routing)) - routing.T
    flow = np.linalg.solve(reflection, np.asarray(arrivals, float))
    margins = flow / np.asarray(loads) - flow
    half = reflection * flow
    variances = 2 * np.diag(half)
    model = RBM(-reflection @ margins, half + half.T, reflection)
    return model, variances / (2 * margins * np.diag(reflection))


def line(loads):
    d = len(loads)
    return jackson(np.eye(d)[0], np.eye(d, k=1), loads)


def strong_feedback():
    """Six stations in a ring, of whose jobs nine in ten go on to the next or back to the one before."""
    routing = 0.7 * np.roll(np.eye(6), 1, axis=1) + 0.2 * np.roll(np.eye(6), -1, axis=1)
    return jackson(np.eye(6)[0], routing, [0.9, 0.7, 0.85, 0.6, 0.8, 0.75])


def symmetric(d, beta=0.8, rho=None):
    return families.symmetric(d, beta, rho), np.full(d, families.symmetric_mean(d, beta, rho))


def deterministic_line(margins):
    """Only arrivals vary. With falling margins, the first k stations together are one RBM in one dimension."""
    d = len(margins)
    reflection = np.eye(d) - np.eye(d, k=-1)
    model = RBM(-reflection @ margins, np.diag(np.eye(d)[0]), reflection)
    return model, np.diff(1 / (2 * np.asarray(margins)), prepend=0)


def tandem(time=1.0, space=1.0):
    """Harrison's tandem with time and space measured in other units."""
    base = families.harrison_tandem()
    model = RBM(base.drift * space / time, base.covariance * space**2 / time, base.reflection)
    return model, families.harrison_tandem_mean() * space


MODELS = {
    "one dimension": lambda: (families.one_dimensional(-0.5, 3.0), np.array([3.0])),
    "symmetric, d = 10": lambda: symmetric(10),
    "hard symmetric (beta 0.2, rho 0.5)": lambda: symmetric(10, 0.2, 0.5),
    "Harrison's tandem": tandem,
    "tandem, time unit 1e-4, space unit 1e4": lambda: tandem(1e-4, 1e4),
    "tandem, time unit 1e4, space unit 1e-4": lambda: tandem(1e4, 1e-4),
    "line, loads 0.3 to 0.99": lambda: line([0.3, 0.99, 0.6, 0.9]),
    "strong feedback (90% return)": lambda: jackson([1, 0, 0], [[0, 1, 0], [0, 0, 1], [0.9, 0, 0]], [0.8, 0.9, 0.85]),
    "30-station line": lambda: line(np.full(30, 0.8)),
    "Dai and Zhang's line, d = 5": lambda: (families.dai_zhang(5), 1 / np.arange(1, 6)),
    "singular covariance (rho = -1/3)": lambda: symmetric(4, 0.5, -1 / 3),
    "singular covariance (rho = 1)": lambda: symmetric(3, 0.6, 1.0),
    "no variance at stations 2 and 3": lambda: deterministic_line([1.0, 0.6, 0.4]),
    "self-loops": lambda: jackson([1, 0.5], [[0.5, 0.3], [0.2, 0.4]], [0.7, 0.9]),
}
COSTLY = ("hard", "strong", "30-station", "0.99", "rho = 1", "no variance", "Zhang")


def tolerance(name):
    """The default, or a looser one for the models that take many seconds at the default."""
    return 0.05 if any(word in name for word in COSTLY) else 0.01


def ring_network(d, seed=0):
    """A Jackson network in which each station sends a quarter of its jobs to each of the next two in a ring."""
    ahead = [scipy.sparse.eye_array(d, k=k) + scipy.sparse.eye_array(d, k=k - d) for k in (1, 2)]
    loads = np.random.default_rng(seed).uniform(0.75, 0.85, d)
    return Network(1.0, loads / 2, 0.25 * sum(ahead)), loads / (1 - loads)


def sparse_network(d, seed=0, leaving=0.5, hubs=0):
    """A Jackson network in which each station sends its jobs to two random others. A tenth also send to a hub."""
    generator = np.random.default_rng(seed)
    origins = np.repeat(np.arange(d), 2)
    targets = (origins + generator.integers(1, d, 2 * d)) % d
    if hubs:
        targets[2 * hubs :: 20] = generator.integers(0, hubs, len(targets[2 * hubs :: 20]))
    routing = scipy.sparse.csr_array((np.full(2 * d, (1 - leaving) / 2), (origins, targets)), (d, d))
    loads = generator.uniform(0.75, 0.85, d)
    flow = Network(1.0, 1e-6, routing).throughput
    return Network(1.0, loads / flow, routing), loads / (1 - loads)


# The models on which the cost of a gradient is measured.
FOR_GRADIENTS = {
    "Harrison's tandem": lambda: tandem()[0],
    "a line of 10": lambda: line(np.full(10, 0.8))[0],
    "a ring of 100": lambda: ring_network(100)[0].to_rbm(),
    "symmetric, d = 50": lambda: symmetric(50)[0],
    "a random network of 40": lambda: sparse_network(40)[0].to_rbm(),
    "six with strong feedback": lambda: strong_feedback()[0],
}


def transient_tail(level, time, start, drift, variance):
    """P(Y(time) > level) in one dimension (Harrison, Brownian Motion and Stochastic Flow Systems, 1985)."""
    deviation, below = np.sqrt(variance * time), scipy.special.log_ndtr
    reflected = 2 * drift * level / variance + below((-level - start - drift * time) / deviation)
    return np.exp(below((start + drift * time - level) / deviation)) + np.exp(reflected)


def transient_mean(time, start, drift, variance):
    """E Y(time), as the integral of that tail."""
    middle, reach = max(start + drift * time, 0), 12 * np.sqrt(variance * time)
    edges = np.unique([0, max(middle - reach, 0), middle, middle + reach / 100, middle + reach / 10, middle + reach])
    parts = (
        scipy.integrate.quad(transient_tail, a, b, (time, start, drift, variance), epsabs=1e-13, epsrel=1e-12)
        for a, b in zip(edges, edges[1:])
    )
    return sum(value for value, _ in parts)


def transient_slopes(time, point):
    """Its derivatives by the start, the drift and the variance, which are `point`."""
    moves = 1e-4 * np.eye(3) * [np.sqrt(time) * (point[0] > 0), 1, 1]  # from 0, the slope by the start is 0
    changes = [transient_mean(time, *(point + move)) - transient_mean(time, *(point - move)) for move in moves]
    return np.array(changes) / 2e-4 / [np.sqrt(time), 1, 1]


def harrison_sum_tail(levels):
    """P(Y1 + Y2 > level) in Harrison's tandem, whose density is proportional to cos(a/2) exp(-r - y1) / sqrt(r)."""
    nodes, weights = np.polynomial.legendre.leggauss(64)
    angles = (nodes + 1) * np.pi / 4
    rates = 1 + np.cos(angles)
    weights = weights * np.cos(angles / 2) / rates**1.5
    radii = np.asarray(levels)[..., None] / (np.cos(angles) + np.sin(angles))
    return scipy.special.gammaincc(1.5, rates * radii) @ weights / weights.sum()
