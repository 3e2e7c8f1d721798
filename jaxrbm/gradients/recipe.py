"""The choices of a finished job, as the host keeps them. A search follows them, and a `Plan` is made of them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.execution.batch import GROUP
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.polynomial_root import Polynomial, root_polynomial
from jaxrbm.model.rbm import is_classic, polynomial_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.order import Tour
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import PerStation

_GPU_NUMBERS = 2**18  # in an array of a batch: an A100's threads
_ROOM = 1.5  # the factor by which the least eigenvalue of the correlations may fall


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
    """The numbers of the problem that a plan was made for.

    Attributes:
        starts: a low state and a high one.
        times: each station's time scale, by a formula from its `margins`, or without those by its spread.
        controls, inverse: the control variates.
        slopes: of the f that they were fitted to, at 8 states between the starts.
        fitted: the root of a sparse covariance, with room for its correlations to move.
        at, y0: the times and the starts, unless the plan is for the steady state.
        discount, cumulative: as in `estimate`.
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
    discount: float | None = None
    cumulative: bool = False

    @classmethod
    def of(cls, problem: Problem, controls: Controls | None) -> "Origin":
        """The numbers of a problem whose job had these control variates."""
        model = problem.model
        scales = problem.scales
        is_noisy = np.asarray(problem.dynamics.variance) > 0
        slopes = inverse = None
        if controls is not None:
            slopes = np.eye(model.dim) if problem.is_identity else problem.slopes
            inverse = jax.device_get(problem.inverse)
        fitted = polynomial_of(model)
        if fitted is not None:
            fitted = root_polynomial(model.covariance, model.factor, _ROOM) or fitted
        return cls(
            starts=scales.starts,
            times=np.where(is_noisy, scales.variance / scales.margins**2, 0),
            margins=scales.margins if is_classic(model) else None,
            controls=controls,
            inverse=inverse,
            slopes=slopes,
            fitted=fitted,
            **problem.timing.arguments(),
        )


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


def _batch_width(problem: Problem, paths: int) -> int:
    """The width of the batches of a level with so many paths. A GPU gets few, which are wide and about equal."""
    if not problem.strategy.side_by_side:
        return problem.width
    widest = max(problem.width, _GPU_NUMBERS // problem.model.dim // GROUP * GROUP)
    batches = math.ceil(paths / widest)
    return min(widest, GROUP * math.ceil(paths / (GROUP * batches)))


def recipe_of(job: Job) -> Recipe:
    """The recipe that repeats a job's levels and sample counts."""
    problem = job.problem
    inputs = job.sampler.inputs
    levels = []
    for level in job.question.levels(job.state):
        paths = job.state.samples[level.kind].target
        levels.append(PlannedLevel(job.kind(level.kind).schedule, paths, _batch_width(problem, paths), level.weight))
    width = problem.observable.width
    return Recipe(
        levels=tuple(levels),
        start=tuple(inputs.starts[0].tolist()),
        tour=None if inputs.order is None else problem.tour,
        scales=TimeScales.of(problem.scales),
        shape=problem.observable.shape,
        smoothing=None if width is None else tuple(width.tolist()),
        origin=Origin.of(problem, job.sampler.observer.controls),
    )
