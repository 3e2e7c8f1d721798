"""The host's own work in sweeps under the GPU strategy, beside another checkout's if one is named."""

from experiments.support.common import Experiment
from experiments.support.processes import measured

run = Experiment("host_work", __doc__, against={"help": "the folder of another checkout"})
size = (2, 1, 2) if run.quick else (16, 5, 40)  # the side of the grid, the repeats and the copies
rows = [{"models": int(models), "seconds": seconds} for models, seconds in measured("host_work", *size).items()]
print(rows, flush=True)
if run.options.against:
    others = measured("host_work", *size, library=run.options.against).values()
    rows = [row | {"other_seconds": other, "share": row["seconds"] / other} for row, other in zip(rows, others)]
run.save(rows)
