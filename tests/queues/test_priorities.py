import json
import math
import pickle

import ciw
import numpy as np
import pandas as pd
import pytest

import jaxrbm
from jaxrbm import InputError, Shop, analyze
from jaxrbm.queues.simulation.replications import simulated

RATES = np.array([0.3, 0.2, 0.1])


def one_station(means, scvs=(1, 1, 1), **station):
    """Three Poisson products, the first served first."""
    products = [
        {
            "name": name,
            "arrival_rate": rate,
            "priority": rank,
            "steps": [{"station": "s", "mean_service_time": m, "service_scv": c}],
        }
        for rank, (name, rate, m, c) in enumerate(zip("abc", RATES, means, scvs))
    ]
    return Shop([{"name": "s"} | station], products)


def line(stations, means, priorities, rate=1.0, preemptive=True):
    steps = [{"station": s, "mean_service_time": m, "priority": p} for s, m, p in zip(stations, means, priorities)]
    listed = [{"name": name, "preemptive": preemptive} for name in dict.fromkeys(stations)]
    return Shop(listed, [{"name": "job", "arrival_rate": rate, "steps": steps}])


def assert_near(found, exact):
    """Within twice a 90% range, which is itself narrow."""
    assert np.all(np.abs(found.value - exact) <= found.high - found.low + 1e-9), (found, exact)
    assert np.all(found.high - found.low <= 0.12 * np.asarray(exact) + 1e-3)


def erlang_wait(servers, rate, mean):
    load = rate * mean
    busy = load**servers / math.factorial(servers) / (1 - load / servers)
    return busy / (busy + sum(load**k / math.factorial(k) for k in range(servers))) * mean / (servers - load)


@pytest.mark.parametrize("preemptive", [False, True])
def test_cobhams_waits_and_their_preemptive_form(preemptive):
    means, scvs = np.array([0.5, 1.5, 3.0]), np.array([0.5, 1.0, 2.0])
    loads = np.cumsum(RATES * means)
    ahead = loads - RATES * means
    rests = RATES * means**2 * (1 + scvs) / 2
    exact = (np.cumsum(rests) if preemptive else rests.sum()) / (1 - ahead) / (1 - loads)
    exact += preemptive * means * ahead / (1 - ahead)
    shop = one_station(means, scvs, preemptive=preemptive)
    found = analyze(shop).predicted
    assert set(found.step_wait.source) == {"exact"}
    assert_near(found.step_wait, exact)
    assert_near(found.flow_time, exact + means)
    assert_near(simulated(shop, 10**7, 0.0, 0).step_wait(), exact)


@pytest.mark.parametrize("preemptive", [False, True])
def test_priorities_at_an_exponential_pool(preemptive):
    flows = np.cumsum(RATES)
    if preemptive:
        exact = np.diff([flow * erlang_wait(3, flow, 4.0) for flow in flows], prepend=0) / RATES
    else:
        loads = flows * 4 / 3
        exact = erlang_wait(3, flows[-1], 4.0) * (1 - loads[-1]) / (1 - loads) / (1 - loads + RATES * 4 / 3)
    found = analyze(one_station([4.0] * 3, servers=3, preemptive=preemptive), simulate=1e7)
    assert_near(found.predicted.step_wait, exact)
    assert_near(found.step_wait, exact)


def test_a_repair_cannot_be_preempted():
    """The first product finds the server under repair for a lower one with the chance load * mttr / mtbf."""
    means, down = np.array([0.5, 1.0, 1.0]), 0.25
    shop = one_station(means, preemptive=True, mtbf=8.0, mttr=2.0)
    mean, scv = (x[0] for x in shop.step_service)
    rest = RATES[0] * mean**2 * (1 + scv) / 2 + (RATES[1:] @ means[1:]) * down * 2.0
    assert_near(analyze(shop, simulate=1e7).predicted.step_wait.at(0), rest / (1 - RATES[0] * mean))


