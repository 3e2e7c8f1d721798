"""A drawing of a network: its stations in the order of the flow, and where a job's time goes."""

from __future__ import annotations

import collections
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np
from jaxtyping import Float

from jaxrbm.report.plots import Panels
from jaxrbm.report.table import printable
from jaxrbm.shapes import PerStation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Route = TypedDict("Route", {"from": int | None, "to": int, "flow": float})  # from None is from outside
Places = Float[np.ndarray, "d 2"]

_ROW = 9  # stages across the page, after which the drawing turns back like an ox at the plough
_BARS = 12
_WIDEST_ROUTE = 6.0  # points


class Stations(NamedTuple):
    """`waiting` and `serving` are a job's mean times at each station, over all its visits."""

    names: Sequence[str]
    load: PerStation
    waiting: PerStation
    serving: PerStation


def _stages(count: int, routes: Sequence[Route]) -> list[int]:
    """Each station's stage: one after those that feed it, by the routes that are left when every loop is cut."""
    outside, between = np.zeros(count), np.zeros((count, count))
    for route in routes:
        if route["from"] is None:
            outside[route["to"]] = route["flow"]
        elif route["from"] != route["to"]:
            between[route["from"], route["to"]] = route["flow"]
    inflow, placed, stages = outside + between.sum(axis=0), np.zeros(count, bool), [0] * count
    for _ in range(count):
        # Next is the station with the largest share of its inflow from outside or from those placed.
        station = int(np.argmax(np.where(placed, -1, (outside + placed @ between) / np.maximum(inflow, 1e-300))))
        feeders = np.flatnonzero(placed & (between[:, station] > 0.1 * inflow[station]))
        stages[station] = 1 + max((stages[feeder] for feeder in feeders), default=-1)
        placed[station] = True
    return stages


def _places(stages: list[int]) -> Places:
    members = collections.defaultdict(list)
    for station, stage in enumerate(stages):
        members[stage].append(station)
    tallest = max(3, math.isqrt(len(stages)) + 1)  # a taller stage takes several columns
    columns = [own[n : n + tallest] for _, own in sorted(members.items()) for n in range(0, len(own), tallest)]
    across = math.ceil(len(columns) / math.ceil(len(columns) / _ROW))
    places, top = np.zeros((len(stages), 2)), 0.0
    for band, first in enumerate(range(0, len(columns), across)):
        height = max(map(len, columns[first : first + across]))
        for number, column in enumerate(columns[first : first + across]):
            places[column, 0] = across - 1 - number if band % 2 else number
            places[column, 1] = -(top + (height - len(column)) / 2 + np.arange(len(column)))
        top += height + 0.2
    return places


def _draw_routes(ax: Axes, places: Places, routes: Sequence[Route], radius: float) -> None:
    from matplotlib.patches import FancyArrowPatch

    largest = max(route["flow"] for route in routes)
    links = {(route["from"], route["to"]) for route in routes}
    for route in routes:
        origin, end = route["from"], places[route["to"]]
        start = end - [0.55, 0] if origin is None else places[origin]
        bend = 0.0
        if origin == route["to"]:
            start, end, bend = end + [0.1, 0], end - [0.1, 0], 4.5
        elif origin is not None:
            distance = np.hypot(*(end - start))
            if distance >= 1.6 or (route["to"], origin) in links:  # to clear the stations between, or the way back
                bend = min(0.3, 0.9 / distance)
        width = max(0.4, _WIDEST_ROUTE * radius / 22 * route["flow"] / largest)
        arrow = FancyArrowPatch(
            start, end, arrowstyle="-|>", shrinkA=0 if origin is None else radius, shrinkB=radius + width
        )
        arrow.set(connectionstyle=f"arc3,rad={bend}", mutation_scale=6 + 2 * width, joinstyle="miter")
        arrow.set(linewidth=width, color="tab:blue" if origin is None else "0.45", alpha=0.8)
        ax.add_patch(arrow)


def _draw_stations(ax: Axes, places: Places, stations: Stations, radius: float) -> None:
    area = (2 * radius) ** 2
    dots = ax.scatter(places[:, 0], places[:, 1], area, stations.load, cmap="YlOrRd", vmin=0.3, vmax=1)
    dots.set(zorder=3, edgecolor="0.2")
    halo = {"boxstyle": "round,pad=0.1", "fc": "white", "ec": "none", "alpha": 0.85}
    for (x, y), name, load in zip(places, stations.names, stations.load):
        inside = ax.text(x, y, f"{load:.0%}" if load else "", va="center", color="white" if load > 0.75 else "black")
        label = textwrap.fill(printable(name)[:36], 14)
        below = ax.annotate(label, (x, y), (0, -radius - 2), textcoords="offset points", va="top", bbox=halo)
        for text in (inside, below):
            text.set(horizontalalignment="center", size=10 if radius > 15 else 7.5, parse_math=False, zorder=4)
    ax.figure.colorbar(dots, ax=ax, label="utilisation", shrink=0.6, aspect=30, extend="min")
    ax.set(
        xlim=(places[:, 0].min() - 0.7, places[:, 0].max() + 0.5),
        ylim=(places[:, 1].min() - 0.7, places[:, 1].max() + 0.7),
    )
    ax.set_title("Stations by load, and routes by flow")
    ax.set_axis_off()


def _draw_times(ax: Axes, stations: Stations, unit: str | None) -> None:
    order = np.argsort(-(stations.waiting + stations.serving))
    shown, rest = order[:_BARS], order[_BARS:]
    labels = [printable(stations.names[i])[:24] for i in shown] + [f"{len(rest)} others"] * bool(len(rest))
    waiting, serving = (
        np.append(x[shown], [x[rest].sum()] * bool(len(rest))) for x in (stations.waiting, stations.serving)
    )
    ax.barh(range(len(labels)), waiting, color="tab:red", label="waiting")
    ax.barh(range(len(labels)), serving, left=waiting, color="0.7", label="in service")
    ax.set_yticks(range(len(labels)), labels, parse_math=False)
    ax.set(title="Where a job's time goes", xlabel=f"time over all visits{f' ({unit}s)' if unit else ''}")
    ax.invert_yaxis()
    ax.legend(loc="center right")


def draw(given: Panels | None, stations: Stations, routes: Sequence[Route], unit: str | None) -> tuple[Axes, Axes]:
    """Draw on two axes, by default those of a new figure sized for the network, and return them."""
    import matplotlib.pyplot as plt

    places = _places(_stages(len(stations.names), routes))
    width, height = np.ptp(places, axis=0) + 1.4
    radius, spacing = (22.0, 1.4) if len(places) <= 12 else (12.0, 0.95)  # points, and inches between stations
    if given is None:
        size = (max(4.5, spacing * width + 1), max(3.6, 0.85 * spacing * height))
        given = plt.subplots(1, 2, figsize=(size[0] + 4, size[1]), width_ratios=(size[0], 3.2), layout="constrained")[1]
    assert given is not None
    _draw_routes(given[0], places, routes, radius)
    _draw_stations(given[0], places, stations, radius)
    _draw_times(given[1], stations, unit)
    return given[0], given[1]
