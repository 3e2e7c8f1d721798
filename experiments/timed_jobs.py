"""Times one group of jobs and prints JSON. It uses only what the first release had, so that either can run it."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

import jaxrbm
from experiments import exact_models
from jaxrbm.cli.main import main

FACTORY = Path(__file__).parent.parent / "examples" / "factory.toml"


def jackson(routing, seed):
    """Loads from 0.1 to 0.95, both of which occur, and pools of up to 12 servers."""
    d, random = len(routing), np.random.default_rng(seed)
    flow = np.linalg.solve(np.eye(d) - routing.T, np.eye(d)[0])
    servers = np.where(random.random(d) < 0.4, random.integers(2, 13, d), 1)
    loads = random.permutation(np.linspace(0.1, 0.95, d))
    return jaxrbm.Network(np.eye(d)[0], loads * servers / flow, routing, servers=servers)


def rework(d):
    """A line in which every third station sends a tenth of its jobs two stations back."""
    routing = np.eye(d, k=1)
    routing[2::3] = 0.9 * routing[2::3] + 0.1 * np.eye(d, k=-2)[2::3]
    return jackson(routing, d)


def loops(d):
    """Every station goes to the next and to two at random, and a twentieth of its jobs leave."""
    random, routing = np.random.default_rng(d), np.roll(np.eye(d), 1, axis=1) / 2
    for _ in range(2):
        routing[np.arange(d), (np.arange(d) + random.integers(1, d, d)) % d] += 1 / 4
    return jackson(0.95 * routing, d + 1)


def seconds(job):
    began = time.perf_counter()
    job()
    return time.perf_counter() - began


def hard(seeds="2"):
    """Every wait or mean to 2%, once compiled."""
    models = {f"{make.__name__}, d = {d}": make(d) for make in (rework, loops) for d in (10, 30, 50)}
    models["hard symmetric"], times = exact_models.symmetric(10, 0.2, 0.5)[0], {}
    for name, model in models.items():
        solve = jaxrbm.analyze if isinstance(model, jaxrbm.Network) else jaxrbm.estimate
        solve(model, rtol=0.5)
        times[name] = np.mean([solve_seconds(solve, model, seed) for seed in range(int(seeds))])
    return times


def solve_seconds(solve, model, seed):
    return seconds(lambda: solve(model, rtol=0.02, seed=seed))


def first(command, *options):
    """A command on factory.toml in a new process, compiling included."""
    return {f"first {command}": seconds(lambda: main([command, str(FACTORY), *options]))}


def large(routes, d):
    """Every mean to 2%, compiling included."""
    model, truth = {"ring": exact_models.ring_network, "random": exact_models.sparse_network}[routes](int(d))
    result = jaxrbm.estimate(model, rtol=0.02)
    row = {"seconds": result.seconds, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10}
    return row | {"converged": result.converged, "coverage": np.mean((result.low <= truth) & (truth <= result.high))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
