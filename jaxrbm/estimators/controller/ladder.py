"""The ladder of steps that the default method's levels have, and the state of a job on one."""

import dataclasses
import functools
import math
from typing import Self

from jaxrbm.estimators.controller.state import JobState, LevelRow, Samples, Summary
from jaxrbm.paths.schedule import RATIO, Resolution
from jaxrbm.shapes import Document, Stored

# The kinds of sample on a ladder: the check of the start, and then each level.
START_CHECK = 0
FIRST_LEVEL = 1

_STEPS_IN_FASTEST = 16  # of the last level, in the fastest station's time scale

_resolution = functools.lru_cache(16)(Resolution.of)  # a schedule asks for the same few again and again


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ladder:
    """The steps of the levels. A question adds what else its samples need in a subclass.

    Attributes:
        step: of level 0, in the model's unit of time. Each further level divides it by 4.
        fastest: the shortest time scale of any station.
        ordered: whether the LCP's iterations update the faces in turn.
        warm: whether they start from the mean push.
        iterations: each level's count of them.
    """

    step: float
    fastest: float
    ordered: bool
    warm: bool
    iterations: tuple[int, ...] = ()

    @property
    def levels(self) -> int:
        return len(self.iterations)

    @property
    def whole_levels(self) -> int:
        """How many of the first levels run long enough to show a slow effect."""
        return self.levels

    def step_of(self, level: int) -> float:
        return self.step / float(RATIO) ** level

    def resolution(self, level: int) -> Resolution:
        return _resolution(self.step_of(level), self.iterations[level], self.fastest)

    @property
    def needed_levels(self) -> int:
        """Three levels, or as many as resolve the fastest station: until then small differences prove nothing."""
        refinements = math.log(_STEPS_IN_FASTEST * self.step / self.fastest, RATIO)
        return max(3, 1 + math.ceil(refinements - 1e-3))

    @property
    def longest_resolving_step(self) -> float:
        """The longest first step that needs no more levels than this one."""
        return max(self.step, self.fastest / _STEPS_IN_FASTEST * float(RATIO) ** (self.needed_levels - 1))

    def with_level(self, iterations: int) -> Self:
        """The ladder with one more level, which has so many iterations."""
        return dataclasses.replace(self, iterations=(*self.iterations, iterations))

    def first_levels(self, count: int) -> Self:
        """The ladder with only its first `count` levels."""
        return dataclasses.replace(self, iterations=self.iterations[:count])

    @property
    def equipment_key(self) -> object:
        """Two ladders of one question that have equal keys can share a sampler."""
        return self.ordered, self.warm

    def to_dict(self) -> Document:
        """The ladder as a checkpoint holds it, where the iterations are called sweeps.

        The format requires four fields of the steady state. A ladder that lacks them gets fillers, which are not read.
        """
        stored: Document = {"burn_in": 1.0, "horizon": None, "settle_steps": 1, "settles": [1.0] * self.levels}
        stored |= {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        stored["sweeps"] = stored.pop("iterations")
        return stored

    @classmethod
    def from_dict(cls, stored: Stored) -> Self:
        """The ladder whose `to_dict` gave `stored`. Fields that this class lacks are skipped."""
        names = {field.name for field in dataclasses.fields(cls)}
        fields = {name: value for name, value in stored.items() if name in names}
        fields["iterations"] = stored["sweeps"]
        hashable: Stored = {name: tuple(x) if isinstance(x, list) else x for name, x in fields.items()}
        return cls(**hashable)

    @property
    def stage(self) -> str:
        """What a checkpoint calls a job on this ladder. "kept" says that it never moves to another class of ladder."""
        return "kept"


@dataclasses.dataclass(frozen=True, kw_only=True)
class LadderState(JobState):
    """The state of a job of the default method.

    Attributes:
        first_stream: the noise that the ladder's level 0 began on.
        accuracy: the relative accuracy that the job now works toward. A tight tolerance is approached in stages.
        latest: the estimate of the last complete round.
        expected_work: a forecast of `work` at the end.
    """

    ladder: Ladder
    accuracy: float
    first_stream: int = 0
    latest: Summary | None = None
    expected_work: float = 0.0

    def of_level(self, level: int) -> Samples:
        return self.samples[FIRST_LEVEL + level]

    def to_dict(self) -> Document:
        """The state as a checkpoint holds it."""
        return super().to_dict() | {
            "ladder": self.ladder.to_dict(),
            "stage": self.ladder.stage,
            "accuracy": self.accuracy,
            "first_stream": self.first_stream,
            "latest": self.latest,
            "expected": self.expected_work,
        }

    @classmethod
    def from_dict(cls, stored: Stored, ladder: Ladder) -> "LadderState":
        """The state whose `to_dict` gave `stored`. Its question has read the `ladder`, whose class it knows."""
        latest = None
        if stored["latest"]:
            value, stderr, bias, half_width, rows = stored["latest"]
            latest = Summary(value, stderr, bias, half_width, [LevelRow(*row) for row in rows])
        return cls(
            **JobState.fields_from(stored),
            ladder=ladder,
            accuracy=stored["accuracy"],
            first_stream=stored["first_stream"],
            latest=latest,
            expected_work=stored["expected"],
        )
