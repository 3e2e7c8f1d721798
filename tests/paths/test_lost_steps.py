"""`simulate` warns when round-off loses its steps, and only then. Far from 0 the exact law is Gaussian."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrbm import RBM, AccuracyWarning, ControlledRBM, families, simulate
from tests.helpers import float64


def quietly(model, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", AccuracyWarning)
        return simulate(model, **{"horizon": 4.0, "step": 1e-3} | options)


@pytest.mark.parametrize("options", [{}, {"iterations": 2, "every": 4000}])
def test_a_backlog_that_cannot_drain_gets_a_warning(options):
    with pytest.warns(AccuracyWarning, match="station 1 .* drift and the noise .* float64.*longer step.*origin"):
        paths = simulate(RBM([-1, -1], 1e-3 * np.eye(2)), horizon=4.0, step=1e-3, y0=[[1, 1], [1, 2e5]], **options)
    assert paths.Y[1, -1, 1] == 2e5  # where 2e5 - 4 is right


def test_the_ways_out_work():
    assert quietly(RBM([-1.0], [[0.0]]), y0=2e5, step=1.0).Y[0, -1, 0] == 2e5 - 4
    with float64():
        assert float(quietly(RBM([-1.0], [[0.0]]), y0=2e5).Y[0, -1, 0]) == pytest.approx(2e5 - 4, abs=1e-6)


def test_noise_alone_can_be_lost():
    with pytest.warns(AccuracyWarning, match="for the noise in"):
        paths = simulate(RBM([0.0], [[2e-3]], steady=False), horizon=4.0, step=1e-3, y0=2e5, paths=50)
    assert np.std(np.asarray(paths.Y[:, -1], float)) < 0.1 * np.sqrt(2e-3 * 4)


def test_a_drift_that_begins_later_can_be_lost():
    model = ControlledRBM(lambda y, _, t=0.0: jnp.where(t > 2, -1.0, 0.0), covariance=[[0.0]])
    with pytest.warns(AccuracyWarning, match="for the drift in"):
        simulate(model, horizon=4.0, step=1e-3, y0=2e5)


def test_noise_above_the_last_digit_carries_a_small_drift():
    paths = quietly(RBM([-1.0], [[4.0]]), y0=2e5, paths=400, every=4000)
    assert np.mean(np.asarray(paths.Y[:, -1], float)) == pytest.approx(2e5 - 4, abs=3.5 * 4 / 20)


def test_ordinary_runs_get_no_warning():
    quietly(families.harrison_tandem(), y0=[1000, 0])
    quietly(RBM([-1.0], [[0.0]]), y0=20.0)
    quietly(RBM([0.0], [[0.0]], steady=False), y0=1e9)
    at_rest = quietly(ControlledRBM(lambda y, n: n - y, 100.0, [[0.0]]), y0=90.0, horizon=100.0, every=1000)
    assert at_rest.Y[0, -1, 0] == pytest.approx(100, rel=1e-4)
