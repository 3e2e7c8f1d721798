"""The predictions against the exact laws of queues. A 90% range is widened by half, to about 99%."""

import ciw
import numpy as np
import pytest
import scipy.stats

import jaxrbm
from jaxrbm import InputError, Network, Shop, analyze
from jaxrbm.queues.simulation.replications import simulated

EVENTS = 6e6


def assert_meets(span, truth, within):
    assert np.all(np.abs(span.value - truth) <= 0.75 * (span.high - span.low) + 1e-9), (span, truth)
    np.testing.assert_allclose(span.value, truth, rtol=within)


def markov_chances(rate, servers, places):
    weights = np.cumprod(np.append(1, rate / np.minimum(np.arange(1, servers + places + 1), servers)))
    return weights / weights.sum()


@pytest.mark.parametrize(("rate", "servers", "places", "scv"), [(30, 36, 0, 3.0), (4.5, 4, 6, 1.0), (0.9, 1, 2, 1.0)])
def test_loss_systems(rate, servers, places, scv):
    """With no waiting room the law of service does not matter."""
    chances = markov_chances(rate, servers, places)
    found = analyze(Network(rate, 1.0, service_scv=scv, servers=servers, buffer=places), simulate=EVENTS, rtol=0.05)
    assert_meets(found.predicted.loss, rate * chances[-1], 0.03)
    assert_meets(found.predicted.throughput, rate * (1 - chances[-1]), 0.005)
    assert_meets(found.predicted.number_in_system, chances @ np.arange(len(chances)), 0.01)


def test_erlang_c_with_its_service_levels():
    found = simulated(Network(10.0, 1.0, servers=12), int(EVENTS), 0.0, 0, within=0.2, waits=True)
    chance = markov_chances(10.0, 12, 400)[12:].sum()
    assert_meets(found.waiting_time(), chance / 2, 0.03)
    assert_meets(found.served_within(), 1 - chance * np.exp(-0.4), 0.01)
    assert_meets(found.wait_percentile(95), np.log(chance / 0.05) / 2, 0.03)


@pytest.mark.parametrize("scv", [0, 0.3, 4])
def test_pollaczek_and_khinchine(scv):
    found = simulated(Network(0.7, 1.0, service_scv=scv), int(EVENTS), 0.0, 0)
    assert_meets(found.waiting_time(), 0.7 / 0.3 * (1 + scv) / 2, 0.03)


def test_a_jackson_network_with_feedback():
    net = Network([0.4, 0.1, 0], [1, 1.2, 0.9], [[0, 0.6, 0.4], [0.2, 0, 0.5], [0, 0.3, 0.1]])
    assert_meets(simulated(net, int(EVENTS), 0.0, 0).number_in_system(), net.utilization / (1 - net.utilization), 0.02)


def test_blocking_between_two_stations_with_no_buffer():
    """The first is never idle, and the pair is a Markov chain of three states that are equally likely."""
    found = analyze(Network([5, 0], 1.0, [[0, 1], [0, 0]], buffer=[30, 0]), simulate=EVENTS, rtol=0.05).predicted
    assert_meets(found.throughput, [2 / 3, 2 / 3], 0.005)
    assert_meets(found.blocked, [1 / 3, 0], 0.01)


def test_a_deadlock_is_reported_by_its_stations():
    routing = {"door": "a", "a": "b", "b": {"a": 0.5}}
    net = Network({"door": 0.4}, {"door": 0.1, "a": 1, "b": 1}, routing, buffer={"a": 1, "b": 1})
    with pytest.raises(InputError, match='deadlock of "a", "b":'):
        analyze(net, simulate=EVENTS)


