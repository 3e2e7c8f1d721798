"""Hard networks, and first calls with no cache, beside the first release in the same run."""

import tempfile

import scipy.stats

from experiments import earlier
from experiments.common import HERE, Experiment

run = Experiment("engine_speed", __doc__)
GROUPS = [("first", "sensitivity"), ("first", "optimize", "--budget", "110%"), ("hard",)]
rows = []
with tempfile.TemporaryDirectory() as folder:
    libraries = (earlier.checkout(earlier.FIRST_RELEASE, folder), HERE.parent)
    for group in GROUPS[: 1 if run.quick else None]:
        before, now = (earlier.measured(library, "timed_jobs", *group) for library in libraries)
        rows += [{"job": job, "before": before[job], "now": now[job], "faster": before[job] / now[job]} for job in now]
run.save(rows, hard_geometric_mean=scipy.stats.gmean([row["faster"] for row in rows[2:]] or [1]))
