"""A round: the next batches of some jobs, from the moment they are chosen until the jobs have decided on them.

A job decides only when all that it asked for has arrived, and adds tallies in the order of their
samples. So its result does not depend on rounds, launches, devices, hosts or restarts.
"""

import collections
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, Protocol

import jax

from jaxrbm.errors import InputError
from jaxrbm.execution import hosts, termination
from jaxrbm.execution.batch import Batch, Draws
from jaxrbm.execution.runner import Outcome, Runner
from jaxrbm.execution.stops import Late
from jaxrbm.execution.tally import Tally

ROUND_WORK = 2**25  # station-steps for each lane and worker, about half a second on a CPU core
_ROUND_BATCHES = 512


class BatchSource(Protocol):
    """What the host loop needs of a job."""

    @property
    def done(self) -> bool: ...

    @property
    def work(self) -> int:
        """The station-steps of the batches that have arrived."""

    def batches(self) -> Iterator[Batch]:
        """The batches that are asked for and have not arrived."""

    def absorb(self, batch: Batch, found: Tally | Draws) -> None:
        """Take in what a batch gave: its tally, or its draws if it has no `summarise`."""

    def is_supplied(self) -> bool:
        """Whether all the batches asked for have arrived."""

    def decide(self) -> None:
        """Once supplied: ask for more batches, or be `done`."""

    def remaining(self) -> float:
        """The station-steps that finishing is expected to take."""

    def foresees_end(self) -> bool:
        """Whether `remaining` reaches to the end, and not only to a first estimate."""

    def has_interval(self) -> bool:
        """Whether the job has an answer to give if it is stopped now."""


class Round:
    """The next batches of some jobs, under way. Several rounds may be under way at once, if no job is in two.

    The processes of a distributed job share out the batches and exchange their tallies. Draws are too large for
    that, so each process runs all the batches that ask for them.

    Args:
        deadline: on the clock of `time.monotonic`. Making a round starts it, or raises `Late` if that has passed.
    """

    def __init__(self, jobs: Sequence[BatchSource], runner: Runner, deadline: float):
        self.jobs = jobs
        self._deadline = deadline
        _stop_if(self._is_late())
        self._chosen = _choose(jobs, runner)
        self._is_shared_out = jax.process_count() > 1 and all(batch.summarise for _, batch in self._chosen)
        self._mine = range(len(self._chosen))
        if self._is_shared_out:
            self._mine = self._mine[jax.process_index() :: jax.process_count()]
        self._arrivals = runner.run([self._chosen[number][1] for number in self._mine], self._is_late)

    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline or termination.requested()

    def finish(self, after_each_batch: Callable[[], None]) -> dict[BatchSource, InputError]:
        """Hand the jobs what their batches gave, and let them decide. Returns the jobs that failed, with their errors.

        Raises `Late` if the round was stopped. The jobs keep what had arrived by then.
        """
        failed: dict[BatchSource, InputError] = {}
        for number, outcome in self._outcomes():
            job, batch = self._chosen[number]
            if isinstance(outcome, InputError):
                failed.setdefault(job, outcome)
            else:
                job.absorb(batch, outcome)
            after_each_batch()
        _decide([job for job in self.jobs if job not in failed and not job.done and job.is_supplied()])
        return failed

    def _outcomes(self) -> Iterator[tuple[int, Outcome]]:
        """Each chosen batch's number with its outcome. All processes get the same, and stop together."""
        if jax.process_count() == 1:
            yield from self._arrivals
            return
        arrived: dict[int, Outcome] = {}
        try:
            for place, outcome in self._arrivals:
                arrived[self._mine[place]] = outcome
        except Late:
            pass
        if self._is_shared_out:
            arrived = _of_all_processes(arrived)
        yield from sorted(arrived.items())
        _stop_if(len(arrived) < len(self._chosen))


def _decide(jobs: Sequence[BatchSource]) -> None:
    """Let these jobs decide. A class of job that has `end_together` is first handed all of its own at once."""
    for kind, alike in itertools.groupby(jobs, type):
        if len(jobs) > 1 and hasattr(kind, "end_together"):
            kind.end_together(list(alike))
    for job in jobs:
        if not job.done:
            job.decide()


def _choose(jobs: Sequence[BatchSource], runner: Runner) -> list[tuple[BatchSource, Batch]]:
    """The next batches, from each job in turn: enough to keep every worker busy, few enough to checkpoint often."""
    queues = collections.deque((job, job.batches()) for job in jobs)
    chosen: list[tuple[BatchSource, Batch]] = []
    work = largest = lanes = 0
    while queues:
        job, queue = queues.popleft()
        batch = next(queue, None)
        if batch is None:
            continue
        queues.append((job, queue))
        chosen.append((job, batch))
        if not lanes:
            lanes = max(hosts.exchange(runner.lanes(batch) * runner.workers)) * jax.process_count()
        work += batch.work
        largest = max(largest, batch.work)
        # With eight of the largest batches for each lane, little time is lost waiting for the last.
        if work >= lanes * max(ROUND_WORK, 8 * largest) or len(chosen) >= max(_ROUND_BATCHES, 4 * lanes):
            break
    return chosen


def _of_all_processes(own: dict[int, Outcome]) -> dict[int, Outcome]:
    """The tallies and errors of every process, by batch number. An error travels as its text."""
    sent = [(number, str(outcome) if isinstance(outcome, InputError) else outcome) for number, outcome in own.items()]
    gathered: dict[int, Outcome] = {}
    for part in hosts.exchange(sent):
        for number, received in part:
            gathered[number] = InputError(received) if isinstance(received, str) else Tally(*received)
    return gathered


def _stop_if(is_late: bool) -> None:
    """Raise `Late` on every process if any of them is late."""
    if any(hosts.exchange(is_late)):
        _stop()


def _stop() -> NoReturn:
    """If one process was sent SIGTERM, all will end by it."""
    if any(hosts.exchange(termination.requested())):
        termination.request()
    raise Late
