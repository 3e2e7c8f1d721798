"""The default estimator's controller. After each round it measures, cuts the biases, allots samples or stops."""

import copy
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from jaxrbm.estimators.allocation import PerKind, cheapest_counts, level_pays, ratio, room_for_noise
from jaxrbm.estimators.errorbars import ErrorBars, remembers_start
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.levels import LCP_SHARE, Levels
from jaxrbm.estimators.problem import Problem, Tolerance
from jaxrbm.estimators.sampling import LevelRow, Summary
from jaxrbm.paths.schedule import RATIO
from jaxrbm.shapes import Document, PerOutput, WhichOutputs

# The shares of the tolerance at which a bias is cut. With the LCP's, they leave room for sampling error.
_STEP_SHARE, _SETTLE_SHARE, _START_SHARE = 0.4, 0.15, 0.1
_HOPELESS_SHARE = 0.75  # a bias that cannot be cut and takes this much is not worth sampling beside
_ACCURACIES = (2e-3, 0.05)  # that the first round prepares for; a tighter tolerance is approached in stages
_STAGE = 4  # by which one round may narrow an interval. Variances and biases are known no further ahead
_AIM = 0.92  # of the room for noise. Variances are noisy too, and aiming at all of it would miss half the time
_GPU_AIM = 0.75  # a GPU's extra samples are free, and its extra rounds are not
# On a CPU rounds are cheap, and the widest output is often just unlucky. So a request for more than
# this many times the work so far is met only in part, and then worked out again.
_LARGE_REQUEST, _FIRST_PART = 1.2, 1 / 3
_LEAST_GROWTH = 1.25  # of the samples, when the forecast says that they suffice and they did not
_ROUND_OFF_ROOM = 6  # times the round-off, below which no tolerance is attempted
_SEARCH_WORK = 2e8  # station-steps spent looking for an output that has never varied
_SMALL_WORK = 5e6  # with less at stake, finer levels need not wait for the first level's checks
_MOST_PATHS = 2**31


class Excuse(NamedTuple):
    """Why some outputs may miss their tolerance."""

    outputs: WhichOutputs
    text: str


class Goal(NamedTuple):
    """The half-widths that the outputs should have.

    Attributes:
        asked: by the user.
        final: what can be reached of that; `excuses` says why it is less.
        stage: what the next round aims at.
    """

    asked: PerOutput
    final: PerOutput
    stage: PerOutput
    excuses: list[Excuse]


