"""The launches of a gradient's steps on an A100, beside those of the same steps for a value. See `gpu_check`."""

from experiments.support import gpu_counts  # isort: skip

from experiments.support import exact_models
from experiments.support.common import Experiment
from experiments.support.steps import both_runs


def launches_of(draw):
    gpu_counts.calls.clear()
    draw()
    return gpu_counts.cost("a100")["launches"]


run = Experiment("gpu_step", __doc__)
rows = []
for name in ["Harrison's tandem", "symmetric, d = 50"][: 1 if run.quick else None]:
    value, gradient = map(launches_of, both_runs(exact_models.FOR_GRADIENTS[name](), 0.1, most_batches=8)[:2])
    rows.append({"model": name, "value": value, "gradient": gradient, "ratio": gradient / value})
run.save(rows)
