"""The host loop. It runs all the batches of a call, under one deadline, one progress bar and one handling of Ctrl-C."""

from __future__ import annotations

import collections
import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Protocol, Self

import jax

from jaxrbm.errors import InputError, real
from jaxrbm.execution import termination
from jaxrbm.execution.progress import Forecast
from jaxrbm.execution.rounds import BatchSource, Round
from jaxrbm.execution.runner import Runner
from jaxrbm.execution.saving import Saver
from jaxrbm.execution.stops import INTERRUPTED, TERMINATED, Late, Stop, out_of_time

HALTS = (Late, KeyboardInterrupt)  # what ends a call early. `Driver.stop_for` says which it was

_GRACE = 15.0  # seconds beyond the deadline that a job may take to reach its first interval
_ROUNDS_AT_ONCE = 2  # so that the devices run one while the host works on the other

_current: contextvars.ContextVar[Driver | None] = contextvars.ContextVar("driver", default=None)
_is_interrupted = contextvars.ContextVar("is_interrupted", default=False)


def check_seconds(max_seconds: float | None) -> float | None:
    """A user's time limit as a number, or None if there is none."""
    if max_seconds is None or max_seconds == math.inf:
        return None
    return real("max_seconds", max_seconds, at_least=0)


@contextlib.contextmanager
def already_interrupted() -> Iterator[None]:
    """Inside this block every loop ends at once, as if by Ctrl-C. It is for the later stages of an interrupted call."""
    token = _is_interrupted.set(True)
    try:
        yield
    finally:
        _is_interrupted.reset(token)


class Workload(Protocol):
    """The jobs that one run of the loop works through."""

    def next_jobs(self, busy: Collection[BatchSource]) -> Sequence[BatchSource]:
        """Unfinished jobs for a new round, none of which is `busy` in another. There may be none."""

    def prepare(self) -> None:
        """Do any work toward later rounds. The devices are busy meanwhile."""

    def take_back(self, jobs: Sequence[BatchSource], failed: Mapping[BatchSource, InputError]) -> None:
        """Take note that the round of these jobs has ended."""

    def show_progress(self, forecast: Forecast, rate: float) -> None:
        """Update the forecast after a batch, given the station-steps that are done in a second."""


class Driver:
    """The loop of one call. Inside its `with` block, `Driver.current()` finds it.

    Attributes:
        max_seconds: the time limit, counted from when the driver was made.
    """

    def __init__(self, max_seconds: float | None = None, progress: bool | None = None):
        self.max_seconds = check_seconds(max_seconds)
        self._began = time.monotonic()
        self._deadline = self._began + (math.inf if self.max_seconds is None else self.max_seconds)
        self._forecast = Forecast(progress, self.max_seconds)

    def __enter__(self) -> Self:
        self._token = _current.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)
        self._forecast.close()

    @staticmethod
    def current() -> Driver:
        """The driver of the call under way. Outside any, a silent one with no time limit."""
        return _current.get() or Driver(progress=False)

    @property
    def seconds_used(self) -> float:
        return time.monotonic() - self._began

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def limit_for(self, calls: int = 1) -> float | None:
        """The `max_seconds` of each of so many inner calls, which share the time that is left."""
        return None if self.max_seconds is None else max(self.seconds_left, 0) / calls

    def stop_for(self, halt: BaseException) -> Stop:
        """The stop that one of `HALTS` stands for."""
        if isinstance(halt, KeyboardInterrupt):
            if jax.process_count() > 1:  # the other processes would wait for this one for ever
                raise halt
            return INTERRUPTED
        if termination.requested() or self.max_seconds is None:
            return TERMINATED
        return out_of_time(self.max_seconds)

    def attempt(self, job: BatchSource, saver: Saver | None = None) -> Stop | None:
        """Run a job as far as time and the user allow, and save it. Returns why it was cut short, if it was."""
        cut = None
        try:
            if saver is not None:
                saver.save()  # a path that cannot be written fails before any work is done
            self.finish(job, saver)
        except HALTS as halt:
            cut = self.stop_for(halt)
        if saver is not None:
            saver.save()
        return cut

    def finish(
        self,
        job: BatchSource,
        saver: Saver | None = None,
        is_aside: bool = False,
        has_ended: Callable[[], bool] | None = None,
    ) -> None:
        """Run a job to its end, or raise one of `HALTS`.

        Args:
            is_aside: whether the job leaves the bar alone, as a fit does.
            has_ended: says whether to stop, for a job that may end before it is done.
        """
        with Runner(shared=True) as runner:
            self.run(_OneJob(job, is_aside, has_ended or (lambda: job.done)), runner, saver)

    def run(self, workload: Workload, runner: Runner, saver: Saver | None = None) -> None:
        """Run rounds until the workload has no job left, or raise one of `HALTS`."""

        def show_progress() -> None:
            workload.show_progress(self._forecast, runner.rate * jax.process_count())

        if _is_interrupted.get():
            raise KeyboardInterrupt
        under_way: collections.deque[Round] = collections.deque()
        while True:
            while len(under_way) < _ROUNDS_AT_ONCE:
                jobs = workload.next_jobs(busy={job for started in under_way for job in started.jobs})
                if not jobs:
                    break
                under_way.append(Round(jobs, runner, self._deadline_of(jobs, runner)))
            if not under_way:
                return
            workload.prepare()
            oldest = under_way.popleft()
            failed = oldest.finish(show_progress)
            workload.take_back(oldest.jobs, failed)
            if saver is not None:
                saver.save_if_due()

    def _deadline_of(self, jobs: Sequence[BatchSource], runner: Runner) -> float:
        """The deadline of a round. Jobs that have no answer yet get some grace, if it is likely to bring one."""
        if self.max_seconds is None or any(job.has_interval() for job in jobs):
            return self._deadline
        work_in_grace = _GRACE * (runner.rate or math.inf)
        if sum(job.remaining() for job in jobs) > work_in_grace:
            return self._deadline
        return self._deadline + _GRACE


class _OneJob:
    """The workload of a single job, whose error is raised."""

    def __init__(self, job: BatchSource, is_aside: bool, has_ended: Callable[[], bool]):
        self._job = job
        self._is_aside = is_aside
        self._has_ended = has_ended
        self._work_before = job.work

    def next_jobs(self, busy: Collection[BatchSource]) -> Sequence[BatchSource]:
        return [] if busy or self._has_ended() else [self._job]

    def prepare(self) -> None:
        """A job's next round depends on this one."""

    def take_back(self, jobs: Sequence[BatchSource], failed: Mapping[BatchSource, InputError]) -> None:
        if failed:
            raise failed[self._job]

    def show_progress(self, forecast: Forecast, rate: float) -> None:
        if not self._is_aside:
            job = self._job
            forecast.update(job.work - self._work_before, job.remaining, rate, job.foresees_end())
