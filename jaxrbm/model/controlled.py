"""A reflected diffusion whose drift, and perhaps its noise, depend on the state."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrbm.errors import InputError, InputWarning, real, whole
from jaxrbm.functions.observable import Observable, trace
from jaxrbm.functions.parameters import Split
from jaxrbm.functions.signatures import time_parameter, warn_if_misses_time
from jaxrbm.limits import MOST_STATIONS
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.matrices import Matrix
from jaxrbm.model.polyhedron import Polyhedron
from jaxrbm.model.rbm import NUMBERS, RBM, check_noise, unchecked
from jaxrbm.shapes import PyTree, Stored, UserFunction


def _reads_time(function: UserFunction, timed: bool) -> bool:
    """Whether a function is given the time. In the steady state a `t` with a default is the user's own constant."""
    time = time_parameter(function)
    return time is not None and (timed or time.default is time.empty)


def _warn_if_time_replaces_a_constant(name: str, function: UserFunction) -> None:
    """Warn of a function such as `lambda y, params, t=threshold: ...`, whose `t` was hardly meant for the time."""
    time = time_parameter(function)
    if time is None or time.default is time.empty or time.default is None:
        return
    if is_traced(time.default) or np.any(np.asarray(time.default) != 0):
        message = f"at finite times the {name}'s t is the time, and not its default. Rename it if it is a constant."
        warnings.warn(message, InputWarning, stacklevel=6)


class ControlledRBM(Frozen):
    """A reflected diffusion with the drift `drift(y, params)`. It is a pytree, and can stand wherever an `RBM` can.

    Its time scales come from a pilot run, and a model that does not settle ends unconverged. Where a
    function is given this model and an `f(y, params)`, f gets these `params`.

    Args:
        drift: a JAX function from the state, of shape (d,), and `params` to an array of shape (d,).
            As `drift(y, params, *, t)` it depends on time too, and the model has answers only at finite times.
            If `t` has a default, the steady state uses that, and finite times do not.
        params: any pytree, such as an Equinox module. What is no number is static.
        factor: a constant matrix as in `RBM`, or a function with the arguments of the drift, which is kept as
            `volatility`. The noise is then factor(Y) dB in Ito's sense. The function returns a matrix of shape (d, k),
            or a vector for a diagonal one. It is never handed a state outside the domain.
        dim: the number of coordinates, where the factor is a function and no other argument shows that number.
        jumps: the times at which the drift or the factor jumps. No step crosses one. In `gradient` they may move with
            the parameters.

    The other arguments are those of `RBM`.

    Examples:
        >>> patience = ControlledRBM(lambda y, rate: 1 - rate * y, 0.5, covariance=[[2.0]])
        >>> rates = ControlledRBM(lambda y, mean: mean - y, jnp.ones(3), factor=lambda y, mean: jnp.sqrt(y))
        >>> patience.dim, rates.dim
        (1, 3)
    """

    _fields = ("params", *NUMBERS[1:])
    _static = ("drift", "jumps", "volatility")
    drift: Callable[..., ArrayLike]
    params: PyTree
    covariance: Matrix | None
    reflection: Matrix
    factor: Matrix | None
    upper: jax.Array | None
    upper_reflection: Matrix | None
    lower: jax.Array | None = None
    domain: Polyhedron | None = None
    jumps: tuple[float, ...] = ()
    volatility: Callable[..., ArrayLike] | None = None

    def __init__(
        self,
        drift: UserFunction,
        params: PyTree = None,
        covariance: MatrixLike | None = None,
        reflection: MatrixLike | None = None,
        *,
        factor: MatrixLike | UserFunction | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        upper_reflection: MatrixLike | None = None,
        domain: Polyhedron | None = None,
        dim: int | None = None,
        jumps: Numbers = (),
    ):
        if not callable(drift):
            raise InputError(f"drift must be a function drift(y, params), not {drift!r}. For a constant, use RBM.")
        volatility = factor if callable(factor) else None
        constant = None if callable(factor) else factor
        check_noise(covariance, factor if volatility is None else "a function")
        vars(self).update(drift=drift, params=params, volatility=volatility, jumps=_known_jumps(jumps))

        given: Stored = dict(
            zip(NUMBERS[1:], (covariance, reflection, constant, upper, upper_reflection, lower, domain))
        )
        dtype = common_dtype(covariance, reflection, constant, params)
        d = _stated_dim(given) if dim is None else whole("dim", dim, at_most=MOST_STATIONS)
        matrices = unchecked(np.zeros(d or self._dim_of_results(dtype), dtype), **given)
        vars(self).update({name: matrices[name] for name in given})
        if self.jumps and not any(_reads_time(function, timed=True) for function in self._functions.values()):
            raise InputError("jumps= is given, but the drift does not depend on time: write drift(y, params, *, t)")
        if not is_traced(self):
            self.to_rbm()

    @property
    def dim(self) -> int:
        """The number of coordinates, d."""
        return self.reflection.shape[-1] if self.domain is None else self.domain.dim

    @property
    def dtype(self) -> np.dtype:
        dtype: np.dtype = jax.tree.leaves((self.reflection, self.domain))[0].dtype
        return dtype

    @property
    def _functions(self) -> dict[str, UserFunction]:
        return {"drift": self.drift} | ({} if self.volatility is None else {"factor": self.volatility})

    def _arguments(self) -> Stored:
        arguments = dict(super()._arguments())
        if (volatility := arguments.pop("volatility")) is not None:
            arguments["factor"] = volatility
        return arguments

    def _dim_of_results(self, dtype: np.dtype) -> int:
        """The number of coordinates in what the functions return for a state of one. Parameters may broadcast that."""

        def results(y: jax.Array) -> list[jax.Array]:
            return [
                jnp.asarray(function(y, self.params, **({"t": y[0]} if _reads_time(function, timed=False) else {})))
                for function in self._functions.values()
            ]

        try:
            shapes = jax.eval_shape(results, jax.ShapeDtypeStruct((1,), dtype))
        except Exception as error:
            raise InputError(
                f"the drift or the factor fails with {type(error).__name__}: {str(error).strip().splitlines()[0]}\n"
                "Each takes (y, params) and uses jax.numpy. They were tried on a state of one coordinate, since no "
                "argument shows how many there are; if there are more, give dim=."
            ) from error
        return max([1, *(result.shape[0] for result in shapes if result.ndim)])

    def to_rbm(self, timed: bool = False) -> RBM:
        """The model as the estimators take it. The functions are traced now, with whatever they capture.

        Args:
            timed: whether it is for finite times, where a function's `t` is the time even if it has a default.
        """
        traced = {}
        for name, function in self._functions.items():
            traced[name] = self._traced(name, function, timed)
        matrices = {name: getattr(self, name) for name in NUMBERS[1:]}
        still = np.zeros(self.dim, self.dtype)
        return RBM(still, **matrices, steering=traced["drift"], volatility=traced.get("factor"))

    def _with_params(self, params: object) -> ControlledRBM:
        """`replace` without its checks, which `to_rbm` makes again."""
        static = tuple(getattr(self, name) for name in self._static)
        return self._unflatten(static, [params, *(getattr(self, name) for name in self._fields[1:])])

    def _traced(self, name: str, function: UserFunction, timed: bool) -> Observable:
        """The drift or the factor as a program."""
        reads_time = _reads_time(function, timed or bool(self.jumps))
        if timed:
            warn_if_misses_time(name, function)
            _warn_if_time_replaces_a_constant(name, function)

        def trace_with(split: Split) -> Observable:
            def full(y: jax.Array, numbers: tuple[object], **time: jax.Array) -> jax.Array:
                return _SHAPED[name](jnp.asarray(function(y, split.joined(numbers[0]), **time)), y)

            return trace(full, self.dim, self.dtype, (split.numbers,), reads_time=reads_time, name=name)

        split = Split(self.params, whole_numbers=True)
        try:
            traced = trace_with(split)
        except InputError:
            if not split.has_integers:
                raise
            # One of the integers may be a size or a count.
            traced = trace_with(Split(self.params, whole_numbers=False))
        # As floats, all that the function reads can have a derivative. The program turns them back.
        return dataclasses.replace(traced, **cast({"constants": traced.constants, "params": traced.params}, self.dtype))

    def __repr__(self) -> str:
        return (
            f"<ControlledRBM of {self.dim} coordinates, with the drift {getattr(self.drift, '__name__', self.drift)}>"
        )


