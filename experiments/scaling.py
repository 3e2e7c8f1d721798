"""Time against d on two sparse Jackson networks: every mean to 2%, and the bridge step alone."""

import numpy as np

import jaxrbm
from experiments.common import Experiment, panels, peak_megabytes
from experiments.exact_models import ring_network, sparse_network
from jaxrbm.cli.benchmark import kernel_rate
from jaxrbm.estimators.problem import Problem
from jaxrbm.model.rbm import as_rbm

run = Experiment("scaling", __doc__)
dims, rtol = ([10, 30, 40], 0.1) if run.quick else ([10, 100, 1000, 10_000], 0.02)


def measure(name, network, d):
    model, truth = network(d)
    step = 1e9 / kernel_rate(Problem(as_rbm(model), None, 0), "single", 0.1 if run.quick else 1.0)
    jaxrbm.estimate(model, method=jaxrbm.AdaptiveMLMC(levels=2, burn_in=1e-3, step=1e-3), rtol=1e6)  # compiles
    result = jaxrbm.estimate(model, rtol=rtol)
    row = {"network": name, "dim": d, "seconds": result.seconds, "converged": result.converged}
    row |= {"megabytes": peak_megabytes(), "worst_error": np.abs(result.value / truth - 1).max()}
    row |= {"coverage": np.mean((result.low <= truth) & (truth <= result.high)), "ns_per_station_step": step}
    print(row, flush=True)
    return row


rows, slopes = [], {}
figure, ax = panels()
for name, network in (("ring", ring_network), ("random", sparse_network)):
    rows += [measure(name, network, d) for d in dims]
    seconds = [row["seconds"] for row in rows[-len(dims) :]]
    slopes[name] = [np.polyfit(np.log(dims[n:]), np.log(seconds[n:]), 1)[0] for n in (0, 1)]
    ax.loglog(dims, seconds, "o-", label=f"{name}, slope {slopes[name][0]:.2f}")
ax.loglog(dims, rows[0]["seconds"] * np.array(dims) / dims[0], "k--", label="slope 1")
ax.set(xlabel="stations", ylabel=f"seconds for every mean to {rtol:.0%}")
ax.legend()
run.save(rows, figure, slopes_with_and_without_the_smallest=slopes)
