"""Plans: an estimator with all its choices fixed, as a pure function that JAX can transform."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import AccuracyWarning
from jaxrbm.estimators.errorbars import level_weights
from jaxrbm.estimators.estimate import Method, check_seconds, make_job, own_params
from jaxrbm.estimators.horizon import Start, When
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import GROUP
from jaxrbm.execution.driver import drive
from jaxrbm.identity import digest
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.matrices import Matrix, is_structured
from jaxrbm.model.polynomial_root import Polynomial, root_polynomial
from jaxrbm.model.rbm import Model, as_rbm, needs_pilot, polynomial_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths import noise
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.order import Tour
from jaxrbm.paths.schedule import Schedule
from jaxrbm.report.table import Table
from jaxrbm.shapes import Accuracy, PerStation, UserFunction

_CPU_NUMBERS, _GPU_NUMBERS = 2**12, 2**18  # in an array of a batch: a core's cache, and an A100's threads
_ROOM = 1.5  # the factor by which the least eigenvalue of the correlations may fall
_DENSE_WIDTH = 128  # reverse mode adds to a dense matrix's gradient at every step, a cost that the batch shares


class PlannedLevel(NamedTuple):
    """`samples` of a schedule, `batch` at a time. Their mean counts `weight` times in the estimate."""

    schedule: Schedule
    samples: int
    batch: int
    weight: float


class TimeScales(NamedTuple):
    """The scales of a model that a plan's steps and horizons are sized by."""

    slowest: float
    fastest: float
    relaxation: float

    @classmethod
    def of(cls, scales: Scales) -> "TimeScales":
        return cls(scales.slowest, scales.fastest, scales.relaxation_time)

    def distance(self, other: "TimeScales") -> float:
        """The largest factor between a scale and its counterpart."""
        return max(max(a / b, b / a) for a, b in zip(self, other))


@dataclasses.dataclass(frozen=True, eq=False)
class Origin:
    """The numbers of the problem that a plan was made for. Two are equal if their numbers are.

    Attributes:
        starts: a low state and a high one.
        times: each station's time scale, by a formula from its `margins`, or without those by its spread.
        controls, inverse: the control variates.
        slopes: of the f that they were fitted to, at 8 states between the starts.
        fitted: the root of a sparse covariance, with room for its correlations to move.
        at, y0: the times and the starts, unless the plan is for the steady state.
    """

    starts: Float[np.ndarray, "2 d"]
    times: PerStation
    margins: PerStation | None
    controls: Controls | None
    inverse: Matrix | None
    slopes: Float[np.ndarray, "outputs d"] | None
    fitted: Polynomial | None
    at: Float[np.ndarray, "*times"] | None = None
    y0: Float[np.ndarray, "states d"] | None = None

    @classmethod
    def of(cls, problem: Problem) -> "Origin":
        scales, controls = problem.scales, problem.controls
        times = np.where(np.asarray(problem.dynamics.variance) > 0, scales.variance / scales.margins**2, 0)
        margins = None if needs_pilot(problem.model) or problem.model.upper is not None else scales.margins
        slopes = np.eye(problem.model.dim) if controls and problem.is_identity else controls and problem.slopes
        model = problem.model
        fitted = polynomial_of(model) and (
            root_polynomial(model.covariance, model.factor, _ROOM) or polynomial_of(model)
        )
        inverse, when = controls and jax.device_get(problem.inverse), problem.when
        finite = () if when is None else (when.at, np.asarray(when.states))
        return cls(scales.starts, times, margins, controls, inverse, slopes, fitted, *finite)

    @functools.cached_property
    def _digest(self) -> str:
        return digest(*map(np.asarray, jax.tree.leaves([getattr(self, f.name) for f in dataclasses.fields(self)])))

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and self._digest == other._digest


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The choices of a finished job.

    Attributes:
        start: the state from which every path begins.
        tour: of the LCP's iterations, or None if they update all faces at once.
        shape: of f.
        smoothing: the widths over which a comparison is smoothed.
        origin: None in a plan that an earlier release pickled.
    """

    levels: tuple[PlannedLevel, ...]
    start: tuple[float, ...]
    tour: Tour | None
    scales: TimeScales
    shape: tuple[int, ...]
    smoothing: tuple[float, ...] | None
    origin: Origin | None = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Plan:
    """What `expectation` runs. It is static: pass it through jit freely.

    Attributes:
        converged: whether the planning run reached its tolerance.
        reason: why not.
    """

    _recipe: Recipe
    converged: bool
    reason: str

    @property
    def levels(self) -> Table:
        """Each level's step, steps in a path, samples, batch width and weight."""
        rows = []
        for number, (schedule, samples, batch, weight) in enumerate(self._recipe.levels):
            path = {"level": number, "step": schedule.phases[-1].fine.step, "steps": schedule.steps}
            rows.append(path | {"samples": samples, "batch": batch, "weight": weight})
        return Table(rows)

    def __repr__(self) -> str:
        status = f", NOT CONVERGED: {self.reason}" if self.reason else ""
        return f"Plan for d = {len(self._recipe.start)}{status}\n{self.levels}"


def _widest_batch(problem: Problem) -> int:
    numbers = _GPU_NUMBERS if problem.strategy.side_by_side else _CPU_NUMBERS
    dense = not (is_structured(problem.dynamics.spill) and is_structured(problem.dynamics.factor))
    return max(problem.width, numbers // problem.model.dim // GROUP * GROUP, _DENSE_WIDTH * dense)


def recipe_of(job: SomeJob) -> Recipe:
    """The recipe that repeats a job's levels and sample counts."""
    skipped = job.estimator.first_level  # the check of the start is no level
    problem, inputs, by_level = job.problem, job.sampler.inputs, job.state.samples[skipped:]
    weights = level_weights(len(by_level)) if skipped else np.ones(len(by_level))
    widest, levels = _widest_batch(problem), []
    for number, (samples, weight) in enumerate(zip(by_level, weights.tolist())):
        batches = math.ceil(samples.target / widest)
        batch = min(widest, GROUP * math.ceil(samples.target / (GROUP * batches)))
        levels.append(PlannedLevel(job.kind(number + skipped).schedule, samples.target, batch, weight))
    width = problem.observable.width
    return Recipe(
        levels=tuple(levels),
        start=tuple(inputs.starts[0].tolist()),
        tour=None if inputs.order is None else problem.tour,
        scales=TimeScales.of(problem.scales),
        shape=problem.observable.shape,
        smoothing=None if width is None else tuple(width.tolist()),
        origin=Origin.of(problem),
    )


def plan(
    model: Model,
    f: UserFunction | None = None,
    *,
    at: Numbers | None = None,
    y0: Start | None = None,
    rtol: Accuracy = 0.02,
    atol: Accuracy = 0.0,
    seed: noise.SeedLike = 0,
    method: Method | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
) -> Plan:
    """Fix the steps, levels and batch sizes with which `expectation` reaches a tolerance near `model`.

    It runs on the host, costs about one estimate, and takes the arguments of `estimate`. The tolerance
    is for the value: for a plan sized to a gradient's accuracy, take `gradient(...).plan`.
    """
    rbm = as_rbm(model)
    problem = Problem(rbm, own_params(model, f), seed, differentiated=True, when=When.of(model, rbm, at, y0))
    job = make_job(problem, method, rtol, atol)
    cut = drive(job, check_seconds(max_seconds), progress)
    reason = job.reason if job.done else str(cut)
    if reason:
        warnings.warn(f"the plan does not reach the accuracy asked for: {reason}", AccuracyWarning, stacklevel=2)
    return Plan(recipe_of(job), not reason, reason)
