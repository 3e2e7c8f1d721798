"""The default method's settings, and the ladder of steps and horizons that its samples follow."""

import dataclasses
import math
from typing import NamedTuple

from jaxrbm.errors import InputError, real, whole
from jaxrbm.estimators.tuning import TUNING
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resampling, Resolution, Schedule

MOST_LEVELS = 24
_STEPS_IN_FASTEST = 16  # of the last level, in the fastest station's time scale


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveMLMC:
    """The default method. Whatever is left out is chosen and checked; whatever is set is kept.

    Args:
        step: the time step of the first level. Each further level divides it by 4.
        burn_in: the time that a path runs before it is averaged.
        horizon: the time over which the first level averages a path.
        levels: the number of levels. The bias can be bounded only with three or more.
        iterations: LCP iterations in a step, as in `solve_lcp`. Left out, faster ones are used, which follow the flow.
        control_variates: whether the first level uses them.
    """

    step: float | None = None
    burn_in: float | None = None
    horizon: float | None = None
    levels: int | None = None
    iterations: int | None = None
    control_variates: bool = True

    def __post_init__(self) -> None:
        for name in ("step", "burn_in", "horizon"):
            if getattr(self, name) is not None:
                vars(self)[name] = real(name, getattr(self, name), above=0)
        for name in ("levels", "iterations"):
            if getattr(self, name) is not None:
                vars(self)[name] = whole(name, getattr(self, name))
        if (self.levels or 0) > MOST_LEVELS:
            raise InputError(f"levels must be at most {MOST_LEVELS}, not {self.levels}")


class Ensemble(NamedTuple):
    """How a sample is drawn when it is a weighted ensemble. See `Resampling` for `depth` and `lean`.

    Attributes:
        size: its paths.
        interval: the time between resamplings.
        climb: the time that the lightest paths need to get where they belong, which adds to every burn-in.
        approach: where the event is far quicker than the slowest station, the time for which plain paths first let
            that station settle, with a step and a count of iterations of their own.
    """

    size: int
    depth: float
    lean: float
    interval: float
    climb: float
    approach: float = 0.0
    approach_step: float = 0.0
    approach_iterations: int = 0


