"""The model: a reflected Brownian motion in the orthant, or in a box."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypedDict

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.functions.observable import Observable
from jaxrbm.model import blas, checks, labels, linear, reflections, scales
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.deferring import unchecked_models
from jaxrbm.model.factors import dense_covariance
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.matrices import Dense, Matrix, is_structured, structure
from jaxrbm.model.polynomial_root import Polynomial, root_polynomial
from jaxrbm.shapes import Document, PerStation, PyTree

MOST_TESTED = 2000  # stations, up to which a matrix of both signs is made dense to be tested


class Stability(NamedTuple):
    """What checking a model shows.

    Attributes:
        margins: -R^-1 mu. They are 1 where they say nothing: in a box, or if the drift depends on the state.
        solve: applies the inverse of R scaled to a unit diagonal.
        kind: None for an M-matrix, and else what `reflections.classify` found.
        fault: why a model that need not have a steady state has none. Its margins are then 1.
    """

    margins: PerStation
    solve: linear.Solver
    kind: str | None = None
    fault: str = ""


class RBM(Frozen):
    """Y = Y(0) + X + R L + U V, where X is a Brownian motion, and L and V are the least pushes that keep 0 <= Y <= b.

    Each matrix is an array, a SciPy sparse matrix, a `Sparse` or a `LowRank`. Series and DataFrames
    are aligned by their labels. The numbers are checked at once, unless they are traced.

    Args:
        drift: mu, of shape (d,).
        covariance: Sigma, symmetric positive semidefinite.
        reflection: R, by default the identity. Column j is the direction of the push at Y_j = 0.
            An M-matrix has every guarantee; one with entries of both signs is tested as far as it can be.
        factor: C, of shape (d, k) with Sigma = C C^T, in place of `covariance`. Whichever of the two
            is not given is None.
        upper: b, a number or one for each coordinate, which may be `inf`. Left out, there is no box.
        upper_reflection: U, by default -I, which loses what arrives at a full station. Column j is
            the direction of the push at Y_j = b_j.
        names: of the coordinates, by default the labels of any Series or DataFrame.
        steering: a drift that depends on the state, as `ControlledRBM` supplies it.
        steady: False allows an unstable model, for use at finite times.

    Examples:
        >>> tandem = RBM(drift=[-1, 0], covariance=[[1, 0], [0, 1]], reflection=[[1, 0], [-1, 1]])
        >>> tandem.assumptions().margins
        array([1., 1.])
    """

    _fields = ("drift", "covariance", "reflection", "factor", "upper", "upper_reflection", "steering")
    _static = ("names", "steady")
    drift: Float[Array, " d"]
    covariance: Matrix | None
    reflection: Matrix
    factor: Matrix | None
    upper: Float[Array, " d"] | None = None
    upper_reflection: Matrix | None = None
    steering: Observable | None = None
    names: tuple[str, ...] | None = None
    steady: bool = True

    def __init__(
        self,
        drift: Numbers,
        covariance: MatrixLike | None = None,
        reflection: MatrixLike | None = None,
        *,
        factor: MatrixLike | None = None,
        upper: Numbers | None = None,
        upper_reflection: MatrixLike | None = None,
        names: Sequence[str] | None = None,
        steering: Observable | None = None,
        steady: bool = True,
    ):
        parts = dict(zip(self._fields, (drift, covariance, reflection, factor, upper, upper_reflection)))
        given, labelled = labels.aligned(parts, free_columns="factor", names=names)
        vars(self).update(unchecked(**given), steering=steering, names=labelled, steady=bool(steady))
        if labelled is not None and len(labelled) != self.dim:
            raise InputError(f"there are {len(labelled)} names for {self.dim} coordinates")
        if (deferred := unchecked_models()) is not None:
            deferred.append(self)
        elif not is_traced(self):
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
        covariance = dense_covariance(self.covariance, self.factor)
        return self.replace(covariance=covariance, reflection=structure(self.reflection).dense(), factor=None)

    def assumptions(self) -> scales.Assumptions:
        """Stability margins, the constants of the paper's A1 to A3, xi_1 and a relaxation time."""
        require_steady_state(self)
        if needs_pilot(self):
            raise InputError("the paper's assumptions are about a model in the orthant with a constant drift")
        return scales.assumptions(self._scales, monotone=self._stability.kind is None)

    @functools.cached_property
    def _stability(self) -> Stability:
        if is_traced(self):
            raise InputError(
                "this runs on the host and needs a model with concrete numbers. "
                "Under jit, vmap or grad, use jaxrbm.plan outside and jaxrbm.expectation inside."
            )
        if np.ndim(self.drift) != 1:
            raise InputError(f"drift must have shape (d,), but has shape {np.shape(self.drift)}")
        for name in ("drift", "covariance", "reflection", "factor", "upper_reflection"):
            if getattr(self, name) is not None:
                checks.check_finite(name, getattr(self, name))
        with blas.one_thread(self.dim):
            if self.covariance is not None:
                checks.check_covariance(self.covariance, is_definite=self._polynomial is not None)
            return self._check_pushes()

    @functools.cached_property
    def _polynomial(self) -> Polynomial | None:
        return root_polynomial(self.covariance, self.factor)

    def _check_pushes(self) -> Stability:
        eps, drift, kind = float(np.finfo(self.dtype).eps), np.asarray(self.drift, float), None
        units = checks.units_of(self.covariance, self.factor, drift)
        if checks.has_both_signs(self.reflection, eps, units):
            kind = (
                reflections.classify(linear.dense(self.reflection)) if self.dim <= MOST_TESTED else reflections.UNTESTED
            )
            solve = linear.unit_solver(self.reflection)
        else:
            solve = checks.check_m_matrix(self.reflection, eps, units)
        bounded = np.zeros(self.dim, bool)
        if self.upper is not None and self.upper_reflection is not None:
            bounded = checks.check_box(np.asarray(self.upper, float), self.upper_reflection)
        try:
            return Stability(self._margins(drift, solve, bounded, units), solve, kind)
        except InputError as error:
            if self.steady:
                raise type(error)(f"{error} For finite times, give RBM(..., steady=False) and use at=.") from None
            return Stability(np.ones(self.dim), solve, kind, str(error))

    def _margins(self, drift: PerStation, solve: linear.Solver, bounded: np.ndarray, units: PerStation) -> PerStation:
        """Refuses a model that is known to be unstable."""
        if self.steering is None and self.upper_reflection is not None and 0 < bounded.sum() < self.dim <= MOST_TESTED:
            pushes = linear.dense(self.reflection), linear.dense(self.upper_reflection)[:, bounded]
            reflections.check_can_balance(drift, *pushes, units)
        if self.steering is not None or bounded.any():
            return np.ones(self.dim)
        return checks.check_stable(drift, solve, float(np.finfo(self.dtype).eps))

    @functools.cached_property
    def _scales(self) -> scales.Scales:
        margins, solve, *_ = self._stability
        with blas.one_thread(self.dim):
            return scales.measure(self.covariance, self.factor, self._polynomial, self.reflection, margins, solve)

    def __repr__(self) -> str:
        def brief(value: PyTree) -> str:
            if not hasattr(value, "shape"):
                return repr(value)
            if is_structured(value) or is_traced(value) or value.size > 16:
                return f"<{type(value).__name__ if is_structured(value) else 'dense'} {value.shape}>"
            return np.array2string(np.asarray(value), precision=4, separator=", ").replace("\n", "")

        parts = {name: getattr(self, name) for name in self._fields[:-1]}
        return f"RBM({', '.join(f'{k}={brief(v)}' for k, v in parts.items() if v is not None)})"


