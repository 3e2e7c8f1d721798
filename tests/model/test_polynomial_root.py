import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrbm
from experiments.support.exact_models import ring_network, sparse_network
from jaxrbm import RBM
from jaxrbm.estimators.problems.posing import pose
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.functions import traces
from jaxrbm.model.factors import dense_covariance, noise_factor
from jaxrbm.model.rbm import polynomial_of
from tests.helpers import assert_accurate, assert_covers


def spreading_hub(d):
    routing = scipy.sparse.lil_array((d, d))
    routing[0, 1:] = 0.9 / d
    return jaxrbm.Network(1.0, 0.4, routing)


MODELS = {
    "a covariance": lambda: ring_network(100)[0],
    "a wide factor": lambda: sparse_network(300, leaving=0.2, hubs=2)[0],
    "a hub": lambda: spreading_hub(300),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_root_and_its_derivative_reproduce_the_covariance(name):
    model = MODELS[name]().to_rbm()
    fitted, given = polynomial_of(model), (model.covariance, model.factor)

    def implied(*given):
        root = noise_factor(*given, fitted=fitted)[0].apply(jnp.eye(model.dim))
        return root @ root.T

    direction = jax.tree.map(lambda x: x * np.cos(np.arange(len(x)), dtype=np.float32), given)
    product, change = jax.jit(lambda: jax.jvp(implied, given, direction))()
    truth, true_change = jax.jvp(dense_covariance, given, direction)
    ratios = np.linalg.eigvals(np.linalg.solve(np.asarray(truth, float), product))
    assert np.abs(ratios - 1).max() <= fitted.error + 2e-5 < 1.3e-4
    np.testing.assert_allclose(change, (true_change + true_change.T) / 2, atol=3e-3 * np.abs(truth).max())


def test_a_nearly_singular_covariance_keeps_its_factor():
    line = scipy.sparse.eye_array(200) - scipy.sparse.eye_array(200, k=-1)
    assert polynomial_of(RBM(-np.ones(200), line + line.T, line)) is None


def test_means_and_a_gradient_through_the_root():
    net, truth = sparse_network(300)
    found = jaxrbm.estimate(net, rtol=0.05)
    assert found.converged and np.mean((found.low <= truth) & (truth <= found.high)) > 0.93
    assert np.mean(found.value / truth) == pytest.approx(1, abs=0.004)

    ring, truth = ring_network(70)
    model = ring.to_rbm()

    def noisier(x):
        return model.replace(covariance=model.covariance.with_values(x**2 * model.covariance.values))

    g = jaxrbm.gradient(noisier, 1.0, jnp.mean, rtol=0.03)
    assert g.converged
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, 2 * truth.mean(), 0.07 * truth.mean())


def test_an_average_over_many_stations_takes_few_paths():
    net, truth = ring_network(8000)
    found = jaxrbm.estimate(net, jnp.mean)
    assert_accurate(found, truth.mean(), 0.01)
    assert found.levels["samples"].max() <= 16


def test_an_average_keeps_a_first_step_that_the_user_fixed():
    problem = pose(ring_network(8000)[0].to_rbm(), jnp.mean, 0)
    free, fixed = (make_job(problem, jaxrbm.AdaptiveMLMC(step=step), 0.01, 0).state.ladder for step in (None, 1.0))
    assert free.to_dict()["narrow"] and fixed.to_dict()["narrow"] and fixed.step == 1.0 < free.step
    assert free.step_of(free.levels - 1) <= free.fastest / 15.9


def test_the_flows_of_a_large_network_have_no_loop_of_unknown_length_on_a_gpu(monkeypatch):
    net = sparse_network(300)[0]

    def slope():
        return jax.grad(lambda x: net.replace(arrival_rate=x * net.arrival_rate).throughput.sum())

    monkeypatch.setenv("JAXRBM_PLAN", "gpu")
    assert "while" not in {step.name for step in traces.read(jax.make_jaxpr(slope())(1.0)).walk()}
    assert slope()(1.0) == pytest.approx(net.throughput.sum(), rel=1e-5)
