import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxrbm
from jaxrbm import RBM, InputError, estimate, first_passage, gradient

RATE, START = 0.3, 0.5
FREE = RBM([-0.5], [[1.0]], lower=-np.inf, steady=False)


def queue(speed):
    return RBM(-speed * jnp.ones(1), [[1.0]], steady=False)


def first(y):
    return y[0]


def work_and_idleness(y, *, pushes):
    return jnp.array([y[0], pushes.lower[0]])


def discounted(speed):
    a = jnp.sqrt(speed**2 + 2 * RATE) - speed
    idleness = jnp.exp(-a * START) / a
    return jnp.array([START / RATE - speed / RATE**2 + idleness / RATE, idleness])


def assert_near(value, low, high, truth):
    """Within one and a half half-widths, which a true 95% interval misses once in 300."""
    assert np.all(np.abs(value - np.asarray(truth)) <= 0.75 * (high - low)), (value, low, high, truth)


def assert_holds(found, truth, slope=None):
    assert found.converged, found.reason
    assert_near(found.value, found.low, found.high, truth)
    if slope is not None:
        assert_near(found.gradient, found.gradient_low, found.gradient_high, slope)


# Costs along a path.


@pytest.mark.parametrize("speed", [1.0, -0.5])
def test_discounted_work_and_idleness_of_a_stable_and_an_unstable_queue(speed):
    assert_holds(estimate(queue(speed), work_and_idleness, discount=RATE, y0=START, rtol=0.02), discounted(speed))


def test_a_discounted_gradient_and_its_plan():
    found = gradient(queue, 1.0, work_and_idleness, discount=RATE, y0=START, rtol=0.03)
    slopes = jax.jacfwd(discounted)(1.0)
    assert_holds(found, discounted(1.0), slopes)
    plan = pickle.loads(pickle.dumps(found.plan))
    slope = jax.grad(lambda speed: jaxrbm.expectation(queue(speed), work_and_idleness, plan, 1)[0])(1.0)
    assert slope == pytest.approx(float(slopes[0]), rel=0.06)
    with pytest.raises(InputError, match=r"the plan is for discount=0\.3"):
        jaxrbm.expectation(queue(1.0), work_and_idleness, plan, 1, discount=0.4)


@pytest.mark.parametrize("strategy", ["cpu", "gpu"])
def test_integrals_up_to_times_follow_a_price_that_jumps(strategy, monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", strategy)
    times = [2.0, 1.0]
    found = estimate(FREE, lambda y, *, t: (1 + 2 * (t > 1.3)) * y[0], at=times, cumulative=True, discount=RATE, y0=4.0)

    def rate(t):
        return np.exp(-RATE * t) * (1 + 2 * (t > 1.3)) * (4 - t / 2)

    assert_holds(found, [scipy.integrate.quad(rate, 0, time, points=[1.3])[0] for time in times])


def test_a_price_that_ends_at_a_parameter_is_differentiated_by_differences():
    found = gradient(lambda p: FREE, 1.2, lambda y, p, *, t: y[0] * (t < p), at=3.0, cumulative=True, y0=4.0, rtol=0.05)
    assert found.mode == "differences"
    assert_holds(found, 4 * 1.2 - 1.2**2 / 4, 4 - 0.6)


def test_growth_lengthens_the_horizon_and_faster_growth_has_no_bound():
    def growing(growth):
        return jaxrbm.ControlledRBM(lambda y, p: p * y, growth, factor=lambda y, p: 0.1 * y)

    found = estimate(growing(RATE / 2), first, discount=RATE, y0=1.0)
    assert_holds(found, 2 / RATE)
    assert found.settings["horizon"] > 9 / RATE
    infinite = estimate(growing(1.1 * RATE), first, discount=RATE, y0=1.0, rtol=0.1)
    assert not infinite.converged
    assert not np.isfinite(infinite.high)


def test_a_sweep_and_a_checkpoint_of_a_discounted_cost(tmp_path):
    table = jaxrbm.sweep(queue, {"speed": [1.0, 2.0]}, discount=RATE, y0=START, rtol=0.03)
    assert_near(table["value"], table["low"], table["high"], [discounted(speed)[0] for speed in (1.0, 2.0)])
    options = {"y0": START, "rtol": 0.05, "checkpoint": tmp_path / "job"}
    assert estimate(queue(1.0), discount=RATE, **options).value == estimate(queue(1.0), discount=RATE, **options).value
    with pytest.raises(InputError, match="another"):
        estimate(queue(1.0), at=9 / RATE, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"discount": 0.0}, "discount must be"),
        ({"cumulative": True}, "needs at="),
        ({"discount": 0.1, "at": 1.0}, "needs cumulative=True"),
        ({"f": lambda y, *, t: t * y}, "the steady state does not have"),
    ],
)
def test_a_timing_with_no_meaning_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        estimate(jaxrbm.families.one_dimensional(), **options)


# First passage.


def time_to(speed, level):
    return jnp.expm1(2 * speed * level) / (2 * speed**2) - level / speed


