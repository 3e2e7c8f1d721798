"""The chance of a first passage, beside watching the paths of `simulate` on a grid that is fine enough."""

import functools

import jax
import numpy as np

import jaxrbm
from experiments.support.backward import Chain
from experiments.support.common import Experiment, timed

run = Experiment("passage_speed", __doc__)
RTOL = 0.05 if run.quick else 0.005
LEVEL, HORIZON = 1.5, 2.0
PATHS = 4096
BIAS_SHARE = 0.5  # of the tolerance. At order 1/2 that costs least

model = jaxrbm.families.one_dimensional()
exact = 1 - Chain(lambda y: 0 * y - 1, lambda y: 1, LEVEL).below_top(HORIZON)[0]
ours = functools.partial(jaxrbm.first_passage, model, lambda y: y[0], LEVEL, at=HORIZON, rtol=RTOL)
ours(seed=9, rtol=0.05)
seconds, found = timed(ours)


@functools.partial(jax.jit, static_argnums=0)
def watched(steps, key):
    paths = jaxrbm.simulate(model, horizon=HORIZON, step=HORIZON / steps, paths=PATHS, seed=key, iterations=1)
    return (paths.Y.max(axis=(1, 2)) >= LEVEL).mean()


def bias_at(steps):
    keys = jax.random.split(jax.random.key(0), 2 if run.quick else 100)
    return 1 - np.mean([watched(steps, key) for key in keys]) / exact


# A whole run at the fine step would take hours. The bias is carried on at order 1/2, and a part of the run is timed.
coarse, finer = bias_at(64), bias_at(256)
steps = 256 * (finer / (BIAS_SHARE * RTOL)) ** 2
paths = (1 - exact) / exact * (1.96 / (1 - BIAS_SHARE) / RTOL) ** 2
of_a_part = min(timed(watched, 256, jax.random.key(seed))[0] for seed in range(5))
watching = of_a_part * steps / 256 * paths / PATHS
row = {"exact": exact, "value": found.value, "seconds": seconds, "order": np.log(coarse / finer) / np.log(4)}
run.save([row | {"watched_steps": steps, "watched_seconds": watching, "ratio": watching / seconds}])
