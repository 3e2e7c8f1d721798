"""How fast the path forgets its start: the derivative of Y(t) with respect to Y(0), by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from experiments.support.common import Experiment, panels
from jaxrbm import families

run = Experiment("paper_derivative", __doc__)
dims, paths = ([5], 200) if run.quick else ([5, 20, 50, 200], 4000)


def decay(d):
    """The size of the derivative along (1, ..., 1): the mean over stations, and the largest."""
    model = families.symmetric(d)

    def states(y0):
        return jaxrbm.simulate(model, horizon=8, step=0.01, paths=paths, y0=y0, every=25, iterations=6).Y

    rows = np.abs(jax.jvp(states, (jnp.full(d, 0.4),), (jnp.ones(d),))[1])
    return rows.mean(axis=(0, 2)), rows.max(axis=2).mean(axis=0)


times = np.linspace(0, 8, 33)
figure, (left, right) = panels(2)
rows = []
for d, (mean, worst) in zip(dims, map(decay, dims)):
    left.semilogy(times, mean, label=f"d = {d}")
    right.semilogy(times, worst)
    fitted = (times >= 1) & (times <= 5) & (mean > 0)
    rate = -np.polyfit(times[fitted], np.log(mean[fitted]), 1)[0]
    bound = families.symmetric(d).assumptions().xi1
    rows.append({"dim": d, "rate": rate, "xi1": bound, "mean": mean, "largest": worst})
left.set(xlabel="t", ylabel="mean derivative of a station")
right.set(xlabel="t", ylabel="mean of the largest derivative")
left.legend()
run.save(rows, figure, times=times)
