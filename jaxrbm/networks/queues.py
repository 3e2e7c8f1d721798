"""What a `Network` and a `Shop` share: stations with servers, and the measures that the RBM's means give."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, Frozen
from jaxrbm.networks import flows
from jaxrbm.networks.flows import Marked, Vector
from jaxrbm.shapes import PyTree

if TYPE_CHECKING:
    from jaxrbm.distributions.laws import Law
    from jaxrbm.networks.network import Network

MOST_LOAD = 1 - 1e-6
FAST_LOAD = 1e-3  # below it a station's spare capacity would swamp the others' drifts in float32


class Lever(NamedTuple):
    """One number of a model that `sensitivity` can raise: its field and index, and how a table names it."""

    field: str
    place: int
    station: str
    parameter: str
    value: float


def server_counts(servers: Vector) -> tuple[float, ...]:
    if is_traced(servers):
        raise InputError("servers is a count, which has no derivative; vary mean_service_time instead")
    return tuple(count if math.isinf(count) else int(count) for count in np.asarray(servers).tolist())


def with_breakdowns(mean: Dense, scv: Dense, mtbf: Dense | None, mttr: Dense | None) -> tuple[Dense, Dense]:
    """The mean and scv of a service together with the repairs that interrupt it (Hopp and Spearman, Factory Physics).

    Failures come at random while a server works, and a repair is exponential.
    """
    if mtbf is None or mttr is None:
        return mean, scv
    down = flows.quotient(mttr, mtbf)  # time under repair for each unit of work
    effective = mean * (1 + down)
    return effective, scv + flows.quotient(2 * mttr * down, effective * (1 + down))


class Queues(Frozen):
    """First-come-first-served stations with a Brownian model.

    Attributes:
        names: of the stations.
        servers: at each station; `inf` at a delay.
        time_unit: of all times and rates, if the model was given with units.
        mtbf, mttr: each station's mean time between failures and to repair, or None if none fails.
        notes: what a reader of any result for this model should know.
    """

    names: tuple[str, ...]
    servers: tuple[float, ...]
    arrival_rate: Dense
    time_unit: str | None = None
    mtbf: Vector | None = None
    mttr: Vector | None = None
    notes: tuple[str, ...] = ()
    state_note: str

    @property
    def dim(self) -> int:
        """The number of stations."""
        return len(self.names)

    @property
    def throughput(self) -> Vector:
        """Visits to each station in a unit of time."""
        raise NotImplementedError

    @property
    def service_time(self) -> Vector:
        """The mean time that a visit holds a server, repairs included."""
        raise NotImplementedError

    @property
    def wait_per_state(self) -> Vector:
        """The mean wait at each station for each unit of the RBM's mean."""
        raise NotImplementedError

    def merged(self) -> Network:
        """The network that treats all jobs as one class."""
        raise NotImplementedError

    def irregular(self) -> tuple[Marked, Marked]:
        """The stations with outside arrivals that are not Poisson, and those whose service is not one exponential."""
        raise NotImplementedError

    def levers(self) -> list[Lever]:
        """The numbers whose effect `sensitivity` ranks."""
        raise NotImplementedError

    def raised(self, factors: dict[str, Dense]) -> Queues:
        """The model with each lever's field multiplied by these factors."""
        raise NotImplementedError

    def with_service_time(self, service_time: Vector) -> Queues:
        """The model with each station's work scaled so that a visit takes this long."""
        raise NotImplementedError

    def _build(self) -> RBM:
        raise NotImplementedError

    @property
    def capacity(self) -> Vector:
        """Jobs that each station can serve in a unit of time."""
        servers = np.array(self.servers, float)
        xp = flows.numpy_for(self.service_time)
        capacity: Vector = xp.where(
            np.isinf(servers),
            np.inf,
            flows.quotient(np.where(np.isinf(servers), 1, servers), self.service_time, np.inf),
        )
        return capacity

    @property
    def utilization(self) -> Vector:
        """The share of its servers' time for which each station is busy. It is 0 at a delay."""
        return self.throughput * self.service_time / np.array(self.servers, float)

    def to_rbm(self) -> RBM:
        """The Brownian model."""
        return self._build() if is_traced(self) else self._rbm

    @functools.cached_property
    def _rbm(self) -> RBM:
        return self.replace()._build()  # a model that JAX rebuilt from leaves is neither checked nor in float64

    def waiting_time(self, y: Vector) -> Vector:
        """Each station's mean wait before service, given the RBM's means. It is linear, so it serves as f."""
        return y * self.wait_per_state

    def number_in_system(self, y: Vector) -> Vector:
        """Jobs waiting or in service at each station, given the RBM's means."""
        return self.jobs_at(self.waiting_time(y))

    def sojourn_time(self, y: Vector) -> Dense:
        """A job's time through the whole network, given the RBM's means."""
        return self.time_through(self.waiting_time(y))

    def predicted_sojourn_time(self, means: Vector) -> Dense:
        """The time through the real queues, given the RBM's means. It is not linear: use it as an `objective`."""
        from jaxrbm.networks.prediction import predicted_waits

        return self.time_through(predicted_waits(self, self.waiting_time(means)))

    def jobs_at(self, waits: Vector) -> Vector:
        """The jobs at each station, given the mean waits, by Little's law."""
        return (waits + self.service_time) * self.throughput

    def time_through(self, waits: Vector) -> Dense:
        time: Dense = (self.jobs_at(waits) / self.arrival_rate.sum(keepdims=True)).sum()  # type: ignore[assignment]
        return time

    def law(self, measure: str, station: int, seed: PyTree) -> Law:
        """How a real measure of one station follows from the RBM's state there."""
        from jaxrbm.networks.service_levels import law_of

        return law_of(self, measure, station, seed)

    def _check_breakdowns(self) -> None:
        if self.mtbf is None or self.mttr is None:
            return
        for i in np.flatnonzero((np.asarray(self.mtbf) > 0) != (np.asarray(self.mttr) > 0))[:1]:
            given, lacking = ("mtbf", "mttr") if self.mtbf[i] > 0 else ("mttr", "a finite mtbf")
            raise InputError(f'station "{self.names[i]}" has {given}, and breakdowns need {lacking} above 0 too')

    def _check_loads(self, exempt: Marked | bool = False) -> None:
        """Refuse a model that nothing enters, or with an overloaded station other than those `exempt`."""
        if not np.any(self.arrival_rate):
            raise InputError("no job enters the network: every arrival_rate is 0")
        loads = np.where(exempt, 0, self.utilization)
        i = int(np.argmax(loads))
        if not loads[i] <= MOST_LOAD:
            others = [f'"{self.names[j]}"' for j in np.flatnonzero(loads > MOST_LOAD) if j != i]
            per = f"per {self.time_unit}" if self.time_unit else "a unit of time"
            longest = np.asarray(self.work_time)[i] / loads[i]
            raise InputError(
                f'station "{self.names[i]}" is overloaded: work arrives at {self.throughput[i]:.5g} {per} and '
                f"it can serve {self.capacity[i]:.5g}, a utilisation of {100 * loads[i]:.5g}%, which is "
                f"{100 * max(loads[i] - 1, 0):.3g}% over. Add a server, or lower its mean service time below "
                f"{longest:.5g}." + (f" Also overloaded: {', '.join(others[:5])}." if others else "")
            )

    @property
    def work_time(self) -> Vector:
        """The mean work of a visit, without repairs."""
        ones = np.ones(self.dim)
        return self.service_time / with_breakdowns(ones, ones, self.mtbf, self.mttr)[0]

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.names[:6])) + (", ..." if self.dim > 6 else "")
        return f"<{type(self).__name__} of {self.dim} stations: {shown}>"
