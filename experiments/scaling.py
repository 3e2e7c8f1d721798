"""Time and memory against d on two sparse Jackson networks: every mean to 2%, in a new process with no cache."""

from experiments.common import Experiment, panels
from experiments.processes import measured

run = Experiment("scaling", __doc__)
dims, rows = [10, 40] if run.quick else [100, 1000, 10_000], []
figure, ax = panels()
for routes in ("ring", "random"):
    for d in dims:
        rows.append({"routes": routes, "dim": d} | measured("large", routes, d))
        print(rows[-1], flush=True)
    ax.loglog(dims, [row["seconds"] for row in rows[-len(dims) :]], "o-", label=routes)
ax.set(xlabel="stations", ylabel="seconds for every mean to 2%")
ax.legend()
run.save(rows, figure, random_over_ring=rows[-1]["seconds"] / rows[len(dims) - 1]["seconds"])
