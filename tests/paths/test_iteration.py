"""Ordered iterations against the exact solver, in each form that they take."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import Sparse, solve_lcp_exact
from jaxrbm.paths.iteration import Ordered
from jaxrbm.paths.lcp import Step, reflect
from jaxrbm.paths.loops import StaticLoops, TracedLoops
from jaxrbm.paths.order import flow_tour, order_of


def pushes(spill, x, count, loops=None):
    order = order_of(spill, flow_tour(spill))
    step = Step(np.zeros((len(x), 1), np.float32), x[:, None])
    return reflect(loops or TracedLoops(), Ordered.of(jax.tree.map(jax.numpy.asarray, spill), order), step, count).push[
        :, 0
    ]


@given(st.integers(0, 10**6), st.sampled_from([7, 30]))
def test_one_iteration_solves_a_network_without_feedback_in_any_numbering(seed, d):
    generator = np.random.default_rng(seed)
    forward = np.tril(generator.random((d, d)), -1) * (generator.random((d, d)) < 0.7) / d + np.eye(d, k=-1) / 2
    shuffled = generator.permutation(d)
    spill, x = np.float32(forward[shuffled][:, shuffled]), np.float32(generator.normal(size=d) - 0.5)
    np.testing.assert_allclose(pushes(spill, x, 1), solve_lcp_exact(np.eye(d) - spill, x).push, atol=1e-5)


@pytest.mark.parametrize(
    ("d", "sparse", "loops"),
    [(5, False, StaticLoops(32)), (5, False, None), (20, False, None), (20, True, StaticLoops(32)), (130, True, None)],
)
def test_values_and_derivatives_with_feedback(d, sparse, loops):
    generator = np.random.default_rng(d)
    dense = np.float32(0.5 * np.roll(np.eye(d), 1, axis=0) + 0.3 * np.roll(np.eye(d), -2, axis=0))
    spill = Sparse.from_scipy(scipy.sparse.csr_array(dense)) if sparse else dense
    x, direction = np.float32(generator.normal(size=(2, d)) - 0.3)

    def exact(t):
        return solve_lcp_exact(np.eye(d) - dense, x + t * direction.astype(float)).push.sum()

    def ours(t):
        return pushes(spill, x + t * direction, 30, loops).sum()

    slope = (exact(1e-6) - exact(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.value_and_grad(ours)(0.0), [exact(0), slope], rtol=2e-3)
    np.testing.assert_allclose(jax.jvp(ours, (0.0,), (1.0,))[1], slope, rtol=2e-3)


def test_dense_rows_are_updated_in_groups_and_reach_the_exact_push():
    """61 faces leave three slots of the last group unused."""
    generator = np.random.default_rng(0)
    spill = np.float32(generator.uniform(-0.01, 0.03, (61, 61)) * (1 - np.eye(61)))
    x = np.float32(generator.normal(size=61) - 0.5)
    assert flow_tour(spill).size == 8
    push = np.asarray(pushes(spill, x, 20))
    np.testing.assert_allclose(np.minimum(push, x + push - spill @ push), 0, atol=1e-5)
    active = push > 0
    slopes = np.linalg.solve(np.eye(active.sum()) - spill[active][:, active].T, -np.ones(active.sum()))
    np.testing.assert_allclose(jax.grad(lambda x: pushes(spill, x, 20).sum())(x)[active], slopes, rtol=1e-4)
