"""The event simulator beside Ciw on a few shops, and the time to 5% on a shop of 100 stations."""

import tempfile

import numpy as np

import jaxrbm
from experiments.support import event_simulation, random_queues
from experiments.support.common import Experiment, compile_c, peak_megabytes, timed
from experiments.support.event_simulation import PHASES, half_width
from experiments.support.queue_rivals import ciw_waits

run = Experiment("shops", __doc__)
size, visits = ((6, 2, 6), 2e5) if run.quick else ((100, 10, 100), 2e7)
rows = []
with tempfile.TemporaryDirectory() as folder:
    program = compile_c("queues", folder)
    arguments = random_queues.shop(0, *size)
    shop = jaxrbm.Shop(**arguments)
    large = {}
    for name, model in (("shop", shop), ("merged", shop.merged())):
        large[f"{name}_first_seconds"], _ = timed(jaxrbm.analyze, model, rtol=0.05)
        large[f"{name}_seconds"], found = timed(jaxrbm.analyze, model.replace(), rtol=0.05, seed=1)
        large[f"{name}_converged"], large[f"{name}_waits"] = found.converged, found.waiting_time.value
    large["megabytes"] = peak_megabytes()
    seconds, real = timed(event_simulation.simulate, program, arguments, visits)
    truth = real.wait.mean(axis=0)
    large["event_seconds_on_one_core"] = seconds * np.max(half_width(real.wait) / truth / 0.05) ** 2
    for name in ("shop", "merged"):
        large[f"{name}_median_error"] = np.median(np.abs(large.pop(f"{name}_waits") / truth - 1))
    print(large, flush=True)

    for seed in range(1 if run.quick else 3):
        arguments = random_queues.shop(seed, stations=5, products=3, steps=4)
        shop = jaxrbm.Shop(**arguments)
        ours = event_simulation.simulate(program, arguments, visits, family=PHASES).wait @ shop.throughput
        theirs = ciw_waits(shop, visits / 100)[0] @ shop.throughput
        row = {"shop": seed, "jobs_waiting": ours.mean(), "half_width": half_width(ours)}
        rows.append(row | {"ciw": theirs.mean(), "ciw_half_width": half_width(theirs)})
run.save(rows, **large)
