"""Reads the arguments of a `Network` into an array for each field, and its routes."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.model.matrices import Dense
from jaxrbm.queues.building import inputs
from jaxrbm.queues.theory.flows import Routing
from jaxrbm.reading import quantities, units, words
from jaxrbm.reading.records import STATION_DEFAULTS


class Described(NamedTuple):
    names: tuple[str, ...]
    time_unit: str | None
    fields: Mapping[str, Dense]
    routing: Routing


def describe(arguments: Mapping[str, object], names: object, time_unit: object, base: Described | None) -> Described:
    """What the arguments leave out is as in `base`. Without a base, or where they say None, it has its default."""
    given = [(words.header(key, (*STATION_DEFAULTS, "routes"), "argument"), value) for key, value in arguments.items()]
    routings = [value for header, value in given if header.field == "routes" and (value is not None or base)]
    if len(routings) > 1:
        raise InputError("the routes are given twice")
    stated = [(header, value) for header, value in given if header.field != "routes" and value is not None]

    # The stations are named by `names`, or else by the labels of the arguments.
    values = [value for _, value in stated] + routings
    service = next((value for header, value in stated if header.field == "mean_service_time"), None)
    stations, numbers = inputs.station_names(names, service, values), inputs.row_numbers(values)
    columns = [inputs.column(h, value, stations, numbers=numbers, partial=base is not None) for h, value in stated]

    unit = quantities.common_unit(columns, None if time_unit is None else units.time_unit(time_unit))
    if base and unit != base.time_unit and time_unit is None:
        raise InputError("the network's times have no unit, so the new ones cannot have one. Give time_unit= too.")

    defaults: dict[str, Dense] = {field: np.full(len(stations), x) for field, x in STATION_DEFAULTS.items()}
    if base and len(base.names) == len(stations):
        cleared = {header.field for header, value in given if value is None}
        defaults |= {field: kept for field, kept in base.fields.items() if field not in cleared}
    kept_routes = base.routing if base else None
    fields = quantities.resolve(columns, defaults, unit)
    routing = inputs.routing_matrix(routings[0] if routings else kept_routes, stations, numbers, kept_routes)
    return Described(stations, unit, fields, routing)
