"""Plots. Matplotlib is imported on first use."""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.report.table import Table, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.text import Text

Panels = Sequence["Axes"]
Labels = Sequence[str | float] | None
Points = Float[np.ndarray, " points"]

_MOST_TICKS = 60
MOST_IN_LEGEND = 12
_MOST_NAMED_TICKS = 30
_MOST_NUMBERED_TICKS = 10
_LETTERS_ACROSS = 36  # that fit side by side below a panel
_PANELS_ACROSS = 3
_NAMED: weakref.WeakSet[Artist] = weakref.WeakSet()  # the lines whose label is a user's name


class Interval(NamedTuple):
    value: Points
    low: Points
    high: Points

    @property
    def bars(self) -> Float[np.ndarray, "2 points"]:
        """Error bars. An unbounded interval is drawn as ten times the largest value."""
        lengths = np.abs([self.value - self.low, self.high - self.value])
        return np.where(np.isfinite(lengths), lengths, 10 * np.max(np.abs(np.nan_to_num(self.value))))


def axes(given: Axes | None) -> Axes:
    return panels(None, 1)[0] if given is None else given


def panels(given: Panels | None, count: int) -> Panels:
    if given is not None:
        return given
    import matplotlib.pyplot as plt

    size = (6.4 if count == 1 else 3.8 * count, 3.8)
    row: Panels = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]
    return row


def panel_grid(count: int) -> Panels:
    """The axes of a new figure, in as many rows as they need."""
    if count == 1:
        return panels(None, 1)
    import matplotlib.pyplot as plt

    rows = math.ceil(count / _PANELS_ACROSS)
    across = math.ceil(count / rows)
    figure = plt.figure(figsize=(4.6 * across, 3.6 * rows), layout="constrained")
    return [figure.add_subplot(rows, across, place + 1) for place in range(count)]


def name_line(line: Artist, name: str) -> None:
    """Label a line with a name that `legend` shows as it is written."""
    line.set_label(printable(name))
    _NAMED.add(line)


def legend(ax: Axes) -> None:
    """Draw the legend. Matplotlib's own would read a name with "$" as a formula, and drop one that begins with "_"."""
    entries = [artist for artist in ax.get_legend_handles_labels()[0] if artist not in _NAMED]
    entries += [line for line in ax.get_lines() if line in _NAMED]
    texts = ax.legend(entries, ["name"] * len(entries)).get_texts()
    for artist, text in zip(entries, texts):
        text.set_text(artist.get_label())
        if artist in _NAMED:
            text.set(parse_math=False, usetex=False)


def _positions(ax: Axes, count: int, labels: Labels) -> Points:
    """Places on the x axis: the labels themselves if they are numbers, else a tick for each name."""
    if labels is not None and not any(isinstance(label, str) for label in labels):
        return np.asarray(labels)
    if labels is not None and count <= _MOST_TICKS:
        names = [printable(str(label))[:40] for label in labels]
        ax.set_xticks(range(count), names, rotation=45, ha="right", parse_math=False, fontsize=10 if count < 20 else 6)
    return np.arange(count)


def intervals(ax: Axes | None, interval: Interval, labels: Labels, title: str, kind: str = "95% interval") -> Axes:
    """Values with their intervals, against numbers or names."""
    ax, count = axes(ax), len(interval.value)
    x = _positions(ax, count, labels)
    ax.errorbar(x, interval.value, interval.bars, fmt="o", markersize=3, capsize=2 * (count < _MOST_TICKS))
    ax.set_ylabel(f"{title}, with {kind}")
    return ax


def curves(ax: Axes | None, times: Points, named: Mapping[str, Interval]) -> Axes:
    """Values against time, each with its interval as a band."""
    ax, order = axes(ax), np.argsort(times)
    for name, (value, low, high) in named.items():
        (line,) = ax.plot(times[order], value[order], marker=".")
        name_line(line, name)
        ax.fill_between(times[order], low[order], high[order], color=line.get_color(), alpha=0.25, linewidth=0)
    if 1 < len(named) <= MOST_IN_LEGEND:
        legend(ax)
    ax.set(xlabel="time", ylabel="estimate, with 95% interval")
    return ax


def literal(text: Text, words: str) -> None:
    """Let a title or a label show words that hold a user's names, as they are written."""
    text.set(text=printable(words), parse_math=False, usetex=False)


def name_ticks(axis: Axis, labels: Sequence[object]) -> None:
    """Label the places 0, 1, ... of an axis, or evenly spaced ones among many."""
    are_numbers = all(isinstance(label, int | float) for label in labels)
    most = _MOST_NUMBERED_TICKS if are_numbers else _MOST_NAMED_TICKS
    places = range(0, len(labels), math.ceil(len(labels) / most))
    shown = [labels[place] for place in places]
    names = [f"{label:.4g}" if isinstance(label, float) else printable(str(label))[:40] for label in shown]
    axis.set_ticks(places, names, parse_math=False, usetex=False, fontsize=10 if len(names) < 16 else 6)
    if axis is axis.axes.xaxis and len(names) * max(map(len, names)) > _LETTERS_ACROSS:
        for text in axis.get_ticklabels():
            text.set(rotation=45, ha="right", rotation_mode="anchor")


def bars(ax: Axes, value: Points, labels: Labels) -> Axes:
    ax.bar(_positions(ax, len(value), labels), value)
    return ax


def tail(ax: Axes | None, thresholds: Points, interval: Interval) -> Axes:
    """Tail probabilities on a logarithmic axis, with their intervals as a band."""
    ax, order = axes(ax), np.argsort(thresholds)
    x, (value, low, high) = thresholds[order], (part[order] for part in interval)
    ax.errorbar(x, value, interval.bars[:, order], fmt="o-", markersize=3, linewidth=1)
    ax.fill_between(x, np.maximum(low, value / 1000), high, alpha=0.25, label="95% interval")
    ax.set(xlabel="threshold", ylabel="probability of exceeding it", yscale="log")
    legend(ax)
    return ax


def histogram(ax: Axes | None, edges: np.ndarray, interval: Interval) -> Axes:
    """The density that the probabilities of bins imply."""
    ax = axes(ax)
    finite = np.isfinite(np.diff(edges))
    left, widths = edges[:-1][finite], np.diff(edges)[finite]
    errors = interval.bars[:, finite] / widths
    ax.bar(left, interval.value[finite] / widths, widths, align="edge", yerr=errors, alpha=0.7, edgecolor="white")
    ax.set_ylabel("density, with 95% interval")
    return ax


def levels(given: Panels | None, table: Table) -> Panels:
    """The size of each level's mean and variance, largest over the outputs, and its cost."""
    row = panels(given, 3)
    numbers = table["level"] if len(table) else np.zeros(0)
    for ax, name, title in zip(row, ("mean", "variance", "gaussians"), ("|mean|", "variance", "cost in Gaussians")):
        sizes = np.array([np.abs(np.asarray(level[name])).max() for level in table], float)
        ax.plot(numbers, sizes, "o-")
        ax.set(xlabel="level", ylabel=title, xticks=numbers, yscale="log" if sizes.any() else "linear")
    return row
