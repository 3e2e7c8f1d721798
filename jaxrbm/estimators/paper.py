"""Algorithm 1 of Blanchet, Chen, Glynn and Si: two-parameter randomized multilevel Monte Carlo."""

import dataclasses
import math
import warnings

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, real, whole
from jaxrbm.estimators import sweep_counts
from jaxrbm.estimators.problem import Problem, check_values
from jaxrbm.estimators.sampling import LevelRow, Samples, SamplingJob, Summary, quantile_95, softness
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.paths.schedule import NONE, Phase, Resolution, Schedule
from jaxrbm.shapes import Document, PerOutput

_WIDEST = 64  # paths in a batch on a CPU: the top level has only a few dozen
_GRID_BIAS = 2 * 0.5826  # a barrier watched on a grid lowers a mean by this times sqrt(step / time scale)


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
    y0: Numbers = 0.0
    k1: float = -2.0
    iterations: int | None = None

    def __post_init__(self) -> None:
        checked: Document = {name: real(name, getattr(self, name), above=0) for name in ("epsilon", "gamma")}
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


def check_start(name: str, start: Numbers, dim: int | None = None) -> np.ndarray:
    """A start in the orthant. With `dim`, it is broadcast to that length."""
    start = np.asarray(as_array(name, start), float)
    if start.ndim > 1 or (dim is not None and start.shape not in ((), (dim,))):
        raise InputError(f"{name} must be a number or have shape ({dim or 'd'},), but has shape {start.shape}")
    for i in np.flatnonzero(~(np.isfinite(start) & (start >= 0)))[:1]:
        raise InputError(f"{name}[{i}] is {start.ravel()[i]:g}, and a start must be finite and at least 0")
    return start if dim is None else np.broadcast_to(start, (dim,))


