"""An RBM whose drift depends on the state."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrbm.errors import InputError, InputWarning, real
from jaxrbm.functions.observable import Observable, trace
from jaxrbm.functions.parameters import Split
from jaxrbm.functions.signatures import time_parameter, warn_if_drift_misses_time
from jaxrbm.model.arrays import MatrixLike, Numbers, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.frozen import Frozen, arguments_of
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.rbm import RBM, unchecked
from jaxrbm.shapes import PyTree, UserFunction


def _reads_time(drift: UserFunction, timed: bool) -> bool:
    """Whether the drift is given the time. In the steady state a `t` with a default is the user's own constant."""
    time = time_parameter(drift)
    return time is not None and (timed or time.default is time.empty)


def _warn_if_time_replaces_a_constant(drift: UserFunction) -> None:
    """Warn of a drift such as `lambda y, params, t=threshold: ...`, whose `t` was hardly meant for the time."""
    time = time_parameter(drift)
    if time is None or time.default is time.empty or time.default is None:
        return
    if is_traced(time.default) or np.any(np.asarray(time.default) != 0):
        message = "at finite times the drift's t is the time, and not its default. Rename it if it is a constant."
        warnings.warn(message, InputWarning, stacklevel=5)


class ControlledRBM(Frozen):
    """An RBM with the drift `drift(y, params)`. It is a pytree, and can stand wherever an `RBM` can.

    Its time scales come from a pilot run, and a model that does not settle ends unconverged. Where a
    function is given this model and an `f(y, params)`, f gets these `params`.

    Args:
        drift: a JAX function from the state, of shape (d,), and `params` to an array of shape (d,).
            As `drift(y, params, *, t)` it depends on time too, and the model has answers only at finite times.
            If `t` has a default, the steady state uses that, and finite times do not.
        params: any pytree, such as an Equinox module. What is no number is static.
        jumps: the times at which such a drift jumps. No step crosses one. In `gradient` they may move with the
            parameters.

    The other arguments are those of `RBM`.

    Examples:
        >>> patience = ControlledRBM(lambda y, rate: 1 - rate * y, 0.5, covariance=[[2.0]])
        >>> patience.dim
        1
    """

    _fields = ("params", "covariance", "reflection", "factor", "upper", "upper_reflection")
    _static = ("drift", "jumps")
    drift: Callable[..., ArrayLike]
    params: PyTree
    covariance: Matrix | None
    reflection: Matrix
    factor: Matrix | None
    upper: jax.Array | None
    upper_reflection: Matrix | None
    jumps: tuple[float, ...] = ()

    def __init__(
        self,
        drift: UserFunction,
        params: PyTree = None,
        covariance: MatrixLike | None = None,
        reflection: MatrixLike | None = None,
        *,
        factor: MatrixLike | None = None,
        upper: Numbers | None = None,
        upper_reflection: MatrixLike | None = None,
        jumps: Numbers = (),
    ):
        if not callable(drift):
            raise InputError(f"drift must be a function drift(y, params), not {drift!r}. For a constant, use RBM.")
        noise = factor if covariance is None else covariance
        if noise is None:
            raise InputError("give exactly one of covariance= and factor=")
        noise_name = "factor" if covariance is None else "covariance"
        if callable(noise):
            raise InputError(f"{noise_name} must be a constant matrix: noise cannot depend on the state or the time")
        still = np.zeros(as_matrix(noise_name, noise).shape[:1], common_dtype(covariance, reflection, factor, params))
        matrices = unchecked(still, covariance, reflection, factor, upper, upper_reflection)
        vars(self).update({name: matrices[name] for name in self._fields[1:]}, drift=drift, params=params)
        vars(self)["jumps"] = _known_jumps(jumps)
        if self.jumps and not _reads_time(drift, timed=True):
            raise InputError("jumps= is given, but the drift does not depend on time: write drift(y, params, *, t)")
        if not is_traced(self):
            self.to_rbm()

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self.reflection.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        dtype: np.dtype = jax.tree.leaves(self.reflection)[0].dtype
        return dtype

    def to_rbm(self, timed: bool = False) -> RBM:
        """The model as the estimators take it. The drift is traced now, with whatever it captures.

        Args:
            timed: whether it is for finite times, where the drift's `t` is the time even if it has a default.
        """
        d, dtype = self.dim, self.dtype
        reads_time = _reads_time(self.drift, timed or bool(self.jumps))
        if timed:
            warn_if_drift_misses_time(self.drift)
            _warn_if_time_replaces_a_constant(self.drift)
        split = Split(self.params, whole_numbers=True)
        try:
            steering = self._steering(split, reads_time)
        except InputError:
            if not split.has_integers:
                raise
            # One of the integers may be a size or a count.
            steering = self._steering(Split(self.params, whole_numbers=False), reads_time)
        # As floats, all that the drift reads can have a derivative. The program turns them back.
        steering = dataclasses.replace(
            steering, **cast({"constants": steering.constants, "params": steering.params}, dtype)
        )
        matrices = {name: value for name, value in arguments_of(self).items() if name not in (*self._static, "params")}
        return RBM(np.zeros(d, dtype), **matrices, steering=steering)

    def _with_params(self, params: object) -> ControlledRBM:
        """`replace` without its checks, which `to_rbm` makes again."""
        return self._unflatten((self.drift, self.jumps), [params, *(getattr(self, name) for name in self._fields[1:])])

    def _steering(self, split: Split, reads_time: bool) -> Observable:
        def full(y: jax.Array, numbers: tuple[object], **time: jax.Array) -> jax.Array:
            drift = jnp.asarray(self.drift(y, split.joined(numbers[0]), **time))
            if drift.shape not in ((), y.shape):
                raise InputError(f"it must return shape {y.shape}, not {drift.shape}")
            return jnp.broadcast_to(drift, y.shape)

        return trace(full, self.dim, self.dtype, (split.numbers,), reads_time=reads_time, name="drift")

    def __repr__(self) -> str:
        return (
            f"<ControlledRBM of {self.dim} coordinates, with the drift {getattr(self.drift, '__name__', self.drift)}>"
        )


def _known_jumps(jumps: Numbers) -> tuple[float, ...]:
    """The times in `jumps`, unless they are traced. They only lay out the steps, which is done on a concrete model."""
    if is_traced(jumps):
        return ()
    return tuple(real("each of jumps", time, at_least=0) for time in np.ravel(np.asarray(jumps)).tolist())
