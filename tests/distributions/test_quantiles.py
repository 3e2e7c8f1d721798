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
from jaxrbm.distributions.inversion import invert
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
    found = invert(grid, tails, np.array([1 - q]), matters=np.array([True]), signed=True).bent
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
