"""The times and the starts of a question about finite times, and the scales of a model up to then."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.pilot import Survey
from jaxrbm.functions.observable import Observable
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, is_traced
from jaxrbm.model.labels import are_positions, is_pandas
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM, Model, depends_on_time, needs_pilot, scales_of, stability_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.observer import Transient
from jaxrbm.paths.schedule import RATIO, STRETCH
from jaxrbm.shapes import Columns, PerStation

Times = Float[np.ndarray, " times"]
TimedDrift = Callable[[Columns, Times], Columns]  # of states, each at its own time

_MOST_TIMES = 10_000
_CELLS, _HALVINGS = 4096, 12  # of the horizon, in which the drift is searched for jumps: to float32's last digit
_SAME_TIME = 1e-6  # of the horizon
_ROUGH_PATHS, _ROUGH_STEPS = 32, 256


class HasDraws(Protocol):
    @property
    def Y(self) -> Float[np.ndarray, "n d"]: ...


Start = Numbers | MatrixLike | HasDraws


def check_states(
    y0: Start, model: RBM, names: Sequence[str] | None = None, in_box: bool = True
) -> Float[Dense, "states d"]:
    """A number, a state or several states, as rows. A Series or a DataFrame is aligned by its labels."""
    labels = getattr(y0, "columns", getattr(y0, "index", None)) if is_pandas(y0) else None
    if labels is not None and names and not are_positions(labels):
        if set(labels) != set(names):
            raise InputError(f"y0 must be labelled with the model's names, and differs in {set(labels) ^ set(names)}")
        y0 = y0[list(names)]  # type: ignore[index,call-overload]
    given, d = as_array("y0", y0 if is_pandas(y0) else getattr(y0, "Y", y0)), model.dim
    widths = ((), (d,), (1,)) if is_traced(given) else ((), (d,))
    if given.ndim > 2 or given.shape[-1:] not in widths or not given.size:
        raise InputError(f"y0 must be a number or have shape ({d},) or (states, {d}), but has shape {given.shape}")
    shape = (len(given) if given.ndim == 2 else 1, d)
    if is_traced(given):
        return jnp.broadcast_to(given, shape).astype(model.dtype)
    states = np.broadcast_to(np.asarray(given, float), shape)
    if (i := first_fault(~(np.isfinite(states) & (states >= 0)))) is not None:
        raise InputError(
            f"y0[{_place(i, given.ndim, d)}] is {states.flat[i]:g}, and a start must be finite and at least 0"
        )
    states = states.astype(model.dtype)
    upper = np.asarray(
        model.upper if in_box and not is_traced(model.upper) and model.upper is not None else [np.inf] * d
    )
    if (i := first_fault(states > upper)) is not None:
        place = _place(i, given.ndim, d)
        raise InputError(f"y0[{place}] is {states.flat[i]:g}, above its upper bound of {upper[i % d]:g}")
    return states


def _place(index: int, axes: int, d: int) -> str:
    return f"{index // d}, {index % d}" if axes == 2 else str(index)


def check_times(at: Numbers) -> Float[np.ndarray, "*times"]:
    if is_traced(at):
        raise InputError("at must be concrete: the steps are laid out by it")
    as_array("at", at)  # which refuses what is no number
    times = np.asarray(at, float)
    if times.ndim > 1 or not 0 < times.size <= _MOST_TIMES:
        held = "is empty" if not times.size else f"has shape {times.shape}"
        raise InputError(f"at must be one time or an array of 1 to {_MOST_TIMES:,} times, but {held}")
    if (i := first_fault(~(np.isfinite(times) & (times >= 0)))) is not None:
        raise InputError(f"at holds the time {times.flat[i]:g}, and a time must be finite and at least 0")
    return times


def refuse_times(name: str, options: Mapping[str, object]) -> None:
    """For a function that passes its keywords on, and whose own formulas are the steady state's."""
    if options.get("at") is not None:
        raise InputError(f"{name} is about the steady state. For finite times, use estimate(model, f, at=times).")


@dataclasses.dataclass(frozen=True)
class When:
    """`at` is one time or several, as it was given. `jumps` are those that the model states."""

    at: Float[np.ndarray, "*times"]
    states: Float[Dense, "states d"]
    jumps: tuple[float, ...] = ()

    @classmethod
    def of(cls, model: Model, rbm: RBM, at: Numbers | None, y0: Start | None) -> "When | None":
        """None for the steady state."""
        if at is None:
            if y0 is not None:
                raise InputError("y0= is given without at=, and the steady state does not depend on the start")
            return None
        if callable(y0):
            raise InputError("y0 may be a function of the parameters only in gradient")
        states = check_states(0.0 if y0 is None else y0, rbm, getattr(model, "names", None))
        return cls(check_times(at), states, getattr(model, "jumps", ()))

    @property
    def times(self) -> Times:
        """In order, each once. A time's place here is its slot."""
        return np.unique(self.at)

    @property
    def horizon(self) -> float:
        return float(self.at.max()) or 1.0

    def observing(self, f: Observable) -> Observable:
        if f.faces:
            raise InputError("f reads pushes, whose rates have a long-run mean but no value at one time")
        return f.repeated(self.at.size * self.at.ndim)

    def slots(self, f: Observable) -> np.ndarray:
        """Of each output of an f that is `observing`."""
        return np.asarray(np.searchsorted(self.times, self.at.ravel())[f.copy_numbers], np.int32)

    def for_kernels(self, f: Observable) -> Transient:
        return Transient(self.states, self.slots(f))  # type: ignore[arg-type]


