import jax
import numpy as np
import pytest

import jaxrbm
from jaxrbm import AccuracyWarning, InputError, Network, families
from tests.helpers import assert_covers

TANDEM = families.harrison_tandem()


def test_f_may_return_a_tree_with_a_tolerance_for_each_part(tmp_path):
    result = jaxrbm.estimate(TANDEM, lambda y: {"each": y, "total": y.sum()}, rtol={"each": 0.05, "total": 0.005})
    for name, truth, rtol in (("each", np.array([0.5, 0.75]), 0.05), ("total", 1.25, 0.0051)):
        assert_covers(result.value[name], result.low[name], result.high[name], truth, rtol * truth)
    result.to_json(tmp_path / "tree.json")
    assert jaxrbm.load(tmp_path / "tree.json").value["total"] == result["total"].value


@pytest.mark.parametrize("index", [np.array([1, 2]), np.array([-3]), jax.numpy.arange(3)])
def test_an_index_array_out_of_range_is_refused(index):
    with pytest.raises(InputError, match="entries are 0 to 1"):
        jaxrbm.estimate(TANDEM, lambda y: y[index])


def test_a_model_far_from_its_plan_is_warned_of():
    plan = jaxrbm.plan(Network(1.0, 0.5), lambda y: y[0], rtol=0.1)
    with pytest.warns(AccuracyWarning, match="Make a plan for this model"):
        jaxrbm.expectation(Network(1.98, 0.5), lambda y: y[0], plan, 0)
