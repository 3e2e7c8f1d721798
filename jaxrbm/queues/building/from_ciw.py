"""Reads a Ciw network. Ciw itself is not imported."""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError, first_fault
from jaxrbm.queues.building import ciw_draws, ciw_moments, inputs
from jaxrbm.queues.building.ciw_moments import stock_name
from jaxrbm.queues.records.times import CONSTANT, EXPONENTIAL, GAMMA, LOGNORMAL, OWN, KnownLaw, KnownLaws
from jaxrbm.shapes import Document, PyTree

_FAMILIES = {"Exponential": EXPONENTIAL, "Gamma": GAMMA, "Erlang": GAMMA, "Lognormal": LOGNORMAL}
_ROUTING_METHODS = ("next_node", "initialise", "initialise_individual")


class _Visit(NamedTuple):
    """A customer class at a node, counted from 1."""

    kind: str
    node: int


def _refuse(feature: str, node: int | None = None) -> InputError:
    where = "" if node is None else f" at node {node}"
    return InputError(f"the Ciw network has {feature}{where}, which jaxrbm cannot model")


def _mean_and_scv(law: PyTree, what: str, node: int) -> tuple[float, float]:
    try:
        mean, variance, *_ = ciw_moments.moments(law)
    except ciw_moments.Unknown as unknown:
        raise _refuse(f"{what} times whose moments are not known ({unknown})", node) from None
    if not (math.isfinite(mean + variance) and (mean > 0 or what == "service")):
        raise _refuse(f"{what} times ({type(law).__name__}) without a positive mean and a finite variance", node)
    # Rounded, so that an exponential time has an scv of exactly 1.
    return float(mean), round(max(variance, 0) / mean**2, 12) if mean else 1.0


def _routes(network: PyTree, visit: _Visit) -> dict[int, float]:
    routing = network.customer_classes[visit.kind].routing
    if stock_name(routing, *_ROUTING_METHODS) not in ("NetworkRouting", "TransitionMatrix"):
        raise _refuse(f"process-based or custom routing ({type(routing).__name__})")
    if len(routing.routers) != network.number_of_nodes:
        raise _refuse(f"routing for {len(routing.routers)} of its {network.number_of_nodes} nodes; give routing=")
    router = routing.routers[visit.node - 1]
    kind = stock_name(router, *_ROUTING_METHODS)
    if kind not in ("Probabilistic", "Direct", "Leave"):
        raise _refuse(f"routing that depends on the state or the history ({type(router).__name__})", visit.node)
    pairs = zip(router.destinations, router.probs) if kind == "Probabilistic" else [(getattr(router, "to", -1), 1.0)]
    routes: dict[int, float] = {}
    for target, chance in pairs:
        if target in (-1, network.number_of_nodes + 1) or not chance:  # both numbers are the exit
            continue
        if not 1 <= target <= network.number_of_nodes:
            raise _refuse(f"a route to node {target}, which does not exist,", visit.node)
        routes[target] = routes.get(target, 0) + chance
    return routes


def _onward(network: PyTree, visit: _Visit) -> dict[_Visit, float]:
    """Where a customer goes next. It changes class first, and is routed as the new class."""
    changes = network.service_centres[visit.node - 1].class_change_matrix
    kinds = changes[visit.kind] if changes else {visit.kind: 1.0}
    return {
        _Visit(kind, target): share * chance
        for kind, share in kinds.items()
        if share
        for target, chance in _routes(network, _Visit(kind, visit.node)).items()
    }


def _check_node(centre: PyTree, jobs: PyTree, node: int) -> None:
    batches = jobs.batching_distributions[node - 1]
    lacking = {
        "a server schedule or slots": not isinstance(centre.number_of_servers, int | float | np.integer),
        "baulking": jobs.baulking_functions[node - 1] is not None,
        "reneging": jobs.reneging_time_distributions[node - 1] is not None,
        "batch arrivals": stock_name(batches, "sample") != "Deterministic" or batches.value != 1,
        "a service discipline other than FIFO": getattr(centre.service_discipline, "__name__", "") != "FIFO",
        "processor sharing (ps_thresholds)": centre.ps_threshold != 1,
        "a preemption other than 'resume'": centre.priority_preempt not in (False, "resume"),
        "server priorities": centre.server_priority_function is not None,
        "changes of class while waiting": any((jobs.class_change_time_distributions or {}).values()),
    }
    for feature, present in lacking.items():
        if present:
            raise _refuse(feature, node)


def _arrivals(network: PyTree, visit: _Visit) -> Document:
    gaps = network.customer_classes[visit.kind].arrival_distributions[visit.node - 1]
    mean, scv = (math.inf, 1.0) if gaps is None else _mean_and_scv(gaps, "inter-arrival", visit.node)
    return {"arrival_rate": 1 / mean, "arrival_scv": scv}


