import itertools
import math

import numpy as np
import pytest

import jaxrbm
from jaxrbm import InputError, Network, analyze
from jaxrbm.queues.simulation.replications import simulated
from jaxrbm.queues.theory import closed

CYCLE = np.roll(np.eye(3), 1, axis=1)


def repair_shop(machines=8, repairers=2, **others):
    routing = {"running": "repair", "repair": "running"}
    return Network(
        mean_service_time={"running": 10, "repair": 2},
        routing=routing,
        servers=[np.inf, repairers],
        population=machines,
        **others,
    )


def by_enumeration(population, demands, servers):
    """The cycles in a unit of time, and the waiting jobs, from the chance of every state."""
    states = np.array(
        [s for s in itertools.product(range(population + 1), repeat=len(demands)) if sum(s) == population]
    )
    weights = np.array(
        [math.prod(d / min(k, c) for n, d, c in zip(s, demands, servers) for k in range(1, n + 1)) for s in states]
    )
    busy = weights @ np.minimum(states, servers) / weights.sum()
    return busy[0] / demands[0], weights @ states / weights.sum() - busy


@pytest.mark.parametrize("seed", range(8))
def test_exact_means_are_those_of_all_the_states(seed):
    random = np.random.default_rng(seed)
    problem = (int(random.integers(1, 9)), random.uniform(0.2, 3, 4), random.choice([1, 1, 2, 3, np.inf], 4))
    found = closed.exact_means(*problem)
    cycles, waiting = by_enumeration(*problem)
    assert found.cycles == pytest.approx(cycles)
    np.testing.assert_allclose(found.waiting, waiting, atol=1e-12)


def test_a_large_pool_keeps_its_digits():
    found = closed.exact_means(5000, np.array([4000.0, 99.0, 0.9]), np.array([np.inf, 100, 1]))
    assert found.cycles * (4000 + 99 + 0.9) + found.waiting.sum() == pytest.approx(5000)


def test_the_machine_repair_model_exactly_and_by_simulation():
    rate, waiting = by_enumeration(8, [10, 2], [np.inf, 2])
    found = analyze(repair_shop())
    assert found.converged
    assert found.events == 0
    assert found.predicted.sojourn_time.value == pytest.approx(8 / rate)
    assert found.utilization[1] == pytest.approx(rate)
    assert found.predicted.waiting_time["repair"].value == pytest.approx(waiting[1] / rate)
    run = simulated(repair_shop(), 4 * 10**6, 0.0, 0)
    assert run.settled.all()
    for figure, exact in ((run.throughput(), rate), (run.waiting_time(), waiting / rate)):
        assert np.all(np.abs(figure.value - exact) <= figure.high - figure.low)


def test_one_repairer_with_a_constant_time_follows_takacs_formula():
    products = np.cumprod(np.append(1, np.expm1(0.2 * np.arange(1, 6))))
    idle = 1 / (1 + 6 * 0.2 * sum(math.comb(5, k) * products[k] for k in range(6)))
    found = analyze(repair_shop(6, 1, service_scv=[1, 0]), simulate=4e6).predicted.throughput["repair"]
    assert found.source == "simulation"
    assert abs(found.value - (1 - idle) / 2) <= found.high - found.low < 0.005


def test_the_brownian_model_is_exact_for_equal_exponential_stations():
    net = Network(mean_service_time=1.0, routing=CYCLE, population=12, names=list("abc"))
    found = jaxrbm.estimate(net, lambda y, *, pushes: net.served(pushes), rtol=0.003)
    np.testing.assert_allclose(found.value, 12 / 14, rtol=0.005)
    assert jaxrbm.estimate(net, rtol=0.1).labels == ("a", "b")


