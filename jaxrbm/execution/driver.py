"""The host loop: ask jobs for tasks, run them in slices, and hand the tallies back.

A job decides only when all that it asked for has arrived, and adds tallies in the order of their
samples. So its result does not depend on slices, batches, devices, hosts or restarts.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import jax

from jaxrbm.errors import AccuracyWarning, InputError
from jaxrbm.execution import hosts
from jaxrbm.execution.runner import Runner
from jaxrbm.execution.tasks import Tally, Task

_SLICE_WORK = 2**25  # station-steps for each lane and worker, about a second on a CPU core
_SLICE_TASKS = 512
_GRACE = 15.0  # seconds beyond a time limit that a job may take to reach its first interval
_LONG = 1800.0


class Job(Protocol):
    """An estimator at work."""

    done: bool
    work: int

    def tasks(self) -> Iterator[Task]:
        """What is still missing from the samples asked for, as far as the job's budget goes."""

    def is_supplied(self) -> bool:
        """Whether all the samples asked for have arrived."""

    def absorb(self, task: Task, tally: Tally) -> None: ...

    def decide(self) -> None:
        """Once supplied: ask for more samples, or set `done`."""

    def remaining(self) -> float:
        """The work that finishing is expected to take."""

    def has_interval(self) -> bool: ...


def _choose(jobs: Sequence[Job], runner: Runner) -> list[tuple[Job, Task]]:
    """The next tasks: enough to keep every worker busy, few enough to checkpoint often."""
    queues = [(job, job.tasks()) for job in jobs]
    chosen: list[tuple[Job, Task]] = []
    work = largest = capacity = 0
    while queues:
        job, queue = queues.pop(0)
        task = next(queue, None)
        if task is None:
            continue
        queues.append((job, queue))
        chosen.append((job, task))
        if not capacity:
            capacity = max(hosts.exchange(runner.lanes(task) * runner.workers)) * jax.process_count()
        work, largest = work + task.work, max(largest, task.work)
        if work >= capacity * max(_SLICE_WORK, 8 * largest) or len(chosen) >= max(_SLICE_TASKS, 4 * capacity):
            break
    return chosen


class Slice:
    """The next tasks of some jobs, under way. Several slices may be, if no job is in two."""

    def __init__(self, jobs: Sequence[Job], runner: Runner, deadline: float = math.inf):
        self.jobs, self._chosen = jobs, _choose(jobs, runner)
        self._mine = range(jax.process_index(), len(self._chosen), jax.process_count())
        self._arrivals = runner.run([self._chosen[n][1] for n in self._mine], deadline)

    def finish(self, tick: Callable[[], None] = lambda: None) -> dict[Job, InputError]:
        """Hand the jobs their tallies. Returns those that failed; raises TimeoutError at the deadline."""
        failed: dict[Job, InputError] = {}
        for n, tally in self._arrivals if jax.process_count() == 1 else self._gathered():
            job, task = self._chosen[n]
            if isinstance(tally, InputError):
                failed.setdefault(job, tally)
            else:
                job.absorb(task, tally)
            tick()
        for job in self.jobs:
            if job not in failed and job.is_supplied():
                job.decide()
        return failed

    def _gathered(self) -> Iterator[tuple[int, Tally | InputError]]:
        """The tallies of all processes."""
        finished: list[Any] = []
        try:
            for n, tally in self._arrivals:
                finished.append([self._mine[n], str(tally) if isinstance(tally, InputError) else tally])
        except TimeoutError:
            pass
        gathered = dict(pair for part in hosts.exchange(finished) for pair in part)
        for n in sorted(gathered):
            yield n, InputError(gathered[n]) if isinstance(gathered[n], str) else gathered[n]
        if len(gathered) < len(self._chosen):
            raise TimeoutError


def progress_bar(wanted: bool | None, **options: Any) -> Any:
    """A bar on standard error. By default it appears on a terminal or in a notebook, after a second."""
    from tqdm import tqdm

    if wanted is None:
        wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        options["delay"] = 1.0
    return tqdm(disable=not wanted or jax.process_index() > 0, leave=False, **options)


class Saver:
    """Writes a checkpoint as often as it can while spending under a twentieth of the time on it."""

    def __init__(self, checkpoint: hosts.SharedCheckpoint | None, state: Callable[[], Any]):
        self.checkpoint, self.state, self.due = checkpoint, state, 0.0

    def __call__(self, now: bool = False) -> None:
        if self.checkpoint is None or not self.checkpoint.wanted:
            return
        began = time.monotonic()
        if hosts.exchange(now or began >= self.due)[0]:
            self.checkpoint.write(self.state())
            self.due = began + 20 * (time.monotonic() - began)


def drive(
    job: Job, max_seconds: float | None = None, progress: bool | None = None, save: Saver | None = None
) -> str | None:
    """Run a job to its end. Returns why it was cut short, if it was."""
    runner = Runner(shared=True)
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    before, warned = job.work, max_seconds is not None and max_seconds < _LONG
    bar = progress_bar(progress, total=1.0, bar_format="{percentage:3.0f}%|{bar}| {elapsed}{postfix}", miniters=0)
    began = time.monotonic()

    def tick() -> None:
        nonlocal warned
        if bar.disable and (warned or time.monotonic() < began + 2):
            return
        remaining = job.remaining()
        seconds = remaining / (runner.rate * jax.process_count()) if runner.rate else 0.0
        bar.set_postfix_str(f"about {_duration(seconds)} left", refresh=False)
        bar.update((job.work - before) / max(job.work - before + remaining, 1) - bar.n)
        if seconds > _LONG and not warned and job.work - before > _SLICE_WORK:
            warned = True
            warnings.warn(
                f"by its samples so far, this job will take about {_duration(seconds)} here. Loosen the tolerance, "
                "set max_seconds, or press Ctrl-C to take what has been computed.",
                AccuracyWarning,
                stacklevel=2,
            )

    cut = None
    try:
        with runner:
            while not job.done:
                hopeful = not job.has_interval() and job.remaining() <= _GRACE * (runner.rate or math.inf)
                limit = deadline + _GRACE * hopeful
                if any(hosts.exchange(time.monotonic() >= limit)):
                    raise TimeoutError
                for error in Slice([job], runner, limit).finish(tick).values():
                    raise error
                if save:
                    save()
    except TimeoutError:
        cut = f"the time limit of {max_seconds:g} seconds ran out"
    except KeyboardInterrupt:
        if jax.process_count() > 1:  # the others would wait for this process for ever
            raise
        cut = "the run was interrupted"
    finally:
        bar.close()
    if save:
        save(now=True)
    return cut


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.0f} s"
