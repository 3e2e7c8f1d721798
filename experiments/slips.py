"""Whether a change has slowed any job: the same jobs here and in another checkout, in pairs of runs.

A shared machine's speed drifts by more than a tenth within a minute. So the two runs of a pair follow each other at
once, and a job's ratio is the median over its pairs. The quartiles show how far to trust it.
"""

import functools
import time

import numpy as np

from experiments.support import warm_jobs
from experiments.support.common import ROOT, Experiment
from experiments.support.processes import measured, timer


def large(*asked):
    return lambda library: measured("large", *asked, library=library)["seconds"]


def notebook(library):
    """From the start of its process to the end of its last cell, by the machine's clock."""
    began = time.time()
    return measured(library=library, script="notebook_cells.py")[-1]["ended"] - began


# Each gives the seconds of a job in a new process, with its compiling.
COLD_JOBS = {
    "10,000 random stations, all to 5%": large("random", 10_000, "all", 0.05),
    "a ring of 10,000, the average": large("ring", 10_000, "average", 0.01),
    "100,000 random stations, the average": large("random", 100_000, "average", 0.01),
    "a notebook": notebook,
}
NAMES = [*warm_jobs.JOBS, *COLD_JOBS]


def compared(name, here, there, pairs):
    """The row of a job, whose seconds the two functions give. They take turns to go first."""
    seconds = np.zeros((pairs, 2))
    for number, pair in enumerate(seconds):
        for side in (number % 2, 1 - number % 2):
            pair[side] = (here, there)[side]()
    ours, theirs = np.median(seconds, axis=0)
    low, ratio, high = np.quantile(seconds[:, 0] / seconds[:, 1], [0.25, 0.5, 0.75])
    row = {"job": name, "pairs": pairs, "seconds": ours, "against": theirs, "ratio": ratio, "low": low, "high": high}
    print(f"{name}: {ratio:.2f} ({low:.2f} to {high:.2f})", flush=True)
    return row


run = Experiment(
    "slips",
    __doc__,
    against={"help": "the folder of another checkout", "required": True},
    jobs={"nargs": "+", "choices": NAMES, "metavar": "JOB", "help": "the jobs to run: by default, all"},
)
usual_names = NAMES[:1] if run.quick else NAMES
names = run.options.jobs or usual_names
warm_pairs, cold_pairs = (3, 1) if run.quick else (15, 5)
libraries = (ROOT, run.options.against)
rows = []
with timer(libraries[0]) as here, timer(libraries[1]) as there:
    for name in names:
        if name in COLD_JOBS:
            sides = [functools.partial(COLD_JOBS[name], library) for library in libraries]
            rows.append(compared(name, *sides, cold_pairs))
            continue
        sides = [functools.partial(seconds_of, name) for seconds_of in (here, there)]
        for side in sides:
            side()  # compiles
        rows.append(compared(name, *sides, warm_pairs))
run.save(rows, worst=max(row["ratio"] for row in rows))
