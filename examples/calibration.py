"""Recover the drift of an RBM from its observed means.

python examples/calibration.py [--quick] [--plot FILE]
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxrbm

parser = argparse.ArgumentParser()
parser.add_argument("--quick", action="store_true")
parser.add_argument("--plot", default="calibration.png")
options = parser.parse_args()


def build(drift):
    """Three stations with feedback, which are not of product form."""
    covariance = [[1.0, 0.3, 0.0], [0.3, 1.5, -0.2], [0.0, -0.2, 0.8]]
    return jaxrbm.RBM(drift, covariance, [[1, 0, -0.2], [-0.6, 1, 0], [0, -0.5, 1]])


hidden = np.array([-1.0, -0.4, -0.7])
observed = jaxrbm.estimate(build(hidden), rtol=0.05 if options.quick else 0.005, seed=1).value
fit = jaxrbm.optimize(
    build,
    np.full(3, -0.8),
    objective=lambda means: jnp.sum((means / observed - 1) ** 2),
    steps=5 if options.quick else 150,
)
print("hidden drift:", hidden, "\nfitted drift:", fit.params)
print("observed means:", observed, "\nfitted means:  ", fit.final.value)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
fit.plot(left).set_yscale("log")
for line, truth in zip(right.plot(fit.trajectory), hidden):
    right.axhline(truth, color=line.get_color(), linestyle="--")
right.set(xlabel="step", ylabel="drift (dashed: hidden)")
figure.savefig(options.plot, dpi=100)
