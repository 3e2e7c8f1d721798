"""Expectations at finite times, against the exact law in one dimension, Gaussian laws and the steady state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxrbm
from experiments.support.exact_models import transient_mean, transient_slopes, transient_tail
from jaxrbm import RBM, ControlledRBM, InputError, estimate, families, gradient
from tests.helpers import assert_accurate


def first(y):
    return y[0]


def line(point):
    return RBM(point[1:2], point[2] * jnp.eye(1), steady=False)


def shifts(y, rates, *, t):
    return jnp.where(t < 1.3, rates[0], rates[1])


def assert_holds(found, truth):
    """Within the interval, widened by half for the many that are compared."""
    assert found.converged, found.reason
    assert np.all(np.abs(found.gradient - truth) <= 0.75 * (found.gradient_high - found.gradient_low) + 1e-6)


@pytest.mark.parametrize(("start", "drift"), [(0, -1), (0, 0.5), (6, -1)])
def test_means_at_times_in_any_order(start, drift):
    times = [5, 0.002, 0, 0.7, 60, 0.7]
    found = estimate(line(np.array([start, drift, 2.0], np.float32)), first, at=times, y0=start, rtol=0.02)
    assert_accurate(found, [transient_mean(t, start, drift, 2) if t else start for t in times], 0.02)
    assert found.value[3] == found.value[5] and found[60].value == found.value[4]


def test_gradients_by_the_start_the_drift_and_the_variance():
    point, times = np.array([1.5, -0.7, 2.0]), [0.01, 1, 8]
    found = gradient(line, point, first, at=times, y0=lambda point: point[:1], rtol=0.03)
    assert_holds(found, [transient_slopes(time, point) for time in times])


def test_a_probability_and_its_gradient():
    point = np.array([1.0, 0.3, 1.0])
    found = gradient(line, point, lambda y: y[0] > 2, at=2.0, y0=lambda point: point[:1], rtol=0.05)
    moves = 1e-5 * np.eye(3)
    assert_accurate(found, transient_tail(2, 2, *point), 0.05)
    assert_holds(found, [(transient_tail(2, 2, *point + m) - transient_tail(2, 2, *point - m)) / 2e-5 for m in moves])


def test_a_backlog_in_a_tandem_drains_to_the_steady_state():
    found = estimate(families.harrison_tandem(), at=[2, 80], y0=[20, 0], rtol=0.02)
    assert_accurate(found, [[18, transient_mean(2, 0, 0, 1)], [0.5, 0.75]], 0.02)
    assert found.table()["time"].tolist() == [2, 2, 80, 80] and len(found.plot().lines) == 2


def test_a_start_from_a_sample_stays_stationary_and_f_may_be_a_tree(tmp_path):
    model = families.harrison_tandem()
    drawn = jaxrbm.sample(model, 20_000, rtol=0.01)
    found = estimate(model, lambda y: {"both": y, "sum": y.sum()}, at=[0.1, 1], y0=drawn, rtol=0.02)
    np.testing.assert_allclose(found.value["both"], [[0.5, 0.75]] * 2, rtol=0.04)
    np.testing.assert_allclose(found.value["sum"], found.value["both"].sum(axis=1), rtol=1e-4)
    found.to_json(tmp_path / "found.json")
    assert jaxrbm.load(tmp_path / "found.json").table()["output"].tolist() == ["both[0]", "both[1]", "sum"] * 2


@pytest.mark.parametrize("jumps", [[1.3], []])
def test_a_shift_whether_or_not_its_jump_is_stated(jumps):
    """The law at the change of shift is known, and so is the mean from each state there."""
    levels = np.linspace(0, 12, 241)
    masses, middles = -np.diff(transient_tail(levels, 1.3, 0, 1.5, 1)), (levels[1:] + levels[:-1]) / 2
    truth = masses @ [transient_mean(0.9, start, -2, 1) for start in middles]
    model = ControlledRBM(shifts, np.array([1.5, -2.0]), [[1.0]], jumps=jumps)
    assert_accurate(estimate(model, first, at=2.2), truth, 0.01)


def test_a_short_rush_with_patience_far_from_the_face():
    def rush(t):
        return 40 * jnp.exp(-(((t - 9) / 0.05) ** 2))

    model = ControlledRBM(lambda y, rate, *, t: rush(t) - rate * (y - 20), 0.5, [[1.0]])
    truth = scipy.integrate.quad(lambda t: rush(t) * np.exp(-0.5 * (10 - t)), 8.5, 9.5, epsrel=1e-5)[0]
    assert_accurate(estimate(model, lambda y: y[0] - 20, at=10, y0=20), truth, 0.01)


def test_the_gradient_by_each_shift_and_the_refusal_by_paths_of_one_that_moves():
    def build(rates):
        return ControlledRBM(shifts, rates, [[0.01]])

    assert_holds(gradient(build, np.array([1.5, -2.0]), first, at=2.0, y0=5), [1.3, 0.7])
    moving = ControlledRBM(lambda y, end, *, t: jnp.where(t < end, 1.0, -1.0), 1.0, [[1.0]])
    with pytest.raises(InputError, match="moves with the parameters"):
        gradient(moving, first, at=2.0, mode="reverse")


def test_a_plan_is_differentiated_by_its_start():
    point = np.array([1.0, -0.5, 1.0], np.float32)
    fixed = jaxrbm.plan(line(point), first, at=[0.5, 2], y0=1.0, rtol=0.01)

    def means(point):
        return jaxrbm.expectation(line(point), first, fixed, jax.random.key(0), at=[0.5, 2], y0=point[:1])

    truth = [transient_slopes(time, point.astype(float)) for time in (0.5, 2)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(means))(point), truth, atol=0.02)
    assert jaxrbm.expectation(line(point), first, fixed, 0, full_output=True).in_reach
    with pytest.raises(InputError, match="plan is for at="):
        jaxrbm.expectation(line(point), first, fixed, 0, at=[0.5, 3])


def test_checkpoints_and_sweeps_know_their_times(tmp_path):
    options = {"y0": 1.0, "rtol": 0.03, "checkpoint": tmp_path / "job"}
    model = families.one_dimensional(-1.0)
    assert estimate(model, first, at=1, **options).value == estimate(model, first, at=1, **options).value
    for other in ({"at": 2}, {"at": 1, "y0": 2.0}):
        with pytest.raises(InputError, match="another"):
            estimate(model, first, **options | other)
    table = jaxrbm.sweep(lambda drift: RBM([drift], [[1.0]], steady=False), {"drift": [-1, 1]}, at=[1, 3], rtol=0.02)
    assert table["at"].tolist() == [1, 3, 1, 3]
    np.testing.assert_allclose(table["value"], [transient_mean(t, 0, m, 1) for m in (-1, 1) for t in (1, 3)], rtol=0.03)


def test_each_simulated_path_has_its_own_start_and_the_drift_its_time():
    model = ControlledRBM(shifts, np.array([1.0, -1.0]), [[0.0]])
    paths = jaxrbm.simulate(model, horizon=2, step=0.1, y0=[[3.0], [5.0]])
    np.testing.assert_allclose(paths.Y[:, [0, 13, 20], 0], [[3, 4.3, 3.6], [5, 6.3, 5.6]], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": -1}, "time -1"),
        ({"at": [1, np.nan]}, "time nan"),
        ({"at": []}, "is empty"),
        ({"at": 1, "y0": [[1.0], [-2.0]]}, r"y0\[1, 0\] is -2"),
        ({"at": 1, "y0": 4}, "above its upper bound of 3"),
        ({"y0": 1}, "without at="),
        ({"at": 1, "method": jaxrbm.RandomizedMLMC(0.1, 0.5)}, "paper's method"),
    ],
)
def test_bad_times_and_starts(options, message):
    with pytest.raises(InputError, match=message):
        estimate(RBM([1.0], [[1.0]], upper=3), **options)


@pytest.mark.parametrize("model", [ControlledRBM(shifts, np.ones(2), [[1.0]]), RBM([1.0], [[1.0]], steady=False)])
def test_a_steady_state_that_there_is_not_points_to_at(model):
    for ask in (estimate, jaxrbm.plan, jaxrbm.moments, lambda model: jaxrbm.sample(model, 10)):
        with pytest.raises(InputError, match="at=times"):
            ask(model)


@pytest.mark.parametrize("ask", [jaxrbm.analyze, jaxrbm.sensitivity, jaxrbm.moments, jaxrbm.histogram])
def test_what_rests_on_steady_formulas_refuses_times(ask):
    with pytest.raises(InputError, match="is about the steady state"):
        ask(jaxrbm.Network(0.5, 1.0), at=1.0)
