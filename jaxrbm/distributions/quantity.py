"""The quantity that a question is about: a station's state, the total, a function, or a real measure."""

import contextlib
import dataclasses
import time
import typing
import zlib
from collections.abc import Callable, Collection

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxrbm.distributions.laws import Law
from jaxrbm.errors import InputError, brief, spelling_hint, suggestion, whole
from jaxrbm.estimators.estimate import estimate, state_notes
from jaxrbm.estimators.problems.posing import own_params
from jaxrbm.estimators.reporting import before_any_estimate
from jaxrbm.estimators.result import Result, derived
from jaxrbm.execution.driver import already_interrupted, check_seconds
from jaxrbm.execution.stops import CUTS, Cause, out_of_time
from jaxrbm.functions.events import Score
from jaxrbm.functions.observable import Bound, takes_params, trace
from jaxrbm.limits import check_count, length_of
from jaxrbm.model.arrays import Numbers, as_array
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import RBM, Model, as_rbm, is_shifted
from jaxrbm.paths import noise
from jaxrbm.shapes import Document, PyTree, Stored, UserFunction

Station = int | str | None
MEASURES = ("waiting_time", "number_in_system")


def station_index(model: Model, station: object) -> int:
    """Text is a name, and a number is an index from 0."""
    names = names_of(model) or ()
    d = len(names) or model.dim
    if isinstance(station, str):
        if station not in names:
            raise InputError(f"unknown station {station!r}. {suggestion(station, names) if names else ''}")
        return int(names.index(station))
    index = whole("station", station, at_least=-d)
    if index >= d:
        raise InputError(f"station is {station}, but the stations are 0 to {d - 1}")
    return index % d


def _refuse_several(station: object) -> None:
    """Refuse a list or an array as `station`, which could mean each of its stations or their total."""
    if isinstance(station, Collection) and not isinstance(station, str) and getattr(station, "ndim", None) != 0:
        raise InputError(
            f"station= takes one name or index, not {brief(station)}. For each of several stations, call once for "
            "each. For the total of their states, give a function instead, such as of=lambda y: y[0] + y[1]."
        )


def _function_of_state(model: Model, rbm: RBM, of: UserFunction, params: PyTree) -> Score:
    """A user's `of` with its second argument bound, which is `params` or else a controlled model's own."""
    if params is None:
        function = own_params(model, of)
        if takes_params(function):
            raise InputError("of takes a second argument, but params= is not given")
    elif not takes_params(of):
        raise InputError("params= is given, but of does not take it: write of(y, params)")
    else:
        bound = Bound(of, params)
        function = bound.lifted(rbm.dtype)  # so that a new number compiles nothing
        try:
            trace(function, rbm.dim, rbm.dtype)
        except InputError:  # it may need its floats concrete, for an `if` or for NumPy
            function = bound
    if shape := trace(function, rbm.dim, rbm.dtype).shape:
        raise InputError(f"of must return one number, not an array of shape {shape}")
    return typing.cast(Score, function)


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A scalar function of the state. With a `law`, the question is about the measure that follows from it.

    `notes` and `settings` are what a result should say of it.
    """

    function: Score
    notes: tuple[str, ...]
    settings: Document
    law: Law | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        station: Station,
        of: UserFunction | None = None,
        measure: str | None = None,
        seed: noise.SeedLike = 0,
        params: PyTree = None,
    ) -> "Quantity":
        rbm, notes = as_rbm(model), state_notes(model)
        if of is not None:
            if station is not None or measure is not None:
                raise InputError("of= takes the place of station= and measure=; give one or the other")
            return cls(_function_of_state(model, rbm, of, params), notes, {})
        if params is not None:
            raise InputError("params= is given without of=, whose second argument it is: write of(y, params)")
        _refuse_several(station)
        names = names_of(model)
        if station is None and measure is None:
            return cls(jnp.sum, ("This is for the total over all stations.", *notes) if names else notes, {})
        if station is None and rbm.dim > 1:
            raise InputError(f"measure={measure!r} is for one station: give station=")
        number = station_index(model, station or 0)
        index = np.array([number])  # an array, so that another station compiles nothing
        subject = f'station "{names[number]}"' if names else f"station {number}"
        settings: Document = {"station": names[number] if names else number}
        if measure is None:
            return cls(lambda y: y[index][0], (f"This is for {subject}.", *notes), settings)
        if measure not in MEASURES:
            raise InputError(f"unknown measure {measure!r}. {spelling_hint(measure, MEASURES)}")
        if not hasattr(model, "law"):
            raise InputError(f"measure={measure!r} needs a queueing network, not {type(model).__name__}")
        law, unit = model.law(measure, number, seed), getattr(model, "time_unit", None)
        what = "the number of jobs" if law.count else f"the wait{f', in {unit}s,' if unit else ''}"
        return cls(
            lambda y: y[index][0], (f"This is for {what} at {subject}.", law.note), settings | {"measure": measure}, law
        )

    def labelled(self, result: Result, axis: str, labels: np.ndarray) -> Result:
        """The result, with what it is about."""
        notes = (*self.notes, *(note for note in result.notes if note not in self.notes))
        about = {"axis": axis, "labels": tuple(labels.ravel().tolist()), "settings": result.settings | self.settings}
        return dataclasses.replace(result, notes=notes, **about)  # type: ignore[arg-type]


def numbers(name: str, values: Numbers, valid: Callable[[np.ndarray], ArrayLike], rule: str, most: int) -> np.ndarray:
    """From 1 to `most` numbers that are `valid`, or an error that states the `rule`."""
    if isinstance(values, range):  # which an array would spell out
        check_count(f"numbers in {name}", length_of(values), most)
    given = as_array(name, values)
    check_count(f"numbers in {name}", given.size, most)
    array = np.asarray(given, float)
    if array.ndim > 1 or not array.size or not np.all(valid(array)):
        raise InputError(f"{name} must be {rule}, not {brief(array.tolist())}")
    return array


def half_width_of(result: Result) -> np.ndarray:
    """The distance from each value to the farther end of its interval, since the nearer one may have been clipped."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.maximum(result.high - result.value, result.value - result.low))


