"""The time and memory of a gradient by every stored entry of a sparse network of 10,000 stations."""

from experiments.support.common import Experiment
from experiments.support.processes import measured

run = Experiment("sparse_gradient", __doc__)
run.save([measured("sparse_gradient", *((100, 0.5) if run.quick else ()))])
