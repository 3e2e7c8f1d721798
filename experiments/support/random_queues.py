"""Seeded random networks and shops, as the arguments of `Network` and of `Shop`.

The correction of the waits is fitted on `fitting_network`, `wide_network` and shops from seed 1000 up. What
`analyze` predicts is judged on `mixed_model`, on which nothing is fitted or tuned.
"""

import numpy as np

import jaxrbm


def _network(arrivals, routing, loads, servers, arrival_scv, service_scv, delays):
    """`delays` has the mean time of each delay, as a number of that station's gaps between visits, or 0."""
    flow = np.linalg.solve(np.eye(len(arrivals)) - routing.T, arrivals)
    return {
        "arrival_rate": arrivals,
        "mean_service_time": np.where(delays > 0, delays, loads * servers) / flow,
        "routing": routing,
        "arrival_scv": arrival_scv,
        "service_scv": service_scv,
        "servers": np.where(delays > 0, np.inf, servers),
    }


def fitting_network(seed, least_load=0.38, most_servers=20):
    """Stations in a row, each of which sends jobs to a few others, mostly ahead. Variabilities are continuous."""
    random = np.random.default_rng([1, seed])
    d = int(random.choice([2, 3, 4, 6, 8]))
    routing = np.zeros((d, d))
    for i in range(d - 1):
        routing[i, i + 1] = 1
        if random.random() < 0.35:
            routing[i, random.integers(i + 1, d)] += random.uniform(0.2, 2)
        routing[i] *= (1 if random.random() < 0.75 else random.uniform(0.5, 1)) / routing[i].sum()
    for i in np.flatnonzero(random.random(d) < random.choice([0, 0.2, 0.4])):
        back = random.uniform(0.05, 0.5)
        routing[i] *= 1 - back
        routing[i, random.integers(max(0, i - 3), i + 1)] += back
    arrivals = np.append(1, random.uniform(0.1, 1, d - 1) * (random.random(d - 1) < 0.15))

    def variabilities():
        kind = random.choice(4, d, p=[0.12, 0.38, 0.2, 0.3])
        return np.choose(kind, [0, random.uniform(0.05, 1, d), 1, 8 ** random.random(d)])

    servers = np.where(random.random(d) < 0.35, np.round(2 * (most_servers / 2) ** random.random(d) ** 1.5), 1)
    delays = np.where((random.random(d) < 0.13) & (np.arange(d) < d - 1), 10 ** random.uniform(-0.3, 2, d), 0)
    loads = random.uniform(least_load, 0.975, d)
    return _network(arrivals, routing, loads, servers, variabilities(), variabilities(), delays)


def wide_network(seed):
    """The same, with very light loads and large pools among its stations."""
    return fitting_network(seed, least_load=0.02, most_servers=100)


def shop(seed, stations=None, products=None, steps=None):
    """Products that visit random stations, often again, with times that differ up to tenfold at one station."""
    random = np.random.default_rng([3, seed])
    d = stations or int(random.choice([5, 7, 9, 12, 15]))
    count = products or int(random.integers(3, 7))
    lengths = np.full(count, steps) if steps else random.integers(4, 10, count) + d // 5
    visited = np.concatenate([np.arange(d), random.integers(0, d, lengths.sum() - d)])
    routes = np.split(random.permutation(visited), np.cumsum(lengths)[:-1])
    servers = np.where(random.random(d) < 0.25, random.integers(2, 5, d), 1)
    made, work = [], np.zeros(d)
    for number, route in enumerate(routes):
        rate = random.uniform(0.3, 1)
        reach, plan = rate, []
        for station in route:
            scrap, rework = (random.random(2) < 0.08) * random.uniform(0.02, 0.15, 2)
            time, scv = 10 ** random.random(), random.choice([0, 0.25, 0.5, 1, 2], p=[0.1, 0.25, 0.25, 0.25, 0.15])
            plan.append(
                {"station": station, "mean_service_time": time, "service_scv": scv, "scrap": scrap, "rework": rework}
            )
            work[station] += reach / (1 - rework) * time
            reach *= 1 - scrap / (1 - rework)
        arrival_scv = random.choice([0.25, 0.5, 1, 2], p=[0.15, 0.2, 0.45, 0.2])
        made.append({"name": f"product {number + 1}", "arrival_rate": rate, "arrival_scv": arrival_scv, "steps": plan})
    scale = random.uniform(0.65, 0.93, d) * servers / work
    for step in (step for product in made for step in product["steps"]):
        step["mean_service_time"] *= scale[step["station"]]
        step["station"] = f"station {step['station'] + 1}"
    return {
        "stations": [{"name": f"station {i + 1}", "servers": int(n)} for i, n in enumerate(servers)],
        "products": made,
    }


def mixed_model(seed):
    """Pools to 100, buffers from 0, rare long breakdowns, appointments and delays in one network, or else a shop."""
    random = np.random.default_rng([4, seed])
    d = int(random.choice([3, 6]))
    loads = random.uniform(0.3, 0.97, d)
    servers = np.where(random.random(d) < 0.4, np.round(2 * 50 ** random.random(d)), 1)
    if seed % 5 == 0:
        made = shop(10_000 + seed, stations=d, products=3, steps=4)
        before = jaxrbm.Shop(**made)
        scale = dict(zip(before.names, loads * servers / before.servers / before.utilization))
        for station, count in zip(made["stations"], servers):
            station["servers"] = int(count)
        for step in (step for product in made["products"] for step in product["steps"]):
            step["mean_service_time"] *= scale[step["station"]]
        return made
    has_buffers = seed % 5 in (1, 2)
    routing = np.triu(random.random((d, d)) < 0.2, 2) * random.uniform(0.2, 1, (d, d)) + np.eye(d, k=1)
    routing *= random.uniform(0.7, 1, (d, 1)) / np.maximum(routing.sum(axis=1, keepdims=True), 1)
    if not has_buffers and random.random() < 0.5:  # with buffers, a loop may end in a deadlock
        routing[-1, random.integers(d)] = random.uniform(0.05, 0.4)
    arrivals = np.append(1, random.uniform(0.1, 1, d - 1) * (random.random(d - 1) < 0.25))
    arrival_scv = random.choice([0, 0.3, 1, 3], d, p=[0.2, 0.15, 0.5, 0.15])
    service_scv = random.choice([0, 0.2, 0.6, 1, 2, 4], d, p=[0.1, 0.2, 0.25, 0.2, 0.15, 0.1])
    delays = (random.random(d) < 0.1) * 10 ** random.uniform(0, 1.5, d) * (np.arange(d) < d - 1)
    made = _network(arrivals, routing, loads, servers, arrival_scv, service_scv, delays)
    down = np.where((random.random(d) < 0.2) & (delays == 0), random.uniform(0.02, 0.15, d), 0)
    made["mean_service_time"] /= 1 + down
    repair = made["mean_service_time"] * 10 ** random.uniform(0, 1.7, d)
    made |= {"mttr": repair * (down > 0), "mtbf": np.where(down > 0, repair / np.maximum(down, 1e-9), 0)}
    if has_buffers:
        places = np.where((random.random(d) < 0.6) & (delays == 0), random.choice([0, 1, 2, 5, 10, 30], d), np.inf)
        places[arrivals > 0] = np.where(delays > 0, np.inf, np.minimum(places, 30))[arrivals > 0]
        made["buffer"] = places
    return made
