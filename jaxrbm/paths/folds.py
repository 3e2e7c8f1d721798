"""The small programs that depend on f: they fold it over a kernel's visits, and correct its mean at the end.

JAX differentiates each of them, forwards and backwards. A sample has two values of each output: its own, and that of
an earlier window, which shows whether the level has settled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrbm.functions.shards import varying_with
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.kernels import Walk
from jaxrbm.paths.loops import Loops, row_of, with_row
from jaxrbm.paths.martingales import Controls, sum_rows
from jaxrbm.paths.moving import Differentiable, added, like, merged, only, pulled_by_group
from jaxrbm.paths.observer import Observer, Seen, Totals, TwoValues, View, if_averaged, weighted
from jaxrbm.paths.records import Visits
from jaxrbm.paths.schedule import NONE, Setting
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Count, Keys, Scalar, States

Result = TypeVar("Result")
Cotangent = Float[Array, "2 outputs #samples"]  # what each of a sample's two values adds to a scalar

_FOLLOWED = ("drift", "variance", "spill")  # the fields of the dynamics that the control variates' weights follow


def numbers_of(dynamics: Dynamics, observer: Observer) -> Differentiable:
    """All the numbers that a derivative can be taken by."""
    return Differentiable(dynamics, observer.f.params, list(observer.f.constants))


@dataclasses.dataclass(frozen=True)
class Fold:
    """Folds f over the visits of a kernel's stretches. `groups` counts the sets of samples that share a gradient.

    The first `unread` stretches are known not to read f, and are skipped.
    """

    loops: Loops
    view: View
    numbers: Differentiable
    groups: int = 1
    unread: Count | None = None

    @classmethod
    def of(
        cls,
        loops: Loops,
        grid: bool,
        dynamics: Dynamics,
        observer: Observer,
        groups: int = 1,
        unread: Count | None = None,
    ) -> "Fold":
        return cls(loops, View.of(observer, dynamics, grid), numbers_of(dynamics, observer), groups, unread)

    def _if_read(self, setting: Setting, read: Callable[[], Result], otherwise: Callable[[], Result]) -> Result:
        """`read()`, except between finite times. There f has an output for each time, and none of them counts."""
        if not self.view.observer.reads_at_times:
            return read()
        return self.loops.choose(setting.slot != NONE, read, otherwise)

    def _read_by_f(self, moving: Differentiable) -> Differentiable:
        return moving._replace(dynamics=only(moving.dynamics, self.view.fields_read))

    def _seen(self, moving: Differentiable, visits: Visits, setting: Setting) -> Seen:
        observer = self.view.observer._replace(f=moving.into(self.view.observer.f))
        view = dataclasses.replace(self.view, observer=observer, dynamics=merged(moving.dynamics, self.view.dynamics))
        return view.stretch(setting, visits)

    def _add_up(
        self, settings: Setting, count: Count, totals: Totals, seen: Callable[[Count, Setting], Seen]
    ) -> Totals:
        def stretch(number: Count, totals: Totals) -> Totals:
            setting = row_of(settings, number)
            return self._if_read(setting, lambda: totals.plus(setting, seen(number, setting)), lambda: totals)

        return self.loops.each(count, len(settings.first), stretch, totals, first=self.unread)

    def add(self, settings: Setting, count: Count, visits: Visits, totals: Totals) -> Totals:
        """The totals after `count` more stretches."""
        if self.view.observer.is_passage:

            def stretch(number: Count, totals: Totals) -> Totals:
                return self.view.with_passage(row_of(settings, number), row_of(visits, number), totals)

            return self.loops.each(count, len(settings.first), stretch, varying_with(visits, totals))

        def seen(number: Count, setting: Setting) -> Seen:
            return self.view.stretch(setting, row_of(visits, number))

        return self._add_up(settings, count, varying_with(visits, totals), seen)

    def push_forward(
        self, change: Differentiable, settings: Setting, count: Count, visits: Visits, tangents: Visits, totals: Totals
    ) -> Totals:
        """The tangent of `add`, from the `change` of the numbers and the `tangents` of the visits."""
        change = self._read_by_f(change)

        def seen(number: Count, setting: Setting) -> Seen:
            at = (like(change, self.numbers), row_of(visits, number))
            along = (change, row_of(tangents, number))
            tangent: Seen = jax.jvp(functools.partial(self._seen, setting=setting), at, along)[1]
            return tangent._replace(size=jnp.zeros_like(tangent.size))

        return self._add_up(settings, count, varying_with(visits, totals), seen)

    def pull_stretch(
        self, cotangent: Cotangent, setting: Setting, visits: Visits, gradient: Differentiable
    ) -> tuple[Visits, Differentiable]:
        """The derivatives by one stretch's visits, and `gradient` plus what f gains in it from the numbers.

        The first are arbitrary unless the stretch is averaged.
        """
        moving = like(self._read_by_f(gradient), self.numbers)
        weights = sum_rows(setting.weights[:, None, None] * cotangent)
        by_value = varying_with(visits, jnp.broadcast_to(weights, (len(weights), visits.fine.states.shape[-1])))

        def pulled() -> tuple[Visits, Differentiable]:
            def value(moving: Differentiable, visits: Visits, _: None) -> Array:
                return self._seen(moving, visits, setting).value

            by_numbers, by_visits = pulled_by_group(value, (moving, visits, None), by_value, self.groups)
            # In a burn-in, f may have an infinite slope at a state that is never averaged.
            by_numbers = if_averaged(setting, by_numbers)
            return varying_with(visits, by_visits), added(by_numbers, gradient)

        return self._if_read(setting, pulled, lambda: (jax.tree.map(jnp.zeros_like, visits), gradient))

    def pull_back(
        self,
        cotangent: Cotangent,
        settings: Setting,
        count: Count,
        visits: Visits,
        state: tuple[Visits, Differentiable],
    ) -> tuple[Visits, Differentiable]:
        """`pull_stretch` for `count` stretches. `state` holds visits to write over, and the gradient so far."""

        def stretch(number: Count, state: tuple[Visits, Differentiable]) -> tuple[Visits, Differentiable]:
            own, gradient = self.pull_stretch(cotangent, row_of(settings, number), row_of(visits, number), state[1])
            return with_row(state[0], own, number), gradient

        return self.loops.each(count, len(settings.first), stretch, state, first=self.unread)


# The two ends of a sample.


def start_of(inputs: Inputs, observer: Observer, keys: Keys) -> States:
    """At finite times, the start that each path's key names. This works on the host too."""
    assert observer.transient is not None
    given = observer.transient.states if inputs.dynamics.start is None else inputs.dynamics.start
    states: Array = keys.__array_namespace__().asarray(given)
    return states[keys[0] % len(states)].T


