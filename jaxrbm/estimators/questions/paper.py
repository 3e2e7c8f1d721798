"""Algorithm 1 of Blanchet, Chen, Glynn and Si: two-parameter randomized multilevel Monte Carlo."""

import dataclasses
import functools
import math

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.errorbars import quantile_95, skew_length
from jaxrbm.estimators.controller.question import Equipment, Request, StoredQuestion
from jaxrbm.estimators.controller.state import JobState, LevelRow, Samples, Summary
from jaxrbm.estimators.methods import RandomizedMLMC
from jaxrbm.estimators.problems import iterations
from jaxrbm.estimators.problems.trial_states import check_values
from jaxrbm.estimators.questions.paper_design import design_of
from jaxrbm.estimators.samples.summing import SampleKind, tally_of
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.model.matrices import Staircase, Structure
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.schedule import NONE, Phase, Resolution, Schedule
from jaxrbm.shapes import Document, PerOutput, Stored

_WIDTH = 64  # paths in a CPU's batch. The top level has only a few dozen
_MOST_FOR_WIDTH = 512  # stations, beyond which a batch has half as many
_LEAST_TRIANGULAR = 128  # stations from which a triangular factor pays
_BANDS = 4  # of that factor's rows
_GRID_BIAS = 2 * 0.5826  # a barrier watched on a grid lowers a mean by this times sqrt(step / time scale)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperState(JobState):
    """The state of Algorithm 1. `samples[m]` are those of level m, and `iterations[m]` is its LCP's count."""

    iterations: tuple[int, ...]

    def to_dict(self) -> Document:
        return super().to_dict() | {"iterations": self.iterations}


