"""A job: a problem, an estimator and its state. It asks the driver for batches, and adds up what comes back."""

from __future__ import annotations

import dataclasses
import functools
import heapq
import math
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from jaxrbm.estimators.ladder import Ladder
from jaxrbm.estimators.outputs import Outputs, Tolerance, tally_of
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.state import State, Stop, Summary
from jaxrbm.estimators.tuning import tuning_for
from jaxrbm.execution.batch import Batch, Draws, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Document

Method = TypeVar("Method")


class Kind(NamedTuple):
    """A kind of sample: its phases, and what turns a batch of its paths into sums. See `Batch` for `extras`."""

    schedule: Schedule
    tally: Callable[[Draws], Tally]
    extras: tuple[str, ...] | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Estimator(Generic[Method]):
    """An estimator is these functions of a job. A variant replaces some of them.

    Attributes:
        equip: the outputs to track and what draws their paths, in the job's present state.
        kind: what `state.samples[k]` are.
        decide: once all that was asked for has arrived, asks for more or says why the job stops.
        has_interval: whether a first estimate is complete.
        summary: the estimate from what has been drawn, or None if that is too little.
        settings, notes: what a result says of the method.
        first_level: the kind of sample that holds level 0.
    """

    equip: Callable[[Job[Method]], tuple[Outputs, Sampler]]
    kind: Callable[[Job[Method], int], Kind]
    decide: Callable[[Job[Method]], Stop | None]
    has_interval: Callable[[Job[Method]], bool] = lambda job: False
    summary: Callable[[Job[Method]], Summary | None] = lambda job: None
    settings: Callable[[Job[Method]], Document] = lambda job: {}
    notes: Callable[[Job[Method]], list[str]] = lambda job: []
    first_level: int = 0


@dataclasses.dataclass(eq=False)
class Job(Generic[Method]):
    """Only `state` is ever stored. The rest is the call's, or follows from the two.

    Attributes:
        asked: the outputs that the caller wants. `outputs` are those as the present samples hold them.
        max_gaussians: after this many, no kind of sample that has begun goes on.
    """

    problem: Problem
    asked: Outputs
    estimator: Estimator[Method]
    method: Method
    tolerance: Tolerance = Tolerance.of(0, 0)
    max_gaussians: float = math.inf

    def __post_init__(self) -> None:
        self.state, self.tuning = State(), tuning_for(self.problem.strategy)
        self.kinds: dict[int, Kind] = {}  # they are asked for often. Whatever changes one clears them

    def restore(self, state: State) -> None:
        """Go on from this state."""
        self.state, self.kinds = state, {}
        self.outputs, self.sampler = self.estimator.equip(self)

    def kind(self, number: int) -> Kind:
        if number not in self.kinds:
            self.kinds[number] = self.estimator.kind(self, number)
        return self.kinds[number]

    @property
    def tally(self) -> Callable[[Draws], Tally]:
        return functools.partial(tally_of, self.problem, self.outputs)

    @property
    def ladder(self) -> Ladder:
        assert self.state.ladder is not None
        return self.state.ladder

    @property
    def reason(self) -> str:
        return self.state.stop.message if self.state.stop else ""

    def summary(self) -> Summary:
        """The estimate, or an unbounded one before there is any."""
        return self.estimator.summary(self) or Summary.unknown(self.outputs.count)

    # What the driver asks of a job.

    @property
    def done(self) -> bool:
        return self.state.stop is not None

    @property
    def work(self) -> int:
        return self.state.work

    def batches(self) -> Iterator[Batch]:
        """The kinds advance together, so that a run cut short has samples of all in proportion.

        They end with the batch that spends the budget, so where a job stops does not depend on the rounds.
        """

        def queue(number: int) -> Iterator[tuple[float, int, Batch]]:
            samples, width = self.state.samples[number], self.sampler.width
            for first in range(samples.drawn, samples.target, width):
                (schedule, tally, extras), count = self.kind(number), min(width, samples.target - first)
                batch = Batch(self.sampler, schedule, samples.stream, first, count, tally, extras)
                yield first / samples.target, number, batch

        # The ladder's first checks are cheap, and without them the budget would buy no interval.
        is_checking = self.state.ladder is not None and not self.has_interval()
        left = math.inf if is_checking else self.max_gaussians - self.state.gaussians
        for _, _, batch in heapq.merge(*map(queue, range(len(self.state.samples)))):
            if left <= 0 and batch.first:
                return
            left -= self._gaussians(batch)
            yield batch

    def _gaussians(self, batch: Batch) -> int:
        return batch.count * batch.schedule.steps * self.problem.normals

    def is_supplied(self) -> bool:
        return all(samples.drawn >= samples.target for samples in self.state.samples)

    def absorb(self, batch: Batch, tally: Tally) -> None:
        samples = next(samples for samples in self.state.samples if samples.stream == batch.stream)
        if batch.first != samples.drawn:  # an earlier batch was cut off
            return
        samples.sums = samples.sums.plus(tally) if samples.sums else tally
        self.state.work += batch.work
        self.state.gaussians += self._gaussians(batch)

    def decide(self) -> None:
        self.state.stop = self.estimator.decide(self)

    def remaining(self) -> float:
        paths = [samples.target - samples.drawn for samples in self.state.samples]
        steps = sum(count * self.kind(number).schedule.steps for number, count in enumerate(paths) if count > 0)
        return max(steps * self.problem.model.dim, self.state.expected - self.state.work)

    def has_interval(self) -> bool:
        return self.estimator.has_interval(self)


SomeJob = Job[Any]  # of any estimator
