"""How far the figures could move through what a run has seen too little of.

A wait follows the mean square of the times that hold a server, as in Pollaczek and Khinchine's formula. The model gives
that mean square, and the run counts the one that it drew. Their difference is in doubt, and so is all that is rare.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxrbm.model.matrices import Sparse
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.simulation.measured import REPLICATIONS, Measured
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import quotient
from jaxrbm.shapes import PerStation

_NOISE = 3 * np.sqrt(5)  # three relative deviations of one exponential time's square


class Work(NamedTuple):
    """Times that hold a station's servers: the sums of those that come in a unit of time, and of their squares."""

    times: PerStation
    squares: PerStation


class Doubts(NamedTuple):
    """Generous estimates of the effect of some `Work` at each station.

    Attributes:
        wait: on its mean wait.
        share: of the time for which it is disturbed.
        jobs: on its mean number of jobs.
    """

    wait: PerStation
    share: PerStation
    jobs: PerStation


def misdrawn_work(measured: Measured) -> Work:
    """By how much the times that were drawn differ from the model's, beyond the noise that exponential times have.

    A gap between arrivals counts as work at its station, on the scale of the service there.
    """
    layout = measured.layout
    classes = layout.classes
    time = REPLICATIONS * measured.length
    draws, drawn, drawn_squares = (measured.total(name).sum(axis=0) for name in ("draws", "drawn", "drawn_squares"))
    mean, square = layout.drawn_moments

    def beyond_noise(found: np.ndarray, expected: np.ndarray, counts: np.ndarray) -> PerStation:
        noise = _NOISE * quotient(layout.by_station(expected), np.sqrt(layout.by_station(counts)))
        return np.asarray(np.maximum(np.abs(layout.by_station(found - expected)) - noise, 0) / time)

    services = draws[:classes]
    of_services = beyond_noise(drawn_squares[:classes], services * square, services)
    gaps = draws[classes:-1]
    scaled_gap_squares = drawn_squares[classes:-1] * (layout.arrival_rate * mean) ** 2
    of_gaps = beyond_noise(scaled_gap_squares, gaps * (1 + layout.arrival_scv) * mean**2, gaps)
    times = np.abs(layout.by_station(drawn[:classes] - services * mean)) / time
    return Work(np.where(of_services > 0, times, 0), of_services + of_gaps)


def _inherited(layout: Layout, own: PerStation, passed_back: PerStation) -> PerStation:
    """A disturbance at each station from the others: from those that feed it, and from those that block it.

    Args:
        passed_back: the share of a station's disturbance that blocks the stations before it.
    """
    flow = np.asarray(layout.net.throughput)
    if not own.any():
        return own
    if layout.net.population is not None:  # all jobs go round, so it reaches every station
        return np.full_like(own, own.sum())
    chances = scipy.sparse.csr_array(layout.moves * quotient(1.0, flow)[:, None])
    level = np.asarray(quotient(flows.propagated(flow * own, Sparse.from_scipy(chances)), flow))
    inherited = np.maximum(level - own, 0)
    blocks = layout.blocking_moves.tocoo()
    moves = layout.moves.tocoo()
    for _ in range(layout.net.dim if blocks.nnz else 0):
        before = inherited.copy()
        level = np.maximum(own, inherited)
        np.maximum.at(inherited, blocks.row, (level * passed_back)[blocks.col])
        np.maximum.at(inherited, moves.col, level[moves.row] * moves.data / flow[moves.col])
        if np.array_equal(inherited, before):
            break
    return np.asarray(inherited)


def _wait_with_one_server_less(servers: PerStation, busy: PerStation, service_time: PerStation) -> PerStation:
    """The wait of an M/M/c queue that has lost a server, or infinity if it is then overloaded."""
    is_stable = np.isfinite(servers) & (servers - 1 > busy)
    left = np.where(is_stable, servers - 1, 1)
    load = np.where(is_stable, busy / left, 0.5)
    wait = load * flows.several_servers(left, load) * service_time / left / (1 - load)
    return np.where(is_stable, wait, np.inf)


def doubts_from(measured: Measured, work: Work) -> Doubts:
    """About the most that this work does to the figures of its own stations and of those that they affect."""
    layout = measured.layout
    servers = layout.servers
    served = measured.visits.mean(axis=0) / measured.length
    service_time = np.asarray(layout.net.service_time)
    busy = served * service_time + measured.total("blocked_time").mean(axis=0) / measured.length
    load = np.minimum(busy / servers, 1 - 1e-6)

    # A long time overloads a pool only while enough of its other servers are held too. Their number is Poisson.
    others_needed = np.minimum(np.ceil(servers - busy) - 1, 1e9)
    overloads = np.where(others_needed >= 1, scipy.special.gammainc(np.maximum(others_needed, 1), work.times), 1)
    as_one_server = work.squares / servers**2
    own_squares = as_one_server * overloads
    own_share = work.times / servers
    slower_wait = _wait_with_one_server_less(servers, busy, service_time)
    while_slower = np.where(np.isfinite(slower_wait), slower_wait, 0) * work.times
    pool_wait = np.minimum(while_slower, as_one_server / (2 * (1 - load)))

    # A stop blocks the stations before it only if the buffer fills meanwhile. That is so many arrivals in a row, each
    # before an exponential stop ends. Long stops count by their square, and those are three times the mean.
    mean_stop = np.minimum(quotient(as_one_server, 2 * own_share, np.inf), 1e150)
    arrivals_in_stop = 3 * mean_stop * served
    fills = (arrivals_in_stop / (1 + arrivals_in_stop)) ** (layout.places + 1)
    passed_back = np.where(own_squares > 0, fills, 1)  # what a station only inherits is passed back whole
    # The jobs of a stop elsewhere come as a burst, whose work here is the stop's length times this station's load.
    squares = own_squares + load**2 * _inherited(layout, own_squares, passed_back)
    share = own_share + _inherited(layout, own_share, passed_back)

    # With a finite buffer, only the jobs that it holds wait for a stop to end.
    is_limited = np.isfinite(layout.most_waiting)
    wait = pool_wait + squares / (2 * (1 - load))
    with_full_buffer = quotient(share * np.where(is_limited, layout.most_waiting, 0), served)
    wait = np.where(is_limited & (share > 0), np.minimum(wait, with_full_buffer), wait)
    jobs = served * wait + work.times + share * np.where(np.isfinite(servers), servers, 0)
    return Doubts(wait, np.minimum(np.where(is_limited, share, share / (1 - load)), 1), jobs)
