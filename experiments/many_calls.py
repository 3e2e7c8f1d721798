"""The memory and the memory maps of one process over a thousand calls, each of which compiles something new."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.common import Experiment, peak_megabytes
from jaxrbm import families


def call(number):
    """Every call has an f of its own. Every tenth has a new size too, and some are gradients, plans or paths."""
    model, scale = families.symmetric(2 + number // 10), 1 + number / 1000

    def f(y):
        return scale * jnp.mean(y)

    if number % 50 == 11:
        jaxrbm.gradient(lambda x: model.replace(drift=x * scale * model.drift), 1.0, f, rtol=0.3)
    elif number % 50 == 22:
        jaxrbm.gradient(lambda drift: model.replace(drift=drift), model.drift, f, rtol=0.5)
    elif number % 50 == 33:
        jax.grad(jaxrbm.expectation)(model, f, jaxrbm.plan(model, f, rtol=0.1), number)
    elif number % 50 == 44:
        jaxrbm.simulate(model, horizon=1.0, step=0.1)
    else:
        jaxrbm.estimate(model, f, at=np.array([1.0, 2.0]) if number % 10 == 7 else None, rtol=0.1)


run = Experiment("many_calls", __doc__)
calls, rows = 10 if run.quick else 1000, []
for number in range(calls):
    call(number)
    if (number + 1) % (calls // 10) == 0:
        maps = len(Path("/proc/self/maps").read_text().splitlines())
        rows.append({"calls": number + 1, "peak_megabytes": peak_megabytes(), "memory_maps": maps})
        print(rows[-1], flush=True)
run.save(rows)
