"""Other ways to a network's waits: Ciw, the QNA formula, and line-solver's RQNA."""

import math
import time

import ciw
import numpy as np

from jaxrbm.queues.theory.flows import several_servers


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


def qna_waits(model):
    """Whitt's Queueing Network Analyzer: linear equations for arrival variabilities, then a G/G/m formula."""
    net = model.merged()
    flow, load, servers, routing = net.throughput, net.utilization, np.array(net.servers, float), net.routing
    shares, outside = flow[:, None] * routing / flow, net.arrival_rate / flow
    weight = 1 / (1 + 4 * (1 - load) ** 2 * (1 / (outside**2 + (shares**2).sum(axis=0)) - 1))
    served = 1 + (np.maximum(net.service_scv, 0.2) - 1) / np.sqrt(servers)
    inflow = (shares * (1 - routing + routing * (load**2 * served)[:, None])).sum(axis=0)
    constant = 1 + weight * (outside * net.arrival_scv - 1 + inflow)
    arrival = np.linalg.solve(np.eye(net.dim) - (weight * shares * routing * (1 - load**2)[:, None]).T, constant)
    total = arrival + net.service_scv
    with np.errstate(divide="ignore", invalid="ignore"):
        smooth = np.exp(-2 * (1 - load) * (1 - arrival) ** 2 / (3 * load * total))
    damping = np.where((arrival < 1) & (servers == 1), smooth, 1)
    return total / 2 * damping * load / (1 - load) * several_servers(servers, load) / net.capacity


def rqna_waits(net):
    """Whitt and You's Robust QNA in line-solver, or None where it does not run: it takes one source, and no pool.

    It needs phase-type times, so a constant one is given 50 phases.
    """
    import line_solver as line

    if np.count_nonzero(net.arrival_rate) > 1 or any(1 < count < math.inf for count in net.servers):
        return None

    def law(mean, scv):
        if scv <= 1:
            return line.Erlang.fit_mean_and_order(mean, round(1 / max(scv, 0.02)))
        return line.HyperExp.fit_mean_and_scv_balanced(mean, scv)

    model, entry = line.Network("queues"), int(np.argmax(net.arrival_rate))
    source = line.Source(model, "in")
    nodes = [
        line.Queue(model, name, line.SchedStrategy.FCFS) if count == 1 else line.Delay(model, name)
        for name, count in zip(net.names, net.servers)
    ]
    sink, jobs = line.Sink(model, "out"), line.OpenClass(model, "jobs")
    source.set_arrival(jobs, law(1 / net.arrival_rate[entry], net.arrival_scv[entry]))
    routes = model.init_routing_matrix()
    routes.set(jobs, jobs, source, nodes[entry], 1.0)
    for node, mean, scv, row in zip(nodes, net.mean_service_time, net.service_scv, net.routing):
        node.set_service(jobs, law(mean, scv))
        for target, chance in zip([*nodes, sink], [*row, 1 - row.sum()]):
            if chance > 1e-12:
                routes.set(jobs, jobs, node, target, float(chance))
    model.link(routes)
    jobs_there = np.ravel(line.MVA(model, method="rqna", verbose=False).avg_qlen())[1:]
    return jobs_there / net.throughput - net.mean_service_time
