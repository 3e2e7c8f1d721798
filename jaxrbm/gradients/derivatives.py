"""The derivatives of paths as more outputs of an estimate, so that the same controller bounds all its errors."""

import dataclasses
import functools
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.timing import LONG_RUN, Timing
from jaxrbm.estimators.samples.outputs import Outputs, Sampled
from jaxrbm.execution.batch import GROUP, Draws, Pullback, Sampler
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.jacobian import LCP_GAIN, Jacobian
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import functions_of, polynomial_of
from jaxrbm.model.scales import Scales
from jaxrbm.paths.moving import Differentiable
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Parameters, PerOutput, UserFunction

Mode = Literal["forward", "reverse", "differences"]

_MOST_OUTPUTS = 20_000_000


class NotFinite(InputError):
    """Some path's derivative is NaN or infinite."""


def pose_at(
    chain: Chain,
    point: Parameters,
    f: UserFunction | None,
    seed: SeedLike,
    timing: Timing,
    smooths: bool = True,
    scales: Scales | None = None,
) -> tuple[Problem, Polynomial | None]:
    """The problem of E f at a point of the parameters, to be differentiated, and the root of a sparse covariance."""
    params, model = chain.at(point)
    fitted = polynomial_of(model)
    # What a drift captures is traced differently inside `build`, and the chain rule needs it as there.
    prepared = chain.dynamics(params, fitted)
    problem = pose(
        model, f, seed, params, timing=timing, differentiated=True, smooths=smooths, prepared=prepared, scales=scales
    )
    return problem, fitted


class Derivatives(Jacobian):
    """A Jacobian by the derivatives of paths. A `mode` of None picks the one that takes fewer passes."""

    def __init__(
        self,
        chain: Chain,
        point: Parameters,
        f: UserFunction | None,
        seed: SeedLike,
        cotangents: Float[np.ndarray, "cotangents outputs"] | None = None,
        timing: Timing = LONG_RUN,
        mode: Mode | None = "reverse",
        scales: Scales | None = None,
    ):
        super().__init__(chain, point, *pose_at(chain, point, f, seed, timing, scales=scales), cotangents)
        self.mode = self._chosen(mode)
        passes = len(point) if self.mode == "forward" else self._row_count
        if max(self._row_count, passes) * max(len(point), passes) > _MOST_OUTPUTS:
            raise InputError(
                f"f has {self._row_count} outputs and there are {len(point)} parameters, which is too large a Jacobian "
                f"for {self.mode} mode. Differentiate a scalar f in reverse mode, or by fewer parameters."
            )

    def _chosen(self, mode: Mode | None) -> Mode:
        """The mode to run. Forward mode takes a pass for each parameter, and reverse mode one for each row."""
        functions = (self.problem.observable, *functions_of(self.problem.model).values())
        is_reverse_only = self.chain.is_reverse_only or any(f.program.is_reverse_only for f in functions)
        if mode == "forward" and is_reverse_only:
            raise InputError('build, f or the drift has a custom_vjp, which has no forward mode: use mode="reverse"')
        if mode is not None:
            return mode
        if is_reverse_only:
            return "reverse"
        return "forward" if len(self.point) <= self._row_count or self._is_forward_only() else "reverse"

    def _is_forward_only(self) -> bool:
        """Whether the state goes through a loop of unknown length in f or in the drift."""
        states = jax.ShapeDtypeStruct((self.problem.model.dim, 1), self.problem.model.dtype)
        for f in (self.problem.observable, *functions_of(self.problem.model).values()):
            if f.program.has_loop:
                try:
                    jax.eval_shape(jax.grad(lambda y, f=f: f(y, 1.0).sum()), states)
                except ValueError:
                    return True
        return False

    def outputs(self) -> Outputs:
        """The values and the derivatives as outputs of a job. `Outputs` describes the methods that it is given."""
        return Outputs(
            count=self.values + self._row_count * len(self.point),
            samples=self._samples,
            flat=self._flat,
            size=self._size,
            allowed=self._allowed,
            allowed_at_zero=self._allowed_at_zero,
            unseen_jump=self._unseen_jump,
            event_jump=self._event_jump,
            name=self._name,
            equip=self._equip,
            group=GROUP,
            least_samples=8,
            lcp_gain=LCP_GAIN,
        )

    def _equip(self, sampler: Sampler) -> Sampler:
        """The sampler, made to take derivatives along its paths in this mode."""
        sampler = dataclasses.replace(sampler, group=GROUP, moving=self.chain.moving)
        if self.mode == "reverse":
            sampler.cotangents = np.eye(self.values) if self._cotangents is None else self._cotangents
            to_parameters = functools.partial(self.chain.pullback, self.params, self.fitted)
            sampler.pullback = Pullback(to_parameters, len(self.point))
        else:
            sampler.directions = self._directions
        return sampler

    @functools.cached_property
    def _directions(self) -> Differentiable:
        """For forward mode, how each parameter moves the numbers that the kernels read."""
        directions = self.chain.directions(self.params, self.fitted)
        return directions._replace(params=None) if self.problem.observable.params is None else directions

    def _samples(self, draws: Draws) -> Sampled:
        """The samples of a batch. Each is the mean of a group of paths, for the values and for the derivatives."""
        values, size = (x.reshape(*x.shape[:-1], -1, GROUP).mean(axis=-1) for x in self._means.samples(draws))
        assert draws.gradient is not None
        derivatives = draws.gradient[: values.shape[-1]] / GROUP
        if (index := first_fault(~np.isfinite(derivatives).all(axis=(0, 1, 2)))) is not None:
            raise NotFinite(
                f"the derivative with respect to {self.chain.name(index)} is not finite. Look in build and f "
                "for a root, logarithm or norm at 0."
            )
        derivatives = derivatives.reshape(len(derivatives), 2, -1).transpose(1, 2, 0)
        sizes = np.concatenate([size, np.zeros_like(derivatives[0])])
        return Sampled(np.concatenate([values, derivatives], axis=1), sizes)

    def _unseen_jump(self, value: PerOutput) -> PerOutput:
        """How far each output might yet move.

        While paths remember their start, all may have one derivative, until one of them meets a face or fails to.
        """
        of_values = self._means.unseen_jump(value[: self.values])
        if self.problem.timing.forgets_start:
            return self._join(of_values, 0)
        largest = np.abs(self.rows(value)).max(axis=1)
        slope = np.where(largest > 0, largest, of_values / (np.abs(self.point).max() or 1))
        may_vary = self.problem.timing.may_vary(self.problem.observable)
        return self._join(of_values, (slope * may_vary)[:, None])
