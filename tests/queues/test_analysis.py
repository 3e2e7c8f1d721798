import numpy as np
import pytest
import scipy.sparse

import jaxrbm
from jaxrbm import Network, analyze
from tests.helpers import EXAMPLES, assert_accurate, assert_covers, erlang_wait


def test_a_jackson_network_with_feedback_and_several_servers():
    net = jaxrbm.load(EXAMPLES / "clinic.csv")
    flow = np.array([12, 11.25, 2.25, 4.125])
    waits = np.array([erlang_wait(*station) for station in zip(flow, net.mean_service_time, net.servers)])
    found = analyze(net, rtol=0.02)
    assert_accurate(found.waiting_time, waits, 0.021)
    assert_accurate(found.number_in_system, flow * (waits + net.mean_service_time), 0.02)
    assert_accurate(found.sojourn_time, flow @ (waits + net.mean_service_time) / 12, 0.02)
    assert found.bottleneck == "doctor" and not found.flags and "Brownian model" in repr(found)
    assert found.waiting_time["nurse"].value == found["nurse"]["waiting_time"] == found.waiting_time.value[3]
    for name in ("waiting_time", "number_in_system", "sojourn_time"):
        exact, brownian = getattr(found.predicted, name), getattr(found, name)
        np.testing.assert_allclose([exact.value, exact.low, exact.high], [brownian.value, brownian.low, brownian.high])


@pytest.mark.parametrize("scv", [0, 0.5, 4])
def test_pollaczek_khinchine(scv):
    found = analyze(Network(0.9, 1.0, service_scv=scv))
    assert_accurate(found.waiting_time, 9 * (1 + scv) / 2, 0.0101)
    assert not found.flags and found.predicted.waiting_time.value == found.waiting_time.value


@pytest.mark.parametrize(("time", "servers"), [(0.5, 1_000_000), (30, np.inf), (1e-7, 1), (0, 1)])
def test_a_delay_or_a_fast_station_passes_its_jobs_on(time, servers):
    found = analyze(Network([1, 0], [time, 0.8], [[0, 1], [0, 0]], servers=[servers, 1]), rtol=0.02)
    assert_accurate(found.waiting_time["2"], 3.2, 0.0201)
    assert_accurate(found.sojourn_time, time + 4, 0.02)


def test_self_loops_constant_times_and_stations_without_traffic():
    routes = {"loop": {"loop": 0.5}, "unused": {"idle": 1.0}}
    times = {"loop": 0.4, "clock": 0.5, "unused": 0.1, "idle": 1.0}
    found = analyze(Network({"loop": 1, "clock": 1}, times, routes, {"clock": 0}, {"clock": 0}), rtol=0.02)
    assert_accurate(found.waiting_time, [1.6, 0, 0, 0], 0.0201)
    assert found.utilization.tolist() == [0.8, 0.5, 0, 0] and list(found.flags) == ["clock"]


def test_a_large_sparse_network():
    d = 80
    routing = 0.3 * scipy.sparse.eye_array(d, k=1) + 0.2 * scipy.sparse.eye_array(d, k=-7)
    net = Network(np.ones(d) - routing.T @ np.ones(d), 0.8, routing)
    assert_accurate(analyze(net, rtol=0.06).waiting_time, 3.2, 0.0601)


def test_names_stay_text():
    names = ["=1+1", "<script>", "\x1b[2Jx", "$a^$"]
    found = analyze(Network(0.5, 1.0, names=names), rtol=0.05)
    assert (
        "'=1+1" in found.to_csv()
        and "<script>" not in found._repr_html_()
        and "\x1b" not in repr(found) + found.to_csv()
    )
    assert list(found.to_dataframe()["station"]) == names
    found.plot()[0].figure.canvas.draw()


def test_sensitivities_are_the_jackson_derivatives():
    def sojourn(arrivals, first, second, route):
        return first / (1 - arrivals * first) + route * second / (1 - arrivals * route * second)

    point = np.array([1.0, 0.7, 1.2, 0.5])
    truths = [(sojourn(*point * (1 + 1e-6 * e)) - sojourn(*point)) * 1e4 for e in np.eye(4)]
    found = jaxrbm.sensitivity(Network([1, 0], [0.7, 1.2], [[0, 0.5], [0, 0]]))
    rows = {(row["station"], row["parameter"]): row for row in found.effects}
    keys = [
        ("1", "arrival_rate"),
        ("1", "mean_service_time"),
        ("2", "mean_service_time"),
        ("1", "route to 2"),
    ]
    for key, truth in zip(keys, truths):
        assert_covers(rows[key]["change"], rows[key]["low"], rows[key]["high"], truth, 0.06 * max(truths))
    assert found.converged and np.all(np.diff(np.abs(found.effects["change"])) <= 0) and len(rows) == 7
