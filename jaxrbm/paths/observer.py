"""All that a sample needs of f: its value on a kernel's visits, the sums of those, and the control variates' share."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrbm.functions.observable import Observable
from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import structure
from jaxrbm.model.structure import matmul
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.loops import select
from jaxrbm.paths.martingales import Controls, sum_rows
from jaxrbm.paths.passage import Passed, passed_along
from jaxrbm.paths.records import Trail, Visits
from jaxrbm.paths.schedule import EVERY, NONE, RATIO, STRETCH, Setting
from jaxrbm.shapes import Count, Faces, Flag, Scalar, States, Values

Tree = TypeVar("Tree")
TwoValues = Float[Array, "2 outputs samples"]  # a sample's own value, and that of its earlier window


class Window(NamedTuple):
    """Makes f be integrated from the time 0 to each output's end, with the weight exp(-discount t)."""

    ends: Float[Array, " outputs"]
    discount: Scalar


class Transient(NamedTuple):
    """Makes the paths run from given states, and f be observed only at given times or up to them.

    Attributes:
        states: from which each path draws its start, unless the dynamics have their own.
        slots: for each output, the number of the time at which it is observed, or `EVERY` for the sum over all.
        is_mean_passage: unless it is None, the window adds up the passage of f to 0: its time, or else its chance.
    """

    states: Float[Array, "states d"]
    slots: Int[Array, " outputs"]
    window: Window | None = None
    is_mean_passage: Flag | None = None


class Observer(NamedTuple):
    """f, with what says where it is read and how its mean is corrected.

    Attributes:
        controls: correct the mean on the device, so that its derivatives are corrected too.
    """

    f: Observable
    controls: Controls | None = None
    transient: Transient | None = None

    @property
    def reads_at_times(self) -> bool:
        """Whether f is read only at some given times."""
        return self.transient is not None and self.transient.window is None

    @property
    def is_passage(self) -> bool:
        return self.transient is not None and self.transient.is_mean_passage is not None


class Seen(NamedTuple):
    """Sums over blocks of each block's mean of f, and of |f|. In a coupled block, f is a difference."""

    value: Values
    size: Values


class Totals(NamedTuple):
    """What a sample has added up of f so far. It stays on the device until the sample ends.

    Attributes:
        values: the sample's own value and that of its earlier window.
        lost: what rounding took from `values`, by Kahan's compensated summation.
        size: the mean of |f| over the last phase.
        passed: in a passage, the chance that the fine and the coarse path have passed each level.
    """

    values: TwoValues
    lost: TwoValues
    size: Values
    passed: Float[Array, "2 levels samples"] | None = None

    @classmethod
    def zeros(cls, outputs: int, samples: int, dtype: np.dtype, levels: int = 0) -> Totals:
        """Totals before the first stretch, as arrays of the host. Only a passage has `levels`."""
        values = np.zeros((2, outputs, samples), dtype)
        passed = np.zeros((2, levels, samples), dtype) if levels else None
        return cls(values, values, values[0], passed)  # type: ignore[arg-type]

    def plus(self, setting: Setting, seen: Seen) -> Totals:
        """The totals after one more stretch."""
        term = weighted(setting.weights[:, None, None], seen.value[None]) + self.lost
        values = self.values + term
        size = self.size + weighted(setting.size_share, seen.size)
        return Totals(values, term - (values - self.values), size, self.passed)


def weighted(weight: Array, term: Array) -> Array:
    """weight * term, and 0 where the weight is: f may be infinite at a start that is never averaged."""
    return weight * jnp.where(weight != 0, term, 0)


def if_averaged(setting: Setting, derivatives: Tree) -> Tree:
    """`derivatives` if f counts in a sample's values in this stretch, and else zeros."""
    return select(jnp.any(setting.weights != 0), derivatives, jax.tree.map(jnp.zeros_like, derivatives))


