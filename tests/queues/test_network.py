import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import InputError, Network, Sparse, load
from jaxrbm.queues.theory import flows
from tests.helpers import EXAMPLES

KINDS = ["dense", "banded", "hub"]
TWO = {"arrival_rate": {"a": 1}, "mean_service_time": {"a": 0.5, "b": 0.5}}


def random_network(seed, kind):
    generator, d = np.random.default_rng(seed), 3 if kind == "dense" else 70
    form = np.array if kind == "dense" else scipy.sparse.csr_array
    if kind == "banded":
        routing = np.triu(np.tril(generator.random((d, d)) * (generator.random((d, d)) < 0.6), 2), -1)
    else:
        routing = generator.random((d, d)) * (generator.random((d, d)) < 3 / d)
        routing[0] = generator.random(d)  # a hub
    routing *= generator.uniform(0.2, 0.9, (d, 1)) / np.maximum(routing.sum(axis=1, keepdims=True), 1e-9)
    arrivals = generator.random(d)
    flow = np.linalg.solve(np.eye(d) - routing.T, arrivals)
    return Network(arrivals, 0.8 / flow, form(routing), *generator.uniform(-1, 3, (2, d)).clip(0)), routing, flow


@given(st.integers(0, 999), st.sampled_from(KINDS))
def test_the_rbm_follows_the_formula(seed, kind):
    net, routing, flow = random_network(seed, kind)
    reflection = np.eye(net.dim) - routing.T
    covariance = (
        np.diag(net.arrival_rate * net.arrival_scv) + reflection @ np.diag(flow * net.service_scv) @ reflection.T
    )
    covariance += sum(rate * (np.diag(p) - np.outer(p, p)) for rate, p in zip(flow, routing))
    model = net.to_rbm()
    assert (model.factor is None) == (kind != "hub")
    found = model.covariance if kind != "hub" else model.factor
    found = found if kind == "dense" else found.to_scipy().toarray()
    found = found @ found.T if kind == "hub" else found
    np.testing.assert_allclose(found, covariance, atol=1e-5)
    np.testing.assert_allclose(model.drift, reflection @ (flow - flow / 0.8), atol=1e-6)
    assert isinstance(model.reflection, Sparse) == (net.dim == 70)


@pytest.mark.parametrize("kind", KINDS)
def test_a_traced_network_gives_the_same_model_and_true_derivatives(kind):
    net = random_network(0, kind)[0]
    for traced, concrete in zip(jax.tree.leaves(jax.jit(Network.to_rbm)(net)), jax.tree.leaves(net.to_rbm())):
        np.testing.assert_allclose(traced, concrete, atol=1e-4)

    def total(scale):
        return net.replace(routing=jax.tree.map(lambda p: p * scale, net.routing)).throughput.sum()

    assert jax.jit(jax.grad(total))(1.0) == pytest.approx((total(1 + 1e-5) - total(1 - 1e-5)) / 2e-5, rel=1e-3)


