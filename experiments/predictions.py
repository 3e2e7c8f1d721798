"""The predicted waits and their ranges beside event simulations that the fit never saw, and beside other formulas.

With line-solver installed, RQNA is among them.
"""

import collections
import importlib.util
import tempfile

import numpy as np

import jaxrbm
from experiments import corpus, event_simulation
from experiments.common import Experiment, compile_c
from experiments.queue_rivals import qna_waits, rqna_waits
from jaxrbm.queues.records.findings import Range
from jaxrbm.queues.theory.prediction import predict

run = Experiment("predictions", __doc__)
count, repeated = (3, 1) if run.quick else (None, 24)
rows, summary = [], {}


def counted(model, truth):
    """The stations whose wait is over 5% of the time between services at capacity."""
    return np.isfinite(model.capacity) & (truth > 0.05 / model.capacity)


def kinds(model):
    net, servers = model.merged(), np.array(model.servers)
    is_pool = (servers > 1) & np.isfinite(servers)
    shares = net.routing.T * net.throughput / net.throughput[:, None]
    return {
        "all": np.ones(model.dim, bool),
        "fed from outside": net.arrival_rate > 0,
        "after a delay": shares @ np.isinf(servers) > 0.3,
        "after a pool": shares @ is_pool > 0.3,
        "a pool": is_pool,
        "in a loop": np.linalg.inv(np.eye(model.dim) - net.routing).diagonal() > 1.05,
        "load under 0.6": model.utilization < 0.6,
        "load over 0.85": model.utilization > 0.85,
        "service scv under 0.2": net.service_scv < 0.2,
        "service scv over 3": net.service_scv > 3,
    }


def percentiles(errors):
    return dict(zip(("median", "ninetieth"), np.percentile(np.abs(errors), [50, 90])), stations=len(errors))


for part in ("unseen networks", "unseen shops"):
    errors, totals, ranges = (collections.defaultdict(list) for _ in range(3))
    for (model, waits), real in zip(corpus.brownian(part, count), corpus.simulated(part, count)):
        truth, is_shop = real.wait.mean(axis=0), hasattr(model, "steps")
        kept, visits = counted(model, truth), model.throughput
        found = predict(model, {"waiting_time": Range(*waits)})
        rivals = {"predicted": found.waiting_time.value, "Brownian": waits[0], "QNA": qna_waits(model)}
        if is_shop:
            rivals["merged"] = jaxrbm.analyze(model.merged(), rtol=corpus.BROWNIAN_RTOL).waiting_time.value
        elif importlib.util.find_spec("line_solver") and (robust := rqna_waits(model)) is not None:
            rivals |= {"RQNA": robust, "predicted, where RQNA runs": rivals["predicted"]}
        for method, values in rivals.items():
            errors[method] += list(values[kept] / truth[kept] - 1)
            totals[method].append(abs(values @ visits / (truth @ visits) - 1))
        sums = {"time through": (found.sojourn_time, model.time_through(truth), True)}
        sums |= {"flow times": (found.flow_time, model.time_of(truth), True)} if is_shop else {}
        stations = {kind: (found.waiting_time, truth, kept & own) for kind, own in kinds(model).items()}
        for kind, (span, value, own) in (stations | sums).items():
            with np.errstate(invalid="ignore", divide="ignore"):
                marks = [(span.low <= value) & (value <= span.high), (span.high - span.low) / 2 / span.value]
            ranges[kind] += list(np.column_stack(marks)[own].reshape(-1, 2))
    for method, own in errors.items():
        total = dict(zip(("total_median", "total_ninetieth"), np.percentile(totals[method], [50, 90])))
        rows.append({"part": part, "method": method} | percentiles(own) | total)
    for kind, marks in ((kind, np.array(marks)) for kind, marks in ranges.items() if marks):
        row = {"stations": len(marks), "covered": marks[:, 0].mean(), "half_width": np.nanmedian(marks[:, 1])}
        rows.append({"part": part, "range of": kind} | row)

# What two moments leave open: the same networks again, with each law from a family drawn afresh.
generate, seeds, visits = corpus.PARTS["unseen networks"]
gaps, levels = [], collections.defaultdict(list)
with tempfile.TemporaryDirectory() as folder:
    program = compile_c("queues", folder)
    for seed, real in zip(seeds, corpus.simulated("unseen networks", repeated)):
        model, truth = corpus.model_of(generate(seed)), real.wait.mean(axis=0)
        kept = counted(model, truth)
        again = event_simulation.simulate(program, generate(seed), visits * model.dim, seed + 5000).wait.mean(axis=0)
        gaps += list(np.log(again[kept] / truth[kept]) / 2**0.5)
        found = jaxrbm.analyze(model, rtol=0.03, percentile=95).wait_percentile.value
        levels[95] += list(found[kept] / np.maximum(real.wait_quantile(0.95)[kept], 1e-9) - 1)
rows.append({"part": "unseen networks", "method": "the best that two moments allow"} | percentiles(gaps))
rows.append({"part": "unseen networks", "method": "95th percentile of the wait"} | percentiles(levels[95]))
run.save(rows)
