import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxrbm
from jaxrbm import InputError, families, storage
from jaxrbm.estimators.questions import ensembles
from jaxrbm.paths import noise, resampling
from tests.helpers import assert_accurate

QUEUE = families.one_dimensional(-1.0, 2.0)  # exponential with mean 1


@given(st.integers(0, 999), st.floats(2, 25))
def test_resampling_keeps_each_paths_mass_on_average(seed, depth):
    depth, score = np.float32(depth), np.random.default_rng(seed).random(16).astype(np.float32)
    keys = noise.sample_keys(noise.host_seed(seed), 0, np.arange(16, dtype=np.uint32))
    chosen = np.asarray(
        jax.jit(jax.vmap(resampling.ancestors, (None, None, None, 0)))(score, depth, keys, np.arange(4000))
    )
    weights = np.asarray(resampling.weights(depth, 16), float)
    mass = np.array([np.bincount(row, weights, 16) for row in chosen])
    assert weights.sum() == pytest.approx(1, rel=1e-5)
    assert np.all(np.abs(mass.mean(axis=0) - weights) <= 4.5 * mass.std(axis=0) / 4000**0.5 + 0.003 * weights.max())


def test_harrisons_tandem_far_out():
    result = jaxrbm.tail_probability(families.harrison_tandem(), [3, 10, 15], rtol=0.1)
    assert_accurate(result, [0.06993428, 6.4204953e-05, 4.3261120e-07], 0.1)
    assert result.settings["sampling"] == "weighted ensemble" and result.plot().get_yscale() == "log"


def test_a_common_event_keeps_plain_samples():
    assert jaxrbm.tail_probability(QUEUE, 1, rtol=0.05).settings["sampling"] == "plain"


def test_any_function_and_a_checkpoint(tmp_path, monkeypatch):
    copies, write, asked = (
        [],
        storage.write_atomically,
        {"of": lambda y: 2 * y[0], "rtol": 0.1, "checkpoint": tmp_path / "w"},
    )
    monkeypatch.setattr(
        storage, "write_atomically", lambda path, data, **kw: (copies.append(data), write(path, data, **kw))
    )
    whole = jaxrbm.tail_probability(QUEUE, 40, **asked)
    assert_accurate(whole, np.exp(-20), 0.1)
    (tmp_path / "w").write_bytes(next(data for data in copies if storage.unpack(data)["state"]["stage"] != "plain"))
    assert jaxrbm.tail_probability(QUEUE, 40, **asked).value == whole.value


def test_a_sweep_can_ask_for_a_tail():
    table = jaxrbm.sweep(
        lambda drift: QUEUE.replace(drift=[drift]), {"drift": [-1.0, -1.5]}, lambda y: y[0] > 9, rtol=0.1
    )
    np.testing.assert_allclose(table["value"], np.exp([-9, -13.5]), rtol=0.15)


def test_a_rare_quantile():
    assert_accurate(jaxrbm.quantiles(QUEUE, 1 - 1e-6, rtol=0.02), np.log(1e6), 0.02)


def test_a_score_that_misleads_is_not_trusted(monkeypatch):
    """The score is flat until the event, so it cannot lead there."""
    monkeypatch.setattr(ensembles, "LARGEST_ENSEMBLE", 512)
    result = jaxrbm.tail_probability(
        QUEUE, 0.5, of=lambda y: (y[0] > 13) + 1e-3 * (y[0] < 1), rtol=0.1, max_seconds=200
    )
    assert result.cause == jaxrbm.Cause.MISLED and result.low <= np.exp(-13) <= result.high


def test_paths_refuse_the_gradient_of_a_rare_probability():
    with pytest.raises(InputError, match="too rare"):
        jaxrbm.gradient(QUEUE, lambda y: y[0] > 20, mode="reverse")


def test_a_quick_stations_tail_does_not_pay_for_the_bottleneck():
    line = jaxrbm.Network([1, 0], [0.5, 0.98], [[0, 1], [0, 0]])
    found = jaxrbm.tail_probability(line.to_rbm(), 10.0, station=0, rtol=0.2)
    assert_accurate(found, np.exp(-10), 0.2)
    assert found.gaussians < 3e8
