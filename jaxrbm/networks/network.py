"""An open network of first-come-first-served queues with one class of job."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Sparse
from jaxrbm.model.rbm import RBM
from jaxrbm.networks import brownian, buffers, flows, inputs
from jaxrbm.networks.flows import Marked, Routing, Vector
from jaxrbm.networks.queues import FAST_LOAD, Lever, Queues, server_counts, with_breakdowns
from jaxrbm.reading import quantities, units, words
from jaxrbm.reading.layouts import grid_of_frame, model_arguments
from jaxrbm.reading.records import STATION_DEFAULTS
from jaxrbm.shapes import Document, PyTree

if TYPE_CHECKING:
    from jaxrbm.networks.shop import Shop

_LEVERS = ("arrival_rate", "mean_service_time", "arrival_scv", "service_scv", "mtbf", "mttr")


class Network(Queues):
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
        time_unit: the unit of plain numbers, and of the results. By default it is that of the service times.

    Examples:
        >>> line = Network({"cut": 1.0}, {"cut": 0.5, "paint": 0.8}, {"cut": {"paint": 1.0}})
        >>> line.utilization
        array([0.5, 0.8])
    """

    _fields = ("arrival_rate", "mean_service_time", "routing", "arrival_scv", "service_scv", "mtbf", "mttr", "buffer")
    _static = ("servers", "names", "time_unit")
    mean_service_time: Vector
    routing: Routing
    arrival_scv: Vector
    service_scv: Vector
    buffer: Vector | None = None
    fast_load = FAST_LOAD
    state_note = (
        "Y is the state of the network's Brownian model. It is not the number of jobs, above all at several servers "
        "or a delay. For jobs and waits use analyze, or measure= for their distributions."
    )

    def __init__(
        self,
        arrival_rate: PyTree = None,
        mean_service_time: PyTree = None,
        routing: PyTree = None,
        arrival_scv: PyTree = None,
        service_scv: PyTree = None,
        servers: PyTree = None,
        names: PyTree = None,
        *,
        mtbf: PyTree = None,
        mttr: PyTree = None,
        buffer: PyTree = None,
        time_unit: str | None = None,
        **others: PyTree,
    ):
        values = (arrival_rate, mean_service_time, arrival_scv, service_scv, servers, mtbf, mttr, buffer)
        given = dict(zip(STATION_DEFAULTS, values))
        self._take(given | others | {"routing": routing, "names": names, "time_unit": time_unit}, None)

    def replace(self, **changes: PyTree) -> Self:
        """A checked copy with some arguments changed.

        A dict by name changes only the stations and routes that it names. A route of 0 removes it, and
        a certain route such as `{"cut": "paint"}` replaces all of that station's.
        """
        unit = changes.get("time_unit", self.time_unit)
        if self.time_unit not in (None, unit and units.time_unit(unit)):
            raise InputError(f"the network is in {self.time_unit}s, and replace does not convert it to another unit")
        copy = object.__new__(type(self))
        vars(copy).update(notes=self.notes, fast_load=self.fast_load)
        copy._take({"names": self.names, "time_unit": self.time_unit} | changes, self)
        return copy

    def _take(self, arguments: Document, base: Network | None) -> None:
        """Set the fields from these arguments. What they leave out is as in `base`, or has its default."""
        names, time_unit = arguments.pop("names"), arguments.pop("time_unit")
        stated = [
            (words.header(key, (*STATION_DEFAULTS, "routes"), "argument"), value) for key, value in arguments.items()
        ]
        routings = [value for header, value in stated if header.field == "routes" and (value is not None or base)]
        if len(routings) > 1:
            raise InputError("the routes are given twice")
        cleared = {header.field for header, value in stated if value is None}
        stated = [(header, value) for header, value in stated if header.field != "routes" and value is not None]
        values = [value for _, value in stated] + routings
        service = next((value for header, value in stated if header.field == "mean_service_time"), None)
        names, numbers = inputs.station_names(names, service, values), inputs.row_numbers(values)
        columns = [inputs.column(h, value, names, numbers=numbers, partial=base is not None) for h, value in stated]
        unit = quantities.common_unit(columns, None if time_unit is None else units.time_unit(time_unit))
        if base is not None and unit != base.time_unit and time_unit is None:
            raise InputError("the network's times have no unit, so the new ones cannot have one. Give time_unit= too.")
        defaults: dict[str, Dense] = {}
        for field, default in STATION_DEFAULTS.items():
            kept = None if base is None or field in cleared or base.dim != len(names) else getattr(base, field)
            defaults[field] = (
                np.full(len(names), default) if kept is None else np.array(kept, float) if field == "servers" else kept
            )
        fields = inputs.frozen(quantities.resolve(columns, defaults, unit))
        fields["servers"] = server_counts(fields["servers"])
        fields = inputs.without_unused(fields)
        kept_routes = None if base is None else base.routing
        routing = inputs.routing_matrix(routings[0] if routings else kept_routes, names, numbers, kept_routes)
        vars(self).update(fields, routing=routing, names=names, time_unit=unit)
        if not is_traced(self.mean_service_time):
            for i in np.flatnonzero(np.isnan(self.mean_service_time))[:1]:
                raise InputError(f'station "{names[i]}" has no mean_service_time')
        if is_traced(self):
            return
        if base and not (routings or is_traced(base)) and np.array_equal(self.arrival_rate, base.arrival_rate):
            vars(self)["_throughput"] = base.throughput  # which a search over service times would solve for anew
        self._check()

    def _check(self) -> None:
        inputs.check_routes(self.routing, self.names)
        self._check_breakdowns()
        with np.errstate(over="ignore", invalid="ignore"):
            self._check_loads(exempt=False if self.buffer is None else buffers.check_layout(self))

    @classmethod
    def from_dataframe(cls, stations: PyTree, routing: PyTree = None) -> Network | Shop:
        """The model in a pandas DataFrame that is laid out as a CSV file would be.

        `routing` is a DataFrame of chances with a row for each origin and a column for each target.
        A table with a column of products gives a `Shop`.
        """
        from jaxrbm.networks.shop import model_from

        grid = grid_of_frame(stations)
        if routing is None:
            return model_from(model_arguments([grid]))
        arguments = model_arguments([grid])
        if "products" in arguments or any(arguments["routing"].values()):
            raise InputError("the table has routes of its own, so routing= cannot be given too")
        return cls(**arguments | {"routing": routing})

    @classmethod
    def from_ciw(cls, network: PyTree, names: PyTree = None) -> Network | Shop:
        """The network that `ciw.create_network` made, or with several classes the `Shop`."""
        from jaxrbm.networks.from_ciw import ciw_arguments
        from jaxrbm.networks.shop import model_from

        return model_from(ciw_arguments(network, names))

    @property
    def throughput(self) -> Vector:
        """Visits to each station in a unit of time. With finite buffers, as if no job were lost."""
        return flows.throughput(self.arrival_rate, self.routing) if is_traced(self) else self._throughput

    @functools.cached_property
    def _throughput(self) -> Vector:
        return flows.throughput(self.arrival_rate, self.routing)

    @property
    def service_time(self) -> Vector:
        return with_breakdowns(self.mean_service_time, self.service_scv, self.mtbf, self.mttr)[0]

    @property
    def effective_scv(self) -> Vector:
        """The squared coefficient of variation of `service_time`."""
        return with_breakdowns(self.mean_service_time, self.service_scv, self.mtbf, self.mttr)[1]

    @property
    def wait_per_state(self) -> Vector:
        if self.buffer is not None:
            raise InputError("with finite buffers the waits depend on the throughput, which only analyze finds")
        servers = np.array(self.servers, float)
        if self.fast_load < FAST_LOAD:  # the earlier form, whose checkpoints depend on the last bit of this
            return flows.several_servers(servers, self.throughput / self.capacity) / self.capacity
        return (
            flows.several_servers(servers, self.utilization) * self.service_time / servers * brownian.state_scale(self)
        )

    def _build(self) -> RBM:
        return RBM(**brownian.arguments(self)) if self.buffer is None else buffers.box(self)

    def earlier_form(self) -> Network:
        """The network as checkpoints of version 1 knew it, with no station treated as fast."""
        copy = self.replace()
        vars(copy)["fast_load"] = 1e-30
        return copy

    def variance_along(self, x: Dense) -> Dense:
        """x^T Sigma x of the Brownian model for each column of `x`."""
        return brownian.variance_along(self, x)

    def merged(self) -> Network:
        return self

    def irregular(self) -> tuple[Marked, Marked]:
        fed = np.asarray(self.arrival_rate) > 0
        return fed & ~np.isclose(self.arrival_scv, 1), ~np.isclose(self.effective_scv, 1)

    def levers(self) -> list[Lever]:
        """Every rate, time and variability that is not 0, and every route that is not certain."""
        found = []
        for field in _LEVERS:
            values = np.zeros(self.dim) if getattr(self, field) is None else np.asarray(getattr(self, field))
            matters = (values > 0) & (self.throughput > 0) & ((self.arrival_rate > 0) | (field != "arrival_scv"))
            found += [Lever(field, int(i), self.names[i], field, float(values[i])) for i in np.flatnonzero(matters)]
        routes = Sparse.from_scipy(flows.to_scipy(self.routing))
        for n in np.flatnonzero(routes.values < 1 - inputs.ROUND_OFF):
            origin, target = self.names[routes.rows[n]], self.names[routes.columns[n]]
            found.append(Lever("routing", int(n), origin, f"route to {target}", float(routes.values[n])))
        return found

    def raised(self, factors: dict[str, Dense]) -> Network:
        """A route's extra share comes from the station's other routes and its exit, in proportion."""
        changes: Document = {field: getattr(self, field) * x for field, x in factors.items() if field != "routing"}
        if "routing" in factors:
            routes = Sparse.from_scipy(flows.to_scipy(self.routing))
            p = routes.values
            added = (factors["routing"] - 1) * np.where(
                p < 1 - inputs.ROUND_OFF, p / np.maximum(1 - p, inputs.ROUND_OFF), 0
            )
            changes["routing"] = routes.with_values(
                p + added - p * flows.sum_by(routes.rows, added, self.dim)[routes.rows]
            )
            if not isinstance(self.routing, Sparse):
                changes["routing"] = flows.dense(changes["routing"])
        return self.replace(**changes)

    def with_service_time(self, service_time: Vector) -> Network:
        return self.replace(mean_service_time=self.mean_service_time * flows.quotient(service_time, self.service_time))
