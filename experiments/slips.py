"""Whether a change has slowed any estimate: the same jobs here and in another checkout, taking turns."""

import numpy as np

from experiments.support.common import ROOT, Experiment
from experiments.support.processes import measured

run = Experiment("slips", __doc__, against={"help": "the folder of another checkout", "required": True})
LARGE = {
    "10,000 random stations, all to 5%": ("random", 10_000, "all", 0.05),
    "a ring of 10,000, the average": ("ring", 10_000, "average", 0.01),
    "100,000 random stations, the average": ("random", 100_000, "average", 0.01),
}


def seconds_of(library):
    """Small jobs are timed once compiled, and large networks with their set-up and compiling."""
    seconds = measured("estimates", 1 if run.quick else 3, library=library)
    large = {} if run.quick else LARGE
    return seconds | {name: measured("large", *asked, library=library)["seconds"] for name, asked in large.items()}


turns = [[seconds_of(library) for library in (ROOT, run.options.against)] for _ in range(1 if run.quick else 2)]
rows = []
for name in turns[0][0]:
    here, there = np.min([[seconds[name] for seconds in turn] for turn in turns], axis=0)
    rows.append({"job": name, "seconds": here, "against": there, "ratio": here / there})
run.save(rows)
