"""The jobs of one shard of a sweep, as the host loop works through them. Only a few are alive at a time."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NoReturn

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import restore
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.reporting import result_of
from jaxrbm.estimators.result import NUMBERS, Result
from jaxrbm.execution.environment import environment
from jaxrbm.execution.hosts import exchange
from jaxrbm.execution.progress import Forecast
from jaxrbm.execution.rounds import BatchSource
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.functions.outputs import flattened
from jaxrbm.report.table import plain
from jaxrbm.shapes import Document, Stored
from jaxrbm.sweeps.building import Alive
from jaxrbm.sweeps.grid import cell
from jaxrbm.sweeps.spec import Spec

if TYPE_CHECKING:
    from tqdm import tqdm

_ALIVE_BYTES = 2**28  # for the jobs that are alive at once
_SET_UP_AT_ONCE = 128  # jobs at least, if they fit, since many cost little more than one
_TALLY_BYTES = 4000  # for each station of a job, most of it the control variates' sums


class Shard:
    """A `Workload` of the sweep's jobs that have these `numbers`.

    A job is finished by the one assignment that stores its rows, and only then let go. So a checkpoint has every job
    that has begun exactly once, whenever an interrupt comes.

    Args:
        jobs_in_a_round: for this process.
        stored: what `to_dict` gave in an earlier run.

    Attributes:
        runs: the settings and versions of each run that has worked on the shard.
        bar: counts the finished jobs.
    """

    def __init__(self, spec: Spec, numbers: range, jobs_in_a_round: int, stored: Stored | None):
        stored = stored or {"records": [], "runs": [], "alive": []}
        self.spec = spec
        self.total = len(numbers)
        self.bar: tqdm[NoReturn] | None = None
        self._jobs_in_a_round = sum(exchange(jobs_in_a_round))

        this_run = plain(spec.settings() | environment())
        self.runs = list(stored["runs"])
        if this_run not in self.runs:
            self.runs.append(this_run)
        self._run_number = self.runs.index(this_run)

        self._rows: dict[int, list[Stored]] = {}
        for record in stored["records"]:
            self._rows.setdefault(record["job"], []).append(record)
        self._alive: dict[int, Alive] = {}
        self._ready: dict[int, Alive] = {}  # set up, and not yet begun
        self._free: collections.deque[Job] = collections.deque()  # alive, and in no round
        self._number_of: dict[BatchSource, int] = {}
        self._bytes = 0  # of the jobs that are ready or alive
        self._largest = 0  # the bytes of the largest of the jobs last set up
        states = dict(stored["alive"])
        for number, alive in spec.start(list(states)).items():
            if isinstance(alive, InputError):
                raise alive
            restore(alive.job, states[number])
            self._bytes += _bytes_of(alive.job)
            self._begin(number, alive)
        begun = self._rows.keys() | self._alive.keys()
        self._waiting = (number for number in numbers if number not in begun)

    @property
    def finished(self) -> int:
        return len(self._rows)

    @property
    def records(self) -> list[Stored]:
        """The rows of the finished jobs."""
        return [row for rows in self._rows.values() for row in rows]

    @property
    def unfinished(self) -> dict[int, Job]:
        """The jobs that are alive, by their numbers."""
        return {number: alive.job for number, alive in self._alive.items() if number not in self._rows}

    def to_dict(self) -> Document:
        """The shard as a checkpoint holds it."""
        alive = [[number, job.state.to_dict()] for number, job in self.unfinished.items()]
        return {"records": self.records, "runs": self.runs, "alive": alive}

    # What the host loop asks of a workload.

    def next_jobs(self, busy: Collection[BatchSource]) -> Sequence[BatchSource]:
        """The jobs that are alive and not busy, and as many new ones as fill the round and fit in memory."""
        while len(self._free) < self._jobs_in_a_round and (self._ready or self._set_up()):
            for number in list(itertools.islice(self._ready, self._jobs_in_a_round - len(self._free))):
                self._begin(number, self._ready.pop(number))
        return [self._free.popleft() for _ in range(min(len(self._free), self._jobs_in_a_round))]

    def _begin(self, number: int, alive: Alive) -> None:
        self._alive[number] = alive
        self._number_of[alive.job] = number
        self._free.append(alive.job)

    def _set_up(self) -> bool:
        """Make the next jobs ready, as many as fit in memory. Returns whether there were any."""
        wanted = max(self._jobs_in_a_round, _SET_UP_AT_ONCE)
        fitting = (_ALIVE_BYTES - self._bytes) // self._largest if self._largest else 1
        least = 1 if len(self._alive) < 2 else 0
        numbers = list(itertools.islice(self._waiting, max(least, min(wanted, fitting))))
        sizes = []
        for number, alive in self.spec.start(numbers).items():
            if isinstance(alive, InputError):
                self._finish(number, self._rows_of_failure(alive))
            else:
                self._ready[number] = alive
                sizes.append(_bytes_of(alive.job))
        self._bytes += sum(sizes)
        self._largest = max(sizes, default=self._largest)
        return bool(numbers)

    def take_back(self, jobs: Sequence[BatchSource], failed: Mapping[BatchSource, InputError]) -> None:
        """Give rows to those of the jobs that have failed, ended, or spent their budget."""
        for source in jobs:
            number = self._number_of[source]
            alive = self._alive[number]
            job = alive.job
            if job in failed:
                self._finish(number, self._rows_of_failure(failed[job]))
            elif job.done or not any(job.batches()):
                self._finish(number, self._rows_of_job(alive))
            else:
                self._free.append(job)
                continue
            del self._number_of[job]
            self._bytes -= _bytes_of(job)

    def show_progress(self, forecast: Forecast, rate: float) -> None:
        """A shard forecasts nothing. Its own bar counts its jobs."""

    # The rows.

    def _finish(self, number: int, rows: list[Document]) -> None:
        """Keep a job's rows, with the columns that say which job it is, and let go of the job."""
        point, replication = divmod(number, self.spec.replications)
        parameters = {name: cell(value) for name, value in self.spec.grid[point].items()}
        head = {"job": number, "point": point, **parameters, "replication": replication, "seed": self.spec.seed(number)}
        self._rows[number] = [head | row | {"run": self._run_number} for row in rows]
        self._alive.pop(number, None)
        if self.bar is not None:
            self.bar.update()

    def _rows_of_failure(self, error: InputError) -> list[Document]:
        """The one row of a job that was refused."""
        row: Document = {} if self.spec.at is None else {"at": None}
        row |= {"output": None} | dict.fromkeys(NUMBERS, float("nan"))
        return [row | {"converged": False, "reason": str(error), "gaussians": 0, "dtype": None}]

    def _rows_of_job(self, alive: Alive) -> list[Document]:
        """A row for each output of a job that has ended or spent its budget."""
        job = alive.job
        out_of_budget = Stop(Cause.BUDGET, f"max_gaussians = {self.spec.max_gaussians:g} ran out")
        result = result_of(job, job.ending(out_of_budget), seconds=0.0)
        columns: dict[str, Sequence[object]] = {}
        times = job.problem.timing.times_of(job.problem.observable)
        if times is not None:
            columns["at"] = times.tolist()
        columns["output"] = _output_names(alive)
        columns |= {name: flattened(getattr(result, name)).tolist() for name in NUMBERS}
        return [dict(zip(columns, cells)) | _verdict(job, result) for cells in zip(*columns.values())]


def _bytes_of(job: Job) -> int:
    """About how much memory a job holds while it is alive."""
    return job.sampler.nbytes + _TALLY_BYTES * job.sampler.dim


def _output_names(alive: Alive) -> Sequence[object]:
    """A name or a number for each output of a job. At several times, each time has them all."""
    f = alive.job.problem.observable
    copies = max(f.copies, 1)
    if alive.names:
        return alive.names * copies
    if f.layout is not None:
        return f.layout.names
    return list(range(f.size // copies)) * copies


def _verdict(job: Job, result: Result) -> Document:
    """The columns that all the rows of a job share."""
    dtype = str(job.problem.model.dtype)
    return {"converged": result.converged, "reason": result.reason, "gaussians": result.gaussians, "dtype": dtype}
