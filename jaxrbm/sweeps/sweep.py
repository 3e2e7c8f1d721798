"""Runs a sweep: a few jobs are alive at a time, and their tasks share batches."""

import collections
import dataclasses
import inspect
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrbm.errors import AccuracyWarning, InputError, real, whole
from jaxrbm.estimators.estimate import Method, check_method, check_tolerances, make_job
from jaxrbm.estimators.paper import RandomizedMLMC
from jaxrbm.estimators.problem import Problem, digest
from jaxrbm.estimators.result import result_of
from jaxrbm.estimators.streams import Sampling
from jaxrbm.execution import driver
from jaxrbm.execution.environment import environment
from jaxrbm.execution.hosts import SharedCheckpoint, exchange
from jaxrbm.execution.runner import Runner
from jaxrbm.model.rbm import as_rbm
from jaxrbm.paths import noise
from jaxrbm.paths.observable import takes_params
from jaxrbm.report.table import plain
from jaxrbm.sweeps.grid import Grid, cell, parse_shard
from jaxrbm.sweeps.result import NUMBERS, SweepResult

_COLUMNS = (
    *("job", "point", "replication", "seed", "output", *NUMBERS, "converged", "reason", "gaussians", "run"),
    *("method", "rtol", "atol", "jaxrbm", "jax", "python", "device", "dtype"),
)
_POINT_ERRORS = (ValueError, ArithmeticError)  # InputError is a ValueError
_ALIVE_BYTES = 2**28


def sweep(
    build: Callable[..., Any],
    grid: Any,
    f: Callable[..., Any] | None = None,
    *,
    replications: int = 1,
    rtol: float = 0.01,
    atol: float = 0.0,
    seed: Any = 0,
    method: Method | Callable[..., Method] | None = None,
    common_random_numbers: bool = False,
    max_gaussians: float | None = None,
    shard: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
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

    >>> from jaxrbm import families
    >>> table = sweep(families.one_dimensional, {"drift": [-1.0, 1.0]})
    >>> table["converged"].tolist(), table[1]["reason"][:21]
    ([True, False], 'the model is unstable')
    """
    check_tolerances(rtol, atol, ())
    limit = np.inf if max_gaussians is None else real("max_gaussians", max_gaussians, above=0)
    spec = _Spec(
        build, Grid(grid), f, whole("replications", replications), float(rtol), float(atol),
        np.asarray(noise.seed_words(seed)), method, bool(common_random_numbers), limit,
    )  # fmt: skip
    index, count = parse_shard(shard)
    identity = "" if checkpoint is None else f"{spec.fingerprint()} {index}/{count}"
    store = SharedCheckpoint(checkpoint, "sweep", identity)
    with store.opened() as state:
        run = _Run(spec, range(index, spec.jobs, count), state)
        run.finish(driver.Saver(store, run.state), progress)
    records = sorted(run.records, key=lambda record: record["job"])
    return SweepResult(records=records, runs=run.runs, jobs=spec.jobs, fingerprint=spec.fingerprint())


def _named(function: Callable[..., Any], names: list[str]) -> list[str]:
    """Those of `names` that `function` takes."""
    parameters = inspect.signature(function).parameters
    return [n for n in names if n in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())]


@dataclasses.dataclass
class _Spec:
    """What a sweep is. Job j is replication j % replications of point j // replications."""

    build: Callable[..., Any]
    grid: Grid
    f: Callable[..., Any] | None
    replications: int
    rtol: float
    atol: float
    words: np.ndarray
    method: Any
    common: bool
    max_gaussians: float

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"build must be a function from a point's parameters to a model, not {self.build!r}")
        if not callable(self.method):
            self.method = check_method(self.method)
        names = self.grid.names
        used = _named(self.build, names) + (_named(self.method, names) if callable(self.method) else [])
        for name in names:
            if name in _COLUMNS:
                raise InputError(f"a parameter cannot be called {name!r}, which is a column of the result")
            if name not in used:
                raise InputError(
                    f"the grid has {name!r}, but build takes {list(inspect.signature(self.build).parameters)}"
                )
        self._built: tuple[int, Any] = (-1, None)
        settings = (self.replications, self.rtol, self.atol, self.common, self.max_gaussians)
        self._covered = (0, digest(self.words, repr(settings)))  # a count of points, and their fingerprint

    @property
    def jobs(self) -> int:
        return len(self.grid) * self.replications

    def _call(self, function: Callable[..., Any], point: int) -> Any:
        values = self.grid[point]
        return function(**{name: values[name] for name in _named(function, list(values))})

    def model(self, point: int) -> Any:
        """What `build` gives, and its RBM."""
        if self._built[0] != point:
            model = self._call(self.build, point)
            self._built = (point, (model, as_rbm(model)))
        return self._built[1]

    def problem(self, point: int, seed: int) -> Problem:
        (built, rbm), f = self.model(point), self.f
        return Problem(rbm, (lambda y: f(y, built)) if f and takes_params(f) else f, seed)

    def method_at(self, point: int) -> Method:
        return check_method(self._call(self.method, point)) if callable(self.method) else self.method

    def seed(self, job: int) -> int:
        """Below 2^48, so that a spreadsheet keeps every digit."""
        high, low = noise.fold(self.words, job % self.replications if self.common else job).tolist()
        return (high & 0xFFFF) << 32 | low

    def start(self, job: int) -> tuple[Sampling, Any]:
        """A job, and the names of its outputs if they have any."""
        point = job // self.replications
        self.fingerprint(point + 1)  # now, so that the model is built once for both
        running = make_job(self.problem(point, self.seed(job)), self.method_at(point), self.rtol, self.atol)
        running.max_gaussians = self.max_gaussians
        return running, getattr(self.model(point)[0], "names", None) if self.f is None else None

    def fingerprint(self, points: int | None = None) -> str:
        """Covers every point's model, since `build` may have changed when the grid has not."""
        done, total = self._covered
        for point in range(done, points or len(self.grid)):
            try:
                content = self.problem(point, 0).fingerprint(dataclasses.asdict(self.method_at(point)))
            except _POINT_ERRORS:
                content = "refused"
            total = digest(total, repr({name: cell(v) for name, v in self.grid[point].items()}), content)
            self._covered = (point + 1, total)
        return total

    def settings(self) -> dict[str, Any]:
        if callable(self.method):
            return {"method": "by point", "rtol": self.rtol, "atol": self.atol}
        tolerances = {} if isinstance(self.method, RandomizedMLMC) else {"rtol": self.rtol, "atol": self.atol}
        changed = [
            f
            for f in dataclasses.fields(self.method)
            if getattr(self.method, f.name) != f.default or f.name in ("epsilon", "gamma")
        ]
        shown = ", ".join(f"{field.name}={getattr(self.method, field.name)}" for field in changed)
        return {"method": f"{type(self.method).__name__}({shown})"} | tolerances


