"""Algorithm 1 of Blanchet, Chen, Glynn and Si: two-parameter randomized multilevel Monte Carlo."""

import dataclasses
import math
import warnings
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, first_fault, real, whole
from jaxrbm.estimators import iterations
from jaxrbm.estimators.errorbars import quantile_95
from jaxrbm.estimators.job import Estimator, Job, Kind
from jaxrbm.estimators.outputs import Outputs
from jaxrbm.estimators.problem import Problem, check_values
from jaxrbm.estimators.state import REACHED, LevelRow, Samples, State, Stop, Summary
from jaxrbm.execution.batch import Sampler
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.model.matrices import Staircase, Structure
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.schedule import NONE, Phase, Resolution, Schedule
from jaxrbm.shapes import Document, PerOutput

_WIDTH, _MOST_FOR_WIDTH = 64, 512  # paths in a CPU's batch, up to so many stations. The top level has a few dozen
_LEAST_TRIANGULAR, _BANDS = 128, 4  # stations from which a triangular factor pays, and its bands of rows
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
        ratio = 1 / float(self.gamma)
        if ratio < 1.5 or abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(
                f"1 / gamma must be an integer of at least 2, so that the grids nest, but gamma = "
                f"{checked['gamma']:g} gives {ratio:.6g}. Try gamma = 1 / {max(2, round(ratio))}."
            )
        checked["k1"] = real("k1", self.k1)
        checked["T"] = None if self.T is None else real("T", self.T, above=0)
        for name in ("L", "N", "iterations"):
            checked[name] = None if getattr(self, name) is None else whole(name, getattr(self, name))
        start = check_start("y0", self.y0)
        vars(self).update(checked, y0=tuple(start.tolist()) if start.ndim else start.item())


def check_start(name: str, start: Numbers, dim: int | None = None) -> np.ndarray:
    """A start in the orthant. With `dim`, it is broadcast to that length."""
    start = np.asarray(as_array(name, start), float)
    if start.ndim > 1 or (dim is not None and start.shape not in ((), (dim,))):
        raise InputError(f"{name} must be a number or have shape ({dim or 'd'},), but has shape {start.shape}")
    if (i := first_fault(~(np.isfinite(start) & (start >= 0)))) is not None:
        raise InputError(f"{name}[{i}] is {start.ravel()[i]:g}, and a start must be finite and at least 0")
    return start if dim is None else np.broadcast_to(start, (dim,))


class Design(NamedTuple):
    """The method with all that it left open filled in. L and N are the paper's, and T is `ticks` times gamma.

    Attributes:
        ratio: 1 / gamma.
        stratified: each level has its expected share of the samples and is averaged alone, as a plan needs.
        offset: f at the start, from which the paper's level 0 is a difference too.
        warning: what was wrong with T.
    """

    given: RandomizedMLMC
    ratio: int
    L: int
    N: int
    ticks: int
    chances: np.ndarray
    stratified: bool
    start: np.ndarray
    offset: PerOutput
    warning: str

    def step(self, m: int) -> float:
        return float(self.ratio) ** -(m + 1)

    @property
    def is_too_short(self) -> bool:
        return self.given.T is not None and bool(self.warning)


Run: TypeAlias = Job[Design]


def _horizon(problem: Problem, method: RandomizedMLMC, levels: int) -> tuple[float, str]:
    """T, which should let level 0 relax once and the top level twice, give or take a tenth; and any note on it."""
    relaxation = problem.scales.relaxation_time
    horizon = method.T or math.log(problem.model.dim) ** 2 / 2
    if horizon >= 0.9 * relaxation and levels * horizon >= 1.8 * relaxation:
        return horizon, ""
    longer = relaxation * max(2, 5 / levels)
    slow = f"T = {horizon:.4g} is short for this model, whose relaxation time is about {relaxation:.4g}"
    if method.T is None:
        return longer, f"The paper's {slow}, so T was lengthened to {longer:.4g}."
    note = f"{slow}: the estimate is biased toward the start. Try T = {longer:.4g}."
    warnings.warn(note, AccuracyWarning, stacklevel=6)
    return horizon, note


