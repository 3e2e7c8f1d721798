"""The jobs whose checkpoints are stored. They use only what the first release had, unless their version says otherwise.

To store those of a new format version, run this file on the commit that writes it:

    PYTHONPATH=CHECKOUT python tests/files/stored_jobs.py VERSION tests/files/stored/vVERSION/jobs [NAME ...]

Names pick the jobs, for a version that only some kinds of job have.
"""

import json
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxrbm
from jaxrbm import families, storage
from jaxrbm.execution import rounds, saving

TANDEM = families.harrison_tandem()


def pools(service=1.9):
    routes = {"in": {"out": 0.9}, "out": {"in": 0.1}}
    return jaxrbm.Network({"in": 0.6}, {"in": 1.0, "out": service}, routes, servers={"out": 3})


def with_a_fast_station(rate):
    return jaxrbm.Network([rate, 0], [0.5, 0.0008], [[0, 1], [0, 0]])


def time_through(y, net):
    return net.sojourn_time(y)


def patience():
    return jaxrbm.ControlledRBM(lambda y, rate: 1 - rate * y, 0.5, covariance=[[2.0]])


def rush():
    return jaxrbm.ControlledRBM(lambda y, rate, *, t: jnp.where(t < 1, rate, -1.0) - y / 4, 0.5, covariance=[[1.0]])


def tandem(speed):
    return TANDEM.replace(drift=speed * TANDEM.drift)


def total(y):
    return y.sum()


def loss(y, *, pushes):
    return pushes.upper.sum()


def cost(y, speed):
    return y.sum() + speed


# Each job with the first version that could write its checkpoint.
JOBS = {
    "estimate": (1, lambda **kept: jaxrbm.estimate(TANDEM, lambda y: 1 - 0.5 * y[1], rtol=0.002, **kept)),
    "paper": (1, lambda **kept: jaxrbm.estimate(TANDEM, jnp.sum, method=jaxrbm.RandomizedMLMC(0.05, 0.5), **kept)),
    "analyze": (1, lambda **kept: jaxrbm.analyze(pools(), rtol=0.02, **kept).waiting_time),
    "tail": (1, lambda **kept: jaxrbm.tail_probability(TANDEM, [1.0, 2.0], rtol=0.03, **kept)),
    "sweep": (1, lambda **kept: jaxrbm.sweep(pools, {"service": [1.9, 2.5, 9.0]}, time_through, rtol=0.005, **kept)),
    "fast_sweep": (1, lambda **kept: jaxrbm.sweep(with_a_fast_station, {"rate": [1.0, 1.2]}, rtol=0.1, **kept)),
    "rare_tail": (2, lambda **kept: jaxrbm.tail_probability(families.one_dimensional(), 6.0, rtol=0.3, **kept)),
    "controlled": (2, lambda **kept: jaxrbm.estimate(patience(), lambda y, rate: rate * y[0], rtol=0.005, **kept)),
    "box": (3, lambda **kept: jaxrbm.estimate(TANDEM.replace(upper=[2, 3]), loss, rtol=0.02, **kept)),
    "transient": (3, lambda **kept: jaxrbm.estimate(TANDEM, at=[0.5, 2.0], y0=[2, 0], rtol=0.01, **kept)),
    "rush": (3, lambda **kept: jaxrbm.estimate(rush(), at=[0.5, 2.0], rtol=0.02, **kept)),
    "gradient": (3, lambda **kept: jaxrbm.gradient(tandem, 1.0, total, rtol=0.02, **kept)),
    "jacobian": (3, lambda **kept: jaxrbm.gradient(TANDEM, rtol=0.05, **kept)),
    "transient_gradient": (3, lambda **kept: jaxrbm.gradient(tandem, 1.0, total, at=[0.5, 2.0], y0=[2, 0], **kept)),
    "search": (3, lambda **kept: jaxrbm.optimize(tandem, 1.0, cost, steps=8, rtol=0.03, **kept).final),
}


def numbers(result):
    """The values, and the ends of their intervals. For a gradient, those of the derivatives."""
    if hasattr(result, "gradient"):
        trees = result.gradient, result.gradient_low, result.gradient_high
        return np.array([ravel_pytree(tree)[0] for tree in trees], float)
    is_sweep = hasattr(result, "records")
    return np.array([result[name] if is_sweep else getattr(result, name) for name in ("value", "low", "high")], float)


def store(jobs, version, folder):
    """Keep each job's last checkpoint, one from halfway, and its result."""
    folder.mkdir(parents=True, exist_ok=True)
    written, write = [], storage.write_atomically

    def recorded(path, content, **how):
        if Path(path).suffix == ".checkpoint":  # a search keeps its final estimate in another file
            written.append(content)
        write(path, content, **how)

    storage.write_atomically = recorded
    saving.Saver.save_if_due = saving.Saver.save
    rounds._ROUND_BATCHES, rounds.ROUND_WORK = 4, 1  # short rounds, so that every job is seen halfway
    results = {}
    for name, (since, job) in jobs.items():
        if since <= version:
            written.clear()
            results[name] = numbers(job(checkpoint=folder / f"{name}.finished.checkpoint")).tolist()
            unfinished = [content for content in written if content != written[-1]]
            (folder / f"{name}.half.checkpoint").write_bytes(unfinished[max(1, len(unfinished) // 2) - len(unfinished)])
    for beside in folder.glob("*.checkpoint.*"):
        beside.unlink()
    (folder / "results.json").write_text(json.dumps(results) + "\n")


if __name__ == "__main__":
    store({name: JOBS[name] for name in sys.argv[3:] or JOBS}, int(sys.argv[1]), Path(sys.argv[2]))
