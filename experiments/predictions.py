"""What `analyze` predicts for mixed models, beside queues.c with each law drawn from a family that it was not told."""

import collections
import tempfile
import warnings

import numpy as np

import jaxrbm
from experiments.support import corpus, event_simulation
from experiments.support.common import Experiment, compile_c
from experiments.support.random_queues import mixed_model

run = Experiment("predictions", __doc__)
MODELS, VISITS, PERCENT = (2, 1e5, 90) if run.quick else (160, 2e7, 90)


def features(model):
    """The stations that have each feature."""
    net, servers, everyone = model.merged(), np.array(model.servers), np.ones(model.dim, bool)
    return {
        "all": everyone,
        "pools": (servers > 1) & np.isfinite(servers),
        "buffers": everyone & (model.buffer is not None),
        "breakdowns": ~everyone if net.mttr is None else net.mttr > 0,
        "appointments": (net.arrival_rate > 0) & (net.arrival_scv == 0),
        "products": everyone & isinstance(model, jaxrbm.Shop),
        "load under 0.6": model.utilization < 0.6,
        "load over 0.85": model.utilization > 0.85,
    }


def compared(span, truth, kept):
    """By station: the error, whether the range holds the truth, and whether it hides a factor of 1.5."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio, holds = span.value / truth, (span.low <= truth) & (truth <= span.high)
        hides = (np.abs(np.log(ratio)) > np.log(1.5)) & np.isfinite(span.low) & ~holds
    return list(np.column_stack([np.abs(ratio - 1), holds, hides, np.isnan(span.low)])[kept])


marks, refused = collections.defaultdict(list), []
with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
    program = compile_c("queues", folder)
    for seed in range(MODELS):
        arguments = mixed_model(seed)
        model, levels = corpus.model_of(arguments), {"percentile": PERCENT} if seed % 10 in (1, 2, 3) else {}
        try:
            found = jaxrbm.analyze(model, seed=seed, max_seconds=4, **levels).predicted
        except jaxrbm.InputError as error:
            refused.append(f"{seed}: {error}")
            continue
        real = event_simulation.simulate(program, arguments, VISITS, seed)
        waits, losses = real.wait.mean(axis=0), real.loss.mean(axis=0)
        # A wait counts if it is over 5% of the time between services at capacity, and a loss if it is over 0.1%.
        waiting = np.isfinite(model.capacity) & (waits > 0.05 / model.capacity)
        for feature, stations in features(model).items():
            marks[f"wait, {feature}"] += compared(found.waiting_time, waits, waiting & stations)
        if model.buffer is not None:
            marks["loss"] += compared(found.loss, losses, losses > 1e-3 * model.arrival_rate)
            marks["throughput"] += compared(found.throughput, real.throughput.mean(axis=0), np.ones(model.dim, bool))
        if levels:
            longest = real.wait_quantile(PERCENT / 100)
            marks["90th percentile"] += compared(found.wait_percentile, longest, waiting & (longest > waits / 10))
        print(seed, flush=True)

rows = []
for figure, (errors, holds, hides, unranged) in ((name, np.array(own).T) for name, own in marks.items() if own):
    row = {"figure": figure, "stations": len(errors), "no_range": int(unranged.sum())}
    row |= dict(zip(("median", "ninetieth"), np.nanpercentile(errors, [50, 90])))
    rows.append(row | {"covered": holds[unranged == 0].mean(), "hidden_factor": int(hides.sum())})
run.save(rows, models=MODELS, refused=refused)
