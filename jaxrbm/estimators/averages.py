"""An average over very many stations. A few paths give it, and no single station matters to it."""

import dataclasses

import numpy as np

from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.iterations import Shares
from jaxrbm.estimators.ladder import Ladder
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.tuning import TUNING
from jaxrbm.model.matrices import Sparse
from jaxrbm.paths.schedule import RATIO

_MANY = 2000  # stations, below which a first round of the usual size is quick anyway


def is_average(problem: Problem, accuracy: float) -> bool:
    """Whether every output spreads its weight over so many stations that a few paths reach this accuracy."""
    model = problem.model
    if problem.is_identity or problem.differentiated or problem.when or problem.observable.faces or model.dim < _MANY:
        return False
    # Noise that a few factors drive does not average out, nor does an f that is far from linear.
    if problem.slopes is None or not any(isinstance(x, Sparse) for x in (model.covariance, model.factor)):
        return False
    spread = np.linalg.norm(problem.slopes * problem.scales.sizes, axis=1)
    values = problem.evaluate(problem.typical_states(8))
    stations = ratio(values.mean(axis=1), spread) ** 2
    return bool(np.all((values.std(axis=1) <= 3 * spread) & (stations >= (TUNING.narrow_noise / accuracy) ** 2)))


def shares(problem: Problem) -> Shares:
    assert problem.slopes is not None
    weights = np.abs(problem.slopes * problem.scales.sizes)
    return ratio(weights, weights.sum(axis=1, keepdims=True))


def narrowed(problem: Problem, ladder: Ladder, accuracy: float, longest_step: float) -> Ladder:
    """The ladder with short windows, and no last level for the sake of a few fast stations.

    Those hold twice the accuracy's share of f at most, and still get four steps in their time scale.
    The steps are as long as that allows with as many levels, since the noise that this adds averages out.
    """
    scales = problem.scales
    held = np.cumsum(shares(problem)[:, np.argsort(scales.times)], axis=1).max(axis=0)
    few = min(int(np.searchsorted(held, 2 * accuracy)), len(scales.own_times) - 1)
    ladder = dataclasses.replace(
        ladder,
        narrow=True,
        horizon=ladder.horizon or ladder.burn_in / 2,
        late=0.5,
        fastest=min(float(np.sort(scales.own_times)[few]), RATIO * ladder.fastest),
        settle_steps=TUNING.settle_steps[0],
    )
    return dataclasses.replace(ladder, step=min(longest_step, ladder.longest_resolving_step))
