"""How often the intervals of rare tails hold the exact values. Unconverged runs count too."""

import numpy as np

import jaxrbm
from experiments.support.common import Experiment
from experiments.support.exact_models import jackson, line
from jaxrbm import families


def station_tails(model, means, station, chances):
    """A station of a Jackson network is exponential."""
    return model, {"threshold": -means[station] * np.log(chances), "station": station}, np.array(chances)


CASES = {
    "one dimension": lambda: station_tails(families.one_dimensional(-0.5, 3.0), [3.0], 0, [1e-4, 1e-8, 1e-12]),
    "Harrison's tandem, total": lambda: (
        families.harrison_tandem(),
        {"threshold": [10, 15, 25]},
        np.array([6.4204953e-05, 4.3261120e-07, 1.9640519e-11]),
    ),
    "Dai and Zhang's line of 3, total": lambda: (
        families.dai_zhang(3),
        {"threshold": [11, 20]},
        families.dai_zhang_tail(3, [11, 20]),
    ),
    "far from the bottleneck": lambda: station_tails(*line([0.85, 0.7, 0.7]), 2, [1e-4, 1e-6]),
    "strong feedback": lambda: station_tails(*jackson([1, 0], [[0, 1], [0.8, 0]], [0.8, 0.85]), 1, [1e-4, 1e-7]),
    "time scales 200 apart": lambda: station_tails(*line([0.5, 0.93]), 1, [1e-4, 1e-9]),
    "the way first fills another station": lambda: station_tails(*line([0.85, 0.8]), 1, [1e-4, 1e-8]),
}

run = Experiment("tail_coverage", __doc__, seeds={"type": int, "default": 50}, cases={"nargs": "+"})
rows = []
for name in run.options.cases or list(CASES)[: 1 if run.quick else None]:
    model, question, truth = CASES[name]()
    seeds = range(1 if run.quick else run.options.seeds)
    runs = [jaxrbm.tail_probability(model, **question, rtol=0.2, seed=seed) for seed in seeds]
    covered = np.array([(r.low <= truth) & (truth <= r.high) for r in runs])
    row = {"model": name, "rarest": truth.min(), "coverage": covered.mean(), "worst_tail": covered.mean(axis=0).min()}
    row |= {
        "converged": np.mean([r.converged for r in runs]),
        "mean_error": np.mean([r.value / truth - 1 for r in runs]),
    }
    rows.append(row | {"gaussians": np.median([r.gaussians for r in runs])})
    print(rows[-1], flush=True)
run.save(rows, seeds=len(seeds), pooled=np.mean([row["coverage"] for row in rows]))
