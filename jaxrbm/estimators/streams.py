"""Streams of samples, one for each level, and the bookkeeping that every estimator shares."""

import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.tasks import Draws, Source, Tally, Task
from jaxrbm.paths.phases import Phase


@dataclasses.dataclass
class Stream:
    """Independent samples of one kind. `number` names their noise; `target` and `drawn` count chains."""

    number: int
    target: int
    tally: Tally = dataclasses.field(default_factory=dict)

    @property
    def drawn(self) -> int:
        return int(self.tally.get("chains", 0))

    def restart(self, target: int) -> None:
        """Drop the samples. New noise follows, as the old decided that they be dropped."""
        self.number, self.target, self.tally = self.number + 256, target, {}

    def mean(self, name: str) -> np.ndarray:
        return self.tally[name] / self.tally["n"]

    def variance(self, name: str) -> np.ndarray:
        n = self.tally["n"]
        return np.maximum(self.mean(name + "2") - self.mean(name) ** 2, 0) * n / max(n - 1, 1)


class Summary(NamedTuple):
    """An estimate of each output, flattened, with a row of figures for each level."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    half_width: np.ndarray
    levels: list[dict[str, Any]]


class Sampling:
    """A job that draws from streams. Subclasses say what a sample is, and when there are enough."""

    source: Source
    streams: list[Stream]

    def __init__(self, problem: Problem):
        self.problem = problem
        self.done = False
        self.reason = ""  # why the accuracy was not reached, if it was not
        self.work = self.gaussians = 0
        self.max_gaussians = math.inf

    def phases(self, index: int) -> tuple[Phase, ...]:
        raise NotImplementedError

    def summariser(self, index: int) -> Callable[[Draws], Tally]:
        return self.problem.tally

    def summary(self) -> Summary | None:
        """The estimate from what has been drawn, or None if that is too little."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        return []

    def settings(self) -> dict[str, Any]:
        """The method and what was chosen for it."""
        raise NotImplementedError

    def steps(self, index: int) -> int:
        """Fine steps in one sample."""
        return sum(phase.steps for phase in self.phases(index))

    def tasks(self) -> Iterator[Task]:
        """The streams advance together, so that a run cut short has samples of all in proportion.

        They end with the task that spends the budget, so where a job stops does not depend on the slices.
        """

        def queue(index: int, stream: Stream) -> Iterator[tuple[float, int, Task]]:
            phases, summarise, width = self.phases(index), self.summariser(index), self.source.width
            for first in range(stream.drawn, stream.target, width):
                task = Task(self.source, phases, stream.number, first, min(width, stream.target - first), summarise)
                yield first / stream.target, index, task

        waiting = [queue(n, stream) for n, stream in enumerate(self.streams) if stream.drawn < stream.target]
        left = self.budget() - self.gaussians
        for _, _, task in heapq.merge(*waiting):
            if left <= 0 and task.first:
                return
            left -= self._gaussians(task)
            yield task

    def budget(self) -> float:
        """The Gaussians after which no stream that has begun goes on."""
        return self.max_gaussians

    def is_supplied(self) -> bool:
        return all(stream.drawn >= stream.target for stream in self.streams)

    def _gaussians(self, task: Task) -> int:
        return task.count * sum(phase.steps for phase in task.phases) * self.problem.normals

    def absorb(self, task: Task, tally: Tally) -> None:
        stream = next(stream for stream in self.streams if stream.number == task.stream)
        if task.first != stream.drawn:  # an earlier task was cut off
            return
        tally = tally | {"chains": task.count}
        stream.tally = {name: stream.tally.get(name, 0) + term for name, term in tally.items()}
        self.work += task.work
        self.gaussians += self._gaussians(task)

    def decide(self) -> None:
        raise NotImplementedError

    def remaining(self) -> float:
        chains = [max(0, stream.target - stream.drawn) for stream in self.streams]
        return sum(n * self.steps(index) for index, n in enumerate(chains) if n) * self.problem.model.dim

    def has_interval(self) -> bool:
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """All that a checkpoint needs."""
        streams = [dict(vars(stream)) for stream in self.streams]
        return {name: getattr(self, name) for name in ("done", "reason", "work", "gaussians")} | {"streams": streams}

    def restore(self, state: dict[str, Any]) -> None:
        self.done, self.reason, self.work, self.gaussians = (state[k] for k in ("done", "reason", "work", "gaussians"))
        self.streams = [Stream(**stream) for stream in state["streams"]]


def quantile_95(freedom: Any) -> np.ndarray:
    """Student's two-sided 95% quantile, by its expansion in 1 / freedom."""
    inverse = 1 / np.maximum(freedom, 1)
    return 1.959964 + inverse * (2.3723 + inverse * (2.8225 + inverse * 5.55))


def softness(step: float, fastest: float) -> float:
    """The smoothing of an event. It shrinks with the step, so the levels measure its bias too."""
    return min(1.0, 2 * (step / fastest) ** 0.5)
