"""Jobs that are timed once compiled. As a script, it runs each that its input names, and prints the seconds."""

import sys
import time

import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support import bounded_models, exact_models

SYMMETRIC = jaxrbm.families.symmetric(200)
DENSE = SYMMETRIC.dense()
TANDEM = jaxrbm.families.harrison_tandem()
LINE = exact_models.line(np.full(10, 0.8))[0]
ABANDONMENT = bounded_models.abandonment()[0]
PAPER = jaxrbm.RandomizedMLMC(0.05)

JOBS = {
    "200 means": lambda: [jaxrbm.estimate(DENSE, rtol=0, atol=0.016, seed=seed) for seed in range(10)],
    "Algorithm 1, dense": lambda: jaxrbm.estimate(DENSE, lambda y: y[0], method=PAPER),
    "Algorithm 1, structured": lambda: jaxrbm.estimate(SYMMETRIC, lambda y: y[0], method=PAPER),
    "a line's means": lambda: jaxrbm.estimate(LINE, rtol=0.004),
    "a line's total": lambda: jaxrbm.estimate(LINE, jnp.sum, rtol=0.002),
    "a tail": lambda: jaxrbm.tail_probability(TANDEM, 10, rtol=0.07),
    "a box's pushes": lambda: jaxrbm.push_rates(TANDEM.replace(upper=[2, 3]), rtol=0.01),
    "a drift of the state": lambda: jaxrbm.estimate(ABANDONMENT, rtol=0.001),
    "finite times": lambda: jaxrbm.estimate(TANDEM, at=[1, 5, 20], y0=[5, 0], rtol=0.01),
    "draws": lambda: jaxrbm.sample(TANDEM, 40_000),
    "a gradient": lambda: jaxrbm.gradient(TANDEM, lambda y: y[1], rtol=0.03),
    "a sweep": lambda: jaxrbm.sweep(jaxrbm.families.one_dimensional, {"drift": -np.linspace(1, 2, 64)}),
}

if __name__ == "__main__":
    for line in sys.stdin:
        began = time.perf_counter()
        JOBS[line.strip()]()
        print(time.perf_counter() - began, flush=True)
