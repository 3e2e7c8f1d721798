"""Time and memory against d on sparse Jackson networks, each in a new process with no cache, set-up included."""

import numpy as np

from experiments.support.common import Experiment, panels
from experiments.support.processes import measured

run = Experiment("scaling", __doc__, against={"help": "the folder of another checkout, to time at 10,000 stations"})
rows, summary, (figure, ax) = [], {}, panels()
CURVES = {
    ("ring", "all", 0.02): [1000, 10_000],
    ("random", "all", 0.02): [1000, 10_000],
    ("random", "all", 0.05): [1000, 10_000, 100_000],
    ("ring", "average", 0.01): [10_000, 1_000_000],
    ("random", "average", 0.01): [10_000, 100_000, 1_000_000],
}
for (routes, what, rtol), dims in CURVES.items():
    dims = [100, 200] if run.quick else dims
    for d in dims:
        rows.append(
            {"routes": routes, "means": what, "rtol": rtol, "dim": d} | measured("large", routes, d, what, rtol)
        )
        print(rows[-1], flush=True)
    seconds = [row["seconds"] for row in rows[-len(dims) :]]
    label = f"{routes} routes, {'every mean' if what == 'all' else 'the average'} to {rtol:.0%}"
    ax.loglog(dims, seconds, "o-" if routes == "random" else "s--", label=label)
    if run.options.against and (routes, rtol) == ("random", 0.02):
        other = measured("large", routes, dims[-1], what, rtol, library=run.options.against)
        summary = {"other_checkout": other, "times_sooner": other["seconds"] / seconds[-1]}
    rows[-1]["slope"] = np.polyfit(np.log(dims), np.log(seconds), 1)[0]
ax.set(xlabel="stations", ylabel="seconds on two cores")
ax.legend(fontsize=8)
run.save(rows, figure, **summary)
