"""The lowest class's wait in a heavily loaded shop with priorities: by the Brownian model, and by simulation."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, timed
from jaxrbm.queues.simulation.replications import simulated

run = Experiment("priority_speed", __doc__)
d, load, rtol, events = (3, 0.8, 0.2, 10**6) if run.quick else (20, 0.99, 0.03, 6 * 10**8)

random = np.random.default_rng(0)
products = [
    {
        "name": name,
        "arrival_rate": rate,
        "priority": rank,
        "steps": [{"station": str(i), "mean_service_time": 0.1 * m} for i, m in enumerate(random.uniform(0.7, 1.3, d))],
    }
    for rank, (name, rate) in enumerate({"rush": 0.3, "plain": 0.7}.items())
]
shop = jaxrbm.Shop(products=products)
shop = shop.with_service_time(shop.service_time * load / shop.utilization)

first, _ = timed(jaxrbm.analyze, shop, rtol=rtol, simulate=False, seed=1)
seconds, found = timed(jaxrbm.analyze, shop, rtol=rtol, simulate=False)
simulated(shop, 10**6, 0.0, 0)
of_run, simulation = timed(simulated, shop, events, 0.0, 0)
brownian = found.step_wait.value[d:]
measured = simulation.step_wait()
# The Brownian model has every wait to rtol at 95%. The simulation is given the typical wait, whose range is at 90%.
half_width = np.median((measured.high - measured.low)[d:] / 2 / measured.value[d:]) * 1.96 / 1.645
needed = of_run * (half_width / rtol) ** 2
row = {"brownian_first": first, "brownian_seconds": seconds, "simulation_seconds": needed, "ratio": needed / seconds}
run.save([row | {"half_width": half_width, "median_gap": np.median(np.abs(brownian / measured.value[d:] - 1))}])
