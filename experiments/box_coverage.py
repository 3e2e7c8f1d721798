"""How often the intervals hold exact values and gradients, in boxes and with drifts that depend on the state."""

import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support import bounded_models as exact
from experiments.support.common import Experiment

run = Experiment("box_coverage", __doc__)
rows = []


def measure(name, seeds, truth, interval):
    """`interval` gives a result, and the low and high ends to judge, for a seed."""
    found = [interval(seed) for seed in range(1 if run.quick else seeds)]
    covered = [(low <= truth) & (truth <= high) for _, low, high in found]
    row = {"case": name, "seeds": len(found), "intervals": np.size(covered), "coverage": np.mean(covered)}
    row |= {
        "converged": np.mean([r.converged for r, *_ in found]),
        "seconds": np.median([r.seconds for r, *_ in found]),
    }
    rows.append(row)
    print(row, flush=True)


def values(name, seeds, model, truth, f=None, **options):
    def interval(seed):
        result = jaxrbm.estimate(model, f, seed=seed, **{"rtol": 0.02} | options)
        return result, result.low, result.high

    measure(name, seeds, truth, interval)


def slopes(name, seeds, build, params, truth):
    def interval(seed):
        result = jaxrbm.gradient(build, params, jnp.sum, rtol=0.08, seed=seed)
        return result, result.gradient_low, result.gradient_high

    measure(name, seeds, truth, interval)


def differences(function, x):
    return np.array([(function(x + step) - function(x - step)) / 2e-4 for step in 1e-4 * np.eye(len(x))])


for bound in exact.DAI_HARRISON:
    values(f"Dai and Harrison, a = {bound}", 20, *exact.dai_harrison(bound), exact.means_and_pushes, atol=0.003)
for d, seeds in ((5, 20), (50, 4)):
    box, rates = exact.product_box(d)
    values(f"product form, d = {d}", seeds, box, exact.truncated_mean(rates, np.array(box.upper, float)), rtol=0.03)
for name, case in (("linear", exact.abandonment), ("double well", exact.double_well), ("jump", exact.threshold_drift)):
    values(f"drift: {name}", 40, *case())

box, rates = exact.product_box(3)
bounds = np.array(box.upper, float)
truth = differences(lambda b: exact.truncated_mean(rates, b).sum(), bounds)
slopes("gradient by the bounds", 20, lambda b: box.replace(upper=b), bounds, truth)
model, point = exact.abandonment()[0], np.array([1.0, 0.5])
truth = differences(lambda p: exact.potential_mean(lambda y: p[1] * y**2 / 2 - p[0] * y), point)
slopes("gradient by params", 20, lambda p: model.replace(params={"push": p[0], "pull": p[1]}), point, truth)
run.save(rows, pooled=np.mean([row["coverage"] for row in rows]), lowest=min(row["coverage"] for row in rows))
