"""Estimates whose truth hangs on something that a look at a few points or paths would miss."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from experiments.support.exact_models import transient_mean
from jaxrbm import RBM, Cause, ControlledRBM, InputError, estimate
from jaxrbm.estimators.controller import tuning
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.timing import AtTimes
from jaxrbm.paths import strata
from tests.helpers import assert_accurate

QUEUE = RBM([-1.0], [[1.0]])  # exponential at the rate 2


def test_a_backlog_without_noise_drains_and_is_not_lost():
    tanks = RBM([-1.0, -1.0], np.diag([1.0, 0.0]))
    found = estimate(tanks, lambda y: y[1], at=[0, 0.5, 2, 6], y0=[1, 5], rtol=0.03, atol=0.01)
    np.testing.assert_allclose(found.value, [5, 4.5, 3, 0], atol=0.01)


def test_one_far_start_among_thousands_counts():
    starts = np.ones((3000, 1))
    starts[0] = 1500
    truth = (2999 * transient_mean(1, 1, -1, 1) + 1499) / 3000
    assert_accurate(estimate(QUEUE, at=1, y0=starts, rtol=0.05), truth, 0.05)


@given(st.integers(2, 300), st.integers(0, 2**32 - 1))
def test_a_round_of_paths_has_every_start_twice(states, seed):
    indices = np.arange(2 * states, dtype=np.uint32)
    keys = strata.path_keys(np.array([[seed], [1]], np.uint32), indices, np.zeros(1, np.uint32), states)
    assert (np.bincount(keys[0] % states) == 2).all()


def test_only_an_affine_average_may_rest_on_few_paths():
    wide = RBM(-np.ones(4000), scipy.sparse.eye_array(4000))
    assert pose(wide, lambda y: 3 * y.mean() - y[0] + 1, 0).is_affine
    assert not pose(wide, lambda y: y.mean() + 10 * jnp.maximum(y[0] - 2.5, 0), 0).is_affine


def test_steps_that_round_off_loses_are_in_the_interval():
    backlog = estimate(RBM([-2.0], [[4e-4]]), at=0.25, y0=2000.0)
    assert backlog.low <= 1999.5 <= backlog.high
    change = estimate(QUEUE, lambda y: y[0] - 3e7, at=1.0, y0=3e7, atol=0.02)
    assert change.cause == Cause.ROUND_OFF and change.low <= -1 <= change.high


def test_a_cycle_in_step_with_the_search_is_followed():
    days = ControlledRBM(lambda y, _, *, t: 3 * jnp.sin(2 * jnp.pi * t) - 1, None, [[1.0]])
    scales = pose(days.to_rbm(), None, 0, timing=AtTimes(np.array(2048.0), np.zeros((1, 1)))).scales
    assert not scales.jumps and scales.longest_step < 0.25


def test_very_many_times_give_what_a_few_do():
    times = np.linspace(0.05, 4, 70)[::-1]
    model = RBM([-1.0, -0.5], np.eye(2))
    found = estimate(model, lambda y: {"first": y[0], "both": y}, at=times, rtol=0.1)
    truth = np.array([[transient_mean(time, 0, drift, 1) for drift in (-1, -0.5)] for time in times])
    assert found.converged
    np.testing.assert_allclose(found.value["both"], truth, rtol=0.15)
    np.testing.assert_allclose(found.value["first"], found.value["both"][:, 0], rtol=1e-5)
    slopes = jaxrbm.gradient(lambda d: RBM(d[None], [[1.0]]), -1.0, jnp.sum, at=times, rtol=0.2)
    truth = [(transient_mean(time, 0, -1 + 1e-5, 1) - transient_mean(time, 0, -1, 1)) / 1e-5 for time in times]
    np.testing.assert_allclose(slopes.gradient, truth, rtol=0.3)


def test_the_intervals_of_a_skewed_f_hold():
    results = [estimate(QUEUE, lambda y: jnp.exp(0.8 * y[0]), rtol=0.05, seed=seed) for seed in range(100)]
    assert all(result.converged for result in results)
    assert sum(result.low <= 2 / 1.2 <= result.high for result in results) >= 91  # 95% fails this once in 35


def test_an_infinite_variance_is_named(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING", tuning.Tuning(search_work=2e7))
    found = estimate(QUEUE, lambda y: jnp.exp(1.8 * y[0]), rtol=0.5)
    assert found.cause == Cause.HEAVY_TAIL and "few samples" in found.reason


def test_a_rare_event_that_weighs_much_is_not_left_out(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING", tuning.Tuning(search_work=2e6))

    def cost(y):
        return y[0] + 1e9 * jaxrbm.indicator(y[0] - 11)

    found = estimate(QUEUE, cost, rtol=0.05)
    assert found.cause == Cause.NEVER_VARIED and found.low < 0.5 + 1e9 * math.exp(-22) < found.high
    slope = jaxrbm.gradient(lambda drift: RBM(drift[None], [[1.0]]), -1.0, cost, rtol=0.05)
    assert not slope.converged and slope.gradient_low < 0.5 + 22e9 * math.exp(-22) < slope.gradient_high


def test_a_tail_under_a_linear_drift_is_reached(capsys):
    spring = ControlledRBM(lambda y, _: -y, None, [[2.0]])
    found = jaxrbm.tail_probability(spring, 6.0, rtol=0.2, progress=True)
    assert_accurate(found, 2 * scipy.stats.norm.sf(6), 0.2)
    assert found.gaussians < 2e8
    assert "no forecast yet" in capsys.readouterr().err


def test_a_time_with_a_default_is_the_time():
    def drift(y, params, *, t=0.0):
        return 2 * jnp.sin(t)

    found = estimate(ControlledRBM(drift, None, [[1.0]]), at=2.0, y0=20, rtol=0.01)
    assert_accurate(found, 20 + 2 * (1 - math.cos(2)), 0.01)


def test_a_slip_in_a_signature_shows_the_forms():
    with pytest.warns(jaxrbm.InputWarning, match="is not given the time"):
        estimate(QUEUE, lambda y, t: t * y[0], params=1.0, at=1.0, rtol=0.3)
    for drift in (lambda y, t: t - y, lambda y, _, *, time=0.0: time - y):
        with pytest.warns(jaxrbm.InputWarning, match="is not given the time"):
            ControlledRBM(drift, 0.0, [[1.0]]).to_rbm(timed=True)
    with pytest.raises(InputError, match="needs params="):
        estimate(QUEUE, lambda y, net: y[0])
    for drift in (lambda y: -y, lambda t, y, args: -y):
        with pytest.raises(InputError, match=r"drift\(y, params, \*, t\)"):
            ControlledRBM(drift, None, [[1.0]])
    with pytest.raises(InputError, match=r"Each takes \(y, params\)"):
        ControlledRBM(lambda y, _: -y, None, factor=lambda t: t)
