"""The model: a reflected Brownian motion in the orthant, between other bounds, or in a polyhedron."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypedDict

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Float

from jaxrbm.errors import InputError
from jaxrbm.functions.observable import Observable, keywords_of, trace
from jaxrbm.model import blas, checks, labels, scales, stability
from jaxrbm.model.arrays import MatrixLike, Numbers, as_array, as_matrix, cast, common_dtype, is_traced
from jaxrbm.model.deferring import unchecked_models
from jaxrbm.model.factors import dense_covariance
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.matrices import Dense, Matrix, is_structured, structure
from jaxrbm.model.polyhedron import Polyhedron, directions_of, is_orthant
from jaxrbm.model.polynomial_root import Polynomial, root_polynomial
from jaxrbm.model.stability import Stability
from jaxrbm.shapes import Document, PyTree, UserFunction

# The arguments of a model that are numbers, in the order in which stored identities list them.
NUMBERS = ("drift", "covariance", "reflection", "factor", "upper", "upper_reflection", "lower", "domain")


class RBM(Frozen):
    """Y = Y(0) + X + R L + U V, where X is a Brownian motion, and L and V are the least pushes that keep a <= Y <= b.

    Each matrix is an array, a SciPy sparse matrix, a `Sparse` or a `LowRank`. Series and DataFrames
    are aligned by their labels. The numbers are checked at once, unless they are traced.

    Args:
        drift: mu, of shape (d,).
        covariance: Sigma, symmetric positive semidefinite.
        reflection: R, by default the identity. Column j is the direction of the push at Y_j = a_j.
            An M-matrix has every guarantee; one with entries of both signs is tested as far as it can be.
        factor: C, of shape (d, k) with Sigma = C C^T, in place of `covariance`. Whichever of the two
            is not given is None.
        lower: a, a number or one for each coordinate, which may be `-inf`. It is 0 by default.
        upper: b, a number or one for each coordinate, which may be `inf`. Left out, there is no box.
        upper_reflection: U, by default -I, which loses what arrives at a full station. Column j is
            the direction of the push at Y_j = b_j.
        domain: a `Polyhedron`, in place of the bounds and of both reflection matrices.
        names: of the coordinates, by default the labels of any Series or DataFrame.
        steering: a drift that depends on the state, as `ControlledRBM` supplies it.
        volatility: a factor that does, likewise.
        steady: False allows an unstable model, for use at finite times.

    Examples:
        >>> tandem = RBM(drift=[-1, 0], covariance=[[1, 0], [0, 1]], reflection=[[1, 0], [-1, 1]])
        >>> tandem.assumptions().margins
        array([1., 1.])
    """

    _fields = (
        *("drift", "covariance", "reflection", "factor", "upper", "upper_reflection", "steering"),
        *("lower", "domain", "volatility"),
    )
    _static = ("names", "steady")
    drift: Float[Array, " d"]
    covariance: Matrix | None
    reflection: Matrix
    factor: Matrix | None
    lower: Float[Array, " d"] | None = None
    upper: Float[Array, " d"] | None = None
    upper_reflection: Matrix | None = None
    domain: Polyhedron | None = None
    steering: Observable | None = None
    volatility: Observable | None = None
    names: tuple[str, ...] | None = None
    steady: bool = True

    def __init__(
        self,
        drift: Numbers,
        covariance: MatrixLike | None = None,
        reflection: MatrixLike | None = None,
        *,
        factor: MatrixLike | None = None,
        lower: Numbers | None = None,
        upper: Numbers | None = None,
        upper_reflection: MatrixLike | None = None,
        domain: Polyhedron | None = None,
        names: Sequence[str] | None = None,
        steering: Observable | None = None,
        volatility: Observable | None = None,
        steady: bool = True,
    ):
        if volatility is None:
            check_noise(covariance, factor)
        parts = dict(zip(NUMBERS, (drift, covariance, reflection, factor, upper, upper_reflection, lower)))
        given, labelled = labels.aligned(parts, free_columns="factor", names=names)
        vars(self).update(unchecked(**given, domain=domain), steering=steering, volatility=volatility)
        vars(self).update(names=labelled, steady=bool(steady))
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
        reflection = structure(self.reflection).dense() if self.domain is None else None
        return self.replace(covariance=covariance, reflection=reflection, factor=None)

    def assumptions(self) -> scales.Assumptions:
        """Stability margins, the constants of the paper's A1 to A3, xi_1 and a relaxation time."""
        if self._simplest is not None:
            return self._simplest.assumptions()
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
        if self._simplest is not None:
            return self._simplest._stability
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

    @functools.cached_property
    def _simplest(self) -> RBM | None:
        """The same model in the orthant, if its domain or its lower bounds are known to state that. Else None."""
        if self.domain is not None and is_orthant(self.domain):
            return self.replace(domain=None, reflection=directions_of(self.domain))
        if self.lower is not None and not is_traced(self.lower) and not np.any(np.asarray(self.lower)):
            return self.replace(lower=None)
        return None

    def _check_pushes(self) -> Stability:
        drift = np.asarray(self.drift, float)
        judged = stability.Judged(
            drift=drift if self.steering is None else None,
            units=checks.units_of(self.covariance, self.factor, drift),
            eps=float(np.finfo(self.dtype).eps),
            steady=self.steady,
        )
        if self.domain is not None:
            return stability.in_polyhedron(judged, self.domain)
        lower = np.zeros(self.dim) if self.lower is None else np.asarray(self.lower, float)
        upper = np.full(self.dim, np.inf) if self.upper is None else np.asarray(self.upper, float)
        return stability.between_bounds(judged, self.reflection, lower, upper, self.upper_reflection)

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

        parts = {name: getattr(self, name) for name in NUMBERS if name != "reflection" or self.domain is None}
        return f"RBM({', '.join(f'{k}={brief(v)}' for k, v in parts.items() if v is not None)})"