def _is_reached(network: PyTree, visit: _Visit) -> bool:
    nodes = range(1, network.number_of_nodes + 1)
    everywhere = (_Visit(kind, node) for kind in network.customer_classes for node in nodes)
    reached = [entry for entry in everywhere if _arrivals(network, entry)["arrival_rate"]]
    for earlier in reached:  # which grows as more are reached
        reached += [later for later in _onward(network, earlier) if later not in reached]
    return visit in reached


def _service(network: PyTree, visit: _Visit) -> Document:
    law = network.customer_classes[visit.kind].service_distributions[visit.node - 1]
    if law is None and _is_reached(network, visit):
        raise InputError(f"node {visit.node} has no service distribution for {visit.kind!r}, who come there")
    if law is None:
        return {"mean_service_time": 0.0, "service_scv": 1.0}
    return dict(zip(("mean_service_time", "service_scv"), _mean_and_scv(law, "service", visit.node)))


def _product(network: PyTree, entry: _Visit, names: tuple[str, ...]) -> tuple[list[Document], list[_Visit]]:
    """The steps of the customers that enter as this class at this node, and the visit that each is."""

    def label(visit: _Visit) -> str:
        return names[visit.node - 1] if visit.kind == entry.kind else f"{names[visit.node - 1]} as {visit.kind}"

    visits, steps = [entry], []
    for visit in visits:  # which grows as more are reached
        onward = _onward(network, visit)
        visits += [later for later in onward if later not in visits]
        routes = {label(later): chance for later, chance in onward.items()}
        step = {"name": label(visit), "station": names[visit.node - 1], "routes": routes} | _service(network, visit)
        if network.number_of_priority_classes > 1:
            step["priority"] = network.priority_class_mapping[visit.kind]
        steps.append(step)
    return steps, visits


def _known_law(law: PyTree, mean: float, scv: float) -> KnownLaw:
    if scv == 0 or mean == 0:
        return KnownLaw(scv, CONSTANT, has_atoms=True)
    family = _FAMILIES.get(stock_name(law, "sample") or "", OWN)
    sampler = functools.partial(ciw_draws.unit_times, copy.deepcopy(law), mean) if family == OWN else None
    return KnownLaw(scv, family, sampler, ciw_draws.has_atoms(law))


def _laws(network: PyTree, served: list[_Visit], entering: dict[int, _Visit]) -> KnownLaws:
    laws = {}
    for side, visits in (("service", dict(enumerate(served))), ("arrival", entering)):
        for number, (kind, node) in visits.items():
            law = getattr(network.customer_classes[kind], f"{side}_distributions")[node - 1]
            if law is not None:
                laws[side, number] = _known_law(law, *_mean_and_scv(law, side, node))
    return laws


def ciw_arguments(network: PyTree, names: object = None) -> tuple[Document, KnownLaws]:
    """The arguments of the equivalent `Network`, or with several classes of the equivalent `Shop`, and its laws."""
    if not hasattr(network, "service_centres"):
        raise InputError(f"expected what ciw.create_network returns, not {type(network).__name__}")
    if getattr(network, "system_capacity", math.inf) != math.inf:
        raise _refuse("a finite system capacity")
    centres = network.service_centres
    names = inputs.check_names(range(1, len(centres) + 1) if names is None else names)
    if len(names) != len(centres):
        raise InputError(f"there are {len(names)} names for {len(centres)} nodes")
    visits = [_Visit(kind, node) for kind in network.customer_classes for node in range(1, len(centres) + 1)]
    for kind, node in visits:
        _check_node(centres[node - 1], network.customer_classes[kind], node)
    servers, buffers = (
        [getattr(centre, name) for centre in centres] for name in ("number_of_servers", "queueing_capacity")
    )
    if network.number_of_classes == 1:
        rows = [_arrivals(network, visit) | _service(network, visit) for visit in visits]
        routing = {names[v.node - 1]: {names[to - 1]: p for to, p in _routes(network, v).items()} for v in visits}
        stations: Document = {"routing": routing, "servers": servers, "buffer": buffers, "names": names}
        return stations | {field: [row[field] for row in rows] for field in rows[0]}, _laws(
            network, visits, dict(enumerate(visits))
        )
    if (limited := first_fault(np.isfinite(buffers))) is not None:
        raise _refuse("several classes and a finite buffer (queue_capacities)", limited + 1)
    entries = [visit for visit in visits if _arrivals(network, visit)["arrival_rate"]]
    products, served, entering = [], list[_Visit](), {}
    for entry in entries:
        is_alone = sum(other.kind == entry.kind for other in entries) == 1
        name = entry.kind if is_alone else f"{entry.kind} from {names[entry.node - 1]}"
        entering[len(served)], (steps, own) = entry, _product(network, entry, names)
        served += own
        products.append({"name": name, "steps": steps} | _arrivals(network, entry))
    listed = [
        {"name": name, "servers": centre.number_of_servers, "preemptive": bool(centre.priority_preempt)}
        for name, centre in zip(names, centres)
    ]
    return {"stations": listed, "products": products}, _laws(network, served, entering)
