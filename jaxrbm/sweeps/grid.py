"""The points of a sweep, and its shards."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrbm.errors import InputError, whole
from jaxrbm.limits import MOST_POINTS, check_containers, check_count, length_of
from jaxrbm.report.table import plain
from jaxrbm.shapes import Document


class Grid:
    """Every combination of a dict's lists, the last name fastest, or a list of points. Made on demand."""

    def __init__(self, grid: object):
        self.points: list[Document] | None = None
        self.axes: dict[str, list[object]] = {}
        check_containers("the grid", grid)
        if isinstance(grid, Mapping):
            for name, values in grid.items():
                if isinstance(values, str | Mapping) or not hasattr(values, "__len__") or not length_of(values):
                    raise InputError(f"the grid needs a list of values for {name!r}, not {values!r}")
            _check_points(math.prod(map(length_of, grid.values())))
            for name, values in grid.items():
                self.axes[name] = [
                    _natural(value) for value in (np.asarray(values) if hasattr(values, "shape") else values)
                ]
        elif isinstance(grid, Sequence) and len(grid) and all(isinstance(point, Mapping) for point in grid):
            _check_points(len(grid))
            self.points = [{name: _natural(value) for name, value in point.items()} for point in grid]
        else:
            raise InputError("the grid must be a dict of lists of values, or a list of dicts with a point each")

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for point in self.points for name in point) if self.points else self.axes)

    def __len__(self) -> int:
        return len(self.points) if self.points else math.prod(map(len, self.axes.values()))

    def __getitem__(self, index: int) -> Document:
        if self.points:
            return self.points[index]
        if not 0 <= index < len(self):
            raise IndexError(index)
        places = np.unravel_index(index, [len(values) for values in self.axes.values()]) if self.axes else ()
        return {name: values[place] for (name, values), place in zip(self.axes.items(), places)}


def _check_points(count: float) -> None:
    check_count("points in the grid", count, MOST_POINTS, "Use fewer values, or a list of the points that matter.")


def _natural(value: object) -> object:
    return value.item() if isinstance(value, np.generic) else value


def cell(value: object) -> object:
    """A parameter as it stands in the table: a number, text or list as it is, anything else by name."""
    value = plain(value)
    if isinstance(value, list):
        return [cell(item) for item in value]
    simple = isinstance(value, bool | int | float | str | None)
    return value if simple else getattr(value, "__name__", None) or str(value)


def parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    """(I, N) from a pair or from "I/N". Shards count from 0."""
    parts = shard.split("/") if isinstance(shard, str) else (0, 1) if shard is None else shard
    try:
        index, count = (int(part) if isinstance(part, str) else whole("shard", part, at_least=0) for part in parts)
    except (TypeError, ValueError):
        raise InputError(f"shard must be I/N, as in 0/4, not {shard!r}") from None
    if not 0 <= index < count:
        raise InputError(f"there is no shard {index}/{count}: shards count from 0, so I must be below N")
    return index, count
