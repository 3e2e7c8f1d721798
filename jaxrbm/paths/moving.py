"""The numbers that a derivative is taken by. They are trees in which None stands for whatever does not move."""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrbm.functions.observable import Observable
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.shapes import PyTree

Tree = TypeVar("Tree")
Fixed = TypeVar("Fixed")
Free = TypeVar("Free")
Output = TypeVar("Output")


class Differentiable(NamedTuple):
    """What gradients flow to: the dynamics, the parameters of f, and the arrays that f captures."""

    dynamics: Dynamics
    params: PyTree
    constants: list[Array | None] | None = None

    def into(self, f: Observable) -> Observable:
        """`f` with these numbers in place of its own."""
        params, constants = merged((self.params, self.constants), (f.params, f.constants))
        return dataclasses.replace(f, params=params, constants=constants)  # type: ignore[arg-type]


def only(dynamics: Dynamics, fields: Collection[str]) -> Dynamics:
    """The dynamics with None for every other field."""
    return Dynamics._make(value if name in fields else None for name, value in dynamics._asdict().items())


def _is_none(node: object) -> bool:
    return node is None


def merged(moving: Tree, whole: Tree) -> Tree:
    """`whole`, with the numbers that `moving` has in place of its own."""
    tree: Tree = jax.tree.map(lambda new, old: old if new is None else new, moving, whole, is_leaf=_is_none)
    return tree


def like(pattern: Tree, whole: Tree) -> Tree:
    """The numbers of `whole` at the places where `pattern` has any."""
    tree: Tree = jax.tree.map(lambda has, own: None if has is None else own, pattern, whole, is_leaf=_is_none)
    return tree


def added(part: Tree, total: Tree) -> Tree:
    """`total`, plus `part` wherever that has numbers."""
    tree: Tree = jax.tree.map(lambda new, old: old if new is None else old + new, part, total, is_leaf=_is_none)
    return tree


def pulled_by_group(
    function: Callable[[Tree, Free, Fixed], Output], at: tuple[Tree, Free, Fixed], cotangent: Output, groups: int
) -> tuple[Tree, Free]:
    """Pull a cotangent back through `function(moving, free, fixed)`, to the first two.

    All arrays but those of `moving` have the samples last. Reverse mode sums over the samples, so they are cut into
    groups, whose spread gives the gradient's error. The gradient by `moving` has the groups as its first axis.
    """
    moving, free, fixed = at

    def pulled(free: Free, fixed: Fixed, cotangent: Output) -> tuple[Tree, Free]:
        by_moving, by_free = jax.vjp(lambda moving, free: function(moving, free, fixed), moving, free)[1](cotangent)
        return by_moving, by_free

    if groups == 1 or not jax.tree.leaves(moving):
        by_moving, by_free = pulled(free, fixed, cotangent)
        return jax.tree.map(lambda x: x[None], by_moving), by_free
    grouped = jax.tree.map(lambda x: jnp.reshape(x, (*x.shape[:-1], groups, -1)), (free, fixed, cotangent))
    by_moving, by_free = jax.vmap(pulled, in_axes=-2, out_axes=(0, -2))(*grouped)
    return by_moving, jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), by_free)
