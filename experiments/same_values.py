"""Whether a change has moved any value: the same seeded jobs here and in another checkout, under both strategies."""

import numpy as np

from experiments.support.common import ROOT, Experiment
from experiments.support.processes import measured

run = Experiment("same_values", __doc__, against={"help": "the folder of another checkout", "required": True})
rows = []
for strategy in ("cpu",) if run.quick else ("cpu", "gpu"):
    here, there = (measured(strategy, library=own, script="seeded_jobs.py") for own in (ROOT, run.options.against))
    for name, ours in here.items():
        theirs = np.array(there[name])
        with np.errstate(invalid="ignore"):
            apart = np.nan_to_num(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-30)).max()
        rows.append({"strategy": strategy, "job": name, "relative_difference": apart})
run.save(rows, largest=max(row["relative_difference"] for row in rows))
