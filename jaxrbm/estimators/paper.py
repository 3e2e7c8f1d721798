"""Algorithm 1 of Blanchet, Chen, Glynn and Si: two-parameter randomized multilevel Monte Carlo."""

import dataclasses
import math
import warnings
from typing import Any

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, real, whole
from jaxrbm.estimators import iterations
from jaxrbm.estimators.problem import Problem, check_values
from jaxrbm.estimators.streams import Sampling, Stream, Summary, quantile_95, softness
from jaxrbm.model.arrays import as_array
from jaxrbm.paths.phases import Kernel, Phase


@dataclasses.dataclass(frozen=True)
class RandomizedMLMC:
    """The paper's estimator. What is left out takes the value of the paper's experiments.

    Args:
        epsilon: the target root mean square error, in the unit of f.
        gamma: the ratio of the steps of neighbouring levels. Its inverse is an integer.
        T: the horizon that each level adds, log(d)^2 / 2, rounded up to a multiple of gamma. The
            default is lengthened for a model that relaxes slowly.
        L: the number of levels, (log log d + 2 log(1 / epsilon) + k1) / log(1 / gamma), rounded up.
        N: the number of samples, L / (K gamma^L) with K = (1 - gamma) / (1 - gamma^L), rounded up.
        y0: the start, a number or one for each station.
        k1: the constant in L.
        iterations: LCP iterations in a step, by default chosen from the model and checked.
    """

    epsilon: float = 0.01
    gamma: float = 0.05
    _: dataclasses.KW_ONLY
    T: float | None = None
    L: int | None = None
    N: int | None = None
    y0: Any = 0.0
    k1: float = -2.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {name: real(name, getattr(self, name), above=0) for name in ("epsilon", "gamma")}
        ratio = 1 / checked["gamma"]
        if ratio < 1.5 or abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(
                f"1 / gamma must be an integer of at least 2, so that the grids nest, but gamma = "
                f"{checked['gamma']:g} gives {ratio:.6g}. Try gamma = 1 / {max(2, round(ratio))}."
            )
        checked["k1"] = real("k1", self.k1)
        checked["T"] = None if self.T is None else real("T", self.T, above=0)
        for name in ("L", "N", "iterations"):
            checked[name] = None if getattr(self, name) is None else whole(name, getattr(self, name))
        checked["y0"] = check_start("y0", self.y0).tolist()
        checked["y0"] = tuple(checked["y0"]) if isinstance(checked["y0"], list) else checked["y0"]
        vars(self).update(checked)


def check_start(name: str, start: Any, dim: int | None = None) -> np.ndarray:
    """A start in the orthant. With `dim`, it is broadcast to that length."""
    start = np.asarray(as_array(name, start), float)
    if start.ndim > 1 or (dim is not None and start.shape not in ((), (dim,))):
        raise InputError(f"{name} must be a number or have shape ({dim or 'd'},), but has shape {start.shape}")
    for i in np.flatnonzero(~(np.isfinite(start) & (start >= 0)))[:1]:
        raise InputError(f"{name}[{i}] is {start.ravel()[i]:g}, and a start must be finite and at least 0")
    return start if dim is None else np.broadcast_to(start, (dim,))


