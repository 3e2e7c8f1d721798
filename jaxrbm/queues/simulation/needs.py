"""What a simulation must see, as far as the model alone says: enough time, and enough of each rare, long event."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from jaxrbm.model.matrices import Sparse
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import quotient
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.shapes import PerStation

PerKind = Float[np.ndarray, " kinds"]

ENOUGH = 200  # occurrences, from which the mean square of an exponential time is known to a sixth
_UNSEEN_SHARE = 0.025  # of that many, which a run may have met on average although it met none
_MINORITY = 0.01  # of a station's visits. A commoner step is part of its ordinary work


class RareEvents(NamedTuple):
    """Kinds of event that hold a server, and that a run meets fewer than `ENOUGH` times.

    Attributes:
        names: of the kinds, in the plural.
        station: whose server each kind holds.
        rate: of each kind.
        mean, square: the mean of the time for which it holds the server, and the mean of that time's square.
    """

    names: list[str]
    station: Int[np.ndarray, " kinds"]
    rate: PerKind
    mean: PerKind
    square: PerKind

    def moments(self, d: int) -> tuple[PerStation, PerStation]:
        """The sums at each station of the times, and of their squares, that come in a unit of time."""
        first = flows.sum_by(self.station, self.rate * self.mean, d)
        second = flows.sum_by(self.station, self.rate * self.square, d)
        return np.asarray(first), np.asarray(second)


def _failures(layout: Layout, least_rate: float) -> RareEvents:
    net = layout.net
    rate = layout.by_station(quotient(layout.flow * net.mean_service_time, layout.mtbf))
    rare = np.flatnonzero((rate > 0) & (rate < least_rate))
    repair = np.zeros(0) if net.mttr is None else np.asarray(net.mttr)[rare]
    return RareEvents([f'failures of "{net.names[i]}"' for i in rare], rare, rate[rare], repair, 2 * repair**2)


def _steps(layout: Layout, least_rate: float) -> RareEvents:
    net = layout.net
    is_minor = layout.flow < _MINORITY * net.throughput[layout.station_of]
    rare = np.flatnonzero((layout.flow > 0) & (layout.flow < least_rate) & is_minor)
    names = [f'jobs at the step "{net.step_names[k]}"' for k in rare] if isinstance(net, Stepped) else []
    mean, square = layout.service_moments
    return RareEvents(names, layout.station_of[rare], layout.flow[rare], mean[rare], square[rare])


def _worst_ahead(layout: Layout, values: flows.Vector) -> PerStation:
    """The largest of these values at each station and at all that can block it, directly or through others."""
    links = layout.blocking_moves.tocoo()
    worst = np.array(values, float)
    for _ in range(layout.net.dim):
        before = worst.copy()
        np.maximum.at(worst, links.row, before[links.col])
        if np.array_equal(worst, before):
            break
    return worst


def _blockings(layout: Layout, least_rate: float, blocked_shares: PerStation) -> RareEvents:
    """Long blockings, as on a rare route to a slow station. They are rare if the model or the run says so.

    The full station counts as slow and as variable as any that can block it in turn, so that its rate errs high.
    """
    net = layout.net
    links = layout.blocking_moves.tocoo()
    mean, square = layout.service_moments
    own_scv = quotient(layout.by_station(layout.flow * square), net.throughput * net.service_time**2, 1.0) - 1
    scv = np.maximum(_worst_ahead(layout, own_scv), 1)[links.col]
    arrival_scv = _long_run_arrival_scv(layout)[links.col]
    between_services = _worst_ahead(layout, quotient(1.0, net.capacity))[links.col]
    load = np.minimum(net.throughput / _capacity(layout), 1 - 1e-9)
    chance_of_wait = (load * flows.several_servers(layout.servers, load))[links.col]

    # In heavy traffic, the chance of so many jobs waiting falls as the load to this power. Half of it leaves a margin.
    power = 2 * layout.places[links.col] / (arrival_scv + scv)
    likely_rate = links.data * chance_of_wait * load[links.col] ** power
    highest_rate = links.data * chance_of_wait * load[links.col] ** (power / 2)
    # A blocking lasts for the rest of a service. These are its moments under a gamma law.
    duration = between_services * (1 + scv) / 2
    duration_squared = between_services**2 * (1 + scv) * (1 + 2 * scv) / 3
    seen_rate = blocked_shares[links.row] / duration
    rate = np.minimum(highest_rate, np.minimum(seen_rate + _UNSEEN_SHARE * least_rate, least_rate))
    rare = np.flatnonzero((rate > 0) & (np.minimum(likely_rate, seen_rate) < least_rate))
    names = [
        f'long blockings of "{net.names[i]}" by "{net.names[j]}"' for i, j in zip(links.row[rare], links.col[rare])
    ]
    return RareEvents(names, links.row[rare], rate[rare], duration[rare], duration_squared[rare])


def rare_events(layout: Layout, time: float, blocked_shares: PerStation) -> RareEvents:
    """The failures, steps and blockings that are rare in a run that is measured for so long, over all replications.

    Args:
        blocked_shares: the mean number of each station's servers that were blocked in the run.
    """
    least_rate = ENOUGH / time
    kinds = [_failures(layout, least_rate), _steps(layout, least_rate), _blockings(layout, least_rate, blocked_shares)]
    names, *arrays = zip(*kinds)
    return RareEvents([name for own in names for name in own], *map(np.concatenate, arrays))


def _long_run_arrival_scv(layout: Layout) -> PerStation:
    """How bursty the arrivals from outside make each station's input. A split thins a stream toward Poisson."""
    excess = layout.arrival_rate * np.maximum(layout.arrival_scv - 1, 0)
    if excess.any():
        excess = np.asarray(flows.propagated(excess, Sparse.from_scipy(layout.routing.power(2))))
    return np.asarray(1 + quotient(layout.by_station(excess), layout.net.throughput))


