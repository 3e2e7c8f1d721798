"""The chain rule from the kernels' inputs back to the user's parameters."""

import dataclasses
import functools
import threading
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.horizon import check_states
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions.observable import reads_pushes, takes_params, trace
from jaxrbm.functions.parameters import Split
from jaxrbm.functions.program import Program
from jaxrbm.identity import Identity, digest
from jaxrbm.model.arrays import as_array, cast, common_dtype, is_traced
from jaxrbm.model.matrices import Dense, Sparse, is_structured, structure
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import RBM, Build, Model, as_rbm, faces_of, polynomial_of, stability_of
from jaxrbm.paths.dynamics import Dynamics, dynamics_of
from jaxrbm.paths.kernels import Differentiable
from jaxrbm.shapes import Parameters, PyTree, UserFunction

_TRACING = threading.RLock()  # or each thread that finishes a batch would compile the chain rule for itself
_PROBES = 4
_WELL_CONDITIONED = 0.01  # the least singular value of a factor with unit rows, above which it has full rank


def _run(program: Program, constants: list[Array], *arguments: PyTree) -> PyTree:
    return program(constants, *arguments)


_run_compiled = quick_jit(_run, static_argnums=0)


def _compiled(function: UserFunction, *examples: PyTree) -> UserFunction:
    """`function` for arguments shaped like `examples`. An equal function made later compiles nothing."""
    try:
        program = Program(function, *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"build cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "It must use jax.numpy on the parameters, and no `if`, float() or NumPy."
        ) from error
    return functools.partial(_run_compiled, program, program.take_constants())


