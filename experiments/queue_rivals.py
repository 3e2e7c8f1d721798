"""Other ways to a network's waits: Ciw, a faster simulator in C, and the QNA formula."""

import math
import subprocess
import time

import ciw
import numpy as np

from jaxrbm.networks.brownian import several_servers


def _distribution(mean, scv):
    if scv == 0:
        return ciw.dists.Deterministic(mean)
    if scv <= 1:
        return ciw.dists.Gamma(1 / scv, mean * scv)
    p = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
    return ciw.dists.HyperExponential([2 * p / mean, 2 * (1 - p) / mean], [p, 1 - p])


def ciw_waits(net, visits, batches=20):
    """Each station's mean wait in each batch, after one batch of warm-up, and the seconds of simulating."""
    ciw.seed(0)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[
                _distribution(1 / a, c) if a else None for a, c in zip(net.arrival_rate, net.arrival_scv)
            ],
            service_distributions=[_distribution(m, c) for m, c in zip(net.mean_service_time, net.service_scv)],
            number_of_servers=list(net.servers),
            routing=net.routing.tolist(),
        )
    )
    length, began = visits / net.throughput.sum() / batches, time.perf_counter()
    simulation.simulate_until_max_time((batches + 1) * length)
    seconds = time.perf_counter() - began
    arrival, node, wait = np.array([(r.arrival_date, r.node, r.waiting_time) for r in simulation.get_all_records()]).T
    cell = (arrival // length * net.dim + node - 1).astype(int)
    sums, counts = (np.bincount(cell, weights, (batches + 1) * net.dim) for weights in (wait, None))
    return (sums / np.maximum(counts, 1)).reshape(-1, net.dim)[1:], seconds


def c_waits(program, net, visits):
    columns = np.column_stack(
        [net.arrival_rate, net.arrival_scv, net.mean_service_time, net.service_scv, net.servers, net.routing]
    )
    text = " ".join(f"{number:.17g}" for number in [net.dim, *columns.ravel()])
    return np.loadtxt(subprocess.check_output([program, str(visits)], input=text, text=True).splitlines(), ndmin=2)


def qna_waits(net):
    """Whitt's Queueing Network Analyzer: linear equations for arrival variabilities, then a G/G/m formula."""
    flow, load, servers, routing = net.throughput, net.utilization, np.array(net.servers, float), net.routing
    shares, outside = flow[:, None] * routing / flow, net.arrival_rate / flow
    weight = 1 / (1 + 4 * (1 - load) ** 2 * (1 / (outside**2 + (shares**2).sum(axis=0)) - 1))
    served = 1 + (np.maximum(net.service_scv, 0.2) - 1) / np.sqrt(servers)
    inflow = (shares * (1 - routing + routing * (load**2 * served)[:, None])).sum(axis=0)
    constant = 1 + weight * (outside * net.arrival_scv - 1 + inflow)
    arrival = np.linalg.solve(np.eye(net.dim) - (weight * shares * routing * (1 - load**2)[:, None]).T, constant)
    total = arrival + net.service_scv
    damping = np.where(
        (arrival < 1) & (servers == 1), np.exp(-2 * (1 - load) * (1 - arrival) ** 2 / (3 * load * total)), 1
    )
    return total / 2 * damping * load / (1 - load) * several_servers(servers, load) / net.capacity
