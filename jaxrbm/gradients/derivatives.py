"""A gradient as more outputs of an estimate, so that the same controller bounds all its errors."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.horizon import When
from jaxrbm.estimators.outputs import Outputs, Sampled, Tolerance, may_vary, means
from jaxrbm.estimators.problem import Problem
from jaxrbm.execution.batch import GROUP, Draws, Sampler
from jaxrbm.gradients.chain import Chain
from jaxrbm.identity import Identity
from jaxrbm.model.rbm import polynomial_of
from jaxrbm.paths.kernels import Differentiable
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Parameters, PerOutput, UserFunction, WhichOutputs

Rows = Float[np.ndarray, "cotangents parameters"]

_MOST_OUTPUTS = 20_000_000


class Derivatives:
    """E f at a point of the parameters, then a row of derivatives for each cotangent (by default, each output of f).

    Attributes:
        values: how many of the outputs are f's.
        one_sided: the parameters whose derivative paths cannot give.
    """

    def __init__(
        self,
        chain: Chain,
        point: Parameters,
        f: UserFunction | None,
        seed: SeedLike,
        cotangents: Float[np.ndarray, "cotangents outputs"] | None = None,
        when: When | None = None,
    ):
        self.chain, self.point = chain, point
        self.params, model = chain.at(point)
        self.fitted = polynomial_of(model)
        # What a drift captures is traced differently inside `build`, and the chain rule needs it as there.
        prepared = None if model.steering is None and chain.y0 is None else chain.dynamics(self.params, self.fitted)
        self.problem = Problem(model, f, seed, self.params, differentiated=True, prepared=prepared, when=when)
        self._means = means(self.problem)
        self.values = self._means.count
        rows = self.values if cotangents is None else len(cotangents)
        if rows * max(len(point), rows) > _MOST_OUTPUTS:
            raise InputError(
                f"f has {rows} outputs and there are {len(point)} parameters, which is too large a Jacobian. "
                "Differentiate a scalar f."
            )
        self.cotangents = np.eye(rows) if cotangents is None else cotangents
        self.one_sided = np.zeros(len(point), bool)

    def outputs(self) -> Outputs:
        return Outputs(
            count=self.values + len(self.cotangents) * len(self.point),
            samples=self._samples,
            flat=self._flat,
            size=self._size,
            allowed=self._allowed,
            allowed_at_zero=self._allowed_at_zero,
            unseen_jump=self._unseen_jump,
            name=self._name,
            equip=self._equip,
            group=GROUP,
            least_samples=8,
            lcp_gain=3.0,  # measured on the exact models: a derivative's LCP error is up to three times the value's
        )

    def identity(self) -> Identity:
        return self.chain.identity(Differentiable(self.problem.dynamics, self.problem.observable.params), self.fitted)

    def rows(self, outputs: np.ndarray) -> Rows:
        """The derivatives among `outputs`."""
        return outputs[self.values :].reshape(len(self.cotangents), -1)

    def _join(self, values: np.ndarray | float, rows: np.ndarray | float) -> PerOutput:
        derivatives = np.broadcast_to(rows, (len(self.cotangents), len(self.point)))
        return np.concatenate([np.broadcast_to(values, self.values), derivatives.ravel()])

    def _equip(self, sampler: Sampler) -> Sampler:
        return dataclasses.replace(sampler, group=GROUP, cotangents=self.cotangents, still=self._still)

    @functools.cached_property
    def _still(self) -> tuple[str, ...]:
        """The costly fields of the dynamics from which a seeded cotangent brings nothing back to the parameters."""
        like = Differentiable(self.problem.dynamics, self.problem.observable.params)
        count, generator = 2 * len(self.cotangents) * self.problem.width // GROUP, np.random.default_rng(0)
        nothing = jax.tree.map(lambda x: np.zeros((count, *np.shape(x)), x.dtype), like)  # as many rows as a batch has

        def moves(name: str) -> bool:
            own = jax.tree.map(
                lambda x: generator.uniform(1, 2, x.shape).astype(x.dtype), getattr(nothing.dynamics, name)
            )
            rows = nothing._replace(dynamics=nothing.dynamics._replace(**{name: own}))
            return bool(self.chain.pullback(self.params, self.fitted, rows).any())

        return tuple(name for name in ("factor", "variance", "spill") if not moves(name))

    def _samples(self, draws: Draws) -> Sampled:
        values, size = (x.reshape(*x.shape[:-1], -1, GROUP).mean(axis=-1) for x in self._means.samples(draws))
        groups, dtype = values.shape[-1], self.problem.model.dtype
        assert draws.gradient is not None
        rows = np.prod(draws.gradient.dynamics.drift.shape[:3])
        cotangents = jax.tree.map(lambda x: x.reshape(rows, *x.shape[3:]).astype(dtype), draws.gradient)
        derivatives = (
            self.chain.pullback(self.params, self.fitted, cotangents)[: groups * 2 * len(self.cotangents)] / GROUP
        )
        if (index := first_fault(~np.isfinite(derivatives).all(axis=0))) is not None:
            raise InputError(
                f"the derivative with respect to {self.chain.name(index)} is not finite. Look in build and f "
                "for a root, logarithm or norm at 0."
            )
        derivatives = derivatives.reshape(groups, 2, -1).transpose(1, 2, 0)
        return np.concatenate([values, derivatives], axis=1), np.concatenate([size, np.zeros_like(derivatives[0])])

    def _flat(self, setting: np.ndarray) -> PerOutput:
        """A row of derivatives has the tolerance of its output of f."""
        by_value = self._means.flat(setting)
        return self._join(by_value, by_value[:, None])

    def _size(self, value: PerOutput, mean_size: PerOutput) -> PerOutput:
        largest = np.abs(self.rows(value)).max(axis=1, keepdims=True, where=~self.one_sided, initial=0)
        return self._join(self._means.size(value, mean_size)[: self.values], largest)

    def _unseen_jump(self, value: PerOutput) -> PerOutput:
        """At finite times all paths may have one derivative, until one of them meets a face, or fails to."""
        of_values = self._means.unseen_jump(value[: self.values])
        if self.problem.when is None:
            return self._join(of_values, 0)
        largest = np.abs(self.rows(value)).max(axis=1)
        slope = np.where(largest > 0, largest, of_values / (np.abs(self.point).max() or 1))
        return self._join(of_values, (slope * may_vary(self.problem))[:, None])

    def _allowed(self, tolerance: Tolerance, value: PerOutput, size: PerOutput) -> PerOutput:
        unbounded = self._join(0, np.where(self.one_sided, np.inf, 0))
        return np.asarray(self._flat(tolerance.atol) + self._flat(tolerance.rtol) * size + unbounded)

    def _allowed_at_zero(self, tolerance: Tolerance, zero: WhichOutputs, size: PerOutput) -> PerOutput:
        """If no derivative can be told from 0: the slope at which doubling the parameters moves f by rtol."""
        flat = np.all(self.rows(zero) | self.one_sided, axis=1, keepdims=True)
        reach = np.abs(self.point[np.isfinite(self.point)]).max(initial=0) or 1
        slope = np.abs(self.cotangents) @ size[: self.values, None] / reach
        return np.asarray(self._flat(tolerance.rtol) * self._join(0, np.where(flat, slope / 2, 0)))

    def _name(self, output: int) -> str:
        if output < self.values:
            return self._means.name(output)
        return f"the derivative with respect to {self.chain.name((output - self.values) % len(self.point))}"
