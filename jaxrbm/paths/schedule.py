"""The life of one sample as a list of phases, and that list as the numbers that a kernel reads."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

RATIO = 4  # fine steps in a block of the bridge scheme, which is one coarse step
STRETCH = 4  # blocks of that scheme which a kernel runs under one `Setting`
NONE = -1  # for `Setting.start`, `Setting.keep` and `Setting.slot`
EVERY = -2  # for an output that is read in every slot


@dataclasses.dataclass(frozen=True)
class Resolution:
    """How one path is stepped: the time step, the LCP's iterations, and the smoothing of an event."""

    step: float
    iterations: int
    softness: float = 1.0

    @classmethod
    def of(cls, step: float, iterations: int, fastest: float) -> "Resolution":
        """The smoothing shrinks with the step, so the levels measure its bias too."""
        return cls(step, iterations, min(1.0, 2 * math.sqrt(step / fastest)))


class Resampling(NamedTuple):
    """How a weighted ensemble is resampled.

    Attributes:
        depth: its lightest path has the weight exp(-depth).
        lean: how much work on its way from upstream counts in the score, from 0 to 1.
        every: the blocks from one resampling to the next, or 0 for never.
    """

    depth: float = 1.0
    lean: float = 0.0
    every: int = 0


@dataclasses.dataclass(frozen=True)
class Phase:
    """Part of a sample, which runs blocks `first` to `first + count` of its noise.

    Attributes:
        fine: how the path is stepped.
        coarse: how a second path on the same noise is stepped, if there is one. Then f is the difference.
        start: begin afresh at the low start (0) or the high one (1).
        keep: keep the state at which the phase begins, in place 0 or 1.
        weights: a sample has two values, its own and one from an earlier window. These say what the
            phase's mean of f adds to each.
        controlled: whether to add up the control variates. Only the last phase may, and it keeps its start in place 0.
        idle: fine steps at the start of the noise that the paper's scheme skips, to fill a block.
        resampling: for a kernel whose paths are one weighted ensemble.
        time: at which the phase begins, for a drift that depends on it.
        slot: at finite times, the number of the time that is observed at the phase's end, in place of a mean.
    """

    first: int
    count: int
    fine: Resolution
    coarse: Resolution | None = None
    start: int = NONE
    keep: int = NONE
    weights: tuple[float, float] = (0.0, 0.0)
    controlled: bool = False
    idle: int = 0
    resampling: Resampling = Resampling()
    time: float = 0.0
    slot: int = NONE

    @property
    def end(self) -> int:
        return self.first + self.count


class Setting(NamedTuple):
    """A phase as a kernel reads it for one stretch. It is traced, so a new level compiles nothing.

    In a kernel's argument each field has the stretches as a further, first axis. `weights` and the
    two shares are already divided by the number of blocks that they are averaged over.
    """

    first: Int[Array, ""]
    step: Float[Array, ""]
    iterations: Int[Array, "2"]  # fine, coarse
    softness: Float[Array, "2"]
    coupled: Bool[Array, ""] | None  # None where it never is, so that no coarse step is compiled
    controlled: Bool[Array, ""]
    start: Int[Array, ""]
    keep: Int[Array, ""]
    idle: Int[Array, ""]
    depth: Float[Array, ""]
    lean: Float[Array, ""]
    every: Int[Array, ""]
    weights: Float[Array, "2"]
    size_share: Float[Array, ""]
    missing_share: Float[Array, ""]
    time: Float[Array, ""]
    slot: Int[Array, ""]


_PAIRS = ("iterations", "softness", "weights")
_WHOLE = ("first", "iterations", "start", "keep", "idle", "every", "slot")
_FLAGS = ("coupled", "controlled")


def _columns() -> dict[str, int | slice]:
    """Where each field of a `Setting` lies in a row of its numbers."""
    starts = itertools.accumulate((1 + (name in _PAIRS) for name in Setting._fields), initial=0)
    return {name: slice(n, n + 2) if name in _PAIRS else n for name, n in zip(Setting._fields, starts)}


_COLUMNS = _columns()


