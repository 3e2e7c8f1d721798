"""When f is read: in the long run, or at given times after a given start."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.problems.drift_in_time import Times
from jaxrbm.estimators.problems.finite_scales import scales_until
from jaxrbm.estimators.problems.pilot import pilot_scales
from jaxrbm.estimators.problems.survey import Survey
from jaxrbm.execution.batch import Sampler
from jaxrbm.functions import long_run
from jaxrbm.functions.observable import Observable
from jaxrbm.identity import rounded
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, is_shifted, needs_pilot, require_steady_state, scales_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.observer import Transient
from jaxrbm.paths.schedule import EVERY
from jaxrbm.shapes import Columns, Document, Stored, WhichOutputs

_SAME_TIME = 1e-6  # of the horizon
_LEAST_DIGITS = 1000  # last digits in a coordinate's spread


class Surveyable(Protocol):
    """What a timing needs of a problem to find its scales."""

    @property
    def model(self) -> RBM: ...

    @property
    def observable(self) -> Observable: ...

    def survey(self) -> Survey: ...

    def f_in_time(self, y: Columns, times: Times) -> Columns: ...

    def drift(self, y: Columns, times: Times | None = None) -> Columns: ...

    def pilot_sampler(self, starts: Columns) -> Sampler: ...


class Timing(abc.ABC):
    """When f is read. The defaults are for a timing that has neither times nor a start.

    Attributes:
        forgets_start: whether paths run until their start no longer matters.
        jumps: the times at which the model says that its drift jumps.
        is_linear_in_f: whether a sample is a weighted sum of values of f.
    """

    forgets_start: bool
    jumps: tuple[float, ...] = ()
    is_linear_in_f = True

    @property
    def limits(self) -> tuple[float, float] | None:
        """The bounds of the outputs, if they do not depend on f."""
        return None

    @property
    def may_outgrow_scales(self) -> bool:
        """Whether paths may run for longer than the scales have seen."""
        return False

    def weights(self) -> Float[np.ndarray, " times"]:
        """What an f of 1 gives, at each time that the user asked for."""
        return np.ones(1)

    @abc.abstractmethod
    def observing(self, model: RBM, f: Observable) -> Observable:
        """f with all the outputs that this timing gives it. Refuses a model or an f that has no answer."""

    @abc.abstractmethod
    def scales(self, problem: Surveyable) -> Scales:
        """The scales of the model, as far as they matter to this timing."""

    def for_kernels(self, f: Observable) -> Transient | None:
        """The starts, and the time at which a kernel reads each output of f."""
        return None

    def times_of(self, f: Observable) -> Float[np.ndarray, " outputs"] | None:
        """The time at which each output of f is read."""
        return None

    def may_vary(self, f: Observable) -> WhichOutputs:
        """Which outputs of f can differ between paths."""
        return np.ones(f.size, bool)

    def with_jumps(self, times: Sequence[float]) -> "Timing":
        """The timing whose steps also end at these times, where the drift may jump."""
        return self

    def identity_parts(self) -> list[str | np.ndarray]:
        """What the timing adds to a job's identity. Stored checkpoints depend on every byte of it."""
        return []

    def arguments(self) -> Stored:
        """The keywords of `estimate` that ask for this timing."""
        return {}

    def settings(self) -> Document:
        """What the timing adds to a result's settings."""
        return {}


class LongRun(Timing):
    """f is averaged over time, in the steady state."""

    forgets_start = True

    def observing(self, model: RBM, f: Observable) -> Observable:
        require_steady_state(model)
        if f.reads_time:
            raise InputError("f reads the time t, which the steady state does not have: give at= or discount=")
        long_run.check_use_of_means(f)
        return f

    def scales(self, problem: Surveyable) -> Scales:
        if not needs_pilot(problem.model):
            return scales_of(problem.model)
        survey = problem.survey()
        scales = pilot_scales(survey, problem.pilot_sampler)
        if is_shifted(problem.model) and scales.settled:
            _check_digits(scales, survey.variance > 0, problem.model.dtype)
        return scales


