"""The Brownian model of finite buffers beside event simulations, as the buffers get small."""

import tempfile

import numpy as np

import jaxrbm
from experiments.support import event_simulation
from experiments.support.common import Experiment, compile_c

# Dai and Harrison's line by its arrival rate: their simulation's throughput and queues.
PUBLISHED = {0.9: (0.899, 5.13, 6.27), 1.0: (0.969, 13.9, 11.1), 1.2: (0.980, 22.5, 12.5)}


def line(rate, times, scv, places):
    d = len(times)
    arrivals, routing = rate * np.eye(d)[0], np.eye(d, k=1)
    return {
        "arrival_rate": arrivals,
        "mean_service_time": times,
        "routing": routing,
        "service_scv": scv,
        "buffer": places,
    }


def merge(places):
    routing = [[0, 0, 1], [0, 0, 1], [0, 0, 0]]
    return {"arrival_rate": [0.5, 0.4, 0], "mean_service_time": [1.6, 2, 1], "routing": routing, "buffer": places}


run = Experiment("buffers", __doc__)
cases = {f"Dai and Harrison, rate {rate}": line(rate, [1.0, 1.0], [0, 1], 24) for rate in PUBLISHED}
for places in (20, 10, 5, 2, 0):
    cases[f"line of 3, {places} places"] = line(0.9, [0.9, 1.0, 0.95], [0.5, 1, 0.5], places)
    cases[f"merge, {places} places"] = merge(places)
rows = []
with tempfile.TemporaryDirectory() as folder:
    program = compile_c("queues", folder)
    for name, arguments in list(cases.items())[: 1 if run.quick else None]:
        real = event_simulation.simulate(program, arguments, 1e5 if run.quick else 1e7, family=event_simulation.GAMMA)
        found = jaxrbm.analyze(jaxrbm.Network(**arguments), rtol=0.02, simulate=False)
        row = {"case": name, "throughput": found.throughput.value[-1], "simulated": real.throughput.mean(axis=0)[-1]}
        errors = found.number_in_system.value / real.jobs.mean(axis=0) - 1
        row |= {"throughput_error": row["throughput"] / row["simulated"] - 1, "worst_jobs_error": max(errors, key=abs)}
        if name.startswith("Dai"):
            published = PUBLISHED[arguments["arrival_rate"][0]]
            against = np.append(row["throughput"], found.number_in_system.value) / published - 1
            row["errors_against_published"] = against.round(4).tolist()
        rows.append(row | {"converged": found.converged})
        print(rows[-1], flush=True)
run.save(rows)
