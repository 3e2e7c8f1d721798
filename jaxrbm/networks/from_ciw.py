"""Reads a Ciw network. Ciw itself is not imported."""

import math
from typing import Any

import numpy as np

from jaxrbm.errors import InputError


def _refuse(feature: str, node: int | None = None) -> InputError:
    where = "" if node is None else f" at node {node}"
    return InputError(f"the Ciw network has {feature}{where}, which jaxrbm cannot model")


def _moments(distribution: Any, what: str, node: int) -> tuple[float, float]:
    """The mean and the squared coefficient of variation."""
    name = type(distribution).__name__
    if name in ("Sequential", "PoissonIntervals"):
        raise _refuse(f"{what} times that are not independent and identically distributed ({name})", node)
    try:
        mean, variance = float(distribution.mean), float(distribution.variance)
    except (AttributeError, TypeError):
        mean = variance = math.nan
    if not (math.isfinite(mean) and math.isfinite(variance) and mean > 0):
        raise _refuse(f"a distribution of {what} times ({name}) without a known, positive mean and a variance", node)
    return mean, max(variance, 0) / mean**2


def _routes(router: Any, node: int) -> dict[int, float]:
    kind = type(router).__name__
    if kind not in ("Probabilistic", "Direct", "Leave"):
        raise _refuse(f"routing that depends on the state or the history ({kind})", node)
    pairs = zip(router.destinations, router.probs) if kind == "Probabilistic" else [(getattr(router, "to", -1), 1.0)]
    routes: dict[int, float] = {}
    for target, probability in pairs:
        routes[target] = routes.get(target, 0) + probability
    return {target: probability for target, probability in routes.items() if target != -1}


def _check_node(centre: Any, jobs: Any, node: int) -> None:
    batches = jobs.batching_distributions[node - 1]
    lacking = {
        "a finite buffer (queue_capacities)": centre.queueing_capacity != math.inf,
        "a server schedule or slots": not isinstance(centre.number_of_servers, int | float | np.integer),
        "infinitely many servers": centre.number_of_servers == math.inf,
        "baulking": jobs.baulking_functions[node - 1] is not None,
        "reneging": jobs.reneging_time_distributions[node - 1] is not None,
        "batch arrivals": type(batches).__name__ != "Deterministic" or batches.value != 1,
        "a service discipline other than FIFO": getattr(centre.service_discipline, "__name__", "") != "FIFO",
        "processor sharing (ps_thresholds)": centre.ps_threshold != 1,
        "server priorities": centre.server_priority_function is not None,
    }
    for feature, present in lacking.items():
        if present:
            raise _refuse(feature, node)


def ciw_arguments(network: Any) -> dict[str, Any]:
    """The arguments of the equivalent `Network`."""
    if not hasattr(network, "service_centres"):
        raise InputError(f"expected what ciw.create_network returns, not {type(network).__name__}")
    if network.number_of_priority_classes > 1:
        raise _refuse("priorities among customer classes (priority_classes)")
    if network.number_of_classes > 1:
        raise _refuse(f"{network.number_of_classes} customer classes")
    if getattr(network, "system_capacity", math.inf) != math.inf:
        raise _refuse("a finite system capacity")
    (jobs,) = network.customer_classes.values()
    if not hasattr(jobs.routing, "routers"):
        raise _refuse(f"process-based routing ({type(jobs.routing).__name__})")
    d = network.number_of_nodes
    routing, arrivals, services = np.zeros((d, d)), [], []
    for node, centre in enumerate(network.service_centres, 1):
        _check_node(centre, jobs, node)
        gaps = jobs.arrival_distributions[node - 1]
        arrivals.append((math.inf, 1.0) if gaps is None else _moments(gaps, "inter-arrival", node))
        services.append(_moments(jobs.service_distributions[node - 1], "service", node))
        for target, probability in _routes(jobs.routing.routers[node - 1], node).items():
            routing[node - 1, target - 1] = probability
    (gap, arrival_scv), (service, service_scv) = np.array(arrivals).T, np.array(services).T
    servers = [centre.number_of_servers for centre in network.service_centres]
    stations = {"arrival_rate": 1 / gap, "mean_service_time": service, "routing": routing}
    return stations | {"arrival_scv": arrival_scv, "service_scv": service_scv, "servers": servers}
