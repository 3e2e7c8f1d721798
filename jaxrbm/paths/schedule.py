"""The life of one sample as a list of phases, and that list as the numbers that a kernel reads."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

RATIO = 4  # fine steps in a block of the bridge scheme, which is one coarse step
STRETCH = 4  # blocks of that scheme which a kernel runs under one `Setting`
NONE = -1  # for `Setting.start`, `Setting.keep` and `Setting.slot`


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

    @property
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

    def _first_setting(self, phase: Phase) -> dict[str, object]:
        """The fields of a `Setting` for the first stretch of a phase."""
        both = (phase.fine, phase.coarse or phase.fine)
        size_share = (phase is self.phases[-1]) / phase.count
        fields: dict[str, object] = {
            "first": phase.first,
            "step": float(phase.fine.step),
            "iterations": [resolution.iterations for resolution in both],
            "softness": [float(resolution.softness) for resolution in both],
            "coupled": phase.coarse is not None,
            "controlled": phase.controlled,
            "start": phase.start,
            "keep": phase.keep,
            "idle": phase.idle,
            "depth": float(phase.resampling.depth),
            "lean": float(phase.resampling.lean),
            "every": phase.resampling.every,
            "weights": [weight / phase.count for weight in phase.weights],
            "size_share": size_share,
            # The paper's last phase is one block, too few to judge the LCP by.
            "missing_share": 1 / self.stretches if self.grid else size_share,
            "time": float(phase.time),
            "slot": phase.slot,
        }
        if self.phases[-1].slot == NONE:
            return fields
        # A missing push counts by the noise of its step, so all phases are brought to the longest step.
        scale = math.sqrt(self._longest_step / phase.fine.step) if phase.fine.step else 0.0
        missing_share = scale / phase.count / len(self.phases)
        return fields | {"weights": list(phase.weights), "size_share": 1.0, "missing_share": missing_share}

    @functools.cached_property
    def _longest_step(self) -> float:
        return max(phase.fine.step for phase in self.phases)

    @functools.cached_property
    def _settings_by_field(self) -> dict[str, np.ndarray]:
        """Each field of a `Setting`, for the first stretch of every phase."""
        rows = [self._first_setting(phase) for phase in self.phases]
        return {name: np.array([row[name] for row in rows]) for name in Setting._fields}

    @functools.cached_property
    def _lengths(self) -> Int[np.ndarray, " phases"]:
        """The stretches of each phase."""
        return np.array([phase.count // self.stretch for phase in self.phases])

    def settings(self, stretches: Int[np.ndarray, " stretches"], dtype: np.dtype) -> Setting:
        """The settings of these stretches, which may lie before or after the schedule."""
        return Setting(*(column[0] for column in settings_of([self], stretches[None], dtype)))  # type: ignore[index]


def settings_of(
    schedules: Sequence[Schedule], stretches: Int[np.ndarray, "schedules stretches"], dtype: np.dtype
) -> Setting:
    """`Schedule.settings` of many schedules of one scheme at once, with those as a first axis."""
    lengths = np.concatenate([schedule._lengths for schedule in schedules])
    # The schedules are laid end to end, so that one search finds every phase.
    totals, ends = np.array([[schedule.stretches] for schedule in schedules]), np.cumsum(lengths)
    inside = np.clip(stretches, 0, totals - 1)
    places = inside + np.cumsum(totals)[:, None] - totals
    phase = np.searchsorted(ends, places, side="right")
    into_phase = places - (ends - lengths)[phase]

    of_phases = [schedule._settings_by_field for schedule in schedules]
    table = {name: np.concatenate([own[name] for own in of_phases])[phase] for name in Setting._fields}
    blocks = into_phase * schedules[0].stretch
    table["first"] += blocks
    table["time"] += blocks * schedules[0].ratio * table["step"]
    table["slot"][places + 1 < ends[phase]] = NONE  # only a phase's last stretch observes
    table["slot"][inside != stretches] = NONE
    for once in ("start", "keep"):  # only a phase's first stretch does these
        table[once][into_phase > 0] = NONE
    for share in ("weights", "size_share", "missing_share", "controlled"):  # outside, nothing is added to a sum
        table[share][inside != stretches] = 0
    types = {"b": np.dtype(bool), "i": np.dtype(np.int32), "f": dtype}
    return Setting(**{name: x.astype(types[x.dtype.kind]) for name, x in table.items()})
