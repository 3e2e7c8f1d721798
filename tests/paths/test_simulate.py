import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import RBM, InputError, families, simulate
from tests.helpers import random_reflection

seeds = st.integers(0, 10**6)


def random_model(seed):
    generator = np.random.default_rng(seed)
    reflection = random_reflection(generator, 4, most=0.8)
    return RBM(
        -reflection @ generator.uniform(0.3, 1, 4),
        reflection=reflection,
        factor=generator.normal(size=(4, 4)),
    )


def run(model, seed, scheme="grid", y0=0.0):
    paths = simulate(model, horizon=4, step=0.1, paths=8, seed=seed, scheme=scheme, y0=y0)
    return np.asarray(paths.Y, float), np.asarray(paths.L, float)


def free(model, y, push):
    return y - push @ np.asarray(model.reflection).T


@given(seeds)
def test_pushes_grow_only_on_the_boundary(seed):
    y, push = run(random_model(seed), seed)
    growth = np.diff(push, axis=1)
    assert y.min() >= 0 and growth.min() >= 0 and growth.max() > 0
    assert np.abs(y[:, 1:] * growth).max() < 1e-3


@given(seeds)
def test_both_schemes_reflect_the_same_brownian_motion(seed):
    model = random_model(seed)
    np.testing.assert_allclose(free(model, *run(model, seed)), free(model, *run(model, seed, "bridge")), atol=2e-3)


@given(seeds, st.sampled_from(["grid", "bridge"]))
def test_paths_are_monotone_in_the_start(seed, scheme):
    model, starts = random_model(seed), np.random.default_rng(seed).random((2, 4)).cumsum(axis=0)
    (low, low_push), (high, high_push) = (run(model, seed, scheme, start) for start in starts)
    assert np.all(low <= high + 1e-3) and np.all(low_push >= high_push - 1e-3)


@given(seeds)
def test_the_lipschitz_bound_is_twice_the_inverse_of_r(seed):
    first = random_model(seed)
    second = first.replace(factor=first.factor + 0.3 * random_model(seed + 1).factor)
    (y, push), (other, other_push) = run(first, seed), run(second, seed)
    apart = np.maximum.accumulate(np.abs(free(first, y, push) - free(second, other, other_push)), axis=1)
    unit = np.asarray(first.reflection) / np.diag(first.reflection)
    assert np.all(np.abs(y - other) <= 2 * apart @ np.linalg.inv(unit).T + 1e-3)


def test_the_bridge_is_exact_in_one_dimension_and_the_grid_is_low():
    model = families.one_dimensional(-1, 1)
    ends = {
        s: simulate(model, horizon=16, step=0.25, paths=40_000, every=64, scheme=s).Y[:, -1, 0]
        for s in ("bridge", "grid")
    }
    assert abs(ends["bridge"].mean() - 0.5) < 4 * 0.5 / 200
    assert abs(np.mean(ends["bridge"] > 1) - np.exp(-2)) < 4 * 0.35 / 200
    assert ends["grid"].mean() < 0.3


def test_a_paths_noise_depends_on_its_index_alone():
    few, many = (simulate(families.harrison_tandem(), horizon=1, step=0.1, paths=n).Y for n in (2, 5))
    np.testing.assert_allclose(few, many[:2], atol=1e-6)


def test_it_is_pure_under_jit_vmap_and_grad_with_strict_promotion():
    def mean(drift, key):
        return (
            simulate(families.one_dimensional(drift), horizon=16, step=0.25, paths=20_000, seed=key, every=64)
            .Y[:, -1]
            .mean()
        )

    with jax.numpy_rank_promotion("raise"):
        slopes = jax.jit(jax.vmap(jax.grad(mean)))(np.float32([-1, -2]), jax.random.split(jax.random.key(0)))
    np.testing.assert_allclose(slopes, [0.5, 0.125], rtol=0.05)


@pytest.mark.parametrize(
    "bad", [{"step": 0}, {"horizon": -1}, {"paths": 1.5}, {"y0": -1}, {"y0": [1, 2, 3]}, {"scheme": "euler"}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        simulate(families.harrison_tandem(), **{"horizon": 1, "step": 0.1} | bad)
