import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxrbm
from jaxrbm import RBM, InputError, families, gradient
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.problems.smoothing import PathsFail
from jaxrbm.gradients.guards import refuse_jumps
from tests.helpers import assert_covers, line_matrix

TANDEM = families.harrison_tandem()


def first(y):
    return y[0]


def assert_gradient(g, truth, rtol):
    assert g.converged, g.reason
    flat = [ravel_pytree(tree)[0] for tree in (g.gradient, g.gradient_low, g.gradient_high, truth)]
    assert_covers(*flat, 1.001 * rtol * np.abs(flat[0]).max())


def test_covariance_and_reflection_of_the_symmetric_family():
    params = {"beta": 0.6, "rho": 0.2}
    g = gradient(lambda p: families.symmetric(2, **p), params, first, rtol=0.035)
    assert_gradient(g, jax.grad(lambda p: families.symmetric_mean(2, **p))(params), 0.035)
    assert_covers(g.value, g.low, g.high, families.symmetric_mean(2, **params), 0.035 * g.value)


def test_drift_variances_and_routing_of_a_product_form_model():
    def build(p):
        return families.skew_symmetric(p[0], p[1], jnp.eye(2) - p[2] * jnp.eye(2, k=-1))

    def truth(p):
        return p[1][0] / (2 * -p[0][0])

    params = (jnp.array([-1.0, -0.5]), jnp.array([1.0, 2.0]), 0.5)
    assert_gradient(gradient(build, params, first), jax.grad(truth)(params), 0.02)


def test_a_model_as_the_parameters_at_the_identity_with_zero_routes():
    g = gradient(RBM([-1, -1], np.eye(2), np.eye(2)), first)
    # From the two-station symmetric formula and its scaling: a push from station 2 acts as drift.
    truth = jax.tree.unflatten(jax.tree.structure(g.gradient), [[0.5, 0], [[0.5, 0], [0, 0]], [[0, 0.5], [0, 0]]])
    assert_gradient(g, truth, 0.02)
    assert "reflection[0, 1]" in repr(g)


def test_a_tail_and_its_threshold():
    params = {"drift": -1.0, "variance": 1.0, "level": 1.0}
    g = gradient(
        lambda p: RBM([p["drift"], -1], jnp.diag(jnp.array([p["variance"], 1]))),
        params,
        lambda y, p: y[0] > p["level"],
        rtol=0.045,
    )
    assert_gradient(g, jax.grad(lambda p: jnp.exp(2 * p["drift"] * p["level"] / p["variance"]))(params), 0.045)


def test_differences_with_common_noise_on_a_model_with_no_formula():
    def build(t):
        return RBM([-1 + 0.3 * t, -0.2], [[1, 0.3 + t / 2], [0.3 + t / 2, 2]], [[1, -0.3 - t / 2], [-0.6, 1]])

    method = jaxrbm.AdaptiveMLMC(step=0.1, burn_in=24, levels=4)
    up, down = (jaxrbm.estimate(build(t), rtol=0.004, method=method).value[0] for t in (0.1, -0.1))
    g = gradient(build, 0.0, first, rtol=0.03)
    assert abs(g.gradient - (up - down) / 0.2) < 0.06 * abs(g.gradient)


def test_at_a_singular_covariance_only_the_one_sided_entry_is_unbounded():
    g = gradient(RBM([-1, 0.5], [[1, 0], [0, 0]], [[1, 0], [-1, 1]]), first, rtol=0.05)
    assert np.all(np.isfinite(ravel_pytree(g.gradient)[0]))
    assert np.isinf(g.gradient_high.covariance).tolist() == [[False, False], [False, True]]
    assert not g.converged and "one-sided" in g.reason
    through_factor = gradient(RBM([-1, 0.5], factor=[[1], [0]], reflection=[[1, 0], [-1, 1]]), first, rtol=0.05)
    assert through_factor.converged and abs(through_factor.gradient.factor[0, 0] - 1) < 0.08


def test_sparse_entries_have_the_gradient_of_the_dense_ones():
    d = 34
    reflection = line_matrix(d) * 0.3 + 0.7 * line_matrix(d).multiply(np.eye(d))
    model = families.skew_symmetric(-reflection @ np.ones(d), np.ones(d), reflection)
    g, dense = (gradient(form, lambda y: y[:2], rtol=0.15, seed=n) for n, form in enumerate((model, model.dense())))
    (place,) = np.flatnonzero((model.covariance.rows == 0) & (model.covariance.columns == 0))
    assert g.converged and g.gradient.reflection.values.shape == (2, 2 * d - 1)
    np.testing.assert_allclose([g.gradient.drift[0, 0], g.gradient.covariance.values[0, place]], 0.5, atol=0.1)
    for name in ("covariance", "reflection"):
        stored = np.s_[:, getattr(model, name).rows, getattr(model, name).columns]
        ours, our_noise = (getattr(x, name).values for x in (g.gradient, g.gradient_stderr))
        theirs, their_noise = (getattr(x, name)[stored] for x in (dense.gradient, dense.gradient_stderr))
        assert np.abs(theirs[1]).max() > 0.2
        np.testing.assert_array_less(np.abs(ours - theirs), 4.5 * np.hypot(our_noise, their_noise) + 0.01)


def test_a_gradient_of_zero_ends_with_a_reason():
    g = gradient(lambda t: RBM([-t, -t], t * jnp.eye(2)), 1.0, first, rtol=0.05)
    assert not g.converged and "atol" in g.reason and abs(g.gradient) < 0.03


def test_the_papers_estimator_is_differentiated_too():
    g = gradient(lambda m: RBM([m, -1], np.eye(2)), -1.0, first, method=jaxrbm.RandomizedMLMC(0.03, 0.25, N=5000))
    assert abs(g.gradient - 0.5) < 3.5 * g.gradient_stderr + 0.01 < 0.15


@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (lambda y: y[0] * (y[1] > 1), False),
        (lambda y: jnp.where(y[0] > 3, y[1], y[0]), True),
        (lambda y: jnp.floor(y.sum()), True),
        (lambda y: (y[0] > 1) & (y[1] > 1), False),
        (lambda y: jnp.where(y[0] > 1, y[0] - 1, 0.0), False),
        (lambda y: jnp.abs(y[0] - y[1]) + jnp.max(y), False),
        (lambda y: (y.sum() > 2).astype(float), False),
    ],
)
def test_jumps_are_told_from_kinks_and_events(f, jumps):
    problem = pose(TANDEM, f, 0, differentiated=True)
    with pytest.raises(PathsFail) if jumps else contextlib.nullcontext():
        refuse_jumps(problem)


def test_errors_name_their_cause():
    with pytest.raises(InputError, match="jump"):
        gradient(TANDEM, lambda y: jnp.floor(y[0]), mode="reverse")
    with pytest.raises(InputError, match="build cannot be traced"):
        gradient(lambda m: RBM([float(m), -1], np.eye(2)), -1.0, first)
    with pytest.raises(InputError, match="not finite"):
        gradient(lambda x: RBM([-1 - jnp.sqrt(x), -1], np.eye(2)), 0.0, first)
