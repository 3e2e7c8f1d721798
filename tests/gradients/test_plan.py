import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrbm import (
    AccuracyWarning,
    AdaptiveMLMC,
    InputError,
    RandomizedMLMC,
    expectation,
    families,
    gradient,
    plan,
)

TANDEM = families.harrison_tandem()


def first(y):
    return y[0]


def test_a_plan_keeps_its_accuracy_under_jit_and_vmap():
    fixed = plan(TANDEM, rtol=0.02)
    keys = jax.random.split(jax.random.key(0), 30)
    values = np.asarray(
        jax.jit(jax.vmap(expectation, (None, None, None, 0)), static_argnums=1)(TANDEM, None, fixed, keys)
    )
    assert np.all(values.std(axis=0) < 0.014 * np.array([0.5, 0.75]))
    np.testing.assert_allclose(values.mean(axis=0), [0.5, 0.75], rtol=0.01)


def test_grad_of_a_gradients_plan_repeats_it():
    g = gradient(TANDEM, first, rtol=0.05, seed=1, method=AdaptiveMLMC(iterations=2, levels=2))
    value, slopes = jax.value_and_grad(expectation)(TANDEM, first, g.plan, 1)
    assert value == pytest.approx(g.value, rel=1e-4)
    for ours, theirs in zip(jax.tree.leaves(slopes), jax.tree.leaves(g.gradient)):
        np.testing.assert_allclose(ours, theirs, atol=2e-4)


def test_jvp_reaches_what_f_captures_in_a_tail():
    with pytest.warns(AccuracyWarning, match="time step"):
        fixed = plan(TANDEM, lambda y: y[0] > 1.0, rtol=0.02, method=AdaptiveMLMC(levels=1, step=0.02))
    value, slope = jax.jvp(lambda t: expectation(TANDEM, lambda y: y[0] > t, fixed, 0), (1.0,), (1.0,))
    np.testing.assert_allclose([value, slope], [np.exp(-2), -2 * np.exp(-2)], rtol=0.05)


def test_the_papers_estimator_can_be_planned():
    fixed = plan(TANDEM, first, method=RandomizedMLMC(0.1, 0.125, L=2, N=8000))
    value, slopes = jax.value_and_grad(expectation)(TANDEM, first, fixed, 0)
    np.testing.assert_allclose([value, slopes.drift[0]], [0.5 - 0.5826 / 8, 0.5], rtol=0.1)


def test_a_jump_has_a_value_but_no_silent_derivative():
    def f(y):
        return jnp.minimum(jnp.floor(y[0]), 1)

    with pytest.warns(AccuracyWarning):
        fixed = plan(TANDEM, f, rtol=0.03, method=AdaptiveMLMC(levels=1))
    assert expectation(TANDEM, f, fixed, 0) == pytest.approx(np.exp(-2), rel=0.06)
    with pytest.raises(InputError, match="jump"):
        jax.grad(expectation)(TANDEM, f, fixed, 0)
    with pytest.raises(InputError, match="d = 2"):
        expectation(families.one_dimensional(), f, fixed, 0)


def test_a_new_plan_of_like_size_compiles_nothing(compilations):
    @jax.jit
    def slope(speed, plan):
        return jax.grad(lambda speed: expectation(TANDEM.replace(drift=speed * TANDEM.drift), first, plan, 0))(speed)

    slow, fast = (plan(TANDEM.replace(drift=x * TANDEM.drift), first, rtol=rtol) for x, rtol in ((1, 0.03), (8, 0.004)))
    assert slow.levels["samples"][0] != fast.levels["samples"][0]
    assert slope(1.0, slow) == pytest.approx(-0.5, rel=0.05)
    compilations.clear()
    assert float(slope(8.0, fast)) == pytest.approx(-0.5 / 64, rel=0.02)
    assert not compilations


def test_a_plan_can_be_static_and_pickled():
    fixed = plan(TANDEM, first, rtol=0.05)
    again = pickle.loads(pickle.dumps(fixed))
    assert again == fixed != plan(TANDEM, first, rtol=0.005) and repr(again) == repr(fixed)
    static = jax.jit(lambda plan: expectation(TANDEM, first, plan, 0), static_argnums=0)
    assert static(again) == pytest.approx(float(expectation(TANDEM, first, fixed, 0)), rel=1e-5)


def test_the_standard_error_does_not_cancel_beside_a_large_mean():
    fixed = plan(TANDEM, first, rtol=0.05)
    errors = [
        expectation(TANDEM, lambda y, c=c: y[0] + c[0], fixed, 0, full_output=True).stderr for c in np.c_[[0, 1e3]]
    ]
    assert errors[1] == pytest.approx(float(errors[0]), rel=0.05)
