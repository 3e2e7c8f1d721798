"""Parameters as any pytree: its numbers are traced and differentiated, and all else is static."""

import jax
import jax.numpy as jnp
import numpy as np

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


def series_as_dicts(tree: object) -> PyTree:
    """The tree with a dict in place of each Series, so that a traced function can read its numbers by label."""
    return jax.tree.map(lambda leaf: leaf.astype(float).to_dict() if _is_series(leaf) else leaf, tree)


def dicts_as_series(like: object, tree: object) -> PyTree:
    """The tree with a Series wherever `like` has one. Vectors give a DataFrame, and other arrays stay in their dict."""

    def restored(leaf: PyTree, branch: PyTree) -> PyTree:
        if not _is_series(leaf):
            return branch
        import pandas as pd

        by_label = {label: branch[label] for label in leaf.index}
        axes = np.ndim(by_label[leaf.index[0]])
        return pd.Series(by_label) if axes == 0 else pd.DataFrame(by_label) if axes == 1 else by_label

    return jax.tree.map(restored, like, tree)
