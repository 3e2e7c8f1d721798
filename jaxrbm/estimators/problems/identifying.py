"""What tells one problem from another in a stored file. Stored files depend on every byte that is digested here."""

import dataclasses

import jax
import numpy as np

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.functions import probes
from jaxrbm.functions.observable import Flat, Observable
from jaxrbm.functions.program import Program
from jaxrbm.functions.traces import as_bytes
from jaxrbm.identity import Identity, digest, rounded, rounded_text
from jaxrbm.model.frozen import arguments_of
from jaxrbm.model.rbm import RBM, functions_of, lower_faces_of
from jaxrbm.shapes import Document

_RESHAPING = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}  # operations that are skipped
_TELLING = ("start_indices", "limit_indices", "strides", "axes", "y")  # settings of an operation that are kept


def identity_of(problem: Problem, *settings: object, probed: bool = True) -> Identity:
    """The identity of a job on this problem with these settings. `probes.identity_of` describes `probed`."""
    model = problem.model
    parts = [rounded(part) if isinstance(part, np.ndarray) else part for part in model_parts(model)]
    identity = Identity(digest(problem.seed, rounded_text(settings), *parts, *problem.timing.identity_parts()))
    for function in (model.steering, None if problem.is_identity else problem.observable):
        if function is None:
            identity = identity.joined(Identity(""))
        else:
            identity = identity.joined(probes.identity_of(function, model.dim, model.dtype, probed))
    if model.volatility is not None:  # it is not probed, since those points may lie outside its domain
        identity = identity.joined(probes.identity_of(model.volatility, model.dim, model.dtype, probed=False))
    return identity


def model_parts(model: RBM) -> list[str | np.ndarray]:
    """All of a model but its functions, as texts and arrays."""
    names = ["drift", "covariance", "reflection", "factor"]
    if model.upper is not None:
        names += ["upper", "upper_reflection"]
    parts: list[str | np.ndarray] = [str(model.dtype)]
    for name, matrix in ({name: getattr(model, name) for name in names} | other_faces(model)).items():
        structure = type(matrix).__name__ if dataclasses.is_dataclass(matrix) else ""
        pattern = repr(getattr(matrix, "pattern", ""))
        parts += [name, structure, pattern, *map(np.asarray, jax.tree.leaves(matrix))]
    return parts


def other_faces(model: RBM) -> Document:
    """The arrays and matrices of a model's lower bounds or of its polyhedron, by their names."""
    if model.domain is not None:
        return dict(arguments_of(model.domain))
    return {} if model.lower is None else {"lower": model.lower}


def fingerprint_of(problem: Problem, *settings: object) -> str:
    """A weaker mark than the identity, which misses the order of operands.

    Every sweep's result holds one, and a checkpoint before version 3 holds nothing else.
    """
    model = problem.model
    f = problem.observable
    if problem.f is not None:  # the mark is of f with no margin, and with its floats as they are
        flat = Flat(problem.f, model.dim, f.faces, reads_time=f.reads_time, lower_faces=lower_faces_of(model))
        program = Program(
            lambda y: (flat(y, None), None), jax.ShapeDtypeStruct((model.dim + f.extra_inputs,), model.dtype)
        )
        f = Observable(program, program.take_constants())
    functions = [text for function in functions_of(model).values() for text in _outline(function)]
    return digest(problem.seed, repr(settings), *model_parts(model), *functions, *_outline(f))


def _outline(f: Observable) -> list[str]:
    """A function's shape, its numbers and its operations, as texts."""
    parts = [str(f.shape)]
    parts += [as_bytes(leaf).hex() for leaf in jax.tree.leaves((f.constants, f.params))]
    for operation in f.program.trace.walk() if f.program.trace else ():
        if not operation.bodies and operation.name not in _RESHAPING:
            parts.append(operation.name)
            parts += [str(operation.settings[name]) for name in _TELLING if name in operation.settings]
        parts += [as_bytes(operand.literal).hex() for operand in operation.operands if operand.literal is not None]
        parts += [as_bytes(constant).hex() for body in operation.bodies for constant in body.constants]
    return parts
