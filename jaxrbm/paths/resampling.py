"""A weighted ensemble: paths that are copied toward a rare event, with weights that keep every mean true.

Path j of n has a fixed weight, and the weights fall geometrically from the first path to the last. To
resample, the paths are ranked by a score and their mass is laid along a line, highest score first. The
line is cut anew into pieces of those fixed weights, and each piece copies the path at a random point of
it. So every factor e of the score's tail has as many paths as the bulk, and no mass is lost or made.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrbm.paths import noise
from jaxrbm.shapes import Count, Keys, Scalar

_COORDINATE = 2**32 - 1  # of the noise that picks the ancestors, which no station uses


def _cuts(depth: Scalar, paths: int) -> tuple[Float[Array, " paths"], Float[Array, " paths"]]:
    """The mass before each piece, and the mass up to its end. The first piece is the lightest, exp(-depth)."""
    ends = jnp.exp(-depth * jnp.linspace(1, 0, paths, dtype=depth.dtype))
    return jnp.concatenate([jnp.zeros(1, ends.dtype), ends[:-1]]), ends


def weights(depth: Scalar, paths: int) -> Float[Array, " paths"]:
    """Each path's weight. They sum to 1."""
    before, ends = _cuts(depth, paths)
    return ends - before


def ancestors(score: Float[Array, " paths"], depth: Scalar, keys: Keys, index: Count) -> Int[Array, " paths"]:
    """The path that each path copies after block `index`."""
    before, ends = _cuts(depth, len(score))
    ranked = jnp.argsort(-score)
    # Small masses come first, so that the sum keeps their digits.
    mass = jnp.cumsum((ends - before)[ranked])
    bits = noise.threefry(keys, jnp.full(1, _COORDINATE, np.uint32), index.astype(jnp.uint32)[None])[0]
    points = before + noise.uniform(bits, score.dtype) * (ends - before)
    return ranked[jnp.minimum(jnp.searchsorted(mass, points, method="scan_unrolled"), len(score) - 1)]