class _Run:
    """The jobs of one shard: those finished, those alive, and those still to start."""

    def __init__(self, spec: _Spec, jobs: range, state: dict[str, Any] | None):
        state = state or {"records": [], "runs": [], "alive": []}
        self.spec, self.total, self.runner = spec, len(jobs), Runner(shared=False)
        self.group = sum(exchange(self.runner.jobs))
        self.records, self.runs = list(state["records"]), list(state["runs"])
        this = plain(spec.settings() | environment())
        self.runs += [] if this in self.runs else [this]
        self.run = self.runs.index(this)
        self.alive: dict[int, Sampling] = {}
        self.names: dict[int, Any] = {}
        self.under_way: collections.deque[driver.Slice] = collections.deque()
        for job, saved in state["alive"]:
            self.alive[job], self.names[job] = spec.start(job)
            self.alive[job].restore(saved)
        finished = {record["job"] for record in self.records}
        self.finished = len(finished)
        begun = finished | set(self.alive)
        self.waiting = (job for job in jobs if job not in begun)

    def state(self) -> dict[str, Any]:
        alive = [[job, running.state()] for job, running in self.alive.items()]
        return {"records": self.records, "runs": self.runs, "alive": alive}

    def finish(self, save: driver.Saver, progress: bool | None) -> None:
        with driver.progress_bar(progress, total=self.total, initial=self.finished, unit="job") as bar, self.runner:
            try:
                save()
                while self._launch():
                    landed = self.under_way.popleft()
                    failed = landed.finish()
                    for job, running in list(self.alive.items()):
                        if running in landed.jobs and (running in failed or running.done or not any(running.tasks())):
                            self._record(job, failed.get(running, running))
                    bar.update(self.finished - bar.n)
                    save()
            except KeyboardInterrupt:
                if jax.process_count() > 1:
                    raise
                message = f"the sweep was interrupted with {self.finished} of {self.total} jobs finished"
                warnings.warn(message, AccuracyWarning, stacklevel=3)
        save(now=True)

    def _has_room(self) -> bool:
        """Whether the jobs alive leave memory for another."""
        if len(self.alive) < 2:
            return True
        sources = [running.source for running in self.alive.values()]
        size = sum(source.nbytes + 2000 * source.starts.size for source in sources)
        return size < _ALIVE_BYTES

    def _launch(self) -> bool:
        """Keep two slices under way, so that the devices run one while the host works on the other."""
        while len(self.under_way) < 2:
            busy = {running for part in self.under_way for running in part.jobs}
            free = [running for running in self.alive.values() if running not in busy][: self.group]
            while len(free) < self.group and self._has_room() and (job := next(self.waiting, None)) is not None:
                try:
                    self.alive[job], self.names[job] = self.spec.start(job)
                    free.append(self.alive[job])
                except _POINT_ERRORS as error:
                    self._record(job, error)
            if not free:
                break
            self.under_way.append(driver.Slice(free, self.runner))
        return bool(self.under_way)

    def _record(self, job: int, outcome: Sampling | Exception) -> None:
        point, replication = divmod(job, self.spec.replications)
        head = {"job": job, "point": point} | {name: cell(value) for name, value in self.spec.grid[point].items()}
        head |= {"replication": replication, "seed": self.spec.seed(job)}
        if isinstance(outcome, Exception):
            rows = [{"output": None} | dict.fromkeys(NUMBERS, float("nan"))]
            tail = {"converged": False, "reason": str(outcome), "gaussians": 0, "dtype": None}
        else:
            result = result_of(outcome, f"max_gaussians = {self.spec.max_gaussians:g} ran out", 0.0)
            names = self.names[job] or range(np.size(result.value))
            columns = zip(names, *(np.ravel(getattr(result, name)).tolist() for name in NUMBERS))
            rows = [dict(zip(("output", *NUMBERS), row)) for row in columns]
            tail = {"converged": result.converged, "reason": result.reason, "gaussians": result.gaussians}
            tail["dtype"] = str(outcome.problem.model.dtype)
        self.records += [head | row | tail | {"run": self.run} for row in rows]
        self.alive.pop(job, None)
        self.names.pop(job, None)
        self.finished += 1
