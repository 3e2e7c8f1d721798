"""The measures of a network with finite buffers, from the means and the rates of pushing of its box."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.distributions.quantity import Stages
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.stops import REACHED, Cause, Stop, first_miss
from jaxrbm.functions.observable import Pushes
from jaxrbm.queues.theory import buffers, flows
from jaxrbm.queues.theory.buffers import Traffic
from jaxrbm.queues.theory.traffic import Routed
from jaxrbm.shapes import Document, PerStation

_ROUNDS = 12  # of finding the throughput that the covariance follows
_SETTLED = 0.01  # the relative change of the throughput at which they end; it moves the result far less
_THROUGHPUT_SHARE = 0.3  # of the waits' relative tolerance, which the throughput is held to


class Blocking(NamedTuple):
    """Results by station, and one for the time through the network. `blocked` is a share of the servers' time."""

    waiting_time: Result
    number_in_system: Result
    sojourn_time: Result
    throughput: Result
    loss: Result
    blocked: Result


class _Point(NamedTuple):
    """The measures at one value of the means and of the rates of pushing at the upper faces."""

    waiting_time: PerStation
    number_in_system: PerStation
    sojourn_time: np.ndarray
    throughput: PerStation
    loss: PerStation
    blocked: PerStation


def _means_and_pushes(y: Array, *, pushes: Pushes) -> Array:
    return jnp.stack([y, pushes.upper])


def _measures(net: Routed, assumed: Traffic, means: PerStation, pushes: PerStation) -> _Point:
    assert net.buffer is not None
    finite, servers = np.isfinite(net.buffer), np.array(net.servers, float)
    pushes, shares = np.where(finite, np.maximum(pushes, 0), 0), np.asarray(buffers.blocked_shares(net, assumed))
    loss = np.minimum(pushes * np.maximum(1 - shares.sum(axis=0), 0), net.arrival_rate)
    served = np.asarray(flows.throughput(net.arrival_rate - loss, net.routing))
    drain = np.asarray(net.service_time / servers)
    load = np.minimum(served * drain, 1)
    blocked = np.minimum(shares @ pushes * drain, 1 - load)
    # Y counts the jobs where arrivals and service are exponential. Otherwise the job in service
    # counts for less or more, by half their variabilities, as in Pollaczek and Khinchine's formula.
    variability = flows.quotient(np.diag(buffers.box(net, assumed).covariance), 2 * assumed.served)  # type: ignore[arg-type]
    queue = np.where(finite, np.clip(means - load * variability - blocked, 0, net.buffer), (load + blocked) * means)
    queue = queue * flows.several_servers(servers, np.minimum(load + blocked, 1 - 1e-9))
    jobs = queue + served * net.service_time + np.where(np.isinf(servers), 0, servers) * blocked
    waits = np.asarray(flows.quotient(queue, served))
    through = np.asarray(flows.quotient(jobs.sum(), (net.arrival_rate - loss).sum(), np.inf))[()]
    return _Point(waits, jobs, through, served, loss, blocked)


def blocking(net: Routed, rtol: PerStation, atol: PerStation, options: Document) -> Blocking:
    """`atol` is in jobs. The throughput is found first, by iteration, as Dai and Harrison did."""
    traffic, stages, finite = buffers.fluid_traffic(net), Stages(buffers.box(net), options), np.isfinite(net.buffer)  # type: ignore[arg-type]

    def run(share: float, rtol: PerStation | float, atol: PerStation | float, push_rtol: PerStation | float) -> Result:
        absolute = np.array(
            [atol + np.zeros(net.dim), np.where(finite & (traffic.served > 0), push_rtol * traffic.served, np.inf)]
        )
        relative = np.array([rtol + np.zeros(net.dim), np.zeros(net.dim)])
        return stages.run(_means_and_pushes, share, model=buffers.box(net, traffic), rtol=relative, atol=absolute)

    of_iteration = Stop(Cause.INACCURATE, "the throughput that the noise depends on did not settle")
    for _ in range(_ROUNDS):
        rough = run(0.1, 0.0, np.inf, _SETTLED / 2)
        if not rough.converged:
            break
        point = _measures(net, traffic, *rough.value)
        is_settled = np.allclose(point.throughput, traffic.served, rtol=_SETTLED, atol=0)
        # More noise loses more jobs, so with small buffers a whole move would swing back and forth.
        admitted = (traffic.admitted + net.arrival_rate - point.loss) / 2
        traffic = Traffic(admitted, (traffic.served + point.throughput) / 2)
        if is_settled:
            of_iteration = REACHED
            break
    final = run(1.0, rtol, atol, _THROUGHPUT_SHARE * np.maximum(rtol, 1e-3))
    stop = first_miss(stop_of(final), stop_of(rough), of_iteration)
    return _results(net, traffic, stages.finish(axis="station", **ended_by(stop)))


def _results(net: Routed, traffic: Traffic, found: Result) -> Blocking:
    """Each measure moves one way with the means and one way with the pushes, so its bounds are at the corners."""
    ends = (found.low, found.high)
    with np.errstate(invalid="ignore"):
        centre = _measures(net, traffic, *found.value)
        corners = [_measures(net, traffic, means[0], pushes[1]) for means in ends for pushes in ends]
        noisy = _measures(net, traffic, *(found.value + found.stderr))
        results = []
        for value, at_corners, shifted in zip(centre, zip(*corners), noisy):
            low = np.nan_to_num(np.min(at_corners, axis=0)).clip(0)
            high = np.nan_to_num(np.max(at_corners, axis=0), nan=np.inf, posinf=np.inf)
            stderr = np.abs(shifted - value)
            bias, labels = np.maximum((high - low) / 2 - 2 * stderr, 0), net.names if np.ndim(value) else None
            results.append(derived(found, value=value, low=low, high=high, stderr=stderr, bias=bias, labels=labels))
    return Blocking(*results)