def test_erlang_c_is_the_same_traced_and_concrete():
    servers, loads = np.array([1.0, 2, 3, 3]), np.array([0.5, 0.5, 0.8, 0])
    for found in (
        flows.several_servers(servers, loads),
        jax.jit(lambda u: flows.several_servers(servers, u))(jnp.array(loads)),
    ):
        np.testing.assert_allclose(found, [1, 1 / 3 / 0.5, 0.647191 / 0.8, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arrival_rate": {"a": 2.5}}, r'"a" is overloaded.*25% over.*below 0.4'),
        ({"arrival_rate": {"a": 2 + 4e-16}}, "exactly 100%, at which a queue never settles"),
        ({"arrival_rate": {"a": 2 - 2e-7}}, "99.99999%, which is too near 100%"),
        ({"routing": {"a": {"a": 0.3, "b": 0.8}}}, r'"a" sum to 1.1'),
        ({"routing": {"a": {"bb": 1}}}, r"unknown station \"bb\". Did you mean 'b'"),
        ({"routing": {"a": "b", "b": "b"}}, r'leaves the loop of "b":'),
        ({"routing": [[0, -0.1], [0, 0]]}, r'"a" to "b" has probability -0.1'),
        ({"routing": np.zeros((3, 3))}, "shape"),
        ({"names": ["a", "a "]}, 'duplicate name "a"'),
        ({"names": ["a", "b", "c"]}, '"c" has no mean_service_time'),
        ({"servers": [1, 1.5]}, '"b" has servers = 1.5'),
        ({"service_scv": {"b": np.nan}}, '"b" has service_scv = nan'),
        ({"arrival_rate": 0}, "no job enters"),
        ({"mtbf": {"a": 5}}, "breakdowns need mttr"),
        ({"service_rate": {"a": 3}}, "disagree"),
        ({"service_sdd": 1}, "unknown argument"),
        ({"priority": [1, 2]}, "priorities"),
        ({"arrival_rate": {"a": "1/h"}}, "has no unit"),
    ],
)
def test_errors_name_the_station_and_the_value(change, message):
    with pytest.raises(InputError, match=message):
        Network(**TWO | change)


def test_routes_may_sum_to_one_within_round_off():
    net = Network([1, 0, 0, 0], 0.5, {"1": {"2": 0.3333334, "3": 0.3333334, "4": 0.3333334}}, 0, 0)
    np.testing.assert_allclose(net.to_rbm().assumptions().margins, 2 - net.throughput, rtol=1e-6)


def test_the_argument_of_the_odd_length_is_blamed():
    with pytest.raises(InputError, match="^routing"):
        Network([1, 0], [0.2, 0.3], np.zeros((3, 3)))
    with pytest.raises(InputError, match="^arrival_rate"):
        Network([1, 0, 0], [0.2, 0.3], [[0, 1], [0, 0]], servers=[1, 1])


def test_round_off_below_zero_and_a_dok_array_are_taken():
    routing = np.array([[1 - 0.9 - 0.1, 0.9, 0.1], [0] * 3, [0] * 3])
    for form in (np.array, scipy.sparse.dok_array):
        np.testing.assert_allclose(Network([1, 0, 0], 0.5, form(routing)).throughput, [1, 0.9, 0.1])


def test_replace_by_name_keeps_the_rest():
    factory = load(EXAMPLES / "factory.toml")
    assert factory.replace(service_scv={"weld": 1}).service_scv.tolist() == [0.5, 1, 0.25, 1]
    assert factory.replace(service_sd={"cut": 0.04}).service_scv.tolist() == [0.25, 2.5, 0.25, 1]
    assert load(EXAMPLES / "clinic.csv").replace(servers={"nurse": 3}).servers == (1, 4, 1, 3)
    np.testing.assert_allclose(
        factory.replace(routing={"inspect": {"paint": 0.05}}).throughput, [10, 7, *[10 / 0.95] * 2]
    )
    np.testing.assert_allclose(factory.replace(routing={("inspect", "paint"): 0}).throughput, [10, 7, 10, 10])


def test_other_forms_and_units_in_python():
    net = Network(interarrival_time="5 min", service_rate="20/h", service_cv=0.5, arrival_variance=50, time_unit="min")
    found = [net.arrival_rate, net.mean_service_time, net.arrival_scv, net.service_scv]
    np.testing.assert_allclose(np.ravel(found), [0.2, 3, 2, 0.25])
    assert net.time_unit == "minute"


def test_breakdowns_lengthen_and_spread_the_service():
    """A service of 1 meets a Poisson number of exponential repairs."""
    net = Network(0.5, 1.0, service_scv=0, mtbf=10, mttr=2)
    np.testing.assert_allclose([net.service_time[0], net.effective_scv[0]], [1.2, 0.1 * 2 * 2**2 / 1.2**2])
