"""The numbers of a model of queues, and the flows and loads that follow from them."""

from __future__ import annotations

import functools
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError, brief, real
from jaxrbm.functions.events import indicator
from jaxrbm.functions.long_run import long_run_only, maps_means
from jaxrbm.model.arrays import as_array, is_traced
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM
from jaxrbm.queues.records.times import KnownLaws
from jaxrbm.queues.theory import closed, flows
from jaxrbm.queues.theory.flows import Marked, Routing, Vector, quotient
from jaxrbm.reading import units

FAST_LOAD = 1e-3  # below it a station's spare capacity would swamp the others' drifts in float32


def with_breakdowns(mean: Dense, scv: Dense, mtbf: Dense | None, mttr: Dense | None) -> tuple[Dense, Dense]:
    """The mean and scv of a service together with the repairs that interrupt it (Hopp and Spearman, Factory Physics).

    Failures come at random while a server works, and a repair is exponential.
    """
    if mtbf is None or mttr is None:
        return mean, scv
    down = flows.quotient(mttr, mtbf)  # time under repair for each unit of work
    effective = mean * (1 + down)
    return effective, scv + flows.quotient(2 * mttr * down, effective * (1 + down))


class Stations:
    """Stations at which jobs queue.

    Attributes:
        names: of the stations.
        servers: at each station; `inf` at a delay.
        time_unit: of all times and rates, if the model was given with units.
        mtbf, mttr: each station's mean time between failures and to repair, or None if none fails.
        buffer: each station's waiting places, or None if all are without limit.
        laws: of the times, if the model is from Ciw. Other models know only two moments.
        population: the jobs in a closed network, or None in an open one.
    """

    names: tuple[str, ...]
    servers: tuple[float, ...]
    arrival_rate: Dense
    time_unit: str | None = None
    mtbf: Vector | None = None
    mttr: Vector | None = None
    buffer: Vector | None = None
    laws: KnownLaws | None = None
    population: int | None = None

    @property
    def has_priorities(self) -> Marked:
        """The stations that do not serve in order of arrival."""
        return np.zeros(self.dim, bool)

    def refuse_unless_in_order(self, what: str) -> None:
        """Refuse what is modelled only for an open network that serves in order of arrival."""
        if self.population is not None:
            raise InputError(f"{what} does not combine with a population. Use analyze, which simulates.")
        if self.has_priorities.any():
            raise InputError(f"{what} does not combine with priorities. Use analyze, which simulates.")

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

    def merged(self) -> Routed:
        """The network that treats all jobs as one class."""
        raise NotImplementedError

    def listed(self, stations: Marked) -> str:
        """The names of the first few marked stations, for a message."""
        names = [f'"{self.names[i]}"' for i in np.flatnonzero(stations)]
        return ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")

    def _has_other_law(self, side: str, count: int) -> Marked:
        """Which of so many stations or steps have a known law on this side that only mimics an exponential one."""
        others = [n for (own, n), law in (self.laws or {}).items() if own == side and law.mimics_exponential]
        return np.isin(np.arange(count), others)

    def irregular(self) -> tuple[Marked, Marked]:
        """The stations with outside arrivals that are not Poisson, and those whose service is not one exponential."""
        raise NotImplementedError

    def to_rbm(self) -> RBM:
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

    @property
    def work_time(self) -> Vector:
        """The mean work of a visit, without repairs."""
        ones = np.ones(self.dim)
        return self.service_time / with_breakdowns(ones, ones, self.mtbf, self.mttr)[0]

    @maps_means
    def waiting_time(self, y: Vector) -> Vector:
        """Each station's mean wait before service, given the RBM's long-run means. It is linear, so it serves as f.

        At a single state it is not a job's wait. For the chance of a long wait, use `wait_exceeds`.
        """
        return y * self.wait_per_state

    @maps_means
    def number_in_system(self, y: Vector) -> Vector:
        """Jobs waiting or in service at each station, given the RBM's long-run means."""
        return self.jobs_at(self.waiting_time(y))

    @maps_means
    def sojourn_time(self, y: Vector) -> Dense:
        """A job's time through the whole network, given the RBM's long-run means."""
        return self.time_through(self.waiting_time(y))

    @property
    def chance_of_wait(self) -> Vector:
        """Erlang's chance that a job finds all of a station's servers busy."""
        return self.utilization * flows.several_servers(np.array(self.servers, float), self.utilization)

    @long_run_only
    def wait_exceeds(self, y: Vector, t: Vector | float | str) -> Vector:
        """A function of the state whose long-run mean is each station's chance that a wait is longer than `t`.

        It is exact in a Jackson network, and a heavy-traffic approximation elsewhere. `gradient` and `optimize` can
        differentiate it, by `t` too.

        Args:
            t: one time, or one for each station. Text such as "10 min" needs a network whose times have a unit.
        """
        self.refuse_unless_in_order("wait_exceeds")
        time = self._wait_limit(t)
        chance = self.chance_of_wait
        wait_per_unit = quotient(self.wait_per_state, chance)  # of the state, for a job that does wait
        is_compared = (wait_per_unit > 0) & (time > 0)
        margin = jnp.where(is_compared, y - quotient(time, wait_per_unit), 1)
        return chance * indicator(margin)

    def time_in_own_unit(self, name: str, time: float | str) -> float:
        """The setting `name` in the network's unit, from a number or from text with a unit."""
        value, unit = units.amount(time)
        if unit is not None and (unit.power != 1 or self.time_unit is None):
            raise InputError(f"{name} = {time!r} must be a time, and can have a unit only if the network's times do")
        return real(name, value * (1 if unit is None else units.scale(unit, self.time_unit or "")), at_least=0)

    def _wait_limit(self, t: Vector | float | str) -> Dense:
        """The `t` of `wait_exceeds` as numbers in the network's unit."""
        if isinstance(t, str):
            return np.asarray(self.time_in_own_unit("t", t))
        time = jnp.asarray(t) if is_traced(t) else np.asarray(as_array("t", t), float)
        if time.shape not in ((), (self.dim,)):
            raise InputError(f"t must be one time, or one for each of the {self.dim} stations, not {time.shape}")
        if not is_traced(time) and not np.all(time >= 0):
            raise InputError(f"t must be at least 0, not {brief(time.tolist())}")
        return time

    def jobs_at(self, waits: Vector) -> Vector:
        """The jobs at each station, given the mean waits, by Little's law."""
        return (waits + self.service_time) * self.throughput

    def time_through(self, waits: Vector) -> Dense:
        time: Dense = (self.jobs_at(waits) / self.arrival_rate.sum(keepdims=True)).sum()  # type: ignore[assignment]
        return time