class PaperMethod(StoredQuestion[PaperState]):
    """The steady state by the paper's method. It draws a level for each sample, and groups the samples by level.

    Attributes:
        is_stratified: each level has its expected share of the samples and is averaged alone, as a derivative needs.
        offset: f at the start, from which the paper's level 0 is a difference too. It is 0 if stratified.
    """

    def __init__(self, request: Request):
        super().__init__(request)
        if self.problem.observable.faces:
            raise InputError("the paper's method reads only the end of a path, so it cannot give rates of pushing")
        assert isinstance(request.method, RandomizedMLMC)
        self.method = request.method
        self.design = design_of(self.problem, self.method)
        self.is_stratified = self.problem.differentiated
        self.offset = np.zeros(1) if self.is_stratified else self.problem.evaluate(self.design.start[:, None])[:, 0]
        check_values(self.offset[:, None], "at y0")
        self._kinds: dict[tuple[int, ...], SampleKind] = {}

    @classmethod
    def serves(cls, request: Request) -> bool:
        return isinstance(request.method, RandomizedMLMC)

    def identity_settings(self) -> tuple[object, ...]:
        tolerance = (np.asarray(setting, float).tolist() for setting in (self.request.rtol, self.request.atol))
        return dataclasses.asdict(self.method), *tolerance

    def restored(self, stored: Stored) -> PaperState:
        return PaperState(**JobState.fields_from(stored), iterations=tuple(stored["iterations"]))

    # The samples.

    def begin(self) -> PaperState:
        """The state that asks for all N samples, dealt to the levels, with a predicted count of iterations for each."""
        design = self.design
        if self.is_stratified:
            group = self.request.outputs.group
            paths = group * np.maximum(np.ceil(design.N * design.chances / group), min(8, 2 * group))
        else:
            paths = np.random.default_rng(self.problem.seed.tolist()).multinomial(design.N, design.chances)
        convergence = self.problem.convergence(self.problem.needs_order, warm=False)
        counts = tuple(
            self.method.iterations
            or iterations.for_level(convergence, design.step(level), self._lcp_limit(level), iterations.MOST)
            for level in range(design.L)
        )
        samples = tuple(Samples(stream=level, target=int(paths[level])) for level in range(design.L))
        return PaperState(samples=samples, iterations=counts)

    def equipment(self, state: PaperState) -> Equipment:
        return self._equipment

    @functools.cached_property
    def _equipment(self) -> Equipment:
        """The outputs, and a sampler from y0. On a CPU its batches are narrow, since the top level has few paths."""
        problem = self.problem
        outputs = self.request.outputs
        sampler = outputs.equip(problem.sampler(np.stack([self.design.start] * 2), ordered=problem.needs_order))
        if not problem.strategy.side_by_side:
            width = _WIDTH if problem.model.dim <= _MOST_FOR_WIDTH else _WIDTH // 2
            inputs = sampler.inputs._replace(dynamics=self._with_cheaper_noise(), push_rates=None)
            sampler = dataclasses.replace(sampler, width=width, inputs=inputs)
        return Equipment(outputs, sampler)

    def _with_cheaper_noise(self) -> Dynamics:
        """The dynamics with a triangular factor, if that pays. The grid has no bridges that need a symmetric one."""
        dynamics = self.problem.dynamics
        d, columns = dynamics.factor.shape
        if (
            self.problem.differentiated
            or isinstance(dynamics.factor, Structure)
            or d != columns
            or d < _LEAST_TRIANGULAR
        ):
            return dynamics
        return dynamics._replace(factor=Staircase.like(dynamics.factor, _BANDS))

    def kind(self, state: PaperState, number: int) -> SampleKind:
        counts = state.iterations[: number + 1]
        if counts not in self._kinds:
            tally = functools.partial(tally_of, self.problem, self.request.outputs)
            self._kinds[counts] = SampleKind(self._schedule(number, counts), tally)
        return self._kinds[counts]

    def _schedule(self, level: int, counts: tuple[int, ...]) -> Schedule:
        """A sample of level m. Its fine path runs for (m + 1) T, and its coarse one joins for the last m T."""
        design = self.design

        def resolution(level: int) -> Resolution:
            return Resolution.of(design.step(level), counts[level], self.problem.scales.fastest)

        steps = (level + 1) * design.ticks * design.ratio**level
        blocks = math.ceil(steps / design.ratio)
        coarse_joins = blocks // (level + 1)
        edges = sorted({0, coarse_joins, blocks - 1, blocks})
        phases = tuple(
            Phase(
                first=first,
                count=end - first,
                fine=resolution(level),
                coarse=resolution(level - 1) if first >= coarse_joins else None,
                start=NONE if first else 0,
                weights=(float(end == blocks), 0.0),
                idle=blocks * design.ratio - steps,
            )
            for first, end in zip(edges, edges[1:])
        )
        return Schedule(phases, design.ratio, grid=True)

    # The decisions.

    def _lcp_limit(self, level: int) -> float:
        """The relative error that a level's iterations may leave: a tenth of that of its own grid."""
        return min(0.02, _GRID_BIAS * math.sqrt(self.design.step(level) / self.problem.scales.slowest) / 10)

    def _lcp_errors(self, state: PaperState) -> dict[int, float]:
        """The relative error that the iterations leave, at each level that has samples."""
        errors = {}
        for level, (samples, count) in enumerate(zip(state.samples, state.iterations)):
            if samples.sums is not None:
                missing = samples.sums.missing / samples.sums.count
                error = iterations.relative_error(self.problem.scales, missing, self.design.step(level), count)
                errors[level] = float(error)
        return errors

    def decide(self, state: PaperState) -> PaperState:
        """Draw again the levels whose iterations were too few. Otherwise stop, since N is fixed."""
        errors = {} if self.method.iterations else self._lcp_errors(state)
        counts, outdated = iterations.raised_counts(state.iterations, errors, self._lcp_limit, iterations.MOST)
        if outdated:
            samples = list(state.samples)
            for level in outdated:
                samples[level] = samples[level].restarted(samples[level].target)
            return dataclasses.replace(state, samples=tuple(samples), iterations=counts)
        return state.stopped(self._unbounded_bias(state) or self._verdict(state))

    def _unbounded_bias(self, state: PaperState) -> Stop | None:
        """Why nothing bounds the bias, if nothing does."""
        if not self.problem.scales.settled:
            return Stop(Cause.UNSETTLED, "the model does not settle: in pilot runs, paths from two starts never met")
        for level, error in self._lcp_errors(state).items():
            if error > self._lcp_limit(level):
                count = state.iterations[level]
                return Stop(
                    Cause.BIAS, f"{count} LCP iterations leave a relative error of {error:.2g} at level {level}"
                )
        if self.method.T is not None and self.design.warning:
            return Stop(Cause.BIAS, "T is too short for this model to forget its start")
        has_all_levels = all(samples.drawn for samples in state.samples) and state.samples[-1].drawn >= 2
        if self.design.L == 1 or not has_all_levels:
            return Stop(Cause.BIAS, "the bias cannot be estimated without samples of a second level: lower epsilon")
        return None

    def _verdict(self, state: PaperState) -> Stop:
        """Whether the root mean square error of f's own outputs is within epsilon."""
        summary = self._summary(state)
        likely_bias = summary.bias - self._doubt_of_grid_bias(state)
        error = float(np.hypot(summary.stderr, likely_bias)[: self.problem.observable.size].max())
        epsilon = self.method.epsilon
        if not error <= epsilon:  # which holds for NaN too
            return Stop(
                Cause.INACCURATE, f"the root mean square error is about {error:.3g}, above epsilon = {epsilon:g}"
            )
        return REACHED

    def has_interval(self, state: PaperState) -> bool:
        return all(samples.drawn or not samples.target for samples in state.samples)

    # The result.

    def summary(self, state: PaperState) -> Summary | None:
        return self._summary(state) if self.has_interval(state) else None

    def _summary(self, state: PaperState) -> Summary:
        """The estimate of a state in which every level that was asked for has begun."""
        rows = [self._row(state, level, error) for level, error in self._lcp_errors(state).items()]
        counts = np.array([state.samples[row.level].tally.count for row in rows])
        total, variance = self._sum_of_levels(rows, counts[:, None], state.is_supplied)
        value = total + self.offset
        stderr = np.sqrt(variance)
        grid_bias = self._beyond_last_level(np.abs(rows[-1].mean)) + self._doubt_of_grid_bias(state)
        bias = grid_bias + self._share_left_by_start() * np.abs(total)
        if self._unbounded_bias(state):
            bias = bias + np.inf
        # An output that never varied gets the room of the rule of three.
        bias = bias + np.where(stderr > 0, 0, 3 / state.samples[0].target * self.request.outputs.unseen_jump(value))
        sampling = quantile_95(counts.min() - 1) * stderr + self._room_for_skew(state)
        return Summary(value, stderr, bias, sampling + bias, rows)

    def _room_for_skew(self, state: PaperState) -> PerOutput:
        """What two more of the rare, large samples would add, at the level where that is most."""
        tallies = [samples.tally for samples in state.samples if samples.drawn]
        return np.asarray(np.max([2 * skew_length(tally) / tally.count for tally in tallies], axis=0))

    def _beyond_last_level(self, difference: PerOutput) -> PerOutput:
        """What finer levels would add to the last one's difference. A grid's bias falls like the root of its step."""
        return np.asarray(difference / (math.sqrt(self.design.ratio) - 1))

    def _doubt_of_grid_bias(self, state: PaperState) -> PerOutput:
        """How much larger the grid's bias may be than the last level's few samples show."""
        last = [samples.tally for samples in state.samples if samples.drawn][-1]
        return self._beyond_last_level(quantile_95(last.count - 1) * np.sqrt(last.variance / last.count))

    def _share_left_by_start(self) -> float:
        """The share of the way from the start to the steady state that the top level's paths have yet to go.

        It is that of the mean of one queue from 0, with the model's relaxation time (Abate and Whitt, 1987).
        """
        root = math.sqrt(2 * self.design.horizon(self.design.L - 1) / self.problem.scales.relaxation_time)
        density = math.exp(-(root**2) / 2) / math.sqrt(2 * math.pi)
        return max((1 + root**2) * math.erfc(root / math.sqrt(2)) - 2 * root * density, 0.0)

    def _row(self, state: PaperState, level: int, lcp_error: float) -> LevelRow:
        """A level's figures. Level 0's mean is a difference from f at the start, as in the paper."""
        sums = state.samples[level].tally
        return LevelRow(
            level=level,
            step=self.design.step(level),
            horizon=self.design.horizon(level),
            iterations=state.iterations[level],
            residual=lcp_error,
            samples=sums.paths,
            mean=sums.mean - self.offset if level == 0 else sums.mean,
            variance=sums.variance,
            gaussians=sums.paths * self.kind(state, level).schedule.steps * self.problem.normals,
        )

    def _sum_of_levels(self, rows: list[LevelRow], counts: np.ndarray, is_whole: bool) -> tuple[PerOutput, PerOutput]:
        """The estimate of the sum of the levels' means, and its variance. `is_whole` says that all N samples are in."""
        means = np.array([row.mean for row in rows])
        variances = np.array([row.variance for row in rows])
        if self.is_stratified or not is_whole:
            return means.sum(axis=0), (variances / counts).sum(axis=0)
        # Algorithm 1 averages N samples of a level's difference over that level's chance.
        samples = self.design.N
        chances = self.design.chances[[row.level for row in rows], None]
        mean = (counts * means / chances).sum(axis=0) / samples
        if samples == 1:
            return mean, np.full_like(mean, np.inf)
        mean_square = (((counts - 1) * variances + counts * means**2) / chances**2).sum(axis=0) / samples
        return mean, np.maximum(mean_square - mean**2, 0) / (samples - 1)

    def settings(self, state: PaperState) -> Document:
        chosen = {"T": self.design.horizon(0), "L": self.design.L, "N": self.design.N}
        return {"method": "paper", **dataclasses.asdict(self.method), **chosen}

    def notes(self) -> list[str]:
        return [self.design.warning] if self.design.warning else []