def unchecked(
    drift: Numbers,
    covariance: MatrixLike | None,
    reflection: MatrixLike | None,
    factor: MatrixLike | None,
    upper: Numbers | None,
    upper_reflection: MatrixLike | None,
) -> Document:
    """A model's arrays, of one float type and of shapes that fit. Their numbers are not looked at."""
    if (covariance is None) == (factor is None):
        raise InputError("give exactly one of covariance= and factor=")
    if upper is None and upper_reflection is not None:
        raise InputError("upper_reflection is given, but no upper bounds")
    dtype = common_dtype(drift, covariance, reflection, factor, upper, upper_reflection)
    vector = as_array("drift", drift)
    if vector.ndim > 1 or vector.size == 0:
        raise InputError(f"drift must have shape (d,) with d >= 1, but has shape {vector.shape}")
    d = vector.size
    parts: Document = {"drift": vector.reshape(d), "upper": None}
    if upper is not None:
        bounds = as_array("upper", upper)
        if bounds.shape not in ((), (d,)):
            raise InputError(f"upper must be a number or have shape ({d},), but has shape {bounds.shape}")
        parts["upper"] = bounds + np.zeros(d, dtype)
        upper_reflection = -scipy.sparse.eye_array(d) if upper_reflection is None else upper_reflection
    reflection = scipy.sparse.eye_array(d) if reflection is None else reflection
    matrices = {
        "covariance": covariance,
        "reflection": reflection,
        "factor": factor,
        "upper_reflection": upper_reflection,
    }
    for name, value in matrices.items():
        parts[name] = matrix = None if value is None else as_matrix(name, value)
        if matrix is not None:
            _check_shape(name, matrix.shape, d)
    return cast(parts, dtype)


