"""The default method's settings, and the ladder of steps and horizons that its samples follow."""

import dataclasses
import math
from typing import Any

from jaxrbm.errors import InputError, real, whole
from jaxrbm.estimators.streams import softness
from jaxrbm.paths.blocks import RATIO
from jaxrbm.paths.phases import STRETCH, Kernel, Phase

_SETTLE_STEPS = 2048  # a fine level settles for at most this many steps, until its bias asks for more
_RUNG_STEPS = 96
MOST_LEVELS = 24


@dataclasses.dataclass(frozen=True, kw_only=True)
class AdaptiveMLMC:
    """The default method. Whatever is left out is chosen and checked; whatever is set is kept.

    Args:
        step: the time step of the first level. Each further level divides it by 4.
        burn_in: the time that a path runs before it is averaged.
        horizon: the time over which the first level averages a path.
        levels: the number of levels. The bias can be bounded only with three or more.
        iterations: LCP iterations in a step.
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


@dataclasses.dataclass
class Ladder:
    """Level l has the step `step / 4^l`. Times are in the model's unit.

    Level 0 burns in and averages f. Level l > 0 warms up one path at coarser steps, splits it into a
    fine and a coarse one, lets their difference settle for `settles[l]`, and averages it for as long.
    """

    step: float
    burn_in: float
    horizon: float | None
    fastest: float
    iterations: list[int]
    settles: list[float]

    def step_of(self, level: int) -> float:
        return self.step / RATIO**level

    @property
    def window(self) -> float:
        return self.horizon or 3 * self.burn_in

    @property
    def needed_levels(self) -> int:
        """Three, or as many as resolve the fastest station: until then small differences prove nothing."""
        return max(3, 1 + math.ceil(math.log(16 * self.step / self.fastest, RATIO) - 1e-3))

    def add_level(self, iterations: int) -> None:
        level = len(self.iterations)
        longest = self.settles[-1] if level else self.burn_in / 4
        self.iterations.append(iterations)
        self.settles.append(min(longest, _SETTLE_STEPS * self.step_of(level)) if level > 1 else longest)

    def is_cut(self, level: int) -> bool:
        """Whether the level settles for less time than the one before, and so misses slow effects."""
        return 0 < level < len(self.settles) and self.settles[level] < 0.99 * self.settles[level - 1]

    def _phase(self, kind: str, level: int, time: float, after: list[Phase], **options: Any) -> Phase:
        step, coarser = self.step_of(level), max(level - 1, 0)
        count = STRETCH * max(1, math.ceil(time / step / RATIO / STRETCH - 0.25))
        first = after[-1].first + after[-1].count if after else 0
        if first + count >= 2**30:
            raise InputError(f"a path of {time:g} time units at a step of {step:g} has too many steps")
        iterations = (self.iterations[level], self.iterations[coarser])
        smoothing = (softness(step, self.fastest), softness(self.step_of(coarser), self.fastest))
        return Phase(Kernel(kind), first, count, step, iterations, smoothing, **options)

    def start_phases(self) -> tuple[Phase, ...]:
        """f just after the burn-in from the high start, less f from the low one, on the same noise."""
        phases = []
        for start, sign in ((0, -1.0), (1, 1.0)):
            burn = self._phase("single", 0, self.burn_in, [], start=start)
            phases += [burn, self._phase("single", 0, 0, [burn], weights=(sign, 0.0))]
        return tuple(phases)

    def phases(self, level: int, controlled: bool = False) -> tuple[Phase, ...]:
        # What a finer level's two paths keep of their common start all but cancels in their difference.
        phases = [self._phase("single", 0, self.burn_in / (2 if level else 1), [], start=0)]
        if level == 0:
            kind = "controlled" if controlled else "single"
            return (*phases, self._phase(kind, 0, self.window, phases, weights=(1.0, 0.0)))
        settle = self.settles[level]
        if settle < 0.99 * self.settles[0]:  # stations too slow to settle here need their own steps first
            for rung in range(1, level):
                phases.append(self._phase("single", rung, _RUNG_STEPS * self.step_of(rung), phases))
        # The early window is about where the next level's own window lies if that is cut.
        for share, weights in ((0.25, (0.0, 0.0)), (0.25, (0.0, 1.0)), (0.5, (0.0, 0.0)), (1.0, (1.0, 0.0))):
            phases.append(self._phase("coupled", level, share * settle, phases, weights=weights))
        return tuple(phases)
