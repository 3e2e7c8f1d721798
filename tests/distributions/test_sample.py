"""Draws against exact laws. With 10,000 of them, chance alone gives a Kolmogorov-Smirnov distance of about 0.009."""

import numpy as np
import pytest
import scipy.stats

import jaxrbm
from experiments.support.exact_models import harrison_sum_tail
from jaxrbm import RBM, ControlledRBM, InputError, Network, families, sample
from jaxrbm.cli.main import main


def distance(draws, law):
    return scipy.stats.kstest(draws, law).statistic


def test_a_jackson_network_with_light_and_heavy_loads():
    loads, routing = np.array([0.5, 0.95, 0.7, 0.85]), np.eye(4, k=1) * 0.9 + np.eye(4, k=-2) * 0.1
    flows = np.linalg.solve(np.eye(4) - routing.T, np.eye(4)[0])
    net = Network(np.eye(4)[0], loads / flows, routing, names=list("abcd"))
    drawn = sample(net, 10_000)
    assert drawn.converged and drawn.bias.max() <= 0.02 and list(drawn.to_dataframe()) == list("abcd")
    for draws, mean in zip(drawn.Y.T, families.product_form_mean(net.to_rbm())):
        assert distance(draws, scipy.stats.expon(scale=mean).cdf) < 0.025
        assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 0.04
    assert len(np.unique(drawn.Y, axis=0)) == 10_000


def test_the_sum_in_harrisons_tandem():
    np.testing.assert_allclose(harrison_sum_tail([1, 3]), [0.4839239, 0.06993428], rtol=1e-5)
    draws = sample(families.harrison_tandem(), 10_000).Y.sum(axis=1)
    assert distance(draws, lambda level: 1 - harrison_sum_tail(level)) < 0.025


def test_a_box():
    drawn = sample(RBM([-0.5], [[1.0]], upper=2.0), 10_000)
    assert drawn.converged and distance(drawn.Y[:, 0], scipy.stats.truncexpon(2.0).cdf) < 0.025


def test_a_narrow_law_far_from_the_face():
    drawn = sample(ControlledRBM(lambda y, rate: rate * (50 - y), 2.0, [[1.0]]), 10_000)
    assert drawn.converged and distance(drawn.Y[:, 0], scipy.stats.norm(50, 0.5).cdf) < 0.025
    assert drawn.Y.std() == pytest.approx(0.5, rel=0.03)


def test_a_model_that_does_not_settle_says_so():
    drawn = sample(ControlledRBM(lambda y, rate: rate + 0 * y, 0.5, [[1.0]]), 10)
    assert not drawn.converged and "do not settle" in drawn.reason and np.isinf(drawn.bias).all()


def test_more_draws_than_memory_holds_are_refused():
    with pytest.raises(InputError, match="limit on memory"):
        sample(families.harrison_tandem(), 10**13)


def test_the_command_writes_the_draws_and_a_plot(tmp_path, capsys):
    files = ["--output", str(tmp_path / "draws.json"), "--plot", str(tmp_path / "draws.png")]
    assert main(["sample", "--family", "harrison-tandem", "-n", "50", *files]) == 0
    assert "50 independent draws" in capsys.readouterr().out and (tmp_path / "draws.png").stat().st_size
    np.testing.assert_array_equal(
        np.float32(jaxrbm.load(tmp_path / "draws.json")["Y"]), sample(families.harrison_tandem(), 50).Y
    )
