"""A shop: several products, each on its own route through first-come-first-served stations."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Pattern, Sparse
from jaxrbm.model.rbm import RBM
from jaxrbm.networks import flows, inputs, workloads
from jaxrbm.networks.flows import Marked, Vector, quotient, sum_by
from jaxrbm.networks.network import Network
from jaxrbm.networks.products import PRODUCT_DEFAULTS, STATION_DEFAULTS, STEP_DEFAULTS, Step, describe
from jaxrbm.networks.queues import Lever, Queues, server_counts, with_breakdowns
from jaxrbm.reading import quantities, units, words
from jaxrbm.reading.quantities import Column
from jaxrbm.shapes import Document, PyTree

PerProduct = Float[Dense, " products"]
PerStep = Float[Dense, " steps"]

_DEFAULTS = (STATION_DEFAULTS, PRODUCT_DEFAULTS, STEP_DEFAULTS)
MERGED_NOTE = (
    "The products were merged into one class of job, which forgets each one's own route and times. "
    "On random shops that put the total wait off by tens of percent."
)


class Shop(Queues):
    """Stations, and products that each have their own steps. It is a pytree, and can stand wherever an `RBM` can.

    Its Brownian model is Harrison and Nguyen's, in which Y is each station's workload. Times and rates
    take the forms and units that a `Network`'s do.

    Args:
        stations: a list of dicts with `name`, and optionally `servers`, `mtbf` and `mttr`. Left out,
            each station that a step names has one server.
        products: a list of dicts with `name`, `arrival_rate`, optionally `arrival_scv`, and `steps`.
            A step is a dict with `station` and `mean_service_time`, and optionally `service_scv`, a
            `name`, the share `scrap` that is lost after it, and the share `rework` that goes back to the
            step `rework_to` (by default itself). The rest go on to the next step, or by `routes` to others.
        time_unit: the unit of plain numbers, and of the results.

    Attributes:
        product_names: with `arrival_rate` and `arrival_scv`, an entry for each product.
        steps: with `mean_service_time`, `service_scv`, `scrap` and `rework`, an entry for each step of
            each product in turn.

    Examples:
        >>> steps = [{"station": "cut", "mean_service_time": 0.4}, {"station": "weld", "mean_service_time": 1.1}]
        >>> Shop(products=[{"name": "frame", "arrival_rate": 0.5, "steps": steps}]).utilization
        array([0.2 , 0.55])
    """

    _fields = (*PRODUCT_DEFAULTS, *STEP_DEFAULTS, "mtbf", "mttr")
    _static = ("names", "servers", "product_names", "steps", "time_unit")
    arrival_scv: PerProduct
    mean_service_time: PerStep
    service_scv: PerStep
    scrap: PerStep
    rework: PerStep
    product_names: tuple[str, ...]
    steps: tuple[Step, ...]
    state_note = (
        "Y is the state of the shop's Brownian model, each station's workload. It is not the number of jobs. "
        "For jobs and waits use analyze, or measure= for their distributions."
    )

    def __init__(self, stations: PyTree = None, products: PyTree = None, *, time_unit: str | None = None):
        names, product_names, steps, columns = describe(stations, products)
        chosen = None if time_unit is None else units.time_unit(time_unit)
        unit = quantities.common_unit([column for group in columns for column in group], chosen)
        vars(self).update(names=names, product_names=product_names, steps=steps, time_unit=unit)
        sizes = (len(names), len(product_names), len(steps))
        self._take(columns, [{f: np.full(n, x) for f, x in group.items()} for n, group in zip(sizes, _DEFAULTS)])

    def replace(self, **changes: PyTree) -> Self:
        """A checked copy with some numbers changed: each to one number, a list, or a dict of those to change.

        A dict is by station, by product, or by step. A step is named as in "frame: 2", or `("frame", 2)`.
        """
        groups = (("station", self.names), ("product", self.product_names), ("step", self.step_names))
        columns: tuple[list[Column], ...] = ([], [], [])
        for key, value in changes.items():
            header = words.header(key, [field for group in _DEFAULTS for field in group], "argument")
            if isinstance(value, Mapping):
                value = {": ".join(map(str, k)) if isinstance(k, tuple) else k: x for k, x in value.items()}
            group = next(n for n, defaults in enumerate(_DEFAULTS) if header.field in defaults)
            columns[group].append(inputs.column(header, value, groups[group][1], partial=True, what=groups[group][0]))
        if quantities.common_unit([column for group in columns for column in group], self.time_unit) != self.time_unit:
            raise InputError("the shop's times have no unit, so the new ones cannot have one")
        copy = object.__new__(type(self))
        vars(copy).update({name: getattr(self, name) for name in self._static})
        kept = [{field: getattr(self, field) for field in group} for group in _DEFAULTS]
        kept[0] = {field: np.zeros(self.dim) if x is None else x for field, x in kept[0].items()}
        kept[0]["servers"] = np.array(self.servers, float)
        copy._take(columns, kept)
        return copy

    def _take(self, columns: Sequence[list[Column]], defaults: Sequence[Mapping[str, Dense]]) -> None:
        fields: Document = {}
        for group, values in zip(columns, defaults):
            fields |= inputs.frozen(quantities.resolve(group, values, self.time_unit))
        vars(self).update(inputs.without_unused(fields), servers=server_counts(fields["servers"]))
        if is_traced(self):
            return
        for k in np.flatnonzero(self.scrap + self.rework > 1 + inputs.ROUND_OFF)[:1]:
            raise InputError(f'step "{self.step_names[k]}" scraps and reworks more than all of its jobs')
        inputs.check_routes(self.step_routing, self.step_names, "step")
        self._check_breakdowns()
        with np.errstate(over="ignore", invalid="ignore"):
            self._check_loads()

    @classmethod
    def from_dataframe(cls, steps: PyTree) -> Network | Shop:
        """The shop in a pandas DataFrame with a row for each step, as in a routing sheet."""
        return Network.from_dataframe(steps)

    @classmethod
    def from_ciw(cls, network: PyTree, names: PyTree = None) -> Network | Shop:
        """The shop that a Ciw network with several classes describes."""
        return Network.from_ciw(network, names)

    @functools.cached_property
    def step_names(self) -> tuple[str, ...]:
        return tuple(f"{self.product_names[step.product]}: {step.label}" for step in self.steps)

    @functools.cached_property
    def step_stations(self) -> Int[np.ndarray, " steps"]:
        return np.array([step.station for step in self.steps])

    @functools.cached_property
    def step_products(self) -> Int[np.ndarray, " steps"]:
        return np.array([step.product for step in self.steps])

    @property
    def first_steps(self) -> Int[np.ndarray, " products"]:
        return np.searchsorted(self.step_products, np.arange(len(self.product_names)))

    @property
    def step_routing(self) -> Sparse:
        """The chance of going from each step to each other. Two entries may share a place."""
        count, xp = len(self.steps), flows.numpy_for(self)
        listed = [(k, *branch) for k, step in enumerate(self.steps) for branch in step.onward]
        branches = np.reshape(listed, (-1, 3))
        origins, targets = branches[:, :2].astype(int).T
        passed = xp.maximum(1 - self.scrap - self.rework, 0)[origins] * branches[:, 2]
        pattern = Pattern(
            np.r_[origins, np.arange(count)], np.r_[targets, [s.back for s in self.steps]], (count, count)
        )
        return Sparse(xp.concatenate([passed, self.rework]), pattern)

    @property
    def step_throughput(self) -> PerStep:
        """How often each step is done in a unit of time."""
        return self._step_flow() if is_traced(self) else self._known_step_flow

    def _step_flow(self) -> PerStep:
        return flows.throughput(sum_by(self.first_steps, self.arrival_rate, len(self.steps)), self.step_routing)

    _known_step_flow = functools.cached_property(_step_flow)

    @property
    def step_service(self) -> tuple[PerStep, PerStep]:
        """The mean and the scv of each step's service, repairs included."""
        mtbf, mttr = (None if x is None else x[self.step_stations] for x in (self.mtbf, self.mttr))
        return with_breakdowns(self.mean_service_time, self.service_scv, mtbf, mttr)

    def by_station(self, rates: PerStep) -> Vector:
        """The sum at each station of something that each step has for each job, in a unit of time."""
        return sum_by(self.step_stations, self.step_throughput * rates, self.dim)

    @property
    def throughput(self) -> Vector:
        return self.by_station(np.ones(len(self.steps)))

    @property
    def service_time(self) -> Vector:
        return quotient(self.by_station(self.step_service[0]), self.throughput)

    @property
    def wait_per_state(self) -> Vector:
        servers = np.array(self.servers, float)
        return flows.several_servers(servers, self.utilization) * (self.utilization > 0)

    def _build(self) -> RBM:
        return workloads.brownian_model(self)

    def jobs_of(self, waits: Vector) -> PerProduct:
        """Each product's jobs in the shop, given the mean waits, by Little's law."""
        stays = self.step_throughput * (waits[self.step_stations] + self.step_service[0])
        return sum_by(self.step_products, stays, len(self.product_names))

    def time_of(self, waits: Vector) -> PerProduct:
        """Each product's mean time in the shop. One that is not made now has the time that a single job would take."""
        stay = (waits[self.step_stations] + self.step_service[0])[:, None]
        return flows.accumulated(self.step_routing, stay)[self.first_steps, 0]

    def product_visits(self) -> tuple[Float[Dense, "products d"], PerProduct]:
        """How often a job of each product visits each station, and its time in service over all those visits."""
        at_station = 1.0 * (self.step_stations[:, None] == np.arange(self.dim))
        return flows.accumulated(self.step_routing, at_station)[self.first_steps], self.time_of(np.zeros(self.dim))

    def work_in_process(self, y: Vector) -> PerProduct:
        """Each product's jobs in the shop, given the RBM's means."""
        return self.jobs_of(self.waiting_time(y))

    def flow_time(self, y: Vector) -> PerProduct:
        """Each product's time from release until it is finished or scrapped, given the RBM's means."""
        return self.time_of(self.waiting_time(y))

    def merged(self) -> Network:
        """The network that treats all jobs as one class. It always has an RBM, but can be far off."""
        flow, (mean, scv), routing = self.throughput, self.step_service, self.step_routing
        entries = self.step_stations[self.first_steps]
        arrivals = sum_by(entries, self.arrival_rate, self.dim)
        places = self.step_stations[routing.rows] * self.dim + self.step_stations[routing.columns]
        moved = sum_by(places, self.step_throughput[routing.rows] * routing.values, self.dim**2).reshape(self.dim, -1)
        second_moment = quotient(self.by_station(mean**2 * (1 + scv)), flow)
        network = Network(
            arrival_rate=arrivals,
            mean_service_time=self.service_time,
            routing=quotient(moved, flow[:, None]),
            arrival_scv=quotient(sum_by(entries, self.arrival_rate * self.arrival_scv, self.dim), arrivals, 1.0),
            service_scv=flows.numpy_for(self).maximum(quotient(second_moment, self.service_time**2, 2.0) - 1, 0),
            servers=self.servers,
            names=self.names,
            time_unit=self.time_unit,
        )
        vars(network)["notes"] = (MERGED_NOTE,)
        return network

    def irregular(self) -> tuple[Marked, Marked]:
        mean, scv = self.step_service
        bursty = (self.arrival_rate > 0) & ~np.isclose(self.arrival_scv, 1)
        unlike = ~np.isclose(scv, 1) | ~np.isclose(mean, self.service_time[self.step_stations], atol=0)
        entries = self.step_stations[self.first_steps]
        return np.isin(np.arange(self.dim), entries[bursty]), np.asarray(self.by_station(1.0 * unlike) > 0)

    def levers(self) -> list[Lever]:
        """Every product's volume and variability, every step's numbers, and the breakdowns, that are not 0."""
        owners = [
            [(name, "") for name in self.names],
            [
                (self.names[self.steps[k].station], f" of {name}")
                for k, name in zip(self.first_steps, self.product_names)
            ],
            [(self.names[step.station], f" of {name}") for step, name in zip(self.steps, self.step_names)],
        ]
        return [
            Lever(field, place, station, field + owner, float(value))
            for defaults, group in zip(_DEFAULTS, owners)
            for field in defaults
            if field != "servers" and getattr(self, field) is not None
            for place, ((station, owner), value) in enumerate(zip(group, getattr(self, field)))
            if value > 0
        ]

    def raised(self, factors: dict[str, Dense]) -> Shop:
        return self.replace(**{field: getattr(self, field) * factor for field, factor in factors.items()})

    def with_service_time(self, service_time: Vector) -> Shop:
        scale = quotient(service_time, self.service_time, 1.0)[self.step_stations]
        return self.replace(mean_service_time=self.mean_service_time * scale)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; {len(self.product_names)} products, {len(self.steps)} steps>"


def model_from(arguments: Document) -> Network | Shop:
    """The shop or the network that these arguments are for."""
    return Shop(**arguments) if "products" in arguments else Network(**arguments)