class PaperJob(SamplingJob):
    """Samples the level M, groups the samples by level, and averages. `samples[m]` holds those with M = m.

    With `stratified`, each level has its expected share and is averaged alone, as a plan needs.
    The names L, N and T are the paper's; `ratio` is 1 / gamma, and T is `ticks` times gamma.
    """

    def __init__(self, problem: Problem, method: RandomizedMLMC, stratified: bool = False):
        super().__init__(problem)
        self.method, self.stratified = method, stratified
        if problem.observable.faces:
            raise InputError("the paper's method reads only the end of a path, so it cannot give rates of pushing")
        d, self.ratio = problem.model.dim, round(1 / method.gamma)
        gamma, log_d = 1 / self.ratio, math.log(max(d, math.e))  # log log d is negative below 3
        depth = (math.log(log_d) + 2 * math.log(1 / method.epsilon) + method.k1) / math.log(self.ratio)
        self.L = method.L or max(1, math.ceil(depth))
        self.horizon_note = ""
        self.ticks = math.ceil(self._horizon() * self.ratio - 1e-6) or 1
        if math.log2(self.ticks * self.L) + (self.L - 1) * math.log2(self.ratio) >= 31:
            raise InputError(
                f"with L = {self.L} and T = {self.ticks * gamma:g}, a path of the top level has over 2^31 steps. "
                "Raise epsilon, use a longer unit of time, or use the default method."
            )
        self.chances = gamma ** np.arange(self.L) * (1 - gamma) / (1 - gamma**self.L)
        self.N: int = method.N or math.ceil(self.L / self.chances[0] * self.ratio**self.L - 1e-6)
        if stratified:
            group = problem.group
            counts = np.maximum(np.ceil(self.N * self.chances / group), min(8, 2 * group)) * group
        else:
            counts = np.random.default_rng(problem.seed.tolist()).multinomial(self.N, self.chances)
        self.samples = [Samples(m, int(count)) for m, count in enumerate(counts)]
        start = check_start("y0", method.y0, d)
        # The paper's level 0 is a difference too, from f at the start.
        self.offset = np.zeros(1) if stratified else problem.evaluate(start[:, None])[:, 0]
        check_values(self.offset[:, None], "at y0")
        self.sampler = problem.sampler(np.stack([start, start]), ordered=problem.needs_order)
        if not problem.plan.side_by_side:
            self.sampler.width = min(max(problem.width, 32), _WIDEST)
        model = sweep_counts.SweepModel(problem.scales, problem.dynamics.spill, self.sampler.inputs.order, warm=False)
        self.iterations = [method.iterations or model.predict(self.step(m), self._allowed(m)) for m in range(self.L)]

    def _horizon(self) -> float:
        """T, which should let level 0 relax once and the top level twice, give or take a tenth."""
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
        return min(0.01, _GRID_BIAS * math.sqrt(self.step(m) / self.problem.scales.slowest) / 20)

    def _error(self, m: int) -> float:
        tally = self.samples[m].tally
        missing = tally.missing / tally.count
        return sweep_counts.relative_error(self.problem.scales, missing, self.step(m), self.iterations[m])

    def _resolution(self, m: int) -> Resolution:
        return Resolution(self.step(m), self.iterations[m], softness(self.step(m), self.problem.scales.fastest))

    def schedule(self, kind: int) -> Schedule:
        """The fine path runs for (m + 1) T. The coarse one joins it for the last m T, and f is read at the end."""
        m = kind
        steps = (m + 1) * self.ticks * self.ratio**m
        blocks = math.ceil(steps / self.ratio)
        joins = blocks // (m + 1)
        edges = sorted({0, joins, blocks - 1, blocks})
        phases = (
            Phase(
                first=first,
                count=end - first,
                fine=self._resolution(m),
                coarse=self._resolution(m - 1) if first >= joins else None,
                start=NONE if first else 0,
                weights=(float(end == blocks), 0.0),
                idle=blocks * self.ratio - steps,
            )
            for first, end in zip(edges, edges[1:])
        )
        return Schedule(tuple(phases), self.ratio, grid=True)

    def _unsolved(self) -> list[int]:
        """The levels whose LCP error is too large."""
        return [m for m, samples in enumerate(self.samples) if samples.drawn and self._error(m) > 2 * self._allowed(m)]

    def decide(self) -> None:
        again = [m for m in self._unsolved() if not self.method.iterations and self.iterations[m] < sweep_counts.MOST]
        for m in again:
            self.iterations[m] = sweep_counts.increase(self.iterations[m], self._error(m), self._allowed(m))
        for level in {n for m in again for n in (m, m + 1) if n < self.L}:
            self.samples[level].restart(self.samples[level].target)
        if not again:
            self.done = True
            self.reason = self._shortfall()

    def _shortfall(self) -> str:
        summary = self.summary()
        assert summary is not None
        if not self.problem.scales.settled:
            return "the model does not settle: in pilot runs, paths from two starts never met"
        for m in self._unsolved():
            return f"{self.iterations[m]} LCP iterations leave a relative error of {self._error(m):.2g} at level {m}"
        if self.method.T is not None and self.horizon_note:
            return "T is too short for this model to forget its start"
        if self.L == 1 or self.samples[-1].drawn < 2:
            return "the bias cannot be estimated without samples of a second level: lower epsilon"
        error = float(np.hypot(summary.stderr, summary.bias)[: self.problem.observable.size].max())
        if error > self.method.epsilon:
            return f"the root mean square error is about {error:.3g}, above epsilon = {self.method.epsilon:g}"
        return ""

    def has_interval(self) -> bool:
        return all(samples.drawn or not samples.target for samples in self.samples)

    def _row(self, m: int) -> LevelRow:
        tally = self.samples[m].tally
        return LevelRow(
            level=m,
            step=self.step(m),
            horizon=(m + 1) * self.ticks / self.ratio,
            iterations=self.iterations[m],
            residual=self._error(m),
            samples=tally.paths,
            mean=tally.mean - (self.offset if m == 0 else 0),
            variance=tally.variance,
            gaussians=tally.paths * self.schedule(m).steps * self.problem.normals,
        )

    def _mean(self, rows: list[LevelRow]) -> tuple[PerOutput, PerOutput]:
        """The estimate of the sum of the levels, and its variance."""
        counts = np.array([[self.samples[row.level].tally.count] for row in rows])
        means, variances = np.array([row.mean for row in rows]), np.array([row.variance for row in rows])
        if self.stratified or not self.is_supplied():
            return means.sum(axis=0), (variances / counts).sum(axis=0)
        # Algorithm 1 averages N samples of a level's difference over that level's chance.
        chances = self.chances[[row.level for row in rows], None]
        value = (counts * means / chances).sum(axis=0) / self.N
        square = (((counts - 1) * variances + counts * means**2) / chances**2).sum(axis=0) / self.N
        return value, np.maximum(square - value**2, 0) / (self.N - 1) if self.N > 1 else np.full_like(value, np.inf)

    def summary(self) -> Summary | None:
        if not self.has_interval():
            return None
        rows = [self._row(m) for m, samples in enumerate(self.samples) if samples.drawn]
        value, variance = self._mean(rows)
        value, stderr = value + self.offset, np.sqrt(variance)
        # The grid's bias falls like the root of the step, so the last difference gives the rest.
        bias = np.abs(rows[-1].mean) / (math.sqrt(self.ratio) - 1)
        bias += np.where(stderr > 0, 0, 3 / self.samples[0].target * self.problem.unseen_jump(value))
        if (
            self.L == 1
            or len(rows) < self.L
            or not self.problem.scales.settled
            or self._unsolved()
            or (self.method.T is not None and self.horizon_note)
        ):
            bias += np.inf
        freedom = min(self.samples[row.level].tally.count for row in rows) - 1
        return Summary(value, stderr, bias, quantile_95(freedom) * stderr + bias, rows)

    def notes(self) -> list[str]:
        return [self.horizon_note] if self.horizon_note else []

    def settings(self) -> Document:
        chosen = {"T": self.ticks / self.ratio, "L": self.L, "N": self.N}
        return {"method": "paper"} | dataclasses.asdict(self.method) | chosen

    def state(self) -> Document:
        return super().state() | {"iterations": list(self.iterations)}

    def restore(self, state: Document) -> None:
        super().restore(state)
        self.iterations = list(state["iterations"])
