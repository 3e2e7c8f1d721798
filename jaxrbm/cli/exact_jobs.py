"""The jobs of `benchmark --full`, whose answers are known exactly, and the rule by which an answer is judged."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import jaxrbm
from jaxrbm import families
from jaxrbm.shapes import Document

Outputs = Float[np.ndarray, " outputs"]

# A half-width is at least 1.96 standard errors, so by chance a normal error exceeds this once in a million.
MOST_HALF_WIDTHS = 2.5
# Of 100 independent 95% intervals, fewer than 80 hold once in 50 million. This finds a small error that all share.
_MANY = 100
_LEAST_HELD = 0.8
_HARRISON_TAIL = 6.4204953e-05  # P(Y_1 + Y_2 > 10), by integrating the density of Harrison (1978)


class Answer(NamedTuple):
    """What a job found, beside the truth. `reason` says why it did not converge, and is empty if it did."""

    value: Outputs
    low: Outputs
    high: Outputs
    exact: Outputs
    reason: str


def _answer(result: jaxrbm.Result, exact: Outputs) -> Answer:
    return Answer(np.ravel(result.value), np.ravel(result.low), np.ravel(result.high), exact, result.reason)


def _means(slack: float) -> Answer:
    return _answer(jaxrbm.estimate(families.harrison_tandem(), rtol=0.001 * slack), families.harrison_tandem_mean())


def _dense_means(slack: float) -> Answer:
    result = jaxrbm.estimate(families.symmetric(100).dense(), rtol=0.003 * slack)
    return _answer(result, np.full(100, families.symmetric_mean(100)))


def _gradient(slack: float) -> Answer:
    """The mean of the stations of a symmetric model, and its derivatives by beta and rho."""
    dim, beta, rho = 5, 0.6, 0.2
    params = np.array([beta, rho])
    found = jaxrbm.gradient(lambda p: families.symmetric(dim, p[0], p[1]), params, jnp.mean, rtol=0.01 * slack)
    r = (1 - beta) / (dim - 1)
    by_beta = (1 - rho) / (2 * (1 + r) ** 2)
    by_rho = (dim - 1) * r / (2 * (1 + r))
    return Answer(
        value=np.append(found.value, found.gradient),
        low=np.append(found.low, found.gradient_low),
        high=np.append(found.high, found.gradient_high),
        exact=np.array([families.symmetric_mean(dim, beta, rho), by_beta, by_rho]),
        reason=found.reason,
    )


def _tail(slack: float) -> Answer:
    result = jaxrbm.tail_probability(families.harrison_tandem(), 10.0, rtol=0.03 * slack)
    return _answer(result, np.array([_HARRISON_TAIL]))


def _box(slack: float) -> Answer:
    """A skew-symmetric model whose upper faces push by -R. Its stations are independent exponentials, cut off."""
    reflection = np.array([[1.0, 0.0], [-1.0, 1.0]])
    upper, rates = np.array([2.0, 1.0]), np.array([1.0, 2.0])
    covariance = reflection + reflection.T
    model = jaxrbm.RBM(-reflection @ rates, covariance, reflection, upper=upper, upper_reflection=-reflection)
    return _answer(jaxrbm.estimate(model, rtol=0.002 * slack), 1 / rates - upper / np.expm1(rates * upper))


def _sweep(slack: float) -> Answer:
    count = math.ceil(16 / slack)  # A looser tolerance saves little on so small a model.
    betas = np.linspace(0.6, 0.9, count).tolist()
    rhos = np.linspace(-0.2, 0.4, count).tolist()
    grid = {"beta": betas, "rho": rhos}
    table = jaxrbm.sweep(lambda beta, rho: families.symmetric(4, beta, rho), grid, jnp.mean, rtol=0.02 * slack)
    exact = np.array([families.symmetric_mean(4, beta, rho) for beta, rho in itertools.product(betas, rhos)])
    value, low, high = (np.asarray(table[name]) for name in ("value", "low", "high"))
    return Answer(value, low, high, exact, table.shortfall())


# Each takes a factor on its tolerance, which is 1 unless the device is known to be slow.
JOBS: dict[str, Callable[[float], Answer]] = {
    "means": _means,
    "dense means": _dense_means,
    "gradient": _gradient,
    "sweep": _sweep,
    "box": _box,
    "tail": _tail,
}


def judged(answer: Answer) -> Document:
    """How far an answer is from the truth. Its "fault" says why it is wrong, and is empty if it is right."""
    value, low, high, exact, reason = answer
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.abs(value - exact) / np.where(exact > value, high - value, value - low)
    errors = np.where(np.isfinite([value, low, high]).all(axis=0), np.abs(errors), np.inf)
    worst = int(np.argmax(errors))
    held = int(np.sum(errors <= 1))
    fault = ""
    if reason:
        fault = f"it did not converge: {reason}"
    elif not errors[worst] <= MOST_HALF_WIDTHS:
        interval = f"{low[worst]:.6g} to {high[worst]:.6g}"
        fault = f"output {worst} is {value[worst]:.6g} ({interval}), and its exact value is {exact[worst]:.6g}"
    elif len(errors) >= _MANY and held < _LEAST_HELD * len(errors):
        fault = f"only {held} of the {len(errors)} intervals hold their exact values"
    furthest = {"value": value[worst], "low": low[worst], "high": high[worst], "exact": exact[worst]}
    return {"fault": fault, "outputs": len(errors), "held": held, "half_widths": errors[worst], "furthest": furthest}
