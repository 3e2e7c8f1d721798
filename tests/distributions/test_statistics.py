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
    assert_accurate(jaxrbm.covariance(families.dai_zhang(2), rtol=0.02), np.diag([1, 0.25]), 0.02, 0.021)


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
