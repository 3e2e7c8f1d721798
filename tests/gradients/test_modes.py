"""Forward and reverse mode give one answer, and each is chosen where it takes fewer passes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from experiments.support import exact_models
from jaxrbm import RBM, ControlledRBM, InputError, families, gradient
from jaxrbm.execution import division, reverse, runner, walking
from jaxrbm.gradients import planned_derivative
from tests.helpers import assert_covers

TANDEM = families.harrison_tandem()


def tandem(p):
    return RBM([-p[0], 0], p[1] * jnp.eye(2), [[1, 0], [-1, 1]])


def queue(speed):
    return RBM(-speed * jnp.ones(1), jnp.eye(1))


def test_all_the_means_by_few_parameters_take_forward_mode():
    def mean(p):
        return families.symmetric_mean(6, p[0], p[1])

    point = np.array([0.8, -0.02])
    g = gradient(lambda p: families.symmetric(6, p[0], p[1]), point, rtol=0.06)
    assert g.converged and g.mode == g.to_dict()["settings"]["mode"] == "forward"
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, np.asarray(jax.grad(mean)(point)), 0.03)
    assert gradient(tandem, np.ones(2), jnp.sum, rtol=0.3).mode == "reverse"


def test_the_means_at_all_times_by_the_start_the_drift_and_the_variance():
    times, point = [0.3, 1.0, 3.0, 6.0], np.array([1.0, -1.0, 1.0])
    g = gradient(lambda p: RBM(p[1:2], p[2:]), point, lambda y: y[0], at=times, y0=lambda p: p[0], rtol=0.05)
    truth = np.array([exact_models.transient_slopes(time, point) for time in times])
    assert g.converged and g.mode == "forward"
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, truth, 0.055 * np.abs(truth).max(axis=1, keepdims=True))


CASES = {
    "a box, its pushes and f's own parameters": (
        lambda p: tandem(p).replace(upper=p * jnp.array([2, 3])),
        lambda y, p, *, pushes: jnp.array([p[0] * y[0] + pushes.upper[1], y[1] * pushes.lower[0]]),
        {"rtol": 0.5},
    ),
    "a drift": (
        lambda p: ControlledRBM(lambda y, p: -p[0] - p[1] * jnp.tanh(y), p, np.eye(2), [[1, -0.3], [-0.6, 1]]),
        jnp.sum,
        {"rtol": 0.5},
    ),
    "the paper's method": (tandem, jnp.sum, {"method": jaxrbm.RandomizedMLMC(0.2, 0.25, L=2, N=500)}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_two_modes_agree(case):
    build, f, asked = CASES[case]
    forwards, backwards = (gradient(build, np.ones(2), f, mode=mode, **asked) for mode in ("forward", "reverse"))
    assert (forwards.mode, backwards.mode) == ("forward", "reverse")
    for name in ("gradient", "gradient_high"):
        np.testing.assert_allclose(getattr(forwards, name), getattr(backwards, name), rtol=1e-3, atol=1e-4)


def test_a_tape_that_does_not_fit_gives_the_same_gradient(monkeypatch):
    step, calls = walking.Walking.step, []
    monkeypatch.setattr(walking.Walking, "step", lambda *given: calls.append(1) or step(*given))
    monkeypatch.setattr(division, "_MOST_STRETCHES", 2)
    monkeypatch.setattr(division, "_LARGE_CALL_STRETCHES", 2)
    whole = gradient(tandem, np.ones(2), jnp.sum, rtol=0.1)
    once = len(calls)
    for module, name in ((runner, "_CPU_TAPE_BYTES"), (runner, "_LEAST_TAPE_BYTES"), (reverse, "_CHECKPOINT_BYTES")):
        monkeypatch.setattr(module, name, 1)
    monkeypatch.setattr(reverse, "_LEAST_CHECKPOINTS", 2)
    np.testing.assert_array_equal(gradient(tandem, np.ones(2), jnp.sum, rtol=0.1).gradient, whole.gradient)
    assert len(calls) - once > 1.5 * once


def test_a_plan_whose_tape_does_not_fit_gives_the_gradient_of_its_job(monkeypatch):
    def f(y):  # of its own, so that no other test has traced it with the usual tape
        return 2 * y[1] - y[0]

    monkeypatch.setattr(planned_derivative, "_CPU_TAPE_BYTES", 2**19)
    g = gradient(tandem, np.ones(2), f, rtol=0.2, method=jaxrbm.AdaptiveMLMC(iterations=2, levels=3))
    slopes = jax.grad(lambda p: jaxrbm.expectation(tandem(p), f, g.plan, 0))(np.ones(2))
    np.testing.assert_allclose(slopes, g.gradient, rtol=1e-3)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def doubled_by_a_loop(x):
    return jax.lax.while_loop(lambda state: state[0] < 1, lambda state: (state[0] + 1, 2 * state[1]), (0, x))[1]


# With the speed m, E (Y - 1)+^1.5 is exp(-2m) Gamma(2.5) / (2m)^1.5.
@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda y: doubled(y[0]), -1.0),
        (lambda y: jnp.sqrt(jax.nn.relu(y[0] - 1) ** 3), -3.5 * np.exp(-2) * math.gamma(2.5) / 2**1.5),
    ],
    ids=["a custom_vjp", "a root at 0"],
)
def test_reverse_mode_stands_in_where_forward_mode_fails(f, slope):
    g = gradient(queue, 1.0, f, rtol=0.1)
    assert g.mode == "reverse"
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, slope, 0.12 * abs(slope))
    with pytest.raises(InputError, match="custom_vjp|not finite"):
        gradient(queue, 1.0, f, mode="forward")


def test_a_plan_takes_functions_that_have_only_one_mode():
    plan = jaxrbm.plan(queue(1.0), lambda y: 2 * jnp.tile(y, 2), rtol=0.03)

    def value(double):
        return lambda speed: jaxrbm.expectation(queue(speed), lambda y: double(jnp.tile(y, 2)), plan, 0).sum()

    np.testing.assert_allclose(jax.grad(value(doubled))(1.0), -2, rtol=0.03)
    np.testing.assert_allclose(jax.jacfwd(value(doubled_by_a_loop))(1.0), -2, rtol=0.03)


def test_an_unknown_mode_is_refused():
    with pytest.raises(InputError, match="mode must be"):
        gradient(queue, 1.0, mode="backward")


def test_forward_mode_stands_in_where_reverse_mode_fails():
    g = gradient(tandem, np.ones(2), lambda y: doubled_by_a_loop(y[0]), rtol=0.1)
    assert g.mode == "forward"
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, [-1, 1], 0.11)
