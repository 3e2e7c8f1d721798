"""What `analyze` predicts for queues that are hard to simulate, beside their exact waits."""

import warnings

import numpy as np

import jaxrbm
from experiments.support.common import Experiment
from experiments.support.hard_queues import KINDS, hard_case

run = Experiment("hard_predictions", __doc__, first={"type": int, "default": 0, "help": "the first model of each kind"})
EACH = 1 if run.quick else 15


def judged(kind, number):
    """The predicted wait of one model beside its truth."""
    case = hard_case(kind, number)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = jaxrbm.analyze(case.model, seed=number, rtol=0.03, max_seconds=4)
    except jaxrbm.InputError as error:
        return {"truth": case.wait, "value": np.nan, "low": np.nan, "high": np.nan, "why": str(error)}
    wait = found.predicted.waiting_time.at(case.station)
    why = found.predicted.no_range.get(case.model.names[case.station], "")
    return {"truth": case.wait, "value": wait.value, "low": wait.low, "high": wait.high, "why": why}


rows = []
for kind in KINDS:
    cases = []
    for number in range(run.options.first, run.options.first + EACH):
        cases.append(judged(kind, number))
        print(kind, number, *(f"{x:.4g}" if isinstance(x, float) else x for x in cases[-1].values()), flush=True)
    truth, value, low, high = (np.array([case[name] for case in cases]) for name in ("truth", "value", "low", "high"))
    has_range = np.isfinite(low)
    errors = np.abs(np.log(value[has_range] / truth[has_range]))
    rows.append(
        {
            "kind": kind,
            "models": EACH,
            "unstable": int(np.isinf(truth).sum()),
            "ranges": int(has_range.sum()),
            "ranges_of_unstable": int((has_range & np.isinf(truth)).sum()),
            "held": int(((low <= truth) & (truth <= high)).sum()),
            "worst_factor": float(np.exp(errors.max(initial=0))),
        }
    )
run.save(rows)
