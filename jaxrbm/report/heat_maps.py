"""Heat maps with labelled rows and columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.image import AxesImage

Cells = Float[np.ndarray, "rows columns"]

_MOST_WRITTEN = (12, 10)  # the rows and columns of a matrix whose cells have room for their numbers
_NO_NUMBER = "0.8"  # a grey


class Side(NamedTuple):
    """What the rows or the columns run over, and a label for each."""

    title: str
    labels: Sequence[object]


def colours(values: np.ndarray, signed: bool) -> dict[str, object]:
    """Matplotlib's keywords for a scale of colours. One that is `signed` is white at 0."""
    finite = values[np.isfinite(values)]
    if not signed:
        return {"cmap": "viridis"}
    largest = float(np.abs(finite).max(initial=0)) or 1.0
    return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}


def colour_bar(ax: Axes, coloured: ScalarMappable, title: str) -> None:
    plots.literal(ax.figure.colorbar(coloured, ax=ax).ax.yaxis.label, title)


def heat_map(ax: Axes, values: Cells, rows: Side, columns: Side, title: str, signed: bool) -> AxesImage:
    """Cells of equal size, with the first row at the top. A cell with no number is grey."""
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **colours(values, signed))  # type: ignore[arg-type]
    ax.set_facecolor(_NO_NUMBER)
    for axis, side in ((ax.yaxis, rows), (ax.xaxis, columns)):
        plots.name_ticks(axis, side.labels)
        plots.literal(axis.label, side.title)
    colour_bar(ax, image, title)
    return image


def matrix(ax: Axes | None, interval: plots.Interval, rows: Side, columns: Side, title: str) -> Axes:
    """A matrix of estimates. A small one shows its numbers, in brackets where the sign is not known."""
    ax = plots.axes(ax)
    image = heat_map(ax, interval.value, rows, columns, title, signed=True)
    if np.all(np.less_equal(interval.value.shape, _MOST_WRITTEN)):
        may_be_zero = (interval.low <= 0) & (interval.high >= 0) & (interval.low < interval.high)
        _write_numbers(ax, interval.value, may_be_zero, largest=image.get_clim()[1])
        if may_be_zero.any():
            ax.set_title("in brackets: the 95% interval holds 0", loc="right", fontsize=8)
    return ax


def _write_numbers(ax: Axes, values: Cells, in_brackets: Bool[np.ndarray, "rows columns"], largest: float) -> None:
    size = 9 if values.shape[1] <= 5 else 6
    for (row, column), value in np.ndenumerate(values):
        text = f"({value:.2g})" if in_brackets[row, column] else f"{value:.3g}"
        colour = "white" if abs(value) > 0.6 * largest else "black"
        ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=size)