def test_without_a_simulation_the_brownian_model_is_near_and_says_so():
    times = {"mean_service_time": [1.0, 1.9, 0.9, 3.0], "service_scv": 0.5, "servers": [1, 2, 1, np.inf]}
    net = Network(**times, routing=np.roll(np.eye(4), 1, axis=1), population=20)
    with pytest.warns(jaxrbm.AccuracyWarning, match="no range"):
        rough = analyze(net, simulate=False, rtol=0.03).predicted
    measured = analyze(net, simulate=4e6).predicted
    assert set(rough.throughput.source) == {"brownian"}
    np.testing.assert_allclose(rough.throughput.value, measured.throughput.value, rtol=0.01)
    np.testing.assert_allclose(rough.number_in_system.value, measured.number_in_system.value, rtol=0.1)


@pytest.mark.parametrize("scv", [1.0, 1.001])
def test_the_sensitivity_of_a_cycle_exactly_and_by_the_brownian_model(scv):
    """A cycle is homogeneous in the times, so each of three equal stations has a third of the effect."""
    effects = jaxrbm.sensitivity(
        Network(mean_service_time=1.0, routing=CYCLE, service_scv=scv, population=12), rtol=0.1
    ).effects
    of_times = [row["percent"] for row in effects if row["parameter"] == "mean_service_time"]
    assert of_times == pytest.approx([1 / 3] * 3, rel=1e-4 if scv == 1 else 0.12)


def test_throughput_against_work_in_process():
    curve = analyze(Network(mean_service_time=1.0, routing=CYCLE, population=1), population=range(1, 9))
    jobs = np.arange(1, 9)
    np.testing.assert_allclose(curve.plot().lines[0].get_xydata(), np.column_stack([jobs, jobs / (jobs + 2)]))


def test_a_sweep_file_over_the_population(tmp_path):
    from jaxrbm.files.sweep_file import read_sweep

    jaxrbm.save(Network(mean_service_time=1.0, routing=CYCLE, population=1), tmp_path / "line.toml")
    (tmp_path / "sweep.toml").write_text('model = "line.toml"\n[grid]\npopulation = [4, 10]\n')
    table = jaxrbm.sweep(**read_sweep(tmp_path / "sweep.toml", None, None, None))
    np.testing.assert_allclose(table["value"], [4 / 6, 10 / 12], rtol=0.015)


@pytest.mark.parametrize("suffix", ["toml", "json", "npz"])
def test_files_keep_the_population_and_its_analysis(suffix, tmp_path):
    jaxrbm.save(repair_shop(), tmp_path / f"shop.{suffix}")
    found = analyze(jaxrbm.load(tmp_path / f"shop.{suffix}"))
    found.to_json(tmp_path / "found.json")
    assert jaxrbm.load(tmp_path / "found.json").text(None) == found.text(None)
    assert "with a population of 8" in found.text(None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"routing": 0.9 * CYCLE}, "jobs would leave"),
        ({"arrival_rate": [1, 0, 0]}, "has arrivals"),
        ({"routing": [[0, 1, 0], [1, 0, 0], [0, 1, 0]]}, '"1" and "3" do not connect'),
        ({"buffer": 3}, "buffers do not combine"),
        ({"population": 2.5}, "population must be"),
    ],
)
def test_what_is_no_closed_network_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        Network(**{"mean_service_time": 1.0, "routing": CYCLE, "population": 5} | changes)


def test_a_network_that_a_delay_limits_has_no_brownian_model_and_a_rough_sensitivity():
    def cycle(population, **others):
        return Network(
            mean_service_time=[100, 1, 1.2], routing=CYCLE, servers=[np.inf, 1, 1], population=population, **others
        )

    with pytest.raises(InputError, match="not in heavy traffic"):
        cycle(50).to_rbm()
    assert cycle(120).to_rbm().dim == 1
    exact = jaxrbm.sensitivity(cycle(50))
    rough = jaxrbm.sensitivity(cycle(50, service_scv=0.99))
    assert not rough.converged
    assert rough.sojourn_time.value == pytest.approx(exact.sojourn_time.value, rel=0.01)
    assert rough.effects["percent"][:3] == pytest.approx(exact.effects["percent"][:3], abs=0.02)
