"""What a sweep is: each job's model, f, method and seed, and a fingerprint of them all."""

import dataclasses
import inspect
from collections.abc import Callable

import jax

from jaxrbm.errors import InputError
from jaxrbm.estimators.estimate import Method, check_method, make_job, own_params
from jaxrbm.estimators.paper import RandomizedMLMC
from jaxrbm.estimators.problem import Problem, digest
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.estimators.sampling import SamplingJob
from jaxrbm.functions.observable import with_params
from jaxrbm.model.rbm import RBM, Model, as_rbm
from jaxrbm.paths import noise
from jaxrbm.shapes import Document, PyTree, Seed, UserFunction
from jaxrbm.sweeps.grid import Grid, cell

POINT_ERRORS = (ValueError, ArithmeticError)  # which make a row and do not end the sweep; InputError is a ValueError
_COLUMNS = (
    *("job", "point", "replication", "seed", "output", *NUMBERS, "converged", "reason", "gaussians", "run"),
    *("method", "rtol", "atol", "jaxrbm", "jax", "python", "device", "dtype"),
)


def _named(function: UserFunction, names: list[str]) -> list[str]:
    """Those of `names` that `function` takes."""
    parameters = inspect.signature(function).parameters
    return [n for n in names if n in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())]


@dataclasses.dataclass
class Spec:
    """What a sweep is. Job j is replication j % replications of point j // replications."""

    build: UserFunction
    grid: Grid
    f: UserFunction | None
    replications: int
    rtol: PyTree
    atol: PyTree
    words: Seed
    method: Method | Callable[..., Method] | None
    common_random_numbers: bool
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
        self._built: dict[int, tuple[Model, RBM]] = {}  # the last point's
        settings = (self.replications, self.rtol, self.atol, self.common_random_numbers, self.max_gaussians)
        self._covered = (0, digest(self.words, repr(settings)))  # a count of points, and their fingerprint

    @property
    def jobs(self) -> int:
        return len(self.grid) * self.replications

    def _call(self, function: UserFunction, point: int) -> PyTree:
        values = self.grid[point]
        return function(**{name: values[name] for name in _named(function, list(values))})

    def model(self, point: int) -> tuple[Model, RBM]:
        """What `build` gives, and its RBM."""
        if point not in self._built:
            with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, would build another model
                model = self._call(self.build, point)
            self._built = {point: (model, as_rbm(model))}
        return self._built[point]

    def problem(self, point: int, seed: int) -> Problem:
        (built, rbm), f = self.model(point), self.f
        return Problem(rbm, with_params(own_params(built, f), built), seed)

    def method_at(self, point: int) -> Method:
        return check_method(self._call(self.method, point) if callable(self.method) else self.method)

    def seed(self, job: int) -> int:
        """Below 2^48, so that a spreadsheet keeps every digit."""
        high, low = noise.fold(self.words, job % self.replications if self.common_random_numbers else job).tolist()
        return int((high & 0xFFFF) << 32 | low)

    def start(self, job: int) -> tuple[SamplingJob, tuple[str, ...] | None]:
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
            except POINT_ERRORS:
                content = "refused"
            total = digest(total, repr({name: cell(v) for name, v in self.grid[point].items()}), content)
            self._covered = (point + 1, total)
        return total

    def settings(self) -> Document:
        if callable(self.method):
            return {"method": "by point", "rtol": self.rtol, "atol": self.atol}
        method = check_method(self.method)
        tolerances = {} if isinstance(method, RandomizedMLMC) else {"rtol": self.rtol, "atol": self.atol}
        defaults = dataclasses.asdict(type(method)())
        settings = dataclasses.asdict(method).items()
        shown = [
            f"{name}={value}" for name, value in settings if value != defaults[name] or name in ("epsilon", "gamma")
        ]
        return {"method": f"{type(method).__name__}({', '.join(shown)})"} | tolerances
