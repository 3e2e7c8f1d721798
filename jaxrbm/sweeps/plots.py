"""The plot of a sweep: lines with bands along one parameter, or heat maps over two."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.report import heat_maps, plots
from jaxrbm.report.table import format_cell
from jaxrbm.sweeps.points import WITHIN_A_JOB, Columns, Points, points_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 200
_MOST_MAPS = 12
_MOST_DOTTED = 60  # the points of a line that each get a dot
_LEAST_FILLED = 0.5  # the share of a grid's cells that points must fill to be drawn as cells
_FAILED = {"marker": "x", "color": "crimson", "linestyle": "none", "label": "failed"}
_UNCONVERGED = {"marker": "o", "mfc": "white", "mec": "black", "linestyle": "none", "label": "not converged"}


def plot_sweep(
    table: Columns,
    ax: Axes | plots.Panels | None = None,
    *,
    column: str = "value",
    x: str | None = None,
    y: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Axes | plots.Panels:
    """Plot a column of a sweep. Returns the axes, or a list of them if there are several heat maps.

    Args:
        ax: to draw on. Several heat maps need one each.
        column: such as "d_speed". Its band is from the columns "d_speed_low" and "d_speed_high", if there are any.
        x: the parameter along the lines, or "at" or "output". All else that varies gets a line for each value.
        y: with `x`, the other side of a heat map. All else that varies gets a map for each value.
        where: the value to keep of some parameters, or of "output", "at" or "replication".
    """
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f'where must be a dict of names and values, as in {{"output": 0}}, not {where!r}')
    points = points_of(table, column, where or {})
    x, y = _sides(points, x, y)
    parts = _parts(points, sides=(x, y), most=_MOST_LINES if y is None else _MOST_MAPS)
    panels = _panels(ax, 1 if y is None else len(parts))
    title = column if points.replications < 2 else f"{column}, mean of {points.replications} replications"
    if y is None:
        _lines(panels[0], parts, x, title)
        return panels[0]
    for panel, (name, part) in zip(panels, parts):
        _map(panel, part, x, y, title)
        plots.literal(panel.title, name)
    return panels[0] if len(panels) == 1 else panels


def _varying(points: Points) -> list[str]:
    return [name for name, factor in points.factors.items() if len(factor.levels) > 1]


def _sides(points: Points, x: str | None, y: str | None) -> tuple[str, str | None]:
    """What runs along the axes. Lines have no y."""
    for name in (x, y):
        if name is not None and name not in points.factors:
            raise InputError(f"a plot cannot run along {name!r}; this sweep has {', '.join(points.factors)}")
    if y is not None and x in (None, y):
        raise InputError(f"a heat map over y = {y!r} needs another name as x")
    if x is not None:
        return x, y
    varying = _varying(points)
    parameters = [name for name in varying if name not in WITHIN_A_JOB]
    if len(parameters) > 2:
        raise InputError(
            f"{len(parameters)} parameters vary ({', '.join(parameters)}), and a plot has room for two. "
            "Name one as x for lines, or two as x and y for heat maps, or fix some with where."
        )
    if len(parameters) == 2:
        return parameters[0], parameters[1]
    if parameters:
        return parameters[0], None
    return "at" if "at" in varying else "output", None


def _parts(points: Points, sides: tuple[str, str | None], most: int) -> list[tuple[str, Points]]:
    """The name and the points of each line or map: one for each value of what varies and is on no axis."""
    others = [name for name in _varying(points) if name not in sides]
    parameters = [name for name in others if name not in WITHIN_A_JOB]
    if parameters and not set(sides) & set(WITHIN_A_JOB):
        combinations = np.unique([points.factors[name].codes for name in parameters], axis=1).shape[1]
        if combinations == len(np.unique(points.number)):  # scattered points, which would each be a part
            others = [name for name in others if name not in parameters]
    if not others:
        return [("", points)]
    keys, part = np.unique([points.factors[name].codes for name in others], axis=1, return_inverse=True)
    if keys.shape[1] > most:
        example = {others[0]: points.factors[others[0]].levels[0]}
        raise InputError(
            f"the values of {' and '.join(others)} would need {keys.shape[1]} lines or maps, and there is room for "
            f"{most}. Choose with where, as in {example}, or name other axes as x and y."
        )
    names = [", ".join(_naming(points, name, code) for name, code in zip(others, key)) for key in keys.T]
    return [(name, points.of_rows(np.flatnonzero(part.ravel() == n))) for n, name in enumerate(names)]


def _naming(points: Points, name: str, code: int) -> str:
    level = points.factors[name].levels[code]
    if name == "output" and isinstance(level, str):
        return level
    return f"{name} {format_cell(level)}" if name in WITHIN_A_JOB else f"{name} = {format_cell(level)}"


def _panels(given: Axes | plots.Panels | None, count: int) -> plots.Panels:
    if given is None:
        return plots.panel_grid(count)
    panels = list(np.ravel(np.array(given, object)))
    if len(panels) != count:
        raise InputError(f"this plot needs {count} axes, and ax has {len(panels)}. Leave ax out, or choose with where.")
    return panels


def _title_of(name: str) -> str:
    return "time" if name == "at" else name


# Lines.


def _lines(ax: Axes, parts: list[tuple[str, Points]], x: str, title: str) -> None:
    first = parts[0][1]
    along = first.factors[x]
    has_levels_only = not along.is_numeric or x == "output"
    missed, failed = [], []
    for name, part in parts:
        positions = part.factors[x].codes if has_levels_only else part.factors[x].positions
        is_curve = not has_levels_only and _is_a_curve(part, x)
        _line(ax, positions, part.interval, name if len(parts) <= plots.MOST_IN_LEGEND else "", is_curve)
        missed.append(np.array([positions, part.interval.value])[:, part.unconverged])
        failed.append(positions[part.failed])

    _mark(ax, np.hstack(missed), _UNCONVERGED)
    refused = np.unique(np.hstack(failed))
    on_the_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False}
    _mark(ax, np.array([refused, np.zeros(len(refused))]), _FAILED | on_the_axis)
    if has_levels_only:
        plots.name_ticks(ax.xaxis, along.levels)
    plots.literal(ax.xaxis.label, _title_of(x))
    has_bands = any(not np.isnan(part.interval.low).all() for _, part in parts)
    plots.literal(ax.yaxis.label, title + (", with 95% interval" if has_bands and first.replications < 2 else ""))
    if 1 < len(parts) <= plots.MOST_IN_LEGEND or ax.get_legend_handles_labels()[0]:
        plots.legend(ax)


def _is_a_curve(part: Points, x: str) -> bool:
    """Whether the points differ in x alone, so that a line between them means something."""
    others_vary = any(np.ptp(factor.codes) for name, factor in part.factors.items() if name != x)
    return len(part.number) > 1 and not others_vary


def _line(ax: Axes, positions: np.ndarray, interval: plots.Interval, name: str, is_curve: bool) -> None:
    """A line with a band, or else dots with error bars."""
    order = np.argsort(positions)
    x = positions[order]
    value, low, high = (part[order] for part in interval)
    marker = "." if len(x) <= _MOST_DOTTED or not is_curve else ""
    (line,) = ax.plot(x, value, marker=marker, linestyle="-" if is_curve else "none")
    if name:
        plots.name_line(line, name)
    is_bounded = np.isfinite(low) & np.isfinite(high)
    has_bar = is_bounded
    if is_curve:
        ax.fill_between(x, low, high, where=is_bounded.tolist(), color=line.get_color(), alpha=0.25, linewidth=0)
        padded = np.pad(is_bounded, 1)
        has_bar = is_bounded & ~padded[:-2] & ~padded[2:]  # a band needs a neighbour
    if has_bar.any():
        ax.vlines(x[has_bar], low[has_bar], high[has_bar], color=line.get_color(), linewidth=1)


def _mark(ax: Axes, places: np.ndarray, style: Mapping[str, object]) -> None:
    x, y = places
    if len(x):
        ax.plot(x, y, markersize=5 if len(x) <= _MOST_DOTTED else 2, **style)  # type: ignore[arg-type]


# Heat maps.


def _map(ax: Axes, part: Points, x: str, y: str, title: str) -> None:
    """Cells if the points fill a grid, and else a coloured dot for each."""
    across, up = part.factors[x], part.factors[y]
    value = part.interval.value
    signed = bool(np.any(value < 0) and np.any(value > 0))
    shape = (len(up.levels), len(across.levels))
    filled = len(np.unique(np.ravel_multi_index((up.codes, across.codes), shape)))
    if filled == len(value) and filled >= _LEAST_FILLED * shape[0] * shape[1]:
        cells = np.full(shape, np.nan)
        cells[up.codes, across.codes] = value
        rows, columns = heat_maps.Side(_title_of(y), up.levels), heat_maps.Side(_title_of(x), across.levels)
        heat_maps.heat_map(ax, cells, rows, columns, title, signed)
        ax.set_ylim(-0.5, shape[0] - 0.5)  # rising upwards, as on any other axis
        places = np.array([across.codes, up.codes])
    else:
        places = np.array([across.positions, up.positions])
        size = np.clip(20_000 / len(value), 2, 80)
        colours = heat_maps.colours(value, signed)
        dots = ax.scatter(places[0], places[1], size, value, linewidths=0, **colours)  # type: ignore[arg-type]
        heat_maps.colour_bar(ax, dots, title)
        for axis, name in ((ax.xaxis, x), (ax.yaxis, y)):
            plots.literal(axis.label, _title_of(name))
            if not part.factors[name].is_numeric:
                plots.name_ticks(axis, part.factors[name].levels)
    _mark(ax, places[:, part.unconverged], _UNCONVERGED)
    _mark(ax, places[:, part.failed], _FAILED)
    if (part.unconverged | part.failed).any():
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False, fontsize=8)
