import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax.extend.random import threefry_2x32

from jaxrbm import InputError
from jaxrbm.paths import blocks, noise
from jaxrbm.paths.schedule import RATIO


def test_the_generator_is_jaxs_threefry():
    key, counts = (
        np.uint32([7, 4_000_000_000]),
        np.random.default_rng(0).integers(0, 2**32, (2, 100), np.uint32),
    )
    np.testing.assert_array_equal(noise.threefry(key[:, None], *counts), threefry_2x32(key, counts))


def test_normals_are_the_quantiles_of_their_bits_far_into_the_tail():
    bits = np.r_[np.arange(0, 2**32, 40961), np.arange(2000), 2**32 - 1].astype(np.uint32)
    exact = -scipy.special.ndtri(((bits >> 1) + 0.5) / 2**32) * np.where(bits & 1, 1, -1)
    np.testing.assert_allclose(jax.jit(noise.normal, static_argnums=1)(bits, jnp.float32), exact, atol=1e-5)


def test_every_kind_of_seed_gives_the_same_words():
    for seed in (5, np.int64(5), jnp.int32(5), jax.random.key(5), jax.random.PRNGKey(5)):
        np.testing.assert_array_equal(noise.seed_words(seed), [0, 5])
    for seed in (1.5, "1", None, jax.random.split(jax.random.key(0))):
        with pytest.raises(InputError, match="seed"):
            noise.seed_words(seed)


def test_the_coarse_exponential_is_exponential_and_independent_of_the_move():
    keys = noise.sample_keys(noise.seed_words(0), 0, np.arange(100_000, dtype=np.uint32))

    @jax.jit
    def coarse(keys):
        normals, exponentials = noise.draw(keys, jnp.arange(RATIO), 2, 2, jnp.float32)
        move = np.float32([[1, 0], [0.8, 0.6]]) @ normals.sum(axis=1) - 0.7
        return blocks.coarse_exponential(RATIO * jnp.ones((2, 1)), move, normals, exponentials), move

    exponential, move = map(np.asarray, coarse(keys))
    assert min(scipy.stats.kstest(row, "expon").pvalue for row in exponential) > 1e-3
    correlations = np.corrcoef([exponential[0], exponential[1], *move, *move**2])[0, 1:]
    assert np.abs(correlations).max() < 4 / np.sqrt(100_000)
