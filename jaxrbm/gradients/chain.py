"""The chain rule from the kernels' inputs back to the user's parameters."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError
from jaxrbm.estimators.problems.starts import check_states
from jaxrbm.execution.devices import quick_jit
from jaxrbm.functions import traces
from jaxrbm.functions.observable import takes_params, with_keywords_of
from jaxrbm.functions.parameters import Split, has_series, with_labels
from jaxrbm.functions.program import Program
from jaxrbm.identity import Identity, digest
from jaxrbm.model.arrays import as_array, cast, common_dtype, is_traced
from jaxrbm.model.matrices import Dense, Sparse, is_structured, structure
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.model.rbm import RBM, Build, Model, as_rbm, functions_of, polynomial_of, stability_of, traced_on
from jaxrbm.paths.dynamics import Dynamics, dynamics_of
from jaxrbm.paths.moving import Differentiable, like, only
from jaxrbm.shapes import Parameters, PyTree, UserFunction

_PROBES = 4
_WELL_CONDITIONED = 0.01  # the least singular value of a factor with unit rows, above which it has full rank


# The fields of the dynamics that each field of a model goes into.
_FIELDS = {
    "covariance": ("factor", "variance", "face_variance"),
    "factor": ("factor", "variance", "face_variance"),
    "reflection": ("spill", "pivots"),
    "upper_reflection": ("spill", "pivots"),
    "lower": ("domain",),
    "upper": ("domain",),
    "domain": ("domain", "spill", "pivots", "face_variance"),
    "steering": ("steering",),
    "volatility": ("volatility",),
}


def _traced(function: UserFunction, *examples: PyTree) -> tuple[Program, list[Array]]:
    """A function that calls `build` as a program, and the arrays that it captures."""
    try:
        program = Program(function, *examples)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"build cannot be traced by JAX: {str(error).splitlines()[0]}\n"
            "It must use jax.numpy on the parameters, and no `if`, float() or NumPy."
        ) from error
    return program, program.take_constants()


# In these three, `built` gives the model and the start from the parameters. An equal one made later compiles nothing.


def _dynamics(built: Program, constants: list[Array], params: PyTree, fitted: Polynomial | None) -> Dynamics:
    model, start = built(constants, params)
    return dynamics_of(model, differentiable=True, fitted=fitted)._replace(start=start)


def _pull(
    built: Program, constants: list[Array], params: PyTree, fitted: Polynomial | None, cotangents: Differentiable
) -> Array:
    back = jax.vjp(lambda params: like(cotangents.dynamics, _dynamics(built, constants, params, fitted)), params)[1]

    def one(row: Differentiable) -> Array:
        through_f = 0 if row.params is None else ravel_pytree(row.params)[0]
        return jnp.asarray(ravel_pytree(back(row.dynamics))[0] + through_f)

    return jax.vmap(one)(cotangents)


def _push(
    built: Program,
    moving: tuple[str, ...],
    constants: list[Array],
    params: PyTree,
    fitted: Polynomial | None,
    directions: PyTree,
) -> Dynamics:
    def of(params: PyTree) -> Dynamics:
        return only(_dynamics(built, constants, params, fitted), moving)

    changes: Dynamics = jax.vmap(lambda direction: jax.jvp(of, (params,), (direction,))[1])(directions)
    return changes


_dynamics_compiled = quick_jit(_dynamics, static=1)
_pull_compiled = quick_jit(_pull, static=1)
_push_compiled = quick_jit(_push, static=2)
_run_compiled = quick_jit(Program.__call__, static=1)


def _name(
    paths: list[str],
    shapes: list[tuple[int, ...]],
    ends: np.ndarray,
    index: int,
    labels: dict[int, list[object]] | None = None,
) -> str:
    """The name of an entry of the flat parameters, whose leaves have these paths and shapes, and end at `ends`.

    `labels` are those of the leaves that are Series.
    """
    leaf = int(np.searchsorted(ends, index, side="right"))
    place = np.unravel_index(index - (ends[leaf - 1] if leaf else 0), shapes[leaf])
    if labels and leaf in labels:
        return f"{paths[leaf]}[{labels[leaf][place[0]]!r}]".lstrip(".")
    return (paths[leaf] + (str(list(map(int, place))) if place else "")).lstrip(".") or "params"


def _symmetric_if_covariance(path: tuple[Hashable, ...], leaf: np.ndarray) -> np.ndarray:
    """A model's leaf, where a change to one side of a dense covariance counts as symmetric."""
    is_covariance = jax.tree_util.keystr(path[-1:], simple=True) == "covariance" and leaf.ndim == 2
    return (leaf + leaf.T) / 2 if is_covariance else leaf


