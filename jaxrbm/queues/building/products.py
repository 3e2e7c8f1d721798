"""Reads a shop's stations and products, given as lists of dicts, into arrays over products and steps."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError, about, suggestion
from jaxrbm.queues.building import inputs
from jaxrbm.queues.building.disciplines import preemptive_of, priority_of
from jaxrbm.queues.records.steps import Step
from jaxrbm.reading import percent_routes, records, routes, slips, words
from jaxrbm.reading.quantities import Column
from jaxrbm.reading.tables import Record

STATION_DEFAULTS = {"servers": 1.0, "mtbf": 0.0, "mttr": 0.0}
PRODUCT_DEFAULTS = {"arrival_rate": np.nan, "arrival_scv": 1.0}
STEP_DEFAULTS = {"mean_service_time": np.nan, "service_scv": 1.0, "scrap": 0.0, "rework": 0.0}
MOST_STATIONS = 2000  # since a shop's Brownian model is dense


class Described(NamedTuple):
    """A shop's layout, and the columns of its stations, of its products and of its steps. Each step has a priority."""

    names: tuple[str, ...]
    products: tuple[str, ...]
    steps: tuple[Step, ...]
    columns: tuple[list[Column], list[Column], list[Column]]
    priority: list[float]
    preemptive: list[bool]


def _tables(given: object, what: str) -> list[object]:
    """A list of dicts, from that, from a list of names, or from a dict of them by name."""
    if isinstance(given, Mapping) and all(isinstance(table, Mapping) for table in given.values()):
        return [{"name": name, **table} for name, table in given.items()]
    if not isinstance(given, list | tuple):
        raise InputError(f"the {what}s must be a list of tables, written [[{what}]] in TOML")
    return [{"name": table} if isinstance(table, str) else table for table in given]


def _subject(table: object, what: str, number: int) -> str:
    return f'{what} "{table["name"]}"' if isinstance(table, Mapping) and "name" in table else f"{what} number {number}"


def station_records(stations: object, fields: Sequence[str]) -> list[Record]:
    tables = _tables(stations, "station")
    if len(tables) > records.MOST_STATIONS:
        raise InputError(f"the model is over the limit of {records.MOST_STATIONS:,} stations")
    return [records.record_of(table, fields, _subject(table, "station", n)) for n, table in enumerate(tables, 1)]


def _product(table: object, subject: str) -> tuple[Record, list[Record]]:
    """The record of a product, and those of its steps."""
    if not isinstance(table, Mapping):
        raise InputError(f"{subject}: expected a table with a name, an arrival_rate and steps")
    lists = [key for key in table if words.words_of(str(key)) in (("steps",), ("step",), ("route",))]
    steps = table[lists[0]] if len(lists) == 1 else None
    if not isinstance(steps, list | tuple) or not steps:
        raise InputError(f"{subject} needs a list of steps")
    own = {"product" if key == "name" else key: value for key, value in table.items() if key not in lists}
    record = records.record_of(own, ("product", *PRODUCT_DEFAULTS, "priority"), subject)
    found = []
    for number, step in enumerate(steps, 1):
        if isinstance(step, Mapping) and "station" in step:  # then a name is the step's own
            step = {"step" if key == "name" else key: value for key, value in step.items()}
        fields = ("name", "step", *STEP_DEFAULTS, "rework_to", "routes", "priority")
        found.append(records.record_of(step, fields, f"{subject}, step {number}"))
    return record, found


def _back(record: Record, number: int, labels: list[str], stations: list[str]) -> int:
    """The step to which rework returns: this one, or an earlier one by its label, its station or its number."""
    if record.get("rework_to") is None:
        return number
    if record.get("rework") is None:
        raise InputError("it has rework_to, but no rework to say what share goes back")
    wanted = routes.clean_name(record.get("rework_to"))
    for known in (labels, stations[: number + 1], [str(n + 1) for n in range(len(labels))]):
        matches = [n for n, name in enumerate(known) if name == wanted]
        if len(matches) > 1:
            raise InputError(f'rework_to = "{wanted}" could be step {labels[matches[0]]} or {labels[matches[1]]}')
        if matches and matches[0] <= number:
            return matches[0]
        if matches:
            raise InputError(f'rework_to = "{wanted}" is a later step, and rework goes back')
    raise InputError(f'rework_to = "{wanted}" is none of the steps. {suggestion(wanted, labels[: number + 1])}')


