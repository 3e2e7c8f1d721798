"""How often the interval of the paper's method holds the exact mean, at the paper's epsilon 0.05 and gamma 0.05."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment
from jaxrbm import families

run = Experiment("paper_coverage", __doc__)
dims, replications = ([5], 8) if run.quick else ([5, 10, 50], 200)
rows = []
for dim in dims:
    table = jaxrbm.sweep(
        families.symmetric,
        {"dim": [dim]},
        lambda y: y[0],
        replications=replications,
        method=jaxrbm.RandomizedMLMC(epsilon=0.05, gamma=0.05),
    )
    truth = families.symmetric_mean(dim)
    holds = (table["low"] <= truth) & (truth <= table["high"])
    rows.append({"dim": dim, "coverage": holds.mean(), "converged": np.mean(table["converged"])})
run.save(rows, replications=replications, coverage=np.mean([row["coverage"] for row in rows]))
