"""Counter-based noise: a number depends on the seed, stream, sample, step and coordinate alone.

The generator is JAX's own Threefry-2x32, and a test holds the two equal. It is spelled out here because
this form fuses into the step, which is several times faster on a CPU, because the host needs it
too, and because the stream then stays the same across JAX versions and configurations.
"""

import functools
import numbers
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.shapes import Keys, Seed

Words = TypeVar("Words", Array, np.ndarray)  # uint32, on a device or on the host
SeedLike = int | np.integer | np.ndarray | Array

# Threefry's own constants.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_FOLDING_STREAM = 2**32 - 1  # which no level uses


def threefry(key: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """Twenty rounds of Threefry-2x32 (Salmon et al. 2011) on the counter (first, second)."""
    word = np.uint32
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for n in range(20):
        turn = _ROTATIONS[n % 8]
        first = first + second
        second = ((second << word(turn)) | (second >> word(32 - turn))) ^ first
        if n % 4 == 3:
            j = n // 4 + 1
            first, second = first + schedule[j % 3], second + (schedule[(j + 1) % 3] + word(j))
    return first, second


def seed_words(seed: SeedLike) -> UInt32[np.ndarray | Array, "2"]:
    """Two uint32 words from an int or either kind of JAX key. The int n equals `jax.random.key(n)`."""
    if type(seed) is int and 0 <= seed < 2**64:  # the common case, which a sweep asks for each of its jobs
        return np.array(divmod(seed, 2**32), np.uint32)
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if isinstance(seed, Array | np.ndarray):
        if seed.dtype == np.uint32 and seed.shape in ((2,), (4,)):
            words = seed if is_traced(seed) else np.asarray(seed)
            return words if len(words) == 2 else words[:2] ^ (words[2:] * np.uint32(0x9E3779B8))
        if jnp.issubdtype(seed.dtype, jnp.integer) and seed.shape == ():
            if is_traced(seed):
                return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
            seed = int(seed)
    if isinstance(seed, numbers.Integral) and not isinstance(seed, bool) and -(2**63) <= int(seed) < 2**64:
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    raise InputError(f"seed must be a 64-bit integer or one JAX key, not {seed!r}")


def host_seed(seed: SeedLike) -> Seed:
    """`seed_words` of a seed that is not traced."""
    return np.asarray(seed_words(seed))


def sample_keys(words: Words, stream: int, indices: Words) -> Words:
    """The keys, of shape (2, samples), of the samples of one stream of noise that have these indices."""
    pair = threefry(words.reshape(2, 1), indices, np.array([stream], np.uint32))  # type: ignore[type-var]
    return (jnp if is_traced(pair) else np).stack(pair)  # type: ignore[no-any-return]


def fold(words: Seed, index: int | Int[np.ndarray, " seeds"]) -> UInt32[np.ndarray, "2 ..."]:
    """Seed words independent of `words` and of those with another index."""
    return sample_keys(words, _FOLDING_STREAM, np.array(index, np.uint32, ndmin=1)).reshape(2, *np.shape(index))


@functools.cache
def _quantile_polynomial() -> tuple[float, ...]:
    """Coefficients of sqrt(2) erfinv(x) / x in t = sqrt(2 - log(1 - x^2)) - 3, highest first.

    One polynomial with no branch covers all 31 bits, and is several times faster than `erf_inv`.
    """
    t = 3.13 + 1.715 * np.cos(np.linspace(0, np.pi, 200))  # Chebyshev points over the range that 31 bits reach
    x = np.sqrt(-np.expm1(2 - t**2))
    ratio = -scipy.special.ndtri(np.exp(2 - t**2) / (1 + x) / 2) / x
    return tuple(np.polynomial.polynomial.polyfit(t - 3, ratio, 13, w=1 / ratio)[::-1].tolist())


def uniform(bits: Array, dtype: np.dtype) -> Array:
    """In (0, 1], from the top 31 bits. It is never 0, so its logarithm is finite."""
    return ((bits >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def normal(bits: Array, dtype: np.dtype) -> Array:
    """Standard normals from uint32 bits, by inversion. The last bit is the sign."""
    p = uniform(bits, dtype)
    if dtype == jnp.float64:
        size = -jax.scipy.special.ndtri(p / 2)
    else:
        t = jnp.sqrt(2 - jnp.log(p * (2 - p))) - 3
        leading, *others = _quantile_polynomial()
        size = (1 - p) * functools.reduce(lambda total, c: total * t + c, others, jnp.full_like(t, leading))
    return jnp.where(bits & np.uint32(1) == 1, size, -size)


def draw(
    keys: Keys, steps: Int[Array, " steps"], normals: int, exponentials: int, dtype: np.dtype, stored: bool = False
) -> tuple[Float[Array, "normals steps samples"], Float[Array, "exponentials steps samples"]]:
    """So many normals and Exp(1) variables for each of these time steps.

    With `stored`, the normals' bits are written out. A CPU's compiler would otherwise run the generator again in
    each of the pieces that it cuts a normal into, and a GPU would take one more launch.
    """

    # The steps and the samples share one axis, which then fills a CPU's vectors even if the samples are few.
    shape = len(steps), keys.shape[1]
    keys, steps = jnp.tile(keys, (1, len(steps))), jnp.repeat(steps.astype(jnp.uint32), keys.shape[1])
    if stored:
        keys, steps = jax.lax.optimization_barrier((keys, steps))

    def bits(rows: int) -> tuple[Array, Array]:
        return threefry(keys[:, None], jnp.arange(rows, dtype=jnp.uint32)[:, None], steps[None])

    for_normals = jax.lax.optimization_barrier(bits(normals)[0]) if stored else bits(normals)[0]
    drawn = normal(for_normals, dtype), jnp.abs(jnp.log(uniform(bits(exponentials)[1], dtype)))
    return drawn[0].reshape(normals, *shape), drawn[1].reshape(exponentials, *shape)
