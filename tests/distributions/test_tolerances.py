"""A helper that converges has met the tolerance that was given, or names the default that decided."""

import numpy as np
import pytest

import jaxrbm
from jaxrbm import RBM, Cause, families
from tests.helpers import assert_accurate, assert_covers

TANDEM = families.harrison_tandem()


def about_atol(result):
    return [note for note in result.notes if "default atol" in note]


def infinite_servers(mean):
    """An Ornstein-Uhlenbeck process, whose variance is its mean."""
    return jaxrbm.ControlledRBM(lambda y, mean: mean - y, mean, covariance=[[2 * mean]])


def buffer(size):
    """With drift -1 and variance 1 it loses at the rate 1 / (exp(2 size) - 1), and idles at 1 more (Harrison 1985)."""
    return RBM([-1.0], [[1.0]], upper=[size]), np.array([[1.0], [0.0]]) + 1 / np.expm1(2 * size)


@pytest.mark.parametrize("mean", [400.0, 1e6])
def test_a_variance_far_from_zero_comes_to_rtol(mean):
    result = jaxrbm.covariance(infinite_servers(mean), rtol=0.03)
    assert_accurate(result, [[mean]], 0.03)
    assert not about_atol(result)


def test_a_covariance_of_zero_names_its_default():
    result = jaxrbm.covariance(families.dai_zhang(2), rtol=0.05)
    assert result.converged and "2 of the entries" in about_atol(result)[0]
    assert not about_atol(jaxrbm.covariance(families.dai_zhang(2), rtol=0.05, atol=0.05))


def test_a_station_that_does_not_vary_has_no_relative_tolerance():
    model = RBM([-1, 1], np.diag([1.0, 0.0]), upper=[np.inf, 3])  # whose second station is always full
    result = jaxrbm.covariance(model, rtol=0.05)
    assert not result.converged and "give atol" in result.reason
    assert_covers(result.value, result.low, result.high, np.diag([0.25, 0]), widest=0.05 * 0.25)


def test_a_histogram_names_its_default_only_where_it_decided():
    assert "2 bins" in about_atol(jaxrbm.histogram(TANDEM, [0, 3, np.inf], station=0, rtol=0.05))[0]
    assert not about_atol(jaxrbm.histogram(TANDEM, [0, 3, np.inf], station=0, rtol=0.05, atol=0.025))
    assert not about_atol(jaxrbm.histogram(TANDEM, [0, 0.3, np.inf], station=0, rtol=0.5))


def test_a_rare_loss_is_measured_where_that_is_affordable(tmp_path):
    model, truth = buffer(3.5)
    result = jaxrbm.push_rates(model, rtol=0.1, checkpoint=tmp_path / "work")
    assert_accurate(result, truth, 0.1)
    assert not result.notes
    np.testing.assert_array_equal(jaxrbm.push_rates(model, rtol=0.1, checkpoint=tmp_path / "work").high, result.high)


@pytest.mark.parametrize("size", [6.5, 40.0])
def test_a_rarer_loss_is_reported_as_not_measured(size):
    model, truth = buffer(size)
    result = jaxrbm.push_rates(model, rtol=0.05)
    assert result.cause == Cause.BUDGET and "not measured" in result.reason and "upper 0" in result.reason
    assert result.low[1, 0] <= truth[1, 0] <= result.high[1, 0] and result.gaussians < 2e7
    assert jaxrbm.push_rates(model, rtol=0.05, atol=1e-3).converged


def test_with_no_tolerance_given_the_defaults_decide_and_are_named():
    result = jaxrbm.push_rates(buffer(40.0)[0])
    assert result.converged and about_atol(result) and any("not measured" in note for note in result.notes)
