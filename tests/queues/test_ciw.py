import ciw
import numpy as np
import pytest
import scipy.stats

from jaxrbm import InputError, Network, Shop
from jaxrbm.queues.building import ciw_draws

D = ciw.dists
CIW = {
    "arrival_distributions": [D.Exponential(2), None],
    "service_distributions": [D.Deterministic(0.3), D.Gamma(4, 0.1)],
    "number_of_servers": [1, 2],
    "routing": [[0.0, 0.7], [0.1, 0.0]],
}
CLASSES = {name: dict.fromkeys("AB", value) for name, value in CIW.items() if name != "number_of_servers"}


class Peak(D.Exponential):
    def sample(self, t=None, ind=None):
        return super().sample() / (4 if t % 24 < 8 else 1)


class Shortest(ciw.routing.NetworkRouting):
    def next_node(self, ind, node_id):
        return self.simulation.nodes[-1]


def converted(**changes):
    return Network.from_ciw(ciw.create_network(**CIW | changes))


def test_a_network_converts():
    net = converted()
    found = [net.arrival_rate, net.mean_service_time, net.service_scv, net.servers, *net.routing]
    np.testing.assert_allclose(found, [[2, 0], [0.3, 0.4], [0, 0.25], [1, 2], [0, 0.7], [0.1, 0]])
    assert net.arrival_scv[0] == 1


def test_delays_buffers_and_direct_exits_convert():
    routing = ciw.routing.NetworkRouting([ciw.routing.Direct(2), ciw.routing.Direct(3)])
    net = converted(number_of_servers=[1, float("inf")], queue_capacities=[3, float("inf")], routing=routing)
    assert (net.servers, net.buffer.tolist(), net.routing.tolist()) == ((1, np.inf), [3, np.inf], [[0, 1], [0, 0]])


@pytest.mark.parametrize(
    "law",
    [
        D.Deterministic(10) / D.Uniform(1, 5),
        D.Uniform(1, 2) * D.Exponential(2) + D.Deterministic(1),
        D.MixtureDistribution([D.Deterministic(1), D.Exponential(0.5)], [0.25, 0.75]),
        D.Normal(1, 1),
        D.Normal(1, 0),
        D.Lognormal(0, 0.5),
        D.Weibull(2, 1.5),
        D.Triangular(0, 1, 4),
        D.HyperExponential([1, 4], [0.5, 0.5]),
        D.Coxian([2, 1], [0.25, 1.0]),
        D.Empirical([1, 1, 4]),
        D.Geometric(0.4),
        D.Poisson(3),
        D.Binomial(5, 0.4),
        D.Pmf([1, 2, 7], [0.5, 0.25, 0.25]),
        D.HyperErlang([3, 1], [0.5, 0.5], [2, 3]),
        D.Gamma(0.5, 2) + D.Erlang(2, 3),
    ],
    ids=lambda law: type(law).__name__,
)
def test_moments_and_draws_are_those_of_ciws_samples(law):
    ciw.seed(0)
    times = np.array([law.sample() for _ in range(20_000)])
    net = converted(
        arrival_distributions=[D.Exponential(0.01)], service_distributions=[law], number_of_servers=[1], routing=[[0.0]]
    )
    mean, square = net.mean_service_time[0], net.mean_service_time[0] ** 2 * (1 + net.service_scv[0])
    for exact, drawn in ((mean, times), (square, times**2)):
        assert abs(exact - drawn.mean()) <= 4 * drawn.std() / len(drawn) ** 0.5 + 1e-12
    ours = ciw_draws.unit_times(law, 1.0, np.random.default_rng(0), 100_000)
    assert scipy.stats.ks_2samp(ours, times, method="asymp").pvalue > 1e-3


def test_several_classes_become_a_shop():
    slower = {"A": [D.Exponential(0.5), None], "B": [None, D.Exponential(0.25)]}
    shop = converted(**CLASSES | {"arrival_distributions": slower})
    flow = np.linalg.solve(np.eye(2) - np.transpose(CIW["routing"]), [0.5, 0.25])
    assert isinstance(shop, Shop) and shop.product_names == ("A", "B")
    np.testing.assert_allclose(shop.utilization, flow * [0.3, 0.2])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            CLASSES | {"priority_classes": ({"A": 0, "B": 1}, ["restart"] * 2)},
            "preemption",
        ),
        ({"batching_distributions": [D.Deterministic(2)] * 2}, "batch"),
        ({"system_capacity": 5}, "system capacity"),
        ({"service_distributions": [D.Sequential([0.1, 0.2])] * 2}, "Sequential"),
        ({"arrival_distributions": [Peak(0.4), None]}, "Peak"),
        ({"routing": Shortest([ciw.routing.Leave()] * 2)}, "custom routing"),
        ({"routing": None}, "routing"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        converted(**change)


def test_a_node_without_a_service_distribution():
    def network(share):
        return ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1), None],
            service_distributions=[ciw.dists.Exponential(2), None],
            routing=[[0.0, share], [0.0, 0.0]],
            number_of_servers=[1, 1],
        )

    np.testing.assert_allclose(Network.from_ciw(network(0.0)).utilization, [0.5, 0])
    with pytest.raises(InputError, match="node 2 has no service distribution"):
        Network.from_ciw(network(0.5))