def _check_shape(name: str, shape: tuple[int, ...], d: int) -> None:
    if len(shape) != 2 or shape[0] != d or shape[1] == 0 or (name != "factor" and shape[1] != d):
        wanted = f"({d}, k)" if name == "factor" else f"({d}, {d})"
        raise InputError(f"{name} must have shape {wanted} to match the drift, but has shape {shape}")


def stability_of(model: RBM) -> Stability:
    """Check a model's numbers, once."""
    return model._stability


def take_as_checked(model: RBM, stability: Stability, known_scales: scales.Scales) -> RBM:
    """Note on a small model what checking it in a stack has shown, so that it is not checked again."""
    vars(model).update(_stability=stability, _scales=known_scales, _polynomial=None)
    return model


def depends_on_time(model: RBM) -> bool:
    return model.steering is not None and model.steering.reads_time


def require_steady_state(model: RBM) -> None:
    pointer = "Ask for finite times, as in estimate(model, f, at=times, y0=start)."
    if depends_on_time(model):
        raise InputError(f"the drift depends on time, so the model has no steady state. {pointer}")
    if not is_traced(model) and (fault := stability_of(model).fault):
        raise InputError(f"{fault} {pointer}")


def polynomial_of(model: RBM) -> Polynomial | None:
    """The polynomial that drives a sparse model, unless its noise is traced or nearly singular."""
    return None if is_traced((model.covariance, model.factor)) else model._polynomial


def needs_pilot(model: RBM) -> bool:
    """Whether a concrete model's scales can only be found by simulating it."""
    return model.steering is not None or (model.upper is not None and bool(np.isfinite(model.upper).any()))


def faces_of(model: RBM) -> int:
    """A box has a lower and an upper face for each coordinate, even where the bound is infinite."""
    return model.dim * (1 if model.upper is None else 2)


def scales_of(model: RBM) -> scales.Scales:
    """The scales of time and space of a model that needs no pilot, worked out once."""
    return model._scales


class Arguments(TypedDict, total=False):
    """Those of an `RBM` in the orthant, as a model in other terms works them out."""

    drift: Dense
    covariance: Matrix
    reflection: Matrix
    factor: Matrix


class StandsForRBM(Protocol):
    """A model in other terms, such as a queueing network."""

    @property
    def dim(self) -> int: ...

    def to_rbm(self) -> RBM: ...


Model = RBM | StandsForRBM
Build = Callable[..., Model]


def as_rbm(model: Model, timed: bool = False) -> RBM:
    """`model` itself, or the RBM of anything that has `to_rbm`, such as a network. `timed` asks for finite times."""
    if timed and isinstance(model, Frozen) and hasattr(model, "jumps"):  # only such a model's drift can read the time
        model = model.to_rbm(timed=True)  # type: ignore[attr-defined]
    elif hasattr(model, "to_rbm"):
        model = model.to_rbm()
    if not isinstance(model, RBM):
        raise InputError(f"the model must be a jaxrbm.RBM or a jaxrbm.Network, not {type(model).__name__}")
    if jax.dtypes.canonicalize_dtype(model.dtype) != model.dtype:
        raise InputError(
            "the model is in float64, but JAX's x64 mode is now off. Turn it on, or build the model again."
        )
    return model
