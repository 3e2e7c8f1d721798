"""Times one group of jobs and prints JSON. Another checkout of the library can run it too."""

import functools
import json
import os
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg

import jaxrbm
from experiments.support import exact_models
from jaxrbm.execution import launch


def gradients(rtol=0.02, seeds=2):
    """The seconds of the total and of its gradient by the drift, to one tolerance, once compiled."""
    rows = []
    for name, make in exact_models.FOR_GRADIENTS.items():
        model = make()
        jobs = {
            "value": lambda model=model, **asked: jaxrbm.estimate(model, jnp.sum, **asked),
            "gradient": lambda model=model, **asked: jaxrbm.gradient(
                lambda drift: model.replace(drift=drift), model.drift, jnp.sum, **asked
            ),
        }
        rows.append({"model": name})
        for kind, job in jobs.items():
            job(rtol=0.5)
            rows[-1][kind] = np.mean([job(rtol=float(rtol), seed=seed).seconds for seed in range(int(seeds))])
    return rows


def jacobian(rtol=0.02, seeds=3):
    """The seconds of the derivatives of one mean and of all 30 by two parameters, once compiled."""

    def build(p):
        return jaxrbm.families.symmetric(30, p[0], p[1])

    seconds = {}
    for name, f in (("one mean", lambda y: y[0]), ("30 means", None)):
        run = functools.partial(jaxrbm.gradient, build, np.array([0.8, -0.007]), f)
        run(rtol=0.5)
        seconds[name] = np.mean([run(rtol=float(rtol), seed=seed).seconds for seed in range(int(seeds))])
    return seconds


def sparse_gradient(d=10_000, rtol=0.2):
    """The gradient of the total by every stored entry of a network's RBM, beside all its means, with compiling."""
    model = exact_models.sparse_network(int(d))[0].to_rbm()
    means = jaxrbm.estimate(model, rtol=float(rtol))
    g = jaxrbm.gradient(model, jnp.sum, rtol=float(rtol))
    row = {"entries": sum(leaf.size for leaf in jax.tree.leaves(model)), "rtol": float(rtol), "means": means.seconds}
    row |= {"gradient": g.seconds, "converged": g.converged, "megabytes": peak_megabytes()}
    # In a Jackson network the total is the sum of variance / (2 margin), and the drift is -R times the margins.
    reflection, margins = model.reflection.to_scipy(), model.assumptions().margins
    by_margins = exact_models.sparse_network(int(d))[1] / margins
    truth = scipy.sparse.linalg.gmres(reflection.T, by_margins, rtol=1e-8)[0]
    return row | {"coverage_by_drift": np.mean((g.gradient_low.drift <= truth) & (truth <= g.gradient_high.drift))}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def host_work(side=16, repeats=5, copies=40):
    """The host's processor seconds in a sweep under the GPU strategy, with a device that takes no time.

    A first sweep records what the compiled functions return. The later ones are handed that at once. The last goes
    through the grid many times, as `copies`. All points have the same noise, so each launch is one that was recorded.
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
    if hasattr(launch, "_Gate"):  # in an older checkout
        replay(launch._Gate, "__call__", lambda gate, inputs, keys, *_: np.asarray(keys)[..., 0].tobytes())
        replay(launch, "_in_lanes", lambda state, lanes: (state[0].fine.shape, lanes))
    else:
        replay(launch.Launch, "call", lambda own, program, *_: (program, own.host_keys[..., 0].tobytes()))
        lanes = sys.modules["jaxrbm.execution.lanes"]
        replay(lanes, "_in_lanes", lambda count, tree: (count, lanes.compiling.shape_of(tree)))
    replay(getattr(launch, "reducing", None), "_in_each_lane", lambda function, constants, draws: id(draws.last))
    betas, rhos = np.linspace(0.6, 0.9, int(side)).tolist(), np.linspace(-0.05, 0.05, int(side)).tolist()
    points = [{"beta": beta, "rho": rho} for beta in betas for rho in rhos]

    def build(beta, rho):
        return jaxrbm.families.symmetric(10, beta, rho)

    for grid in [points] * (1 + int(repeats)) + [points * int(copies)]:
        began = time.process_time()
        table = jaxrbm.sweep(build, grid, common_random_numbers=True)
        seconds.append(time.process_time() - began)
    assert np.all(table["converged"])
    return {len(points): np.median(seconds[1:-1]), len(grid): seconds[-1]}


def large(routes, d, what="all", rtol=0.02, max_seconds=1200):
    """Every mean or their average, with the set-up and the compiling."""
    began = time.monotonic()
    model, truth = {"ring": exact_models.ring_network, "random": exact_models.sparse_network}[routes](int(d))
    f, truth = (None, truth) if what == "all" else (jnp.mean, truth.mean())
    result = jaxrbm.estimate(model, f, rtol=float(rtol), max_seconds=float(max_seconds))
    row = {"seconds": time.monotonic() - began, "megabytes": peak_megabytes()}
    return row | {"converged": result.converged, "coverage": np.mean((result.low <= truth) & (truth <= result.high))}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