@dataclasses.dataclass(frozen=True)
class Schedule:
    """The phases of a sample. A block has `ratio` fine steps; `grid` asks for the paper's scheme."""

    phases: tuple[Phase, ...]
    ratio: int = RATIO
    grid: bool = False

    @property
    def stretch(self) -> int:
        return 1 if self.grid else STRETCH

    @functools.cached_property
    def stretches(self) -> int:
        return sum(phase.count for phase in self.phases) // self.stretch

    @functools.cached_property
    def steps(self) -> int:
        """Fine steps taken."""
        return self.stretches * self.stretch * self.ratio - self.phases[0].idle

    @functools.cached_property
    def most_iterations(self) -> int:
        return max(max(phase.fine.iterations, (phase.coarse or phase.fine).iterations) for phase in self.phases)

    @property
    def horizon(self) -> float:
        return sum(phase.count * self.ratio * phase.fine.step for phase in self.phases)

    @property
    def control_share(self) -> float:
        """What the control variates' integrals add to a sample's value: 1 over their time, or 0 if there are none."""
        last = self.phases[-1]
        return 1 / (last.count * self.ratio * last.fine.step) if last.controlled else 0.0

    def _first_setting(self, phase: Phase) -> tuple[float, ...]:
        """The fields of a `Setting` for the first stretch of a phase, in their order. `_COLUMNS` takes them apart."""
        fine = phase.fine
        coarse = phase.coarse or fine
        own_weight, early_weight = phase.weights
        if self.phases[-1].slot == NONE:
            own_weight /= phase.count
            early_weight /= phase.count
            size_share = (phase is self.phases[-1]) / phase.count
            # The paper's last phase is one block, too few to judge the LCP by.
            missing_share = 1 / self.stretches if self.grid else size_share
        else:
            size_share = 1.0
            # A missing push counts by the noise of its step, so all phases are brought to the longest step.
            scale = math.sqrt(self._longest_step / fine.step) if fine.step else 0.0
            missing_share = scale / phase.count / len(self.phases)
        steps = (phase.first, fine.step, fine.iterations, coarse.iterations, fine.softness, coarse.softness)
        actions = (phase.coarse is not None, phase.controlled, phase.start, phase.keep, phase.idle, *phase.resampling)
        return (*steps, *actions, own_weight, early_weight, size_share, missing_share, phase.time, phase.slot)

    @functools.cached_property
    def _longest_step(self) -> float:
        return max(phase.fine.step for phase in self.phases)

    @functools.cached_property
    def _setting_rows(self) -> Float[np.ndarray, "phases columns"]:
        """The setting of the first stretch of every phase, and then how many stretches the phase has."""
        stretch = self.stretch
        return np.array([(*self._first_setting(phase), phase.count // stretch) for phase in self.phases], float)

    def settings(self, stretches: Int[np.ndarray, " stretches"], dtype: np.dtype) -> Setting:
        """The settings of these stretches, which may lie before or after the schedule."""
        return Setting(*(column[0] for column in settings_of([self], stretches[None], dtype)))  # type: ignore[index]


def settings_of(
    schedules: Sequence[Schedule], stretches: Int[np.ndarray, "schedules stretches"], dtype: np.dtype
) -> Setting:
    """`Schedule.settings` of many schedules of one scheme at once, with those as a first axis."""
    of_phases = np.concatenate([schedule._setting_rows for schedule in schedules])
    lengths = of_phases[:, -1].astype(int)
    # The schedules are laid end to end, so that one search finds every phase.
    totals, ends = np.array([[schedule.stretches] for schedule in schedules]), np.cumsum(lengths)
    inside = np.clip(stretches, 0, totals - 1)
    places = inside + np.cumsum(totals)[:, None] - totals
    phase = np.searchsorted(ends, places, side="right")
    into_phase = places - (ends - lengths)[phase]

    types = {**dict.fromkeys(_WHOLE, np.int32), **dict.fromkeys(_FLAGS, bool)}
    table = {name: of_phases[:, own].astype(types.get(name, dtype))[phase] for name, own in _COLUMNS.items()}
    blocks = into_phase * schedules[0].stretch
    table["first"] += blocks
    elapsed = blocks * schedules[0].ratio * of_phases[phase, _COLUMNS["step"]]
    table["time"] = (of_phases[phase, _COLUMNS["time"]] + elapsed).astype(dtype)
    table["slot"][places + 1 < ends[phase]] = NONE  # only a phase's last stretch observes
    is_outside = inside != stretches
    table["slot"][is_outside] = NONE
    for once in ("start", "keep"):  # only a phase's first stretch does these
        table[once][into_phase > 0] = NONE
    for share in ("weights", "size_share", "missing_share", "controlled"):  # outside, nothing is added to a sum
        table[share][is_outside] = 0
    return Setting(**table)
