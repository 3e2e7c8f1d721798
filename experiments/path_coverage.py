"""How often the intervals hold the values and gradients of costs along a path, passages, objectives and quantiles."""

import numpy as np

from experiments.support.common import Experiment
from experiments.support.path_questions import QUESTIONS

run = Experiment(
    "path_coverage",
    __doc__,
    seeds={"type": int, "default": 60, "help": "runs of each model"},
    kinds={"nargs": "+", "choices": list(QUESTIONS), "help": "the kinds of question to run: by default, all"},
)
RTOL = {"time of passage": 0.3, "chance of passage": 0.2, "quantile": 0.2}

rows = []
summary = {}
for kind in run.options.kinds or QUESTIONS:
    for name, question in list(QUESTIONS[kind].items())[: 1 if run.quick else None]:
        value, slope = question.truth
        rtol, seeds = RTOL.get(kind, 0.05), run.options.seeds
        if name == "quadrant":  # which costs twenty times as much
            rtol, seeds = max(rtol, 0.15), seeds // 3
        if run.quick:
            rtol, seeds = 0.5, 1
        runs = [question.ask(rtol=rtol, seed=seed, max_seconds=60) for seed in range(seeds)]
        row = {"kind": kind, "model": name, "runs": len(runs), "converged": np.mean([r.converged for r in runs])}
        row["values_held"] = np.mean([r.low <= value <= r.high for r in runs])
        row["slopes_held"] = np.mean([r.gradient_low <= slope <= r.gradient_high for r in runs])
        rows.append(row | {"seconds": np.median([r.seconds for r in runs])})
        print(rows[-1], flush=True)
    own = [row for row in rows if row["kind"] == kind]
    counts = [row["runs"] for row in own]
    columns = ("converged", "values_held", "slopes_held")
    summary[kind] = {column: np.average([row[column] for row in own], weights=counts) for column in columns}
run.save(rows, **summary)
