"""Times one group of jobs and prints JSON. Another checkout of the library can run it too."""

import json
import os
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments import exact_models
from jaxrbm.execution import launch, runner


def gradients(rtol=0.02, seeds=2):
    """The seconds of a value and of its gradient by the drift, to one tolerance, once compiled."""
    cases = {
        "Harrison's tandem": (exact_models.tandem()[0], jnp.sum),
        "a line of 10": (exact_models.line(np.full(10, 0.8))[0], jnp.sum),
        "a ring of 100": (exact_models.ring_network(100)[0].to_rbm(), jnp.sum),
        "symmetric, d = 50": (exact_models.symmetric(50)[0], jnp.sum),
        "a random network of 40": (exact_models.sparse_network(40)[0].to_rbm(), jnp.sum),
    }
    rows = []
    for name, (model, f) in cases.items():
        jobs = {
            "value": lambda model=model, f=f, **asked: jaxrbm.estimate(model, f, **asked),
            "gradient": lambda model=model, f=f, **asked: jaxrbm.gradient(
                lambda drift: model.replace(drift=drift), model.drift, f, **asked
            ),
        }
        rows.append({"model": name})
        for kind, job in jobs.items():
            job(rtol=0.5)
            rows[-1][kind] = np.mean([job(rtol=float(rtol), seed=seed).seconds for seed in range(int(seeds))])
    return rows


def host_work(side=16):
    """The host's processor seconds in a sweep under the GPU strategy, less those inside the compiled kernels."""
    os.environ["JAXRBM_PLAN"] = "gpu"
    spent = []

    def counted(function, sign):
        def call(*arguments):
            began = time.thread_time()
            result = function(*arguments) if sign > 0 else jax.block_until_ready(function(*arguments))
            spent.append(sign * (time.thread_time() - began))
            return result

        return call

    launch._Gate.__call__ = counted(launch._Gate.__call__, -1)
    for module, name in ((launch, "_in_lanes"), (getattr(launch, "reducing", None), "_in_each_lane")):
        if hasattr(module, name):
            setattr(module, name, counted(getattr(module, name), -1))
    runner.Runner._outcomes = counted(runner.Runner._outcomes, 1)
    grid = {"beta": np.linspace(0.6, 0.9, int(side)), "rho": np.linspace(-0.05, 0.05, int(side))}
    jaxrbm.sweep(lambda beta, rho: jaxrbm.families.symmetric(10, beta, rho), {"beta": [0.7], "rho": [0.0]})
    spent.clear()
    began = time.thread_time()
    jaxrbm.sweep(lambda beta, rho: jaxrbm.families.symmetric(10, beta, rho), grid)
    return {"deciding": time.thread_time() - began, "launching": sum(spent)}


def large(routes, d, what="all", rtol=0.02, max_seconds=1200):
    """Every mean or their average, with the set-up and the compiling."""
    began = time.monotonic()
    model, truth = {"ring": exact_models.ring_network, "random": exact_models.sparse_network}[routes](int(d))
    f, truth = (None, truth) if what == "all" else (jnp.mean, truth.mean())
    result = jaxrbm.estimate(model, f, rtol=float(rtol), max_seconds=float(max_seconds))
    row = {"seconds": time.monotonic() - began, "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10}
    return row | {"converged": result.converged, "coverage": np.mean((result.low <= truth) & (truth <= result.high))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
