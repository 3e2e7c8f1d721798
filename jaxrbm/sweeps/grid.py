"""The points of a sweep, and its shards."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jaxrbm.errors import InputError, whole
from jaxrbm.identity import digest
from jaxrbm.limits import MOST_POINTS, check_containers, check_count, length_of
from jaxrbm.report.table import plain
from jaxrbm.shapes import Document, PyTree

Values = Sequence[object] | np.ndarray  # of one parameter

ABSENT = ...  # stands for a parameter that a point does not have

_DIGESTED_AT_ONCE = 2**16  # values of a parameter


class Grid:
    """Every combination of a dict's lists, the last name fastest, or a list or a DataFrame of points.

    A point is made when it is asked for. A range or an array is never spelt out.
    """

    def __init__(self, grid: PyTree):
        self._is_product = isinstance(grid, Mapping)
        self._points: Sequence[Mapping[str, object]] | None = None
        check_containers("the grid", grid)
        if self._is_product:
            self._values = _axes(grid)
            self._count = math.prod(map(len, self._values.values()))
        elif hasattr(grid, "columns") and hasattr(grid, "to_numpy"):
            self._values = _columns(grid)
            self._count = len(grid)
        else:
            self._points = _points(grid)
            names = dict.fromkeys(name for point in grid for name in point)
            self._values = {name: [point.get(name, ABSENT) for point in grid] for name in names}
            self._count = len(grid)
        # A parameter takes its next value after so many points.
        self._strides = dict.fromkeys(self._values, 1)
        if self._is_product:
            stride = self._count
            for name, values in self._values.items():
                stride //= len(values)
                self._strides[name] = stride

    @property
    def names(self) -> list[str]:
        return list(self._values)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Document:
        if not 0 <= index < self._count:
            raise IndexError(index)
        if self._points is not None:
            return {name: _natural(value) for name, value in self._points[index].items()}
        strides = self._strides
        return {name: _natural(values[index // strides[name] % len(values)]) for name, values in self._values.items()}

    def cells(self, points: Int[np.ndarray, " points"]) -> dict[str, np.ndarray]:
        """Each parameter at these points, as it stands in the table."""
        columns = {}
        for name, values in self._values.items():
            places, inverse = np.unique(points // self._strides[name] % len(values), return_inverse=True)
            columns[name] = _cells(values, places)[inverse]
        return columns

    def digest(self) -> str:
        """A digest of the names and the values. It is the same whether those are in a list, a range or an array."""
        parts = [str(self._is_product)]
        for name, values in self._values.items():
            parts.append(name)
            parts += [digest(*_as_digested(chunk)) for chunk in _chunks(values)]
        return digest(*parts)


def _axes(grid: Mapping[str, PyTree]) -> dict[str, Values]:
    for name, values in grid.items():
        is_one_value = not hasattr(values, "__len__") or getattr(values, "shape", None) == ()
        if is_one_value or isinstance(values, str | Mapping) or not length_of(values):
            raise InputError(f"the grid needs a list of values for {name!r}, not {values!r}")
    _check_points(math.prod(map(length_of, grid.values())))
    return {name: _indexable(values) for name, values in grid.items()}


def _indexable(values: PyTree) -> Values:
    if hasattr(values, "shape"):
        return np.asarray(values)
    return values if isinstance(values, range) else list(values)


def _columns(frame: PyTree) -> dict[str, Values]:
    """The columns of a DataFrame. Each keeps its own type, so a column of integers can be a size."""
    names = list(frame.columns)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError(f"each column of the grid needs the name of a parameter of its own, and they are {names}")
    if not len(frame):
        raise InputError("the grid has no rows, and needs one for each point")
    _check_points(len(frame))
    return {name: np.asarray(frame[name]) for name in names}


def _points(grid: object) -> Sequence[Mapping[str, object]]:
    if isinstance(grid, Sequence) and length_of(grid) and isinstance(grid[0], Mapping):
        _check_points(length_of(grid))
        if all(isinstance(point, Mapping) for point in grid):
            return grid
    raise InputError(
        "the grid must be a dict of lists of values, a list of dicts with a point each, or a DataFrame of points"
    )


def _cells(values: Values, places: Int[np.ndarray, " places"]) -> np.ndarray:
    """The values at these places, as an array of integers or of floats if all are such, and else of objects."""
    if isinstance(values, range) and max(map(abs, (values.start, values.stop, values.step))) < 2**62:
        return np.asarray(values.start + values.step * places.astype(np.int64))
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "if":
        numbers: np.ndarray = values[places].astype(np.int64 if values.dtype.kind == "i" else float)
        if np.isfinite(numbers).all():
            return numbers
    chosen = [values[place] for place in places.tolist()]
    if set(map(type, chosen)) != {float} or not np.isfinite(np.array(chosen)).all():
        chosen = [value if value is ABSENT else cell(value) for value in chosen]
    if set(map(type, chosen)) in ({int}, {float}) and (numbers := np.array(chosen)).dtype.kind in "if":
        return numbers
    return np.fromiter(chosen, object, len(chosen))


def _chunks(values: Values) -> Iterator[np.ndarray]:
    for first in range(0, len(values), _DIGESTED_AT_ONCE):
        yield _cells(values, np.arange(first, min(first + _DIGESTED_AT_ONCE, len(values))))


def _as_digested(cells: np.ndarray) -> tuple[str, str | np.ndarray]:
    return cells.dtype.kind, repr(cells.tolist()) if cells.dtype == object else cells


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
