"""Seeded random networks and shops, as the arguments of `Network` and of `Shop`.

The correction of the waits is fitted on `fitting_network`, `wide_network` and shops from seed 1000 up. It is
judged on `unseen_network`, which builds other layouts from other laws, and on the shops from seed 0 up.
"""

import numpy as np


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


def unseen_network(seed):
    """Stages of one to three parallel stations, some with a delay before them or rework after. Values are round."""
    random = np.random.default_rng([2, seed])
    d, stages, is_delay = int(random.choice([5, 7, 9, 12])), [], []
    while len(is_delay) < d:
        left = d - len(is_delay)
        delay = bool(left > 1 and not (is_delay and is_delay[-1]) and random.random() < 0.18)
        size = 1 if delay else min(left, int(random.choice([1, 2, 3], p=[0.65, 0.25, 0.1])))
        stages.append(np.arange(len(is_delay), len(is_delay) + size))
        is_delay += [delay] * size
    shares = [random.dirichlet(np.full(len(stage), 4)) for stage in stages]
    routing, arrivals = np.zeros((d, d)), np.zeros(d)
    arrivals[stages[0]] = shares[0]
    for number, stage in enumerate(stages):
        rework = random.choice([0, 0.05, 0.1, 0.2, 0.3], p=[0.7, 0.07, 0.1, 0.08, 0.05])
        again = max(0, number - random.integers(0, 3))
        routing[np.ix_(stage, stages[again])] += rework * shares[again]
        if number + 1 < len(stages):
            routing[np.ix_(stage, stages[number + 1])] += (1 - rework) * shares[number + 1]
    levels, chances = [0, 0.1, 0.25, 0.5, 1, 1.5, 2, 4, 8], [0.1, 0.08, 0.14, 0.16, 0.22, 0.08, 0.1, 0.08, 0.04]
    arrival_scv, service_scv = random.choice(levels, (2, d), p=chances)
    servers = random.choice([1, 2, 3, 4, 6, 10], d, p=[0.6, 0.14, 0.1, 0.07, 0.05, 0.04])
    loads = 0.4 + 0.57 * random.beta(1.5, 1.2, d)
    delays = is_delay * random.choice([1, 3, 10, 30], d)
    return _network(arrivals, routing, loads, servers, arrival_scv, service_scv, delays)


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
