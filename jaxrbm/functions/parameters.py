"""Parameters as any pytree: its numbers are traced and differentiated, and all else is static."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.shapes import PyTree


class Split:
    """A tree's numbers, and the way back. With `whole_numbers`, integers count among them.

    Attributes:
        numbers: the tree with None for each static leaf.
    """

    def __init__(self, tree: object, whole_numbers: bool):
        self._leaves, self._structure = jax.tree.flatten(tree)
        self._is_number = [_has_type(leaf, jnp.number if whole_numbers else jnp.floating) for leaf in self._leaves]
        self.is_plain = all(self._is_number)
        self.has_integers = any(_has_type(leaf, jnp.integer) for leaf in self._leaves)
        kept = [leaf if is_number else None for leaf, is_number in zip(self._leaves, self._is_number)]
        self.numbers = tree if self.is_plain else jax.tree.unflatten(self._structure, kept)

    def joined(self, numbers: object) -> PyTree:
        """The whole tree, with these numbers in place of its own."""
        if self.is_plain:
            return numbers
        new = iter(jax.tree.leaves(numbers))
        leaves = [next(new) if is_number else leaf for leaf, is_number in zip(self._leaves, self._is_number)]
        return jax.tree.unflatten(self._structure, leaves)


def _has_type(leaf: object, kind: type) -> bool:
    if hasattr(leaf, "iloc"):  # a Series or a DataFrame
        return kind is not jnp.integer
    dtype = np.dtype(type(leaf)) if type(leaf) in (int, float) else getattr(leaf, "dtype", None)
    return dtype is not None and bool(jnp.issubdtype(dtype, kind))


def _is_series(leaf: object) -> bool:
    return hasattr(leaf, "iloc") and getattr(leaf, "ndim", None) == 1


def has_series(tree: object) -> bool:
    """Whether any leaf is a pandas Series."""
    return any(map(_is_series, jax.tree.leaves(tree)))


def has_numbered_series(tree: object) -> bool:
    """Whether any Series has whole numbers as labels, other than its positions. An array would misread those."""
    indices = [leaf.index for leaf in jax.tree.leaves(tree) if _is_series(leaf)]
    return any(index.dtype.kind in "iu" and list(index) != list(range(len(index))) for index in indices)


def series_as_arrays(tree: object) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if _is_series(leaf) else leaf, tree)


def series_as_dicts(tree: object) -> PyTree:
    """The tree with a dict in place of each Series, so that a traced function can read its numbers by label."""
    return jax.tree.map(lambda leaf: leaf.astype(float).to_dict() if _is_series(leaf) else leaf, tree)


def with_labels(like: object, tree: object) -> PyTree:
    """The tree with a Series wherever `like` has one, in place of a dict or an array with the labels as its last axis.

    One more axis gives a DataFrame, and more give a dict.
    """

    def restored(leaf: PyTree, branch: PyTree) -> PyTree:
        if not _is_series(leaf):
            return branch
        import pandas as pd

        if isinstance(branch, dict):
            branch = np.stack([np.asarray(branch[label]) for label in leaf.index], axis=-1)
        numbers = np.asarray(branch)
        if numbers.ndim == 1:
            return pd.Series(numbers, leaf.index, name=leaf.name)
        if numbers.ndim == 2:
            return pd.DataFrame(numbers, columns=leaf.index)
        return dict(zip(leaf.index, np.moveaxis(numbers, -1, 0)))

    return jax.tree.map(restored, like, tree)


def aligned(name: str, given: object, like: object, held: object) -> PyTree:
    """A setting for parameters `like` these, whose Series are put in the form that is `held`: an array or a dict."""

    def one(own: PyTree, leaf: PyTree, branch: PyTree) -> PyTree:
        if not _is_series(leaf) or not (_is_series(own) or np.ndim(own) == 1):
            return own
        if _is_series(own) and set(own.index) != set(leaf.index):
            raise InputError(f"{name} and params differ in the labels {set(own.index) ^ set(leaf.index)}")
        values = np.asarray(own[leaf.index] if _is_series(own) else own, float)
        return dict(zip(leaf.index, values, strict=True)) if isinstance(branch, dict) else values

    if _is_series(like):
        return one(given, like, held)
    if isinstance(given, dict) and isinstance(like, dict) and isinstance(held, dict) and given.keys() == like.keys():
        return {key: aligned(name, given[key], like[key], held[key]) for key in given}
    if type(given) is type(like) and type(like) in (list, tuple):
        return type(like)(aligned(name, *own) for own in zip(given, like, held))  # type: ignore[call-overload,call-arg]
    return given
