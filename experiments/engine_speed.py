"""Hard networks, and first calls with no cache, beside the first release in the same run."""

import tempfile

import numpy as np
import scipy.stats

from experiments import earlier
from experiments.common import HERE, Experiment

run = Experiment("engine_speed", __doc__)
GROUPS = [("first", "sensitivity"), ("first", "optimize", "--budget", "110%"), ("hard",)]
TURNS = 1 if run.quick else 3  # the two releases take turns, and each time is a median
rows = []
with tempfile.TemporaryDirectory() as folder:
    libraries = (earlier.checkout(earlier.FIRST_RELEASE, folder), HERE.parent)
    for group in GROUPS[: 1 if run.quick else None]:
        turns = [[earlier.measured(library, "timed_jobs", *group) for library in libraries] for _ in range(TURNS)]
        for job in turns[0][0]:
            before, now = np.median([[times[job] for times in turn] for turn in turns], axis=0)
            rows.append({"job": job, "before": before, "now": now, "faster": before / now})
run.save(rows, hard_geometric_mean=scipy.stats.gmean([row["faster"] for row in rows[2:]] or [1]))
