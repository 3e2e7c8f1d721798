"""Problems on small models of one shape, whose set-up is worked out for all of them at once."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.iterations import MOST, Convergence, OfModels, count_for
from jaxrbm.estimators.problems.preparing import prepare_many
from jaxrbm.model import stacks
from jaxrbm.model.rbm import RBM, scales_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.order import FEW_FACES, Order, Tour, flow_tour, order_of

PerModel = Float[np.ndarray, " models"]


class Cohort:
    """Checked models that `stacks.can_stack`, all of one shape.

    Attributes:
        dynamics: each model as the kernels read it.
        first_steps: the step of each model's level 0, once its question has chosen it.
    """

    def __init__(self, models: Sequence[RBM]):
        self.models = models
        self._stacked_dynamics = prepare_many(models)
        self.dynamics = list(stacks.members(self._stacked_dynamics))
        self.first_steps: PerModel | None = None
        self._tours: dict[bytes, tuple[Tour, Order]] = {}
        self._curves: dict[tuple[bool, bool, float], _Curves] = {}

    @functools.cached_property
    def _spills(self) -> stacks.Matrices:
        return stacks.dense_stack(self._stacked_dynamics.spill)

    @functools.cached_property
    def inverses(self) -> stacks.Matrices:
        """Each model's R^-1."""
        inverses = np.linalg.inv(np.eye(self._spills.shape[1]) - self._spills)
        return np.asarray(inverses, self.models[0].dtype)

    @functools.cached_property
    def _ranks_of_links(self) -> list[bytes]:
        """All that a model's tour depends on: its links, their ranks by strength, and those of the faces' inflows."""
        strengths = np.abs(self._spills)
        flat = strengths.reshape(len(strengths), -1)
        ranks = [flat > 0, flat.argsort(axis=1, kind="stable"), strengths.sum(axis=2).argsort(axis=1, kind="stable")]
        return [row.tobytes() for row in np.hstack(ranks, dtype=np.int16, casting="unsafe")]

    def tour_and_order(self, number: int) -> tuple[Tour, Order]:
        """Those of one model. Models whose links rank alike share them."""
        ranks = self._ranks_of_links[number]
        if ranks not in self._tours:
            spill = self.dynamics[number].spill
            tour = flow_tour(spill)
            self._tours[ranks] = tour, order_of(spill, tour)
        return self._tours[ranks]

    def predicted_errors(self, number: int, step: float, ordered: bool, warm: bool) -> Iterator[float] | None:
        """`Convergence.errors` of one model, worked out for all at the same multiple of their first steps.

        None if the step is no such multiple, or if the models' orders would differ in shape.
        """
        if self.first_steps is None or (ordered and self._spills.shape[1] > FEW_FACES):
            return None
        multiple = step / self.first_steps.item(number)
        if math.frexp(multiple)[0] != 0.5:
            return None
        key = (ordered, warm, multiple)
        if key not in self._curves:
            self._curves[key] = _Curves(self._convergence(ordered, warm).errors(multiple * self.first_steps))
        return self._curves[key].of_model(number)

    @functools.cached_property
    def _scales(self) -> Scales:
        return Scales.stack([scales_of(model) for model in self.models])

    def _convergence(self, ordered: bool, warm: bool) -> Convergence:
        if not ordered:
            return Convergence(self._scales, self._spills, None, warm)
        orders = [self.tour_and_order(number)[1] for number in range(len(self.models))]
        return Convergence(self._scales, self._spills, stacks.stacked(orders), warm)


@dataclasses.dataclass
class _Curves:
    """Every model's error after each count of iterations, as far as any has been asked for."""

    _further: Iterator[OfModels]
    _known: list[list[float]] = dataclasses.field(default_factory=list)

    def of_model(self, number: int) -> Iterator[float]:
        for errors in self._known:
            yield errors[number]
        for further in self._further:
            self._known.append(np.ravel(further).tolist())
            yield self._known[-1][number]


class Member(NamedTuple):
    """One model of a cohort."""

    cohort: Cohort
    number: int


class SharedConvergence(NamedTuple):
    """Predicts a member's iterations from its cohort's curves. `alone` gives its own `Convergence`, if need be."""

    member: Member
    ordered: bool
    warm: bool
    alone: Callable[[], Convergence]

    def predict(self, step: float, error: float, most: int = MOST) -> int:
        errors = self.member.cohort.predicted_errors(self.member.number, step, self.ordered, self.warm)
        return count_for(errors or self.alone().errors(step), error, most)
