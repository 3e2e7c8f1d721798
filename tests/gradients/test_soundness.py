"""Derivatives that paths could get wrong are right, or are refused by name."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrbm
from experiments import random_gradients
from jaxrbm import RBM, ControlledRBM, InputError, estimate, expectation, gradient, optimize
from tests.helpers import assert_accurate, assert_covers, finish, start


def queue(speed, variance=1.0):
    return RBM(-speed * jnp.ones(1), variance * jnp.eye(1))


def first(y):
    return y[0]


@pytest.fixture(scope="module")
def plan():
    return jaxrbm.plan(queue(1.0), first, rtol=0.03)


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_random_gradient_holds_its_exact_value(seed):
    found = random_gradients.trial(seed, rtol=0.1)
    assert found["converged"] and found["errors"].max() < 1.8


def test_a_push_is_weighed_by_the_state_on_its_face():
    box = RBM([0.0], [[2.0]], upper=2.0)
    assert_accurate(estimate(box, lambda y, *, pushes: y[0] ** 2 * pushes.upper[0], rtol=0.02), 2.0, 0.02)
    both = [[1, -0.5], [-0.5, 1]]
    assert_accurate(
        estimate(RBM([-1, -1], both, both), lambda y, *, pushes: y[1] * pushes.lower[0], rtol=0.02), 0.5, 0.02
    )


def test_an_event_near_a_face_is_right_and_paths_refuse_one_on_it():
    g = gradient(lambda p: queue(p[0]), np.array([1.0, 0.01]), lambda y, p: y[0] > p[1], rtol=0.1)
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, -2 * np.exp(-0.02) * np.array([0.01, 1]), 0.22)
    for event in (lambda y: y[0] > 0, lambda y: jnp.minimum(y[0], 1) >= 1):
        with pytest.raises(InputError, match="face"):
            gradient(queue, 1.0, event, mode="forward")


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_are_refused(outer, inner, plan):
    for value in (
        lambda speed: expectation(queue(speed), first, plan, 0),
        lambda speed: jaxrbm.simulate(queue(speed), horizon=1, step=0.5).Y.sum(),
    ):
        with pytest.raises(InputError, match="second derivatives"):
            jax.eval_shape(outer(jax.jit(inner(value))), 1.0)


def test_a_jump_that_the_plan_never_saw(plan):
    with pytest.raises(InputError, match="jump"):
        jax.jvp(lambda m: expectation(queue(m), lambda y: y[0] + 5 * (y[0] > 1), plan, 0), (1.0,), (1.0,))
    slope = jax.jit(jax.grad(lambda t, step: expectation(queue(1.0), lambda y: y[0] + step * (y[0] > t), plan, 0)))
    assert np.isnan(slope(1.0, 5.0)) and slope(1.0, 0.0) == 0


def test_a_hidden_dependence_fails_the_gradients_own_check():
    g = gradient(queue, 1.0, lambda y: y[0] + jax.lax.stop_gradient(y[0]), rtol=0.05)
    assert not g.converged and "central difference" in g.reason and np.isinf(g.gradient_high)


def test_full_output_is_data(plan):
    found = jax.jit(jax.vmap(lambda m, key: expectation(queue(m), first, plan, key, full_output=True)))
    speeds, keys = np.r_[np.full(40, 1.2), 0.4, 3, -1], jax.random.split(jax.random.key(0), 43)
    value, stderr, in_reach = map(np.asarray, found(speeds, keys))
    assert in_reach.tolist() == [True] * 40 + [False] * 3
    assert np.std(value[:40]) == pytest.approx(np.mean(stderr[:40]), rel=0.35)
    assert np.mean(value[:40]) == pytest.approx(0.5 / 1.2, rel=0.005)


def test_a_plans_control_variates_follow_the_scale_of_another_f(plan):
    assert expectation(queue(1.0), lambda y: -1e-3 * y[0], plan, 0) == pytest.approx(-5e-4, rel=0.02)


SHARDED = """
import json, jax, jax.numpy as jnp, numpy as np, jaxrbm
from jax.sharding import Mesh, PartitionSpec as P
def build(m):
    return jaxrbm.RBM(m[0] * jnp.array([-1.0, 0]), np.eye(2), [[1, 0], [-1, 1]])
