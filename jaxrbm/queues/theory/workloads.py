"""Harrison and Nguyen's Brownian model of a shop (QNET), whose state is each station's workload.

A class is one step of one product. W[k] is the work that a job entering step k has still to bring to
each station, lam the steps' throughputs, rho the loads, and C says where each step is done:

    R^-1 = W^T diag(lam) C^T diag(rho)^-1,    mu = R (rho - 1),    Sigma = R Gamma R^T,

where Gamma is the covariance of the work that enters the shop in a unit of time: from the arrivals, from
each choice of route, and from the service times. Nothing here has a size of steps times steps.

With priorities, lam and rho in R^-1 are those of each station's last rank alone (Dai, Yeh and Zhou 1997).
"""

from __future__ import annotations

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM
from jaxrbm.model.reflections import NoRBM
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.brownian import DenseArguments, with_queues_apart
from jaxrbm.queues.theory.flows import numpy_for, product, quotient, sum_by
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.queues.theory.traffic import FAST_LOAD

_SINGULAR = 1e7  # the condition number beyond which float32 keeps no digit of R
_WAY_OUT = (
    "The real shop may itself be unstable in its order of service, which analyze simulates. Or else "
    "merge the products into one class: analyze(shop.merged()), or --merge on the command line."
)


def _gram(rows: Dense, weights: Dense) -> Dense:
    """The sum of weight times row row^T."""
    return product(rows.T * weights[None], rows)


def _incoming_covariance(shop: Stepped, remaining: Float[Dense, "steps d"]) -> Float[Dense, "d d"]:
    """What the arrivals and the choices of route add to Gamma."""
    routing, flow, count = shop.step_routing, shop.step_throughput, len(shop.steps)
    expected = sum_by(routing.rows, routing.values[:, None] * remaining[routing.columns], count)
    leaving = numpy_for(shop).maximum(1 - sum_by(routing.rows, routing.values, count), 0)
    arrivals = _gram(remaining[shop.first_steps], shop.arrival_rate * shop.arrival_scv)
    routes = _gram(remaining[routing.columns] - expected[routing.rows], flow[routing.rows] * routing.values)
    return arrivals + routes + _gram(expected, flow * leaving)


def brownian_model(shop: Stepped) -> RBM:
    """The shop's RBM. As in a network, jobs pass straight through a delay or a very fast station."""
    xp, d, stations, load = numpy_for(shop), shop.dim, shop.step_stations, shop.utilization
    mean, scv = shop.step_service
    work, fast = mean / np.array(shop.servers, float)[stations], load < FAST_LOAD
    slow_work = xp.where(fast[stations], 0, work)
    remaining = flows.accumulated(shop.step_routing, slow_work[:, None] * (stations[:, None] == np.arange(d)))
    gamma = _incoming_covariance(shop, remaining) + xp.diag(shop.by_station(slow_work**2 * scv))
    queueing, queueing_load = shop.step_throughput, load
    if shop.has_priorities.any():
        queueing = xp.where(shop.waits_by_step.is_urgent, 0, queueing)
        queueing_load = sum_by(stations, queueing * work, d)
    ahead = sum_by(stations, queueing[:, None] * remaining, d).T
    inverse = xp.where(fast[None], xp.eye(d), quotient(ahead, queueing_load[None]))
    if xp is np:
        _check_invertible(shop, inverse)
    reflection = xp.where(fast[None], 0, xp.linalg.inv(inverse))
    if xp is np:  # round-off must not make an M-matrix look like one of both signs
        scale = np.abs(reflection.diagonal()) * quotient(shop.service_time[:, None], shop.service_time[None])
        reflection = np.where(np.abs(reflection) > 1e-10 * scale, reflection, 0)
    slow: DenseArguments = {
        "drift": product(reflection, (load - 1)[:, None])[:, 0],
        "covariance": product(product(reflection, gamma), reflection.T),
        "reflection": reflection,
    }
    own_means = shop.by_station(work**2 * (1 + scv)) / (2 * (1 - load))  # by Pollaczek and Khinchine's formula
    slowest = (xp.diag(gamma) / (1 - load) ** 2).max()
    try:
        return RBM(
            **with_queues_apart(slow, fast, own_means, xp.where(slowest > 0, slowest, 1 / shop.throughput.max()))
        )
    except NoRBM as error:
        raise InputError(
            f"this shop has no Brownian model: its reflection matrix is not completely-S, or is unstable. With "
            f"{_listed(shop, error.faces)} idle, the model finds no way for work to build up there again, because of "
            f"how the products return to the same stations with unlike times. {_WAY_OUT}"
        ) from None


def _check_invertible(shop: Stepped, inverse: Dense) -> None:
    pivots = inverse.diagonal()
    balanced = scipy.linalg.matrix_balance(inverse / pivots, permute=False)[0]
    _, values, vectors = np.linalg.svd(balanced)
    if values[-1] * _SINGULAR < values[0]:
        involved = tuple(np.flatnonzero(np.abs(vectors[-1]) > 0.01).tolist())
        raise InputError(
            f"this shop has no Brownian model: its reflection matrix does not exist, being the inverse of a singular "
            f"one. The work still to come at {_listed(shop, involved)} does not tell their queues apart. {_WAY_OUT}"
        )


def _listed(shop: Stepped, stations: tuple[int, ...]) -> str:
    return " and ".join(f'"{shop.names[i]}"' for i in stations[:6]) + (" and others" if len(stations) > 6 else "")
