"""How often the intervals hold the values and gradients of costs along a path, passages, objectives and quantiles."""

import numpy as np

from experiments.support.common import Experiment
from experiments.support.path_questions import QUESTIONS

run = Experiment("path_coverage", __doc__, seeds={"type": int, "default": 50, "help": "runs of each of four models"})
RTOL = {"time of passage": 0.3, "chance of passage": 0.2, "quantile": 0.2}

rows = []
summary = {}
for kind, questions in QUESTIONS.items():
    rtol = 0.5 if run.quick else RTOL.get(kind, 0.05)
    for name, question in list(questions.items())[: 1 if run.quick else None]:
        value, slope = question.truth
        runs = [
            question.ask(rtol=rtol, seed=seed, max_seconds=60) for seed in range(1 if run.quick else run.options.seeds)
        ]
        row = {"kind": kind, "model": name, "runs": len(runs), "converged": np.mean([r.converged for r in runs])}
        row["values_held"] = np.mean([r.low <= value <= r.high for r in runs])
        row["slopes_held"] = np.mean([r.gradient_low <= slope <= r.gradient_high for r in runs])
        rows.append(row | {"seconds": np.median([r.seconds for r in runs])})
        print(rows[-1], flush=True)
    own = [row for row in rows if row["kind"] == kind]
    summary[kind] = {column: np.mean([row[column] for row in own]) for column in ("values_held", "slopes_held")}
run.save(rows, **summary)
