"""A job: a question and its present state. It asks the host loop for batches, and adds up what comes back."""

import collections
import dataclasses
import heapq
import math
from collections.abc import Iterator, Sequence

from jaxrbm.estimators.controller.question import SomeQuestion
from jaxrbm.estimators.controller.state import JobState, Summary, changed
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.estimators.samples.summing import SampleKind
from jaxrbm.execution.batch import Batch, Draws, Sampler
from jaxrbm.execution.stops import Stop
from jaxrbm.execution.tally import Tally


@dataclasses.dataclass(eq=False)
class Job:
    """A question at work. Only `state` changes, each time by one assignment, so it is whole at any interrupt.

    Attributes:
        asked: the question that the caller put. `question` is the one that answers for the present state.
        max_gaussians: after this many, no kind of sample that has begun goes on.
    """

    asked: SomeQuestion
    state: JobState
    max_gaussians: float = math.inf

    @classmethod
    def begin(cls, question: SomeQuestion) -> "Job":
        return cls(question, question.begin())

    @property
    def question(self) -> SomeQuestion:
        return self.asked.in_charge(self.state)

    @property
    def problem(self) -> Problem:
        return self.asked.problem

    @property
    def outputs(self) -> Outputs:
        return self.question.equipment(self.state).outputs

    @property
    def sampler(self) -> Sampler:
        return self.question.equipment(self.state).sampler

    def kind(self, number: int) -> SampleKind:
        """What `state.samples[number]` are."""
        return self.question.kind(self.state, number)

    def summary(self) -> Summary:
        """The estimate, or an unbounded one before there is any."""
        return self.question.summary(self.state) or Summary.unknown(self.outputs.count)

    def ending(self, cut: Stop | None) -> Stop:
        """Why the job ended: its own stop, or else the `cut` by which the host loop left it unfinished."""
        stop = self.state.stop or cut
        assert stop is not None
        return stop

    # What the host loop asks of a job. `BatchSource` describes these.

    @property
    def done(self) -> bool:
        return self.state.stop is not None

    @property
    def work(self) -> int:
        return self.state.work

    def batches(self) -> Iterator[Batch]:
        """The missing batches. The kinds advance together, so that a run cut short has all of them in proportion.

        They end with the batch that spends the budget, so where a job stops does not depend on the rounds.
        """
        gaussians_left = math.inf
        if self.question.heeds_budget(self.state):
            gaussians_left = self.max_gaussians - self.state.gaussians
        queues = [self._batches_of_kind(number) for number in range(len(self.state.samples))]
        for _, batch in heapq.merge(*queues, key=lambda entry: entry[0]):
            has_begun = batch.first > 0
            if gaussians_left <= 0 and has_begun:
                return
            gaussians_left -= self._gaussians(batch)
            yield batch

    def _batches_of_kind(self, number: int) -> Iterator[tuple[float, Batch]]:
        """The missing batches of one kind, each after the share of the target that precedes it."""
        samples = self.state.samples[number]
        if samples.drawn >= samples.target:
            return
        sampler = self.sampler
        kind = self.kind(number)
        for first in range(samples.drawn, samples.target, sampler.width):
            count = min(sampler.width, samples.target - first)
            batch = Batch(sampler, kind.schedule, samples.stream, first, count, kind.tally, kind.extras)
            yield first / samples.target, batch

    def _gaussians(self, batch: Batch) -> int:
        return batch.count * batch.schedule.steps * self.problem.normals

    def absorb(self, batch: Batch, found: Tally | Draws) -> None:
        """Add a batch's tally to the samples of its kind, which its stream names."""
        assert isinstance(found, Tally)
        state = self.state
        samples = list(state.samples)
        number = [own.stream for own in samples].index(batch.stream)
        before = samples[number]
        if batch.first != before.drawn:  # an earlier batch was cut off, and tallies are added in order
            return
        samples[number] = before._replace(sums=before.sums.plus(found) if before.sums else found)
        self.state = changed(
            state,
            samples=tuple(samples),
            work=state.work + batch.work,
            gaussians=state.gaussians + self._gaussians(batch),
        )

    def is_supplied(self) -> bool:
        return self.state.is_supplied

    def decide(self) -> None:
        self.state = self.question.decide(self.state)

    @staticmethod
    def end_together(jobs: Sequence["Job"]) -> None:
        """End those of some supplied jobs that their class of question finds, all at once, to be done."""
        by_class = collections.defaultdict(list)
        for job in jobs:
            by_class[type(job.question)].append(job)
        for kind, alike in by_class.items():
            ended = kind.ended_together([job.question for job in alike], [job.state for job in alike])
            for job, last in zip(alike, ended):
                job.state = last or job.state

    def remaining(self) -> float:
        return self.question.remaining(self.state)

    def foresees_end(self) -> bool:
        return self.question.foresees_end(self.state)

    def has_interval(self) -> bool:
        return self.question.has_interval(self.state)
