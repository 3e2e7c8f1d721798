"""How often the intervals hold on large sparse networks: of means, of their average, of gradients and of tails."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxrbm
from experiments.support.common import Experiment
from experiments.support.exact_models import sparse_network

run = Experiment("sparse_coverage", __doc__)
rows = []


def record(case, results, truth, prefix=""):
    held = [(getattr(r, f"{prefix}low") <= truth) & (truth <= getattr(r, f"{prefix}high")) for r in results]
    row = {"case": case, "intervals": np.size(held), "coverage": np.mean(held)}
    rows.append(row | {"converged": np.mean([r.converged for r in results])})
    print(rows[-1], flush=True)


def seeds(count):
    return range(1 if run.quick else count)


def constant_service(d):
    """Half of the stations are M/D/1 queues, whose means are known. Each feeds another station."""
    loads = np.random.default_rng(0).uniform(0.6, 0.85, d // 2)
    routing = scipy.sparse.eye_array(d, k=d // 2) / 2
    net = jaxrbm.Network(np.arange(d) < d // 2, np.r_[loads, loads], routing, service_scv=0)
    return net, loads / (2 * (1 - loads))


for name, (net, truth) in {
    "half leave": sparse_network(200),
    "hubs": sparse_network(200, hubs=3),
    "a tenth leave": sparse_network(200, leaving=0.1),
    "constant service": constant_service(200),
}.items():
    model, known = net.to_rbm(), len(truth)
    record(
        f"means, {name}", [jaxrbm.estimate(model, lambda y, n=known: y[:n], rtol=0.05, seed=s) for s in seeds(3)], truth
    )
    # Speeding up the drift by a factor divides every mean by it.
    slopes = [
        jaxrbm.gradient(lambda x, m=model: m.replace(drift=x * m.drift), 1.0, lambda y: y[:4], rtol=0.2, seed=s)
        for s in seeds(3)
    ]
    record(f"gradients, {name}", slopes, -truth[:4], "gradient_")
    tails = [jaxrbm.estimate(model, lambda y, t=truth: y[:50] > 3 * t[:50], rtol=0.1, seed=s) for s in seeds(2)]
    record(f"tails, {name}", tails, np.exp(-3))
net, truth = sparse_network(10_000)
record("the average of 10,000", [jaxrbm.estimate(net, jnp.mean, seed=s) for s in seeds(200)], truth.mean())
run.save(rows)
