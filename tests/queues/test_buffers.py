import numpy as np
import pytest

from jaxrbm import InputError, Network, analyze


@pytest.mark.parametrize("load", [0.9, 1.2])
@pytest.mark.filterwarnings("ignore:no range is known")
def test_one_station_is_close_to_the_finite_markov_queue(load):
    chances = load ** np.arange(22) / np.sum(load ** np.arange(22))
    found = analyze(Network(load, 1.0, buffer=20), rtol=0.02, simulate=False)
    assert found.throughput.value[0] == pytest.approx(load * (1 - chances[-1]), rel=0.01)
    assert found.loss.value[0] == pytest.approx(load * chances[-1], rel=0.15)
    assert found.number_in_system.value[0] == pytest.approx(chances @ np.arange(22), rel=0.05)
    assert "finite buffers" in found.predicted.no_range["1"]


def test_no_waiting_room_is_close_to_erlangs_loss_formula():
    assert analyze(Network(1.0, 1.0, buffer=0), rtol=0.03).throughput.value[0] == pytest.approx(0.5, rel=0.03)


def test_dai_and_harrisons_line():
    found = analyze(Network([1.2, 0], 1.0, [[0, 1], [0, 0]], service_scv=[0, 1], buffer=24), rtol=0.03)
    np.testing.assert_allclose(found.throughput.value, 0.980, rtol=0.01)
    np.testing.assert_allclose(found.number_in_system.value, [22.5, 12.5], rtol=0.1)
    assert found.converged and 0.01 < found.blocked.value[0] < 0.03 and found.blocked.value[1] == 0


@pytest.mark.parametrize(
    ("routing", "buffer", "message"),
    [
        ([[0, 1], [0.5, 0]], 5, "a loop"),
        ([[0, 0.5], [0, 0]], 5, "a split"),
        ([[0, 1], [0, 0]], -1, "at least 0"),
    ],
)
def test_a_layout_without_a_sound_model_is_refused(routing, buffer, message):
    with pytest.raises(InputError, match=message):
        Network([0.4, 0], 1.0, routing, buffer=buffer).to_rbm()
