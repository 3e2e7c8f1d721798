import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import RBM, InputError, LowRank, Sparse, families
from jaxrbm.model import linear
from jaxrbm.model.factors import dense_covariance, noise_factor
from jaxrbm.model.matrices import structure
from jaxrbm.model.sparse_factor import elimination
from jaxrbm.paths.dynamics import own_directions
from tests.helpers import line_matrix

D = 40
OWN_DIRECTIONS = jax.jit(own_directions)
GENERATOR = np.random.default_rng(0)
WIDE = scipy.sparse.random_array((D, 50), density=0.06, random_state=GENERATOR)
NOISES = {
    "dense and singular": {"covariance": (WIDE @ WIDE.T).toarray()},
    "sparse": {"covariance": WIDE @ WIDE.T + scipy.sparse.eye_array(D)},
    "sparse line": {"covariance": line_matrix(D) + line_matrix(D).T},
    "low rank, negative": {"covariance": families.symmetric(D).covariance},
    "low rank, one side": {"covariance": LowRank(np.arange(1.0, D + 1), GENERATOR.normal(size=(D, 6)))},
    "sparse factor": {"factor": WIDE},
    "narrow factor": {"factor": GENERATOR.normal(size=(D, 3))},
    "low-rank factor": {"factor": LowRank(np.ones(D), *GENERATOR.normal(size=(2, D, 2)))},
}


def implied(covariance, factor):
    root, variance = noise_factor(covariance, factor, differentiable=True)
    full = structure(root).apply(jnp.eye(root.shape[1]))
    return full @ full.T, variance


@pytest.mark.parametrize("name", NOISES)
def test_the_factor_and_its_derivative_reproduce_the_covariance(name):
    model = RBM(-np.ones(D), **NOISES[name])
    given = (model.covariance, model.factor)
    # Scaling every stored number keeps the rank, so the derivative exists even where Sigma is singular.
    (product, variance), (change, _) = jax.jit(lambda g: jax.jvp(implied, g, g))(given)
    truth, true_change = jax.jvp(dense_covariance, given, given)
    size = np.abs(truth).max()
    np.testing.assert_allclose(product, truth, atol=2e-5 * size)
    np.testing.assert_allclose(variance, np.diag(truth), atol=2e-5 * size)
    np.testing.assert_allclose(change, true_change, atol=1e-3 * size)


def test_a_covariance_that_fills_in_is_factored_by_edges_or_refused():
    d = 1500
    links = scipy.sparse.random_array((d, d), density=4 / d, random_state=1) - scipy.sparse.random_array(
        (d, d), density=1 / d, random_state=2
    )
    links = scipy.sparse.triu(links, 1) + scipy.sparse.triu(links, 1).T
    dominant = links + scipy.sparse.diags_array(abs(links).sum(axis=1) + 0.1)
    model = RBM(-np.ones(d), dominant)
    assert elimination(model.covariance.pattern) is None
    root = jax.jit(noise_factor)(model.covariance, None)[0].to_scipy()
    assert abs(root @ root.T - dominant).max() < 1e-5
    with pytest.raises(InputError, match="factor="):
        RBM(-np.ones(d), links + 2 * scipy.sparse.eye_array(d))


def test_a_hub_row_is_applied_without_padding_the_others():
    matrix = scipy.sparse.eye_array(200).tolil()
    matrix[7] = np.arange(200)
    sparse, x = Sparse.from_scipy(matrix), GENERATOR.normal(size=(200, 3)).astype(np.float32)
    assert sparse.pattern.layout.table.shape == (1, 200)
    np.testing.assert_allclose(jax.jit(Sparse.apply)(sparse, x), matrix @ x, rtol=1e-4, atol=1e-3)


@given(st.integers(0, 1000), st.sampled_from([0.3, 0.99]), st.sampled_from([5, 600]))
def test_sparse_solves_invert_the_product(seed, feedback, d):
    generator = np.random.default_rng(seed)
    places = (generator.integers(0, d, 3 * d), np.repeat(np.arange(d), 3))
    matrix = scipy.sparse.eye_array(d) - scipy.sparse.csr_array((np.full(3 * d, feedback / 3), places), (d, d))
    x = generator.normal(size=(d, 2))
    np.testing.assert_allclose(linear.solver(Sparse.from_scipy(matrix))(matrix @ x), x, atol=1e-6)


@given(st.integers(0, 999))
def test_own_directions_are_orthonormal_and_follow_the_factor(seed):
    generator = np.random.default_rng(seed)
    places = np.random.default_rng(0).random((5, 12)) < 0.4  # one pattern, so one compilation
    factor = Sparse.from_scipy(scipy.sparse.csr_array(places.astype(float)))
    factor = factor.with_values(generator.integers(-1, 2, places.sum()).astype(np.float32))  # ties and zeros
    full = np.asarray(structure(factor).dense())
    own = np.asarray(structure(OWN_DIRECTIONS(factor, (full**2).sum(axis=1))).dense())
    np.testing.assert_allclose(own @ own.T, np.eye(5), atol=1e-6)
    assert np.all((own * full).sum(axis=1) >= np.abs(full.diagonal()) - 1e-6)
