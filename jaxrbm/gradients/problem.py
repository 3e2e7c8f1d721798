"""A gradient as more outputs of an estimate, so that the same controller bounds all its errors."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.problem import Problem, Tolerance
from jaxrbm.execution.batch import GROUP, Draws, Sampler
from jaxrbm.gradients.chain import Chain
from jaxrbm.model.rbm import RBM
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Columns, Parameters, PerOutput, PyTree, UserFunction, WhichOutputs

Rows = Float[np.ndarray, "cotangents parameters"]

_MOST_OUTPUTS = 20_000_000


class SmoothProblem(Problem):
    """E f(Y) on paths that can be differentiated: a comparison is smoothed, and a batch holds whole groups."""

    differentiated = True

    def __init__(self, model: RBM, f: UserFunction | None, seed: SeedLike, params: PyTree = None):
        super().__init__(model, f, seed, params)
        if self.observable.has_margin:
            spread = self.margins(self.typical_states(64)).std(axis=1)
            width = np.where(spread > 0, spread, 1).astype(model.dtype)
            self.observable = dataclasses.replace(self.observable, width=width)

    @property
    def width(self) -> int:
        return max(super().width, GROUP)


class GradientProblem(SmoothProblem):
    """The outputs are E f, then a row of derivatives for each cotangent (by default, each output of f).

    Attributes:
        values: how many of the outputs are f's.
        one_sided: the parameters whose derivative paths cannot give.
    """

    group = GROUP
    lcp_gain = 3.0  # measured on the exact models: a derivative's LCP error is up to three times the value's

    def __init__(
        self,
        chain: Chain,
        point: Parameters,
        f: UserFunction | None,
        seed: SeedLike,
        cotangents: Float[np.ndarray, "cotangents outputs"] | None = None,
    ):
        self.chain, self.point, self.params = chain, point, chain.params(point)
        super().__init__(chain.model(self.params), f, seed, self.params)
        self.values = self.observable.size
        rows = self.values if cotangents is None else len(cotangents)
        if rows * max(len(point), rows) > _MOST_OUTPUTS:
            raise InputError(
                f"f has {rows} outputs and there are {len(point)} parameters, which is too large a Jacobian. "
                "Differentiate a scalar f."
            )
        self.cotangents = np.eye(rows) if cotangents is None else cotangents
        self.one_sided = np.zeros(len(point), bool)

    @functools.cached_property
    def dynamics(self) -> Dynamics:
        # What a drift captures is traced differently inside `build`, and the chain rule needs it as there.
        return super().dynamics if self.model.steering is None else self.chain.dynamics(self.params)

    @property
    def outputs(self) -> int:
        return self.values + len(self.cotangents) * len(self.point)

    def sampler(
        self, starts: Float[np.ndarray, "2 d"], *, ordered: bool = False, warm: bool = False, controlled: bool = False
    ) -> Sampler:
        return dataclasses.replace(super().sampler(starts, ordered=ordered), cotangents=self.cotangents)

    def rows(self, outputs: PerOutput) -> Rows:
        """The derivatives among `outputs`."""
        return outputs[self.values :].reshape(len(self.cotangents), -1)

    def _join(self, values: np.ndarray | float, rows: np.ndarray | float) -> PerOutput:
        derivatives = np.broadcast_to(rows, (len(self.cotangents), len(self.point)))
        return np.concatenate([np.broadcast_to(values, self.values), derivatives.ravel()])

    def samples(self, draws: Draws) -> tuple[Float[np.ndarray, "2 outputs samples"], Columns]:
        values, size = (x.reshape(*x.shape[:-1], -1, GROUP).mean(axis=-1) for x in super().samples(draws))
        groups, dtype = values.shape[-1], self.model.dtype
        assert draws.gradient is not None
        rows = np.prod(draws.gradient.dynamics.drift.shape[:3])
        cotangents = jax.tree.map(lambda x: x.reshape(rows, *x.shape[3:]).astype(dtype), draws.gradient)
        derivatives = self.chain.pullback(self.params, cotangents)[: groups * 2 * len(self.cotangents)] / GROUP
        for _, index in np.argwhere(~np.isfinite(derivatives))[:1]:
            raise InputError(
                f"the derivative with respect to {self.chain.name(index)} is not finite. Look in build and f "
                "for a root, logarithm or norm at 0."
            )
        derivatives = derivatives.reshape(groups, 2, -1).transpose(1, 2, 0)
        return np.concatenate([values, derivatives], axis=1), np.concatenate([size, np.zeros_like(derivatives[0])])

    def flat(self, setting: np.ndarray) -> PerOutput:
        """A row of derivatives has the tolerance of its output of f."""
        by_value = np.broadcast_to(setting, self.observable.shape).ravel()
        return self._join(by_value, by_value[:, None])

    def size(self, value: PerOutput, mean_size: PerOutput) -> PerOutput:
        largest = np.abs(self.rows(value)).max(axis=1, keepdims=True, where=~self.one_sided, initial=0)
        return self._join(super().size(value, mean_size)[: self.values], largest)

    def allowed(self, tolerance: Tolerance, value: PerOutput, size: PerOutput) -> PerOutput:
        unbounded = self._join(0, np.where(self.one_sided, np.inf, 0))
        return np.asarray(self.flat(tolerance.atol) + self.flat(tolerance.rtol) * size + unbounded)

    def allowed_at_zero(self, tolerance: Tolerance, zero: WhichOutputs, size: PerOutput) -> PerOutput:
        """If no derivative can be told from 0: the slope at which doubling the parameters moves f by rtol."""
        flat = np.all(self.rows(zero) | self.one_sided, axis=1, keepdims=True)
        slope = (
            np.abs(self.cotangents)
            @ size[: self.values, None]
            / (np.abs(self.point[np.isfinite(self.point)]).max(initial=0) or 1)
        )
        return np.asarray(self.flat(tolerance.rtol) * self._join(0, np.where(flat, slope / 2, 0)))

    def unseen_jump(self, value: PerOutput) -> PerOutput:
        return self._join(super().unseen_jump(value[: self.values]), 0)

    def name(self, output: int) -> str:
        if output < self.values:
            return super().name(output)
        return f"the derivative with respect to {self.chain.name((output - self.values) % len(self.point))}"
