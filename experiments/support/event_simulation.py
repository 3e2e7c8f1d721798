"""Runs queues.c on the arguments of a `Network` or a `Shop`. It shares no code with the library."""

import subprocess
from typing import NamedTuple

import numpy as np

PHASES, GAMMA, LOGNORMAL = FAMILIES = range(3)
_STUDENT = 2.093  # the 95% quantile for 20 batches


class Simulated(NamedTuple):
    """Each measure by batch and station, `class_jobs` by batch and class, and the waits by station and bin."""

    wait: np.ndarray
    jobs: np.ndarray
    throughput: np.ndarray
    loss: np.ndarray
    blocked: np.ndarray
    class_jobs: np.ndarray
    bins: np.ndarray

    def wait_quantile(self, chance):
        numbers = np.arange(1, self.bins.shape[1] + 1)
        tops = np.append(0, 2.0 ** (numbers // 8 - 32) * (1 + numbers % 8 / 8))[[0, *numbers[1:]]]
        return np.array([np.interp(chance, np.cumsum(row) / max(row.sum(), 1), tops) for row in self.bins])


def half_width(batches):
    return _STUDENT * np.std(batches, axis=0, ddof=1) / len(batches) ** 0.5


def _network_rows(net):
    d = len(net["mean_service_time"])

    def column(name, default):
        return np.broadcast_to(default if net.get(name) is None else net[name], d)

    stations = zip(column("servers", 1), column("buffer", np.inf), column("mtbf", 0), column("mttr", 0))
    routes = [{j: p for j, p in enumerate(row) if p} for row in np.asarray(net["routing"])]
    laws = (net["mean_service_time"], column("service_scv", 1), net["arrival_rate"], column("arrival_scv", 1))
    return list(stations), list(zip(range(d), *laws, routes))


def _shop_rows(shop):
    places = {station["name"]: i for i, station in enumerate(shop["stations"])}
    classes = []
    for product in shop["products"]:
        first = len(classes)
        for number, step in enumerate(product["steps"]):
            rework, is_last = step.get("rework", 0), number + 1 == len(product["steps"])
            routes = {first + step.get("rework_to", number + 1) - 1: rework}
            routes |= {} if is_last else {first + number + 1: 1 - rework - step.get("scrap", 0)}
            service = (step["mean_service_time"], step.get("service_scv", 1))
            arrivals = (0 if number else product["arrival_rate"], product.get("arrival_scv", 1))
            classes.append((places[step["station"]], *service, *arrivals, routes))
    return [(station.get("servers", 1), np.inf, 0, 0) for station in shop["stations"]], classes


def simulate(program, arguments, visits, seed=0, family=None):
    """Simulate so many visits. Unless a family is given, each law is from one drawn at random."""
    stations, classes = (_shop_rows if "products" in arguments else _network_rows)(arguments)
    random, numbers = np.random.default_rng(seed), [len(stations), len(classes)]
    for servers, places, *breakdowns in stations:
        numbers += [0 if np.isinf(servers) else servers, -1 if np.isinf(places) else places, *breakdowns]
    for station, mean, scv, rate, arrival_scv, routes in classes:
        service, gaps = random.choice(FAMILIES, 2) if family is None else (family, family)
        numbers += [station, mean, scv, service, rate, 1 / rate if rate else 0, arrival_scv, gaps, len(routes)]
        numbers += [number for route in routes.items() for number in route]
    text = " ".join(f"{number:.17g}" for number in numbers)
    lines = subprocess.check_output([program, str(int(visits)), str(seed)], input=text, text=True).splitlines()
    batches, d = np.loadtxt(lines[:20], ndmin=2), len(stations)
    by_station = batches[:, : 5 * d].reshape(20, d, 5).transpose(2, 0, 1)
    return Simulated(*by_station, batches[:, 5 * d :], np.loadtxt(lines[20:], ndmin=2))
