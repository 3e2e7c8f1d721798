"""Many small models of one shape as one tree of arrays, whose first axis runs over the models.

A stack is checked and scaled by a few operations on whole arrays. Its check only finds the models that are plainly
sound. Any other is left to the checks of a single model, which say what is wrong with it or find it sound after all.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.model.factors import SMALL
from jaxrbm.model.matrices import LowRank, Matrix, Sparse
from jaxrbm.model.rbm import RBM, is_classic, take_as_checked
from jaxrbm.model.scales import Scales
from jaxrbm.model.stability import Stability

Tree = TypeVar("Tree")
Matrices = Float[np.ndarray, "models rows columns"]
WhichModels = Bool[np.ndarray, " models"]

_ROUND_OFF = 1e-7  # of a correlation. It is far less than the check of a single model allows
_MOST_VISITS = 1e3  # of a push to one station, before it dies out
_LEAST_MARGIN = 1e-4  # of the drift that reaches a station


def can_stack(model: RBM) -> bool:
    """Whether a model is small, lives in the orthant and has a constant drift."""
    return model.dim <= SMALL and is_classic(model)


def stacked(trees: Sequence[Tree]) -> Tree:
    """Trees of one shape as one tree of NumPy arrays."""
    leaves = [jax.tree.leaves(tree) for tree in trees]
    stack: Tree = jax.tree.unflatten(jax.tree.structure(trees[0]), [np.array(alike) for alike in zip(*leaves)])
    return stack


def members(stack: Tree) -> Iterator[Tree]:
    """The trees in a stack. Their leaves are views of its own."""
    leaves, structure = jax.tree.flatten(stack)
    return (jax.tree.unflatten(structure, own) for own in zip(*leaves))


def dense_stack(matrix: Matrix) -> Matrices:
    """A stack of matrices of any structure, as dense ones in float64."""
    if isinstance(matrix, LowRank):
        diagonal, left, right = (np.asarray(part, float) for part in (matrix.diagonal, *matrix.sides))
        return np.asarray(diagonal[:, :, None] * np.eye(diagonal.shape[1]) + left @ right.mT)
    if isinstance(matrix, Sparse):
        dense = np.zeros((len(matrix.values), *matrix.pattern.shape))
        np.add.at(dense.transpose(1, 2, 0), (matrix.rows, matrix.columns), np.asarray(matrix.values, float).T)
        return dense
    return np.asarray(matrix, float)


def _diagonals(matrices: Matrices) -> Float[np.ndarray, "models d"]:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _or_identity(matrices: Matrices, is_kept: WhichModels) -> Matrices:
    """The matrices with the identity in place of those that are already ruled out, which could fail a whole stack."""
    return np.where(is_kept[:, None, None], matrices, np.eye(matrices.shape[1]))


def _is_covariance(stack: RBM, covariance: Matrices) -> WhichModels:
    """Which matrices are plainly symmetric and positive semidefinite, with noise at every station."""
    deviations = np.sqrt(_diagonals(covariance))
    correlation = covariance / deviations[:, :, None] / deviations[:, None]
    is_sound = np.all(np.abs(correlation - correlation.mT) <= _ROUND_OFF, axis=(1, 2))  # which NaN is not
    if isinstance(stack.covariance, LowRank):
        is_sound &= np.all(np.asarray(stack.covariance.diagonal) > 0, axis=1)
    return np.asarray(is_sound & (np.linalg.eigvalsh(_or_identity(correlation, is_sound))[:, 0] >= -_ROUND_OFF))


def _unit_inverses(reflection: Matrices, units: Float[np.ndarray, "models d"]) -> tuple[Matrices, WhichModels]:
    """The inverses with R scaled to a unit diagonal, and which matrices are plainly nonsingular M-matrices."""
    pivots = _diagonals(reflection)
    is_off_diagonal = ~np.eye(pivots.shape[1], dtype=bool)
    is_sound = np.all(np.where(is_off_diagonal, reflection <= 0, reflection > 0), axis=(1, 2))
    is_sound &= np.isfinite(reflection).all(axis=(1, 2))
    is_sound &= np.linalg.slogdet(_or_identity(reflection, is_sound))[0] > 0
    inverses = pivots[:, :, None] * np.linalg.inv(_or_identity(reflection, is_sound))
    visits = (inverses @ units[:, :, None])[:, :, 0] / units
    return inverses, np.asarray(is_sound & np.all((visits > 0) & (visits < _MOST_VISITS), axis=1))


def checked_together(models: Sequence[RBM]) -> list[RBM | None]:
    """Of models of one shape, those that are plainly sound and stable, with their scales known. The others are None."""
    stack = stacked(models)
    given = stack.factor if stack.covariance is None else stack.covariance
    assert given is not None
    with np.errstate(all="ignore"):
        covariance = dense_stack(given)
        if stack.covariance is None:
            covariance = covariance @ covariance.mT
        variances = _diagonals(covariance)
        inverses, is_sound = _unit_inverses(dense_stack(stack.reflection), np.sqrt(variances))
        is_sound &= _is_covariance(stack, covariance)
        drifts = np.asarray(stack.drift, float)[:, :, None]
        margins = (inverses @ -drifts)[:, :, 0]
        is_sound &= np.all(margins > _LEAST_MARGIN * (inverses @ np.abs(drifts))[:, :, 0], axis=1)
        net_variances = np.maximum(_diagonals(inverses @ covariance @ inverses.mT), 0)

    sound: list[RBM | None] = [None] * len(margins)
    for number, model in enumerate(models):
        if is_sound[number]:
            solve = functools.partial(np.matmul, inverses[number])
            scales = Scales(margins[number], variances[number], net_variances[number], solve)
            sound[number] = take_as_checked(model, Stability(scales.margins, solve), scales)
    return sound
