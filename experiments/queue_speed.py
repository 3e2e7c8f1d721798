"""The event simulation's speed beside queues.c, and its time to 2% beside the Brownian model's."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import scipy.sparse

import jaxrbm
from experiments.support import event_simulation
from experiments.support.common import ROOT, Experiment, compile_c, timed
from jaxrbm.execution.devices import cores
from jaxrbm.queues.simulation.replications import simulated

run = Experiment("queue_speed", __doc__, against={"help": "the folder of another checkout, for the first command"})
events = 3_000_000 if run.quick else 120_000_000
loads, dims = ([0.7], [5]) if run.quick else ([0.7, 0.9, 0.97, 0.995], [5, 50, 500, 5000])


def ring(d, load):
    """Each station has one visit in a unit of time, and passes half of them on."""
    onward = (scipy.sparse.eye_array(d, k=1) + scipy.sparse.eye_array(d, k=1 - d)) / 2
    return {"arrival_rate": np.full(d, 0.5), "mean_service_time": np.full(d, load), "routing": onward}


def simulation(d, load, events):
    """Its seconds, its visits and itself."""
    seconds, found = timed(simulated, jaxrbm.Network(**ring(d, load)), events, 0.0, 0)
    return seconds, events / 1.5, found


def first_command(library):
    """The seconds of `jaxrbm analyze` from a checkout, with empty caches."""
    with tempfile.TemporaryDirectory() as folder:
        caches = dict.fromkeys(("JAXRBM_CACHE", "NUMBA_CACHE_DIR"), folder)
        others = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        command = [sys.executable, "-P", "-m", "jaxrbm", "analyze", ROOT / "examples" / "factory.toml"]
        return timed(subprocess.check_output, command, env=others | caches | {"PYTHONPATH": str(library)})[0]


libraries = [ROOT, *filter(None, [run.options.against])]
firsts = np.median([[first_command(library) for library in libraries] for _ in range(1 if run.quick else 3)], axis=0)

simulation(5, 0.5, 100_000)  # compiles
rates = {}
for d in dims:
    seconds, visits, _ = simulation(d, 0.7, events // 4)
    rates[d] = visits / seconds
with tempfile.TemporaryDirectory() as folder:
    arguments, visits = ring(5, 0.7), events / 6
    arguments["routing"] = arguments["routing"].toarray()
    c_rate = visits / timed(event_simulation.simulate, compile_c("queues", folder), arguments, visits)[0]

rows = []
for load in loads:
    # The visits that a station needs are extrapolated from the error on five stations.
    found = simulation(5, load, events)[2]
    needed = found.events / 1.5 / 5 * np.mean((found.error / 0.02) ** 2)
    for d in dims:
        model = jaxrbm.Network(**ring(d, load)).to_rbm()
        if load == loads[0]:
            jaxrbm.estimate(model, rtol=0.1)  # compiles
        brownian = timed(jaxrbm.estimate, model, rtol=0.02)[0]
        rows.append({"load": load, "stations": d, "simulation": needed * d / rates[d], "brownian": brownian})
        print(rows[-1], flush=True)

factory = jaxrbm.load(ROOT / "examples" / "factory.toml")
jaxrbm.analyze(factory, simulate=False)
added = timed(jaxrbm.analyze, factory)[0] - timed(jaxrbm.analyze, factory, simulate=False)[0]
speeds = {"visits_a_core": {d: rate / cores() for d, rate in rates.items()}, "c_visits": c_rate}
run.save(rows, **speeds, added_seconds=added, first_command=dict(zip(("seconds", "against"), firsts)))