def _reads_label(function: UserFunction | None, means: PyTree, params: PyTree) -> bool:
    """Whether a function of the means indexes an array of the parameters with a text."""
    try:
        jax.eval_shape(lambda means: function(means, params), means)  # type: ignore[misc]
    except Exception as error:  # any other fault shows when the function is used
        return isinstance(error, TypeError | IndexError) and ("string" in str(error) or "only integers" in str(error))
    return False


class Chain:
    """A function `build` from parameters to a model, and the flat vector that stands for the parameters.

    Args:
        whole_numbers: whether integers count among the parameters' numbers.
        timed: whether the model is asked about finite times.

    Attributes:
        start: the parameters that were given, flat.
        name: gives what a message calls an entry of the flat parameters.
        split: their numbers from the rest. Wherever a method takes or gives `params`, it is the numbers alone.
        y0: at finite times, the start as a function of the parameters, if it is one.
        labelled: the parameters as they were given, if a Series is among them.
        fixed_start: at finite times, a start that is no function of the parameters.
    """

    def __init__(self, build: Build | None, params: PyTree, whole_numbers: bool = True, timed: bool = False):
        if build is not None and not callable(build):
            raise InputError(f"build must be a function from the parameters to a model, not {build!r}")
        if is_traced(params):
            raise InputError("this runs on the host; under jit, vmap or grad use jaxrbm.expectation")
        self._build = build
        self.is_timed = timed
        self.y0: UserFunction | None = None
        self.fixed_start: Dense | None = None
        self.labelled: PyTree = None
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
        labels = {place: list(leaf.index) for place, (_, leaf) in enumerate(paths) if has_series(leaf)}
        self.name = functools.partial(
            _name, self._paths, self._shapes, self._ends, labels=labels
        )  # which can be pickled
        self.start: Parameters = np.concatenate([leaf.ravel() for leaf in leaves])
        self._recent = functools.lru_cache(4)(self._at)

    def build(self, params: PyTree) -> Model:
        with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, would build another model
            whole = self.split.joined(params)
            model: Model = whole if self._build is None else self._build(whole)
        return model

    def with_numbers(self, f: UserFunction | None) -> UserFunction | None:
        """A function whose second argument is the parameters, as one that takes only their numbers."""
        if f is None or self.split.is_plain or not takes_params(f):
            return f
        return with_keywords_of(f, lambda y, numbers, **keywords: f(y, self.split.joined(numbers), **keywords))

    def identity(self, numbers: Differentiable, fitted: Polynomial | None) -> Identity:
        """What tells this `build` from another that gives the same model: its slopes along fixed directions."""
        generator = np.random.RandomState(0)  # which NumPy has frozen
        rows = jax.tree.map(lambda x: generator.uniform(1, 2, (2, *np.shape(x))).astype(x.dtype), numbers)
        for name in ("steering", "volatility"):  # the order of what each captures depends on the version of JAX
            if (function := getattr(rows.dynamics, name)) is not None:
                even = dataclasses.replace(function, constants=[np.ones_like(x) for x in function.constants])
                rows = rows._replace(dynamics=rows.dynamics._replace(**{name: even}))
        slopes = np.nan_to_num(self.pullback(self.params(self.start), fitted, rows))
        room = 1e-4 * np.abs(slopes).max(axis=0) + 1e-6 * np.abs(slopes).max()
        return Identity(digest(repr(self._paths), self.start.astype(np.float32)), probes=np.array([slopes[0], room]))

    def tree(self, flat: Float[np.ndarray, "*batch parameters"]) -> PyTree:
        """A tree like the parameters, whose leaves have the batch axes in front."""
        parts = np.split(flat, self._ends[:-1], axis=-1)
        leaves = [part.reshape(flat.shape[:-1] + shape)[()] for part, shape in zip(parts, self._shapes)]
        return jax.tree.unflatten(self._structure, leaves)

    def as_given(self, tree: PyTree) -> PyTree:
        """A tree like the parameters' numbers, with the labels of any Series among them."""
        return tree if self.labelled is None else with_labels(self.labelled, tree)

    def params(self, flat: Parameters) -> PyTree:
        return cast(self.tree(flat), self.dtype)

    def model(self, params: PyTree) -> RBM:
        """The checked model."""
        model = as_rbm(self.build(params), self.is_timed)
        stability_of(model)
        return model

    def _at(self, point: bytes) -> tuple[object, RBM]:
        params = self.params(np.frombuffer(point))
        return params, self.model(params)

    def at(self, point: Parameters) -> tuple[object, RBM]:
        """The parameters and the checked model at a point. A search asks for each several times."""
        return self._recent(np.asarray(point, float).tobytes())

    def is_valid(self, point: Parameters) -> bool:
        """Whether the model and any start are valid at a point, and in the long run whether the model is stable."""
        params = self.params(point)
        if self._build is None:
            params = jax.tree.map_with_path(_symmetric_if_covariance, params)
        try:
            model = self.model(params)
            if self.y0 is not None:
                self.states(params, model)
            elif self.fixed_start is not None:
                check_states(self.fixed_start, model)
        except InputError:
            return False
        return self.is_timed or not stability_of(model).fault

    def traces(self, f: UserFunction | None, others: Sequence[UserFunction | None] = ()) -> bool:
        """Whether `build` and f can be traced with every number as a float, and none of the `others` reads a label."""
        try:
            params = self.params(self.start)
            model = as_rbm(self.build(params), self.is_timed)
            Program(self._model_and_start, params)
            observable = traced_on(model, self.with_numbers(f), params)
        except Exception:  # whatever the user's functions raise, and will again if the integers were not its cause
            return False
        means = observable.shaped(jnp.ones(observable.size))  # type: ignore[arg-type]
        return not any(_reads_label(other, means, self.split.joined(params)) for other in others if takes_params(other))

    def _model_and_start(self, params: object) -> tuple[RBM, Array | None]:
        model = as_rbm(self.build(params), self.is_timed)
        return model, None if self.y0 is None else jnp.asarray(self.states(params, model))

    @functools.cached_property
    def _built(self) -> tuple[Program, list[Array]]:
        """`build` and `y0`, traced once."""
        return _traced(self._model_and_start, self.params(self.start))

    def check_traces(self) -> None:
        """Refuse a `build` that JAX cannot trace."""
        _ = self._built

    @property
    def is_reverse_only(self) -> bool:
        """Whether JAX cannot differentiate `build` forwards."""
        return self._built[0].is_reverse_only

    @functools.cached_property
    def _moved(self) -> tuple[RBM, bool | None]:
        """The model and the start, with a flag in place of each array: whether the trace of `build` lets it move."""
        program = self._built[0]
        leaves, structure = jax.tree.flatten(program.output)
        flags = [True] * len(leaves) if program.trace is None else traces.moved_results(program.trace)
        moved: tuple[RBM, bool | None] = jax.tree.unflatten(structure, flags)
        return moved

    @property
    def moving_in_functions(self) -> dict[str, list[bool]]:
        """For each of `functions_of` the model, whether the parameters may move each constant and leaf of params."""
        return {name: jax.tree.leaves(function) for name, function in functions_of(self._moved[0]).items()}

    @functools.cached_property
    def moving(self) -> tuple[str, ...]:
        """The fields of the dynamics that the parameters may move. The drift is always one."""
        model, start = self._moved
        fields = {"drift", "start"} if start else {"drift"}
        for name, affected in _FIELDS.items():
            if any(jax.tree.leaves(getattr(model, name))):
                fields.update(affected)
        return tuple(sorted(fields))

    def states(self, params: object, model: RBM) -> Dense:
        assert self.y0 is not None
        return check_states(self.y0(self.split.joined(params)), model)

    def dynamics(self, params: object, fitted: Polynomial | None) -> Dynamics:
        """The kernels' inputs, by the function that `pullback` differentiates."""
        return _dynamics_compiled(*self._built, params, fitted)

    def pullback(
        self, params: object, fitted: Polynomial | None, cotangents: Differentiable
    ) -> Float[np.ndarray, "rows parameters"]:
        """Flat gradients from those with respect to the kernels' inputs, whose leaves have a first axis of rows."""
        return np.asarray(_pull_compiled(*self._built, params, fitted, cotangents), float)

    def directions(self, params: object, fitted: Polynomial | None) -> Differentiable:
        """How the moving dynamics and the parameters change with each parameter, which is a first axis."""
        units = jax.tree.map(lambda x: x.astype(self.dtype), self.tree(np.eye(len(self.start))))
        program, constants = self._built
        changes = _push_compiled(program, self.moving, constants, params, fitted, units)
        return Differentiable(jax.device_get(changes), units)

    def one_sided(self, params: PyTree, model: RBM, dynamics: Dynamics) -> Bool[np.ndarray, " parameters"]:
        """Which parameters add variance in a direction that has none.

        Noise enters as the root of the variance, so no path has a derivative there. Such a parameter
        shows in that x^T Sigma x changes with it faster than the factor in use accounts for.
        """
        is_definite = polynomial_of(model) and model.covariance is not None and np.min(dynamics.variance) > 0
        if is_definite or "factor" not in self.moving:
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
            rbm = as_rbm(built, self.is_timed)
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

        true, used = np.asarray(_run_compiled(*_traced(slopes, params, probes), params, probes), float).reshape(
            2, _PROBES, -1
        )
        size = np.abs(true).max(axis=0)
        largest = np.concatenate([np.full(len(part), part.max(initial=0)) for part in np.split(size, self._ends[:-1])])
        round_off = 0.02 * size + 1e-4 * largest  # of a derivative through a float32 root
        return np.asarray((size > 0) & (np.abs(true - used).max(axis=0) > round_off))
