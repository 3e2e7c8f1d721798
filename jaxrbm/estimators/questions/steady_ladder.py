"""The ladder of the steady state: how long its paths burn in, settle and are averaged, and their schedules."""

import dataclasses
import math
from typing import Any, Self

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.ladder import Ladder
from jaxrbm.estimators.controller.state import changed
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Schedule

# The range of the steps for which a fine level first settles.
LEAST_SETTLE_STEPS = 256
MOST_SETTLE_STEPS = 2048
WARM_UP_STEPS = 32  # at each coarser step before a short level. Two steps' worth of the last settle a station

_WINDOW = 3  # burn-ins over which level 0 averages, so that a quarter of its steps go to the burn-in
_MOST_STEPS = 2**24  # in a burn-in or a time to settle

# What a phase's mean of f adds to a sample's own value, and to that of its early window.
OWN = (1.0, 0.0)
EARLY = (0.0, 1.0)
NEITHER = (0.0, 0.0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteadyLadder(Ladder):
    """What a sample of each level is in the steady state. Times are in the model's unit.

    Level 0 burns in and averages f. A finer level warms up one path at coarser steps, splits it into a
    fine and a coarse one, lets their difference settle, and averages it.

    Attributes:
        burn_in: the time in which a path forgets its start.
        horizon: the time over which level 0 averages. With None, it follows the burn-in.
        settle_steps: a level that only a fast station needs settles at first for this many of its steps.
        late: the time over which a finer level averages, in its times to settle.
        work_controls: whether the control variates include those of the work R^-1 Y, where R^-1 is at hand.
        settles: each level's time to settle.
        settle_share: of the burn-in, for which the first levels settle unless that proves too short.
        least_kept: of one level's time to settle, the least that the next has.
    """

    burn_in: float
    horizon: float | None
    settle_steps: int
    late: float = 1.0
    work_controls: bool = True
    settles: tuple[float, ...] = ()
    settle_share: float = 0.25
    least_kept: float = 0.0

    @property
    def climb(self) -> float:
        """The time that every sample needs after its burn-in. Only weighted ensembles need any."""
        return 0.0

    @property
    def window(self) -> float:
        """The time over which level 0 averages."""
        return self.horizon or _WINDOW * (self.burn_in + self.climb)

    @property
    def dilution(self) -> float:
        """The share of level 0's window that the start affects, since its effect fades within half a burn-in."""
        return min(1.0, round(self.burn_in / 2 / self.window, 12))

    def is_cut(self, level: int) -> bool:
        """Whether the level settles for less time than the one before, and so misses slow effects."""
        return 0 < level < self.levels and self.settles[level] < 0.99 * self.settles[level - 1]

    @property
    def whole_levels(self) -> int:
        return next((level for level in range(self.levels) if self.is_cut(level)), self.levels)

    # Changes.

    def with_level(self, iterations: int) -> Self:
        """The ladder with one more level. It settles as long as the last, unless that takes too many of its steps."""
        level = self.levels
        settle = self.settles[-1] if level else max(self.settle_share * self.burn_in, self.climb / 2)
        if level > 1:
            # The first three levels, and any that a measured bias adds, are there for the slow stations too.
            is_for_fast_stations = 3 <= level < self.needed_levels
            steps = self.settle_steps if is_for_fast_stations else MOST_SETTLE_STEPS
            affordable = steps * self.step_of(level)
            settle = min(settle, max(affordable, self.least_kept * settle))
        return changed(self, iterations=(*self.iterations, iterations), settles=(*self.settles, settle))

    def first_levels(self, count: int) -> Self:
        return dataclasses.replace(self, iterations=self.iterations[:count], settles=self.settles[:count])

    def burning_longer(self) -> Self | None:
        """The ladder with twice the burn-in, or None if that is hopelessly long."""
        if self.burn_in > _MOST_STEPS * self.step:
            return None
        # Level 0's time to settle is where those of the levels still to come start from.
        settles = (2 * self.settles[0],) if self.levels == 1 else self.settles
        return dataclasses.replace(self, burn_in=2 * self.burn_in, settles=settles)

    def settling_longer(self, level: int) -> Self | None:
        """The ladder that gives the slow part of a level's difference more time, or None if that is hopelessly long."""
        settles = list(self.settles)
        if self.is_cut(level + 1):  # what this level gained late, the next has missed
            settles[level + 1] = min(settles[level], RATIO * settles[level + 1])
        elif settles[level] > _MOST_STEPS * self.step_of(level):
            return None
        else:  # no level settles for less time than a finer one
            settles[: level + 1] = [max(settle, 2 * settles[level]) for settle in settles[: level + 1]]
        return dataclasses.replace(self, settles=tuple(settles))

    # Schedules.

    def phase(self, level: int, time: float, after: Phase | None, start: int = NONE, **fields: Any) -> Phase:
        """One path at a level's step for about this time, in whole stretches. Its noise follows that of `after`.

        Any further `fields` are those of `Phase`.
        """
        fine = self.resolution(level)
        blocks = STRETCH * max(1, math.ceil(time / fine.step / RATIO / STRETCH - 0.25))
        first = after.end if after else 0
        if first + blocks >= 2**30:
            raise InputError(f"a path of {time:g} time units at a step of {fine.step:g} has too many steps")
        return Phase(first, blocks, fine, start=start, **fields)

    def burning_in(self, time: float, start: int) -> list[Phase]:
        """The phases that take a path from the low start (0) or the high one (1) to the steady state."""
        return [self.phase(0, time, None, start)]

    def start_schedule(self) -> Schedule:
        """f just after the burn-in from the high start, less f from the low one, on the same noise."""
        phases = []
        for start, sign in ((0, -1.0), (1, 1.0)):
            phases += self.burning_in(self.burn_in, start)
            glimpse = self.phase(0, 0, phases[-1], weights=(sign, 0.0), keep=start)
            phases.append(glimpse)
        return Schedule(tuple(phases))

    def first_schedule(self, controlled: bool = False) -> Schedule:
        """Level 0: a path burns in, and f is averaged over a window. If `controlled`, so are the control variates."""
        burn_in = self.burning_in(self.burn_in + self.climb, start=0)
        window = self.phase(0, self.window, burn_in[-1], weights=OWN, keep=0, controlled=controlled)
        return Schedule((*burn_in, window))

    def finer_schedule(self, level: int) -> Schedule:
        """A level above 0: a path burns in and splits in two, whose difference settles and is then averaged."""
        # What the two paths keep of their common start all but cancels in their difference, so half a burn-in will do.
        phases = self.burning_in(self.burn_in / 2 + self.climb, start=0)
        settle = self.settles[level]
        if settle < 0.99 * self.settles[0]:  # stations too slow to settle here need their own steps first
            for coarser in range(1, level):
                phases.append(self.phase(coarser, WARM_UP_STEPS * self.step_of(coarser), phases[-1]))
        coarse = self.resolution(level - 1)
        # The early window is about where the next level's own window lies if that level is cut.
        for share, weights in ((0.25, NEITHER), (0.25, EARLY), (0.5, NEITHER), (self.late, OWN)):
            phases.append(self.phase(level, share * settle, phases[-1], coarse=coarse, weights=weights))
        return Schedule(tuple(phases))

    def draw_schedule(self) -> Schedule:
        """One path, which burns in and then settles at each level's step in turn. Its last state is a draw."""
        phases = self.burning_in(2 * self.burn_in, start=0)
        for level in range(1, self.levels):
            phases.append(self.phase(level, 1.5 * self.settles[level], phases[-1]))
        return Schedule(tuple(phases))
