"""A plan says when a model has left its reach, by one rule for its flag and its warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxrbm
from jaxrbm import RBM, ControlledRBM, expectation


def test_a_brief_rush_is_out_of_reach_and_invalid_numbers_give_nan():
    def rush(height, width, variance):
        def drift(y, params, *, t):
            return -0.2 + height * jnp.exp(-(((t - 8.13) / width) ** 2))

        return ControlledRBM(drift, None, variance * jnp.ones((1, 1)))

    plan = jaxrbm.plan(rush(0.0, 1.0, 1.0), jnp.sum, at=10.0, rtol=0.05)

    @jax.jit
    def judged(height=0.0, width=1.0, variance=1.0, start=0.0):
        return expectation(rush(height, width, variance), jnp.sum, plan, 0, y0=start, full_output=True)

    assert judged(0.3, 1.0, 1.0, 0.0).in_reach
    assert not judged(200.0, 0.005, 1.0, 0.0).in_reach
    for invalid in (judged(0.0, 1.0, -1.0, 0.0), judged(0.0, 1.0, 1.0, -1.0)):
        assert np.isnan(invalid.value) and not invalid.in_reach


def test_the_warning_and_the_flag_agree():
    reflection = np.array([[1, 0], [-0.7, 1]])

    def tandem(margins, correlation):
        return RBM(-reflection @ margins, [[1, correlation], [correlation, 1]], reflection)

    plan = jaxrbm.plan(tandem(np.ones(2), 0.0), jnp.sum, rtol=0.1)
    generator = np.random.default_rng(0)
    flags = []
    for _ in range(20):
        model = tandem(np.exp(generator.uniform(-0.5, 0.5, 2)), generator.uniform(-0.9, 0.9))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            flags.append(bool(expectation(model, jnp.sum, plan, 0, full_output=True).in_reach))
        assert flags[-1] == (not caught)
    assert 3 < sum(flags) < 17


def test_a_constant_in_f_leaves_the_standard_error_alone():
    model = jaxrbm.families.one_dimensional()
    plan = jaxrbm.plan(model, jnp.sum, rtol=0.05)
    plain, shifted = (expectation(model, lambda y, c=c: y[0] + c, plan, 0, full_output=True) for c in (0.0, 1000.0))
    np.testing.assert_allclose(shifted.stderr, plain.stderr, rtol=0.05)


def test_an_event_is_smoothed_in_the_unit_of_its_present_score():
    model = RBM([-1.0], [[1.0]])
    plan = jaxrbm.plan(model, lambda y: y[0] > 1, rtol=0.03)
    judged = jax.jit(lambda unit, level: expectation(model, lambda y: unit * y[0] > level, plan, 0, full_output=True))
    for unit in (0.01, 1.0, 100.0):
        np.testing.assert_allclose(judged(unit, unit).value, np.exp(-2), rtol=0.05)
    assert judged(1.0, 1.0).in_reach and not judged(1.0, 0.0).in_reach