@pytest.mark.parametrize(
    ("priorities", "drift", "covariance", "reflection", "means"),
    [
        ((0, 0, 1), (-0.05, -0.1), [[0.81, 0], [0, 1.62]], [[1, -0.5], [0, 1]], (4.83, 8.10)),
        ((1, 0, 0), (-0.05, 0), [[0.81, -1.62], [-1.62, 4.86]], [[1, -0.5], [-2, 2]], (3.58, 9.99)),
    ],
)
def test_dai_yeh_and_zhous_models(priorities, drift, covariance, reflection, means):
    shop = line("121", (0.45, 0.9, 0.45), priorities)
    model = shop.to_rbm()
    for ours, theirs in ((model.drift, drift), (model.covariance, covariance), (model.reflection, reflection)):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)
    np.testing.assert_allclose(jaxrbm.estimate(shop).value, means, rtol=0.015)


def test_lu_and_kumars_line_is_refused_and_its_stable_cousin_is_not():
    with pytest.raises(InputError, match=r'unstable.*"job: 2", "job: 4".*120%'):
        line("1221", (0.1, 0.6, 0.1, 0.6), (1, 0, 1, 0))
    assert analyze(line("1221", (0.3, 0.4, 0.3, 0.4), (1, 0, 1, 0)), rtol=0.1, simulate=3e6).predicted.no_range == {}


def test_an_unstable_order_that_only_the_simulation_shows_is_refused():
    shop = line("13221", (0.1, 0.01, 0.6, 0.1, 0.6), (1, 0, 0, 1, 0))
    with pytest.raises(InputError, match="unstable"):
        analyze(shop, rtol=0.1, simulate=3e6)


def test_the_sensitivity_of_a_shop_with_priorities():
    def time(means):
        loads = np.cumsum(RATES * means)
        return RATES @ (RATES @ means**2 / (1 - loads) / (1 - loads + RATES * means) + means) / RATES.sum()

    means = np.array([0.5, 1.5, 3.0])
    effects = jaxrbm.sensitivity(one_station(means)).effects
    (row,) = [row for row in effects if row["parameter"] == "mean_service_time of a: 1"]
    assert row["change"] == pytest.approx((time(means * [1.001, 1, 1]) - time(means)) * 10, rel=0.1)


def test_a_ciw_network_with_priorities_agrees_with_ciw():
    exponential = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions={"urgent": [exponential(0.3), None], "plain": [exponential(0.4), None]},
        service_distributions={
            "urgent": [ciw.dists.Deterministic(1), exponential(0.6)],
            "plain": [exponential(1.2), exponential(0.7)],
        },
        number_of_servers=[1, 2],
        routing={"urgent": [[0.0, 1.0], [0.0, 0.0]], "plain": [[0.0, 1.0], [0.1, 0.0]]},
        priority_classes=({"urgent": 0, "plain": 1}, ["resume", False]),
    )
    found = analyze(network, rtol=0.05, simulate=3e6).predicted.flow_time
    ciw.seed(0)
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(60_000)
    times = {"urgent": [], "plain": []}
    for job in simulation.nodes[-1].all_individuals:
        times[job.customer_class].append(job.data_records[-1].exit_date - job.data_records[0].arrival_date)
    assert found["urgent"].value == pytest.approx(np.mean(times["urgent"]), rel=0.02)
    assert found["plain"].value == pytest.approx(np.mean(times["plain"]), rel=0.06)


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_files_keep_priorities(suffix, tmp_path):
    shop = line("121", (0.2, 0.3, 0.2), (2, 0, -1)).replace(priority={("job", 2): None}, preemptive={"2": False})
    jaxrbm.save(shop, tmp_path / f"shop.{suffix}")
    for again in (jaxrbm.load(tmp_path / f"shop.{suffix}"), pickle.loads(pickle.dumps(shop))):
        assert again.priority == (2, math.inf, -1)
        assert again.preemptive == (True, False)
    if suffix == "json":
        assert json.loads((tmp_path / "shop.json").read_text())["version"] == 3