class Routed(Stations):
    """One class of job, which moves between the stations by chance."""

    mean_service_time: Vector
    routing: Routing
    arrival_scv: Vector
    service_scv: Vector
    fast_load = FAST_LOAD
    most_searched: float = 20_000  # stations. A larger network counts as having a thin factor only if it is banded

    @property
    def throughput(self) -> Vector:
        """Visits to each station in a unit of time.

        With finite buffers, it is as if no job were lost. With a population it is exact only where mean value analysis
        applies, and elsewhere `analyze` finds it.
        """
        if not is_traced(self):
            return self._throughput
        return flows.throughput(self.arrival_rate, self.routing) if self.population is None else self.rough_throughput

    @functools.cached_property
    def _throughput(self) -> Vector:
        if self.population is None:
            return flows.throughput(self.arrival_rate, self.routing)
        exact = self.exact_means
        return self.rough_throughput if exact is None else exact.cycles * closed.visits(self.routing)

    @property
    def rough_throughput(self) -> Vector:
        """That of a closed network, by a formula that can be traced."""
        assert self.population is not None
        visits = closed.visits(self.routing)
        servers = np.array(self.servers, float)
        return visits * closed.rough_cycles(self.population, visits * self.service_time, servers, self.effective_scv)

    @functools.cached_property
    def exact_means(self) -> closed.Means | None:
        """Those of a closed network, if its times are exponential wherever a job can wait."""
        assert self.population is not None
        servers = np.array(self.servers, float)
        may_wait = (servers < self.population) & (self.service_time > 0)
        if np.any(may_wait & self.irregular()[1]) or not closed.is_affordable(self.population, servers):
            return None
        return closed.exact_means(self.population, np.asarray(closed.visits(self.routing) * self.service_time), servers)

    @functools.cached_property
    def has_queue(self) -> Marked:
        """The stations of a closed network that are slow enough to be part of its Brownian model."""
        if is_traced(self):  # `replace` hands on the stations of the model that it copies
            return np.isfinite(self.servers)
        loads = np.asarray(self.rough_throughput / self.capacity)
        return np.asarray(loads > FAST_LOAD * loads.max())

    @property
    def service_time(self) -> Vector:
        return with_breakdowns(self.mean_service_time, self.service_scv, self.mtbf, self.mttr)[0]

    @property
    def effective_scv(self) -> Vector:
        """The squared coefficient of variation of `service_time`."""
        return with_breakdowns(self.mean_service_time, self.service_scv, self.mtbf, self.mttr)[1]

    def merged(self) -> Self:
        return self

    def irregular(self) -> tuple[Marked, Marked]:
        fed = np.asarray(self.arrival_rate) > 0
        arrivals = ~np.isclose(self.arrival_scv, 1) | self._has_other_law("arrival", self.dim)
        services = ~np.isclose(self.effective_scv, 1) | self._has_other_law("service", self.dim)
        if self.population is not None and self.mttr is not None:
            services |= np.asarray(self.mttr) > 0
        return fed & arrivals, services
