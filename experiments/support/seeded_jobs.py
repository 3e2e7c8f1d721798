"""Runs a seeded job of each kind and prints their numbers as JSON. Another checkout of the library can run it too."""

import json
import os
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support import exact_models
from experiments.support.common import ROOT
from jaxrbm import families

TANDEM = families.harrison_tandem()


def example(name):
    return jaxrbm.load(ROOT / "examples" / name)


def tandem(speed):
    return TANDEM.replace(drift=speed * TANDEM.drift)


def patience():
    return jaxrbm.ControlledRBM(lambda y, rate: 1 - rate * y, 0.5, covariance=[[2.0]])


def rush():
    return jaxrbm.ControlledRBM(lambda y, rate, *, t: jnp.where(t < 1, rate, -1.0) - y / 4, 0.5, covariance=[[1.0]])


ON_BOTH = {
    "tandem.toml": lambda: jaxrbm.estimate(example("tandem.toml"), rtol=0.003),
    "factory.toml": lambda: jaxrbm.analyze(example("factory.toml"), rtol=0.03, simulate=False).waiting_time,
    "finite times": lambda: jaxrbm.estimate(TANDEM, at=[0, 0.5, 2.0], y0=[2, 0], rtol=0.02),
    "a sweep": lambda: jaxrbm.sweep(tandem, {"speed": [0.5, 1.0, 2.0]}, rtol=0.01, max_gaussians=1e6),
}
ON_THE_CPU = {
    "workshop.xlsx": lambda: jaxrbm.analyze(example("workshop.xlsx"), rtol=0.05, simulate=False).waiting_time,
    "bursty_line.json": lambda: jaxrbm.analyze(example("bursty_line.json"), rtol=0.03, simulate=False).waiting_time,
    "strong feedback": lambda: jaxrbm.estimate(families.symmetric(5, 0.2, 0.5), rtol=0.05),
    "fixed levels": lambda: jaxrbm.estimate(TANDEM, method=jaxrbm.AdaptiveMLMC(levels=3, burn_in=0.5)),
    "refined": lambda: jaxrbm.estimate(TANDEM, jnp.sum, rtol=0.02).refine(rtol=0.004),
    "the paper's method": lambda: jaxrbm.estimate(TANDEM, jnp.sum, method=jaxrbm.RandomizedMLMC(0.05, 0.25)),
    "a rare tail": lambda: jaxrbm.tail_probability(TANDEM, [8, 12], rtol=0.15),
    "a quick rare tail": lambda: jaxrbm.tail_probability(
        jaxrbm.Network([1, 0], [0.5, 0.98], [[0, 1], [0, 0]]).to_rbm(), 10.0, station=0, rtol=0.3
    ),
    "quantiles": lambda: jaxrbm.quantiles(TANDEM, rtol=0.03),
    "a wide average": lambda: jaxrbm.estimate(exact_models.ring_network(8000)[0], jnp.mean),
    "a box's pushes": lambda: jaxrbm.push_rates(TANDEM.replace(upper=[2, 3]), rtol=0.03),
    "a controlled drift": lambda: jaxrbm.estimate(patience(), rtol=0.005),
    "a drift in time": lambda: jaxrbm.estimate(rush(), at=[0.5, 2.0], rtol=0.02),
    "draws": lambda: jaxrbm.sample(TANDEM, 300).Y,
    "a gradient": lambda: jaxrbm.gradient(tandem, 1.0, jnp.sum, rtol=0.03),
    "an event's gradient": lambda: jaxrbm.gradient(tandem, 1.0, lambda y: y.sum() > 2, rtol=0.1),
    "a gradient in time": lambda: jaxrbm.gradient(rush(), lambda y: y[0], at=2.0, rtol=0.05),
    "a search": lambda: jaxrbm.optimize(tandem, 0.5, lambda y, speed: y.sum() + speed, steps=12, rtol=0.03).trajectory,
    "a controlled search": lambda: (
        jaxrbm.optimize(patience(), lambda y, rate: y[0] + rate, steps=10, rtol=0.05).trajectory
    ),
}


def numbers(result):
    """All that a seed fixes of a result, as one list."""
    if hasattr(result, "records"):
        result = [result[name] for name in ("value", "high", "gaussians")]
    elif hasattr(result, "gaussians"):
        names = ("value", "high", "bias", "gaussians", "gradient", "gradient_high")
        result = [getattr(result, name, None) for name in names]
    return [float(x) for leaf in jax.tree.leaves(result) for x in np.ravel(leaf)]


if __name__ == "__main__":
    os.environ["JAXRBM_PLAN"] = sys.argv[1]
    warnings.simplefilter("ignore")
    jobs = ON_BOTH | (ON_THE_CPU if sys.argv[1] == "cpu" else {})
    print(json.dumps({name: numbers(job()) for name, job in jobs.items()}))
