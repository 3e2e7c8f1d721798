"""Roots of differences, which the CPU compiler of jaxlib 0.12.2 gets wrong beside a large sum."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrbm
from jaxrbm.functions import faulty_roots
from tests.helpers import assert_accurate


def root(y, params=None):
    return jnp.sqrt(5 - 2 * y.sum())


def travelling(drift):
    return jaxrbm.ControlledRBM(lambda y, params: drift(y) * jnp.ones(2), None, np.zeros((2, 2)))


@pytest.mark.parametrize("strategy", ["cpu", "gpu"])
def test_the_mean_of_such_a_root_is_right(strategy, monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", strategy)
    uniform = jaxrbm.RBM([0, 0], np.eye(2), upper=[1, 1])
    exact = (5**2.5 - 2 * 3**2.5 + 1) / 15
    assert_accurate(jaxrbm.estimate(uniform, root, rtol=0.01), exact, 0.01)


def test_paths_follow_such_a_root():
    paths = jaxrbm.simulate(travelling(root), horizon=0.01, step=0.01, paths=8192, y0=0.25)
    np.testing.assert_allclose(paths.Y[:, -1], 0.27, rtol=1e-5)


@pytest.mark.parametrize(
    ("drift", "is_at_risk"),
    [
        (root, True),
        (lambda y: jnp.sqrt(2 * (-(0.5 * y.sum()) + 1) + 0.1), True),
        (lambda y: jax.jit(jax.lax.rsqrt)(jax.jit(lambda y: 5 - 2 * y.sum())(y)[None]), True),
        (lambda y: jnp.sqrt(jnp.maximum(5 - 2 * y.sum(), 0)), False),
        (lambda y: jnp.sqrt(y * (1 - y)) - jnp.linalg.norm(y - 1), False),
    ],
)
def test_under_jit_a_root_at_risk_gets_a_warning(drift, is_at_risk, monkeypatch):
    monkeypatch.setattr(faulty_roots, "are_roots_miscompiled", lambda: True)
    steering = travelling(drift).to_rbm().steering
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        faulty_roots.warn_of_roots(steering)
        assert not caught
        jax.eval_shape(lambda: faulty_roots.warn_of_roots(steering))
    assert len(caught) == is_at_risk


def test_under_jit_paths_are_right_or_warned_of():
    def last_states(drift):
        return jax.jit(lambda y0: jaxrbm.simulate(travelling(drift), horizon=0.01, step=0.01, paths=8192, y0=y0).Y)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxrbm.AccuracyWarning)
        states = last_states(root)(0.25)
    assert np.allclose(states[:, -1], 0.27) or "square root" in str(caught[0].message)
    as_advised = last_states(lambda y: jnp.sqrt(jnp.maximum(5 - 2 * y.sum(), 0)))(0.25)
    np.testing.assert_allclose(as_advised[:, -1], 0.27, rtol=1e-5)
