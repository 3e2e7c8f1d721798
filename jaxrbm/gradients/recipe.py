"""The choices of a finished job, as the host keeps them. A search follows them, and a `Plan` is made of them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.errorbars import level_weights
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import GROUP
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.polynomial_root import Polynomial, root_polynomial
from jaxrbm.model.rbm import needs_pilot, polynomial_of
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


def _widest_batch(problem: Problem) -> int:
    if not problem.strategy.side_by_side:
        return problem.width
    return max(problem.width, _GPU_NUMBERS // problem.model.dim // GROUP * GROUP)


def recipe_of(job: SomeJob) -> Recipe:
    """The recipe that repeats a job's levels and sample counts."""
    skipped = job.estimator.first_level  # the check of the start is no level
    problem, inputs, by_level = job.problem, job.sampler.inputs, job.state.samples[skipped:]
    weights = level_weights(len(by_level)) if skipped else np.ones(len(by_level))
    widest, levels = _widest_batch(problem), []
    for number, (samples, weight) in enumerate(zip(by_level, weights.tolist())):
        batches = math.ceil(samples.target / widest)
        even = min(widest, GROUP * math.ceil(samples.target / (GROUP * batches)))
        batch = even if problem.strategy.side_by_side else widest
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
