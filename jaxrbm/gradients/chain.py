"""The chain rule from the kernels' inputs back to the user's parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.flatten_util import ravel_pytree

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import as_array, cast, common_dtype, is_traced
from jaxrbm.model.matrices import Sparse, apply
from jaxrbm.model.rbm import RBM, as_rbm
from jaxrbm.paths.dynamics import prepare
from jaxrbm.paths.observable import Program

_PROBES = 4


@functools.partial(jax.jit, static_argnums=0)
def _run(program: Program, constants: list[Any], *arguments: Any) -> Any:
    return program(constants, *arguments)


def _compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """`function` for arguments shaped like `examples`. An equal function made later compiles nothing."""
    try:
        program = Program(function, *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"build cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "It must use jax.numpy on the parameters, and no `if`, float() or NumPy."
        ) from error
    return functools.partial(_run, program, program.take_constants())


def _identity(params: Any) -> Any:
    return params


class Chain:
    """A function `build` from parameters to a model, and the flat vector that stands for the parameters."""

    def __init__(self, build: Callable[[Any], Any] | None, params: Any):
        if build is not None and not callable(build):
            raise InputError(f"build must be a function from the parameters to a model, not {build!r}")
        if is_traced(params):
            raise InputError("this runs on the host; under jit, vmap or grad use jaxrbm.expectation")
        self.build = build or _identity
        params = jax.tree.map(lambda x: Sparse.from_scipy(x) if scipy.sparse.issparse(x) else x, params)
        self.dtype = common_dtype(params)
        paths, self.structure = jax.tree.flatten_with_path(params)
        leaves = [np.asarray(as_array("params", leaf), float) for _, leaf in paths]
        if not sum(leaf.size for leaf in leaves):
            raise InputError("params holds no number to differentiate with respect to")
        self.paths = [jax.tree_util.keystr(path) for path, _ in paths]
        self.shapes = [leaf.shape for leaf in leaves]
        self.ends = np.cumsum([leaf.size for leaf in leaves])
        self.start = np.concatenate([leaf.ravel() for leaf in leaves])
        self._pullbacks: dict[Any, Callable[..., Any]] = {}

    def tree(self, flat: np.ndarray) -> Any:
        """A tree like the parameters, from an array whose last axis runs over them."""
        parts = np.split(flat, self.ends[:-1], axis=-1)
        return jax.tree.unflatten(
            self.structure, [p.reshape(flat.shape[:-1] + s)[()] for p, s in zip(parts, self.shapes)]
        )

    def params(self, flat: np.ndarray) -> Any:
        return cast(self.tree(flat), self.dtype)

    def name(self, index: int) -> str:
        leaf = int(np.searchsorted(self.ends, index, side="right"))
        place = np.unravel_index(index - (self.ends[leaf - 1] if leaf else 0), self.shapes[leaf])
        return (self.paths[leaf] + (str(list(map(int, place))) if place else "")).lstrip(".") or "params"

    def model(self, params: Any) -> RBM:
        """The checked model."""
        model = as_rbm(self.build(params))
        model._stability  # noqa: B018
        return model

    def pullback(self, params: Any, cotangents: Any) -> np.ndarray:
        """Flat gradients from those with respect to (dynamics, f's parameters), each with a leading axis."""

        def pull(params: Any, cotangents: Any) -> jax.Array:
            back = jax.vjp(lambda p: prepare(as_rbm(self.build(p)), differentiable=True), params)[1]

            def one(dynamics: Any, direct: Any) -> jax.Array:
                return ravel_pytree(back(dynamics))[0] + (0 if direct is None else ravel_pytree(direct)[0])

            return jax.vmap(one)(*cotangents)

        key = jax.tree.structure(cotangents), tuple(x.shape for x in jax.tree.leaves(cotangents))
        if key not in self._pullbacks:
            self._pullbacks[key] = _compiled(pull, params, cotangents)
        return np.asarray(self._pullbacks[key](params, cotangents), float)

    def one_sided(self, params: Any, model: RBM) -> np.ndarray:
        """Which parameters add variance in a direction that has none.

        Noise enters as the root of the variance, so no path has a derivative there. Such a parameter
        shows in that x^T Sigma x changes with it faster than the factor in use accounts for.
        """
        spread = np.sqrt(model._scales.variance)
        spread = np.where(spread > 0, spread, spread.max() or 1)
        probes = (np.random.default_rng(0).standard_normal((model.dim, _PROBES)) / spread[:, None]).astype(model.dtype)

        def forms(params: Any, x: jax.Array) -> jax.Array:
            built = self.build(params)
            rbm = as_rbm(built)
            factor = prepare(rbm, differentiable=True).factor
            image = jax.vjp(lambda z: apply(factor, z), jnp.zeros((factor.shape[1], _PROBES), x.dtype))[1](x)[0]
            used = true = jnp.sum(image**2, axis=0)
            if hasattr(built, "_variance_along"):
                true = built._variance_along(x)
            elif rbm.covariance is not None:
                true = jnp.sum(x * apply(rbm.covariance, x), axis=0)
            return jnp.concatenate([true, used])

        def slopes(params: Any, x: jax.Array) -> jax.Array:
            return jax.vmap(lambda row: ravel_pytree(row)[0])(jax.jacrev(forms)(params, x))

        true, used = np.asarray(_compiled(slopes, params, probes)(params, probes), float).reshape(2, _PROBES, -1)
        size = np.abs(true).max(axis=0)
        largest = np.concatenate([np.full(len(part), part.max(initial=0)) for part in np.split(size, self.ends[:-1])])
        return np.abs(true - used).max(axis=0) > 0.02 * size + 1e-4 * largest + np.where(size > 0, 0, np.inf)
