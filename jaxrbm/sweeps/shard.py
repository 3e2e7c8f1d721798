"""The jobs of one shard of a sweep, as the host loop works through them. Only a few are alive at a time."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.checkpoints import restore
from jaxrbm.estimators.controller.job import Job
from jaxrbm.execution.environment import environment
from jaxrbm.execution.hosts import exchange
from jaxrbm.execution.progress import Forecast
from jaxrbm.execution.rounds import BatchSource
from jaxrbm.identity import TRACER
from jaxrbm.report.table import plain
from jaxrbm.shapes import Document, Stored
from jaxrbm.sweeps.building import Alive, Order
from jaxrbm.sweeps.finished import Answer, Finished, Seal
from jaxrbm.sweeps.marks import Probe
from jaxrbm.sweeps.means import Means, has_ended
from jaxrbm.sweeps.records import Records
from jaxrbm.sweeps.seals import REFUSED, Sealer

_ALIVE_BYTES = 2**28  # for the jobs that are set up at once
_TALLY_BYTES = 4000  # for each station of a job, most of it the control variates' sums
_SET_UP_AT_ONCE = 128  # jobs at least, if they fit, since many cost little more than one


class _Held(NamedTuple):
    """A job that is set up and not finished."""

    number: int
    seed: int
    seal: Seal
    alive: Alive
    nbytes: int


class Shard:
    """A `Workload` of the sweep's jobs that have these `numbers`.

    A job waits, is set up and ready, is alive, and is finished. It is let go only after its rows are kept, so a
    checkpoint loses no job that has begun, whenever an interrupt comes.

    Args:
        jobs_in_a_round: for this process.
        probes: some points of the grid, which tell how large its models are.
        is_saved: whether there is a checkpoint, for which each job needs a seal.

    Attributes:
        runs: the settings and versions of each run that has worked on the shard.
        after_each_job: is called when a job has finished.
    """

    def __init__(self, means: Means, numbers: range, jobs_in_a_round: int, probes: list[Probe], is_saved: bool):
        self.spec = means.spec
        self.total = len(numbers)
        self.finished = Finished(self.spec.columns)
        self.runs: list[Document] = [plain(self.spec.settings() | environment())]
        self.after_each_job: Callable[[], object] = lambda: None
        self._means = means
        self._numbers = numbers
        self._run_number = 0
        self._sealer = Sealer(self.spec, any(probe.needs_pilot for probe in probes)) if is_saved else None
        self._jobs_in_a_round = min(sum(exchange(jobs_in_a_round)), means.most_at_once)
        self._at_once = min(max(self._jobs_in_a_round, _SET_UP_AT_ONCE), means.most_at_once)

        self._waiting: Iterator[int] = iter(numbers)
        self._ready: collections.deque[_Held] = collections.deque()
        self._alive: dict[BatchSource, _Held] = {}
        self._free: collections.deque[Job] = collections.deque()  # those alive that are in no round
        self._bytes = 0  # of the jobs that are ready or alive
        self._largest = max((probe.nbytes + _TALLY_BYTES * probe.dim for probe in probes), default=0)  # of any job

    @property
    def records(self) -> Records:
        """The rows of the finished jobs."""
        return Records.of_jobs(self.finished, self.spec.grid, self.spec.replications)

    @property
    def unfinished(self) -> dict[int, Job]:
        """The jobs that are alive, by their numbers."""
        return {held.number: held.alive.job for held in self._alive.values()}

    # The checkpoint.

    def to_dict(self) -> Document:
        """The shard as a checkpoint holds it. After an interrupt, a job may be both finished and alive."""
        alive = [[held.number, held.seal, held.alive.job.state.to_dict()] for held in self._alive.values()]
        return {"finished": self.finished.to_dict(), "alive": alive, "runs": self.runs, "tracer": TRACER}

    def resume(self, stored: Stored) -> bool:
        """Go on from what `to_dict` gave. Returns whether each of its jobs is still the same problem.

        A checkpoint with no tracer has no seals. It is known by all the points of its grid.
        """
        (this_run,) = self.runs
        self.runs = list(stored["runs"])
        if this_run not in self.runs:
            self.runs.append(this_run)
        self._run_number = self.runs.index(this_run)
        self.finished = Finished.from_dict(self.spec.columns, stored["finished"])

        is_begun = np.zeros(self.total, bool)
        is_begun[self.finished.jobs["job"] // self._numbers.step] = True
        alive = [entry for entry in stored["alive"] if not is_begun[self._numbers.index(entry[0])]]
        for number, _, _ in alive:
            is_begun[self._numbers.index(number)] = True
        self._waiting = itertools.compress(self._numbers, ~is_begun)
        return self._revive(alive, stored["tracer"]) and self._check_finished(stored["tracer"])

    def _revive(self, alive: list[tuple[int, Seal, Stored]], tracer: str | None) -> bool:
        self._set_up([number for number, _, _ in alive])
        if len(self._ready) < len(alive):
            return False
        for _, seal, state in alive:
            held = self._ready[0]
            if not _agree(held.seal, Seal(*seal), tracer):
                return False
            restore(held.alive.job, state)
            self._begin()
        return True

    def _check_finished(self, tracer: str | None) -> bool:
        """Whether the finished jobs have the seals that they had. One job of each point is set up again to tell."""
        assert self._sealer is not None
        jobs = self.finished.jobs
        _, firsts, inverse = np.unique(jobs["job"] // self.spec.replications, return_index=True, return_inverse=True)
        seals = np.zeros((len(firsts), 2), np.int64)
        at_once = max(1, min(self._at_once, _ALIVE_BYTES // max(self._largest, 1)))
        for start in range(0, len(firsts), at_once):
            chosen = jobs[firsts[start : start + at_once]]
            then = list(map(Seal, chosen["exact"].tolist(), chosen["traces"].tolist()))
            now = self._sealer.now(chosen["job"].tolist())
            if not all(_agree(*pair, tracer) for pair in zip(now, then)):
                return False
            seals[start : start + at_once] = now
        self.finished.reseal(seals[inverse])
        return True

    # What the host loop asks of a workload.

    def next_jobs(self, busy: Collection[BatchSource]) -> Sequence[BatchSource]:
        """The jobs that are alive and in no round, and as many new ones as fill the round and fit in memory."""
        while len(self._free) < self._jobs_in_a_round:
            if self._ready:
                self._begin()
            elif not self._set_up_next():
                break
        return [self._free.popleft() for _ in range(min(len(self._free), self._jobs_in_a_round))]

    def prepare(self) -> None:
        """Set up the next jobs while the devices are busy."""
        if len(self._ready) < self._jobs_in_a_round:
            self._set_up_next()

    def take_back(self, jobs: Sequence[BatchSource], failed: Mapping[BatchSource, InputError]) -> None:
        """Give rows to those of the jobs that have failed, ended, or spent their budget."""
        ended = []
        for job in jobs:
            held = self._alive[job]
            if job in failed:
                self._finish(held, self._means.answer_after(held.alive, failed[job]))
            elif has_ended(held.alive.job):
                ended.append(held)
            else:
                self._free.append(held.alive.job)
        for held, answer in zip(ended, self._means.answers([held.alive for held in ended])):
            self._finish(held, answer)

    def show_progress(self, forecast: Forecast, rate: float) -> None:
        """A shard forecasts nothing. Its own bar counts its jobs."""

    # The life of a job.

    def _set_up_next(self) -> bool:
        """Set up as many waiting jobs as surely fit, and one while no size is known. Returns whether there were any."""
        room = _ALIVE_BYTES - self._bytes
        if room <= 0 and len(self._alive) + len(self._ready) >= 2:
            return False
        fitting = room // self._largest if self._largest else 1
        numbers = list(itertools.islice(self._waiting, max(1, min(self._at_once, fitting))))
        self._set_up(numbers)
        return bool(numbers)

    def _set_up(self, numbers: list[int]) -> None:
        """Make these jobs ready. One that has its answer at once is finished."""
        if not numbers:
            return
        orders: dict[int, Order] = {}
        for number, seed in zip(numbers, self.spec.seeds(numbers)):
            order = self.spec.order(number, seed)
            if isinstance(order, InputError):
                self.finished.add(number, seed, self._run_number, REFUSED, self._means.refusal(order))
                self.after_each_job()
            else:
                orders[number] = order
        for (number, order), started in zip(orders.items(), self._means.start(list(orders.values()))):
            seal = self._sealer.of_started(number, order, started) if self._sealer else REFUSED
            if isinstance(started, Answer):
                self.finished.add(number, order.seed, self._run_number, seal, started)
                self.after_each_job()
                continue
            started.job.max_gaussians = self.spec.max_gaussians
            sampler = started.job.sampler
            nbytes = sampler.nbytes + _TALLY_BYTES * sampler.dim
            self._ready.append(_Held(number, order.seed, seal, started, nbytes))
            self._bytes += nbytes
            self._largest = max(self._largest, nbytes)

    def _begin(self) -> None:
        """Bring the first job that is ready to life."""
        held = self._ready.popleft()
        self._alive[held.alive.job] = held
        self._free.append(held.alive.job)

    def _finish(self, held: _Held, answer: Answer) -> None:
        self.finished.add(held.number, held.seed, self._run_number, held.seal, answer)
        del self._alive[held.alive.job]
        self._bytes -= held.nbytes
        self.after_each_job()


def _agree(now: Seal, then: Seal, tracer: str | None) -> bool:
    """Whether a seal is the one that was stored under this tracer. Only the same tracer gives the same traces."""
    return tracer is None or (now.exact == then.exact and (tracer != TRACER or now.traces == then.traces))
