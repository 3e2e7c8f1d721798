"""What a sweep is: each job's model, f, method and seed."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence

import numpy as np

from jaxrbm.errors import InputError, spelling_hint
from jaxrbm.estimators.methods import Method, RandomizedMLMC, check_method
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.limits import MOST_JOBS, check_count
from jaxrbm.model.rbm import RBM, Build, Model
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, Document, Seed, UserFunction
from jaxrbm.sweeps.building import Builder, Order, called_at, names_taken
from jaxrbm.sweeps.grid import Grid

_COLUMNS = (
    *("job", "point", "replication", "seed", "output", *NUMBERS, "converged", "reason", "gaussians", "run"),
    *("method", "rtol", "atol", "jaxrbm", "jax", "python", "device", "dtype"),
)


def number_columns(gradient: Sequence[str]) -> tuple[str, ...]:
    """The columns that hold the numbers of a sweep with derivatives by these parameters."""
    return (*NUMBERS, *(f"d_{name}{end}" for name in gradient for end in ("", "_low", "_high")))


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
    when: When = When()
    gradient: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise InputError(f"build must be a function from a point's parameters to a model, not {self.build!r}")
        check_count("jobs, the grid's points times the replications", self.jobs, MOST_JOBS)
        if not callable(self.method):
            self.method = check_method(self.method)
        self.when._replace(y0=None).checked()  # a start is judged at each point
        self.columns = number_columns(self.gradient)
        self._check_names()
        self._check_gradient()
        self.builder = Builder(self.build, self.f, self.rtol, self.atol, self.when)

    def _check_names(self) -> None:
        names = self.grid.names
        used = names_taken(self.build, names) + (names_taken(self.method, names) if callable(self.method) else [])
        for name in names:
            if name in (*_COLUMNS, *self.columns) or (name == "at" and self.when.at is not None):
                raise InputError(f"a parameter cannot be called {name!r}, which is a column of the result")
            if name not in used:
                raise InputError(
                    f"the grid has {name!r}, but build takes {list(inspect.signature(self.build).parameters)}"
                )

    def _check_gradient(self) -> None:
        taken = names_taken(self.build, self.grid.names)
        for name in self.gradient:
            if name not in taken:
                hint = spelling_hint(name, taken) if taken else ""
                raise InputError(f"gradient names {name!r}, which the grid does not give to build. {hint}".strip())
        for name in self.columns:
            if self.columns.count(name) > 1:
                raise InputError(f"gradient would give two columns called {name!r}: name each parameter once")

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

    def seeds(self, jobs: Sequence[int]) -> list[int]:
        """The seeds of these jobs. They are below 2^48, so that a spreadsheet keeps every digit."""
        numbers = np.array(jobs, np.int64)
        if self.common_random_numbers:
            numbers %= self.replications
        high, low = np.asarray(noise.fold(self.words, numbers), np.int64)
        return list(((high & 0xFFFF) << 32 | low).tolist())

    def order(self, job: int, seed: int) -> Order | InputError:
        """What sets up a job, or why its point has no method."""
        point = job // self.replications
        if self.method is not None and not callable(self.method):
            return Order(self.grid[point], seed, self.method)
        try:
            return Order(self.grid[point], seed, self.method_at(point))
        except InputError as error:
            return error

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
