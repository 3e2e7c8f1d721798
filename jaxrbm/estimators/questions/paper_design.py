"""The parameters of the paper's Algorithm 1, with all that a user left open filled in."""

import dataclasses
import math
import warnings

import numpy as np
from jaxtyping import Float

from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.estimators.methods import RandomizedMLMC, check_start
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.model.rbm import is_shifted
from jaxrbm.shapes import PerStation


@dataclasses.dataclass(frozen=True, kw_only=True)
class Design:
    """The paper's parameters for one problem. L and N have the paper's names.

    Attributes:
        ratio: 1 / gamma, the fine steps in a coarse one.
        L: the number of levels.
        N: the number of samples.
        ticks: T over gamma, the steps of level 0.
        chances: that a sample is of each level.
        start: the state y0.
        warning: what was wrong with T, or the empty string.
    """

    ratio: int
    L: int
    N: int
    ticks: int
    chances: Float[np.ndarray, " levels"]
    start: PerStation
    warning: str

    def step(self, level: int) -> float:
        return float(self.ratio) ** -(level + 1)

    def horizon(self, level: int) -> float:
        return (level + 1) * self.ticks / self.ratio


def design_of(problem: Problem, method: RandomizedMLMC) -> Design:
    """The design that the paper's formulas give, but for what the method sets."""
    if is_shifted(problem.model) or problem.model.volatility is not None:
        raise InputError(
            "the paper's method is for constant noise above 0. With lower=, domain= or a factor that is a function, "
            "use the default method."
        )
    d = problem.model.dim
    ratio = round(1 / method.gamma)
    gamma = 1 / ratio
    log_d = math.log(max(d, math.e))  # log log d is negative below 3
    levels = method.L or max(1, math.ceil((math.log(log_d / method.epsilon**2) + method.k1) / math.log(ratio)))
    horizon, warning = _horizon(problem, method, levels)
    ticks = math.ceil(horizon * ratio - 1e-6) or 1
    if math.log2(ticks * levels) + (levels - 1) * math.log2(ratio) >= 31:
        raise InputError(
            f"with L = {levels} and T = {ticks * gamma:g}, a path of the top level has over 2^31 steps. "
            "Raise epsilon, use a longer unit of time, or use the default method."
        )
    chances = gamma ** np.arange(levels) * (1 - gamma) / (1 - gamma**levels)
    samples = method.N or math.ceil(levels / chances[0] * ratio**levels - 1e-6)
    start = check_start("y0", method.y0, d)
    return Design(ratio=ratio, L=levels, N=samples, ticks=ticks, chances=chances, start=start, warning=warning)


def _horizon(problem: Problem, method: RandomizedMLMC, levels: int) -> tuple[float, str]:
    """T and any warning about it. It should let level 0 relax once and the top level twice, give or take a tenth."""
    relaxation = problem.scales.relaxation_time
    horizon = method.T or math.log(problem.model.dim) ** 2 / 2
    if horizon >= 0.9 * relaxation and levels * horizon >= 1.8 * relaxation:
        return horizon, ""
    longer = relaxation * max(2, 5 / levels)
    is_short = f"T = {horizon:.4g} is short for this model, whose relaxation time is about {relaxation:.4g}"
    if method.T is None:
        return longer, f"The paper's {is_short}, so T was lengthened to {longer:.4g}."
    warning = f"{is_short}: the estimate is biased toward the start. Try T = {longer:.4g}."
    warnings.warn(warning, AccuracyWarning, stacklevel=8)
    return horizon, warning
