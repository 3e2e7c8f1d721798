import numpy as np
import pytest

import jaxrbm
from jaxrbm import InputError, families
from jaxrbm.estimators.controller import tuning
from tests.helpers import assert_accurate

TANDEM = families.harrison_tandem()  # its first station is exponential with rate 2


def test_moments():
    assert_accurate(jaxrbm.moments(TANDEM, [1, 2, 3], station=0, rtol=0.02), [0.5, 0.5, 0.75], 0.02)


def test_tails_of_the_total():
    result = jaxrbm.tail_probability(TANDEM, [1, 3, 5], rtol=0.03)
    assert_accurate(result, [0.4839239, 0.06993428, 0.009521724], 0.03)
    line = jaxrbm.tail_probability(families.dai_zhang(2), [1, 3, 5], rtol=0.03)
    assert_accurate(line, families.dai_zhang_tail(2, [1, 3, 5]), 0.03)


def test_an_event_never_seen_has_an_upper_bound(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING", tuning.Tuning(search_work=2e6))
    result = jaxrbm.estimate(TANDEM, lambda y: (y[0] > np.array([1, 40])) & (y[1] > 1), rtol=0.05)
    assert result.value[1] == result.low[1] == 0 and 0 < result.high[1] < 1e-3
    assert not result.converged and "never varied" in result.reason


def test_quantiles():
    q = np.array([0.1, 0.5, 0.95])
    assert_accurate(jaxrbm.quantiles(TANDEM, q, station=0, rtol=0.03), -np.log(1 - q) / 2, 0.03)


def test_histogram():
    result = jaxrbm.histogram(TANDEM, 6, station=0, rtol=0.02)
    edges = np.array(result.settings["edges"])
    assert_accurate(result, -np.diff(np.exp(-2 * edges)), 0.02, 0.02 / 6)
    assert len(result.plot().patches) == 5


def test_covariance():
    assert_accurate(
        jaxrbm.covariance(families.dai_zhang(2), rtol=0.02), np.diag([1, 0.25]), 0.02, 0.012 * (1 - np.eye(2))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxrbm.moments(TANDEM, station=2), "0 to 1"),
        (lambda: jaxrbm.quantiles(TANDEM, 1.0), "between 0 and 1"),
        (lambda: jaxrbm.histogram(TANDEM, [2, 1]), "rising"),
        (lambda: jaxrbm.tail_probability(TANDEM, np.nan), "finite"),
    ],
)
def test_bad_questions_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_face_that_is_almost_never_pushed_does_not_set_the_cost():
    rates = jaxrbm.push_rates(jaxrbm.RBM([-0.01], [[1.0]], upper=[800.0]))
    assert rates.converged and rates.gaussians < 1e8
    assert rates.value[0, 0] == pytest.approx(0.01, rel=0.02) and rates.high[1, 0] > 0.01 * np.exp(-16)


def test_a_stage_that_runs_out_of_time_names_the_whole_limit():
    result = jaxrbm.quantiles(jaxrbm.families.symmetric(20), 0.9, rtol=1e-4, max_seconds=0.25)
    assert "time limit of 0.25 seconds" in result.reason


def scaled(y, params):
    return params["scale"] * y[0]


def test_every_helper_gives_params_to_its_function():
    given = {"of": scaled, "params": {"scale": 4.0}, "rtol": 0.05}  # which makes X exponential with mean 2
    assert_accurate(jaxrbm.moments(TANDEM, [1, 2], **given), [2, 8], 0.05)
    assert_accurate(jaxrbm.tail_probability(TANDEM, 2.0, **given), np.exp(-1), 0.05)
    assert_accurate(jaxrbm.quantiles(TANDEM, 0.5, **given), 2 * np.log(2), 0.05)
    assert_accurate(jaxrbm.histogram(TANDEM, [0, 2, np.inf], **given), [1 - np.exp(-1), np.exp(-1)], 0.05, 0.025)


def test_params_may_be_read_by_an_if_and_replace_a_models_own():
    model = jaxrbm.ControlledRBM(lambda y, speed: -speed, 1.0, covariance=[[1.0]])
    result = jaxrbm.moments(model, 1, of=lambda y, gain: y[0] * (gain if gain > 0 else 0), params=6.0, rtol=0.05)
    assert_accurate(result, 3, 0.05)


def test_a_new_number_in_params_compiles_nothing(compilations):
    jaxrbm.moments(TANDEM, 1, of=scaled, params={"scale": 4.0}, rtol=0.1)
    compilations.clear()
    jaxrbm.moments(TANDEM, 1, of=scaled, params={"scale": 5.0}, rtol=0.1)
    assert not compilations


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxrbm.moments(TANDEM, of=scaled), "params= is not given"),
        (lambda: jaxrbm.moments(TANDEM, of=lambda y: y[0], params=1.0), r"write of\(y, params\)"),
        (lambda: jaxrbm.tail_probability(TANDEM, 1.0, params=1.0), "without of="),
        (lambda: jaxrbm.covariance(TANDEM, params=1.0), "covariance takes no function"),
        (lambda: jaxrbm.tail_probability(TANDEM, 1.0, station=[0, 1]), "one name or index.*once for each.*of="),
        (lambda: jaxrbm.quantiles(TANDEM, station=np.arange(2)), "one name or index"),
    ],
)
def test_a_slip_in_the_quantity_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
