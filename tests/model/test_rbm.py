import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxrbm import RBM, InputError, LowRank, families
from tests.helpers import float64, line_matrix

GOOD = {"drift": [-1, -1], "covariance": [[1, 0], [0, 1]], "reflection": [[1, 0], [-1, 1]]}


@pytest.mark.parametrize("form", [np.array, lambda m: scipy.sparse.csr_array(np.array(m, float))])
@pytest.mark.parametrize(
    ("name", "matrix", "message"),
    [
        ("covariance", [[1, 0, 0], [0, 1, 0]], r"shape \(2, 2\).*\(2, 3\)"),
        ("covariance", [[1, np.nan], [0, 1]], r"covariance\[0, 1\] is NaN"),
        ("covariance", [[1, 0.5], [0.1, 1]], r"not symmetric: covariance\[0, 1\]"),
        ("covariance", [[1, 2], [2, 1]], "not positive semidefinite"),
        ("covariance", [[1, 0], [0, -1]], r"covariance\[1, 1\] is -1"),
        ("covariance", [[1, 0.1], [0.1, 0]], "not positive semidefinite"),
        ("reflection", [[1, 2], [1, 1]], "must be a P-matrix"),
        ("reflection", [[1, 0], [0, 0]], r"reflection\[1, 1\] is 0"),
        ("reflection", [[1, -1], [-1, 1]], "singular"),
        ("reflection", [[1, -2], [-1, 1]], "M-matrix"),
    ],
)
def test_bad_matrices_are_refused_by_name(form, name, matrix, message):
    with pytest.raises(InputError, match=message):
        RBM(**GOOD | {name: form(matrix)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": [-1, 1]}, "unstable at coordinate 1"),
        ({"drift": [0, -1]}, "unstable at coordinate 0"),
        ({"drift": [-1, np.inf]}, r"drift\[1\] is inf"),
        ({"drift": [[-1, -1]]}, "drift must have shape"),
        ({"drift": ["a", "b"]}, "real numbers"),
        ({"covariance": [[1, 0], [0]]}, "equal length"),
        ({"factor": [[1], [1]]}, "exactly one"),
        ({"covariance": LowRank([1, 1], [1, 1], [-1, -1])}, "not positive semidefinite"),
        ({"covariance": LowRank([1, 1], [1, 0], [0, 1])}, "not symmetric"),
        ({"drift": [-1, -3], "reflection": [[1, 0.5], [0, 1]]}, "unstable at coordinate 0"),
        ({"upper": [1, 0]}, r"upper\[1\] is 0"),
        ({"upper": 1, "upper_reflection": np.eye(2)}, "must be negative"),
        ({"upper_reflection": -np.eye(2)}, "no upper bounds"),
        ({"drift": [1, 1], "upper": [np.inf, 1]}, "unstable"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        RBM(**GOOD | change)


def test_singular_scaled_and_rounded_models_are_accepted():
    model = RBM([-1, -1], [[1, 1 + 1e-7], [1, 1]], [[2, 0], [-1, 0.5]])
    np.testing.assert_allclose(model.assumptions().margins, [1, 1.5])


def test_precision_follows_the_input():
    assert RBM(**GOOD).dtype == np.float32
    with float64(True):
        assert RBM(**GOOD).dtype == np.float64
        assert RBM(np.float32([-1]), [[1]], [[1]]).dtype == np.float32


def test_a_model_is_an_immutable_pytree():
    model = families.harrison_tandem()
    gradient = jax.grad(lambda m: jnp.sum(m.drift**2))(model)
    np.testing.assert_array_equal(gradient.drift, [-2, 0])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).reflection, model.reflection)
    with pytest.raises(AttributeError, match="replace"):
        model.drift = 0
    with pytest.raises(InputError, match="unstable"):
        jax.tree.map(jnp.abs, RBM([-1], [[1]], [[1]])).assumptions()


@pytest.mark.parametrize("model", [families.symmetric(100), families.symmetric(100).dense()])
def test_assumptions_of_the_papers_family(model):
    found = model.assumptions()
    expected = [0.8, 1, 1.25, 1, 1 / 557065 / (np.log(2) / np.log(5) + 1) / 3]
    np.testing.assert_allclose([found.beta0, found.kappa0, found.delta0, found.b0, found.xi1], expected, rtol=1e-5)
    assert found.relaxation_time == pytest.approx(2 / 1.25**2, rel=0.02)


def test_a1_holds_on_a_line():
    found = families.dai_zhang(6).assumptions()
    assert all(found.kappa0 * (1 - found.beta0) ** n >= 1 for n in range(6))


def test_large_structured_models_build_nothing_square():
    d = 20_000
    tracemalloc.start()
    models = [families.symmetric(d), RBM(-np.ones(d), reflection=line_matrix(d), factor=line_matrix(d))]
    margins = [model.assumptions().delta0 for model in models]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(margins, [1.25, 1], rtol=1e-4)
    assert peak < d * d / 4


def test_product_form_means_refuse_other_models():
    np.testing.assert_allclose(families.product_form_mean(families.dai_zhang(4)), 1 / np.arange(1, 5))
    with pytest.raises(InputError, match="not skew symmetric"):
        families.product_form_mean(families.harrison_tandem())


def test_drifts_that_are_round_off_do_not_spoil_the_check_of_the_reflection():
    line = np.eye(4) - np.eye(4, k=-1)
    assert RBM([-190, 1e-6, -1e-6, 1e-6], np.eye(4), line).dim == 4
