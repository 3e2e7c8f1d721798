"""The jobs of one shard of a sweep, as the host loop works through them. Only a few are alive at a time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, NoReturn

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
from jaxrbm.sweeps.grid import cell
from jaxrbm.sweeps.spec import Spec

if TYPE_CHECKING:
    from tqdm import tqdm

_ALIVE_BYTES = 2**28  # for the jobs that are alive at once
_TALLY_BYTES = 4000  # for each station of a job, most of it the control variates' sums


class Alive(NamedTuple):
    """A job that has begun, and the names of its outputs if they have any."""

    job: Job
    names: tuple[str, ...] | None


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
        for number, state in stored["alive"]:
            self._alive[number] = Alive(*spec.start(number))
            restore(self._alive[number].job, state)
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
        alive = list(self.unfinished.values())
        free = [job for job in alive if job not in busy][: self._jobs_in_a_round]
        room = _ALIVE_BYTES - sum(map(_bytes_of, alive))
        while len(free) < self._jobs_in_a_round and (room > 0 or len(self._alive) < 2):
            number = next(self._waiting, None)
            if number is None:
                break
            try:
                self._alive[number] = Alive(*self.spec.start(number))
            except InputError as error:
                self._finish(number, self._rows_of_failure(error))
                continue
            free.append(self._alive[number].job)
            room -= _bytes_of(free[-1])
        return free

    def take_back(self, jobs: Sequence[BatchSource], failed: Mapping[BatchSource, InputError]) -> None:
        """Give rows to those of the jobs that have failed, ended, or spent their budget."""
        in_round = set(jobs)
        for number, alive in list(self._alive.items()):
            job = alive.job
            if job in failed:
                self._finish(number, self._rows_of_failure(failed[job]))
            elif job in in_round and (job.done or not any(job.batches())):
                self._finish(number, self._rows_of_job(alive))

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
