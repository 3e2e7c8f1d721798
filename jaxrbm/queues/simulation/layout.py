"""A network or a shop as classes of job, which is how the simulation sees both."""

import dataclasses
import functools

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxrbm.model.matrices import Dense
from jaxrbm.queues.simulation import events
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.priorities import Ranks
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.queues.theory.traffic import Routed, Stations, with_breakdowns
from jaxrbm.shapes import PerStation

PerClass = Float[np.ndarray, " classes"]

_UNLIMITED = 2**40


@dataclasses.dataclass(frozen=True)
class Layout:
    """The classes of a model. A class is a station of a network, or a step of a shop.

    Attributes:
        station_of: where each class is served.
        entries: the class that each of the model's arrival rates feeds.
        flow: each class's visits in a unit of time, as if no job were lost.
        routing: the chance of going from each class to each other.
    """

    net: Routed | Stepped
    station_of: Int[np.ndarray, " classes"]
    entries: Int[np.ndarray, " arrivals"]
    flow: PerClass
    routing: scipy.sparse.csr_array

    @classmethod
    def of(cls, net: Stations) -> "Layout":
        if isinstance(net, Stepped):
            flow = np.asarray(net.step_throughput)
            return cls(net, net.step_stations, net.first_steps, flow, flows.to_scipy(net.step_routing))
        assert isinstance(net, Routed)
        stations = np.arange(net.dim)
        return cls(net, stations, stations, np.asarray(net.throughput), flows.to_scipy(net.routing))

    @property
    def classes(self) -> int:
        return len(self.station_of)

    @functools.cached_property
    def servers(self) -> PerStation:
        return np.array(self.net.servers, float)

    @functools.cached_property
    def places(self) -> PerStation:
        """Each station's waiting places."""
        return np.full(self.net.dim, np.inf) if self.net.buffer is None else np.asarray(self.net.buffer)

    @functools.cached_property
    def most_waiting(self) -> PerStation:
        """The most jobs that can wait at each station."""
        return np.asarray(np.minimum(self.places, self.net.population or np.inf))

    @functools.cached_property
    def ranks(self) -> Ranks | None:
        """The order of service, unless it is that of arrival everywhere."""
        return self.net.ranks if isinstance(self.net, Stepped) and self.net.has_priorities.any() else None

    @functools.cached_property
    def is_preempted(self) -> Bool[np.ndarray, " classes"]:
        """The classes of the stations that preempt. The event loop times their repairs, and not the draws."""
        return self.net.preempts[self.station_of] if isinstance(self.net, Stepped) else np.zeros(self.classes, bool)

    @functools.cached_property
    def pace(self) -> PerStation:
        """The services that each station ends in a unit of time at its capacity. It is 1 where no job waits."""
        return np.where(np.isfinite(self.net.capacity), self.net.capacity, 1.0)

    @functools.cached_property
    def mtbf(self) -> PerClass:
        return np.zeros(self.classes) if self.net.mtbf is None else np.asarray(self.net.mtbf)[self.station_of]

    @functools.cached_property
    def mttr(self) -> PerClass:
        return np.zeros(self.classes) if self.net.mttr is None else np.asarray(self.net.mttr)[self.station_of]

    @functools.cached_property
    def service_moments(self) -> tuple[PerClass, PerClass]:
        """The mean and the mean square of each class's service, repairs included."""
        mean, scv = with_breakdowns(self.net.mean_service_time, self.net.service_scv, self.mtbf, self.mttr)
        return np.asarray(mean), np.asarray(mean**2 * (1 + scv))

    @functools.cached_property
    def drawn_moments(self) -> tuple[PerClass, PerClass]:
        """The same of the times that are drawn for each class."""
        mean = np.asarray(self.net.mean_service_time)
        moments = np.where(self.is_preempted, [mean, mean**2 * (1 + self.net.service_scv)], self.service_moments)
        return moments[0], moments[1]

    @functools.cached_property
    def arrival_rate(self) -> PerClass:
        return np.asarray(flows.sum_by(self.entries, self.net.arrival_rate, self.classes))

    @functools.cached_property
    def arrival_scv(self) -> PerClass:
        scv = np.ones(self.classes)
        scv[self.entries] = self.net.arrival_scv
        return scv

    @property
    def event_rate(self) -> float:
        """Arrivals and ends of service in a unit of time, as if no job were lost."""
        return float(self.flow.sum() + self.arrival_rate.sum())

    @functools.cached_property
    def moves(self) -> scipy.sparse.csr_array:
        """The jobs that go from each station to each other in a unit of time. No zero is stored."""
        links = self.routing.tocoo()
        ends = (self.station_of[links.row], self.station_of[links.col])
        moves = scipy.sparse.csr_array((self.flow[links.row] * links.data, ends), shape=(self.net.dim, self.net.dim))
        moves.eliminate_zeros()
        return moves

    @functools.cached_property
    def blocking_moves(self) -> scipy.sparse.csr_array:
        """The `moves` to another station that has a finite buffer, which can block the job's server."""
        links = self.moves.tocoo()
        blocks = np.isfinite(self.places[links.col]) & (links.row != links.col)
        return scipy.sparse.csr_array((links.data[blocks], (links.row[blocks], links.col[blocks])), shape=links.shape)

    def affected_by(self, stations: flows.Marked) -> flows.Marked:
        """These stations, those that get jobs from them, those that they block, and so on."""
        return flows.downstream(self.moves + self.blocking_moves.T, np.asarray(stations))

    def by_station(self, values: Float[Dense, "classes ..."]) -> Float[np.ndarray, "d ..."]:
        """The sum over each station's classes."""
        return np.asarray(flows.sum_by(self.station_of, values, self.net.dim))

    def station_records(self) -> np.ndarray:
        """The stations of an empty system, for the event loop."""
        stations = np.zeros(self.net.dim, events.STATION)
        stations["servers"] = np.minimum(self.servers, _UNLIMITED)
        stations["room"] = np.minimum(self.servers + self.places, _UNLIMITED)
        stations["pace"] = self.pace
        if self.ranks is not None:
            stations["first_queue"] = self.ranks.first
            stations["last_queue"] = self.ranks.last
        return stations

    def order_records(self) -> np.ndarray | None:
        """The classes' places in the order of service, for the event loop."""
        if self.ranks is None:
            return None
        orders = np.zeros(self.classes, events.ORDER)
        orders["queue"] = self.ranks.of_step
        orders["preempts"] = self.is_preempted
        orders["mtbf"] = self.mtbf * self.is_preempted
        orders["mttr"] = self.mttr
        return orders

    @functools.cached_property
    def class_and_route_records(self) -> tuple[np.ndarray, np.ndarray]:
        """The classes with nothing counted, and their routes, for the event loop. A class's first route is its exit."""
        leaving = 1 - self.routing.sum(axis=1)
        exits = scipy.sparse.csr_array(np.where((leaving > 1e-12) & (self.net.population is None), leaving, 0)[:, None])
        choices = scipy.sparse.hstack([exits, self.routing], format="csr")
        summed = np.cumsum(choices.data)
        of_earlier_classes = np.append(0, summed)[choices.indptr[:-1]]
        routes = np.zeros(choices.nnz, events.ROUTE)
        routes["target"] = choices.indices + events.NOBODY
        routes["summed_chance"] = summed - np.repeat(of_earlier_classes, np.diff(choices.indptr))
        classes = np.zeros(self.classes, events.CLASS)
        classes["station"] = self.station_of
        classes["first_route"] = choices.indptr[:-1]
        classes["last_route"] = choices.indptr[1:] - 1
        return classes, routes