@dataclasses.dataclass(kw_only=True)
class Ladder:
    """What a sample of each level is. Level l has the step `step / 4^l`. Times are in the model's unit.

    Level 0 burns in and averages f. Level l > 0 warms up one path at coarser steps, splits it into a
    fine and a coarse one, lets their difference settle, and averages it.

    Attributes:
        horizon: the time over which level 0 averages. Left out, it follows the burn-in.
        fastest: the shortest time scale of any station.
        settle_steps: a level that only a fast station needs settles at first for this many of its steps.
        ordered, warm: whether the LCP's iterations follow the flow, and start from the mean push.
        late: the time over which a finer level averages, in its times to settle.
        narrow: whether f averages so many stations that a few paths reach the tolerance.
        work_controls: whether the control variates include those of the work R^-1 Y, where R^-1 is at hand.
        iterations, settles: each level's count of iterations, and its time to settle.
    """

    step: float
    burn_in: float
    horizon: float | None
    fastest: float
    settle_steps: int
    ordered: bool
    warm: bool
    late: float = 1.0
    narrow: bool = False
    work_controls: bool = True
    ensemble: Ensemble | None = None
    iterations: list[int] = dataclasses.field(default_factory=list)
    settles: list[float] = dataclasses.field(default_factory=list)

    @property
    def levels(self) -> int:
        return len(self.iterations)

    def step_of(self, level: int) -> float:
        return self.step / float(RATIO) ** level

    @property
    def window(self) -> float:
        return self.horizon or TUNING.window * (self.burn_in + self.climb)

    @property
    def climb(self) -> float:
        return self.ensemble.climb if self.ensemble else 0.0

    @property
    def needed_levels(self) -> int:
        """Three, or as many as resolve the fastest station: until then small differences prove nothing."""
        return max(3, 1 + math.ceil(math.log(_STEPS_IN_FASTEST * self.step / self.fastest, RATIO) - 1e-3))

    @property
    def longest_resolving_step(self) -> float:
        """The longest first step that needs no more levels than this one."""
        return max(self.step, self.fastest / _STEPS_IN_FASTEST * float(RATIO) ** (self.needed_levels - 1))

    def is_cut(self, level: int) -> bool:
        """Whether the level settles for less time than the one before, and so misses slow effects."""
        return 0 < level < self.levels and self.settles[level] < 0.99 * self.settles[level - 1]

    def add_level(self, iterations: int) -> None:
        level = self.levels
        longest = self.settles[-1] if level else max(self.burn_in / 4, self.climb / 2)
        self.iterations.append(iterations)
        # The first three levels, and any that a measured bias adds, are there for the slow stations too.
        steps = self.settle_steps if 3 <= level < self.needed_levels else TUNING.settle_steps[1]
        self.settles.append(min(longest, steps * self.step_of(level)) if level > 1 else longest)

    def burn_longer(self) -> bool:
        """Double the burn-in, unless it is hopelessly long. Says whether it did."""
        if self.burn_in > TUNING.most_steps * self.step:
            return False
        self.burn_in *= 2
        self.ensemble = self.ensemble and self.ensemble._replace(
            climb=2 * self.climb, approach=2 * self.ensemble.approach
        )
        if self.levels == 1:
            self.settles[0] *= 2
        return True

    def settle_longer(self, level: int) -> list[int]:
        """Give the slow part of a level's difference more time. Returns the levels whose samples change."""
        settles = self.settles
        if self.is_cut(level + 1):  # what this level gained late, the next has missed
            settles[level + 1] = min(settles[level], RATIO * settles[level + 1])
            return [level + 1]
        if settles[level] > TUNING.most_steps * self.step_of(level):
            return []
        wanted = 2 * settles[level]
        shorter = [n for n in range(level + 1) if settles[n] < wanted]
        for n in shorter:
            settles[n] = wanted
        return [n for n in shorter if n > 0]

    def _resolution(self, level: int) -> Resolution:
        return Resolution.of(self.step_of(level), self.iterations[level], self.fastest)

    def _phase(self, level: int, time: float, after: Phase | None, start: int = NONE) -> Phase:
        """One path for about this time, in whole stretches."""
        count = STRETCH * max(1, math.ceil(time / self.step_of(level) / RATIO / STRETCH - 0.25))
        first = after.end if after else 0
        if first + count >= 2**30:
            raise InputError(f"a path of {time:g} time units at a step of {self.step_of(level):g} has too many steps")
        phase = Phase(first, count, self._resolution(level), start=start)
        if self.ensemble is None:
            return phase
        every = max(1, round(min(self.ensemble.interval / self.step_of(level) / RATIO, 2**30)))
        return dataclasses.replace(phase, resampling=Resampling(self.ensemble.depth, self.ensemble.lean, every))

    def _burn(self, time: float, start: int) -> list[Phase]:
        """From a start to the steady state at the first level's step, by ever finer steps if there is an approach."""
        phases: list[Phase] = []
        if self.ensemble and self.ensemble.approach:
            step, lasts = self.ensemble.approach_step, self.ensemble.approach
            while step > self.step:
                count, fine = (
                    STRETCH * math.ceil(lasts / step / RATIO / STRETCH),
                    Resolution(step, self.ensemble.approach_iterations),
                )
                phases.append(Phase(phases[-1].end if phases else 0, count, fine, start=NONE if phases else start))
                step, lasts = step / RATIO, TUNING.rung_steps * step
        return [*phases, self._phase(0, time, phases[-1], NONE) if phases else self._phase(0, time, None, start)]

    def start_schedule(self) -> Schedule:
        """f just after the burn-in from the high start, less f from the low one, on the same noise."""
        phases = []
        for start, sign in ((0, -1.0), (1, 1.0)):
            burn = self._burn(self.burn_in, start)
            phases += [*burn, dataclasses.replace(self._phase(0, 0, burn[-1]), weights=(sign, 0.0), keep=start)]
        # Resampling would part the two paths, however well they had met.
        return Schedule(tuple(dataclasses.replace(phase, resampling=Resampling()) for phase in phases))

    def draw_schedule(self) -> Schedule:
        """One path, which burns in and then settles at each level's step in turn. Its last state is a draw."""
        phases = self._burn(2 * self.burn_in, start=0)
        for level in range(1, self.levels):
            phases.append(self._phase(level, 1.5 * self.settles[level], phases[-1]))
        return Schedule(tuple(phases))

    def schedule(self, level: int, controlled: bool = False) -> Schedule:
        # What a finer level's two paths keep of their common start all but cancels in their difference.
        phases = self._burn(self.burn_in / (2 if level else 1) + self.climb, start=0)
        if level == 0 and self.ensemble:  # its early window shows whether the climb was long enough
            early = self._phase(0, self.window / 4, phases[-1])
            rest = self._phase(0, 3 * self.window / 4, early)
            early, rest = (
                dataclasses.replace(early, weights=(0.25, 1.0)),
                dataclasses.replace(rest, weights=(0.75, 0.0)),
            )
            return Schedule((*phases, early, rest))
        if level == 0:
            window = self._phase(0, self.window, phases[-1])
            return Schedule((*phases, dataclasses.replace(window, weights=(1.0, 0.0), keep=0, controlled=controlled)))
        settle = self.settles[level]
        if settle < 0.99 * self.settles[0]:  # stations too slow to settle here need their own steps first
            for rung in range(1, level):
                phases.append(self._phase(rung, TUNING.rung_steps * self.step_of(rung), phases[-1]))
        # The early window is about where the next level's own window lies if that is cut.
        for share, weights in ((0.25, (0.0, 0.0)), (0.25, (0.0, 1.0)), (0.5, (0.0, 0.0)), (self.late, (1.0, 0.0))):
            phase = self._phase(level, share * settle, phases[-1])
            phases.append(dataclasses.replace(phase, coarse=self._resolution(level - 1), weights=weights))
        return Schedule(tuple(phases))
