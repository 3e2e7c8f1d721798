import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

from jaxrbm.errors import InputError
from jaxrbm.report.table import Table
from jaxrbm.sweeps.plots import plot_sweep

BAD = r"$\nonsense_$"  # as a formula, it would fail to draw


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def grid(**axes):
    return [dict(zip(axes, values)) for values in itertools.product(*axes.values())]


def table(points, outputs=(0,), times=(), replications=1, failed=(), unconverged=()):
    """Rows of a sweep. The value is the point's number, plus 100 an output, the time and the replication."""
    rows = []
    for (point, parameters), replication in itertools.product(enumerate(points), range(replications)):
        head = {"job": point * replications + replication, "point": point, **parameters, "replication": replication}
        if point in failed:
            numbers = dict.fromkeys(("value", "low", "high", "d_a", "d_a_low", "d_a_high"), np.nan)
            rows.append(head | ({"at": None} if times else {}) | {"output": None, **numbers, "converged": False})
            continue
        for time, (n, output) in itertools.product(times or [0], enumerate(outputs)):
            value = point + 100.0 * n + time + replication
            row = head | ({"at": time} if times else {}) | {"output": output, "reason": "why"}
            row |= {"value": value, "low": value - 1, "high": value + 2, "converged": point not in unconverged}
            rows.append(row | {"d_a": -value, "d_a_low": -value - 3, "d_a_high": -value + 3})
    return Table(rows)


def band(ax):
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_one_parameter_gives_a_line_and_a_band_for_each_output():
    ax = plot_sweep(table(grid(a=[3, 1, 2], fixed=[7]), outputs=("_cut", BAD), replications=3))
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 2], [2, 3], [3, 1]],
        [[1, 102], [2, 103], [3, 101]],
    ]
    assert band(ax) == (0, 5) and legend(ax) == ["_cut", BAD] and "3 replications" in ax.get_ylabel()
    ax.figure.canvas.draw()


def test_a_column_brings_its_own_interval():
    rows = table(grid(a=[1, 2]))
    assert band(plot_sweep(rows, column="d_a")) == (-4, 3)
    assert not plot_sweep(rows, column="job").collections[0].get_paths()


def test_failed_and_unconverged_points_are_marked():
    ax = plot_sweep(table(grid(a=[1, 2, 3, 4]), outputs=(0, 1), times=(1.0, 2.0), failed=[0], unconverged=[3]))
    marks = {line.get_label(): line for line in ax.lines}
    assert set(marks["failed"].get_xdata()) == {1} and set(marks["not converged"].get_xdata()) == {4}
    np.testing.assert_array_equal(marks["output 1, at 2"].get_ydata(), [np.nan, 103, 104, 105])
    assert legend(plot_sweep(table(grid(a=[1, 2]), failed=[0, 1]))) == ["failed"]


def test_two_parameters_give_a_heat_map_for_each_output():
    first, second = plot_sweep(table(grid(**{"a": [2, 1, 3], BAD: ["x", BAD]}), outputs=(0, 1), failed=[5]))
    np.testing.assert_array_equal(second.images[0].get_array().filled(-1), [[102, 100, 104], [103, 101, -1]])
    assert [text.get_text() for text in first.get_yticklabels()] == ["x", BAD] and second.get_title() == "output 1"
    first.figure.canvas.draw()


def test_scattered_points_are_dots():
    places = np.random.default_rng(0).random((20, 3))
    rows = table([dict(zip("abc", place)) for place in places.tolist()])
    np.testing.assert_array_equal(plot_sweep(rows, x="c", y="a").collections[0].get_offsets(), places[:, [2, 0]])
    (dots,) = plot_sweep(rows, x="b").lines
    assert dots.get_linestyle() == "None" and len(dots.get_xdata()) == 20


def test_choices_of_axes_and_rows():
    rows = table(grid(a=[1, 2], b=[0.1, 1 / 3], c=[[1, 2], [3, 4]]))
    ax = plot_sweep(rows, x="a", where={"b": "0.33333"})
    assert legend(ax) == ["c = [1, 2]", "c = [3, 4]"] and ax.lines[1].get_ydata().tolist() == [3, 7]
    assert plot_sweep(table([{}], times=(1.0, 2.0))).get_xlabel() == "time"
    assert plot_sweep(table(grid(a=[[1], [1, 2]]))).lines[0].get_ydata().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "Name one as x"),
        ({"x": "z"}, "this sweep has a, b, c, output"),
        ({"y": "a"}, "another name as x"),
        ({"x": "a", "y": "b"}, "room for 12. Choose with where"),
        ({"column": "d_b"}, "Did you mean 'd_a'"),
        ({"column": "reason"}, "does not hold a number"),
        ({"where": {"a": 5}}, "its values are 1, 2"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_way_out(choices, message):
    with pytest.raises(InputError, match=message):
        plot_sweep(table(grid(a=[1, 2], b=[1, 2], c=range(13))), **choices)
    assert not plt.get_fignums()
