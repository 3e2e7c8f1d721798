"""Plots. Matplotlib is imported on first use."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrbm.report.table import printable


def axes(given: Any, columns: int = 1) -> Any:
    if given is not None:
        return given
    import matplotlib.pyplot as plt

    return plt.subplots(1, columns, figsize=(6.4 if columns == 1 else 3.8 * columns, 3.8), layout="constrained")[1]


def _bars(value: Any, low: Any, high: Any) -> np.ndarray:
    """Error bars. An unbounded interval is drawn as ten times the largest value."""
    lengths = np.abs([np.ravel(value - low), np.ravel(high - value)])
    return np.where(np.isfinite(lengths), lengths, 10 * np.max(np.abs(np.nan_to_num(value))))


def _positions(ax: Any, count: int, labels: Sequence[Any] | None) -> np.ndarray:
    """Places on the x axis: the labels themselves if they are numbers, else a tick for each name."""
    if labels is not None and not isinstance(labels[0], str):
        return np.asarray(labels)
    if labels is not None and count <= 40:
        names = [printable(label)[:40] for label in labels]
        ax.set_xticks(range(count), names, rotation=45, ha="right", parse_math=False)
    return np.arange(count)


def intervals(ax: Any, value: Any, low: Any, high: Any, labels: Sequence[Any] | None, title: str) -> Any:
    """Values with their intervals, against numbers or names."""
    ax = axes(ax)
    value, low, high = np.ravel(value), np.ravel(low), np.ravel(high)
    x = _positions(ax, len(value), labels)
    ax.errorbar(x, value, _bars(value, low, high), fmt="o", markersize=3, capsize=2 * (len(value) < 60))
    ax.set_ylabel(f"{title}, with 95% interval")
    return ax


def bars(ax: Any, value: Any, labels: Sequence[Any]) -> Any:
    ax.bar(_positions(ax, len(value), labels), value)
    return ax


def histogram(ax: Any, edges: Any, value: Any, low: Any, high: Any) -> Any:
    """The density that the probabilities of bins imply."""
    ax = axes(ax)
    edges = np.asarray(edges)
    finite = np.isfinite(np.diff(edges))
    left, widths = edges[:-1][finite], np.diff(edges)[finite]
    errors = _bars(value, low, high)[:, finite] / widths
    ax.bar(left, value[finite] / widths, widths, align="edge", yerr=errors, alpha=0.7, edgecolor="white")
    ax.set_ylabel("density, with 95% interval")
    return ax


def levels(given: Any, rows: Sequence[dict[str, Any]]) -> Any:
    """The size of each level's mean and variance, largest over the outputs, and its cost."""
    panels = axes(given, 3)
    numbers = [row["level"] for row in rows]
    for ax, name, title in zip(panels, ("mean", "variance", "gaussians"), ("|mean|", "variance", "cost in Gaussians")):
        sizes = np.array([np.abs(row[name]).max() for row in rows], float)
        ax.plot(numbers, sizes, "o-")
        ax.set(xlabel="level", ylabel=title, xticks=numbers, yscale="log" if sizes.any() else "linear")
    return panels