def _steps(product: int, first: int, found: list[Record], places: Mapping[str, int], subject: str) -> list[Step]:
    stations = [
        records.name_in(record, "name", f"the station of {subject}, step {n}") for n, record in enumerate(found, 1)
    ]
    labels = [
        routes.clean_name(n if record.get("step") is None else record.get("step")) for n, record in enumerate(found, 1)
    ]
    with about(subject):
        inputs.check_names(labels, "step")
    numbers, finder, steps = {label: n for n, label in enumerate(labels)}, routes.Names(labels), []
    for number, record in enumerate(found):
        with about(f"{subject}, step {labels[number]}"):
            if record.get("mean_service_time") is None:
                raise InputError("mean_service_time is missing")
            onward = {labels[number + 1]: 1.0} if number + 1 < len(found) else {}
            if record.get("routes") is not None:
                onward = routes.chances(records.pairs_in(record), finder, ".")
            branches = tuple(
                (first + inputs.route_target(numbers, label, "it goes to", "step"), p) for label, p in onward.items()
            )
            station = inputs.place(places, stations[number], "it is done at")
            steps.append(
                Step(product, station, labels[number], first + _back(record, number, labels, stations), branches)
            )
    return steps


def describe(stations: object, products: object) -> Described:
    """Without `stations`, they are those that the steps name, with one server each."""
    tables = _tables(products, "product")
    found = [_product(table, _subject(table, "product", n)) for n, table in enumerate(tables, 1)]
    product_names = inputs.check_names(
        [records.name_in(record, "product", "a product") for record, _ in found], "product"
    )
    step_records = percent_routes.settled([step for _, steps in found for step in steps], ".")
    has_list = stations is not None
    if not has_list:
        stations = list(dict.fromkeys(records.name_in(step, "name", "a step's station") for step in step_records))
    at_stations = station_records(stations, ("name", *STATION_DEFAULTS, "preemptive"))
    names = inputs.check_names([records.name_in(record, "name", "a station") for record in at_stations])
    if len(names) > MOST_STATIONS:
        raise InputError(f"a shop has at most {MOST_STATIONS:,} stations, not {len(names):,}")
    places, steps = {name: n for n, name in enumerate(names)}, list[Step]()
    for product, (name, (record, own_steps)) in enumerate(zip(product_names, found)):
        if record.get("arrival_rate") is None:
            raise InputError(f'product "{name}": arrival_rate is missing')
        first = len(steps)
        steps += _steps(product, first, step_records[first : first + len(own_steps)], places, f'product "{name}"')
    step_subjects = [f'product "{product_names[step.product]}", step {step.label}' for step in steps]
    if not has_list:
        uses: dict[str, list[str]] = {}
        for step, subject in zip(steps, step_subjects):
            uses.setdefault(names[step.station], []).append(subject)
        slips.doubt_slips("station", uses)
    columns = (
        records.columns_of(at_stations, [f'station "{name}"' for name in names], STATION_DEFAULTS, "."),
        records.columns_of(
            [r for r, _ in found], [f'product "{name}"' for name in product_names], PRODUCT_DEFAULTS, "."
        ),
        records.columns_of(step_records, step_subjects, STEP_DEFAULTS, "."),
    )
    priority = []
    for step, record, subject in zip(steps, step_records, step_subjects):
        with about(subject):
            own = record.get("priority")
            priority.append(priority_of(found[step.product][0].get("priority") if own is None else own))
    preemptive = []
    for name, record in zip(names, at_stations):
        with about(f'station "{name}"'):
            preemptive.append(preemptive_of(record.get("preemptive")))
    return Described(names, product_names, tuple(steps), columns, priority, preemptive)
