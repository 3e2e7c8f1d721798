"""Inside a `shard_map`, an array's type says whether it differs between the shards. This gives arrays that type."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_with(source: object, tree: Tree) -> Tree:
    """`tree`, typed as differing between the shards of a `shard_map` wherever anything in `source` does.

    A loop's state must have that type from its start. Outside a `shard_map` this does nothing.
    """
    if not is_in_shard_map():
        return tree
    arrays = [jnp.ravel(leaf) for leaf in jax.tree.leaves(source) if isinstance(leaf, jax.core.Tracer) and leaf.size]
    flags = [x[0] == x[0] for x in arrays]
    flag = functools.reduce(jnp.logical_and, flags, jnp.ones((), bool))
    typed: Tree = jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)
    return typed
