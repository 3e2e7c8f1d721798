"""The noise of a large network's Brownian model, in a form whose size is linear in the routes."""

from __future__ import annotations

import functools

import numpy as np
import scipy.sparse

from jaxrbm.model.matrices import Dense, Pattern, Sparse
from jaxrbm.model.rbm import Arguments
from jaxrbm.model.sparse_factor import is_thin
from jaxrbm.queues.theory.flows import numpy_for, root, sum_by
from jaxrbm.queues.theory.traffic import Routed

_THIN = 5  # entries of a Cholesky factor, for each station and route


@functools.lru_cache(maxsize=8)
def _splits(pattern: Pattern) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A station's choice of route as a tree of two-way choices: each route's choices and sides.

    One column of the factor for each choice gives a station with n routes n log n entries, where the
    usual root of a multinomial covariance has n^2. Choice k, for k < d, is between leaving and not.
    """
    d, count = pattern.shape[0], len(pattern.rows)
    order = np.argsort(pattern.rows, kind="stable")
    degrees = np.bincount(pattern.rows, minlength=d)
    low = np.repeat(np.cumsum(degrees) - degrees, degrees)
    high, position = low + np.repeat(degrees, degrees), np.arange(count)
    routes, choices, sides = [order], [pattern.rows[order]], [np.zeros(count, int)]
    while (open_ := high - low > 1).any():
        middle = (low + high) // 2
        right = position >= middle
        routes.append(order[open_])
        choices.append(d + middle[open_])
        sides.append(right[open_])
        low, high = np.where(open_ & right, middle, low), np.where(open_ & ~right, middle, high)
    return np.concatenate(routes), np.concatenate(choices), np.concatenate(sides)


@functools.lru_cache(maxsize=8)
def _siblings(pattern: Pattern, most_searched: float) -> tuple[np.ndarray, np.ndarray] | None:
    """Each ordered pair of routes from one station, or None if Sigma would have no thin Cholesky factor."""
    d, count = pattern.shape[0], len(pattern.rows)
    most = _THIN * (d + count)
    if np.sum(np.bincount(pattern.rows) ** 2) > 2 * most:
        return None
    origins = scipy.sparse.csr_array((np.ones(count), (np.arange(count), pattern.rows)), (count, d))
    first, second = (origins @ origins.T).nonzero()
    first, second = first[first != second], second[first != second]
    rows = np.r_[np.arange(d), pattern.rows, pattern.columns, pattern.columns[first]]
    columns = np.r_[np.arange(d), pattern.columns, pattern.rows, pattern.columns[second]]
    links = _assemble([(rows, columns, np.ones(len(rows)))], (d, d))
    if d <= most_searched:
        return (first, second) if is_thin(links.pattern, most) else None
    place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(links.to_scipy(), symmetric_mode=True))
    return (first, second) if d * (1 + np.abs(place[rows] - place[columns]).max()) <= most else None


def sparse_noise(net: Routed) -> Arguments:
    """The covariance of the RBM or its factor, as an argument.

    Either becomes a polynomial root, unless it is nearly singular. Then Sigma is the better where its Cholesky
    factor is thin, and elsewhere a wide factor takes its place.
    """
    pairs = _siblings(_routes(net).pattern, net.most_searched)
    return {"factor": _wide_factor(net)} if pairs is None else {"covariance": _sparse_covariance(net, *pairs)}


def sparse_reflection(net: Routed) -> Sparse:
    routing, stations = _routes(net), np.arange(net.dim)
    parts = [(stations, stations, np.ones(net.dim)), (routing.columns, routing.rows, -routing.values)]
    return _assemble(parts, routing.shape)


def _routes(net: Routed) -> Sparse:
    assert isinstance(net.routing, Sparse)
    return net.routing.with_values(numpy_for(net).asarray(net.routing.values))


def _sparse_covariance(net: Routed, first: np.ndarray, second: np.ndarray) -> Sparse:
    """Sigma term by term. `first` and `second` number the pairs of routes that share a station."""
    xp, d, origin, target = numpy_for(net), net.dim, _routes(net).rows, _routes(net).columns
    stations, p, service = np.arange(d), _routes(net).values, net.throughput * net.effective_scv
    flow, served = net.throughput[origin] * p, service[origin] * p
    parts = [
        (stations, stations, net.arrival_rate * net.arrival_scv + service),
        (origin, target, -served),
        (target, origin, -served),
        (target, target, served * p + flow * xp.where(p <= 1, 1 - p, 0)),
        (target[first], target[second], (served - flow)[first] * p[second]),
    ]
    return _assemble(parts, (d, d))


def _wide_factor(net: Routed) -> Sparse:
    """A factor with a column for each server, source and choice of route."""
    xp, d, routing, flow = numpy_for(net), net.dim, _routes(net), net.throughput
    stations, p = np.arange(d), routing.values
    route, choice, side = _splits(routing.pattern)
    used, choice = np.unique(choice, return_inverse=True)
    left, right = sum_by(2 * choice + side, p[route], 2 * len(used)).reshape(-1, 2).T
    right = xp.where(used < d, 1 - left, right)
    own, both = xp.where(side == 0, left[choice], -right[choice]), (left + right)[choice]
    spread = root(flow[routing.rows[route]] * (left * right)[choice] / xp.where(both > 0, both, 1))
    choices = (routing.columns[route], 2 * d + choice, spread * p[route] / xp.where(own != 0, own, 1))
    service = root(flow * net.effective_scv)
    servers = [(stations, stations, service), (routing.columns, routing.rows, -p * service[routing.rows])]
    sources = (stations, d + stations, root(net.arrival_rate * net.arrival_scv))
    return _assemble([*servers, sources, choices], (d, 2 * d + len(used)))


def _assemble(parts: list[tuple[np.ndarray, np.ndarray, Dense]], shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from (rows, columns, values), with entries at one place added."""
    rows, columns, values = zip(*parts)
    places, entry = np.unique(
        np.concatenate(rows).astype(np.int64) * shape[1] + np.concatenate(columns), return_inverse=True
    )
    summed = sum_by(entry, numpy_for(values).concatenate(values), len(places))
    return Sparse(summed, Pattern(places // shape[1], places % shape[1], shape))
