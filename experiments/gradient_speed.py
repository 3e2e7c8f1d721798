"""The time of a gradient to a tolerance, beside that of its value, and beside another checkout's if one is named."""

import numpy as np

from experiments.support.common import Experiment
from experiments.support.processes import measured

run = Experiment("gradient_speed", __doc__, against={"help": "the folder of another checkout"})
asked = (0.2, 1) if run.quick else (0.02, 3)
rows, summary = measured("gradients", *asked), {}
if run.options.against:
    others = measured("gradients", *asked, library=run.options.against)
    summary["times_sooner"] = [other["gradient"] / row["gradient"] for row, other in zip(rows, others)]
    summary["geometric_mean"] = np.exp(np.mean(np.log(summary["times_sooner"])))
run.save([row | {"values": row["gradient"] / row["value"]} for row in rows], **summary)
