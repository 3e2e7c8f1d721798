"""A network with finite buffers as an RBM in a box, after Dai and Harrison (1991).

The upper face of a station pushes its excess back: out of the network for the share that came from
outside, and onto each station before it for the share that came from there, which is then blocked.
A blocked or starved server makes no noise, so the covariance follows the throughput.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM
from jaxrbm.model.reflections import NoRBM
from jaxrbm.queues.theory import brownian, flows
from jaxrbm.queues.theory.flows import ROUND_OFF, Marked, Vector
from jaxrbm.queues.theory.traffic import Routed

MOST_STATIONS = 500  # since the box is dense


class Traffic(NamedTuple):
    """The rates of jobs that are let in from outside, and of those served, at each station."""

    admitted: Vector
    served: Vector


def limited(net: Routed) -> Marked:
    """The stations whose load a finite buffer limits."""
    assert net.buffer is not None
    finite = np.isfinite(net.buffer)
    if (j := first_fault(finite & np.isinf(net.capacity))) is not None:
        raise InputError(f'station "{net.names[j]}" has a buffer, but no job ever waits at a delay or for a time of 0')
    return flows.downstream(flows.to_scipy(net.routing), finite)


def _check_layout(net: Routed) -> None:
    """Refuse a layout for which blocking has no sound Brownian model."""
    if net.dim > MOST_STATIONS:
        raise InputError(f"the Brownian model of finite buffers has at most {MOST_STATIONS} stations, not {net.dim}")
    routes, finite, is_instant = flows.to_scipy(net.routing), np.isfinite(net.buffer), np.isinf(net.capacity)  # type: ignore[arg-type]
    loops = scipy.sparse.csgraph.connected_components(routes, connection="strong")[1]
    links = routes.tocoo()
    for i, j, chance in zip(links.row, links.col, links.data):
        before, after = f'"{net.names[i]}"', f'"{net.names[j]}"'
        faults = {
            f"a loop: jobs can return to {after}, so blocking could lock the network": loops[i] == loops[j],
            f"a split: {before} sends only some of its jobs to {after}": chance < 1 - ROUND_OFF,
            f"a delay or a time of 0 at {before}, straight before {after}": is_instant[i],
        }
        if finite[j] and (fault := next(filter(faults.get, faults), None)):
            raise InputError(f"the Brownian model of finite buffers is for lines and merging lines; here is {fault}")


def fluid_traffic(net: Routed) -> Traffic:
    """The traffic if only a lack of capacity lost jobs."""
    xp, served = flows.numpy_for(net), net.throughput
    for _ in range(min(net.dim, 32)):
        served = xp.minimum(net.arrival_rate + flows.inflow(net.routing, served), net.capacity)
    return Traffic(xp.clip(served - flows.inflow(net.routing, served), 0, net.arrival_rate), served)


def blocked_shares(net: Routed, traffic: Traffic) -> Dense:
    """Entry (i, j) is the share of what reaches station j that comes from station i."""
    sent = traffic.served[:, None] * flows.dense(net.routing)
    return flows.quotient(sent, (sent.sum(axis=0) + net.arrival_rate)[None])


def box(net: Routed, traffic: Traffic | None = None) -> RBM:
    """The Brownian model at this traffic, by default the fluid one. A pool counts as one server as fast as all."""
    if not is_traced(net):
        _check_layout(net)
    traffic, xp = traffic or fluid_traffic(net), flows.numpy_for(net)
    assert net.buffer is not None
    finite = xp.isfinite(net.buffer)
    in_a_line = finite | (flows.product(flows.dense(net.routing), 1.0 * finite) > 0)
    arguments = brownian.dense_arguments(net, traffic.admitted, traffic.served, kept=in_a_line)
    blocking = xp.where(finite[None], blocked_shares(net, traffic), 0) - np.eye(net.dim)
    try:
        return RBM(**arguments, upper=net.buffer + 1, upper_reflection=blocking)
    except NoRBM:
        raise InputError(
            "the network is overloaded: a station without a limit on its buffer gets more than it, or a full "
            "station that blocks it, can serve. Give that station a buffer, or add capacity."
        ) from None
