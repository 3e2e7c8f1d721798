"""The default estimator's controller: it deepens, lengthens and samples until the interval is narrow."""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrbm.estimators import controls, iterations
from jaxrbm.estimators.allocation import cheapest_counts, level_pays, ratio, room_for_noise
from jaxrbm.estimators.errorbars import ErrorBars, remembers_start
from jaxrbm.estimators.ladder import MOST_LEVELS, AdaptiveMLMC, Ladder
from jaxrbm.estimators.problem import Problem, slopes
from jaxrbm.estimators.streams import Sampling, Stream, Summary
from jaxrbm.execution.tasks import Draws, Tally
from jaxrbm.paths.blocks import RATIO
from jaxrbm.paths.phases import Phase

# The shares of the tolerance at which a bias is reduced. Their sum leaves room for sampling error.
_STEP_SHARE, _SETTLE_SHARE, _START_SHARE, _LCP_SHARE = 0.4, 0.15, 0.1, 0.15
_SEARCH_WORK = 2e8  # station-steps spent looking for an output that has never varied
_SMALL_WORK = 5e6
_FIRST_ACCURACY = 2e-3  # relative; a tighter tolerance is approached in stages
_MOST_CHAINS = 2**31


class AdaptiveJob(Sampling):
    """Stream 0 compares two starts, and stream l + 1 holds level l."""

    def __init__(self, problem: Problem, method: AdaptiveMLMC, rtol: float, atol: Any):
        super().__init__(problem)
        self.method, self.rtol, self.atol = method, rtol, atol
        scales = problem.scales
        wanted = method.control_variates and problem.chains_per_sample == 1
        self.slopes = slopes(problem) if wanted and not problem.is_identity else None
        self.controlled = wanted and (problem.is_identity or self.slopes is not None)
        self.source = problem.source(0 * scales.sizes, 3 * scales.sizes, problem.width, self.controlled)
        # The relative accuracy now in sight.
        self.accuracy = float(np.clip(rtol + np.min(atol) / max(scales.sizes.max(), 1e-300), _FIRST_ACCURACY, 0.05))
        # Coarser first steps would give levels whose differences are as noisy as a path.
        step = min(scales.slowest / (4 if self.accuracy > 0.025 else 8), float(scales.own_times.max()) / 2)
        burn_in = method.burn_in or 4 * scales.relaxation_time
        self.ladder = Ladder(method.step or step, burn_in, method.horizon, scales.fastest, [], [])
        self.least = max(problem.least_samples * problem.chains_per_sample, problem.width)
        self.streams = [Stream(255, self.least)]
        self.expected = 0.0
        self._phases: dict[int, Any] = {}
        self.latest: Summary | None = None
        self._add_level()
        if self.remaining() < _SMALL_WORK:  # too little is at stake to wait for the first level's checks
            self._add_needed_levels(3)

    def phases(self, index: int) -> tuple[Phase, ...]:
        ladder = self.ladder
        key = (ladder.burn_in, tuple(ladder.iterations[: index or 1]), tuple(ladder.settles[:index]))
        if self._phases.get(index, (None,))[0] != key:  # the controller asks for them often
            self._phases[index] = key, ladder.phases(index - 1, self.controlled) if index else ladder.start_phases()
        return self._phases[index][1]

    def summariser(self, index: int) -> Callable[[Draws], Tally]:
        return functools.partial(_summarise, self.problem, self.slopes, self.controlled and index == 1, index == 0)

    def _least(self, level: int) -> int:
        return max(self.least, 64) if level == 0 else self.least

    def _add_level(self) -> None:
        level, problem = len(self.ladder.iterations), self.problem
        count = self.method.iterations
        if count is None:
            count = iterations.predict(problem.scales, problem.spill, self.ladder.step_of(level), self._lcp_aim(level))
            if level and self.streams[level].drawn and self._lcp_error(level - 1) > 0:
                # Stations that meet the boundary together need more than predicted. The level before shows it.
                shown = iterations.rescale(self.ladder.iterations[-1], self._lcp_error(level - 1), self._lcp_aim(level))
                count = max(count, int(0.6 * shown))
        self.ladder.add_level(count)
        self.streams.append(Stream(level, self._least(level)))

    def _add_needed_levels(self, most: int) -> bool:
        missing = min(self.method.levels or self.ladder.needed_levels, most) - len(self.ladder.iterations)
        for _ in range(missing):
            self._add_level()
        return missing > 0

    def _deepen(self) -> bool:
        if self.method.levels or len(self.ladder.iterations) >= MOST_LEVELS:
            return False
        self._add_level()
        return True

    def _restart(self, levels: Any) -> None:
        for level in levels:
            if level < len(self.ladder.iterations) and self.streams[level + 1].drawn:
                self.streams[level + 1].restart(self._least(level))
        if 0 in levels:
            self.streams[0].restart(self.least)

    def _lcp_limit(self, level: int) -> float:
        """A level's LCP error cancels against the next level's, so only the last two must be tiny."""
        last = max(len(self.ladder.iterations), self.method.levels or self.ladder.needed_levels) - 1
        return min(0.02, max(1e-5, _LCP_SHARE / 2 * self.accuracy * 4.0 ** (last - level) / self.problem.lcp_gain))

    def _lcp_aim(self, level: int) -> float:
        return self._lcp_limit(level) / 2

    def _lcp_error(self, level: int) -> float:
        missing, step = self.streams[level + 1].mean("missing"), self.ladder.step_of(level)
        return iterations.relative_error(self.problem.scales, missing, step, self.ladder.iterations[level])

    def _iterate_more(self) -> bool:
        """Raise the iterations of levels whose residual is too large. Says whether there were any."""
        counts = self.ladder.iterations
        short = [
            level
            for level, count in enumerate(counts)
            if self.streams[level + 1].drawn
            and count < iterations.MOST
            and self._lcp_error(level) > self._lcp_limit(level)
        ]
        if self.method.iterations or not short:
            return False
        for level in short:
            counts[level] = iterations.increase(counts[level], self._lcp_error(level), self._lcp_aim(level))
        self._restart({n for level in short for n in (level, level + 1)})
        return True

    def _burn_longer(self) -> bool:
        if self.method.burn_in is not None or self.ladder.burn_in > 2**24 * self.ladder.step:
            return False
        self.ladder.burn_in *= 2
        if len(self.ladder.settles) == 1:
            self.ladder.settles[0] *= 2
        self._restart([0])
        return True

    def _settle_longer(self, bars: ErrorBars, tolerance: np.ndarray) -> bool:
        level = 1 + int(np.argmax([ratio(part.firm, tolerance).max() for part in bars.settle_parts]))
        settles = self.ladder.settles
        if self.ladder.is_cut(level + 1):
            settles[level + 1] = min(settles[level], 4 * settles[level + 1])
            self._restart([level + 1])
            return True
        if settles[level] > 2**24 * self.ladder.step_of(level):
            return False
        longer = [n for n in range(level + 1) if settles[n] < 2 * settles[level]]
        for n in longer:
            settles[n] = 2 * settles[level] if n < level else 2 * settles[n]
        self._restart([n for n in longer if n])
        return True

    def _error_bars(self, levels: int | None = None) -> ErrorBars:
        """From the first `levels` levels, by default all."""
        levels = levels or len(self.ladder.iterations)
        # The last level counts 5/3 in the estimate and the one before -2/3, and their errors have one sign.
        lcp = max(self._lcp_error(levels - back) * share for back, share in enumerate((2, 1 / 2)[:levels], 1))
        return ErrorBars(self.problem, self.ladder, self.streams[: levels + 1], lcp * self.problem.lcp_gain)

    def decide(self) -> None:
        if self._iterate_more() or (remembers_start(self.problem, self.streams[0]) and self._burn_longer()):
            return
        if self._add_needed_levels(MOST_LEVELS):
            return
        bars = self._error_bars()
        self.latest = self._summary(bars)
        asked = self.problem.tolerance(self.rtol, self.atol, bars.value, bars.size)
        tolerance, excuses = self._reachable(bars, asked)
        # Closing in by stages keeps the variances trustworthy, and a run that is cut short balanced.
        stage = np.maximum(tolerance, np.where(np.isfinite(bars.half_width), bars.half_width, bars.sampling) / 4)
        open_ = bars.half_width > tolerance
        sighted = np.minimum(stage, np.maximum(tolerance, _FIRST_ACCURACY * bars.size))
        self.accuracy = float(np.min(ratio(sighted, bars.size, np.inf), initial=0.05, where=open_ & (stage > 0)))
        changed, lasting, cause = self._reduce_biases(bars, np.where(open_, stage, np.inf))
        stuck = lasting > 0.75 * tolerance
        open_ &= ~(stuck & (bars.sampling <= tolerance))
        changed = changed or (self._level_pays(bars, open_ & ~stuck, stage) and self._deepen())
        if not changed and not (open_.any() and self._allocate(bars, open_, stuck, stage, tolerance)):
            self.done, self.reason = True, self._explain(bars, asked, [*excuses, (stuck, cause)])

    def _reachable(self, bars: ErrorBars, asked: np.ndarray) -> tuple[np.ndarray, list[tuple[np.ndarray, str]]]:
        """The tolerances to work toward, and the reason for each that is looser than was asked."""
        atol = self.problem.tolerance(0.0, self.atol, bars.value, bars.size)
        searched = (self.work > _SEARCH_WORK) & (atol == 0)
        hidden = bars.never_varied & (bars.unseen > asked / 2) & searched
        # A relative tolerance cannot be met at 0, so there it is taken relative to the size of f.
        zero = (np.abs(bars.value) <= 2 * bars.half_width) & (atol == 0) & (bars.unseen == 0)
        floor = self.problem.zero_tolerance(self.rtol, zero, bars.size)
        tolerance = np.maximum(np.maximum(asked, floor), 6 * bars.round_off)
        return np.where(hidden, np.inf, tolerance), [
            (hidden, "it never varied in the simulation, so it is constant or depends on an event too rare to see; "
                     "give atol to say how small a probability matters"),
            (floor > asked, "it cannot be told from 0, where a relative tolerance has no meaning; give atol"),
            (6 * bars.round_off > asked, f"the tolerance is below what {self.problem.model.dtype} resolves"),
        ]  # fmt: skip

    def _reduce_biases(self, bars: ErrorBars, tolerance: np.ndarray) -> tuple[bool, np.ndarray, str]:
        """Act on each bias that is too large. Returns whether any did, and the bias that no action can cut.

        An action may empty a stream, so all that is known of the samples comes from `bars`.
        """
        changed = iterated = self._iterate_more()
        lasting, cause = np.zeros_like(bars.value), ""
        start = np.full_like(lasting, np.inf) if bars.remembers_start else bars.start.firm
        for bias, share, remedy, name in (
            (
                bars.settle.firm,
                _SETTLE_SHARE,
                lambda: self._settle_longer(bars, tolerance),
                "levels that do not settle",
            ),
            (bars.step.firm, _STEP_SHARE, self._deepen, "the time step; allow more levels"),
            (start, _START_SHARE, self._burn_longer, "the start; allow a longer burn-in"),
            (bars.lcp, _LCP_SHARE, lambda: iterated, "the LCP solver; allow more iterations"),
        ):
            if np.any(bias > share * tolerance) and remedy():
                changed = True
            elif np.any(bias > share * tolerance):
                cause = f"too much bias remains from {name}" if bias.max() >= lasting.max() else cause
            lasting = lasting + bias
        return changed, lasting if cause else 0 * lasting, cause

    def _level_pays(self, bars: ErrorBars, open_: np.ndarray, stage: np.ndarray) -> bool:
        open_ = open_ & np.isfinite(bars.half_width)
        firm, stage = bars.firm[open_], stage[open_]
        noisy, room = bars.half_width[open_] - firm, room_for_noise(stage, firm)
        work = sum(stream.drawn * self.steps(n) for n, stream in enumerate(self.streams))
        level_work = RATIO * self.least * self.steps(len(self.streams) - 1)
        return level_pays(noisy, room, bars.step.firm[open_], work, level_work)

    def _allocate(
        self, bars: ErrorBars, open_: np.ndarray, stuck: np.ndarray, stage: np.ndarray, final: np.ndarray
    ) -> bool:
        """Ask for the cheapest samples that should bring the open outputs within `stage`."""
        firm = np.where(stuck, 0, bars.firm)
        noisy = np.where(stuck, bars.sampling, bars.half_width - firm)[open_]
        exposure = bars.exposure[:, open_]
        exposure[1] += bars.unseen[open_] ** 2 * bars.counts[1]
        costs = np.array([self.steps(n) for n in range(len(self.streams))], float)
        now = (exposure / bars.counts[:, None]).sum(axis=0)

        def counts(tolerance: np.ndarray, bias: np.ndarray) -> np.ndarray:
            room = room_for_noise(tolerance, bias)[open_]
            load = ratio(exposure, now * (0.92 * np.maximum(ratio(room, noisy, 1.0), 1e-6)) ** 2)
            return cheapest_counts(load, costs, bars.counts) * self.problem.chains_per_sample

        drawn = bars.counts * self.problem.chains_per_sample
        at_end = counts(final, np.minimum(firm, _STEP_SHARE * final))  # a larger bias will have been cut by then
        self.expected = self.work + float((at_end - drawn) @ costs) * self.problem.model.dim
        wanted = counts(stage, firm)
        if np.all(wanted <= drawn):
            wanted = 1.25 * drawn
        for stream, count in zip(self.streams, wanted):
            stream.target = min(math.ceil(count / self.least) * self.least, _MOST_CHAINS)
        return any(stream.drawn < stream.target for stream in self.streams)

    def _explain(self, bars: ErrorBars, asked: np.ndarray, excuses: list[tuple[np.ndarray, str]]) -> str:
        missed = bars.half_width > asked
        sentences = []
        for applies, excuse in [*excuses, (missed, "it needs more samples than a level can hold")]:
            outputs = np.flatnonzero(missed & applies)
            if len(outputs):
                others = f" (and {len(outputs) - 1} more)" if len(outputs) > 1 else ""
                sentences.append(f"{self.problem.name(int(outputs[0]))}{others} misses its tolerance: {excuse}")
            missed = missed & ~applies
        return "; ".join(sentences)

    def remaining(self) -> float:
        return max(super().remaining(), self.expected - self.work)

    def has_interval(self) -> bool:
        return self.latest is not None

    def budget(self) -> float:
        return self.max_gaussians if self.has_interval() else math.inf

    def summary(self) -> Summary | None:
        complete = all(stream.drawn >= self._least(n - 1) for n, stream in enumerate(self.streams))
        if self.latest is not None and (self.done or not complete):
            return self.latest
        # Before the first interval, the levels begun give a value whose bias may be unbounded.
        begun = len(list(itertools.takewhile(lambda stream: stream.tally.get("n", 0) > 3, self.streams)))
        return self._summary(self._error_bars(begun - 1)) if begun > 1 else None

    def _summary(self, bars: ErrorBars) -> Summary:
        rows = []
        for level, stream in enumerate(self.streams[1 : len(bars.means) + 1]):
            rows.append(
                {"level": level, "step": self.ladder.step_of(level)}
                | {"horizon": sum(phase.steps * phase.step for phase in self.phases(level + 1))}
                | {"iterations": self.ladder.iterations[level], "residual": self._lcp_error(level)}
                | {"samples": stream.drawn, "mean": bars.means[level], "variance": bars.variances[level]}
                | {"gaussians": stream.drawn * self.steps(level + 1) * self.problem.normals}
            )
        return Summary(bars.value, bars.stderr, bars.bias, bars.half_width, rows)

    def settings(self) -> dict[str, Any]:
        ladder = self.ladder
        chosen = {
            "step": ladder.step,
            "burn_in": ladder.burn_in,
            "horizon": ladder.window,
            "levels": len(ladder.settles),
        }
        return {"method": "adaptive", "rtol": self.rtol, "atol": np.asarray(self.atol).tolist()} | chosen

    def state(self) -> dict[str, Any]:
        own = {"accuracy": self.accuracy, "expected": self.expected}
        return super().state() | own | {"ladder": dataclasses.asdict(self.ladder), "latest": self.latest}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.accuracy, self.expected = state["accuracy"], state["expected"]
        self.ladder = Ladder(**copy.deepcopy(state["ladder"]))
        self.latest = state["latest"] and Summary(*state["latest"])

    def continued(self, rtol: float, atol: Any) -> "AdaptiveJob":
        """A copy with all the samples so far, at work toward another tolerance."""
        job = copy.copy(self)
        job.restore(self.state())
        job.rtol, job.atol, job.done, job.reason, job.expected = rtol, atol, False, "", 0.0
        if (rtol, np.asarray(atol).tolist()) != (self.rtol, np.asarray(self.atol).tolist()):
            for n, stream in enumerate(job.streams):
                stream.target = max(stream.drawn, job._least(n - 1))
        return job


def _summarise(problem: Problem, slopes: np.ndarray | None, controlled: bool, starts: bool, draws: Draws) -> Tally:
    tally = problem.tally(draws)
    if controlled:
        tally["gram"] = controls.gram(problem, slopes, draws)
    if starts:
        low, high = draws.states[0], draws.states[2]
        gap = np.abs(high - low)
        tally |= {"gap": gap.sum(axis=1), "gap2": (gap**2).sum(axis=1), "level": np.abs(high).sum(axis=1)}
    return tally