def _check_digits(scales: Scales, is_noisy: Bool[np.ndarray, " d"], dtype: np.dtype) -> None:
    """Refuse a coordinate that stays so far from 0 that the fine steps of its noise would be rounded away."""
    places = np.abs(scales.starts).max(axis=0)
    digits = np.spacing(places.astype(dtype))
    if (i := first_fault(is_noisy & (scales.sizes < _LEAST_DIGITS * digits))) is not None:
        raise InputError(
            f"coordinate {i} stays near {scales.starts[0, i]:.7g}, where the last digit of {dtype} is too coarse for "
            "its spread. Shift the origin nearer to it, or turn on JAX's x64 mode and give the model in float64."
        )


LONG_RUN = LongRun()


@dataclasses.dataclass(frozen=True)
class AtTimes(Timing):
    """f is read at given times. Each path starts from one of the `states`.

    Attributes:
        at: one time or several, as the user gave them.
        is_summed: whether f's values at all the times are added up, each distinct time once.
    """

    at: Float[np.ndarray, "*times"]
    states: Float[Dense, "states d"]
    jumps: tuple[float, ...] = ()
    is_summed: bool = False

    forgets_start = False

    @property
    def times(self) -> Times:
        """The times in order, each once. A time's place here is its slot."""
        return np.unique(self.at)

    @property
    def horizon(self) -> float:
        """The last time, or 1 if that is 0."""
        return float(self.at.max()) or 1.0

    def observing(self, model: RBM, f: Observable) -> Observable:
        if f.faces:
            raise InputError(
                "f reads pushes, whose rates have a long-run mean but no value at one time. "
                "With cumulative=True they are added up"
            )
        long_run.refuse_at_finite_times(f)
        return self.with_copies(f)

    def with_copies(self, f: Observable) -> Observable:
        """f with a copy for each time, if there are several."""
        return f if self.at.ndim == 0 or self.is_summed else f.repeated(self.at.size)

    def scales(self, problem: Surveyable) -> Scales:
        starts = np.asarray(self.states, float)
        return scales_until(self.horizon, starts, problem.model, problem.survey(), problem.drift)

    def _slots(self, f: Observable) -> Int[np.ndarray, " outputs"]:
        """The slot of the time at which each output of f is read."""
        of_each_copy = np.searchsorted(self.times, self.at.ravel())
        return np.asarray(of_each_copy[f.copy_numbers], np.int32)

    def for_kernels(self, f: Observable) -> Transient:
        slots = np.full(f.size, EVERY, np.int32) if self.is_summed else self._slots(f)
        return Transient(self.states, slots)  # type: ignore[arg-type]

    def weights(self) -> Float[np.ndarray, " times"]:
        return np.ones(self.at.size)

    def has_moved(self, f: Observable) -> WhichOutputs:
        """Which outputs of f are read after the time 0."""
        return np.full(f.size, self.at.any()) if self.is_summed else np.asarray(self.times[self._slots(f)] > 0)

    def times_of(self, f: Observable) -> Float[np.ndarray, " outputs"] | None:
        return None if self.is_summed else np.asarray(self.times[self._slots(f)])

    def may_vary(self, f: Observable) -> WhichOutputs:
        """Every output of f can differ between paths, but one at the time 0 from a single start."""
        return np.asarray(self.has_moved(f) | (len(self.states) > 1))

    def with_jumps(self, times: Sequence[float]) -> Timing:
        return dataclasses.replace(self, jumps=(*self.jumps, *times))

    def identity_parts(self) -> list[str | np.ndarray]:
        return [repr(self.jumps), self.at, rounded(np.asarray(self.states))]

    def arguments(self) -> Stored:
        return {"at": self.at, "y0": np.asarray(self.states)}

    def settings(self) -> Document:
        return {} if self.is_summed else {"at": self.at.tolist()}

    def step_ends(self, seen_jumps: Sequence[float]) -> Times:
        """The times at which a step must end: those at which f is read, and the drift's jumps before the last."""
        ends = self.times
        near = _SAME_TIME * self.horizon
        for jump in (*self.jumps, *seen_jumps):
            if near < jump < ends[-1] and np.abs(ends - jump).min() > near:
                ends = np.insert(ends, np.searchsorted(ends, jump), jump)
        return ends
