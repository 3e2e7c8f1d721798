"""Keeps JAX from taking a second derivative of a path, which would be wrong and not just noisy."""

from typing import NoReturn, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrbm.errors import InputError
from jaxrbm.functions.program import is_traced

Tree = TypeVar("Tree")


def once_differentiable(tree: Tree) -> Tree:
    """`tree`, through which a derivative of a derivative raises an error, in any mix of forward and reverse mode."""
    leaves, structure = jax.tree.flatten(tree)
    moving = [n for n, leaf in enumerate(leaves) if is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)]
    for n, leaf in zip(moving, _first([leaves[n] for n in moving]) if moving else ()):
        leaves[n] = leaf
    guarded: Tree = jax.tree.unflatten(structure, leaves)
    return guarded


@jax.custom_jvp
def _first(leaves: list[Array]) -> list[Array]:
    return leaves


@jax.custom_jvp
def _second(leaves: list[Array]) -> list[Array]:
    return leaves


@_second.defjvp
def _refuse(primals: object, tangents: object) -> NoReturn:
    raise InputError(
        "second derivatives cannot be taken along paths: a path's first derivative jumps whenever it meets a face. "
        "Take differences of the gradient, with the same key."
    )


# Zeros stay symbolic, so that what does not move is not differentiated.
_first.defjvp(lambda primals, tangents: (_second(primals[0]), tangents[0]), symbolic_zeros=True)
