"""The host's own work in sweeps under the GPU strategy, beside another checkout's if one is named."""

from experiments.support.common import Experiment
from experiments.support.processes import measured

run = Experiment("host_work", __doc__, against={"help": "the folder of another checkout"})
sizes = [(2, 1, 1)] if run.quick else [(16, 5, 1), (16, 1, 40)]  # the side of the grid, the repeats and the copies
rows = []
for side, repeats, copies in sizes:
    row = {"models": side**2 * copies} | measured("host_work", side, repeats, copies)
    if run.options.against:
        other = measured("host_work", side, repeats, copies, library=run.options.against)["seconds"]
        row |= {"other_seconds": other, "share": row["seconds"] / other}
    rows.append(row)
    print(row, flush=True)
run.save(rows)
