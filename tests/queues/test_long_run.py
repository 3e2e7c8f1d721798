"""A network's functions of the state: those that map means, and the chance of a long wait."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import InputError, Network, Shop

LINE = Network({"a": 0.6}, {"a": 1.0, "b": 2.5, "c": 3.0}, {"a": "b", "b": "c"}, servers={"b": 2, "c": np.inf})
SHOP = Shop(products=[{"name": "x", "arrival_rate": 0.5, "steps": [{"station": "a", "mean_service_time": 1.0}]}])


@pytest.mark.parametrize("f", [LINE.number_in_system, jax.jit(LINE.sojourn_time), lambda y: LINE.wait_exceeds(y, 1.0)])
def test_they_are_refused_at_finite_times(f):
    f(jnp.ones(3))  # so that a jitted one is not traced again
    with pytest.raises(InputError, match="only in the long run"):
        jaxrbm.estimate(LINE, f, at=[0.5, 2])


@pytest.mark.parametrize(
    ("model", "f"),
    [
        (LINE, lambda y: LINE.waiting_time(y)[0] > 2),
        (LINE, lambda y: jaxrbm.indicator(LINE.sojourn_time(y) - 9) + y[0]),
        (SHOP, lambda y: jnp.where(2 * SHOP.flow_time(y) < 3, 1.0, 0.0)),
    ],
)
def test_a_map_of_means_is_refused_inside_an_event(model, f):
    with pytest.raises(InputError, match="wait_exceeds"):
        jaxrbm.estimate(model, f)
    with pytest.raises(InputError, match="wait_exceeds"):
        jaxrbm.gradient(model, f)


def test_a_curved_function_of_one_is_questioned():
    with pytest.warns(jaxrbm.InputWarning, match="not linear in the waits"):
        jaxrbm.estimate(LINE, lambda y: LINE.waiting_time(y)[0] ** 2, rtol=0.3)


@pytest.mark.filterwarnings("error")
def test_the_chance_of_a_long_wait_is_erlangs_beside_a_mean():
    def f(y):
        return jnp.stack([LINE.wait_exceeds(y, np.array([2.0, 0.0, 1.0])), LINE.waiting_time(y)])

    erlang_c = 2 * 0.75**2 / (1 + 0.75)
    truth = [[0.6 * np.exp(-0.4 * 2), erlang_c, 0], [1.5, erlang_c / (0.8 - 0.6), 0]]
    np.testing.assert_allclose(jaxrbm.estimate(LINE, f, rtol=0.02, atol=1e-3).value, truth, rtol=0.03)


def test_the_chance_of_a_long_wait_has_a_gradient():
    def build(p):
        return Network(p["rate"], 1.0)

    found = jaxrbm.gradient(build, {"rate": 0.7, "t": 4.0}, lambda y, p: build(p).wait_exceeds(y, p["t"])[0], rtol=0.04)
    chance = 0.7 * np.exp(-0.3 * 4)
    np.testing.assert_allclose(
        [found.gradient["rate"], found.gradient["t"]], [chance * (1 / 0.7 + 4), -0.3 * chance], 0.06
    )


@pytest.mark.parametrize(("t", "message"), [(-1.0, "at least 0"), ([1, 2], "each of the 3"), ("2 min", "have a unit")])
def test_a_bad_time_is_refused(t, message):
    with pytest.raises(InputError, match=message):
        LINE.wait_exceeds(np.ones(3), t)