def test_a_law_from_ciw_is_used_as_it_is():
    """The wait of G/M/1 depends on the whole law of the gaps, here uniform on (0, 2)."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Uniform(0, 2)],
        service_distributions=[ciw.dists.Exponential(2.0)],
        number_of_servers=[1],
    )
    busy = 0.5
    for _ in range(200):
        busy = -np.expm1(-4 * (1 - busy)) / (4 * (1 - busy))
    assert_meets(analyze(network, rtol=0.005).predicted.waiting_time, busy / (1 - busy) / 2, 0.01)


def test_a_flow_time_is_that_of_finished_units():
    steps = [{"station": "a", "mean_service_time": 0.5, "scrap": 0.5}, {"station": "b", "mean_service_time": 1}]
    found = analyze(Shop(products=[{"name": "x", "arrival_rate": 1, "steps": steps}]), rtol=0.02)
    assert_meets(found.predicted.flow_time, 1 + 2, 0.02)


@pytest.mark.filterwarnings("error")
def test_a_delay_has_an_occupancy_and_is_no_bottleneck():
    net = Network(2.0, 4.0, service_scv=3, servers=np.inf, names=["beds"])
    tail = jaxrbm.tail_probability(net, 10, station="beds", measure="number_in_system")
    assert tail.value == pytest.approx(scipy.stats.poisson.sf(10, 8), rel=1e-4)
    assert analyze(net).bottleneck is None


def test_a_percentile_under_one_is_questioned():
    with pytest.warns(jaxrbm.InputWarning, match="write 95"):
        analyze(Network(0.5, 1.0), percentile=0.95, rtol=0.1)


def test_results_repeat_name_their_source_and_survive_storing(tmp_path):
    net = Network(6.0, 1.0, arrival_scv=0.2, service_scv=2, servers=10)
    first, second = (analyze(net, rtol=0.05, simulate=1e6) for _ in range(2))
    first.to_json(tmp_path / "found.json")
    waits, *others = jaxrbm.load(tmp_path / "found.json").predicted
    assert len(others) == 5 and waits.value == second.predicted.waiting_time.value and "simulation" in repr(first)


def test_a_budget_that_is_too_small_says_so():
    assert "too small" in repr(analyze(Network(0.99, 1.0, arrival_scv=2), rtol=0.1, simulate=10_000))


def test_a_large_pool_with_few_places_is_simulated():
    chances = np.exp(np.cumsum(np.log(np.append(1, 990 / np.minimum(np.arange(1, 1051), 1000)))) - 980)
    found = analyze(Network(990, 1.0, servers=1000, buffer=50), simulate=2 * EVENTS)
    assert_meets(found.predicted.loss, 990 * chances[-1] / chances.sum(), 0.15)
    assert np.isnan(found.loss.value).all() and found.converged


def test_a_pool_with_few_places_is_refused_if_it_cannot_be_simulated():
    pool = Network(1000, 1.0, servers=1000, buffer=0)
    with pytest.raises(InputError, match="needs simulate=.* so few waiting places"):
        analyze(pool, simulate=10_000)


def test_a_loop_of_finite_buffers_is_named_although_no_run_meets_its_deadlock():
    routing = {"door": "a", "a": "b", "b": {"a": 0.2}}
    net = Network({"door": 0.3}, {"door": 0.1, "a": 1, "b": 1}, routing, buffer={"door": 9, "a": 40, "b": 40})
    with pytest.warns(jaxrbm.InputWarning, match='stations "a", "b" form a loop'):
        assert "deadlock" in repr(analyze(net, simulate=1e6))


def test_a_rule_of_ciw_that_differs_is_named():
    laws = {"arrival_distributions": [ciw.dists.Exponential(0.5)], "service_distributions": [ciw.dists.Exponential(1)]}
    network = ciw.create_network(**laws, routing=[[0.1]], number_of_servers=[1], queue_capacities=[2])
    with pytest.warns(jaxrbm.InputWarning, match="Ciw ends in a deadlock"):
        assert "keeps its place" in repr(analyze(network, simulate=1e6))


def test_each_product_has_its_own_wait():
    """Appointments that meet a light Poisson stream wait only for it, and it waits for them too."""
    step = {"station": "desk", "mean_service_time": 1, "service_scv": 0}
    booked = {"name": "booked", "arrival_rate": 0.5, "arrival_scv": 0, "steps": [step]}
    walk_in = {"name": "walk-in", "arrival_rate": 0.001, "steps": [step]}
    times = analyze(Shop(products=[booked, walk_in]), simulate=EVENTS, rtol=0.05).predicted.flow_time
    np.testing.assert_allclose(times.value, [1, 1 + 0.5 * 0.5], rtol=0.015)