def _capacity(layout: Layout) -> PerStation:
    """The most that each station can serve, given that a full station after it must take all that it sends there."""
    capacity = np.minimum(layout.net.capacity, 1e150)
    shares = scipy.sparse.coo_array(layout.blocking_moves * quotient(1.0, layout.net.throughput)[:, None])
    for _ in range(layout.net.dim):
        before = capacity.copy()
        np.minimum.at(capacity, shares.row, before[shares.col] / shares.data)
        if np.array_equal(capacity, before):
            break
    return np.asarray(capacity)


def relaxation_times(layout: Layout, time: float) -> PerStation:
    """About how long each station takes to forget that it began empty, apart from what is rare in this `time`.

    Blocking can lower a capacity by more than is counted here. Only the run itself shows that.
    """
    net = layout.net
    mean, square = layout.service_moments
    rare_failures = _failures(layout, ENOUGH / time).moments(net.dim)[1]
    rare_steps = _steps(layout, ENOUGH / time).moments(net.dim)[1]
    squares = layout.by_station(layout.flow * square) - rare_failures - rare_steps
    service_scv = np.maximum(quotient(squares, net.throughput * net.service_time**2) - 1, 0)
    capacity = _capacity(layout)
    noise = np.minimum(net.throughput, capacity) * (_long_run_arrival_scv(layout) + service_scv)
    spare = capacity - net.throughput
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        to_empty = np.where(spare > 0, noise / spare**2, np.inf)
        to_fill = np.fmin(layout.most_waiting / np.abs(spare), layout.most_waiting**2 / noise)
    # A station without a limit that is offered more than it can serve may be behind one that loses the excess.
    queue = np.nan_to_num(np.fmin(to_empty, to_fill), posinf=0)
    if net.population is not None:  # the busiest station has the jobs that the others leave it
        queue[np.argmax(net.utilization)] = 0
    # A pool fills as its first services end, and is full once the jobs that it lacks are within its noise.
    jobs_in_service = np.minimum(layout.by_station(layout.flow * mean), layout.servers)
    pool = net.service_time * (1 + service_scv) * (1 + np.log1p(jobs_in_service) / 4)
    return np.asarray(np.where(net.throughput > 0, queue + pool, 0))