def _design(problem: Problem, method: RandomizedMLMC, stratified: bool) -> Design:
    d, ratio = problem.model.dim, round(1 / method.gamma)
    gamma, log_d = 1 / ratio, math.log(max(d, math.e))  # log log d is negative below 3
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
    offset = np.zeros(1) if stratified else problem.evaluate(start[:, None])[:, 0]
    check_values(offset[:, None], "at y0")
    return Design(method, ratio, levels, samples, ticks, chances, stratified, start, offset, warning)


def paper_job(problem: Problem, outputs: Outputs, method: RandomizedMLMC, stratified: bool) -> Run:
    """It samples the level M, groups the samples by level, and averages. `samples[m]` holds those with M = m."""
    if problem.observable.faces:
        raise InputError("the paper's method reads only the end of a path, so it cannot give rates of pushing")
    design, group = _design(problem, method, stratified), outputs.group
    if stratified:
        counts = np.maximum(np.ceil(design.N * design.chances / group), min(8, 2 * group)) * group
    else:
        counts = np.random.default_rng(problem.seed.tolist()).multinomial(design.N, design.chances)
    job, model = Job(problem, outputs, _PAPER, design), problem.convergence(problem.needs_order, warm=False)
    turns = [
        method.iterations or iterations.for_level(model, design.step(m), _lcp_limit(job, m), iterations.MOST)
        for m in range(design.L)
    ]
    job.restore(State([Samples(m, int(count)) for m, count in enumerate(counts)], iterations=turns))
    return job


def _equip(job: Run) -> tuple[Outputs, Sampler]:
    problem = job.problem
    sampler = job.asked.equip(problem.sampler(np.stack([job.method.start] * 2), ordered=problem.needs_order))
    if not problem.strategy.side_by_side:
        sampler.width = _WIDTH if problem.model.dim <= _MOST_FOR_WIDTH else _WIDTH // 2
        sampler.inputs = sampler.inputs._replace(dynamics=_with_cheaper_noise(problem), push_rates=None)
    return job.asked, sampler


def _with_cheaper_noise(problem: Problem) -> Dynamics:
    """The grid has no bridges that need a symmetric root, and a triangular one takes fewer operations."""
    dynamics, (d, columns) = problem.dynamics, problem.dynamics.factor.shape
    if problem.differentiated or isinstance(dynamics.factor, Structure) or not _LEAST_TRIANGULAR <= d == columns:
        return dynamics
    return dynamics._replace(factor=Staircase.like(dynamics.factor, _BANDS))


def _kind(job: Run, m: int) -> Kind:
    """The fine path runs for (m + 1) T. The coarse one joins it for the last m T, and f is read at the end."""
    design = job.method

    def resolution(m: int) -> Resolution:
        return Resolution.of(design.step(m), job.state.iterations[m], job.problem.scales.fastest)

    steps = (m + 1) * design.ticks * design.ratio**m
    blocks = math.ceil(steps / design.ratio)
    joins = blocks // (m + 1)
    edges = sorted({0, joins, blocks - 1, blocks})
    phases = (
        Phase(
            first=first,
            count=end - first,
            fine=resolution(m),
            coarse=resolution(m - 1) if first >= joins else None,
            start=NONE if first else 0,
            weights=(float(end == blocks), 0.0),
            idle=blocks * design.ratio - steps,
        )
        for first, end in zip(edges, edges[1:])
    )
    return Kind(Schedule(tuple(phases), design.ratio, grid=True), job.tally)


def _lcp_limit(job: Run, m: int) -> float:
    """A tenth of the relative error of the level's own grid."""
    return min(0.02, _GRID_BIAS * math.sqrt(job.method.step(m) / job.problem.scales.slowest) / 10)


def _lcp_errors(job: Run) -> dict[int, float]:
    return {
        m: iterations.relative_error(job.problem.scales, sums.missing / sums.count, job.method.step(m), count)
        for m, count in enumerate(job.state.iterations)
        if (sums := job.state.samples[m].sums)
    }


