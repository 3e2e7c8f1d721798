"""A gradient as more outputs of an estimate: their layout and their tolerances, however the derivatives are taken."""

import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.tolerance import Tolerance
from jaxrbm.estimators.samples.outputs import means
from jaxrbm.gradients.chain import Chain
from jaxrbm.identity import Identity
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.paths.moving import Differentiable
from jaxrbm.shapes import Parameters, PerOutput, WhichOutputs

Rows = Float[np.ndarray, "cotangents parameters"]

LCP_GAIN = 3.0  # measured on the exact models: a derivative's LCP error is up to three times the value's
_RARE_DEPTH = 8  # an unseen event has a chance of about exp(-8) or less, and a slope of about 8 times its chance


class Jacobian:
    """E f at a point of the parameters, then a row of derivatives for each output of f.

    Args:
        problem: of E f at the point.
        fitted: the root of a sparse covariance there.
        cotangents: the combinations of f's outputs to have rows for, in place of the outputs.

    Attributes:
        mode: how the derivatives are taken.
        values: how many of the outputs are f's.
        one_sided: the parameters whose derivative this mode cannot give.
    """

    mode: str

    def __init__(
        self,
        chain: Chain,
        point: Parameters,
        problem: Problem,
        fitted: Polynomial | None,
        cotangents: Float[np.ndarray, "cotangents outputs"] | None = None,
    ):
        self.chain = chain
        self.point = point
        self.problem = problem
        self.fitted = fitted
        self.params, _ = chain.at(point)
        self.one_sided = np.zeros(len(point), bool)
        self._cotangents = cotangents
        self._means = means(problem)
        self.values = self._means.count
        self._row_count = self.values if cotangents is None else len(cotangents)

    def identity(self) -> Identity:
        """What tells this `build` from another that gives the same model at the point."""
        return self.chain.identity(Differentiable(self.problem.dynamics, self.problem.observable.params), self.fitted)

    def rows(self, outputs: np.ndarray) -> Rows:
        """The derivatives among `outputs`."""
        entries = self._row_count * len(self.point)
        return outputs[self.values : self.values + entries].reshape(self._row_count, -1)

    def _join(self, values: np.ndarray | float, rows: np.ndarray | float) -> PerOutput:
        """One number for each output, from those of the values and of the rows. Either may be broadcast."""
        derivatives = np.broadcast_to(rows, (self._row_count, len(self.point)))
        return np.concatenate([np.broadcast_to(values, self.values), derivatives.ravel()])

    def _flat(self, setting: np.ndarray) -> PerOutput:
        """A row of derivatives has the tolerance of its output of f."""
        by_value = self._means.flat(setting)
        return self._join(by_value, by_value[:, None])

    def _size(self, value: PerOutput, mean_size: PerOutput) -> PerOutput:
        """The size of each output. All the derivatives in a row have that of its largest."""
        largest = np.abs(self.rows(value)).max(axis=1, keepdims=True, where=~self.one_sided, initial=0)
        return self._join(self._means.size(value, mean_size)[: self.values], largest)

    def _allowed(self, tolerance: Tolerance, value: PerOutput, size: PerOutput) -> PerOutput:
        """The half-width that each output may have. A one-sided derivative may have any."""
        unbounded = self._join(0, np.where(self.one_sided, np.inf, 0))
        return np.asarray(self._flat(tolerance.atol) + self._flat(tolerance.rtol) * size + unbounded)

    def _allowed_at_zero(self, tolerance: Tolerance, zero: WhichOutputs, size: PerOutput) -> PerOutput:
        """The half-width at which to leave a row in which no derivative can be told from 0.

        It is half the slope at which doubling the parameters would move f by `rtol`.
        """
        is_flat = np.all(self.rows(zero) | self.one_sided, axis=1, keepdims=True)
        slope = self._slope_for(size[: self.values])
        return np.asarray(self._flat(tolerance.rtol) * self._join(0, np.where(is_flat, slope / 2, 0)))

    def _slope_for(self, change: PerOutput) -> Float[np.ndarray, "cotangents 1"]:
        """The slope in each row at which doubling the parameters would change the outputs of f by so much."""
        reach = np.abs(self.point[np.isfinite(self.point)]).max(initial=0) or 1
        of_rows = change if self._cotangents is None else np.abs(self._cotangents) @ change
        return np.asarray(of_rows[:, None] / reach)

    def _event_jump(self) -> PerOutput:
        """How far an event inside f that no path has met may move each output."""
        of_values = np.broadcast_to(self._means.event_jump(), self.values)
        return self._join(of_values, _RARE_DEPTH * self._slope_for(of_values))

    def _name(self, output: int) -> str:
        if output < self.values:
            return self._means.name(output)
        row, parameter = divmod(output - self.values, len(self.point))
        of_what = f" of {self._means.name(row % self.values)}" if self._row_count > 1 else ""
        return f"the derivative{of_what} with respect to {self.chain.name(parameter)}"
