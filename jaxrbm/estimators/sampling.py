"""The samples of each level, and the bookkeeping that every estimator shares."""

import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import Batch, Draws, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Document, PerOutput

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
    """A row of `Result.levels`. `residual` is the relative error that the LCP's sweeps leave."""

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


class SamplingJob:
    """A job that draws samples of several kinds. Subclasses say what each is, and when there are enough.

    Attributes:
        reason: why the accuracy was not reached, if it was not.
        max_gaussians: after this many, no kind of sample that has begun goes on.
    """

    sampler: Sampler
    samples: list[Samples]

    def __init__(self, problem: Problem):
        self.problem = problem
        self.done = False
        self.reason = ""
        self.work = self.gaussians = 0
        self.max_gaussians = math.inf

    def schedule(self, kind: int) -> Schedule:
        """The phases of one of `samples[kind]`."""
        raise NotImplementedError

    def summariser(self, kind: int) -> Callable[[Draws], Tally]:
        return self.problem.tally

    def decide(self) -> None:
        """Once all that was asked for has arrived: ask for more, or set `done`."""
        raise NotImplementedError

    def has_interval(self) -> bool:
        raise NotImplementedError

    def summary(self) -> Summary | None:
        """The estimate from what has been drawn, or None if that is too little."""
        raise NotImplementedError

    def settings(self) -> Document:
        """The method and what was chosen for it."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        return []

    def batches(self) -> Iterator[Batch]:
        """The kinds advance together, so that a run cut short has samples of all in proportion.

        They end with the batch that spends the budget, so where a job stops does not depend on the rounds.
        """

        def queue(kind: int, samples: Samples) -> Iterator[tuple[float, int, Batch]]:
            schedule, summarise, width = self.schedule(kind), self.summariser(kind), self.sampler.width
            for first in range(samples.drawn, samples.target, width):
                count = min(width, samples.target - first)
                yield (
                    first / samples.target,
                    kind,
                    Batch(self.sampler, schedule, samples.stream, first, count, summarise),
                )

        waiting = [queue(kind, samples) for kind, samples in enumerate(self.samples) if samples.drawn < samples.target]
        left = self.budget() - self.gaussians
        for _, _, batch in heapq.merge(*waiting):
            if left <= 0 and batch.first:
                return
            left -= self._gaussians(batch)
            yield batch

    def budget(self) -> float:
        return self.max_gaussians

    def is_supplied(self) -> bool:
        return all(samples.drawn >= samples.target for samples in self.samples)

    def _gaussians(self, batch: Batch) -> int:
        return batch.count * batch.schedule.steps * self.problem.normals

    def absorb(self, batch: Batch, tally: Tally) -> None:
        samples = next(samples for samples in self.samples if samples.stream == batch.stream)
        if batch.first != samples.drawn:  # an earlier batch was cut off
            return
        samples.sums = samples.sums.plus(tally) if samples.sums else tally
        self.work += batch.work
        self.gaussians += self._gaussians(batch)

    def remaining(self) -> float:
        paths = [samples.target - samples.drawn for samples in self.samples]
        return sum(n * self.schedule(kind).steps for kind, n in enumerate(paths) if n > 0) * self.problem.model.dim

    def state(self) -> Document:
        """All that a checkpoint needs."""
        samples = [[s.stream, s.target, s.sums and s.sums._asdict()] for s in self.samples]
        progress = {"done": self.done, "reason": self.reason, "work": self.work, "gaussians": self.gaussians}
        return progress | {"samples": samples}

    def restore(self, state: Document) -> None:
        self.done, self.reason = state["done"], state["reason"]
        self.work, self.gaussians = state["work"], state["gaussians"]
        self.samples = [Samples(stream, target, sums and Tally(**sums)) for stream, target, sums in state["samples"]]


def quantile_95(freedom: float | np.ndarray) -> np.ndarray:
    """Student's two-sided 95% quantile, by its expansion in 1 / freedom."""
    inverse = 1 / np.maximum(freedom, 1)
    return np.asarray(1.959964 + inverse * (2.3723 + inverse * (2.8225 + inverse * 5.55)))


def softness(step: float, fastest: float) -> float:
    """The smoothing of an event. It shrinks with the step, so the levels measure its bias too."""
    return min(1.0, 2 * math.sqrt(step / fastest))