def _as_drift(result: jax.Array, y: jax.Array) -> jax.Array:
    if result.shape not in ((), y.shape):
        raise InputError(f"it must return shape {y.shape}, not {result.shape}")
    return jnp.broadcast_to(result, y.shape)


def _as_factor(result: jax.Array, y: jax.Array) -> jax.Array:
    if result.ndim == 2 and len(result) == len(y):
        return result
    if result.shape not in ((), y.shape):
        raise InputError(f"it must return shape ({len(y)}, k), or {y.shape} for a diagonal, not {result.shape}")
    return jnp.broadcast_to(result, y.shape)


_SHAPED = {"drift": _as_drift, "factor": _as_factor}


def _stated_dim(given: Stored) -> int | None:
    """The number of coordinates that the first of a model's matrices, its domain or its bounds has, if any does."""
    for name in ("covariance", "factor", "reflection", "upper_reflection"):
        if given[name] is not None:
            return (*as_matrix(name, given[name]).shape, 1)[0]
    if isinstance(given["domain"], Polyhedron):
        return given["domain"].dim
    bounds = [as_array(name, given[name]) for name in ("lower", "upper") if given[name] is not None]
    return next((len(own) for own in bounds if own.ndim), None)


def _known_jumps(jumps: Numbers) -> tuple[float, ...]:
    """The times in `jumps`, unless they are traced. They only lay out the steps, which is done on a concrete model."""
    if is_traced(jumps):
        return ()
    return tuple(real("each of jumps", time, at_least=0) for time in np.ravel(np.asarray(jumps)).tolist())