class PaperJob(Sampling):
    """Samples M, groups the samples by level, and averages. Stream m holds those with M = m.

    With `stratified`, each level has its expected share and is averaged alone, as a plan needs.
    """

    def __init__(self, problem: Problem, method: RandomizedMLMC, stratified: bool = False):
        super().__init__(problem)
        self.method, self.stratified = method, stratified
        d, self.ratio = problem.model.dim, round(1 / method.gamma)
        gamma, log_d = 1 / self.ratio, math.log(max(d, math.e))  # log log d is negative below 3
        self.L = method.L or max(
            1,
            math.ceil((math.log(log_d) + 2 * math.log(1 / method.epsilon) + method.k1) / math.log(self.ratio)),
        )
        self.horizon_note = ""
        self.ticks = math.ceil(self._horizon() * self.ratio - 1e-6) or 1
        if math.log2(self.ticks * self.L) + (self.L - 1) * math.log2(self.ratio) >= 31:
            raise InputError(
                f"with L = {self.L} and T = {self.ticks * gamma:g}, a path of the top level has over 2^31 steps. "
                "Raise epsilon, use a longer unit of time, or use the default method."
            )
        self.chances = gamma ** np.arange(self.L) * (1 - gamma) / (1 - gamma**self.L)
        self.N = method.N or math.ceil(self.L / self.chances[0] * self.ratio**self.L - 1e-6)
        if stratified:
            group = problem.chains_per_sample
            counts = np.maximum(np.ceil(self.N * self.chances / group), min(8, 2 * group)) * group
        else:
            counts = np.random.default_rng(problem.words.tolist()).multinomial(self.N, self.chances)
        self.streams = [Stream(m, int(count)) for m, count in enumerate(counts)]
        self.start = check_start("y0", method.y0, d)
        self.offset = 0.0 if stratified else problem.evaluate(self.start[:, None])[:, 0]
        check_values(np.reshape(self.offset, (-1, 1)), "at y0")
        self.source = problem.source(self.start, self.start, min(problem.width, 64))
        self.iterations = [
            method.iterations or iterations.predict(problem.scales, problem.spill, self.step(m), self._allowed(m))
            for m in range(self.L)
        ]

    def _horizon(self) -> float:
        relaxation = self.problem.scales.relaxation_time
        horizon = self.method.T or math.log(self.problem.model.dim) ** 2 / 2
        if horizon >= 0.9 * relaxation and self.L * horizon >= 1.8 * relaxation:
            return horizon
        longer = relaxation * max(2, 5 / self.L)
        slow = f"T = {horizon:.4g} is short for this model, whose relaxation time is about {relaxation:.4g}"
        if self.method.T is None:
            self.horizon_note = f"The paper's {slow}, so T was lengthened to {longer:.4g}."
            return longer
        self.horizon_note = f"{slow}: the estimate is biased toward the start. Try T = {longer:.4g}."
        warnings.warn(self.horizon_note, AccuracyWarning, stacklevel=5)
        return horizon

    def step(self, m: int) -> float:
        return float(self.ratio) ** -(m + 1)

    def _allowed(self, m: int) -> float:
        """The LCP error that level m may have: a twentieth of the relative error of its own grid."""
        return min(0.01, 0.05 * 1.1652 * math.sqrt(self.step(m) / self.problem.scales.slowest))

    def _error(self, m: int) -> float:
        missing = self.streams[m].mean("missing")
        return iterations.relative_error(self.problem.scales, missing, self.step(m), self.iterations[m])

    def phases(self, index: int) -> tuple[Phase, ...]:
        m, fastest = index, self.problem.scales.fastest
        steps = (m + 1) * self.ticks * self.ratio**m
        count = -(-steps // self.ratio)
        shared: dict[str, Any] = {
            "step": self.step(m),
            "iterations": (self.iterations[m], self.iterations[max(m - 1, 0)]),
            "softness": (softness(self.step(m), fastest), softness(self.step(m - 1), fastest)),
            "join": count // (m + 1),
        }
        return (
            Phase(Kernel("grid", self.ratio), 0, count, start=0, idle=count * self.ratio - steps, **shared),
            Phase(Kernel("look", 0), count, 1, weights=(1.0, 0.0), **shared),
        )

    def _unsolved(self) -> list[int]:
        return [m for m, s in enumerate(self.streams) if s.drawn and self._error(m) > 2 * self._allowed(m)]

    def decide(self) -> None:
        again = [m for m in self._unsolved() if not self.method.iterations and self.iterations[m] < iterations.MOST]
        for m in again:
            self.iterations[m] = iterations.increase(self.iterations[m], self._error(m), self._allowed(m))
        for level in {n for m in again for n in (m, m + 1) if n < self.L}:
            self.streams[level].restart(self.streams[level].target)
        if not again:
            self.done, self.reason = True, self._shortfall()

    def _shortfall(self) -> str:
        summary = self.summary()
        assert summary is not None
        for m in self._unsolved():
            return f"{self.iterations[m]} LCP iterations leave a relative error of {self._error(m):.2g} at level {m}"
        if self.method.T is not None and self.horizon_note:
            return "T is too short for this model to forget its start"
        if self.L == 1 or self.streams[-1].drawn < 2:
            return "the bias cannot be estimated without samples of a second level: lower epsilon"
        error = float(np.hypot(summary.stderr, summary.bias)[: self.problem.observable.size].max())
        if error > self.method.epsilon:
            return f"the root mean square error is about {error:.3g}, above epsilon = {self.method.epsilon:g}"
        return ""

    def has_interval(self) -> bool:
        return all(stream.drawn or not stream.target for stream in self.streams)

    def summary(self) -> Summary | None:
        if not self.has_interval():
            return None
        drawn = [(m, stream) for m, stream in enumerate(self.streams) if stream.drawn]
        means = [stream.mean("x") - (self.offset if m == 0 else 0) for m, stream in drawn]
        variances = [stream.variance("x") for _, stream in drawn]
        counts = [stream.tally["n"] for _, stream in drawn]
        value: Any
        if self.stratified or any(stream.drawn < stream.target for stream in self.streams):
            value, variance = sum(means), sum(v / n for v, n in zip(variances, counts))
        else:
            terms = list(zip((self.chances[m] for m, _ in drawn), counts, means, variances))
            value = sum(n * mean / p for p, n, mean, _ in terms) / self.N
            square = sum(((n - 1) * v + n * mean**2) / p**2 for p, n, mean, v in terms) / self.N
            variance = np.maximum(square - value**2, 0) / (self.N - 1) if self.N > 1 else np.inf + 0 * value
        value, stderr = value + self.offset, np.sqrt(variance)
        # The grid's bias falls like the root of the step, so the last difference gives the rest.
        bias = np.abs(means[-1]) / (math.sqrt(self.ratio) - 1) + (0 if self.L > 1 and len(drawn) == self.L else np.inf)
        bias = bias + np.where(stderr > 0, 0, 3 / self.streams[0].target * self.problem.unseen_jump(value))
        if self._unsolved() or (self.method.T is not None and self.horizon_note):
            bias = bias + np.inf
        rows = [
            {"level": m, "step": self.step(m), "horizon": (m + 1) * self.ticks / self.ratio}
            | {"iterations": self.iterations[m], "residual": self._error(m), "samples": stream.drawn}
            | {"mean": mean, "variance": v, "gaussians": stream.drawn * self.steps(m) * self.problem.normals}
            for (m, stream), mean, v in zip(drawn, means, variances)
        ]
        return Summary(value, stderr, bias, quantile_95(min(counts) - 1) * stderr + bias, rows)

    def notes(self) -> list[str]:
        return [self.horizon_note] if self.horizon_note else []

    def settings(self) -> dict[str, Any]:
        chosen = {"T": self.ticks / self.ratio, "L": self.L, "N": self.N}
        return {"method": "paper"} | dataclasses.asdict(self.method) | chosen

    def state(self) -> dict[str, Any]:
        return super().state() | {"iterations": list(self.iterations)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.iterations = list(state["iterations"])