class AdaptiveJob(Levels):
    """Multilevel Monte Carlo to a tolerance.

    Attributes:
        latest: the estimate of the last complete round.
        expected: a forecast of the work at the end.
    """

    def __init__(self, problem: Problem, method: AdaptiveMLMC, tolerance: Tolerance):
        largest = max(problem.scales.sizes.max(), 1e-300)
        super().__init__(
            problem, method, float(np.clip(tolerance.rtol.min() + tolerance.atol.min() / largest, *_ACCURACIES))
        )
        self.tolerance = tolerance
        self.expected = 0.0
        self.latest: Summary | None = None
        if problem.plan.side_by_side:
            self.add_needed_levels()
        elif self.remaining() < _SMALL_WORK:
            self.add_needed_levels(most=3)

    def decide(self) -> None:
        if not self._passes_checks():
            return

        # Measure.
        bars = self.error_bars()
        self.latest = self.summarise(bars)
        goal = self._goal(bars)
        too_wide = bars.half_width > goal.final
        self.accuracy = self._in_sight(bars, goal, too_wide)

        # Cut the biases. That may drop samples, so from here on all that is known of them is in `bars`.
        changed, stuck = self._cut_biases(bars, goal, too_wide)
        too_wide &= ~(stuck.outputs & (bars.sampling <= goal.final))
        if changed or (self._level_pays(bars, goal, too_wide & ~stuck.outputs) and self.deepen()):
            return

        # Allot samples, or stop.
        if not (too_wide.any() and self._allot(bars, goal, too_wide, stuck.outputs)):
            self.done = True
            self.reason = self._explain(bars.half_width > goal.asked, [*goal.excuses, stuck])

    def _passes_checks(self) -> bool:
        """Samples that fail these would say nothing sound about the other errors. Act on the first that fails."""
        if self.diverges():
            if not self.shorten_steps():
                self.give_up("the sweeps of the LCP do not converge, or the paths blow up, even with a short step")
            return False
        if self.sweep_more():
            return False
        if not self.problem.scales.settled or remembers_start(self.problem, self.samples[0].tally):
            if self.problem.scales.settled and self.burn_longer():
                return False
            if not self.problem.is_monotone and self.method.burn_in is None:
                self.give_up("the paths do not settle: those from two starts never meet, so the model may be unstable")
                return False
        return not self.add_needed_levels()

    def give_up(self, reason: str) -> None:
        """End with what the first level shows, and no bound on its error."""
        bars = None if self.lcp_error(0) == math.inf else self.error_bars(levels=1)
        unknown = np.full(self.problem.outputs, np.inf)
        self.latest = self.summarise(bars) if bars else Summary(unknown * np.nan, unknown, unknown, unknown, [])
        self.latest = self.latest._replace(bias=unknown, half_width=unknown)
        self.done, self.reason = True, reason

    def notes(self) -> list[str]:
        kind = self.problem.stability.kind
        doubt = "Nothing proves that the model is stable; the interval rests on its paths having been seen to settle."
        return [] if kind is None else [f"The reflection matrix has entries of both signs, and is {kind}. {doubt}"]

    def _goal(self, bars: ErrorBars) -> Goal:
        problem = self.problem
        asked = problem.allowed(self.tolerance, bars.value, bars.size)
        relative = problem.allowed(self.tolerance._replace(rtol=np.zeros(())), bars.value, bars.size) == 0
        hidden = relative & bars.never_varied & (bars.unseen > asked / 2) & (self.work > _SEARCH_WORK)
        # A relative tolerance cannot be met at 0, so there it is taken relative to the size of f.
        zero = relative & (np.abs(bars.value) <= 2 * bars.half_width) & (bars.unseen == 0)
        at_zero = problem.allowed_at_zero(self.tolerance, zero, bars.size)
        resolved = _ROUND_OFF_ROOM * bars.round_off
        final = np.where(hidden, np.inf, np.max([asked, at_zero, resolved], axis=0))
        # Closing in by stages also keeps a run that is cut short balanced.
        now = np.where(np.isfinite(bars.half_width), bars.half_width, bars.sampling)
        excuses = [
            Excuse(
                hidden,
                "it never varied in the simulation, so it is constant or depends on an event too rare to see; "
                "give atol to say how small a probability matters",
            ),
            Excuse(at_zero > asked, "it cannot be told from 0, where a relative tolerance has no meaning; give atol"),
            Excuse(resolved > asked, f"the tolerance is below what {problem.model.dtype} resolves"),
        ]
        return Goal(asked, final, np.maximum(final, now / _STAGE), excuses)

    def _in_sight(self, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs) -> float:
        """The tightest relative accuracy that an open output is now working toward."""
        sighted = np.minimum(goal.stage, np.maximum(goal.final, _ACCURACIES[0] * bars.size))
        relative = ratio(sighted, bars.size, np.inf)
        return float(np.min(relative, initial=_ACCURACIES[1], where=too_wide & (goal.stage > 0)))

    def _cut_biases(self, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs) -> tuple[bool, Excuse]:
        """Act on each bias that takes too large a share. Returns whether it did, and the outputs beyond help."""
        tolerance = np.where(too_wide, goal.stage, np.inf)
        changed = swept = self.sweep_more()

        def settle_longer() -> bool:
            return self.settle_longer(1 + int(np.argmax([ratio(p.firm, tolerance).max() for p in bars.settle_parts])))

        start = np.full_like(bars.value, np.inf) if bars.remembers_start else bars.start.firm
        biases: list[tuple[PerOutput, float, Callable[[], bool], str]] = [
            (bars.settle.firm, _SETTLE_SHARE, settle_longer, "levels that do not settle"),
            (bars.step.firm, _STEP_SHARE, self.deepen, "the time step; allow more levels"),
            (start, _START_SHARE, self.burn_longer, "the start; allow a longer burn-in"),
            (bars.lcp, LCP_SHARE, lambda: swept, "the LCP solver; allow more iterations"),
        ]
        lasting: dict[str, float] = {}
        for bias, share, cut, cause in biases:
            if not np.any(bias > share * tolerance):
                continue
            if cut():
                changed = True
            else:
                lasting[cause] = bias.max()
        if not lasting:
            return changed, Excuse(np.zeros_like(too_wide), "")
        total = np.sum([bias for bias, *_ in biases], axis=0)
        largest = max(lasting, key=lasting.__getitem__)
        return changed, Excuse(total > _HOPELESS_SHARE * goal.final, f"too much bias remains from {largest}")

    def _costs(self) -> PerKind:
        """The steps in one path of each kind."""
        return np.array([self.schedule(kind).steps for kind in range(len(self.samples))], float)

    def _level_pays(self, bars: ErrorBars, goal: Goal, outputs: WhichOutputs) -> bool:
        outputs = outputs & np.isfinite(bars.half_width)
        firm, costs = bars.firm[outputs], self._costs()
        noisy = bars.half_width[outputs] - firm
        work = float(costs @ [samples.drawn for samples in self.samples])
        room = room_for_noise(goal.stage[outputs], firm)
        return level_pays(noisy, room, bars.step.firm[outputs], work, RATIO * self.least * costs[-1])

    def _allot(self, bars: ErrorBars, goal: Goal, outputs: WhichOutputs, stuck: WhichOutputs) -> bool:
        """Ask for the cheapest samples that should bring these outputs within the stage. Says whether it could."""
        firm = np.where(stuck, 0, bars.firm)
        noisy = np.where(stuck, bars.sampling, bars.half_width - firm)[outputs]
        exposure = bars.exposure[:, outputs]
        exposure[1] += bars.unseen[outputs] ** 2 * bars.counts[1]
        variance = (exposure / bars.counts[:, None]).sum(axis=0)
        aim = _GPU_AIM if self.problem.plan.side_by_side else _AIM
        costs, group = self._costs(), self.problem.group

        def paths(tolerance: PerOutput, bias: PerOutput) -> PerKind:
            narrowing = np.maximum(ratio(room_for_noise(tolerance, bias)[outputs], noisy, 1.0), 1e-6)
            load = ratio(exposure, variance * (aim * narrowing) ** 2)
            return np.asarray(group * cheapest_counts(load, costs, bars.counts))

        drawn = group * bars.counts
        final = np.where(goal.final > 0, goal.final, goal.stage)  # nothing foretells when an unseen event will come
        at_end = paths(final, np.minimum(firm, _STEP_SHARE * final))  # a larger bias will have been cut
        self.expected = self.work + float((at_end - drawn) @ costs) * self.problem.model.dim
        wanted = paths(goal.stage, firm)
        if np.all(wanted <= drawn):
            wanted = _LEAST_GROWTH * drawn
        elif wanted @ costs > _LARGE_REQUEST * drawn @ costs and not self.problem.plan.side_by_side:
            wanted = drawn + _FIRST_PART * (wanted - drawn)
        unit = max(self.sampler.width, group)
        for samples, count in zip(self.samples, wanted):
            samples.target = min(samples.drawn + math.ceil((count - samples.drawn) / unit) * unit, _MOST_PATHS)
        return not self.is_supplied()

    def _explain(self, missed: WhichOutputs, excuses: list[Excuse]) -> str:
        sentences = []
        for excuse in [*excuses, Excuse(missed, "it needs more samples than a level can hold")]:
            outputs = np.flatnonzero(missed & excuse.outputs)
            if len(outputs):
                others = f" (and {len(outputs) - 1} more)" if len(outputs) > 1 else ""
                sentences.append(f"{self.problem.name(int(outputs[0]))}{others} misses its tolerance: {excuse.text}")
            missed = missed & ~excuse.outputs
        return "; ".join(sentences)

    def remaining(self) -> float:
        return max(super().remaining(), self.expected - self.work)

    def has_interval(self) -> bool:
        return self.latest is not None

    def budget(self) -> float:
        return self.max_gaussians if self.has_interval() else math.inf

    def summary(self) -> Summary | None:
        complete = all(samples.drawn >= self.least_paths(kind - 1) for kind, samples in enumerate(self.samples))
        if self.latest is not None and (self.done or not complete):
            return self.latest
        # Before the first interval, the levels begun give a value whose bias may be unbounded.
        if self.diverges():
            return None
        begun = len(list(itertools.takewhile(lambda samples: samples.sums and samples.tally.count > 3, self.samples)))
        return self.summarise(self.error_bars(begun - 1)) if begun > 1 else None

    def settings(self) -> Document:
        ladder = self.ladder
        rtol, atol = self.tolerance.plain()
        chosen = {"step": ladder.step, "burn_in": ladder.burn_in, "horizon": ladder.window, "levels": ladder.levels}
        return {"method": "adaptive", "rtol": rtol, "atol": atol, "plan": self.problem.plan.name} | chosen

    def state(self) -> Document:
        return super().state() | {"expected": self.expected, "latest": self.latest}

    def restore(self, state: Document) -> None:
        super().restore(state)
        self.expected, self.latest = state["expected"], None
        if state["latest"]:
            value, stderr, bias, half_width, rows = state["latest"]
            self.latest = Summary(value, stderr, bias, half_width, [LevelRow(*row) for row in rows])

    def continued(self, tolerance: Tolerance) -> Self:
        """A copy with all the samples so far, at work toward another tolerance."""
        job = copy.copy(self)
        job.restore(self.state())
        job.tolerance = tolerance
        job.done, job.reason, job.expected = False, "", 0.0
        if tolerance.plain() != self.tolerance.plain():
            for kind, samples in enumerate(job.samples):
                samples.target = max(samples.drawn, job.least_paths(kind - 1))
        return job
