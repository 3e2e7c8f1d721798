"""A user's function, traced once into a program and its constants.

Kernels are compiled for each program, not for each Python function. So a fresh lambda with the same
body compiles nothing, and a function whose captured values have changed is never run stale.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxrbm.shapes import PyTree, UserFunction

_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
_RESHAPING = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_TELLING = ("start_indices", "limit_indices", "strides", "axes", "y")  # parameters that change what is computed


def is_traced(tree: PyTree) -> bool:
    """Whether any number in `tree` is abstract, as under jit, vmap or grad."""
    if isinstance(tree, float | str | np.ndarray):  # the common case, which a long table asks often
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr, and of the jaxprs inside it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def inner_jaxprs(equation: JaxprEqn) -> list[Jaxpr]:
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple | list) else [p])]
    return [value for value in values if hasattr(value, "eqns")]


def _hidden_numbers(equation: JaxprEqn) -> list[bytes]:
    """The numbers in an equation that its printed form leaves out or rounds."""
    literals = [v.val for v in equation.invars if isinstance(v, Literal)]
    return [
        as_bytes(x) for x in literals + [c for inner in inner_jaxprs(equation) for c in getattr(inner, "consts", ())]
    ]


def as_bytes(value: PyTree) -> bytes:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return str(id(value)).encode() if isinstance(value, jax.core.Tracer) else np.asarray(value).tobytes()


def _is_float(variable: object) -> bool:
    return isinstance(variable, Literal) and jnp.issubdtype(variable.aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _lift_floats(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with its float literals as further constants, so that a new value compiles nothing."""
    literals: list[PyTree] = [v for equation in jaxpr.eqns for v in equation.invars if _is_float(v)]
    values = [np.asarray(literal.val, literal.aval.dtype) for literal in literals]
    variables = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    fresh = iter(variables)
    lifted = [e.replace(invars=[next(fresh) if _is_float(v) else v for v in e.invars]) for e in jaxpr.eqns]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *variables], eqns=lifted), values


def _evaluate(jaxpr: Jaxpr, constants: list[Array], arguments: PyTree) -> list[Array]:
    """Run a jaxpr. A number of another type than it was traced with is converted."""

    def fitted(values: list[Array], variables: PyTree) -> list[Array]:
        types = (variable.aval.dtype for variable in variables)
        return [x if getattr(x, "dtype", None) == t else jnp.asarray(x).astype(t) for x, t in zip(values, types)]

    inputs = fitted(jax.tree.leaves(arguments), jaxpr.invars)
    return list(jax.core.eval_jaxpr(jaxpr, fitted(constants, jaxpr.constvars), *inputs))


class Program:
    """A traced function, equal to any other that computes the same thing from the same shapes and constants.

    Attributes:
        traced: the jaxpr as JAX traced it.
        output: the shapes and types of what it returns.
    """

    def __init__(self, function: UserFunction, *arguments: PyTree, lift: bool = True):
        """Trace `function`. With `lift`, the floats written in it count among its constants."""
        # A GPU would otherwise multiply in TF32, whose ten bits no interval allows for.
        with jax.default_matmul_precision("highest"):
            # A new lambda each time, because JAX caches traces by the identity of the function.
            closed, self.output = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        self.traced: Jaxpr = closed.jaxpr
        lifted, floats = _lift_floats(self.traced) if lift else (self.traced, [])
        self._jaxpr: Jaxpr = lifted
        self._constants: list[PyTree] = [*closed.consts, *floats]
        digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(self._jaxpr)).encode())
        digest.update(str(jax.tree.structure(self.output)).encode())
        for equation in equations(self._jaxpr):
            digest.update(b"".join(_hidden_numbers(equation)))
            if "callback" in equation.primitive.name:  # opaque, so only its identity tells it apart
                digest.update(str(id(equation.params.get("callback"))).encode())
        self._digest = digest.hexdigest()

    def take_constants(self) -> list[Array]:
        """Hand over the captured arrays. They may be tracers, which a cached program must not keep."""
        constants, self._constants = self._constants, []
        return constants

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Program({self._digest[:16]})"

    def __call__(self, constants: list[Array], *arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.output), _evaluate(self._jaxpr, constants, arguments))

    def outline(self) -> list[str | bytes]:
        """Its operations and numbers, without the details of a trace that vary between JAX versions."""
        parts: list[str | bytes] = []
        for equation in equations(self.traced):
            if not inner_jaxprs(equation) and equation.primitive.name not in _RESHAPING:
                parts.append(equation.primitive.name)
                parts += [str(equation.params[name]) for name in _TELLING if name in equation.params]
            parts += _hidden_numbers(equation)
        return parts

    def _comparison(self) -> JaxprEqn | None:
        wanted = self._jaxpr.outvars[0]
        for equation in reversed(self._jaxpr.eqns):
            if not any(variable is wanted for variable in equation.outvars):
                continue
            name, left = equation.primitive.name, equation.invars[:1]
            if name in _COMPARISONS and jnp.issubdtype(left[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
                return equation
            if name != "convert_element_type":
                break
            wanted = left[0]
        return None

    @property
    def is_comparison(self) -> bool:
        """Whether the result is one comparison of floats."""
        return self._comparison() is not None

    def margin(self, constants: list[Array], *arguments: PyTree) -> Array:
        """For a comparison, by how much it holds. The margin is negative where it does not."""
        equation = self._comparison()
        assert equation is not None
        sides = self._jaxpr.replace(outvars=list(equation.invars))
        left, right = _evaluate(sides, constants, arguments)
        return jnp.asarray(_COMPARISONS[equation.primitive.name] * (left - right))
