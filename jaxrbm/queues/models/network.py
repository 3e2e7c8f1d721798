"""A network of first-come-first-served queues with one class of job."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxrbm.errors import InputError, first_fault, whole
from jaxrbm.functions.long_run import maps_means
from jaxrbm.functions.observable import Pushes
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Sparse
from jaxrbm.model.rbm import RBM
from jaxrbm.queues.building import inputs
from jaxrbm.queues.building.inputs import ByStation
from jaxrbm.queues.building.stations import Described, describe
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.records.steps import Lever
from jaxrbm.queues.theory import brownian, buffers, flows, simplex
from jaxrbm.queues.theory.flows import Marked, Vector
from jaxrbm.queues.theory.traffic import FAST_LOAD, Routed
from jaxrbm.reading import units
from jaxrbm.reading.extra_columns import Ignored
from jaxrbm.reading.records import STATION_DEFAULTS
from jaxrbm.shapes import PyTree

_LEVERS = ("arrival_rate", "mean_service_time", "arrival_scv", "service_scv", "mtbf", "mttr")
_MOST_JOBS = 1_000_000
_OPEN_STATE = (
    "Y is the state of the network's Brownian model. It is not the number of jobs, above all at several servers "
    "or a delay. For jobs and waits use analyze, or measure= for their distributions."
)
_CLOSED_STATE = (
    "Y is the state of the closed network's Brownian model: about the jobs at each station where they queue, but for "
    "the last, which has the rest. For throughputs, jobs and waits use analyze."
)


class Network(Routed, Queues):
    """Stations, arrivals, service times and routes. It is a pytree, and can stand wherever an `RBM` can.

    A station's quantity is a number for all stations, a list, a dict by name or a pandas Series. A
    time or a rate may be text with a unit, such as "4 min" or "12/h". Other forms of a quantity are
    taken as keywords: `service_rate`, `interarrival_time`, `service_sd`, `arrival_cv` and their like.

    Args:
        arrival_rate: jobs that arrive from outside in a unit of time.
        mean_service_time: of one job at one server, in the same unit. It may be 0.
        routing: `routing[i][j]` is the chance that a job goes from i to j; the rest leaves. A matrix,
            a SciPy sparse matrix, a DataFrame, or a dict such as `{"cut": {"paint": 0.9}}`.
        arrival_scv: the squared coefficient of variation of the gaps between arrivals: 1 if they are
            exponential, which is the default, and 0 if constant.
        service_scv: the same for the service times.
        servers: identical servers that share the station's queue; by default 1. `inf` makes a delay.
        names: by default the keys or labels of the other arguments, or "1", "2", ...
        mtbf: a server's mean working time between failures.
        mttr: the mean time to repair one.
        buffer: the waiting places, by default without limit. An outside arrival that finds them full
            is lost, and a job from another station blocks its server there.
        population: makes the network closed: it holds so many jobs, none arrives, and none leaves.
        time_unit: the unit of plain numbers, and of the results. By default it is that of the service times.

    Examples:
        >>> line = Network({"cut": 1.0}, {"cut": 0.5, "paint": 0.8}, {"cut": {"paint": 1.0}})
        >>> line.utilization
        array([0.5, 0.8])
    """

    _fields = ("arrival_rate", "mean_service_time", "routing", "arrival_scv", "service_scv", "mtbf", "mttr", "buffer")
    _static = ("servers", "names", "time_unit", "population")
    has_products = False

    def __init__(
        self,
        arrival_rate: ByStation = None,
        mean_service_time: ByStation = None,
        routing: PyTree = None,
        arrival_scv: ByStation = None,
        service_scv: ByStation = None,
        servers: ByStation = None,
        names: Sequence[str] | None = None,
        *,
        mtbf: ByStation = None,
        mttr: ByStation = None,
        buffer: ByStation = None,
        population: int | None = None,
        time_unit: str | None = None,
        **others: ByStation,
    ):
        values = (arrival_rate, mean_service_time, arrival_scv, service_scv, servers, mtbf, mttr, buffer)
        given = dict(zip(STATION_DEFAULTS, values))
        with self._keeping_doubts():
            self._take_population(population)
            self._take(describe(given | others | {"routing": routing}, names, time_unit, None))
            self._check()

    def replace(self, **changes: object) -> Self:
        """A checked copy with some arguments changed.

        A dict by name changes only the stations and routes that it names. A route of 0 removes it, and
        a certain route such as `{"cut": "paint"}` replaces all of that station's.
        """
        names, unit = changes.pop("names", self.names), changes.pop("time_unit", self.time_unit)
        if self.time_unit not in (None, unit and units.time_unit(unit)):
            raise InputError(f"the network is in {self.time_unit}s, and replace does not convert it to another unit")
        base = Described(self.names, self.time_unit, {f: self._numbers(f) for f in STATION_DEFAULTS}, self.routing)
        copy = object.__new__(type(self))
        vars(copy).update(laws=self.laws if names == self.names else None)
        vars(copy).update(fast_load=self.fast_load, most_searched=self.most_searched)
        copy._take_population(changes.pop("population", self.population))
        copy._take(describe(changes, names, unit, base))
        if copy.population is not None:
            if is_traced(copy) and self.population is not None:
                vars(copy)["has_queue"] = self.has_queue
        elif self.population is None and changes.keys() <= {"mean_service_time"} and not is_traced(self):
            vars(copy)["_throughput"] = self.throughput  # which a search over service times would solve for anew
        copy._check()
        gone = () if copy.names == self.names else set(self.names) - set(copy.names)
        copy._inherit_notes(tuple(note for note in self.notes if not any(f'"{name}"' in note for name in gone)))
        return copy

    def _take_population(self, population: object) -> None:
        if is_traced(population):
            raise InputError("population is a count, which has no derivative")
        vars(self)["population"] = None if population is None else whole("population", population, at_most=_MOST_JOBS)

    def _take(self, described: Described) -> None:
        vars(self).update(names=described.names, time_unit=described.time_unit, routing=described.routing)
        self._store(described.fields)
        if not is_traced(self.mean_service_time) and (i := first_fault(np.isnan(self.mean_service_time))) is not None:
            raise InputError(f'station "{self.names[i]}" has no mean_service_time')

    def _check_layout(self) -> Marked | bool:
        if self.population is not None:
            if (i := first_fault(np.asarray(self.arrival_rate) > 0)) is not None:
                raise InputError(f'station "{self.names[i]}" has arrivals, and a network with a population has none')
            if self.buffer is not None:
                raise InputError("finite buffers do not combine with a population")
            if not np.any(self.mean_service_time):
                raise InputError("every mean_service_time is 0, so the jobs would go round infinitely fast")
        inputs.check_routes(self.routing, self.names, is_closed=self.population is not None)
        return self.buffer is not None and buffers.limited(self)

    @classmethod
    def from_dataframe(cls, stations: object, routing: object = None, *, ignore: Ignored = None) -> Queues:
        """The model in a pandas DataFrame that is laid out as a CSV file would be.

        `routing` is a DataFrame of chances with a row for each origin and a column for each target.
        A table with a column of products gives a `Shop`. `ignore` names the columns to leave out.
        """
        return cls._from_table(stations, routing, ignore)

    @property
    def state_names(self) -> tuple[str, ...]:
        if self.population is None:
            return self.names
        return tuple(self.names[i] for i in np.flatnonzero(self.has_queue)[:-1])

    @property
    def state_note(self) -> str:  # type: ignore[override]
        return _OPEN_STATE if self.population is None else _CLOSED_STATE

    @maps_means
    def number_in_system(self, y: Vector) -> Vector:
        return super().number_in_system(y) if self.population is None else simplex.jobs(self, y)

    def served(self, pushes: Pushes) -> Vector:
        """Each station's throughput in the Brownian model of a closed network, for an f that reads `pushes`."""
        if self.population is None:
            raise InputError("served is for a network with a population. An open one has its throughput as it is")
        return simplex.throughput(self, pushes.lower)

    @property
    def wait_per_state(self) -> Vector:
        if self.population is not None:
            raise InputError("with a population the waits depend on the throughput, which only analyze finds")
        if self.buffer is not None:
            raise InputError("with finite buffers the waits depend on the throughput, which only analyze finds")
        servers = np.array(self.servers, float)
        if self.fast_load < FAST_LOAD:  # the earlier form, whose checkpoints depend on the last bit of this
            return flows.several_servers(servers, self.throughput / self.capacity) / self.capacity
        return (
            flows.several_servers(servers, self.utilization) * self.service_time / servers * brownian.state_scale(self)
        )

    def _build(self) -> RBM:
        if self.population is not None:
            return simplex.brownian_model(self)
        return RBM(**brownian.arguments(self)) if self.buffer is None else buffers.box(self)

    def variance_along(self, x: Dense) -> Dense:
        """x^T Sigma x of the Brownian model for each column of `x`."""
        return brownian.variance_along(self, x)

    def levers(self) -> list[Lever]:
        """Every rate, time and variability that is not 0, and every route that is not certain."""
        found = []
        for field in _LEVERS:
            values = np.zeros(self.dim) if getattr(self, field) is None else np.asarray(getattr(self, field))
            matters = (values > 0) & (self.throughput > 0) & ((self.arrival_rate > 0) | (field != "arrival_scv"))
            found += [Lever(field, int(i), self.names[i], field, float(values[i])) for i in np.flatnonzero(matters)]
        routes = Sparse.from_scipy(flows.to_scipy(self.routing))
        for n in np.flatnonzero(routes.values < 1 - flows.ROUND_OFF):
            origin, target = self.names[routes.rows[n]], self.names[routes.columns[n]]
            found.append(Lever("routing", int(n), origin, f"route to {target}", float(routes.values[n])))
        return found

    def raised(self, factors: dict[str, Dense]) -> Network:
        """A route's extra share comes from the station's other routes and its exit, in proportion."""
        changes = {field: getattr(self, field) * x for field, x in factors.items() if field != "routing"}
        if "routing" in factors:
            routes = Sparse.from_scipy(flows.to_scipy(self.routing))
            p = routes.values
            added = (factors["routing"] - 1) * np.where(
                p < 1 - flows.ROUND_OFF, p / np.maximum(1 - p, flows.ROUND_OFF), 0
            )
            changes["routing"] = routes.with_values(
                p + added - p * flows.sum_by(routes.rows, added, self.dim)[routes.rows]
            )
            if not isinstance(self.routing, Sparse):
                changes["routing"] = flows.dense(changes["routing"])
        return self.replace(**changes)

    def with_service_time(self, service_time: Vector) -> Network:
        return self.replace(mean_service_time=self.mean_service_time * flows.quotient(service_time, self.service_time))
