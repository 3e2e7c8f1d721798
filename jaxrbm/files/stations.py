"""A network from one record for each station, and back. Every file format goes through these."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.files.numbers import number
from jaxrbm.files.text import about, parse
from jaxrbm.networks import inputs
from jaxrbm.networks.network import Network

NUMERIC = {
    "arrival_rate": 0.0,
    "mean_service_time": None,
    "servers": 1.0,
    "arrival_scv": 1.0,
    "service_scv": 1.0,
}
KEYS = ("name", *NUMERIC, "routes")
ALIASES = {"station": "name", "station_name": "name", "routing": "routes", "route": "routes"}
_BETWEEN_ROUTES = re.compile(r"[;|\n]|(?<!\d),|,(?!\d)")


def split_routes(text: str) -> list[tuple[str, Any]]:
    """The pairs in "paint: 0.9; scrap: 10%". A name alone is a certain route. Odd names need a JSON object."""
    if text.lstrip().startswith("{"):
        return list(parse(text, "JSON").items())
    pairs: list[tuple[str, Any]] = []
    for part in filter(str.strip, _BETWEEN_ROUTES.split(text)):
        name, *value = re.split(r"[:=](?=[^:=]*$)", part)
        pairs.append((name, value[0] if value else 1.0))
    return pairs


def _loose(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())


class Names:
    """Finds a station by its exact name, or else by its name in another case or spacing if only one fits."""

    def __init__(self, names: list[str]):
        self.exact = set(names)
        self.loose: dict[str, str | None] = {}
        for name in names:
            self.loose[_loose(name)] = None if _loose(name) in self.loose else name

    def find(self, name: str) -> str | None:
        name = inputs.clean_name(name)
        return name if name in self.exact else self.loose.get(_loose(name))


def network_of(records: list[dict[str, Any]], mark: str | None = ".") -> Network:
    """A record has the keys of `KEYS`, and may have a "line". Its routes are text, a table or pairs."""
    if not 0 < len(records) <= inputs.MOST_STATIONS:
        raise InputError(f"a network has 1 to {inputs.MOST_STATIONS:,} stations, and this has {len(records):,}")
    for n, record in enumerate(records, 1):
        if isinstance(record.get("name"), bool) or not isinstance(record.get("name"), str | int):
            raise InputError(f"station number {n} needs a name, as text")
    names = [inputs.clean_name(record["name"]) for record in records]
    finder = Names(names)
    columns: dict[str, list[float]] = {key: [] for key in NUMERIC}
    routing = {}
    for name, record in zip(names, records):
        with about((f"line {record['line']}, " if "line" in record else "") + f'station "{name}"'):
            for key, default in NUMERIC.items():
                if record.get(key, default) is None:
                    raise InputError(f"{key} is missing")
                with about(key):
                    columns[key].append(number(record.get(key, default), mark))
            routing[name] = dict(_routes(record.get("routes"), finder, mark))
    return Network(routing=routing, names=names, **columns)


def _routes(routes: Any, finder: Names, mark: str | None) -> Iterator[tuple[str, float]]:
    if isinstance(routes, str):
        routes = tuple(split_routes(routes))
    if not isinstance(routes, dict | tuple | None):
        raise InputError(f"routes must map station names to probabilities, not be {str(routes)[:60]}")
    seen = set()
    for target, probability in routes.items() if isinstance(routes, dict) else routes or ():
        name = finder.find(target) or inputs.clean_name(target)
        if name in seen:
            raise InputError(f'it has two routes to "{name}"')
        seen.add(name)
        with about(f'the route to "{name}"'):
            yield name, number(probability, mark)


def records_of(net: Network) -> list[dict[str, Any]]:
    routes = inputs.to_scipy(net.routing)
    columns = {key: np.asarray(getattr(net, key)).tolist() for key in NUMERIC}
    records = []
    for i, name in enumerate(net.names):
        row = slice(routes.indptr[i], routes.indptr[i + 1])
        targets = {net.names[j]: p for j, p in zip(routes.indices[row].tolist(), routes.data[row].tolist())}
        records.append({"name": name} | {key: column[i] for key, column in columns.items()} | {"routes": targets})
    return records
