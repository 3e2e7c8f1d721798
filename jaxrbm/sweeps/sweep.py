"""Runs a sweep: a few jobs are alive at a time, and their tasks share batches."""

import collections
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, real, whole
from jaxrbm.estimators import migration
from jaxrbm.estimators.estimate import FilePath, Method, check_tolerance, in_either_form, make_job
from jaxrbm.estimators.horizon import Start
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.result import NUMBERS, result_of
from jaxrbm.execution import driver
from jaxrbm.execution.environment import environment
from jaxrbm.execution.hosts import SharedCheckpoint, exchange
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.runner import Runner
from jaxrbm.functions.outputs import flattened
from jaxrbm.identity import Identity
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build
from jaxrbm.paths import noise
from jaxrbm.report.table import plain
from jaxrbm.shapes import Accuracy, Document, PyTree, Stored, UserFunction
from jaxrbm.storage import OtherJob
from jaxrbm.sweeps.grid import Grid, cell, parse_shard
from jaxrbm.sweeps.result import SweepResult
from jaxrbm.sweeps.spec import Spec

_ALIVE_BYTES = 2**28  # for the jobs that are alive at once
_TALLY_BYTES = 4000  # for each station of a job, most of it the control variates' sums


def sweep(
    build: Build,
    grid: PyTree,
    f: UserFunction | None = None,
    *,
    at: Numbers | None = None,
    y0: Start | None = None,
    replications: int = 1,
    rtol: Accuracy = 0.01,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | Callable[..., Method] | None = None,
    common_random_numbers: bool = False,
    max_gaussians: float | None = None,
    shard: str | tuple[int, int] | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> SweepResult:
    """Estimate E f(Y) at every point of a grid. A bad point becomes a row with its reason.

    Args:
        build: makes a point's `RBM` or `Network`. It is given the parameters that it names.
        grid: a dict of lists, for every combination, or a list of dicts, one for each point.
        f: a function of the state, or of the state and the point's model.
        replications: independent estimates at each point.
        method: a method, or a function of the parameters that it names that gives one.
        common_random_numbers: give all points of a replication the same noise.
        max_gaussians: stop a point that has used this many, and report it as not converged.
        shard: "I/N" or (I, N), to run every N-th job from the I-th, counted from 0.
        checkpoint: a file in which to keep the work, so that the same call resumes it.

    The other arguments are those of `estimate`, which gives a row's numbers from the row's `seed`.
    On Ctrl-C the finished rows are returned.

    Examples:
        >>> from jaxrbm import families
        >>> table = sweep(families.one_dimensional, {"drift": [-1.0, 1.0]})
        >>> table["converged"].tolist()
        [True, False]
        >>> table["reason"].tolist()[1].startswith("the model is unstable")
        True
    """
    if not isinstance(rtol, dict) and not isinstance(atol, dict):
        rtol, atol = check_tolerance(rtol, atol).plain()
    spec = Spec(
        build=build,
        grid=Grid(grid),
        f=f,
        replications=whole("replications", replications),
        rtol=rtol,
        atol=atol,
        words=noise.host_seed(seed),
        method=method,
        common_random_numbers=bool(common_random_numbers),
        max_gaussians=np.inf if max_gaussians is None else real("max_gaussians", max_gaussians, above=0),
        at=at,
        y0=y0,
    )
    index, count = parse_shard(shard)
    return in_either_form(lambda form: _run(form, index, count, checkpoint, progress), spec)


def _run(spec: Spec, index: int, count: int, checkpoint: FilePath | None, progress: bool | None) -> SweepResult:
    shard = f"{index}/{count}"
    identity = Identity("") if checkpoint is None else spec.identity().joined(Identity(shard))
    store = SharedCheckpoint(checkpoint, "sweep", identity, lambda: f"{spec.fingerprint()} {shard}")
    with store.opened() as state:
        run = _Run(spec, range(index, spec.jobs, count), state)
        if state and state["version"] < 3 and not run.drew():
            raise OtherJob.at(checkpoint, "sweep")
        run.finish(driver.Saver(store, run.state), progress)
    records = sorted(run.records, key=lambda record: record["job"])
    return SweepResult(
        records=records, runs=run.runs, jobs=spec.jobs, fingerprint=spec.fingerprint(), identity=spec.identity()
    )


def _bytes(job: SomeJob) -> int:
    return job.sampler.nbytes + _TALLY_BYTES * job.sampler.dim


class _Run:
    """The jobs of one shard: those finished, those alive, and those still to start."""

    def __init__(self, spec: Spec, jobs: range, state: Stored | None):
        state = state or {"records": [], "runs": [], "alive": []}
        self.spec, self.total, self.runner = spec, len(jobs), Runner(shared=False)
        self.group = sum(exchange(self.runner.jobs))
        self.records, self.runs = list(state["records"]), list(state["runs"])
        this = plain(spec.settings() | environment())
        self.runs += [] if this in self.runs else [this]
        self.run = self.runs.index(this)
        self.alive: dict[int, SomeJob] = {}
        self.names: dict[int, tuple[str, ...] | None] = {}
        self.under_way: collections.deque[driver.Round] = collections.deque()
        for job, saved in state["alive"]:
            self.alive[job], self.names[job] = spec.start(job)
            self.alive[job].restore(migration.upgraded(saved))
        finished = {record["job"] for record in self.records}
        self.finished = len(finished)
        begun = finished | set(self.alive)
        self.waiting = (job for job in jobs if job not in begun)

    def drew(self) -> bool:
        """Whether the restored work agrees with some of it done again: the first finished job, roughly."""
        finished = [record for record in self.records if record["converged"]]
        if not finished or (self.spec.f is None and self.spec.model(finished[0]["point"])[1].steering is None):
            return all(map(migration.drew, list(self.alive.values())[:1]))
        first = finished[0]
        job = make_job(
            self.spec.problem(first["point"], first["seed"]), self.spec.method_at(first["point"]), 0.1, np.inf
        )
        again = result_of(job, driver.drive(job, progress=False), 0.0)
        value, low, high = np.array([[r[n] for n in NUMBERS[:3]] for r in finished if r["job"] == first["job"]]).T
        room = high - low + flattened(again.high) - flattened(again.low)
        return bool(np.all(np.abs(value - flattened(again.value)) <= 1.5 * room))

    def state(self) -> Document:
        alive = [[job, running.state.to_dict()] for job, running in self.alive.items()]
        return {"records": self.records, "runs": self.runs, "alive": alive}

    def finish(self, save: driver.Saver, progress: bool | None) -> None:
        with progress_bar(progress, total=self.total, initial=self.finished, unit="job") as bar, self.runner:
            try:
                save()
                while self._launch():
                    landed = self.under_way.popleft()
                    failed = landed.finish()
                    for job, running in list(self.alive.items()):
                        if running in landed.jobs and (running in failed or running.done or not any(running.batches())):
                            self._record(job, failed.get(running, running))
                    bar.update(self.finished - bar.n)
                    save()
            except (KeyboardInterrupt, TimeoutError) as stop:  # a round times out only on SIGTERM
                if jax.process_count() > 1 and isinstance(stop, KeyboardInterrupt):
                    raise
                message = f"the sweep was interrupted with {self.finished} of {self.total} jobs finished"
                warnings.warn(message, AccuracyWarning, stacklevel=3)
        save(now=True)

    def _launch(self) -> bool:
        """Keep two rounds under way, so that the devices run one while the host works on the other."""
        while len(self.under_way) < 2:
            busy = {running for part in self.under_way for running in part.jobs}
            free = [running for running in self.alive.values() if running not in busy][: self.group]
            room = _ALIVE_BYTES - sum(map(_bytes, self.alive.values()))
            while len(free) < self.group and (room > 0 or len(self.alive) < 2):
                if (job := next(self.waiting, None)) is None:
                    break
                try:
                    self.alive[job], self.names[job] = self.spec.start(job)
                    free.append(self.alive[job])
                    room -= _bytes(free[-1])
                except InputError as error:
                    self._record(job, error)
            if not free:
                break
            self.under_way.append(driver.Round(free, self.runner))
        return bool(self.under_way)

    def _record(self, job: int, outcome: SomeJob | Exception) -> None:
        point, replication = divmod(job, self.spec.replications)
        head = {"job": job, "point": point} | {name: cell(value) for name, value in self.spec.grid[point].items()}
        head |= {"replication": replication, "seed": self.spec.seed(job)}
        if isinstance(outcome, Exception):
            rows = [
                ({} if self.spec.at is None else {"at": None}) | {"output": None} | dict.fromkeys(NUMBERS, float("nan"))
            ]
            tail = {"converged": False, "reason": str(outcome), "gaussians": 0, "dtype": None}
        else:
            result = result_of(outcome, f"max_gaussians = {self.spec.max_gaussians:g} ran out", 0.0)
            f, when, size = outcome.problem.observable, outcome.problem.when, flattened(result.value).size
            copies = max(f.copies, 1)
            names = (
                (self.names[job] or ()) * copies or (f.layout and f.layout.names) or [*range(size // copies)] * copies
            )
            columns = zip(names, *(flattened(getattr(result, name)).tolist() for name in NUMBERS))
            rows = [dict(zip(("output", *NUMBERS), row)) for row in columns]
            if when is not None:
                rows = [{"at": time} | row for time, row in zip(when.times[when.slots(f)].tolist(), rows)]
            tail = {"converged": result.converged, "reason": result.reason, "gaussians": result.gaussians}
            tail["dtype"] = str(outcome.problem.model.dtype)
        self.records += [head | row | tail | {"run": self.run} for row in rows]
        self.alive.pop(job, None)
        self.names.pop(job, None)
        self.finished += 1
