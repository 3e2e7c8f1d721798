"""Times one group of jobs and prints JSON. Another checkout of the library can run it too."""

import json
import os
import resource
import sys
import time

import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments import exact_models
from jaxrbm.execution import launch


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


def host_work(side=16, repeats=5):
    """The host's processor seconds in a sweep under the GPU strategy, with a device that takes no time.

    A first sweep records what the compiled functions return. The later ones are handed that at once.
    """
    os.environ["JAXRBM_PLAN"] = "gpu"
    recorded, seconds = {}, []

    def replay(owner, name, identify):
        function = getattr(owner, name, None)  # an older checkout lacks some

        def call(*arguments):
            key = name, identify(*arguments)
            if not seconds:
                recorded[key] = function(*arguments)
            return recorded[key]

        if function is not None:
            setattr(owner, name, call)

    # A launch is known by its keys, and only its last call is read. The records keep the draws alive.
    replay(launch._Gate, "__call__", lambda gate, inputs, keys, *_: np.asarray(keys)[..., 0].tobytes())
    replay(launch, "_in_lanes", lambda state, lanes: (state[0].fine.shape, lanes))
    replay(getattr(launch, "reducing", None), "_in_each_lane", lambda function, constants, draws: id(draws.last))
    grid = {"beta": np.linspace(0.6, 0.9, int(side)), "rho": np.linspace(-0.05, 0.05, int(side))}
    for _ in range(1 + int(repeats)):
        began = time.process_time()
        table = jaxrbm.sweep(lambda beta, rho: jaxrbm.families.symmetric(10, beta, rho), grid)
        seconds.append(time.process_time() - began)
    return {"seconds": np.median(seconds[1:]), "converged": np.mean(table["converged"])}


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