def corrected(inputs: Inputs, controls: Controls | None, share: Scalar, walk: Walk, values: TwoValues) -> TwoValues:
    """A sample's values, less its control variates. `share` is 1 over the time that they span, or 0 for none."""
    if controls is None or walk.martingales is None:
        return values
    correction = controls.correction(inputs.dynamics, inputs.inverse, walk.martingales, walk.kept[0], walk.paths.fine)
    return jnp.stack([values[0] - weighted(share, correction), values[1]])


def _with_moved(inputs: Inputs, moving: Dynamics) -> Inputs:
    return inputs._replace(dynamics=merged(moving, inputs.dynamics))


def push_correction(
    inputs: Inputs,
    controls: Controls | None,
    share: Scalar,
    walk: Walk,
    change: Dynamics,
    tangent: Walk,
    values: TwoValues,
) -> TwoValues:
    """The tangent of `corrected`, from those of the dynamics, the walk and the values."""
    change = only(change, _FOLLOWED)

    def of(moving: Dynamics, walk: Walk, values: TwoValues) -> TwoValues:
        return corrected(_with_moved(inputs, moving), controls, share, walk, values)

    at = (like(change, inputs.dynamics), walk._replace(missing=None), values)
    result: TwoValues = jax.jvp(of, at, (change, tangent, values))[1]
    return result


def pull_correction(
    inputs: Inputs,
    controls: Controls | None,
    share: Scalar,
    walk: Walk,
    cotangent: Cotangent,
    gradient: Dynamics,
    groups: int,
) -> tuple[Walk, Dynamics]:
    """The derivatives of `corrected` by the last walk, and `gradient` plus those by the dynamics."""
    by_values = varying_with(walk, jnp.broadcast_to(cotangent, (*cotangent.shape[:2], walk.start.shape[1])))

    def of(moving: Dynamics, walk: Walk, values: TwoValues) -> TwoValues:
        return corrected(_with_moved(inputs, moving), controls, share, walk, values)

    at = (like(only(gradient, _FOLLOWED), inputs.dynamics), walk._replace(missing=None), by_values)
    by_dynamics, by_walk = pulled_by_group(of, at, by_values, groups)
    return by_walk, added(by_dynamics, gradient)


def push_start(inputs: Inputs, observer: Observer, keys: Keys, change: Dynamics, tangent: Walk) -> Walk:
    """The tangent of the first walk, if the parameters move the start. The start is linear in the given states."""
    if change.start is None:
        return tangent
    return tangent._replace(start=start_of(_with_moved(inputs, only(change, ["start"])), observer, keys))


def pull_start(
    inputs: Inputs, observer: Observer, keys: Keys, adjoint: Walk, gradient: Dynamics, groups: int
) -> Dynamics:
    """`gradient` plus the derivatives by the given states, if the parameters move those."""
    if gradient.start is None:
        return gradient

    def of(moving: Dynamics, _: None, keys: Keys) -> States:
        return start_of(_with_moved(inputs, moving), observer, keys)

    at = (like(only(gradient, ["start"]), inputs.dynamics), None, keys)
    return added(pulled_by_group(of, at, adjoint.start, groups)[0], gradient)
