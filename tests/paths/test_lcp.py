import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import InputError, families, solve_lcp, solve_lcp_exact
from jaxrbm.model.matrices import structure
from tests.helpers import line_matrix, random_reflection

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 12), st.sampled_from([1e-9, 1.0, 1e9]))
def test_algorithm_2_is_complementary_in_any_unit(seed, d, unit):
    generator = np.random.default_rng(seed)
    reflection, x = random_reflection(generator, d), unit * generator.normal(size=d)
    y, push, _ = solve_lcp_exact(reflection, x)
    np.testing.assert_allclose(y, x + reflection @ push, atol=1e-12 * unit)
    assert y.min() > -1e-12 * unit and push.min() >= 0 and np.abs(y * push).max() < 1e-10 * unit**2


@given(seeds)
def test_iterations_rise_to_the_exact_solution(seed):
    generator = np.random.default_rng(seed)
    reflection, x = random_reflection(generator, 6), generator.normal(size=6) - 0.5
    exact = solve_lcp_exact(reflection, x)
    pushes = np.array([solve_lcp(reflection, x, n).push for n in (1, 2, 4, 200)])
    assert np.all(np.diff(pushes, axis=0) >= -1e-6)
    np.testing.assert_allclose(pushes[-1], exact.push, atol=2e-5, rtol=1e-5)
    np.testing.assert_allclose(solve_lcp(reflection, x, 200).y, exact.y, atol=2e-5)


def test_the_residual_shows_too_few_iterations():
    x = np.r_[-1.0, np.zeros(39)]
    assert solve_lcp(line_matrix(40), x, 8).residual == 1
    assert solve_lcp(line_matrix(40), x, 40).residual == 0


@pytest.mark.parametrize(
    "reflection", [families.symmetric(40, 0.3).reflection, scipy.sparse.csr_array(2 * line_matrix(40))]
)
def test_structured_matrices_agree_with_dense(reflection):
    x = np.random.default_rng(0).normal(size=40)
    exact = solve_lcp_exact(
        reflection.toarray() if hasattr(reflection, "toarray") else structure(reflection).dense(), x
    )
    for solution in (solve_lcp(reflection, x, 60), solve_lcp_exact(reflection, x)):
        np.testing.assert_allclose(solution.push, exact.push, atol=2e-5)


def test_jit_vmap_and_grad_agree_with_differences_of_the_exact_solver():
    generator = np.random.default_rng(3)
    reflection, xs = random_reflection(generator, 4, density=1), generator.normal(size=(5, 4)) - 0.3
    direction = generator.normal(size=(4, 4))

    def total(solve, reflection, x):
        return solve(reflection, x).y.sum() + solve(reflection, x).push.sum()

    slope = jax.grad(
        lambda t, x: total(lambda r, x: solve_lcp(r, x, 100), jnp.asarray(reflection) + t * direction, x + t)
    )
    ends = [[total(solve_lcp_exact, reflection + t * direction, x + t) for x in xs] for t in (1e-6, -1e-6)]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(slope, (None, 0)))(0.0, xs), np.subtract(*ends) / 2e-6, rtol=1e-3, atol=1e-4
    )


def test_bad_problems_are_refused():
    with pytest.raises(InputError, match="shapes"):
        solve_lcp(np.eye(3), [1, 2])
    with pytest.raises(InputError, match="M-matrix"):
        solve_lcp_exact([[1, -1], [-1, 1]], [-1, -1])
