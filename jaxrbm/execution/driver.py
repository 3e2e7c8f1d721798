"""The host loop: ask jobs for batches, run them in rounds, and hand the tallies back.

A job decides only when all that it asked for has arrived, and adds tallies in the order of their
samples. So its result does not depend on rounds, launches, devices, hosts or restarts.
"""

import collections
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import jax

from jaxrbm.errors import InputError
from jaxrbm.execution import hosts, termination
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.progress import Forecast
from jaxrbm.execution.runner import Outcome, Runner
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import Document

ROUND_WORK = 2**25  # station-steps for each lane and worker, about half a second on a CPU core
_ROUND_BATCHES = 512
_GRACE = 15.0  # seconds beyond a time limit that a job may take to reach its first interval


class Job(Protocol):
    """An estimator at work. `work` counts the station-steps that it has been given."""

    @property
    def done(self) -> bool: ...

    @property
    def work(self) -> int: ...

    def batches(self) -> Iterator[Batch]:
        """What is still missing from the samples asked for, as far as the job's budget goes."""

    def is_supplied(self) -> bool:
        """Whether all the samples asked for have arrived."""

    def absorb(self, batch: Batch, tally: Tally) -> None: ...

    def decide(self) -> None:
        """Once supplied: ask for more samples, or set `done`."""

    def remaining(self) -> float:
        """The work that finishing is expected to take."""

    def has_interval(self) -> bool: ...


def _choose(jobs: Sequence[Job], runner: Runner) -> list[tuple[Job, Batch]]:
    """The next batches, from each job in turn: enough to keep every worker busy, few enough to checkpoint often."""
    queues = collections.deque((job, job.batches()) for job in jobs)
    chosen: list[tuple[Job, Batch]] = []
    work = largest = lanes = 0
    while queues:
        job, queue = queues.popleft()
        batch = next(queue, None)
        if batch is None:
            continue
        queues.append((job, queue))
        chosen.append((job, batch))
        lanes = lanes or max(hosts.exchange(runner.lanes(batch) * runner.workers)) * jax.process_count()
        work += batch.work
        largest = max(largest, batch.work)
        # With eight of the largest batches for each lane, little time is lost waiting for the last.
        if work >= lanes * max(ROUND_WORK, 8 * largest) or len(chosen) >= max(_ROUND_BATCHES, 4 * lanes):
            break
    return chosen


class Round:
    """The next batches of some jobs, under way. Several rounds may be, if no job is in two.

    `deadline` is on the clock of `time.monotonic`.
    """

    def __init__(self, jobs: Sequence[Job], runner: Runner, deadline: float = math.inf):
        def is_late() -> bool:
            return time.monotonic() >= deadline or termination.requested()

        if any(hosts.exchange(is_late())):
            _stop()
        self.jobs, self._chosen = jobs, _choose(jobs, runner)
        self._mine = range(jax.process_index(), len(self._chosen), jax.process_count())
        self._arrivals = runner.run([self._chosen[n][1] for n in self._mine], is_late)

    def finish(self, tick: Callable[[], None] = lambda: None) -> dict[Job, InputError]:
        """Hand the jobs their tallies. Returns those that failed; raises TimeoutError if it was stopped."""
        failed: dict[Job, InputError] = {}
        for number, outcome in self._arrivals if jax.process_count() == 1 else self._gathered():
            job, batch = self._chosen[number]
            if isinstance(outcome, InputError):
                failed.setdefault(job, outcome)
            else:
                job.absorb(batch, outcome)
            tick()
        for job in self.jobs:
            if job not in failed and job.is_supplied():
                job.decide()
        return failed

    def _gathered(self) -> Iterator[tuple[int, Outcome]]:
        """The outcomes of all processes."""
        finished: list[tuple[int, Tally | str]] = []
        try:
            for n, outcome in self._arrivals:
                finished.append((self._mine[n], str(outcome) if isinstance(outcome, InputError) else outcome))
        except TimeoutError:
            pass
        gathered = dict(pair for part in hosts.exchange(finished) for pair in part)
        for number, sent in sorted(gathered.items()):
            yield number, InputError(sent) if isinstance(sent, str) else Tally(*sent)
        if len(gathered) < len(self._chosen):
            _stop()


def _stop() -> None:
    """End the loop on every process. If one was sent SIGTERM, all will end by it."""
    if any(hosts.exchange(termination.requested())):
        termination.request()
    raise TimeoutError


class Saver:
    """Writes a checkpoint as often as it can while spending under a twentieth of the time on it."""

    def __init__(self, checkpoint: hosts.SharedCheckpoint, state: Callable[[], Document]):
        self.checkpoint, self.state, self.due = checkpoint, state, 0.0

    def __call__(self, now: bool = False) -> None:
        if not self.checkpoint.wanted:
            return
        began = time.monotonic()
        if hosts.exchange(now or began >= self.due)[0]:
            self.checkpoint.write(self.state())
            self.due = began + 20 * (time.monotonic() - began)


def out_of_time(limit: float) -> str:
    return f"the time limit of {limit:g} seconds ran out"


def drive(
    job: Job, max_seconds: float | None = None, progress: bool | None = None, save: Saver | None = None
) -> str | None:
    """Run a job to its end. Returns why it was cut short, if it was."""
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    cut = None
    try:
        with Runner(shared=True) as runner, Forecast(progress, max_seconds) as forecast:
            before = job.work

            def tick() -> None:
                forecast.update(job.work - before, job.remaining, runner.rate * jax.process_count())

            while not job.done:
                hopeful = not job.has_interval() and job.remaining() <= _GRACE * (runner.rate or math.inf)
                for error in Round([job], runner, deadline + _GRACE * hopeful).finish(tick).values():
                    raise error
                if save:
                    save()
    except TimeoutError:
        is_terminated = termination.requested() or max_seconds is None
        cut = "the run was terminated" if is_terminated else out_of_time(max_seconds or 0.0)
    except KeyboardInterrupt:
        if jax.process_count() > 1:  # the others would wait for this process for ever
            raise
        cut = "the run was interrupted"
    if save:
        save(now=True)
    return cut
