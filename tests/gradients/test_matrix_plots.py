import pickle

import matplotlib.pyplot as plt
import numpy as np

import jaxrbm

NAMES = ["_cut", r"$\nonsense_$"]
TANDEM = jaxrbm.RBM([-1, 0], [[1, 0], [0, 1]], [[1, 0], [-1, 1]], names=NAMES)


def drawn(result):
    """The cells of a result's heat map, and the labels of its columns."""
    ax = result.plot()
    ax.figure.canvas.draw()
    plt.close(ax.figure)
    return ax.images[0].get_array(), [text.get_text() for text in ax.get_xticklabels()]


def test_a_jacobian_is_a_heat_map_also_after_a_pickle():
    found = jaxrbm.gradient(jaxrbm.families.harrison_tandem(), lambda y: y, rtol=0.2)
    cells, labels = drawn(pickle.loads(pickle.dumps(found)))
    np.testing.assert_allclose(cells[:, :2], found.gradient.drift, rtol=1e-6)
    assert labels[:2] == ["drift[0]", "drift[1]"]


def test_a_covariance_is_a_heat_map_also_from_its_file(tmp_path):
    found = jaxrbm.covariance(TANDEM, stations=[1, 0], rtol=0.2)
    found.to_json(tmp_path / "c.json")
    cells, labels = drawn(jaxrbm.load(tmp_path / "c.json"))
    np.testing.assert_array_equal(cells, found.value)
    assert labels == NAMES[::-1]
