import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from experiments.support import random_queues
from jaxrbm import Network, analyze
from jaxrbm.queues.theory.prediction import exact_stations, predicted_waits
from tests.helpers import assert_accurate, erlang_c


def lindley(arrivals, services):
    """The mean wait at one server, by Lindley's recursion."""
    walk = np.append(0, np.cumsum(services[:-1] - np.diff(arrivals)))
    return np.mean(walk - np.minimum.accumulate(walk))


@pytest.mark.parametrize(("scv", "delay"), [(0.2, 30), (3.0, 30), (0.2, 0)])
def test_the_range_holds_a_simulated_wait_and_improves_on_the_brownian_one(scv, delay):
    random, jobs = np.random.default_rng(0), 2_000_000

    def one_run():
        arrivals = np.sort(np.cumsum(random.gamma(1 / scv, scv, jobs)) + random.exponential(delay, jobs))
        return lindley(arrivals, random.exponential(0.8, jobs))

    truth = np.mean([one_run() for _ in range(8)])  # one run's error would be a third of the range
    net = Network({"travel": 1}, {"travel": delay, "desk": 0.8}, {"travel": "desk"}, scv, servers={"travel": np.inf})
    found = analyze(net, rtol=0.02)
    desk = found.predicted.waiting_time["desk"]
    assert desk.low < truth < desk.high < 2 * desk.low and "desk" in found.flags
    assert abs(desk.value - truth) < abs(found.waiting_time["desk"].value - truth)


@given(st.integers(0, 999))
def test_the_formula_leaves_a_jackson_network_alone(seed):
    net = Network(**random_queues.wide_network(seed) | {"arrival_scv": 1, "service_scv": 1})
    waits = net.waiting_time(net.utilization / (1 - net.utilization))
    assert exact_stations(net).all()
    np.testing.assert_allclose(predicted_waits(net, waits), waits, rtol=1e-5)


def test_the_formula_is_the_same_traced_and_has_finite_derivatives():
    net = Network(**random_queues.fitting_network(0))
    means = np.full(net.dim, 2.0)
    value, slopes = jax.jit(jax.value_and_grad(lambda net: net.predicted_sojourn_time(means)))(net)
    assert value == pytest.approx(net.predicted_sojourn_time(means), rel=1e-4)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_no_range_is_claimed_beyond_the_corpus():
    with pytest.warns(jaxrbm.AccuracyWarning, match="no range is known"):
        found = analyze(Network([1, 0], 0.8, [[0, 1], [0, 0]], service_scv=[20, 1]), rtol=0.05, simulate=False)
    waits = found.predicted.waiting_time
    assert np.isfinite(waits.low).tolist() == [True, False] and np.isnan(found.predicted.sojourn_time.high)
    assert list(found.predicted.no_range) == ["2"] and 'No range is known for "2": an scv over 8' in repr(found)


def test_the_predicted_sensitivity_is_the_slope_of_the_prediction():
    """With one station the Brownian mean is known, so the prediction can be differenced."""

    def predicted(time):
        return Network(1.0, time, arrival_scv=0.2).predicted_sojourn_time(np.array([0.6 * time / (1 - time)]))

    found = jaxrbm.sensitivity(Network(1.0, 0.6, arrival_scv=0.2), measure="predicted")
    row = next(row for row in found.effects if row["parameter"] == "mean_service_time")
    assert row["change"] == pytest.approx((predicted(0.6006) - predicted(0.5994)) * 5, rel=0.06)
    assert "as predicted" in repr(found)


POOL = Network({"desk": 10 / 3}, {"desk": 0.2, "ward": 3.0}, {"desk": "ward"}, servers={"ward": 14})
WAITS, DRAIN = erlang_c(10, 14), (14 - 10) / 3


def test_a_pools_wait_has_erlangs_law():
    asked = {"station": "ward", "measure": "waiting_time", "rtol": 0.04}
    times = np.array([0, 1 / 3, 1])
    assert_accurate(jaxrbm.tail_probability(POOL, times, **asked), WAITS * np.exp(-DRAIN * times), 0.04, 1e-9)
    assert_accurate(jaxrbm.quantiles(POOL, [0.5, 0.95], **asked), [0, np.log(WAITS / 0.05) / DRAIN], 0.04)


def test_a_pools_jobs_have_erlangs_law():
    asked = {"station": "ward", "measure": "number_in_system", "rtol": 0.03}
    weights = np.cumprod(np.append(1, 10 / np.minimum(np.arange(1, 200), 14)))
    below = np.cumsum(weights) / weights.sum()
    assert_accurate(jaxrbm.tail_probability(POOL, [5, 14, 18], **asked), 1 - below[[5, 14, 18]], 0.03, 1e-9)
    assert jaxrbm.quantiles(POOL, [0.5, 0.95], **asked).value.tolist() == np.searchsorted(below, [0.5, 0.95]).tolist()
    bins = jaxrbm.histogram(POOL, [0, 10, 16, np.inf], **asked)
    assert_accurate(bins, np.diff([0, *below[[9, 15]], 1]), 0.03, 0.01)


def test_the_brownian_state_is_not_passed_off_as_jobs():
    result = jaxrbm.moments(POOL, 1, station=1, rtol=0.1)
    assert 'station "ward"' in repr(result) and "not the number of jobs" in repr(result)
