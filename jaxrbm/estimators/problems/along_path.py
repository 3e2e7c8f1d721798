"""The timings that add up along a path: the integral of f, and the first passage of a score."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.drift_in_time import drift_in_time
from jaxrbm.estimators.problems.timing import AtTimes, Surveyable
from jaxrbm.functions import long_run
from jaxrbm.functions.observable import Observable
from jaxrbm.model.rbm import RBM
from jaxrbm.model.scales import Scales
from jaxrbm.paths.observer import Transient, Window
from jaxrbm.shapes import Document, Stored, WhichOutputs

FIRST_CUT = 9.0  # over the discount rate. Beyond it lies 0.12% of the integral of an f that grows with the time

_LONGEST_STEP = 0.25  # over the discount rate


@dataclasses.dataclass(frozen=True)
class AlongPath(AtTimes):
    """f is integrated from the time 0 up to each of the times, with the weight exp(-discount t).

    Attributes:
        is_endless: whether the integral is over all time. Then `at` is only where a job first cuts it off.
    """

    discount: float = 0.0
    is_endless: bool = False

    @property
    def may_outgrow_scales(self) -> bool:
        return self.is_endless

    def observing(self, model: RBM, f: Observable) -> Observable:
        long_run.refuse_at_finite_times(f)
        return self.with_copies(f)

    def scales(self, problem: Surveyable) -> Scales:
        """The scales up to the last time, with steps that follow the discount, and what f does in time."""
        scales = super().scales(problem)
        longest_step = min(scales.longest_step, _LONGEST_STEP / self.discount if self.discount else math.inf)
        jumps = scales.jumps
        if problem.observable.reads_time:
            of_f = drift_in_time(problem.f_in_time, scales.starts, self.horizon, name="f")
            longest_step = min(longest_step, of_f.longest_step)
            jumps = tuple(sorted({*jumps, *of_f.jumps}))
        return dataclasses.replace(scales, longest_step=longest_step, jumps=jumps)

    def _ends(self, f: Observable) -> Float[np.ndarray, " outputs"]:
        """The time up to which each output of f is added up."""
        return np.full(f.size, np.inf) if self.is_endless else np.asarray(self.times[self._slots(f)])

    def for_kernels(self, f: Observable) -> Transient:
        dtype = self.states.dtype
        window = Window(self._ends(f).astype(dtype), np.asarray(self.discount, dtype))  # type: ignore[arg-type]
        return super().for_kernels(f)._replace(window=window)

    def times_of(self, f: Observable) -> Float[np.ndarray, " outputs"] | None:
        return None if self.is_endless else super().times_of(f)

    def has_moved(self, f: Observable) -> WhichOutputs:
        return np.asarray(self._ends(f) > 0)

    def may_vary(self, f: Observable) -> WhichOutputs:
        return self.has_moved(f)

    def weights(self) -> Float[np.ndarray, " times"]:
        ends = np.full(1, np.inf) if self.is_endless else self.at.ravel()
        return np.asarray(-np.expm1(-self.discount * ends) / self.discount if self.discount else ends)

    def identity_parts(self) -> list[str | np.ndarray]:
        return [*super().identity_parts(), repr((type(self).__name__, self.discount, self.is_endless))]

    def arguments(self) -> Stored:
        at = None if self.is_endless else self.at
        return {"at": at, "y0": np.asarray(self.states), "discount": self.discount or None, "cumulative": True}

    def settings(self) -> Document:
        settings = {} if self.is_endless else super().settings() | {"cumulative": True}
        return settings | ({"discount": self.discount} if self.discount else {})


@dataclasses.dataclass(frozen=True)
class Passage(AlongPath):
    """f is a score less some levels. Its outputs are the chances that it has reached 0 by each time.

    If the timing `is_endless`, they are the mean times until it does.

    Attributes:
        passed_at_once: for each level, whether every start has reached it.
    """

    passed_at_once: tuple[bool, ...] = ()

    is_linear_in_f = False

    @property
    def limits(self) -> tuple[float, float]:
        return 0, np.inf if self.is_endless else 1

    def scales(self, problem: Surveyable) -> Scales:
        return AtTimes.scales(self, problem)

    def for_kernels(self, f: Observable) -> Transient:
        return super().for_kernels(f)._replace(is_mean_passage=np.asarray(self.is_endless))  # type: ignore[arg-type]

    def may_vary(self, f: Observable) -> WhichOutputs:
        return np.asarray(
            (self.has_moved(f) | (len(self.states) > 1)) & ~np.resize(self.passed_at_once or False, f.size)
        )

    def settings(self) -> Document:
        return {} if self.is_endless else AtTimes.settings(self)
