"""A shop: several products, each on its own route through the stations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM
from jaxrbm.queues.building import disciplines, inputs
from jaxrbm.queues.building.products import PRODUCT_DEFAULTS, STATION_DEFAULTS, STEP_DEFAULTS, describe
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.records.steps import Lever
from jaxrbm.queues.theory import flows, workloads
from jaxrbm.queues.theory.flows import Vector, quotient, sum_by
from jaxrbm.queues.theory.priorities import never_served_together
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.reading import doubts, quantities, units, words
from jaxrbm.reading.extra_columns import Ignored
from jaxrbm.reading.quantities import Column
from jaxrbm.shapes import PyTree

Tables = Sequence[str | Mapping[str, object]] | Mapping[str, Mapping[str, object]]

_DEFAULTS = (STATION_DEFAULTS, PRODUCT_DEFAULTS, STEP_DEFAULTS)
_NO_POPULATION = "a population does not combine with products: a closed network is a Network, with one class of job"
MERGED_NOTE = (
    "The products were merged into one class of job, which forgets each one's own route, times and priority. "
    "On random shops that put the total wait off by tens of percent."
)


class Shop(Stepped, Queues):
    """Stations, and products that each have their own steps. It is a pytree, and can stand wherever an `RBM` can.

    Its Brownian model is Harrison and Nguyen's, in which Y is each station's workload. Times and rates
    take the forms and units that a `Network`'s do.

    Args:
        stations: a list of dicts with `name`, and optionally `servers`, `mtbf`, `mttr` and `preemptive`. Left
            out, each station that a step names has one server.
        products: a list of dicts with `name`, `arrival_rate`, optionally `arrival_scv`, and `steps`.
            A step is a dict with `station` and `mean_service_time`, and optionally `service_scv`, a
            `name`, the share `scrap` that is lost after it, and the share `rework` that goes back to the
            step `rework_to` (by default itself). The rest go on to the next step, or by `routes` to others.
            A product or a step may have a `priority`. The smaller is served first, and a step with none last.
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
    _static = ("names", "servers", "product_names", "steps", "time_unit", "priority", "preemptive")
    has_products = True
    state_note = (
        "Y is the state of the shop's Brownian model, each station's workload. It is not the number of jobs. "
        "For jobs and waits use analyze, or measure= for their distributions."
    )

    def __init__(
        self,
        stations: Tables | None = None,
        products: Tables | None = None,
        *,
        time_unit: str | None = None,
        population: None = None,
    ):
        if population is not None:
            raise InputError(_NO_POPULATION)
        with self._keeping_doubts():
            self._read(stations, products, time_unit)

    def _read(self, stations: Tables | None, products: Tables | None, time_unit: str | None) -> None:
        names, product_names, steps, columns, priority, preemptive = describe(stations, products)
        self._take_order(priority, preemptive)
        chosen = None if time_unit is None else units.time_unit(time_unit)
        unit = quantities.common_unit([column for group in columns for column in group], chosen)
        vars(self).update(names=names, product_names=product_names, steps=steps, time_unit=unit)
        sizes = (len(names), len(product_names), len(steps))
        self._take(columns, [{f: np.full(n, x) for f, x in group.items()} for n, group in zip(sizes, _DEFAULTS)])

    def replace(self, **changes: object) -> Self:
        """A checked copy with some numbers changed: each to one number, a list, or a dict of those to change.

        A dict is by station, by product, or by step. A step is named as in "frame: 2", or `("frame", 2)`. A dict
        of priorities may name steps, and products, which stand for all their steps.
        """
        order = self._changed_order(changes.pop("priority", {}), changes.pop("preemptive", {}))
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
        vars(copy).update({name: getattr(self, name) for name in (*self._static, "laws")})
        copy._take_order(*order)
        copy._take(columns, [{field: self._numbers(field) for field in group} for group in _DEFAULTS])
        copy._inherit_notes(self.notes)
        return copy

    def _changed_order(self, priority: object, preemptive: object) -> tuple[list[float], list[bool]]:
        priorities = self.priority or [disciplines.UNSTATED] * len(self.steps)
        preempting = self.preemptive or [False] * self.dim
        steps = {name: [k] for k, name in enumerate(self.step_names)}
        for k, step in enumerate(self.steps):
            steps.setdefault(self.product_names[step.product], []).append(k)
        stations = {name: [i] for i, name in enumerate(self.names)}
        return (
            disciplines.changed("priority", priority, priorities, steps, disciplines.priority_of),
            disciplines.changed("preemptive", preemptive, preempting, stations, disciplines.preemptive_of),
        )

    def _take_order(self, priority: Sequence[float], preemptive: Sequence[bool]) -> None:
        vars(self)["priority"] = tuple(priority) if min(priority) < disciplines.UNSTATED else None
        vars(self)["preemptive"] = tuple(preemptive) if any(preemptive) else None

    def _check_order(self) -> None:
        if self.has_priorities.sum() < 2:
            return
        is_single = np.array(self.servers)[self.step_stations] == 1
        loads = np.asarray(self.step_throughput * self.step_service[0] * is_single)
        entries = np.isin(np.arange(len(self.steps)), self.first_steps)
        steps = never_served_together(self.ranks, loads, flows.to_scipy(self.step_routing), entries)
        if steps is not None:
            raise InputError(
                f"these priorities make the shop unstable, although no station is overloaded. The steps "
                f"{self.listed_steps(steps)} starve each other's station, so the two stations never work on them at "
                f"once, and together they need {loads[steps].sum():.0%} of the time. Change the priority of one."
            )

    def listed_steps(self, steps: np.ndarray) -> str:
        """The names of the first few marked steps, for a message."""
        names = [f'"{self.step_names[k]}"' for k in np.flatnonzero(steps)]
        return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")

    def _take(self, columns: Sequence[list[Column]], defaults: Sequence[Mapping[str, Dense]]) -> None:
        groups = (quantities.resolve(group, values, self.time_unit) for group, values in zip(columns, defaults))
        self._store({field: values for group in groups for field, values in group.items()})
        self._check()

    def _check_layout(self) -> bool:
        if (k := first_fault(self.scrap + self.rework > 1 + flows.ROUND_OFF)) is not None:
            raise InputError(f'step "{self.step_names[k]}" scraps and reworks more than all of its jobs')
        inputs.check_routes(self.step_routing, self.step_names, "step")
        return False

    @classmethod
    def from_dataframe(cls, steps: PyTree, *, ignore: Ignored = None) -> Queues:
        """The shop in a pandas DataFrame with a row for each step, as in a routing sheet.

        `ignore` names the columns to leave out.
        """
        return cls._from_table(steps, ignore=ignore)

    def _build(self) -> RBM:
        return workloads.brownian_model(self)

    def merged(self) -> Network:
        """The network that treats all jobs as one class. It always has an RBM, but can be far off."""
        flow, (mean, scv), routing = self.throughput, self.step_service, self.step_routing
        entries = self.step_stations[self.first_steps]
        arrivals = sum_by(entries, self.arrival_rate, self.dim)
        places = self.step_stations[routing.rows] * self.dim + self.step_stations[routing.columns]
        moved = sum_by(places, self.step_throughput[routing.rows] * routing.values, self.dim**2).reshape(self.dim, -1)
        second_moment = quotient(self.by_station(mean**2 * (1 + scv)), flow)
        with doubts.collected(doubts.keep_quiet):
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
        vars(network)["notes"] = (*self.notes, MERGED_NOTE)
        return network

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