def _unbounded(job: Run) -> Stop | None:
    """Why nothing bounds the bias, if nothing does."""
    if not job.problem.scales.settled:
        return Stop("unsettled", "the model does not settle: in pilot runs, paths from two starts never met")
    for m, error in _lcp_errors(job).items():
        if error > _lcp_limit(job, m):
            count = job.state.iterations[m]
            return Stop("bias", f"{count} LCP iterations leave a relative error of {error:.2g} at level {m}")
    if job.method.is_too_short:
        return Stop("bias", "T is too short for this model to forget its start")
    if job.method.L == 1 or job.state.samples[-1].drawn < 2 or not all(s.drawn for s in job.state.samples):
        return Stop("bias", "the bias cannot be estimated without samples of a second level: lower epsilon")
    return None


def _decide(job: Run) -> Stop | None:
    state, epsilon = job.state, job.method.given.epsilon
    errors = {} if job.method.given.iterations else _lcp_errors(job)
    if outdated := iterations.raise_counts(state.iterations, errors, lambda m: _lcp_limit(job, m), iterations.MOST):
        for m in outdated:
            state.samples[m].restart(state.samples[m].target)
        job.kinds.clear()
        return None
    summary = job.summary()
    error = float(np.hypot(summary.stderr, summary.bias)[: job.problem.observable.size].max())
    missed = Stop("error", f"the root mean square error is about {error:.3g}, above epsilon = {epsilon:g}")
    return _unbounded(job) or (missed if error > epsilon else REACHED)


def _mean(job: Run, rows: list[LevelRow]) -> tuple[PerOutput, PerOutput]:
    """The estimate of the sum of the levels, and its variance."""
    counts, total = np.array([[job.state.samples[row.level].tally.count] for row in rows]), job.method.N
    means, variances = np.array([row.mean for row in rows]), np.array([row.variance for row in rows])
    if job.method.stratified or not job.is_supplied():
        return means.sum(axis=0), (variances / counts).sum(axis=0)
    # Algorithm 1 averages N samples of a level's difference over that level's chance.
    chances = job.method.chances[[row.level for row in rows], None]
    value = (counts * means / chances).sum(axis=0) / total
    square = (((counts - 1) * variances + counts * means**2) / chances**2).sum(axis=0) / total
    return value, np.maximum(square - value**2, 0) / (total - 1) if total > 1 else np.full_like(value, np.inf)


def _summary(job: Run) -> Summary | None:
    if not job.has_interval():
        return None
    design, samples, rows = job.method, job.state.samples, []
    for m, error in _lcp_errors(job).items():
        sums, path = samples[m].tally, (design.step(m), (m + 1) * design.ticks / design.ratio, job.state.iterations[m])
        gaussians = sums.paths * job.kind(m).schedule.steps * job.problem.normals
        rows.append(
            LevelRow(m, *path, error, sums.paths, sums.mean - design.offset * (m == 0), sums.variance, gaussians)
        )
    value, variance = _mean(job, rows)
    value, stderr = value + design.offset, np.sqrt(variance)
    # The grid's bias falls like the root of the step, so the last difference gives the rest.
    bias = np.abs(rows[-1].mean) / (math.sqrt(design.ratio) - 1) + (np.inf if _unbounded(job) else 0)
    bias += np.where(stderr > 0, 0, 3 / samples[0].target * job.outputs.unseen_jump(value))
    freedom = min(samples[row.level].tally.count for row in rows) - 1
    return Summary(value, stderr, bias, quantile_95(freedom) * stderr + bias, rows)


def _settings(job: Run) -> Document:
    design = job.method
    chosen = {"T": design.ticks / design.ratio, "L": design.L, "N": design.N}
    return {"method": "paper", **dataclasses.asdict(design.given), **chosen}


_PAPER = Estimator(
    equip=_equip,
    kind=_kind,
    decide=_decide,
    has_interval=lambda job: all(samples.drawn or not samples.target for samples in job.state.samples),
    summary=_summary,
    settings=_settings,
    notes=lambda job: [job.method.warning] if job.method.warning else [],
)