@dataclasses.dataclass(frozen=True)
class View:
    """Reads f from the visits of one model's paths.

    Attributes:
        at_ends: whether f is read only at the end of a stretch, as at finite times and in the paper's scheme.
        time: at which f is read, if it takes that.
    """

    observer: Observer
    dynamics: Dynamics
    pinned: Bool[Array, " d"]
    at_ends: bool
    time: Scalar | float = 0.0

    @classmethod
    def of(cls, observer: Observer, dynamics: Dynamics, grid: bool) -> View:
        pinned = dynamics.pinned
        if observer.transient is not None:  # from a start above 0, such a station has yet to drain
            starts = observer.transient.states if dynamics.start is None else dynamics.start
            pinned &= jnp.all(starts == 0, axis=0)
        return cls(observer, dynamics, pinned, grid or observer.reads_at_times)

    @property
    def fields_read(self) -> tuple[str, ...]:
        """The fields of the dynamics on which the value of f depends, beyond what they do to the paths."""
        f = self.observer.f
        if not f.faces:
            return ("domain",)
        moves_onto_faces = f.weighs_pushes and len(self.pinned) <= SMALL
        return ("domain", "pivots", "factor") if moves_onto_faces else ("domain", "pivots")

    def stretch(self, setting: Setting, visits: Visits) -> Seen:
        """What a stretch adds. The visits have its blocks as their first axis."""
        if self.at_ends:
            return self.at_the_end(setting, visits.fine.states[-1, -1], visits.coarse.states[-1, -1])
        if self.window is not None:
            times = setting.time + RATIO * setting.step * jnp.arange(STRETCH, dtype=setting.step.dtype)
            return self._in_window(setting, sum_rows(jax.vmap(self._integral, (None, 0, 0))(setting, times, visits)))
        blocks = jax.vmap(functools.partial(self.block, setting))(visits)
        return Seen(sum_rows(blocks.value), sum_rows(blocks.size))

    def at_the_end(self, setting: Setting, fine: States, coarse: States) -> Seen:
        """f after a stretch. At finite times, only the outputs whose time that is have a value."""
        view = dataclasses.replace(self, time=setting.time + STRETCH * RATIO * setting.step)
        value = view._value(fine, setting.softness[0])
        if setting.coupled is not None:
            value -= jnp.where(setting.coupled, view._value(coarse, setting.softness[1]), 0)
        if self.observer.transient is not None:
            slots = self.observer.transient.slots
            is_read = (slots == setting.slot) | ((slots == EVERY) & (setting.slot != NONE))
            value = jnp.where(is_read[:, None], value, 0)
        return Seen(value, jnp.abs(value))

    def block(self, setting: Setting, visits: Visits) -> Seen:
        """`mean`, or `gap` if the block is coupled. A mask picks one, which compiles in half the time of a branch."""
        coupled = False if setting.coupled is None else setting.coupled
        rates, pushed = self._pushing(visits.fine, setting.step)
        if rates is not None:
            rates = jnp.where(coupled, sum_rows(rates)[None] / RATIO, rates)
        values = jax.vmap(self._value, (0, None, 0))(visits.fine.states, setting.softness[0], rates)
        mean = Seen(sum_rows(values) / RATIO + pushed, sum_rows(jnp.abs(values)) / RATIO + jnp.abs(pushed))
        if setting.coupled is None:
            return mean
        return select(setting.coupled, self._less_coarse(setting, visits.coarse, values[-1], pushed), mean)

    def mean(self, setting: Setting, visits: Visits) -> Seen:
        """The mean of f over a block's fine steps."""
        return self.block(setting._replace(coupled=None), visits)

    def gap(self, setting: Setting, visits: Visits) -> Seen:
        """The difference that a block's fine steps make to f at its end."""
        rates, pushed = self._pushing(visits.fine, setting.step)
        mean_rates = None if rates is None else sum_rows(rates) / RATIO
        fine = self._value(visits.fine.states[-1], setting.softness[0], mean_rates)
        return self._less_coarse(setting, visits.coarse, fine, pushed)

    def _less_coarse(self, setting: Setting, coarse: Trail, fine: Values, pushed: Values | float) -> Seen:
        """f at the end of the fine path and what its pushes add, less the same for the coarse one."""
        rates, coarse_pushed = self._pushing(coarse, RATIO * setting.step)
        value = self._value(coarse.states[0], setting.softness[1], None if rates is None else rates[0])
        gap = (fine - value) + (pushed - coarse_pushed)
        return Seen(gap, jnp.abs(gap))

    # Along a path.

    @property
    def window(self) -> Window | None:
        return None if self.observer.transient is None else self.observer.transient.window

    def block_in_window(self, setting: Setting, number: Count, visits: Visits) -> Seen:
        """What block `number` of a stretch adds to the integrals."""
        began = setting.time + RATIO * setting.step * number.astype(setting.step.dtype)
        return self._in_window(setting, self._integral(setting, began, visits))

    def _in_window(self, setting: Setting, added: Values) -> Seen:
        """What a stretch adds to each output, if it adds this to one copy of f."""
        assert self.window is not None
        f = self.observer.f
        middle = setting.time + STRETCH * RATIO * setting.step / 2
        value = jnp.where((middle <= self.window.ends)[:, None], added[f.entry_numbers] if f.copies else added, 0)
        return Seen(value, jnp.abs(value))

    def _integral(self, setting: Setting, began: Scalar, visits: Visits) -> Values:
        """The integral of one copy of f over a block, less that of the coarse path if the block is coupled."""
        view = dataclasses.replace(self, observer=self.observer._replace(f=self.observer.f.one_copy()))
        integral = view._along(visits.fine, began, setting.step, setting.softness[0])
        if setting.coupled is None:
            return integral
        coarse = view._along(visits.coarse, began, RATIO * setting.step, setting.softness[1])
        return integral - jnp.where(setting.coupled, coarse, 0)

    def _along(self, trail: Trail, began: Scalar, h: Scalar, softness: Scalar) -> Values:
        """The integral over a trail's steps. Each reads the state at its end, and the time in its middle."""
        window = self.window
        assert window is not None

        def of_step(time: Scalar, before: States | None, after: States, pushes: Faces | None) -> Values:
            view = dataclasses.replace(self, time=time)
            rates = None if pushes is None else pushes / jnp.where(h > 0, h, 1)
            if before is None or rates is None or not self.observer.f.weighs_pushes:
                value = view._value(after, softness, rates)
            else:
                value = view._value(after, softness) + view._added_by_pushes(before, after, rates)
            return weighted(h * jnp.exp(-window.discount * time), value)

        times = began + h * (jnp.arange(len(trail.states), dtype=h.dtype) + 0.5)
        befores = None if trail.before is None else jnp.concatenate([trail.before[None], trail.states[:-1]])
        return sum_rows(jax.vmap(of_step)(times, befores, trail.states, trail.pushes))

    def with_passage(self, setting: Setting, visits: Visits, totals: Totals) -> Totals:
        """The totals of a passage after one more stretch."""
        transient = self.observer.transient
        assert transient is not None and transient.is_mean_passage is not None and totals.passed is not None

        def along(trail: Trail, h: Scalar, so_far: Values) -> Passed:
            assert trail.before is not None
            states = jnp.concatenate([trail.before[:1], trail.states.reshape(-1, *trail.before.shape[1:])])
            inside = jax.vmap(self.dynamics.inside, (0, None))(states, self.pinned)
            return passed_along(self.observer.f.one_copy(), self.dynamics, inside, setting.time, h, so_far)

        fine = along(visits.fine, setting.step, totals.passed[0])
        coarse = along(visits.coarse, RATIO * setting.step, totals.passed[1])
        coupled = False if setting.coupled is None else setting.coupled
        added = fine.added(transient.is_mean_passage) - jnp.where(coupled, coarse.added(transient.is_mean_passage), 0)
        # A GPU's call may begin with stretches that are no part of the path, and have no weight.
        passed = jnp.where(setting.weights[0] != 0, jnp.stack([fine.so_far, coarse.so_far]), totals.passed)
        return totals.plus(setting, self._in_window(setting, added))._replace(passed=passed)

    # One step.

    def _pushing(self, trail: Trail, h: Scalar) -> tuple[Float[Array, "steps faces samples"] | None, Values | float]:
        """The rates of pushing to hand to f. For an f that weighs them by the state, the mean that they add instead."""
        if trail.pushes is None or trail.before is None:
            return None, 0.0
        rates = trail.pushes / h
        if not self.observer.f.weighs_pushes:
            return rates, 0.0
        befores = jnp.concatenate([trail.before[None], trail.states[:-1]])
        return None, sum_rows(jax.vmap(self._added_by_pushes)(befores, trail.states, rates)) / len(rates)

    def _value(self, y: States, softness: Scalar, rates: Faces | None = None) -> Values:
        """f of the states, and of the rates of pushing if it reads them."""
        rates = None if rates is None else rates / self.dynamics.pivots[:, None]
        times = jnp.full(y.shape[1], self.time, y.dtype) if self.observer.f.reads_time else None
        return self.observer.f(self.dynamics.inside(y, self.pinned), softness, rates, times)

    def _added_by_pushes(self, before: States, after: States, rates: Faces) -> Values:
        """What a step's pushes add to an f that weighs them by the state, which is read where they happen.

        On average that is halfway, moved onto the face along the noise that takes paths there. With many faces
        the move is left out, and the levels measure a bias of order 1/2.
        """
        dynamics, d = self.dynamics, len(before)
        middle = (before + after) / 2

        def added(y: States, rates: Faces) -> Values:
            return self._value(y, jnp.ones(()), rates) - self._value(y, jnp.ones(()))

        if d > SMALL:
            return added(middle, rates)
        normals = dynamics.domain.along(jnp.eye(d, dtype=middle.dtype))
        root = structure(dynamics.factor).dense()
        shocks = matmul(normals, root)
        variances = jnp.sum(shocks**2, axis=1, keepdims=True)
        along = jnp.where(variances > 0, matmul(shocks, root.T) / jnp.where(variances > 0, variances, 1), normals)
        # A face that is not there is never pushed, and far away.
        gaps = jnp.where(rates > 0, dynamics.domain.distances(middle), 0)
        on_faces = middle[None] - along[:, :, None] * gaps[:, None]
        each = jnp.eye(len(rates), dtype=rates.dtype)[:, :, None] * rates[None]
        return jax.vmap(added)(on_faces, each).sum(axis=0)
