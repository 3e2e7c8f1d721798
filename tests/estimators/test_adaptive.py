import numpy as np
import pytest
import scipy.sparse

from experiments.support.exact_models import MODELS, tolerance
from jaxrbm import RBM, AdaptiveMLMC, estimate, families
from tests.helpers import assert_accurate, float64, random_reflection

# A GPU's wide batches of these take a CPU most of a minute each.
LONG_LINES = ("30-station line", "line, loads 0.3 to 0.99")


@pytest.mark.parametrize(
    ("plan", "name"), [("cpu", name) for name in MODELS] + [("gpu", name) for name in MODELS if name not in LONG_LINES]
)
def test_exact_models(name, plan, monkeypatch):
    monkeypatch.setenv("JAXRBM_PLAN", plan)
    model, truth = MODELS[name]()
    assert_accurate(estimate(model, rtol=tolerance(name)), truth, tolerance(name))


def test_a_short_calibration():
    covered = []
    for name in (
        "Harrison's tandem",
        "self-loops",
        "no variance at stations 2 and 3",
        "singular covariance (rho = -1/3)",
    ):
        model, truth = MODELS[name]()
        runs = [estimate(model, rtol=0.04, seed=seed) for seed in range(25)]
        covered.append(np.mean([(run.low <= truth) & (truth <= run.high) for run in runs]))
    # With true coverage of 95%, 100 runs fall under 89% less than once in a hundred.
    assert np.mean(covered) >= 0.89 and min(covered) >= 0.8


def test_units_change_neither_accuracy_nor_cost():
    runs = [(estimate(model), truth) for model, truth in (MODELS[name]() for name in MODELS if "tandem" in name)]
    assert len({run.gaussians for run, _ in runs}) == 1
    for run, truth in runs[1:]:
        np.testing.assert_allclose(run.value / truth, runs[0][0].value / runs[0][1], rtol=1e-4)


def test_a_random_skew_symmetric_model_with_a_non_unit_diagonal():
    generator = np.random.default_rng(0)
    reflection = random_reflection(generator, 4, most=0.6)
    model = families.skew_symmetric(-reflection @ generator.uniform(0.5, 1, 4), generator.uniform(1, 2, 4), reflection)
    assert_accurate(estimate(model), families.product_form_mean(model), 0.01)


def test_structured_models():
    assert_accurate(
        estimate(families.symmetric(64, 0.6, 0.05), rtol=0.03), families.symmetric_mean(64, 0.6, 0.05), 0.03
    )
    ring = scipy.sparse.eye_array(40) - 0.5 * scipy.sparse.eye_array(40, k=-1) - 0.2 * scipy.sparse.eye_array(40, k=3)
    model = families.skew_symmetric(-ring @ np.linspace(1, 2, 40), np.ones(40), ring)
    assert_accurate(estimate(model, rtol=0.03), 0.5 / np.linspace(1, 2, 40), 0.03)


def test_float64():
    with float64(True):
        model = families.harrison_tandem()
        assert model.dtype == np.float64
        assert_accurate(estimate(model), [0.5, 0.75], 0.01)


def test_level_differences_are_the_differences_of_single_levels():
    model, times = families.harrison_tandem(), {"burn_in": 32, "horizon": 64}
    coarse, fine = (estimate(model, rtol=0.003, method=AdaptiveMLMC(step=h, levels=1, **times)) for h in (1.0, 0.25))
    pair = estimate(model, rtol=0.003, seed=1, method=AdaptiveMLMC(step=1.0, levels=2, **times))
    noise = np.sqrt(coarse.stderr**2 + fine.stderr**2 + pair.stderr**2)[1]
    difference = (fine.value - coarse.value)[1]
    assert difference > 10 * noise and abs(pair.levels[1]["mean"][1] - difference) < 3.5 * noise


def test_control_variates_cut_the_variance():
    plain, controlled = (
        estimate(families.harrison_tandem(), method=AdaptiveMLMC(control_variates=on)) for on in (False, True)
    )
    assert np.all(controlled.levels[0]["variance"] < plain.levels[0]["variance"] / 4)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [({"levels": 1}, "time step"), ({"burn_in": 0.5, "step": 0.03}, "start"), ({"iterations": 1}, "LCP")],
)
def test_a_setting_that_leaves_bias_is_kept_and_reported(setting, cause):
    model, truth = MODELS["self-loops"]()
    result = estimate(model, method=AdaptiveMLMC(**setting))
    assert not result.converged and cause in result.reason
    assert np.all((result.low < truth) & (truth < result.high))


def test_an_output_that_is_zero_ends_with_a_reason():
    model = RBM([-1, -1], np.eye(2))
    result = estimate(model, lambda y: y[0] - y[1])
    assert (
        not result.converged and "atol" in result.reason and abs(result.value) < 2 * (result.high - result.value) < 0.01
    )
    assert_accurate(estimate(model, lambda y: y[0] - y[1], atol=0.01), 0, 0.01, 0.01)


def test_a_station_that_nothing_lifts_is_exactly_zero():
    result = estimate(RBM([-1, -0.5], [[1, 0], [0, 0]], [[1, 0], [-1, 1]]))
    assert result.converged and result.value[1] == result.high[1] == 0


def test_new_seeds_and_values_compile_nothing(compilations):
    estimate(MODELS["Harrison's tandem"]()[0], rtol=0.05)
    model = MODELS["self-loops"]()[0]
    compilations.clear()
    estimate(model, rtol=0.03, seed=4)
    assert not compilations