class Chain:
    """A function `build` from parameters to a model, and the flat vector that stands for the parameters.

    Attributes:
        start: the parameters that were given, flat.
        split: their numbers from the rest. Wherever a method takes or gives `params`, it is the numbers alone.
        y0: at finite times, the start as a function of the parameters, if it is one.
    """

    def __init__(self, build: Build | None, params: PyTree, whole_numbers: bool = True):
        if build is not None and not callable(build):
            raise InputError(f"build must be a function from the parameters to a model, not {build!r}")
        if is_traced(params):
            raise InputError("this runs on the host; under jit, vmap or grad use jaxrbm.expectation")
        self._build = build
        self.y0: UserFunction | None = None
        params = jax.tree.map(lambda x: Sparse.from_scipy(x) if scipy.sparse.issparse(x) else x, params)
        self.split = Split(params, whole_numbers)
        params = self.split.numbers
        self.dtype = common_dtype(params)
        paths, self._structure = jax.tree.flatten_with_path(params)
        leaves = [np.asarray(as_array("params", leaf), float) for _, leaf in paths]
        if not sum(leaf.size for leaf in leaves):
            raise InputError("params holds no number to differentiate with respect to")
        self._paths = [jax.tree_util.keystr(path) for path, _ in paths]
        self._shapes = [leaf.shape for leaf in leaves]
        self._ends = np.cumsum([leaf.size for leaf in leaves])
        self.start: Parameters = np.concatenate([leaf.ravel() for leaf in leaves])
        self._recent = functools.lru_cache(4)(self._at)
        self._programs: dict[Hashable, UserFunction] = {}

    def build(self, params: PyTree) -> Model:
        with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, would build another model
            whole = self.split.joined(params)
            model: Model = whole if self._build is None else self._build(whole)
        return model

    def with_numbers(self, f: UserFunction | None) -> UserFunction | None:
        """A function whose second argument is the parameters, as one that takes only their numbers."""
        if f is None or self.split.is_plain or not takes_params(f):
            return f
        if reads_pushes(f):
            return lambda y, numbers, *, pushes: f(y, self.split.joined(numbers), pushes=pushes)
        return lambda y, numbers: f(y, self.split.joined(numbers))

    def identity(self, like: Differentiable, fitted: Polynomial | None) -> Identity:
        """What tells this `build` from another that gives the same model: its slopes along fixed directions."""
        generator = np.random.RandomState(0)  # which NumPy has frozen
        rows = jax.tree.map(lambda x: generator.uniform(1, 2, (2, *np.shape(x))).astype(x.dtype), like)
        if like.dynamics.steering is not None:  # the order of what it captures depends on the version of JAX
            steering = dataclasses.replace(
                rows.dynamics.steering,
                constants=[np.ones((2, *x.shape), x.dtype) for x in like.dynamics.steering.constants],
            )
            rows = rows._replace(dynamics=rows.dynamics._replace(steering=steering))
        slopes = np.nan_to_num(self.pullback(self.params(self.start), fitted, rows))
        room = 1e-4 * np.abs(slopes).max(axis=0) + 1e-6 * np.abs(slopes).max()
        return Identity(digest(repr(self._paths), self.start.astype(np.float32)), probes=np.array([slopes[0], room]))

    def tree(self, flat: Float[np.ndarray, "*batch parameters"]) -> PyTree:
        """A tree like the parameters, whose leaves have the batch axes in front."""
        parts = np.split(flat, self._ends[:-1], axis=-1)
        leaves = [part.reshape(flat.shape[:-1] + shape)[()] for part, shape in zip(parts, self._shapes)]
        return jax.tree.unflatten(self._structure, leaves)

    def params(self, flat: Parameters) -> PyTree:
        return cast(self.tree(flat), self.dtype)

    def name(self, index: int) -> str:
        leaf = int(np.searchsorted(self._ends, index, side="right"))
        place = np.unravel_index(index - (self._ends[leaf - 1] if leaf else 0), self._shapes[leaf])
        return (self._paths[leaf] + (str(list(map(int, place))) if place else "")).lstrip(".") or "params"

    def model(self, params: PyTree) -> RBM:
        """The checked model."""
        model = as_rbm(self.build(params))
        stability_of(model)
        return model

    def _at(self, point: bytes) -> tuple[object, RBM]:
        params = self.params(np.frombuffer(point))
        return params, self.model(params)

    def at(self, point: Parameters) -> tuple[object, RBM]:
        """The parameters and the checked model at a point. A search asks for each several times."""
        return self._recent(np.asarray(point, float).tobytes())

    def traces(self, f: UserFunction | None) -> bool:
        """Whether `build` and f can be traced with every number as a float."""
        try:
            params = self.params(self.start)
            model = as_rbm(self.build(params))
            Program(self._dynamics, params, polynomial_of(model))
            trace(self.with_numbers(f), model.dim, model.dtype, params, faces=faces_of(model))
        except Exception:  # whatever the user's functions raise, and will again if the integers were not its cause
            return False
        return True

    def _dynamics(self, params: object, fitted: Polynomial | None) -> Dynamics:
        model = as_rbm(self.build(params))
        dynamics = dynamics_of(model, differentiable=True, fitted=fitted)
        return dynamics if self.y0 is None else dynamics._replace(start=jnp.asarray(self.states(params, model)))

    def states(self, params: object, model: RBM) -> Dense:
        assert self.y0 is not None
        return check_states(self.y0(self.split.joined(params)), model)

    def dynamics(self, params: object, fitted: Polynomial | None) -> Dynamics:
        """The kernels' inputs, by the function that `pullback` differentiates."""
        dynamics: Dynamics = self._once(
            ("dynamics", fitted and len(fitted.coefficients)), self._dynamics, params, fitted
        )
        return dynamics

    def _once(self, key: Hashable, function: UserFunction, *arguments: PyTree) -> PyTree:
        """Call a function that is traced once for each key."""
        with _TRACING:
            if key not in self._programs:
                self._programs[key] = _compiled(function, *arguments)
            return self._programs[key](*arguments)

    def pullback(
        self, params: object, fitted: Polynomial | None, cotangents: Differentiable
    ) -> Float[np.ndarray, "rows parameters"]:
        """Flat gradients from those with respect to the kernels' inputs, whose leaves have a first axis of rows."""

        def pull(params: object, fitted: Polynomial | None, cotangents: Differentiable) -> Array:
            back = jax.vjp(lambda params: self._dynamics(params, fitted), params)[1]

            def one(row: Differentiable) -> Array:
                through_f = 0 if row.params is None else ravel_pytree(row.params)[0]
                return jnp.asarray(ravel_pytree(back(row.dynamics))[0] + through_f)

            return jax.vmap(one)(cotangents)

        key = jax.tree.structure(cotangents), tuple(x.shape for x in jax.tree.leaves(cotangents))
        return np.asarray(self._once(key, pull, params, fitted, cotangents), float)

    def one_sided(self, params: PyTree, model: RBM, dynamics: Dynamics) -> Bool[np.ndarray, " parameters"]:
        """Which parameters add variance in a direction that has none.

        Noise enters as the root of the variance, so no path has a derivative there. Such a parameter
        shows in that x^T Sigma x changes with it faster than the factor in use accounts for.
        """
        if polynomial_of(model) and model.covariance is not None and np.min(dynamics.variance) > 0:
            return np.zeros(len(self.start), bool)
        spread = np.sqrt(np.maximum(np.asarray(dynamics.variance, float), 0))
        spread = np.where(spread > 0, spread, spread.max() or 1)
        if not is_structured(dynamics.factor):
            singular = np.linalg.svd(np.asarray(dynamics.factor) / spread[:, None], compute_uv=False)
            if len(singular) == model.dim and singular[-1] > _WELL_CONDITIONED:
                return np.zeros(len(self.start), bool)
        probes = (np.random.default_rng(0).standard_normal((model.dim, _PROBES)) / spread[:, None]).astype(model.dtype)

        def forms(params: PyTree, x: Array) -> Array:
            """x^T Sigma x for each probe: as the model states it, and then as its factor gives it."""
            built = self.build(params)
            rbm = as_rbm(built)
            factor = dynamics_of(rbm, True, None if rbm.covariance is None else polynomial_of(model)).factor
            image = jax.vjp(lambda z: structure(factor).apply(z), jnp.zeros((factor.shape[1], _PROBES), x.dtype))[1](x)[
                0
            ]
            used = true = jnp.sum(image**2, axis=0)
            if hasattr(built, "variance_along"):
                true = built.variance_along(x)
            elif rbm.covariance is not None:
                true = jnp.sum(x * structure(rbm.covariance).apply(x), axis=0)
            return jnp.concatenate([true, used])

        def slopes(params: PyTree, x: Array) -> Array:
            return jax.vmap(lambda row: jnp.asarray(ravel_pytree(row)[0]))(jax.jacrev(forms)(params, x))

        true, used = np.asarray(_compiled(slopes, params, probes)(params, probes), float).reshape(2, _PROBES, -1)
        size = np.abs(true).max(axis=0)
        largest = np.concatenate([np.full(len(part), part.max(initial=0)) for part in np.split(size, self._ends[:-1])])
        round_off = 0.02 * size + 1e-4 * largest  # of a derivative through a float32 root
        return np.asarray((size > 0) & (np.abs(true - used).max(axis=0) > round_off))
