import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from experiments.support import random_queues
from jaxrbm import InputError, Shop
from tests.helpers import EXAMPLES, assert_accurate, assert_covers, erlang_wait

TIMES = {"a": 0.3, "b": 1.2, "c": 0.5}


def product(name, rate, route, **last):
    steps = [{"station": station, "mean_service_time": TIMES[station]} for station in route]
    return {"name": name, "arrival_rate": rate, "steps": [*steps[:-1], steps[-1] | last]}


def kelly(first=0.5):
    """Each station has one exponential time, so its waits are those of an M/M/c queue."""
    products = [product("x", first, "abca"), product("y", 0.6, "cba", rework=0.2, rework_to=2)]
    return Shop(["a", {"name": "b", "servers": 2}, "c"], products)


def kelly_waits(first):
    flows = [2 * first + 0.75, first + 0.75, first + 0.6]
    return np.array([erlang_wait(*station) for station in zip(flows, TIMES.values(), (1, 2, 1))])


def test_a_kelly_network():
    found, waits = jaxrbm.analyze(kelly(), rtol=0.02), kelly_waits(0.5)
    times = np.array([[2, 1, 1], [1.25, 1.25, 1]]) @ (waits + list(TIMES.values()))
    assert_accurate(found.waiting_time, waits, 0.021)
    assert_accurate(found.flow_time, times, 0.02)
    assert_accurate(found.work_in_process, times * [0.5, 0.6], 0.02)
    assert found.predicted.flow_time["y"].value == pytest.approx(found.flow_time["y"].value)


def test_a_gradient_by_a_products_volume():
    def f(y, volume):
        return kelly(volume).waiting_time(y).sum()

    g, truth = jaxrbm.gradient(kelly, 0.5, f, rtol=0.06), (kelly_waits(0.5001) - kelly_waits(0.4999)).sum() / 2e-4
    assert_covers(g.gradient, g.gradient_low, g.gradient_high, truth, 0.07 * truth)


@given(st.integers(0, 999))
def test_the_rbm_follows_the_formula_over_classes(seed):
    shop = Shop(**random_queues.shop(seed, stations=5))
    routing, where = shop.step_routing.to_scipy().toarray(), np.eye(5)[shop.step_stations].T
    arrivals, variances = np.zeros((2, len(routing)))
    arrivals[shop.first_steps], variances[shop.first_steps] = shop.arrival_rate, shop.arrival_rate * shop.arrival_scv
    visits, work = np.linalg.inv(np.eye(len(routing)) - routing.T), shop.mean_service_time / (shop.servers @ where)
    flow = visits @ arrivals
    load, brought = where @ (work * flow), where * work @ visits
    reflection = load[:, None] * np.linalg.inv(brought * flow @ where.T)
    routes = np.diag(variances) + sum(rate * (np.diag(p) - np.outer(p, p)) for rate, p in zip(flow, routing))
    noise = brought @ routes @ brought.T + np.diag(where @ (flow * work**2 * shop.service_scv))
    model = shop.to_rbm()
    np.testing.assert_allclose(model.reflection, reflection, atol=1e-4)
    np.testing.assert_allclose(model.drift, reflection @ (load - 1), atol=1e-4)
    np.testing.assert_allclose(model.covariance, reflection @ noise @ reflection.T, atol=1e-4)


def test_a_traced_shop_gives_the_same_model():
    shop = jaxrbm.load(EXAMPLES / "workshop.xlsx")
    for traced, concrete in zip(jax.tree.leaves(jax.jit(Shop.to_rbm)(shop)), jax.tree.leaves(shop.to_rbm())):
        np.testing.assert_allclose(traced, concrete, atol=1e-4 * np.abs(concrete).max())


@pytest.mark.parametrize(("third", "cause"), [(23, "not completely-S"), (22, "does not exist")])
def test_dai_and_wangs_networks_are_refused_and_can_be_merged(third, cause):
    times = [0.1, 0.1, third / 27, 1 - third / 27, 0.8]
    steps = [{"station": station, "mean_service_time": time} for station, time in zip("11221", times)]
    shop = Shop(products=[{"name": "job", "arrival_rate": 0.9, "steps": steps}])
    with pytest.raises(InputError, match=f"no Brownian model.*{cause}.*merge"):
        jaxrbm.analyze(shop, simulate=False)
    assert np.isfinite(jaxrbm.analyze(shop).predicted.flow_time.high).all()
    assert "merged into one class" in repr(jaxrbm.analyze(shop.merged(), rtol=0.1))


def test_scrap_and_replace():
    shop = Shop(products=[product("x", 0.5, "ac")]).replace(scrap={("x", 1): 0.2}, arrival_rate={"x": 1})
    np.testing.assert_allclose(shop.utilization, [0.3, 0.4])


@pytest.mark.parametrize("suffix", ["toml", "json", "csv", "xlsx"])
def test_a_shop_is_saved_and_loaded(tmp_path, suffix):
    shop = jaxrbm.load(EXAMPLES / "workshop.xlsx")
    jaxrbm.save(shop, tmp_path / f"shop.{suffix}")
    loaded = jaxrbm.load(tmp_path / f"shop.{suffix}")
    assert (loaded.step_names, loaded.time_unit) == (shop.step_names, shop.time_unit)
    assert dict(zip(loaded.names, loaded.utilization)) == pytest.approx(dict(zip(shop.names, shop.utilization)))
    np.testing.assert_allclose(loaded.service_scv, shop.service_scv)


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({"priority": "high"}, "priority must be a number"),
        ({"batch_size": 4}, "batches"),
        ({"station": "d"}, 'unknown station "d"'),
        ({"rework": 0.1, "rework_to": 7}, "none of the steps"),
        ({"rework": 0.6, "scrap": 0.6}, "more than all"),
        ({"rework": 1}, "no job ever leaves"),
        ({"mean_service_time": 3}, '"c" is overloaded'),
    ],
)
def test_errors_name_the_cause(last, message):
    with pytest.raises(InputError, match=message):
        Shop(["a", "c"], [product("x", 0.5, "ac", **last)])
