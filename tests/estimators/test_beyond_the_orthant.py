"""Reflections of both signs, boxes, and drifts that depend on the state."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrbm
from experiments.support import bounded_models as exact
from jaxrbm import RBM, ControlledRBM, InputError, families
from tests.helpers import assert_accurate, assert_covers


def both_signs(lift):
    reflection = jnp.array([[1, lift, 0], [-0.8, 1, 0.3], [0.2, -0.6, 1]])
    return families.skew_symmetric(jnp.array([-1.4, -0.5, -0.6]), np.ones(3), reflection)


def both_signs_means(lift):
    return 0.5 / np.linalg.solve([[1, lift, 0], [-0.8, 1, 0.3], [0.2, -0.6, 1]], [1.4, 0.5, 0.6])


def test_a_reflection_of_both_signs():
    result = jaxrbm.estimate(both_signs(0.4), rtol=0.02)
    assert_accurate(result, both_signs_means(0.4), 0.02)
    assert "(a P-matrix)" in result.notes[0]


def test_its_gradient():
    g = jaxrbm.gradient(both_signs, 0.4, lambda y: y[0], rtol=0.08)
    truth = (both_signs_means(0.4001) - both_signs_means(0.3999))[0] / 2e-4
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, truth, 0.09 * truth)


@pytest.mark.parametrize("plan", ["cpu", "gpu"])
def test_iterations_that_would_overshoot_are_damped(plan, monkeypatch):
    """While all three faces push, a whole update multiplies the error. The model is skew-symmetric."""
    monkeypatch.setenv("JAXRBM_PLAN", plan)
    reflection = np.eye(3) + 1.2 * (np.roll(np.eye(3), 1, axis=1) - np.roll(np.eye(3), -1, axis=1))
    model = RBM(-reflection @ np.ones(3), np.eye(3), reflection)
    assert_accurate(jaxrbm.estimate(model, rtol=0.05), np.full(3, 0.5), 0.05)


def test_a_model_that_passes_the_tests_and_is_unstable_does_not_converge():
    """Bernard and El Kharroubi's paths spiral outward, though R is completely-S and R^-1 mu < 0."""
    result = jaxrbm.estimate(RBM(-np.ones(3), np.eye(3), [[1, 3, 0], [0, 1, 3], [3, 0, 1]]), rtol=0.05)
    assert not result.converged and np.isinf(result.high).all()
    assert "do not settle" in result.reason or "do not converge" in result.reason


def test_dai_and_harrisons_means_and_pushes():
    model, truth = exact.dai_harrison(2.0)
    assert_accurate(jaxrbm.estimate(model, rtol=0.01), truth[0], 0.01)
    assert_accurate(jaxrbm.push_rates(model, rtol=0.02), truth[1:], 0.02, 3e-4)


def test_a_box_that_is_open_on_one_side():
    model = RBM([0.5, -1], np.eye(2), upper=[2, np.inf])
    assert_accurate(jaxrbm.estimate(model), [exact.truncated_mean(1, 2), 0.5], 0.01)


def test_a_gradient_by_the_bound_and_of_the_loss():
    def loss(bound):
        return 0.5 / np.expm1(bound)

    def f(y, *, pushes):
        return jnp.stack([y[0], pushes.upper[0]])

    g = jaxrbm.gradient(lambda bound: RBM([-0.5], [[1.0]], upper=bound), 1.0, f, rtol=0.05)
    truth = [(function(1.0001) - function(0.9999)) / 2e-4 for function in (lambda b: exact.truncated_mean(-1, b), loss)]
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, truth, 0.06 * np.abs(truth))


@pytest.mark.parametrize("case", [exact.abandonment, exact.threshold_drift])
def test_a_drift_that_depends_on_the_state(case):
    model, truth = case()
    assert_accurate(jaxrbm.estimate(model, rtol=0.02), truth, 0.02)


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_a_drift_that_never_settles_says_so(slope):
    result = jaxrbm.estimate(ControlledRBM(lambda y, a: 0.1 + a * y, slope, [[1.0]]))
    assert not result.converged and np.isinf(result.high[0]) and ("settle" in result.reason or "blow" in result.reason)


def test_a_box_that_could_balance_and_does_not_says_so():
    """The first coordinate is too seldom idle to cancel the second's drift."""
    result = jaxrbm.estimate(RBM([1, 1], np.eye(2), [[1, 0], [-1, 1]], upper=[1, np.inf]))
    assert not result.converged and np.isinf(result.high).all() and "do not settle" in result.reason


def test_paths_refuse_the_gradient_of_a_drift_with_a_jump():
    with pytest.raises(InputError, match="jump"):
        jaxrbm.gradient(exact.threshold_drift()[0], jnp.sum, mode="reverse")


def test_optimize_learns_a_speed():
    """The cost 2 E Y + speed is 1 / speed + speed."""
    model = ControlledRBM(lambda y, speed: -speed + 0 * y, 2.0, [[1.0]])
    found = jaxrbm.optimize(model, lambda y, speed: 2 * y[0] + speed, optimizer=optax.sgd(0.3), steps=12)
    assert found.params == pytest.approx(1, abs=0.08)
    assert_accurate(found.final, 1 / found.params + found.params, 0.01)


def test_a_double_well_settles_although_it_is_steep_far_out():
    model, truth = exact.double_well()
    assert_accurate(jaxrbm.estimate(model, rtol=0.03), truth, 0.03)
