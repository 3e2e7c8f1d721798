"""Tail probabilities of the total on Dai and Zhang's line with 30 stations."""

import jaxrbm
from experiments.common import Experiment
from jaxrbm import families

run = Experiment("tails", __doc__)
d, thresholds = (2, [1, 3]) if run.quick else (30, [3, 5, 8, 10])
result = jaxrbm.tail_probability(families.dai_zhang(d), thresholds, rtol=0.05)
truths = families.dai_zhang_tail(d, thresholds)
rows = [row | {"exact": truth, "error": row["value"] / truth - 1} for row, truth in zip(result.table(), truths)]
print(result.levels)
run.save(rows, seconds=result.seconds, converged=result.converged)
