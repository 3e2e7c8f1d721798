"""How often the intervals hold exact means and gradients, in polyhedra and with noise that depends on the state."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment
from experiments.support.exact_diffusions import CASES

run = Experiment(
    "domain_coverage",
    __doc__,
    seeds={"type": int, "default": 100, "help": "runs of each mean; a gradient has two fifths as many"},
)
seeds = 2 if run.quick else run.options.seeds
rows = []
for name, case in CASES.items():
    means = [jaxrbm.estimate(case.model, case.f, rtol=0.03, seed=seed) for seed in range(seeds)]
    gradients = [
        jaxrbm.gradient(case.build, case.params, case.f, rtol=0.15, seed=seed) for seed in range(max(2 * seeds // 5, 1))
    ]
    means_hold = [found.low <= case.value <= found.high for found in means]
    slopes_hold = [(found.gradient_low <= case.slopes) & (case.slopes <= found.gradient_high) for found in gradients]
    row = {"model": name, "d": case.model.dim, "means": len(means), "means_held": np.mean(means_hold)}
    row |= {"slopes": np.size(slopes_hold), "slopes_held": np.mean(slopes_hold), "mode": gradients[0].mode}
    row |= {"converged": np.mean([found.converged for found in means + gradients])}
    rows.append(row)
    print(row, flush=True)

summary = {}
for kind in ("means", "slopes"):
    held = [row[f"{kind}_held"] for row in rows]
    summary |= {f"{kind}_pooled": np.average(held, weights=[row[kind] for row in rows]), f"{kind}_worst": min(held)}
run.save(rows, **summary)
