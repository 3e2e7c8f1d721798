"""All that a job knows and has decided. A state is never changed: a decision makes a new one."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Self, TypeVar

import numpy as np

from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import Document, PerOutput, Stored

Record = TypeVar("Record")

STREAMS = 256  # in a block of streams. The kinds of sample share a block, and samples that start again take the next


class Samples(NamedTuple):
    """The samples of one kind.

    Attributes:
        stream: names their noise.
        target: how many paths are asked for.
        sums: over the paths that have arrived, or None before any has.
    """

    stream: int
    target: int
    sums: Tally | None = None

    @property
    def tally(self) -> Tally:
        """The sums, once some paths have arrived."""
        assert self.sums is not None
        return self.sums

    @property
    def drawn(self) -> int:
        """How many paths have arrived."""
        return self.sums.paths if self.sums else 0

    def restarted(self, target: int) -> Samples:
        """No samples, on new noise. The old noise decided that its samples be dropped, so it would be biased."""
        return Samples(self.stream + STREAMS, target)


class LevelRow(NamedTuple):
    """A row of `Result.levels`. `residual` is the relative error that the LCP's iterations leave."""

    level: int
    step: float
    horizon: float
    iterations: int
    residual: float
    samples: int
    mean: PerOutput
    variance: PerOutput
    gaussians: int


class Summary(NamedTuple):
    """An estimate of each output, flattened, with a row of figures for each level."""

    value: PerOutput
    stderr: PerOutput
    bias: PerOutput
    half_width: PerOutput
    levels: list[LevelRow]

    @classmethod
    def unknown(cls, outputs: int) -> Summary:
        """The summary before there is any estimate."""
        unbounded = np.full(outputs, np.inf)
        return cls(np.full(outputs, np.nan), unbounded, unbounded, unbounded, [])

    @property
    def bounds(self) -> tuple[PerOutput, PerOutput]:
        """The low and the high end of each interval."""
        centre = np.nan_to_num(self.value)
        return centre - self.half_width, centre + self.half_width


def changed(record: Record, **changes: object) -> Record:
    """`dataclasses.replace` for a state or a ladder, which holds only its fields. It takes a fifth of the time."""
    other = object.__new__(type(record))
    vars(other).update(vars(record), **changes)
    return other


@dataclasses.dataclass(frozen=True, kw_only=True)
class JobState:
    """The part of a state that every question has. A question may add fields in a subclass.

    Attributes:
        samples: those of each kind.
        stop: why the job ended, or None while it goes on.
        work: the station-steps that the devices have taken.
        gaussians: the normal variables used.
    """

    samples: tuple[Samples, ...] = ()
    stop: Stop | None = None
    work: int = 0
    gaussians: int = 0

    @property
    def is_supplied(self) -> bool:
        """Whether all the paths that are asked for have arrived."""
        return all(samples.drawn >= samples.target for samples in self.samples)

    def stopped(self, stop: Stop) -> Self:
        return dataclasses.replace(self, stop=stop)

    def with_targets(self, targets: list[int]) -> Self:
        """The state that asks for so many paths of each kind."""
        samples = tuple(own._replace(target=target) for own, target in zip(self.samples, targets, strict=True))
        return dataclasses.replace(self, samples=samples)

    def to_dict(self) -> Document:
        """The state as a checkpoint holds it."""
        stop = self.stop
        return {
            "samples": [[own.stream, own.target, _stored_sums(own.sums)] for own in self.samples],
            "work": self.work,
            "gaussians": self.gaussians,
            "done": stop is not None,
            "cause": stop.cause.value if stop else None,
            "reason": stop.message if stop else "",
        }

    @staticmethod
    def fields_from(stored: Stored) -> Stored:
        """The fields of `JobState` itself, from what `to_dict` gave."""
        samples = [Samples(stream, target, sums and Tally(**sums)) for stream, target, sums in stored["samples"]]
        stop = Stop(Cause(stored["cause"]), stored["reason"]) if stored["done"] else None
        return {"samples": tuple(samples), "stop": stop, "work": stored["work"], "gaussians": stored["gaussians"]}


def _stored_sums(sums: Tally | None) -> Document | None:
    """A tally by its fields, without the optional sums that it lacks."""
    if sums is None:
        return None
    return {name: value for name, value in sums._asdict().items() if value is not None}
