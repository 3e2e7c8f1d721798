"""The moments of what Ciw samples, worked out from each distribution's parameters.

Ciw's own `mean` and `variance` are missing in some releases, and in others are not always those of its
samples. A distribution that samples in its own way is refused.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxrbm.shapes import PyTree


class Unknown(Exception):
    """The moments cannot be worked out. The message names the distribution."""


class Moments(NamedTuple):
    """The mean and the variance of a time, and the least and the most that it can be."""

    mean: float
    variance: float
    least: float = 0.0
    most: float = math.inf

    @property
    def square(self) -> float:
        return self.variance + self.mean**2


def stock_name(thing: PyTree, *methods: str) -> str | None:
    """The name of the Ciw class that `thing` acts as, or None if it has its own version of one of these methods."""
    if vars(thing).keys() & set(methods):
        return None
    for kind in type(thing).__mro__:
        if kind.__module__.split(".")[0] == "ciw":
            return str(kind.__name__)
        if vars(kind).keys() & set(methods):
            break
    return None


def _mixture(parts: Sequence[Moments], weights: Sequence[float] | None) -> Moments:
    mean = float(np.average([part.mean for part in parts], weights=weights))
    variance = float(np.average([part.variance + (part.mean - mean) ** 2 for part in parts], weights=weights))
    return Moments(mean, variance, min(part.least for part in parts), max(part.most for part in parts))


def _values(values: Sequence[float], weights: Sequence[float] | None = None) -> Moments:
    return _mixture([Moments(value, 0, value, value) for value in values], weights)


def _positive_normal(mean: float, sd: float) -> Moments:
    """Ciw draws again until the value is positive."""
    if sd == 0:
        return _values([mean])
    z = mean / sd
    hazard = math.exp(-z * z / 2 - scipy.special.log_ndtr(z)) / math.sqrt(2 * math.pi)
    return Moments(mean + sd * hazard, sd**2 * (1 - z * hazard - hazard**2))


def _lognormal(mean: float, sd: float) -> Moments:
    return Moments(math.exp(mean + sd**2 / 2), math.expm1(sd**2) * math.exp(2 * mean + sd**2))


def normal_parameters(law: PyTree) -> tuple[float, float]:
    """They are private in later releases, where `mean` and `sd` are those of the distribution."""
    own = vars(law)
    return own.get("_mean", own.get("mean")), own.get("_sd", own.get("sd"))


def _phase_type(law: PyTree) -> Moments:
    """Ciw follows the positive rates of each row, until the last state."""
    rates = np.maximum(np.array(law.absorbing_matrix, float), 0)
    generator = (np.diag(rates.sum(axis=1)) - rates)[:-1, :-1]
    first = np.linalg.solve(generator, np.ones(len(generator)))
    start = np.array(law.initial_state[:-1], float)
    return Moments(start @ first, 2 * start @ np.linalg.solve(generator, first) - (start @ first) ** 2)


def _triangular(law: PyTree) -> Moments:
    a, b, c = law.lower, law.mode, law.upper
    return Moments((a + b + c) / 3, ((a - b) ** 2 + (b - c) ** 2 + (a - c) ** 2) / 36, a, c)


def _weibull(law: PyTree) -> Moments:
    mean = law.scale * math.gamma(1 + 1 / law.shape)
    return Moments(mean, law.scale**2 * math.gamma(1 + 2 / law.shape) - mean**2)


def _reciprocal(law: PyTree) -> Moments:
    """The moments of 1 / X."""
    name, own = stock_name(law, "sample", "_sample"), moments(law)
    if own.variance == 0 and own.mean > 0:
        return _values([1 / own.mean])
    if name == "Uniform" and law.lower > 0:
        mean = math.log(law.upper / law.lower) / (law.upper - law.lower)
        return Moments(mean, 1 / (law.lower * law.upper) - mean**2, 1 / law.upper, 1 / law.lower)
    if name in ("Pmf", "Empirical") and own.least > 0:
        values = law.values if name == "Pmf" else law.observations
        return _values([1 / value for value in values], getattr(law, "probs", None))
    if name == "Lognormal":
        mean, sd = normal_parameters(law)
        return _lognormal(-mean, sd)
    raise Unknown(f"a quotient by {type(law).__name__}")


def _combined(law: PyTree) -> Moments:
    """The two parts are independent."""
    operation = getattr(law.operator, "__name__", "")
    a, b = moments(law.d1), (_reciprocal if operation == "truediv" else moments)(law.d2)
    if operation == "add":
        return Moments(a.mean + b.mean, a.variance + b.variance, a.least + b.least, a.most + b.most)
    if operation == "sub" and a.least >= b.most:
        return Moments(a.mean - b.mean, a.variance + b.variance, a.least - b.most, a.most - b.least)
    if operation in ("mul", "truediv"):
        variance = a.variance * b.square + a.mean**2 * b.variance
        return Moments(a.mean * b.mean, variance, a.least * b.least, a.most * b.most if a.most and b.most else 0)
    raise Unknown("a difference that can be negative" if operation == "sub" else f"the combination {operation!r}")


_RULES: dict[str, Callable[[PyTree], Moments]] = {
    "Deterministic": lambda law: _values([law.value]),
    "Exponential": lambda law: Moments(1 / law.rate, 1 / law.rate**2),
    "Uniform": lambda law: Moments(
        (law.lower + law.upper) / 2, (law.upper - law.lower) ** 2 / 12, law.lower, law.upper
    ),
    "Triangular": _triangular,
    "Gamma": lambda law: Moments(law.shape * law.scale, law.shape * law.scale**2),
    "Normal": lambda law: _positive_normal(*normal_parameters(law)),
    "Lognormal": lambda law: _lognormal(*normal_parameters(law)),
    "Weibull": _weibull,
    "Empirical": lambda law: _values(law.observations),
    "Pmf": lambda law: _values(law.values, law.probs),
    "Poisson": lambda law: Moments(law.rate, law.rate),
    "Geometric": lambda law: Moments(1 / law.prob, (1 - law.prob) / law.prob**2, 1),
    "Binomial": lambda law: Moments(law.n * law.prob, law.n * law.prob * (1 - law.prob), 0, law.n),
    "MixtureDistribution": lambda law: _mixture([moments(part) for part in law.dists], law.probs),
    "CombinedDistribution": _combined,
} | dict.fromkeys(("PhaseType", "Erlang", "HyperExponential", "HyperErlang", "Coxian"), _phase_type)


def moments(law: PyTree) -> Moments:
    name = stock_name(law, "sample", "_sample", "sample_transition")
    if name in ("Sequential", "PoissonIntervals"):
        raise Unknown(f"{name}, which is not independent and identically distributed")
    if name not in _RULES:
        raise Unknown(f"{type(law).__name__}, which samples in its own way")
    try:
        return _RULES[name](law)
    except (ArithmeticError, ValueError, TypeError, AttributeError) as error:
        raise Unknown(f"{name}, whose moments could not be worked out: {error}") from None
