"""Fits the constants of jaxrbm/queues/theory/correction.py on the fitting parts of the corpus, and prints them."""

import numpy as np
import scipy.optimize

from experiments.support import corpus
from experiments.support.common import Experiment
from jaxrbm.queues.theory.correction import FIT, corrected
from jaxrbm.queues.theory.prediction import SLACK, exact_stations

TYPICAL_ERROR = 0.06  # beyond which the loss grows linearly, so that a few wild stations do not set the fit
COVERAGE = 0.9

run = Experiment("fit_prediction", __doc__)
cases, count = [], 12 if run.quick else None
for part in (part for part in corpus.PARTS if part.startswith("fitting")):
    for (model, waits), real in zip(corpus.brownian(part, count), corpus.simulated(part, count)):
        if waits is not None:
            cases.append((model, model.merged(), waits[0], real.wait.mean(axis=0), ~exact_stations(model)))
truth = np.concatenate([real[kept] for *_, real, kept in cases])
slack = np.concatenate([SLACK / model.capacity[kept] for model, *_, kept in cases])


def stacked(fit):
    """The base waits, the terms and the doubts of all the stations that are not exact."""
    found = [(corrected(net, waits, model is not net, fit), kept) for model, net, waits, _, kept in cases]
    return [np.concatenate([one[field][..., kept] for one, kept in found], axis=-1) for field in range(3)]


def errors(effects, base, terms):
    return np.log((truth + slack) / (base * np.exp(effects @ terms) + slack))


def best_effects(constants):
    fit = FIT._replace(nearness=float(np.exp(constants[0])), memory=float(np.exp(constants[1])))
    base, terms, doubts = stacked(fit)
    found = scipy.optimize.least_squares(
        errors, np.zeros(len(terms)), args=(base, terms), loss="soft_l1", f_scale=TYPICAL_ERROR
    )
    return found.cost, fit._replace(effects=tuple(found.x)), np.abs(found.fun), doubts


search = scipy.optimize.minimize(
    lambda constants: best_effects(constants)[0],
    np.log([FIT.nearness, FIT.memory]),
    method="Powell",
    options={"maxfev": 3 if run.quick else 30, "xtol": 0.1},
)
_, fit, misses, doubts = best_effects(search.x)

# A quantile regression with weights of at least 0, as its dual linear program.
program = scipy.optimize.linprog(-misses, doubts, np.zeros(len(doubts)), bounds=(COVERAGE - 1, COVERAGE))
fit = fit._replace(doubts=tuple(-program.ineqlin.marginals))
rows = [{"constant": name, "value": np.round(value, 3).tolist()} for name, value in fit._asdict().items()]
print(*rows, sep="\n")
run.save(rows, networks=len(cases), stations=len(truth), errors=np.percentile(misses, [50, 90]))