def both(m):
    mean = jaxrbm.expectation(build(m), lambda y: jnp.clip(y[0], 0, 99) + 1, plan, 0)
    return (mean + 0 * jaxrbm.simulate(build(m), horizon=1, step=0.5).Y.sum())[None]
plan = jaxrbm.plan(build([1.0]), lambda y: y[0], rtol=0.03)
spread = jax.shard_map(both, mesh=Mesh(np.array(jax.devices()), ("i",)), in_specs=P("i"), out_specs=P("i"))
print(json.dumps(jax.jit(jax.grad(lambda m: spread(m).sum()))(jnp.array([1.0, 1.25])).tolist()))
"""


def test_inside_a_shard_map():
    slopes = json.loads(finish(start("-c", SHARDED, XLA_FLAGS="--xla_force_host_platform_device_count=2")))
    np.testing.assert_allclose(slopes, [-0.5, -0.32], rtol=0.05)


def test_what_is_no_number_in_the_parameters_is_static():
    params = {"speed": 1.0, "shape": jnp.tanh, "name": "slow", "station": np.array([0]), "on": True}
    model = ControlledRBM(lambda y, p: -p["speed"] + 0 * p["shape"](y[p["station"]]), params, covariance=[[1.0]])
    g = gradient(lambda p: model.replace(params=p), params, lambda y, p: y[0] * len(p["name"]), rtol=0.05)
    assert g.gradient["speed"] == pytest.approx(-2, rel=0.07) and g.gradient["shape"] is None
    assert optimize(model, first, steps=2, rtol=0.1).params["shape"] is jnp.tanh


@pytest.mark.parametrize(
    ("drift", "potential"),
    [
        (lambda y, _: 2 / (y + 1e-6) - 1, lambda y: 2 * np.log(y) - y),
        (lambda y, _: 6 * jnp.cos(12 * y) - 1, lambda y: np.sin(12 * y) / 2 - y),
    ],
    ids=["steep", "rippled"],
)
def test_a_rough_drift_that_is_stable_gets_its_step(drift, potential):
    y = np.linspace(1e-9, 30, 300_001)
    found = estimate(ControlledRBM(drift, covariance=[[1.0]]), first, rtol=0.05)
    assert_accurate(found, np.average(y, weights=np.exp(2 * potential(y))), 0.05)


@pytest.mark.parametrize("reflection", [[[1, 0.9], [-0.9, 1]], [[1, 0], [0.9, 1]], [[1, -0.5], [-0.9, 1]]])
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_model_is_accepted_in_any_units(reflection, unit):
    units = np.diag([1 / unit, unit])
    assert RBM(-units @ reflection @ [1, 2.0], units @ units, units @ reflection).assumptions().margins.min() > 0


def test_the_checkpoint_of_another_gradient_is_refused(tmp_path):
    asked = {"rtol": 0.1, "checkpoint": tmp_path / "work"}
    gradient(queue, 1.0, first, **asked)
    with pytest.raises(InputError, match="another gradient"):
        gradient(lambda x: queue(x**2), 1.0, first, **asked)


def test_the_checkpoint_of_another_search_is_refused(tmp_path):
    def search(rate):
        asked = {"optimizer": optax.adam(rate), "steps": 2, "rtol": 0.05, "checkpoint": tmp_path / "work"}
        return optimize(queue, 1.0, lambda y, m: y[0] + m / 8, **asked)

    search(0.1)
    with pytest.raises(InputError, match="another optimization"):
        search(0.2)


def test_a_search_that_overshoots_steps_back():
    model = ControlledRBM(lambda y, speed: -speed + 0 * y, 2.0, covariance=[[1.0]])
    found = optimize(model, lambda y, speed: y[0] + speed / 2, optimizer=optax.sgd(8.0), steps=12, rtol=0.05)
    assert found.trajectory.min() < 0 and "overshot" in " ".join(found.notes) and found.final.converged
    assert found.value == pytest.approx(1, rel=0.08)
