"""Quantiles where a law ends or jumps, so that its tail bends between the points of a grid."""

import types

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from jaxrbm import RBM
from jaxrbm.distributions.inversion import Between, invert
from tests.helpers import Ledger, assert_accurate

LAWS = {
    "normal": scipy.stats.norm(2, 0.5),
    "uniform": scipy.stats.uniform(1, 2),
    "shifted exponential": scipy.stats.expon(1.3, 0.2),
    "Pareto": scipy.stats.pareto(5),
    "two atoms": scipy.stats.bernoulli(0.4, loc=1),
}


@pytest.mark.parametrize("name", LAWS)
@given(q=st.floats(0.001, 0.999), shift=st.floats(0, 0.3))
def test_exact_tails_on_a_coarse_grid_give_an_interval_that_holds_the_quantile(name, q, shift):
    grid = np.linspace(-2, 7, 32)[None] + shift
    exact = LAWS[name].sf(grid)
    tails = types.SimpleNamespace(value=exact, low=exact, high=exact)
    found = invert(grid, tails, np.array([1 - q]), matters=np.array([True]), signed=True, between=Between.BENT).answer
    assert found.low - 1e-6 <= LAWS[name].ppf(q) <= found.high + 1e-6
    assert found.high - found.low < 0.3  # one cell


@pytest.mark.parametrize(
    ("lower", "upper", "q", "rtol"),
    [(1, np.inf, [0.02], 0.005), (0, 0.7, [0.5, 0.97], 0.01), (2, 2.7, [0.02, 0.98], 0.003)],
)
def test_quantiles_next_to_the_ends_of_a_law(lower, upper, q, rtol):
    exact = scipy.stats.truncexpon(min(2 * (upper - lower), 100), loc=lower, scale=0.5).ppf(q)
    found = jaxrbm.quantiles(RBM([-1], [[1]], lower=lower, upper=upper), q, rtol=rtol)
    assert_accurate(found, exact, rtol)
    assert found.gaussians < 2e7, "the tails were estimated far better than the quantiles need"


def test_a_quantile_at_an_atom():
    found = jaxrbm.quantiles(RBM([-1], [[1]]), [0.5, 0.9], of=lambda y: jnp.minimum(y[0], 0.8), rtol=0.02)
    assert_accurate(found, [np.log(2) / 2, 0.8], 0.02)


def test_a_checkpoint_whose_later_grids_lie_elsewhere_is_kept_and_gone_on_from(tmp_path):
    def median(model, rtol):
        return jaxrbm.quantiles(model, 0.5, rtol=rtol, checkpoint=tmp_path / "work")

    queue = RBM([-1], [[1]])
    rough = median(queue, 0.05)
    fine = median(queue, 0.02)
    assert_accurate(fine, np.log(2) / 2, 0.02)
    with Ledger() as ledger:
        assert median(queue, 0.05).value == rough.value
        assert median(queue, 0.02).value == fine.value
    assert not ledger.launched
    with pytest.raises(jaxrbm.InputError, match="another estimate"):
        median(RBM([-2], [[1]]), 0.05)


@given(steps=st.floats(0.3, 3), q=st.floats(0.05, 0.95))
def test_whole_cells_hold_the_quantile_of_a_count_whose_steps_look_straight(steps, q):
    count = scipy.stats.geom(0.5)
    grid = steps * np.arange(-2.5, 29.5)[None]
    exact = count.sf(np.floor(grid))
    tails = types.SimpleNamespace(value=exact, low=exact, high=exact)
    found = invert(grid, tails, np.array([1 - q]), np.array([True]), signed=True, between=Between.ANYTHING).answer
    assert found.low <= count.ppf(q + 1e-9) and count.ppf(q - 1e-9) <= found.high


def test_the_quantiles_of_a_count_far_from_0():
    found = jaxrbm.quantiles(RBM([-1], [[1]]), [0.02, 0.55], of=lambda y: 1000 + jnp.floor(20 * y[0]))
    assert_accurate(found, [1000, 1007], 0.01)


def test_a_low_quantile_costs_little():
    found = jaxrbm.quantiles(RBM([0], [[1]], lower=2, upper=3), 0.001)
    assert_accurate(found, 2.001, 0.01)
    assert found.gaussians < 3e7


def test_a_histogram_whose_edges_were_cut_short_resumes(tmp_path):
    def histogram(**limit):
        return jaxrbm.histogram(RBM([-1], [[1]], lower=1), 5, rtol=0.05, checkpoint=tmp_path / "work", **limit)

    histogram(max_seconds=0.01)
    whole = histogram()
    assert_accurate(whole, np.diff(scipy.stats.expon(1, 0.5).cdf(whole.settings["edges"])), 0.05, atol=0.01)
    with Ledger() as ledger:
        np.testing.assert_array_equal(histogram().value, whole.value)
    assert not ledger.launched
