"""What a gradient's step costs beside a value's, and what a Jacobian costs beside a gradient."""

import numpy as np

from experiments.support import exact_models
from experiments.support.common import Experiment, timed
from experiments.support.processes import measured
from experiments.support.steps import both_runs
from jaxrbm.execution.devices import cores

run = Experiment("gradient_step", __doc__)
rows = []
for name, make in list(exact_models.FOR_GRADIENTS.items())[: 1 if run.quick else None]:
    *runs, work = both_runs(make(), 0.2 if run.quick else 0.02, most_batches=40)
    seconds = np.median([[timed(own)[0] for own in runs] for _ in range(8)][1:], axis=0)
    value, gradient = 1e9 * cores() * seconds / work
    rows.append({"model": name, "value_ns": value, "gradient_ns": gradient, "values": gradient / value})

jacobian = measured("jacobian", *((0.3, 1) if run.quick else ()))
run.save(rows, jacobian=jacobian | {"ratio": jacobian["30 means"] / jacobian["one mean"]})
