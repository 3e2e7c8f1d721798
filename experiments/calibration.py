"""How often the default estimator's intervals hold the exact means. Unconverged runs count too."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment, timed
from experiments.support.exact_models import MODELS, tolerance

run = Experiment("calibration", __doc__)
seeds, rows = 3 if run.quick else 100, []
for name in list(MODELS)[:2] if run.quick else MODELS:
    model, truth = MODELS[name]()
    seconds, table = timed(jaxrbm.sweep, lambda model=model: model, {}, replications=seeds, rtol=tolerance(name))
    value, low, high = (table[column].reshape(seeds, -1) for column in ("value", "low", "high"))
    covered = (low <= truth) & (truth <= high)
    row = {
        "model": name,
        "rtol": tolerance(name),
        "coverage": covered.mean(),
        "worst_station": covered.mean(axis=0).min(),
    }
    row |= {"converged": table["converged"].mean(), "rmse": np.sqrt(np.mean((value / truth - 1) ** 2))}
    rows.append(row | {"gaussians": table["gaussians"].mean(), "seconds": seconds / seeds})
    print(rows[-1], flush=True)
coverage = [row["coverage"] for row in rows]
run.save(rows, seeds=seeds, pooled=np.mean(coverage), lowest=min(coverage))