def test_a_priority_in_a_products_first_row_is_for_all_its_steps():
    rows = {"Product": ["a", None, "b"], "Station": ["x", "y", "y"], "Service time": 0.2, "Demand": [1, None, 1]}
    with pytest.warns(jaxrbm.InputWarning, match="taken for all"):
        assert Shop.from_dataframe(pd.DataFrame(rows | {"Priority": [1, None, 2]})).priority == (1, 1, 2)


def test_an_analysis_with_priorities_is_stored_whole(tmp_path):
    found = analyze(one_station([0.5, 1, 1]).replace(priority={"c": None}), rtol=0.1)
    found.to_json(tmp_path / "found.json")
    again = jaxrbm.load(tmp_path / "found.json")
    assert again.step_table().rows == found.step_table().rows
    assert "last" in again.text(None)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda shop: analyze(shop.replace(preemptive=True), within=1), "do not combine with preemption"),
        (lambda shop: jaxrbm.sensitivity(shop, measure="predicted"), "does not combine with priorities"),
        (lambda shop: jaxrbm.tail_probability(shop, 1, station=0, measure="waiting_time"), "with priorities"),
        (lambda shop: shop.wait_exceeds(np.ones(1), 1.0), "does not combine with priorities"),
        (lambda shop: shop.replace(priority={"a": "high"}), "priority must be a number"),
        (lambda shop: shop.replace(preemptive="restart"), "must be true or false"),
        (lambda shop: jaxrbm.Network(1, 0.5, priority=1), "only a shop's products and steps"),
    ],
)
def test_what_does_not_combine_is_refused_by_name(use, message):
    with pytest.raises(InputError, match=message):
        use(one_station([0.5, 1, 1]))


def nearly_full(urgent_rate, arrival_scv=1.0, service_scv=1.0, **station):
    """One preemptive server at a load of 0.995 before repairs, with times of 1."""
    steps = [{"station": "s", "mean_service_time": 1, "service_scv": service_scv}]
    share_up = station.get("mtbf", 1) / (station.get("mtbf", 1) + station.get("mttr", 0))
    products = [
        {"name": "urgent", "arrival_rate": urgent_rate, "arrival_scv": arrival_scv, "priority": 1, "steps": steps},
        {"name": "rest", "arrival_rate": 0.995 * share_up - urgent_rate, "steps": steps},
    ]
    return Shop([{"name": "s", "preemptive": True} | station], products)


def test_an_urgent_step_is_simulated_though_the_last_has_not_settled():
    """It preempts, so its wait is that of a D/M/1 queue."""
    with pytest.warns(jaxrbm.AccuracyWarning, match="no range is known"):
        waits = analyze(nearly_full(0.5, arrival_scv=0.0), rtol=0.2, simulate=3e6).predicted.step_wait
    assert list(waits.source) == ["simulation", "brownian"]
    assert waits.value[0] == pytest.approx(0.20319 / (1 - 0.20319), rel=0.03)


def test_the_formula_counts_repairs_that_began_on_later_work():
    shop = nearly_full(0.02, mtbf=200, mttr=50)
    found = simulated(shop, 2 * 10**7, 0.0, 0).step_wait()
    assert shop.step_wait(np.ones(1))[0] == pytest.approx(found.value[0], rel=0.1)


def test_lu_and_kumars_order_at_large_pools_is_not_refused_unseen():
    steps = [
        {"station": s, "mean_service_time": m, "priority": p} for s, m, p in zip("abba", [5, 26, 5, 26], [2, 1, 2, 1])
    ]
    shop = Shop([{"name": name, "servers": 50} for name in "ab"], [{"name": "job", "arrival_rate": 1, "steps": steps}])
    assert shop.utilization == pytest.approx([0.62, 0.62])
