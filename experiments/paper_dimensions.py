"""The paper's first experiment: estimate and cost against d, for three values of gamma."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, panels
from jaxrbm import families

run = Experiment("paper_dimensions", __doc__, every={"action": "store_true", "help": "every d from 5 to 200"})
dims = [5, 10] if run.quick else list(range(5, 201)) if run.options.every else [5, 10, 20, 35, 50, 100, 150, 200]
epsilon, gammas = (0.08, [0.05]) if run.quick else (0.01, [0.01, 0.05, 0.1])
table = jaxrbm.sweep(
    families.symmetric,
    {"dim": dims, "gamma": gammas},
    lambda y: y[0],
    method=lambda gamma: jaxrbm.RandomizedMLMC(epsilon, gamma),
    checkpoint=run.checkpoint,
)
value, stderr, cost = (table[name].reshape(len(dims), -1).T for name in ("value", "stderr", "gaussians"))

figure, (left, right) = panels(2)
for n, gamma in enumerate(gammas):
    left.errorbar(dims, value[n], 1.96 * stderr[n], fmt="o-", capsize=2, label=f"gamma = {gamma}")
    right.loglog(dims, cost[n], "o-")
left.axhline(0.4, color="k", linestyle="--", label="exact")
left.set(xlabel="d", ylabel="estimate, with 1.96 standard errors")
left.legend(ncols=2)
right.set(xlabel="d", ylabel="Gaussians")
run.save(
    [{name: row[name] for name in ("dim", "gamma", "value", "stderr", "bias", "gaussians")} for row in table],
    figure,
    gammas=gammas,
    rmse=np.sqrt(np.mean((value - 0.4) ** 2, axis=1)),
    mean_error=np.mean(value - 0.4, axis=1),
    cost_slope=np.polyfit(np.log(dims), np.log(cost.T), 1)[0],
)
