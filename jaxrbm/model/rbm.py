"""The model: a reflected Brownian motion in the orthant."""

from __future__ import annotations

import functools
from typing import ClassVar, NamedTuple, Protocol, Self

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.model import blas, checks, linear, scales
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.factors import dense_covariance
from jaxrbm.model.matrices import Matrix, is_structured, to_dense
from jaxrbm.shapes import Document, PerStation, PyTree


class Stability(NamedTuple):
    """What checking a model shows: its margins -R^-1 mu, and a solver for R scaled to a unit diagonal."""

    margins: PerStation
    solve: linear.Solver


class Frozen:
    """An immutable pytree whose leaves are `_fields`.

    JAX rebuilds it without `__init__`, since a tree of gradients or of batched leaves is no valid model.
    """

    _fields: ClassVar[tuple[str, ...]]
    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._fields]
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[object, ...], children: PyTree) -> Self:
        model = object.__new__(cls)
        vars(model).update(zip(cls._fields + cls._static, (*children, *static)))
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; use .replace({name}=...)")

    def __reduce__(self) -> tuple[object, ...]:
        children, static = self._flatten()
        return self._unflatten, (static, [child for _, child in children])

    def replace(self, **changes: PyTree) -> Self:
        """A checked copy with some arguments changed."""
        return type(self)(**arguments_of(self) | changes)


def arguments_of(model: Frozen) -> Document:
    """The arguments that make this model again."""
    return {name: getattr(model, name) for name in model._fields + model._static}


class RBM(Frozen):
    """Y = Y(0) + X + R L, where X is a Brownian motion and L the least push that keeps Y >= 0.

    Args:
        drift: mu, of shape (d,).
        covariance: Sigma, symmetric positive semidefinite.
        reflection: R, a nonsingular M-matrix. Column j is the direction of the push at Y_j = 0.
            Left out, it is the identity.
        factor: C, of shape (d, k) with Sigma = C C^T, in place of `covariance`. Whichever of the two
            is not given is None.

    Each matrix is an array, a SciPy sparse matrix, a `Sparse` or a `LowRank`. The numbers are checked
    at once, unless they are traced.

    >>> tandem = RBM(drift=[-1, 0], covariance=[[1, 0], [0, 1]], reflection=[[1, 0], [-1, 1]])
    >>> tandem.assumptions().margins
    array([1., 1.])
    """

    _fields = ("drift", "covariance", "reflection", "factor")
    drift: Float[Array, " d"]
    covariance: Matrix | None
    reflection: Matrix
    factor: Matrix | None

    def __init__(
        self,
        drift: Numbers,
        covariance: MatrixLike | None = None,
        reflection: MatrixLike | None = None,
        *,
        factor: MatrixLike | None = None,
    ):
        if (covariance is None) == (factor is None):
            raise InputError("give exactly one of covariance= and factor=")
        dtype = common_dtype(drift, covariance, reflection, factor)
        drift = as_array("drift", drift)
        if drift.ndim > 1 or drift.size == 0:
            raise InputError(f"drift must have shape (d,) with d >= 1, but has shape {drift.shape}")
        d = drift.size
        if reflection is None:
            reflection = scipy.sparse.eye_array(d)
        parts: Document = {"drift": drift.reshape(d), "covariance": None, "factor": None}
        for name, value in (("covariance", covariance), ("reflection", reflection), ("factor", factor)):
            if value is not None:
                parts[name] = as_matrix(name, value)
                _check_shape(name, parts[name].shape, d)
        vars(self).update(cast(parts, dtype))
        if not is_traced(self):
            stability_of(self)

    @property
    def dim(self) -> int:
        """The number of stations, d."""
        return self.drift.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.drift.dtype

    def dense(self) -> RBM:
        """The same model with a dense covariance and a dense reflection matrix."""
        return RBM(self.drift, dense_covariance(self.covariance, self.factor), to_dense(self.reflection))

    def assumptions(self) -> scales.Assumptions:
        """Stability margins, the constants of the paper's A1 to A3, xi_1 and a relaxation time."""
        return scales.assumptions(self._scales)

    @functools.cached_property
    def _stability(self) -> Stability:
        if is_traced(self):
            raise InputError(
                "this runs on the host and needs a model with concrete numbers. "
                "Under jit, vmap or grad, use jaxrbm.plan outside and jaxrbm.expectation inside."
            )
        if np.ndim(self.drift) != 1:
            raise InputError(f"drift must have shape (d,), but has shape {np.shape(self.drift)}")
        for name in self._fields:
            if getattr(self, name) is not None:
                checks.check_finite(name, getattr(self, name))
        eps = float(np.finfo(self.dtype).eps)
        with blas.one_thread(self.dim):
            if self.covariance is not None:
                checks.check_covariance(self.covariance)
            solve = checks.check_m_matrix(self.reflection, eps)
            return Stability(checks.check_stable(np.asarray(self.drift, float), solve, eps), solve)

    @functools.cached_property
    def _scales(self) -> scales.Scales:
        margins, solve = self._stability
        with blas.one_thread(self.dim):
            return scales.measure(self.covariance, self.factor, margins, solve, not is_structured(self.reflection))

    def __repr__(self) -> str:
        def brief(value: PyTree) -> str:
            if not hasattr(value, "shape"):
                return repr(value)
            if is_structured(value) or is_traced(value) or value.size > 16:
                return f"<{type(value).__name__ if is_structured(value) else 'dense'} {value.shape}>"
            return np.array2string(np.asarray(value), precision=4, separator=", ").replace("\n", "")

        parts = {name: getattr(self, name) for name in self._fields}
        return f"RBM({', '.join(f'{k}={brief(v)}' for k, v in parts.items() if v is not None)})"


def _check_shape(name: str, shape: tuple[int, ...], d: int) -> None:
    if len(shape) != 2 or shape[0] != d or shape[1] == 0 or (name != "factor" and shape[1] != d):
        wanted = f"({d}, k)" if name == "factor" else f"({d}, {d})"
        raise InputError(f"{name} must have shape {wanted} to match the drift, but has shape {shape}")


def stability_of(model: RBM) -> Stability:
    """Check a model's numbers, once."""
    return model._stability


def scales_of(model: RBM) -> scales.Scales:
    """A model's scales of time and space, worked out once."""
    return model._scales


class StandsForRBM(Protocol):
    """A model in other terms, such as a queueing network."""

    @property
    def dim(self) -> int: ...

    def to_rbm(self) -> RBM: ...


Model = RBM | StandsForRBM


def as_rbm(model: Model) -> RBM:
    """`model` itself, or the RBM of anything that has `to_rbm`, such as a network."""
    if hasattr(model, "to_rbm"):
        return model.to_rbm()
    if not isinstance(model, RBM):
        raise InputError(f"the model must be a jaxrbm.RBM or a jaxrbm.Network, not {type(model).__name__}")
    return model
