"""From the arguments by which a user says when f is read, to a timing."""

from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError, real
from jaxrbm.estimators.problems.along_path import FIRST_CUT, AlongPath
from jaxrbm.estimators.problems.starts import Start, check_states, check_times
from jaxrbm.estimators.problems.timing import LONG_RUN, AtTimes, Timing
from jaxrbm.model.arrays import Numbers, is_traced
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import RBM, Model
from jaxrbm.shapes import UserFunction


class When(NamedTuple):
    """The arguments of `estimate` of these names, as they were given. `AtTimes` describes `is_summed`."""

    at: Numbers | None = None
    y0: Start | UserFunction | None = None
    discount: float | None = None
    cumulative: bool = False
    is_summed: bool = False

    @property
    def is_timed(self) -> bool:
        """Whether paths run from a given start, so that the model need not be stable."""
        return self.at is not None or self.discount is not None

    def checked(self) -> "When":
        """The same arguments. Refuses those that no model would give a meaning."""
        if not isinstance(self.cumulative, bool | np.bool_):
            raise InputError(f"cumulative must be True or False, not {self.cumulative!r}")
        if self.at is not None:
            check_times(self.at)
        elif self.discount is None and self.cumulative:
            raise InputError("cumulative=True needs at=, the times up to which f is integrated, or a discount=")
        elif self.discount is None and self.y0 is not None:
            raise InputError("y0= is given without at= or discount=, and the steady state does not depend on the start")
        if self.discount is None:
            return self
        if is_traced(self.discount):
            raise InputError("discount must be concrete: the steps are laid out by it")
        if self.at is not None and not self.cumulative:
            raise InputError("discount= with at= needs cumulative=True, for the discounted integral up to each time")
        is_needless = self.at is not None and np.ndim(self.discount) == 0 and self.discount == 0
        return self._replace(discount=None if is_needless else real("discount", self.discount, above=0))

    def timing(self, model: Model, rbm: RBM) -> Timing:
        """The timing for a model. `rbm` is that model as the estimators take it."""
        at, y0, discount, cumulative, is_summed = self.checked()
        if not self.is_timed:
            return LONG_RUN
        if callable(y0):
            raise InputError("y0 may be a function of the parameters only in gradient and optimize")
        states = check_states(y0, rbm, names_of(model))
        jumps = getattr(model, "jumps", ())
        if at is None:
            assert discount is not None
            return AlongPath(np.array(FIRST_CUT / discount), states, jumps, discount=discount, is_endless=True)
        if cumulative:
            return AlongPath(check_times(at), states, jumps, discount=discount or 0.0)
        return AtTimes(check_times(at), states, jumps, is_summed)