def check_noise(covariance: object, factor: object) -> None:
    """Refuse noise that is given twice or not at all, or as a function."""
    if (covariance is None) == (factor is None):
        raise InputError("give exactly one of covariance= and factor=")
    if callable(covariance) or callable(factor):
        raise InputError(
            f"{'covariance' if factor is None else 'factor'} must be a constant matrix here. For noise that depends "
            "on the state or the time, give ControlledRBM(drift, params, factor=function). That function(y, params) "
            "returns a matrix C with the covariance C @ C.T, or a vector of standard deviations."
        )


def unchecked(
    drift: Numbers,
    covariance: MatrixLike | None,
    reflection: MatrixLike | None,
    factor: MatrixLike | None,
    upper: Numbers | None,
    upper_reflection: MatrixLike | None,
    lower: Numbers | None,
    domain: Polyhedron | None,
) -> Document:
    """A model's arrays, of one float type and of shapes that fit. Their numbers are not looked at."""
    if upper is None and upper_reflection is not None:
        raise InputError("upper_reflection is given, but no upper bounds")
    if type(lower) in (int, float) and lower == 0:
        lower = None
    dtype = common_dtype(drift, covariance, reflection, factor, upper, upper_reflection, lower, domain)
    vector = as_array("drift", drift)
    if vector.ndim > 1 or vector.size == 0:
        raise InputError(f"drift must have shape (d,) with d >= 1, but has shape {vector.shape}")
    d = vector.size
    parts: Document = {"drift": vector.reshape(d), "domain": domain}
    for name, bounds in (("lower", lower), ("upper", upper)):
        parts[name] = None if bounds is None else _bounds(name, bounds, d) + np.zeros(d, dtype)
    if domain is not None:
        _check_domain(domain, d, {"reflection": reflection, "lower": lower, "upper": upper})
    elif reflection is None:
        reflection = scipy.sparse.eye_array(d)
    if upper is not None and upper_reflection is None:
        upper_reflection = -scipy.sparse.eye_array(d)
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


def _bounds(name: str, given: Numbers, d: int) -> Dense:
    bounds = as_array(name, given)
    if bounds.shape not in ((), (d,)):
        raise InputError(f"{name} must be a number or have shape ({d},), but has shape {bounds.shape}")
    return bounds


def _check_domain(domain: object, d: int, replaced: Document) -> None:
    """Refuse a domain that is no polyhedron of d coordinates, or that is given beside an argument that it replaces."""
    if not isinstance(domain, Polyhedron):
        raise InputError(f"domain must be a jaxrbm.Polyhedron, not {type(domain).__name__}")
    if domain.dim != d:
        raise InputError(f"the domain has {domain.dim} coordinates, and the model has {d}")
    for name, value in replaced.items():
        if value is not None:
            raise InputError(
                f"{name} must be None beside domain=. A Polyhedron's normals and offsets hold all the bounds, "
                "and its directions hold the pushes."
            )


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


def functions_of(model: RBM) -> dict[str, Observable]:
    """The parts of a model that depend on the state, by what a message calls them."""
    named = {"the drift": model.steering, "the factor": model.volatility}
    return {name: function for name, function in named.items() if function is not None}


def depends_on_time(model: RBM) -> bool:
    return any(function.reads_time for function in functions_of(model).values())


def require_steady_state(model: RBM) -> None:
    pointer = "Ask for finite times, as in estimate(model, f, at=times, y0=start)."
    for name, function in functions_of(model).items():
        if function.reads_time:
            raise InputError(f"{name} depends on time, so the model has no steady state. {pointer}")
    if not is_traced(model) and (fault := stability_of(model).fault):
        raise InputError(f"{fault} {pointer}")


def polynomial_of(model: RBM) -> Polynomial | None:
    """The polynomial that drives a sparse model, unless its noise is traced or nearly singular."""
    return None if is_traced((model.covariance, model.factor)) else model._polynomial


def is_shifted(model: RBM) -> bool:
    """Whether a model's faces are other than those of the orthant, or of a box with a corner at 0."""
    return model.lower is not None or model.domain is not None


def is_classic(model: RBM) -> bool:
    """Whether a model is an RBM as the theory has it: in the orthant, with a constant drift and constant noise."""
    return model.upper is None and model.steering is None and not is_shifted(model)


def needs_pilot(model: RBM) -> bool:
    """Whether a concrete model's scales can only be found by simulating it."""
    if model.steering is not None or is_shifted(model):
        return True
    return model.upper is not None and bool(np.isfinite(model.upper).any())


def lower_faces_of(model: RBM) -> int:
    """A coordinate has a lower face even where its bound is infinite. All faces of a polyhedron count as lower."""
    return model.dim if model.domain is None else model.domain.faces


def faces_of(model: RBM) -> int:
    """The lower faces, and in a box as many upper ones."""
    return lower_faces_of(model) * (1 if model.upper is None else 2)


def traced_on(model: RBM, f: UserFunction | None, params: PyTree = None) -> Observable:
    """f as a function of this model's state, and of its pushes and the time if f reads those."""
    reads_time = "t" in keywords_of(f)
    lower_faces = lower_faces_of(model)
    return trace(
        f, model.dim, model.dtype, params, faces=faces_of(model), lower_faces=lower_faces, reads_time=reads_time
    )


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
    return model._simplest or model
