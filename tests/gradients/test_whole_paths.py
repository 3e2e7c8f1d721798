"""Both modes of a plan's derivative, against differences of whole paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm import RBM, AdaptiveMLMC, ControlledRBM
from tests.helpers import float64


def skewed(p, **box):
    return RBM([-p[0], -0.2], p[1] * jnp.array([[1, 0.3], [0.3, 2]]), [[p[2], -0.3], [-0.6, 1]], **box)


def steered(p):
    return ControlledRBM(lambda y, p: -p[0] - p[1] * jnp.tanh(y[::-1] - 1) / 3, p, p[2] * jnp.eye(2))


# Each case is build, f and what else the plan takes.
CASES = {
    "every matrix": (skewed, lambda y: y[0] * y[1], {}),
    "a box and its pushes": (
        lambda p: skewed(p, upper=jnp.array([2, 3]) * p[0]),
        lambda y, *, pushes: jnp.array([pushes.upper[1] + y[0], y[1] * pushes.lower[0]]),
        {},
    ),
    "a drift at finite times": (steered, None, {"at": [0.0, 0.5, 2.0], "y0": [2.0, 0.5]}),
}


@pytest.mark.filterwarnings("ignore::jaxrbm.AccuracyWarning")
@pytest.mark.parametrize("case", CASES)
def test_both_modes_of_a_plan_are_the_differences_of_its_value(case):
    """One level has no coupling, whose noise moves with the parameters, so the value on one key is differentiable."""
    build, f, when = CASES[case]
    with float64():
        point = jnp.ones(3)
        plan = jaxrbm.plan(build(point), f, rtol=0.5, method=AdaptiveMLMC(levels=1, iterations=24), **when)

        @jax.jit
        def value(p):
            start = {"y0": jnp.array(when["y0"]) * p[2]} if when else {}
            return jaxrbm.expectation(build(p), f, plan, 0, **start)

        differences = np.stack([(value(point + move) - value(point - move)) / 2e-8 for move in 1e-8 * np.eye(3)], -1)
        for jacobian in (jax.jacfwd, jax.jacrev):
            np.testing.assert_allclose(jacobian(value)(point), differences, rtol=1e-4, atol=1e-5)
