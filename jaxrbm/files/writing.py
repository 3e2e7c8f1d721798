"""A network or a shop as the tables of a model file, and as the rows of a spreadsheet."""

import json
import re

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.queues.building.disciplines import UNSTATED
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.theory import flows
from jaxrbm.reading.words import FORMS
from jaxrbm.shapes import Document, Stored

_NETWORK = ("arrival_rate", "mean_service_time", "servers", "arrival_scv", "service_scv", "mtbf", "mttr", "buffer")


def _tables(model: Queues, fields: tuple[str, ...]) -> list[Document]:
    """A table for each entry of those of these fields that the model has."""
    columns = {f: getattr(model, f) for f in fields if getattr(model, f) is not None}
    return [
        dict(zip(columns, row))
        for row in zip(*(x if isinstance(x, tuple) else np.asarray(x).tolist() for x in columns.values()))
    ]


def _network_document(net: Network) -> Stored:
    routes, stations = flows.to_scipy(net.routing), []
    for i, (name, numbers) in enumerate(zip(net.names, _tables(net, _NETWORK))):
        row = slice(routes.indptr[i], routes.indptr[i + 1])
        targets = {net.names[j]: p for j, p in zip(routes.indices[row].tolist(), routes.data[row].tolist())}
        stations.append({"name": name} | numbers | {"routes": targets})
    return ({} if net.population is None else {"population": net.population}) | {"station": stations}


def _shop_document(shop: Shop) -> Stored:
    products: list[Stored] = [
        {"name": name} | own | {"steps": []}
        for name, own in zip(shop.product_names, _tables(shop, ("arrival_rate", "arrival_scv")))
    ]
    for k, (step, numbers) in enumerate(
        zip(shop.steps, _tables(shop, ("mean_service_time", "service_scv", "scrap", "rework")))
    ):
        table: Document = {"name": step.label, "station": shop.names[step.station]} | numbers
        if shop.priority is not None and shop.priority[k] != UNSTATED:
            table["priority"] = shop.priority[k]
        if step.back != k:
            table["rework_to"] = shop.steps[step.back].label
        has_next = k + 1 < len(shop.steps) and shop.steps[k + 1].product == step.product
        if step.onward != ((k + 1, 1.0),) * has_next:
            table["routes"] = {shop.steps[target].label: share for target, share in step.onward}
        products[step.product]["steps"].append(table)
    stations = [
        {"name": name} | own for name, own in zip(shop.names, _tables(shop, ("servers", "mtbf", "mttr", "preemptive")))
    ]
    return {"station": stations, "product": products}


def document_of(model: Queues) -> Document:
    unit = {"time_unit": model.time_unit} if model.time_unit else {}
    assert isinstance(model, Network | Shop)
    return {**unit, **(_network_document(model) if isinstance(model, Network) else _shop_document(model))}


def _routes_cell(routes: dict[str, float]) -> str:
    is_simple = all(re.fullmatch(r"\w[\w .-]*", name) for name in routes)
    return "; ".join(f"{name}: {p!r}" for name, p in routes.items()) if is_simple else json.dumps(routes)


def _step_rows(shop: Shop) -> list[Document]:
    document, rows = _shop_document(shop), []
    stations = {station["name"]: station for station in document["station"]}
    for name in stations.keys() - {shop.names[step.station] for step in shop.steps}:
        raise InputError(f'no step is done at "{name}", which a routing sheet cannot hold; save as TOML or JSON')
    has_branches = any("routes" in step for product in document["product"] for step in product["steps"])
    for product in document["product"]:
        for step in product["steps"]:
            own = {"product": product["name"], "step": step["name"]} | step | {"rework_to": step.get("rework_to", "")}
            if shop.priority is not None:
                own["priority"] = own.pop("priority", UNSTATED)
            if has_branches:
                own["routes"] = (_routes_cell(step["routes"]) or "{}") if "routes" in step else ""
            shared = stations[step["station"]] | {key: product[key] for key in ("arrival_rate", "arrival_scv")}
            rows.append({key: value for key, value in (own | shared).items() if key != "name"})
    return rows


def rows_of(model: Queues) -> list[list[object]]:
    """A header, and a row for each station of a network or each step of a shop."""
    if isinstance(model, Shop):
        rows = _step_rows(model)
    else:
        assert isinstance(model, Network)
        if model.population is not None:
            raise InputError("a table has no place for a population; save a closed network as TOML, JSON or .npz")
        rows = [row | {"routes": _routes_cell(row["routes"])} for row in _network_document(model)["station"]]
    units = {1: f" ({model.time_unit})", -1: f" (per {model.time_unit})"} if model.time_unit else {}
    header = [key + units.get(FORMS[key].power or 0, "") if key in FORMS else key for key in rows[0]]
    return [[*header], *([row[key] for key in rows[0]] for row in rows)]
