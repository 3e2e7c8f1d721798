"""The RBM of a closed network, on a simplex (Harrison, Williams and Chen 1990).

Its coordinates are the jobs at the stations where they queue, but for the last of those, which has the rest. Jobs pass
straight through a delay or a very fast station, and those that it holds on average are taken off the total. Each face
is a station's being empty, and its push is the service that the station loses.
"""

import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.polyhedron import Polyhedron
from jaxrbm.model.rbm import RBM
from jaxrbm.queues.theory import brownian, closed, flows
from jaxrbm.queues.theory.flows import Vector, numpy_for, product
from jaxrbm.queues.theory.traffic import Routed

MOST_STATIONS = 2000  # since the model is dense
_LEAST_QUEUING = 0.8  # of one more job. The model holds the jobs in delays fixed, and so needs them to vary little


def _outside_queues(net: Routed, flow: Vector) -> Vector:
    """The jobs that no coordinate counts: all those at a delay, and those on all but one of a pool's servers."""
    counted = np.where(net.has_queue, 1 / np.array(net.servers, float), 0)
    return flow * net.service_time * (1 - counted)


def brownian_model(net: Routed) -> RBM:
    queues = np.flatnonzero(net.has_queue)
    if not 2 <= len(queues) <= net.dim <= MOST_STATIONS:
        raise InputError(
            f"this closed network has no Brownian model, which needs 2 stations at which jobs queue and at most "
            f"{MOST_STATIONS:,} in all. Use analyze."
        )
    assert net.population is not None
    if not is_traced(net):
        demands = np.asarray(closed.visits(net.routing) * net.service_time)
        servers = np.array(net.servers, float)
        if closed.share_that_queues(net.population, demands, servers, np.asarray(net.effective_scv)) < _LEAST_QUEUING:
            raise InputError(
                f"this closed network has no Brownian model, since with a population of {net.population:,} its delays "
                "or pools limit the throughput, and its queues are not in heavy traffic. Use analyze."
            )
    xp = numpy_for(net)
    flow = net.rough_throughput
    passing = brownian.passing_through(net, ~net.has_queue)[queues[:-1]]
    pushes = product(passing, (xp.eye(net.dim) - flows.dense(net.routing).T)[:, queues])
    covariance = product(product(passing, brownian.covariance_of(net, 0 * flow, flow)), passing.T)
    total = net.population - _outside_queues(net, flow).sum()
    return RBM(
        drift=product(pushes, (flow[queues] - net.capacity[queues])[:, None])[:, 0],
        covariance=(covariance + covariance.T) / 2,
        domain=Polyhedron.simplex(len(queues) - 1, total, directions=pushes),
    )


def jobs(net: Routed, y: Dense) -> Vector:
    """The jobs at each station, given the RBM's means."""
    assert net.population is not None
    xp = numpy_for(net, y)
    outside = _outside_queues(net, net.rough_throughput)
    rest = net.population - outside.sum() - y.sum()
    return outside + flows.sum_by(np.flatnonzero(net.has_queue), xp.append(y, rest), net.dim)


def throughput(net: Routed, pushes: Float[Dense, " faces"]) -> Vector:
    """Each station's throughput, given the RBM's rates of pushing. The busiest shows it with the least noise."""
    queues = np.flatnonzero(net.has_queue)
    visits = closed.visits(net.routing)
    busiest = numpy_for(net).argmax(visits[queues] / net.capacity[queues])
    cycles = ((net.capacity[queues] - pushes) / visits[queues])[busiest]
    return cycles * visits