class Course(NamedTuple):
    """How a drift changes with time: where it jumps, and the longest step that follows it in between."""

    jumps: tuple[float, ...] = ()
    longest_step: float = math.inf


def course_of(drift: TimedDrift, high: PerStation, horizon: float) -> Course:
    """Halve each cell of time toward the larger change, at two states below `high`. A jump is a change that stays."""
    grid, jumps, longest = np.linspace(0, horizon, _CELLS + 1), list[float](), math.inf
    for state in (high / 100, high / 2):

        def at(times: Times, state: PerStation = state) -> Columns:
            return np.asarray(np.nan_to_num(drift(state[:, None].repeat(_CELLS, axis=1), times)))

        early, late = grid[:-1], grid[1:]
        before, after = at(early), at(late)
        changes, size = after - before, np.abs([before, after]).max(axis=(0, 2))[:, None] + 1e-300
        for _ in range(_HALVINGS):
            between = at(middle := (early + late) / 2)
            is_early = (np.abs(between - before) / size).max(axis=0) >= (np.abs(after - between) / size).max(axis=0)
            early, late = np.where(is_early, early, middle), np.where(is_early, middle, late)
            before, after = np.where(is_early, before, between), np.where(is_early, between, after)
        is_jump = (np.abs(after - before) > np.maximum(np.abs(changes) / 2, 1e-4 * size)).any(axis=0)
        jumps += late[is_jump].tolist()
        smooth = changes * ~is_jump
        swing, steepest = np.ptp(np.cumsum(smooth, axis=1), axis=1), np.abs(smooth).max(axis=1)
        matters = swing > 1e-4 * size[:, 0]
        longest = min(longest, float(np.min(swing[matters] / steepest[matters], initial=np.inf)) * horizon / _CELLS / 2)
    return Course(tuple(sorted(set(jumps))), longest)


def stops_of(when: When, found: Sequence[float]) -> Times:
    """The times at which a step must end: those observed, and the drift's jumps before the last of them."""
    stops, near = when.times, _SAME_TIME * when.horizon
    for jump in (*when.jumps, *found):
        if near < jump < stops[-1] and np.abs(stops - jump).min() > near:
            stops = np.insert(stops, np.searchsorted(stops, jump), jump)
    return stops


def _rough_paths(drift: TimedDrift, when: When, deviation: PerStation, upper: PerStation) -> tuple[Columns, PerStation]:
    """The states that crude paths visit, with each coordinate reflected on its own, and the mean size of the drift."""
    random, h = np.random.default_rng(0), when.horizon / _ROUGH_STEPS
    y = np.asarray(when.states, float)[random.integers(len(when.states), size=_ROUGH_PATHS)].T
    visited, pull = [y], np.zeros(len(y))
    for number in range(_ROUGH_STEPS):
        now = np.full(_ROUGH_PATHS, (number + 0.5) * h)
        here = np.nan_to_num(drift(y, now), posinf=0, neginf=0)
        there = np.nan_to_num(drift(np.clip(y + h * here, 0, upper[:, None]), now), posinf=0, neginf=0)
        # A steep drift takes a path only to where it turns, and holds back the noise as much.
        share = np.divide(here, here - there, out=np.ones_like(here), where=here * there < 0)
        y = y + h * here * share + deviation[:, None] * np.sqrt(h * share) * random.standard_normal(y.shape)
        y, pull = np.clip(y, 0, np.minimum(upper, 1e30)[:, None]), pull + np.abs(here).mean(axis=1) / _ROUGH_STEPS
        visited += [y] * (number % 8 == 7)
    return np.hstack(visited), pull


def scales_until(when: When, model: RBM, variance: PerStation, drift: TimedDrift) -> Scales:
    """No time scale is longer than the horizon, so the model need not be stable. The levels check them all."""
    stability, horizon, deviation = stability_of(model), when.horizon, np.sqrt(np.maximum(variance, 0))
    upper = np.full(model.dim, np.inf) if model.upper is None else np.asarray(model.upper, float)
    first, longest, net = np.asarray(when.states, float).max(axis=0), horizon / RATIO / STRETCH, variance
    reach = 3 * deviation * math.sqrt(horizon)
    if needs_pilot(model):
        visited, pull = _rough_paths(drift, when, deviation, upper)
        spread = np.maximum(visited.std(axis=1), 1e-6 * (reach + first) + 1e-30)
        high = np.minimum(np.maximum(visited.max(axis=1), first) + spread, upper)

        def at_all_times(y: Columns) -> Columns:
            return drift(y, np.linspace(0, horizon, y.shape[1]))

        survey = Survey(at_all_times, variance, upper, stability.solve)
        longest = min(longest, survey.scales_for(visited.mean(axis=1), spread, horizon).longest_step)
    elif stability.fault:
        rise = np.asarray(model.drift, float)
        pull, high = np.abs(stability.solve(rise[:, None])[:, 0]), first + reach + horizon * np.maximum(rise, 0)
    else:
        steady = scales_of(model)
        pull, net = steady.margins, steady.net_variance
        rise = horizon * np.maximum(np.asarray(model.drift, float), 0)
        high = first + np.minimum(steady.starts[1], reach.max() + rise)
    margins = np.maximum(pull, np.sqrt(np.maximum(variance, net) / horizon))
    margins = np.where(margins > 0, margins, margins.max() or 1.0)
    high = np.where(high > 0, high, high.max() or 1.0)
    course = course_of(drift, high, horizon) if depends_on_time(model) else Course()
    starts, longest = np.outer([0, 1], high), min(longest, course.longest_step)
    return Scales(margins, variance, net, stability.solve, starts, horizon, longest, jumps=course.jumps)
