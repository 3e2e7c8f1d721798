"""The host's own work in a sweep of 256 models under the GPU strategy, beside another checkout's if one is named."""

from experiments.support.common import Experiment
from experiments.support.processes import measured

run = Experiment("host_work", __doc__, against={"help": "the folder of another checkout"})
side = 2 if run.quick else 16
row, summary = measured("host_work", side), {}
if run.options.against:
    other = measured("host_work", side, library=run.options.against)
    summary = {"other_seconds": other["seconds"], "share": row["seconds"] / other["seconds"]}
run.save([{"models": side**2} | row], **summary)
