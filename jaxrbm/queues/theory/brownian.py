"""The heavy-traffic limit of a network (Reiman 1984). It works on NumPy arrays, and on traced ones.

With routing P, throughputs lam, capacities c, arrival rates a and variabilities ca and cs:

    R = I - P^T,    mu = R (lam - c),
    Sigma = diag(a ca) + R diag(lam cs) R^T + sum_k lam_k (diag(P_k) - P_k P_k^T).

A station that is a thousand times faster than its traffic, a delay among them, would swamp the others'
drifts in float32. In a dense model jobs pass straight through it, and its own queue is a coordinate
apart. A sparse model must keep its pattern, so there it is slowed to that thousand.
"""

from __future__ import annotations

import typing
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Sparse, structure
from jaxrbm.model.rbm import Arguments
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Vector, numpy_for, product, quotient
from jaxrbm.queues.theory.sparse_noise import sparse_noise, sparse_reflection
from jaxrbm.queues.theory.traffic import Routed

_LEAST_MEAN = 1e-12  # of a queue apart; a smaller one's variance is lost in float32


class DenseArguments(TypedDict):
    drift: Dense
    covariance: Dense
    reflection: Dense


def _is_sparse(net: Routed) -> bool:
    return isinstance(net.routing, Sparse) and net.dim > flows.DENSE and net.buffer is None


def _fastest(net: Routed) -> Vector:
    """The capacity beyond which each station counts as fast. One without traffic is judged by the busiest."""
    flow = net.throughput
    fastest: Vector = numpy_for(net).where(flow > 0, flow, flow.max()) / net.fast_load
    return fastest


def state_scale(net: Routed) -> Vector | float:
    """What turns the RBM's state into that of a network whose fast stations were not slowed."""
    if not _is_sparse(net):
        return 1.0
    xp, flow, drain = numpy_for(net), net.throughput, net.service_time / np.array(net.servers, float)
    scale: Vector = xp.minimum(1, (_fastest(net) - flow) * drain / (1 - flow * drain))
    return scale


def arguments(net: Routed) -> Arguments:
    """The arguments of the RBM."""
    if not _is_sparse(net):
        return typing.cast(Arguments, dense_arguments(net, net.arrival_rate, net.throughput))
    excess = net.throughput - numpy_for(net).minimum(net.capacity, _fastest(net))
    drift = excess - flows.inflow(net.routing, excess)
    return {"drift": drift, "reflection": sparse_reflection(net), **sparse_noise(net)}


def covariance_of(net: Routed, arrivals: Vector, flow: Vector) -> Dense:
    """Sigma at these rates."""
    xp, routing = numpy_for(net), flows.dense(net.routing)
    reflection = xp.eye(net.dim) - routing.T
    # A route that is certain adds no variance, however its probability was rounded.
    routes = xp.diag((flow[:, None] * routing * (1 - routing)).sum(axis=0))
    if xp is np:
        routes = np.maximum(routes, 0)
    routes = routes - product(routing.T * flow[None], routing) * (1 - xp.eye(net.dim))
    service = product(reflection * (flow * net.effective_scv)[None], reflection.T)
    covariance: Dense = xp.diag(arrivals * net.arrival_scv) + service + routes
    return covariance


def passing_through(net: Routed, fast: Dense) -> Dense:
    """Entry (i, j) is the chance that a job at j next stops at i, passing through the fast stations."""
    xp, through = numpy_for(net), flows.dense(net.routing).T * fast[None]
    passing: Dense = xp.where(fast[:, None], 0, xp.linalg.inv(xp.eye(net.dim) - through))
    return passing


def _fast(net: Routed, kept: Dense | bool) -> Dense:
    return (net.capacity > _fastest(net)) & ~numpy_for(net).asarray(kept)  # type: ignore[no-any-return]


def dense_arguments(net: Routed, arrivals: Vector, flow: Vector, kept: Dense | bool = False) -> DenseArguments:
    """The arguments of the RBM whose noise is that of these rates. Stations marked `kept` are never passed through."""
    xp, fast = numpy_for(net), _fast(net, kept)
    excess = xp.where(fast, 0, net.throughput - xp.where(fast, 1, net.capacity))
    drift = excess - flows.inflow(net.routing, excess)
    covariance, reflection = covariance_of(net, arrivals, flow), xp.eye(net.dim) - flows.dense(net.routing).T
    if not is_traced(fast) and not fast.any():
        return {"drift": drift, "covariance": covariance, "reflection": reflection}
    passing, drain = passing_through(net, fast), net.service_time / np.array(net.servers, float)
    own_means = xp.diag(covariance) * drain / (2 * xp.where(fast, 1 - flow * drain, 1) * xp.diag(reflection))
    slow: DenseArguments = {
        "drift": product(passing, drift[:, None])[:, 0],
        "covariance": product(product(passing, covariance), passing.T),
        "reflection": xp.where(fast[None], 0, product(passing, reflection)),
    }
    slowest = quotient(xp.diag(slow["covariance"]), excess**2).max()
    return with_queues_apart(slow, fast, own_means, xp.where(slowest > 0, slowest, 1 / flow.max()))


def with_queues_apart(model: DenseArguments, apart: Dense, means: Vector, time: Dense) -> DenseArguments:
    """An RBM's arguments, in which the coordinates `apart` were empty, with independent queues of these means there.

    A queue's law does not change with its speed, so they run on the given time scale and cost no finer step.
    """
    xp = numpy_for(model, means)
    means = xp.where(apart & (means > _LEAST_MEAN), means, 0)
    covariance = (model["covariance"] + model["covariance"].T) / 2
    if xp is np:  # where all noise cancels, round-off must not leave a negative variance
        is_still = covariance.diagonal() <= 1e-14 * np.abs(covariance).max()
        covariance = np.where(is_still[:, None] | is_still, 0, covariance)
    return {
        "drift": model["drift"] - xp.where(means > 0, 2 * means, 1.0 * apart) / time,
        "covariance": covariance + xp.diag(4 * means**2 / time),
        "reflection": model["reflection"] + xp.diag(1.0 * apart),
    }


def variance_along(net: Routed, x: Dense) -> Dense:
    """x^T Sigma x for each column of `x`, from the formula and not from a factor."""
    if not _is_sparse(net) or net.population is not None:
        covariance = net.to_rbm().covariance
        assert covariance is not None
        return jnp.sum(x * structure(covariance).apply(jnp.asarray(x)), axis=0)
    routing, x = jax.tree.map(jnp.asarray, (net.routing, x))
    mean, square = structure(routing).apply(x), structure(routing).apply(x * x)
    served = net.effective_scv[:, None] * (x - mean) ** 2 + square - mean**2
    return jnp.sum((net.arrival_rate * net.arrival_scv)[:, None] * x * x + net.throughput[:, None] * served, axis=0)