def misses_rtol(result: Result, rtol: ArrayLike) -> np.ndarray:
    """Which outputs have an interval wider than `rtol` alone allows, beyond round-off."""
    return np.asarray(~(half_width_of(result) <= (1 + 1e-9) * np.asarray(rtol) * np.abs(result.value)))


def refuse_params(name: str, options: Stored) -> None:
    """Refuse `params` among the options of the function `name`, which takes no function to give them to."""
    if options.get("params") is not None:
        raise InputError(f"params= is the second argument of a function, and {name} takes no function")


class Stages:
    """Several estimates that make one result, under one seed and one time limit.

    A checkpoint keeps each stage in a file of its own, beside the path that is given. A stage's f may depend on the
    results before it, so none is kept after a stage that was cut short. After Ctrl-C none draws anything.
    """

    def __init__(self, model: Model, options: Stored):
        self._model, self._options, self._began = as_rbm(model), dict(options), time.monotonic()
        self._seed = noise.host_seed(self._options.pop("seed", 0))
        self._limit = check_seconds(self._options.pop("max_seconds", None))
        self._checkpoint = self._options.pop("checkpoint", None)
        self._results: list[Result] = []
        self._numbered = 0

    @property
    def is_shifted(self) -> bool:
        """Whether the model's states may be below 0, or far from it."""
        return is_shifted(self._model)

    @property
    def seconds_left(self) -> float | None:
        return None if self._limit is None else max(0.0, self._limit - (time.monotonic() - self._began))

    @property
    def was_cut(self) -> bool:
        """Whether the time limit or Ctrl-C has ended some stage."""
        return any(result.cause in CUTS for result in self._results)

    def run(self, f: UserFunction | None, share: float = 1.0, name: str = "", **changes: object) -> Result:
        """One more estimate, in at most a share of the time that is left.

        A stage's noise and file follow from its `name`, or else from its number among the stages that have none.
        So a stage with a name can be added without disturbing the stored checkpoints of the others.
        """
        if name:
            number = zlib.crc32(name.encode())
        else:
            number = self._numbered
            self._numbered += 1
        left = self.seconds_left
        causes = [result.cause for result in self._results]
        checkpoint = None
        if self._checkpoint and not self.was_cut:
            checkpoint = f"{self._checkpoint}.{name or number}" if number else str(self._checkpoint)
        own = {
            "model": self._model,
            "seed": noise.fold(self._seed, number),
            "max_seconds": None if left is None else share * left,
            "checkpoint": checkpoint,
        }
        options: Stored = self._options | own | changes
        with already_interrupted() if Cause.INTERRUPTED in causes else contextlib.nullcontext():
            result = estimate(f=f, **options)
        if result.cause == Cause.TIME_LIMIT and self._limit is not None:
            # The reason names the user's limit, and not this stage's share of it.
            stop = out_of_time(self._limit)
            if not len(result.levels):
                stop = before_any_estimate(stop)
            result = dataclasses.replace(result, reason=stop.message)
        self._results.append(result)
        return result

    def finish(self, **fields: object) -> Result:
        """The last result, with the cost of all and these fields."""
        cost = {"gaussians": sum(r.gaussians for r in self._results), "seconds": time.monotonic() - self._began}
        return derived(self._results[-1], **cost | fields)
