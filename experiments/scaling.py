"""Time against d on a sparse network: every mean to 2%, and the paper's step alone."""

import numpy as np

import jaxrbm
from experiments.common import Experiment, panels, peak_megabytes
from experiments.exact_models import sparse_network
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.throughput import kernel_rate
from jaxrbm.paths.phases import Kernel

run = Experiment("scaling", __doc__)
dims, rtol, rows = *(([10, 30], 0.1) if run.quick else ([10, 100, 1000, 10_000], 0.02)), []
for d in dims:
    net, truth = sparse_network(d)
    model = net.to_rbm()
    problem = Problem(model, None, 0)
    source = problem.source(np.zeros(d), np.zeros(d), min(problem.width, 64))
    step = 1e9 / kernel_rate(source, Kernel("grid", 20), 0.01, 2, 0.1 if run.quick else 3.0)
    jaxrbm.estimate(model, method=jaxrbm.AdaptiveMLMC(levels=2, burn_in=1e-3, step=1e-3), rtol=1e6)  # compiles
    result = jaxrbm.estimate(model, rtol=rtol)
    row = {"dim": d, "seconds": result.seconds, "converged": result.converged, "megabytes": peak_megabytes()}
    row |= {
        "worst_error": np.abs(result.value / truth - 1).max(),
        "coverage": np.mean((result.low <= truth) & (truth <= result.high)),
    }
    rows.append(row | {"ns_per_station_step": step})
    print(rows[-1], flush=True)

seconds = [row["seconds"] for row in rows]
slope = np.polyfit(np.log(dims), np.log(seconds), 1)[0]
figure, ax = panels()
ax.loglog(dims, seconds, "o-", label=f"measured, slope {slope:.2f}")
ax.loglog(dims, seconds[0] * np.array(dims) / dims[0], "k--", label="slope 1")
ax.set(xlabel="stations", ylabel=f"seconds for every mean to {rtol:.0%}")
ax.legend()
run.save(rows, figure, slope=slope)
