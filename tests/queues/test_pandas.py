import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrbm import RBM, InputError, Network, Shop

NAMES = ["triage", "doctor", "lab"]
STATIONS = pd.DataFrame({"arrival_rate": [1.0, 0, 0], "mean_service_time": [0.5, 0.8, 0.3]}, index=NAMES)
ROUTES = pd.DataFrame([[0, 0.7, 0.2], [0, 0, 0.2], [0, 0.5, 0]], index=NAMES, columns=NAMES)
LOADS = {"triage": 0.5, "doctor": 0.8 * 8 / 9, "lab": 0.3 * 3.4 / 9}


def assert_loads(net):
    assert dict(zip(net.names, net.utilization)) == pytest.approx(LOADS)


@given(st.lists(st.permutations(NAMES), min_size=4, max_size=4))
def test_labels_are_aligned_in_any_order(orders):
    first, second, rows, columns = orders
    assert_loads(Network(STATIONS.arrival_rate[first], STATIONS.mean_service_time[second], ROUTES.loc[rows, columns]))


def test_frames_nullable_columns_an_exit_and_dicts_by_row():
    with_exit = ROUTES.assign(exit=1 - ROUTES.sum(axis=1)).convert_dtypes()
    assert_loads(Network.from_dataframe(STATIONS.convert_dtypes(), with_exit))
    assert_loads(Network.from_dataframe(STATIONS.join(ROUTES).rename_axis("station").reset_index()))
    assert_loads(Network(STATIONS.arrival_rate, STATIONS.mean_service_time, ROUTES.to_dict("index")))


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(InputError, match="do not match.*'Lab'"):
        Network(STATIONS.arrival_rate.rename({"lab": "Lab"}), STATIONS.mean_service_time, ROUTES)
    with pytest.raises(InputError, match="different orders"):
        Network([1, 0, 0], STATIONS.mean_service_time, ROUTES.sort_index())


def test_an_rbm_is_aligned_and_named():
    reflection = pd.DataFrame([[1, -1], [0, 1]], index=["b", "a"], columns=["b", "a"])
    model = RBM(pd.Series({"a": -1, "b": 0}), pd.DataFrame(np.diag([4, 1]), ["b", "a"], ["b", "a"]), reflection)
    assert model.names == ("a", "b")
    np.testing.assert_array_equal([model.covariance, model.reflection], [np.diag([1, 4]), [[1, 0], [-1, 1]]])


def test_a_routing_sheet():
    steps = {
        "Product": "frame",
        "Demand (per hour)": 2,
        "Station": ["cut", "weld", "cut"],
        "Run time (min)": [6, 15, 3],
    }
    shop = Shop.from_dataframe(pd.DataFrame(steps))
    assert dict(zip(shop.names, shop.utilization)) == pytest.approx({"cut": 0.3, "weld": 0.5})
