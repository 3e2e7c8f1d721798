"""Draws from Ciw's distributions, many at a time. Each rule gives exactly the law that Ciw's own `sample` has."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Float
from numpy.random import Generator

from jaxrbm.queues.building.ciw_moments import normal_parameters, stock_name
from jaxrbm.shapes import PyTree

Times = Float[np.ndarray, " count"]

_DISCRETE = ("Deterministic", "Empirical", "Pmf", "Poisson", "Geometric", "Binomial")


def _choices(weights: list[float], generator: Generator, count: int) -> np.ndarray:
    """Indices, each with a chance in proportion to its weight."""
    return generator.choice(len(weights), count, p=np.divide(weights, np.sum(weights)))


def _positive_normal(law: PyTree, generator: Generator, count: int) -> Times:
    mean, sd = normal_parameters(law)
    if sd == 0:
        return np.full(count, mean)
    log_chance = scipy.special.log_ndtr(mean / sd) - generator.standard_exponential(count)
    return np.asarray(np.maximum(mean - sd * scipy.special.ndtri_exp(log_chance), 0))


def _triangular(law: PyTree, generator: Generator, count: int) -> Times:
    if law.lower == law.upper:
        return np.full(count, law.lower)
    return generator.triangular(law.lower, law.mode, law.upper, count)


def _phase_type(law: PyTree, generator: Generator, count: int) -> Times:
    """Each draw follows the positive rates of its state's row, until the last state."""
    rates = np.maximum(np.array(law.absorbing_matrix, float), 0)
    last = len(rates) - 1
    states = _choices(law.initial_state, generator, count)
    times = np.zeros(count)
    while (states != last).any():
        for state, row in enumerate(rates[:last]):
            here = np.flatnonzero(states == state)
            times[here] += generator.standard_exponential(len(here)) / row.sum()
            states[here] = _choices(row, generator, len(here))
    return times


def _mixture(law: PyTree, generator: Generator, count: int) -> Times:
    chosen = _choices(law.probs, generator, count)
    times = np.zeros(count)
    for number, part in enumerate(law.dists):
        here = np.flatnonzero(chosen == number)
        times[here] = _times(part, generator, len(here))
    return times


def _combined(law: PyTree, generator: Generator, count: int) -> Times:
    return np.asarray(law.operator(_times(law.d1, generator, count), _times(law.d2, generator, count)))


_RULES: dict[str, Callable[[PyTree, Generator, int], np.ndarray]] = {
    "Deterministic": lambda law, _, count: np.full(count, law.value),
    "Exponential": lambda law, generator, count: generator.exponential(1 / law.rate, count),
    "Uniform": lambda law, generator, count: generator.uniform(law.lower, law.upper, count),
    "Triangular": _triangular,
    "Gamma": lambda law, generator, count: generator.gamma(law.shape, law.scale, count),
    "Normal": _positive_normal,
    "Lognormal": lambda law, generator, count: generator.lognormal(*normal_parameters(law), count),
    "Weibull": lambda law, generator, count: law.scale * generator.weibull(law.shape, count),
    "Empirical": lambda law, generator, count: generator.choice(law.observations, count),
    "Pmf": lambda law, generator, count: np.array(law.values)[_choices(law.probs, generator, count)],
    "Poisson": lambda law, generator, count: generator.poisson(law.rate, count),
    "Geometric": lambda law, generator, count: generator.geometric(law.prob, count),
    "Binomial": lambda law, generator, count: generator.binomial(law.n, law.prob, count),
    "MixtureDistribution": _mixture,
    "CombinedDistribution": _combined,
} | dict.fromkeys(("PhaseType", "Erlang", "HyperExponential", "HyperErlang", "Coxian"), _phase_type)


def _name(law: PyTree) -> str:
    return stock_name(law, "sample") or ""


def _times(law: PyTree, generator: Generator, count: int) -> Times:
    return np.asarray(_RULES[_name(law)](law, generator, count), float)


def unit_times(law: PyTree, mean: float, generator: Generator, count: int) -> Times:
    """Draws from a law whose moments are known, over its mean."""
    return np.asarray(_times(law, generator, count) / mean)


def has_atoms(law: PyTree) -> bool:
    """Whether the law gives some time a chance above 0."""
    if _name(law) == "MixtureDistribution":
        return any(map(has_atoms, law.dists))
    if _name(law) == "CombinedDistribution":
        return has_atoms(law.d1) and has_atoms(law.d2)
    return _name(law) in _DISCRETE
