"""The derivative of a jump: by smoothing for a sum of events, and by differences for any other."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrbm
from jaxrbm import RBM, Cause, ControlledRBM, InputError, gradient
from jaxrbm.functions.observable import trace
from tests.helpers import assert_covers


def queues(speeds):
    """Independent queues, each of which is exponential at the rate 2 * speed."""
    return RBM(-speeds * jnp.ones(jnp.size(speeds)), jnp.eye(jnp.size(speeds)))


def share_above_one(y):
    return (y > 1).mean()


def assert_slopes(found, truth, rtol):
    assert found.converged, found.reason
    widest = rtol * np.abs(found.gradient).max()
    assert_covers(found.gradient, found.gradient_low, found.gradient_high, truth, widest)


def test_a_shift_change_that_moves_has_its_derivative():
    def day(p):
        return ControlledRBM(lambda y, p, *, t: jnp.where(t < 12 + p[0], 2.0, 1.0) + p[1] / 12, p, [[1.0]])

    found = gradient(day, np.array([0.02, 1.0]), lambda y: y[0], at=24, y0=50)
    assert_slopes(found, [1, 2], 0.02)
    assert found.mode == "differences" and "by differences" in found.notes[-1]


def test_a_brief_pulse_moves_with_the_parameter_if_its_jumps_are_given():
    def pulse(length):
        def drift(y, length, *, t):
            return 100.0 * ((t > 3.1) & (t < 3.1 + length))

        return ControlledRBM(drift, length, [[1.0]], jumps=[3.1, 3.1 + length])

    assert_slopes(gradient(pulse, 0.002, lambda y: y[0], at=20, y0=50), 100, 0.02)


def test_a_threshold_policy_has_its_derivative():
    def mean(threshold):
        """The density is flat up to the threshold, and then falls at the rate 2."""
        return (threshold**2 / 2 + threshold / 2 + 1 / 4) / (threshold + 1 / 2)

    policy = ControlledRBM(lambda y, threshold: -1.0 * (y > threshold), 1.0, [[1.0]])
    found = gradient(lambda threshold: policy.replace(params=threshold), 1.0, lambda y: y[0], rtol=0.1)
    assert_slopes(found, (mean(1 + 1e-6) - mean(1)) / 1e-6, 0.1)


def test_a_rare_tail_has_its_derivative():
    found = gradient(queues, 1.0, lambda y: y[0] > 7, rtol=0.3)
    assert_slopes(found, -14 * np.exp(-14), 0.3)
    assert found.mode == "differences" and found.plan is None


def test_a_continuous_root_is_no_jump():
    def overflow(y):
        is_over = y[0] > 1
        return jnp.where(is_over, jnp.sqrt(jnp.where(is_over, y[0] - 1, 1.0)), 0.0)

    found = gradient(queues, 1.0, overflow, rtol=0.15)
    assert_slopes(found, -2.5 * np.exp(-2) * np.sqrt(np.pi / 8), 0.15)
    assert found.mode == "forward"


def test_a_steep_root_is_left_to_differences():
    def excess(y, threshold):
        return jnp.maximum(y[0] - threshold, 1e-30) ** 0.25

    found = gradient(lambda _: queues(1.0), 1.0, excess, rtol=0.1)
    assert_slopes(found, -2 * np.exp(-2) * math.gamma(1.25) / 2**0.25, 0.1)
    assert found.mode == "differences" and "jump" not in found.notes[-1]
    assert gradient(lambda _: queues(1.0), 1.0, excess, rtol=0.3, mode="forward").cause == Cause.HEAVY_TAIL


def test_an_event_that_smoothing_would_spoil_stays_sharp():
    found = gradient(queues, 1.0, lambda y: jnp.sqrt((y > 1).mean()), rtol=0.15)
    assert_slopes(found, -2 * np.exp(-2), 0.15)
    compared_again = trace(lambda y: jnp.where(jaxrbm.indicator(y[0] - 1) > 0, y[0] - 1, 0), 1, np.dtype("float32"))
    assert compared_again.event_count == 0


def test_a_sum_of_events_is_differentiated_by_many_parameters():
    speeds = np.linspace(0.5, 1, 20)
    found = gradient(queues, speeds, share_above_one, rtol=0.3)
    assert_slopes(found, -2 * np.exp(-2 * speeds) / 20, 0.3)
    assert found.mode == "reverse"
    assert pickle.loads(pickle.dumps(found)).table().rows == found.table().rows


def test_a_plan_and_a_search_take_weighted_indicators():
    def cost(y):
        return jnp.array([1.0, 4.0]) @ jaxrbm.indicator(y - 1)

    plan = jaxrbm.plan(queues(np.ones(2)), cost, rtol=0.01)
    slopes = jax.grad(lambda speeds: jaxrbm.expectation(queues(speeds), cost, plan, 0))(jnp.ones(2))
    np.testing.assert_allclose(slopes, -2 * np.exp(-2) * np.array([1, 4]), rtol=0.1)
    best = jaxrbm.optimize(queues, np.ones(2), cost, budget=2, bounds=(0.2, None), steps=30, rtol=0.03)
    np.testing.assert_allclose(best.params, 1 + np.log(4) / 4 * np.array([-1, 1]), atol=0.08)


def test_many_parameters_are_told_the_cost_of_differences():
    with pytest.raises(InputError, match=r'mode="differences".* 69 times'):
        gradient(queues, np.ones(17), lambda y: jnp.floor(y.sum()))


def test_a_jump_that_the_search_misses_fails_the_check(monkeypatch):
    monkeypatch.setattr("jaxrbm.gradients.guards.refuse_jumps", lambda problem: None)
    found = gradient(queues, 1.0, lambda y: y[0] + jnp.floor(y[0]), rtol=0.05, mode="forward")
    assert found.cause == Cause.DERIVATIVE and np.isinf(found.gradient_high)


def test_a_series_of_parameters_keeps_its_labels():
    found = gradient(lambda p: queues(p["speed"]), pd.Series({"speed": 1.0}), lambda y: y[0], rtol=0.05)
    assert found.gradient_low["speed"] < -0.47 and found.gradient_high["speed"] > -0.53
    assert isinstance(found.gradient, pd.Series)
