"""The cheapest capacities of a Jackson network at which few waits are long, beside the exact optimum."""

import jax.numpy as jnp
import numpy as np
import scipy

import jaxrbm
from experiments.support.common import Experiment, timed

run = Experiment("service_levels", __doc__, stations={"type": int, "default": 200}, seed={"type": int, "default": 0})
d = 4 if run.quick else run.options.stations
LATE = 0.05  # the share of waits that may be over their station's limit

random = np.random.default_rng(0)
targets = (np.arange(d)[:, None] + random.integers(1, d, (d, 2))) % d
routing = scipy.sparse.csr_array((random.uniform(0.1, 0.35, 2 * d), (np.arange(d).repeat(2), targets.ravel())), (d, d))
arrivals = random.uniform(0.5, 1.5, d)
flows = np.linalg.solve(np.eye(d) - routing.toarray().T, arrivals)
prices = random.uniform(0.5, 2, d)
limits = random.uniform(8, 16, d) / flows
shop = jaxrbm.Network(arrival_rate=arrivals, mean_service_time=0.5 / flows, routing=routing)


def exact_late(capacity, flow=flows, limit=limits):
    """Each station is an M/M/1 queue."""
    return flow / capacity * np.exp(-(capacity - flow) * limit)


def build(capacity):
    return shop.with_service_time(1 / capacity)


best = np.array(
    [
        scipy.optimize.brentq(lambda c, own=own: exact_late(c, *own) - LATE, own[0], 9 * own[0])
        for own in zip(flows, limits)
    ]
)
seconds, found = timed(
    jaxrbm.optimize,
    build,
    1.5 * best,
    lambda y, capacity: build(capacity).wait_exceeds(y, limits),
    objective=lambda late, capacity: jnp.sum(prices * capacity),
    constraints=lambda late, capacity: late - LATE,
    rtol=0.2 if run.quick else 0.05,
    steps=3 if run.quick else None,
    seed=run.options.seed,
    simulate=False,
)
capacity = np.asarray(found.params, float)
exact_multipliers = prices / (LATE * (limits + 1 / best))
row = {"stations": d, "seconds": seconds, "steps": len(found.history), "feasible": found.feasible}
row |= {"over_optimum": prices @ capacity / (prices @ best) - 1, "worst_late": exact_late(capacity).max()}
row |= {
    "mean_late": exact_late(capacity).mean(),
    "multipliers_over_exact": np.median(found.multipliers / exact_multipliers),
}
run.save([row], final_seconds=found.final.seconds, recipes=int(np.sum(found.history["replanned"])), notes=found.notes)