def test_mean_times_of_passage_up_and_down():
    levels = np.array([0.5, 1.0])
    assert_holds(first_passage(queue(1.0), first, levels, rtol=0.03), time_to(1.0, levels))
    assert_holds(first_passage(queue(2.0), lambda y: -y[0], 0.0, y0=1.0, rtol=0.03), 0.5)
    assert first_passage(queue(1.0), first, 1.0, y0=2.0).high == 0


@pytest.mark.parametrize("strategy", ["cpu", "gpu"])
def test_the_law_of_a_running_maximum(strategy, monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", strategy)
    times, levels = np.array([[0.5], [2.0]]), np.array([0.5, 1.0])
    below = scipy.stats.norm(scale=np.sqrt(times)).cdf
    exact = below(-levels - times / 2) + np.exp(-levels) * below(-levels + times / 2)
    assert_holds(first_passage(FREE, first, levels, at=times[:, 0], rtol=0.03), exact)


@pytest.mark.parametrize("bend", [jnp.log, lambda y: y**0.25, lambda y: jnp.tanh(100 * y) + 0.1 * y])
def test_a_passage_does_not_depend_on_how_its_score_is_bent(bend):
    """The chance is that of the backward equation on a grid."""
    assert_holds(first_passage(queue(1.0), lambda y: bend(y[0]), float(bend(1.0)), at=2.0, rtol=0.03), 0.5940)


def test_a_level_just_beyond_a_wall_is_never_reached():
    """The chance for the wall itself is a sum over the modes of the interval."""
    found = first_passage(jaxrbm.RBM([0], [[1]], upper=1), first, [1.0, 1.005], at=1.0, rtol=0, atol=0.02)
    odd = 2 * np.arange(10) + 1
    at_the_wall = 1 - np.sum(4 / np.pi * (-1) ** np.arange(10) / odd * np.exp(-((odd * np.pi) ** 2) / 8))
    assert_holds(found, [at_the_wall, 0])
    assert found.value[1] < 1e-6


@pytest.mark.parametrize("domain", [{}, {"domain": jaxrbm.Polyhedron.simplex(2, total=3)}], ids=["orthant", "simplex"])
def test_the_passage_to_a_corner_may_never_come(domain):
    """Two independent queues are never empty together."""
    model = jaxrbm.RBM([-1, -1], np.eye(2), **domain)
    found = first_passage(model, lambda y: -y.sum(), [-0.5, 0.0], y0=1.0, at=2.0, rtol=0, atol=0.2)
    assert "corner" in found.reason
    assert found.low[0] > 0.3
    assert found.low[1] == 0


def test_the_gradient_of_a_passage():
    found = first_passage(lambda p: queue(p), lambda y: -y[0], -0.5, y0=2.5, params=2.0, rtol=0.1)
    assert_holds(found, 1.0, -0.5)


def test_a_passage_that_may_never_come_or_is_too_rare_has_only_a_bound():
    never = first_passage(FREE, first, 1.0)
    assert not never.converged
    assert np.isnan(never.value)
    assert never.low > 100
    assert never.high == np.inf
    rare = first_passage(FREE, first, 9.0, at=2.0)
    assert "too rare" in rare.reason
    assert rare.high < 1e-4


@pytest.mark.parametrize(
    ("score", "message"), [(lambda y: y[0] > 1, "truth value"), (lambda y: jnp.ones(2), "one number")]
)
def test_a_score_must_be_one_number(score, message):
    with pytest.raises(InputError, match=message):
        first_passage(FREE, score, 1.0)


# Functions of the means.


def steady(speed):
    return RBM(-speed * jnp.ones(1), [[1.0]])


def test_a_variance_and_its_gradient():
    def scaled_variance(means, speed):
        return speed * (means["square"] - means["mean"] ** 2)

    found = gradient(steady, 1.0, lambda y: {"mean": y[0], "square": y[0] ** 2}, objective=scaled_variance, rtol=0.04)
    assert_holds(found, 0.25, -0.25)


def test_means_that_vary_together_leave_their_ratio_exact():
    found = estimate(steady(1.0), lambda y: [y[0], 3 * y[0]], objective=lambda means: means[1] / means[0], rtol=1e-3)
    assert_holds(found, 3.0)
    assert found.gaussians < 1e8


@pytest.mark.parametrize(("cumulative", "ratio"), [(False, 1.5), (True, 7 / 3.75)])
def test_an_objective_sees_all_the_times(cumulative, ratio):
    times = [2.0, 1.0] if cumulative else [2.0, 4.0]
    found = estimate(FREE, first, at=times, y0=4.0, cumulative=cumulative, objective=lambda m: m[0] / m[1], rtol=0.02)
    assert_holds(found, ratio)


def test_the_gradient_of_quantiles():
    exact = -np.log([0.5, 0.1]) / 2
    assert_holds(jaxrbm.quantiles(steady, [0.5, 0.9], params=1.0, rtol=0.1), exact, -exact)


def test_a_variance_that_is_small_beside_its_mean():
    found = estimate(
        FREE, lambda y: [y[0], y[0] ** 2], at=[1.0, 2.0], y0=20.0, objective=lambda m: m[:, 1] - m[:, 0] ** 2, rtol=0.03
    )
    assert_holds(found, [1.0, 2.0])
