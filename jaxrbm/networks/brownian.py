"""The heavy-traffic limit of a network (Reiman 1984). It works on NumPy arrays, and on traced ones.

With routing P, throughputs lam, capacities c, arrival rates a and variabilities ca and cs:

    R = I - P^T,    mu = R (lam - c),
    Sigma = diag(a ca) + R diag(lam cs) R^T + sum_k lam_k (diag(P_k) - P_k P_k^T).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special

from jaxrbm.model import linear
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Pattern, Sparse, apply, matmul, safe_sqrt
from jaxrbm.model.sparse_factor import elimination
from jaxrbm.networks import inputs

_THIN = 5  # entries of a Cholesky factor, for each station and route


def _numpy(*values: Any) -> Any:
    """NumPy, which has float64 and compiles nothing, unless something is traced."""
    return jnp if is_traced(values) else np


def _sum_by(index: np.ndarray, values: Any, count: int) -> Any:
    if is_traced(values):
        return jnp.zeros(count, values.dtype).at[index].add(values)
    return np.bincount(index, values, count).astype(float)


def _root(x: Any) -> Any:
    return safe_sqrt(x) if is_traced(x) else np.sqrt(np.maximum(x, 0))


def _inflow(routing: Any, x: Any) -> Any:
    """P^T x."""
    if isinstance(routing, Sparse):
        return _sum_by(routing.columns, routing.values * x[routing.rows], len(x))
    return (x[:, None] * routing).sum(axis=0)


def throughput(arrivals: Any, routing: Any) -> Any:
    """The solution of lam = a + P^T lam."""
    if not is_traced((arrivals, routing)):
        routes, arrivals = inputs.to_scipy(routing), np.asarray(arrivals, float)
        solve = linear.solver(Sparse.from_scipy(scipy.sparse.eye_array(len(arrivals)) - routes.T))
        return np.where(inputs.downstream(routes, arrivals > 0), np.maximum(solve(arrivals[:, None])[:, 0], 0), 0)
    arrivals = jnp.asarray(arrivals)
    if routing.shape[0] <= inputs.DENSE or not isinstance(routing, Sparse):
        return jnp.linalg.solve(jnp.eye(len(arrivals), dtype=arrivals.dtype) - inputs.dense(routing).T, arrivals)

    def series(matvec: Any, b: jax.Array) -> jax.Array:
        """The Neumann series, until its terms are lost in round-off."""

        def more(state: tuple[Any, ...]) -> tuple[Any, ...]:
            term = state[1] - matvec(state[1])
            return state[0] + term, term, state[2] + 1

        def matters(state: tuple[Any, ...]) -> jax.Array:
            return jnp.any(jnp.abs(state[1]) > 0.01 * jnp.finfo(b.dtype).eps * jnp.abs(state[0]).max()) & (
                state[2] < 10**7
            )

        return jax.lax.while_loop(matters, more, (b, b, 0))[0]

    return jax.lax.custom_linear_solve(lambda x: x - _inflow(routing, x), arrivals, series, series)


def dense_model(net: Any) -> dict[str, Any]:
    """The arguments of the RBM, as arrays."""
    xp, routing, flow = _numpy(net), inputs.dense(net.routing), net.throughput
    product = matmul if xp is jnp else np.matmul
    reflection = xp.eye(net.dim) - routing.T
    # A route that is certain adds no variance, however its probability was rounded.
    routes = xp.diag((flow[:, None] * routing * (1 - routing)).sum(axis=0))
    if xp is np:
        routes = np.maximum(routes, 0)
    routes = routes - product(routing.T * flow[None], routing) * (1 - xp.eye(net.dim))
    service = product(reflection * (flow * net.service_scv)[None], reflection.T)
    covariance = xp.diag(net.arrival_rate * net.arrival_scv) + service + routes
    return {"drift": _drift(net), "covariance": covariance, "reflection": reflection}


def _drift(net: Any) -> Any:
    excess = net.throughput - net.capacity
    return excess - _inflow(net.routing, excess)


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
        routes.append(order[open_]), choices.append(d + middle[open_]), sides.append(right[open_])  # type: ignore[func-returns-value]
        low, high = np.where(open_ & right, middle, low), np.where(open_ & ~right, middle, high)
    return np.concatenate(routes), np.concatenate(choices), np.concatenate(sides)


@functools.lru_cache(maxsize=8)
def _siblings(pattern: Pattern) -> tuple[np.ndarray, np.ndarray] | None:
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
    plan = elimination(_assemble([(rows, columns, np.ones(len(rows)))], (d, d)).pattern)
    return (first, second) if plan is not None and len(plan.pattern.rows) <= most else None


def sparse_model(net: Any) -> dict[str, Any]:
    """The arguments of the RBM, sparse.

    Sigma itself is best, as its square factor needs fewer normals and couples the levels more tightly.
    Where that would fill in, a wide factor takes its place.
    """
    d, routing, pairs = net.dim, net.routing, _siblings(net.routing.pattern)
    stations, p = np.arange(d), _numpy(net).asarray(routing.values)
    reflection = _assemble([(stations, stations, np.ones(d)), (routing.columns, routing.rows, -p)], (d, d))
    noise = {"factor": _wide_factor(net)} if pairs is None else {"covariance": _sparse_covariance(net, *pairs)}
    return {"drift": _drift(net), "reflection": reflection} | noise


def _sparse_covariance(net: Any, first: np.ndarray, second: np.ndarray) -> Sparse:
    xp, d, origin, target = _numpy(net), net.dim, net.routing.rows, net.routing.columns
    stations, p, service = np.arange(d), xp.asarray(net.routing.values), net.throughput * net.service_scv
    flow, served = net.throughput[origin] * p, service[origin] * p
    parts = [
        (stations, stations, net.arrival_rate * net.arrival_scv + service),
        (origin, target, -served),
        (target, origin, -served),
        (target, target, served * p + flow * xp.where(p <= 1, 1 - p, 0)),
        (target[first], target[second], (served - flow)[first] * p[second]),
    ]
    return _assemble(parts, (d, d))


def _wide_factor(net: Any) -> Sparse:
    """A factor with a column for each server, source and choice of route."""
    xp, d, routing, flow = _numpy(net), net.dim, net.routing, net.throughput
    stations, p = np.arange(d), xp.asarray(routing.values)
    route, choice, side = _splits(routing.pattern)
    used, choice = np.unique(choice, return_inverse=True)
    left, right = _sum_by(2 * choice + side, p[route], 2 * len(used)).reshape(-1, 2).T
    right = xp.where(used < d, 1 - left, right)
    own, both = xp.where(side == 0, left[choice], -right[choice]), (left + right)[choice]
    spread = _root(flow[routing.rows[route]] * (left * right)[choice] / xp.where(both > 0, both, 1))
    choices = (routing.columns[route], 2 * d + choice, spread * p[route] / xp.where(own != 0, own, 1))
    service = _root(flow * net.service_scv)
    servers = [(stations, stations, service), (routing.columns, routing.rows, -p * service[routing.rows])]
    sources = (stations, d + stations, _root(net.arrival_rate * net.arrival_scv))
    return _assemble([*servers, sources, choices], (d, 2 * d + len(used)))


def _assemble(parts: list[tuple[Any, Any, Any]], shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from (rows, columns, values), with entries at one place added."""
    rows, columns, values = zip(*parts)
    places, entry = np.unique(
        np.concatenate(rows).astype(np.int64) * shape[1] + np.concatenate(columns), return_inverse=True
    )
    summed = _sum_by(entry, _numpy(values).concatenate(values), len(places))
    return Sparse(summed, Pattern(places // shape[1], places % shape[1], shape))


def variance_along(net: Any, x: jax.Array) -> jax.Array:
    """x^T Sigma x for each column of `x`, from the formula and not from a factor."""
    routing = jax.tree.map(jnp.asarray, net.routing)
    mean, square = apply(routing, x), apply(routing, x * x)
    served = net.service_scv[:, None] * (x - mean) ** 2 + square - mean**2
    return jnp.sum((net.arrival_rate * net.arrival_scv)[:, None] * x * x + net.throughput[:, None] * served, axis=0)


def several_servers(servers: np.ndarray, utilization: Any) -> Any:
    """Erlang C over the utilisation: the wait at several servers relative to one that is as fast as all."""
    if np.all(servers == 1):
        return np.ones(len(servers))
    xp, special = (jnp, jax.scipy.special) if is_traced(utilization) else (np, scipy.special)
    rho = xp.where(utilization > 0, utilization, 0.5)
    load = servers * rho
    blocking = xp.exp(servers * xp.log(load) - load - special.gammaln(servers + 1)) / special.gammaincc(
        servers + 1, load
    )
    return xp.where(servers == 1, 1, xp.where(utilization > 0, blocking / (1 - rho + rho * blocking) / rho, 0))
