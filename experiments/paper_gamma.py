"""The best gamma: the paper's cost formula beside the measured cost of a given mean square error."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, panels
from jaxrbm import families

run = Experiment("paper_gamma", __doc__)
ratios, epsilon, replications = ([5, 20], 0.08, 3) if run.quick else ([2, 3, 5, 7, 10, 14, 20, 30, 50, 100], 0.02, 20)
table = jaxrbm.sweep(
    lambda: families.symmetric(10),
    {"ratio": ratios},
    replications=replications,
    method=lambda ratio: jaxrbm.RandomizedMLMC(epsilon, 1 / ratio),
    checkpoint=run.checkpoint,
)
# The ten stations have one law, so each run gives ten errors.
mse = np.mean((table["value"].reshape(len(ratios), -1) - 0.4) ** 2, axis=1)
cost = table["gaussians"].reshape(len(ratios), -1).mean(axis=1)
gammas = 1 / np.array(ratios)
formula = 1 / gammas / np.log(1 / gammas) ** 3

figure, (left, right) = panels(2)
left.loglog(gammas, formula, "o-")
left.set(xlabel="gamma", ylabel="the paper's factor, 1 / (gamma log(1/gamma)^3)")
right.loglog(gammas, cost * mse, "o-")
right.set(xlabel="gamma", ylabel="measured Gaussians x MSE")
rows = [dict(zip(("gamma", "formula", "gaussians", "mse"), row)) for row in zip(gammas, formula, cost, mse)]
run.save(rows, figure, best_by_formula=gammas[formula.argmin()], best_measured=gammas[(cost * mse).argmin()])
