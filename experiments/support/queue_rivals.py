"""A network or a shop simulated by Ciw."""

import math
import time

import ciw
import numpy as np


def _distribution(mean, scv):
    """The event simulator's family PHASES: a shifted exponential, or two phases of equal weight."""
    if scv == 0:
        return ciw.dists.Deterministic(mean)
    if scv <= 1:
        return ciw.dists.Deterministic(mean * (1 - scv**0.5)) + ciw.dists.Exponential(1 / (mean * scv**0.5))
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return ciw.dists.HyperExponential([2 * p / mean, 2 * (1 - p) / mean], [p, 1 - p])


def _ciw_network(net):
    return ciw.create_network(
        arrival_distributions=[
            _distribution(1 / a, c) if a else None for a, c in zip(net.arrival_rate, net.arrival_scv)
        ],
        service_distributions=[_distribution(m, c) for m, c in zip(net.mean_service_time, net.service_scv)],
        number_of_servers=list(net.servers),
        routing=net.routing.tolist(),
    )


def _ciw_shop(shop):
    """A customer class for each step. After a service the job takes the class of its next step, or the class "done"."""
    names, chances = [*shop.step_names, "done"], shop.step_routing.to_scipy().toarray()
    chances = np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])
    chances = np.vstack([chances / chances.sum(axis=1, keepdims=True), np.eye(len(names))[-1]])
    changes = {name: dict(zip(names, np.floor(row * 2**40) / 2**40)) for name, row in zip(names, chances)}
    arrivals = {name: [None] * shop.dim for name in names}
    for first, rate, scv in zip(shop.first_steps, shop.arrival_rate, shop.arrival_scv):
        arrivals[names[first]][shop.step_stations[first]] = _distribution(1 / rate, scv)
    times = [*map(_distribution, shop.mean_service_time, shop.service_scv), ciw.dists.Deterministic(0)]
    # Ciw routes a job as the class that it has changed to.
    targets = [*np.eye(shop.dim)[shop.step_stations], np.zeros(shop.dim)]
    return ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions={name: [law] * shop.dim for name, law in zip(names, times)},
        number_of_servers=list(shop.servers),
        routing={name: [target.tolist()] * shop.dim for name, target in zip(names, targets)},
        class_change_matrices=[{a: {b: float(p) for b, p in row.items()} for a, row in changes.items()}] * shop.dim,
    )


def ciw_waits(model, visits, batches=20):
    """Each station's mean wait in each batch, after one batch of warm-up, and the seconds of simulating."""
    ciw.seed(0)
    simulation = ciw.Simulation((_ciw_shop if hasattr(model, "steps") else _ciw_network)(model))
    length, began = visits / model.throughput.sum() / batches, time.perf_counter()
    simulation.simulate_until_max_time((batches + 1) * length)
    seconds = time.perf_counter() - began
    arrival, node, wait = np.array([(r.arrival_date, r.node, r.waiting_time) for r in simulation.get_all_records()]).T
    cell = (arrival // length * model.dim + node - 1).astype(int)
    sums, counts = (np.bincount(cell, weights, (batches + 1) * model.dim) for weights in (wait, None))
    return (sums / np.maximum(counts, 1)).reshape(-1, model.dim)[1:], seconds
