"""A gradient as more outputs of an estimate, so that the same controller bounds all its errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.problem import Problem, check_values
from jaxrbm.execution.tasks import Draws, Source
from jaxrbm.gradients.chain import Chain
from jaxrbm.paths import dynamics

_MOST_OUTPUTS = 20_000_000


class GradientProblem(Problem):
    """The outputs are E f, then a row of derivatives for each cotangent (by default, each output of f).

    Reverse mode gives the gradient of a sum over chains, so a sample is the mean of a group of chains.
    """

    least_samples = 16
    chains_per_sample = 32
    lcp_gain = 3.0

    def __init__(self, chain: Chain, flat: np.ndarray, f: Callable[..., Any] | None, seed: Any, cotangents: Any = None):
        self.chain, self.flat, self.params = chain, flat, chain.params(flat)
        super().__init__(chain.model(self.params), f, seed, self.params)
        self.values = self.observable.size
        rows = self.values if cotangents is None else len(cotangents)
        if rows * max(len(flat), rows) > _MOST_OUTPUTS:
            raise InputError(
                f"f has {rows} outputs and there are {len(flat)} parameters, which is too large a Jacobian. "
                "Differentiate a scalar f."
            )
        self.cotangents = np.eye(rows) if cotangents is None else cotangents
        self.one_sided = np.zeros(len(flat), bool)
        self.smooth()

    @functools.cached_property
    def dynamics(self) -> dynamics.Dynamics:
        return dynamics.prepare(self.model, differentiable=True)

    @property
    def outputs(self) -> int:
        return self.values + len(self.cotangents) * len(self.flat)

    @property
    def width(self) -> int:
        return self.chains_per_sample

    def source(self, low: np.ndarray, high: np.ndarray, width: int, controlled: bool = False) -> Source:
        return dataclasses.replace(super().source(low, high, width), cotangents=self.cotangents)

    def rows(self, outputs: np.ndarray) -> np.ndarray:
        """The derivatives among `outputs`, of shape (cotangents, parameters)."""
        return outputs[self.values :].reshape(len(self.cotangents), -1)

    def _join(self, values: Any, rows: Any) -> np.ndarray:
        derivatives = np.broadcast_to(rows, (len(self.cotangents), len(self.flat)))
        return np.concatenate([np.broadcast_to(values, self.values), derivatives.ravel()])

    def samples(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        values, size = (x.mean(axis=-1) for x in super().samples(draws))
        cotangents = jax.tree.map(
            lambda x: x.reshape(2 * x.shape[1], *x.shape[2:]).astype(self.model.dtype), draws.gradient
        )
        derivatives = self.chain.pullback(self.params, cotangents) / self.chains_per_sample
        for _, index in np.argwhere(~np.isfinite(derivatives))[:1]:
            check_values(values.T, "on a simulated path")
            raise InputError(
                f"the derivative with respect to {self.chain.name(index)} is not finite. Look in build and f "
                "for a root, logarithm or norm at 0."
            )
        return np.hstack([values, derivatives.reshape(2, -1)])[..., None], self._join(size, 0)[:, None]

    def _largest(self, outputs: np.ndarray) -> np.ndarray:
        return np.abs(self.rows(outputs)).max(axis=1, keepdims=True, where=~self.one_sided, initial=0)

    def size(self, value: np.ndarray, mean_size: np.ndarray) -> np.ndarray:
        return self._join(super().size(value, mean_size)[: self.values], self._largest(value))

    def tolerance(self, rtol: float, atol: Any, value: np.ndarray, size: np.ndarray) -> np.ndarray:
        return atol + rtol * size + self._join(0, np.where(self.one_sided, np.inf, 0))

    def zero_tolerance(self, rtol: float, zero: np.ndarray, size: np.ndarray) -> np.ndarray:
        """If no derivative can be told from 0: the slope at which doubling the parameters moves f by rtol."""
        flat = np.all(self.rows(zero) | self.one_sided, axis=1, keepdims=True)
        slope = np.abs(self.cotangents) @ size[: self.values, None] / (np.abs(self.flat).max() or 1)
        return self._join(0, np.where(flat, rtol * slope / 2, 0))

    def unseen_jump(self, value: np.ndarray) -> np.ndarray:
        return self._join(super().unseen_jump(value[: self.values]), 0)

    def name(self, output: int) -> str:
        if output < self.values:
            return super().name(output)
        return f"the derivative with respect to {self.chain.name((output - self.values) % len(self.flat))}"
