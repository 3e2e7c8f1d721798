"""What a sweep is: each job's model, f, method and seed, and the identity of them all."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import UInt32

from jaxrbm.errors import InputError
from jaxrbm.estimators.methods import Method, RandomizedMLMC, check_method
from jaxrbm.estimators.problems.identifying import fingerprint_of, identity_of
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.starts import Start, check_times
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.identity import Identity, digest, rounded_text
from jaxrbm.limits import MOST_JOBS, check_count
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import RBM, Build, Model
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, Document, Seed, UserFunction
from jaxrbm.sweeps.building import Alive, Builder, Order, called_at, names_taken
from jaxrbm.sweeps.grid import Grid, cell

_SEEDS_AT_ONCE = 1024  # which cost little more than one
_PROBED_POINTS = 8  # the first of the grid. The rest are known by their traces and floats
_COLUMNS = (
    *("job", "point", "replication", "seed", "output", *NUMBERS, "converged", "reason", "gaussians", "run"),
    *("method", "rtol", "atol", "jaxrbm", "jax", "python", "device", "dtype"),
)


@dataclasses.dataclass
class Spec:
    """What a sweep is. Job j is replication j % replications of point j // replications."""

    build: Build
    grid: Grid
    f: UserFunction | None
    replications: int
    rtol: Accuracy
    atol: Accuracy
    words: Seed
    method: Method | Callable[..., Method] | None
    common_random_numbers: bool
    max_gaussians: float
    at: Numbers | None = None
    y0: Start | None = None

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"build must be a function from a point's parameters to a model, not {self.build!r}")
        check_count("jobs, the grid's points times the replications", self.jobs, MOST_JOBS)
        if not callable(self.method):
            self.method = check_method(self.method)
        if self.at is not None:
            check_times(self.at)
        names = self.grid.names
        used = names_taken(self.build, names) + (names_taken(self.method, names) if callable(self.method) else [])
        for name in names:
            if name in _COLUMNS or (name == "at" and self.at is not None):
                raise InputError(f"a parameter cannot be called {name!r}, which is a column of the result")
            if name not in used:
                raise InputError(
                    f"the grid has {name!r}, but build takes {list(inspect.signature(self.build).parameters)}"
                )
        self.builder = Builder(self.build, self.f, self.rtol, self.atol, self.at, self.y0)
        settings = (self.replications, self.rtol, self.atol, self.common_random_numbers, self.max_gaussians)
        # Both marks of the sweep, as far as they cover the grid.
        self._covered = 0
        self._identity = Identity(digest(self.words, rounded_text(settings)))
        self._fingerprint = digest(self.words, repr(settings))

    @property
    def jobs(self) -> int:
        return len(self.grid) * self.replications

    def model(self, point: int) -> tuple[Model, RBM]:
        """What `build` gives, and its RBM."""
        return self.builder.model(self.grid[point])

    def problem(self, point: int, seed: int) -> Problem:
        return self.builder.problem(*self.model(point), seed)

    def method_at(self, point: int) -> Method:
        return check_method(called_at(self.method, self.grid[point]) if callable(self.method) else self.method)

    def seed(self, job: int) -> int:
        """Below 2^48, so that a spreadsheet keeps every digit."""
        block, place = divmod(job % self.replications if self.common_random_numbers else job, _SEEDS_AT_ONCE)
        high, low = _seed_words(tuple(self.words.tolist()), block)[:, place].tolist()
        return int((high & 0xFFFF) << 32 | low)

    def start(self, numbers: Sequence[int]) -> dict[int, Alive | InputError]:
        """The jobs that have these numbers, or why their points are refused."""
        started: dict[int, Alive | InputError] = {}
        orders = {}
        for number in numbers:
            point = number // self.replications
            try:
                orders[number] = Order(self.grid[point], self.seed(number), self.method_at(point))
            except InputError as error:
                started[number] = error
        started.update(zip(orders, self.builder.jobs(list(orders.values()))))
        for alive in started.values():
            if isinstance(alive, Alive):
                alive.job.max_gaussians = self.max_gaussians
        return {number: started[number] for number in numbers}

    def _cover(self, points: int) -> None:
        """The marks cover every point's model, since `build` may have changed when the grid has not."""
        for point in range(self._covered, points):
            try:
                problem, method = self.problem(point, 0), dataclasses.asdict(self.method_at(point))
                identity = identity_of(problem, method, probed=point < _PROBED_POINTS)
                fingerprint = fingerprint_of(problem, method)
            except InputError:
                identity, fingerprint = Identity("refused"), "refused"
            values = repr({name: cell(v) for name, v in self.grid[point].items()})
            self._identity = self._identity.joined(Identity(values)).joined(identity)
            self._fingerprint = digest(self._fingerprint, values, fingerprint)
            self._covered = point + 1

    def identity(self) -> Identity:
        self._cover(len(self.grid))
        return self._identity

    def fingerprint(self) -> str:
        """What identified the sweep in checkpoints before version 3, and in results of version 1."""
        self._cover(len(self.grid))
        return self._fingerprint

    def settings(self) -> Document:
        if callable(self.method):
            return {"method": "by point", "rtol": self.rtol, "atol": self.atol}
        method = check_method(self.method)
        tolerances: Document = {} if isinstance(method, RandomizedMLMC) else {"rtol": self.rtol, "atol": self.atol}
        defaults = dataclasses.asdict(type(method)())
        settings = dataclasses.asdict(method).items()
        shown = [
            f"{name}={value}" for name, value in settings if value != defaults[name] or name in ("epsilon", "gamma")
        ]
        return {"method": f"{type(method).__name__}({', '.join(shown)})"} | tolerances


@functools.lru_cache(8)
def _seed_words(words: tuple[int, ...], block: int) -> UInt32[np.ndarray, "2 seeds"]:
    return noise.fold(np.array(words, np.uint32), np.arange(block * _SEEDS_AT_ONCE, (block + 1) * _SEEDS_AT_ONCE))
