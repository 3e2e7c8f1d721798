"""The layout of an f that returns a pytree. The estimators see its leaves as one flat array."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxrbm.errors import InputError
from jaxrbm.shapes import PyTree

Flat = TypeVar("Flat", Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class TreeLayout:
    structure: PyTree
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]

    @classmethod
    def of(cls, tree: object) -> TreeLayout:
        leaves, structure = jax.tree.flatten_with_path(tree)
        paths = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves)
        return cls(structure, tuple(np.shape(leaf) for _, leaf in leaves), tuple(paths))

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each flat output."""
        places = ((path, place) for path, shape in zip(self.paths, self.shapes) for place in np.ndindex(shape))
        return tuple(path + (str(list(place)) if place else "") for path, place in places)

    def unflatten(self, flat: Flat, finish: Callable[[Flat], PyTree] = lambda leaf: leaf[()]) -> PyTree:
        """The tree whose leaves lie along the first axis of `flat`. `finish` is applied to each."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        parts = (flat[end - math.prod(shape) : end] for end, shape in zip(ends, self.shapes))
        leaves = [finish(part.reshape(shape + flat.shape[1:])) for part, shape in zip(parts, self.shapes)]
        return jax.tree.unflatten(self.structure, leaves)

    def spread(self, name: str, setting: PyTree) -> np.ndarray:
        """A number for each flat output, from a tree like f's in which a number may stand for a branch."""
        blank = jax.tree.unflatten(self.structure, [np.zeros(shape) for shape in self.shapes])

        def fill(branch: PyTree, given: PyTree) -> PyTree:
            if not isinstance(given, dict | list | tuple) or isinstance(branch, np.ndarray):
                return jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(given, float), leaf.shape), branch)
            return jax.tree.map(fill, branch, given, is_leaf=lambda node: node is not branch)

        try:
            return flattened(fill(blank, setting))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a number or have the structure of f's result ({error})") from None


def flattened(tree: object) -> np.ndarray:
    """The numbers of an array or of a tree of them, on the host."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])
