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
