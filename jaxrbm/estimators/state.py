"""All that a job knows and has decided. It is also what a checkpoint holds."""

from __future__ import annotations

import copy
import dataclasses
from typing import Literal, NamedTuple

import numpy as np

from jaxrbm.estimators.ladder import Ensemble, Ladder
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import Document, PerOutput, Stored

STREAMS = 256  # a level's first stream of noise is below this, and each fresh start adds it


@dataclasses.dataclass
class Samples:
    """Independent samples of one kind. `stream` names their noise, and `target` counts the paths asked for."""

    stream: int
    target: int
    sums: Tally | None = None

    @property
    def tally(self) -> Tally:
        assert self.sums is not None
        return self.sums

    @property
    def drawn(self) -> int:
        """The paths that have arrived."""
        return self.sums.paths if self.sums else 0

    def restart(self, target: int) -> None:
        """Drop the samples. New noise follows, as the old decided that they be dropped."""
        self.stream += STREAMS
        self.target = target
        self.sums = None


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
        unbounded = np.full(outputs, np.inf)
        return cls(unbounded * np.nan, unbounded, unbounded, unbounded, [])

    @property
    def bounds(self) -> tuple[PerOutput, PerOutput]:
        centre = np.nan_to_num(self.value)
        return centre - self.half_width, centre + self.half_width


class Stop(NamedTuple):
    """Why a job ended. Unless it reached its accuracy, `message` tells the user why not, and the way out."""

    cause: str
    message: str = ""


REACHED = Stop("reached")


@dataclasses.dataclass
class State:
    """Every estimator keeps the first four fields, and some of the others.

    Attributes:
        samples: of each kind. By default `samples[0]` compares two starts, and `samples[l + 1]` holds level l.
        stop: None while the job goes on.
        work, gaussians: the station-steps that the devices took, and the normal variables used.
        ladder: what a sample of each level is.
        first_stream: the noise of its level 0.
        accuracy: the relative accuracy now in sight.
        latest: the estimate of the last complete round.
        expected: a forecast of the work at the end.
        stage: of a tail. "kept" is for plain samples that are not to be dropped.
        iterations: of the LCP at each level of the paper's estimator.
    """

    samples: list[Samples] = dataclasses.field(default_factory=list)
    stop: Stop | None = None
    work: int = 0
    gaussians: int = 0
    ladder: Ladder | None = None
    first_stream: int = 0
    accuracy: float = 1.0
    latest: Summary | None = None
    expected: float = 0.0
    stage: Literal["plain", "scouting", "ensemble", "kept"] = "kept"
    iterations: list[int] = dataclasses.field(default_factory=list)

    def to_dict(self) -> Document:
        stored: Document = dict(vars(self), iterations=list(self.iterations))
        stored["samples"] = [[s.stream, s.target, s.sums and s.sums._asdict()] for s in self.samples]
        stored |= {"done": stored.pop("stop") is not None, "reason": self.stop.message if self.stop else ""}
        if self.ladder:
            ladder = dataclasses.asdict(self.ladder)
            ladder["sweeps"] = ladder.pop("iterations")
            stored["ladder"] = ladder
        return stored

    @classmethod
    def from_dict(cls, stored: Stored) -> State:
        state = cls(**{name: copy.copy(stored[name]) for name in vars(cls()) if name in stored})
        state.samples = [Samples(stream, target, sums and Tally(**sums)) for stream, target, sums in stored["samples"]]
        if stored["done"]:
            state.stop = Stop("restored", stored["reason"]) if stored["reason"] else REACHED
        if stored.get("latest"):
            value, stderr, bias, half_width, rows = stored["latest"]
            state.latest = Summary(value, stderr, bias, half_width, [LevelRow(*row) for row in rows])
        if ladder := copy.deepcopy(stored.get("ladder")):
            ensemble, iterations = ladder.pop("ensemble", None), ladder.pop("sweeps")
            state.ladder = Ladder(**ladder, iterations=iterations, ensemble=ensemble and Ensemble(*ensemble))
        return state
