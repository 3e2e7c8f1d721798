"""The rows of a sweep's result, held as columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrbm.shapes import Stored
from jaxrbm.sweeps.finished import Finished
from jaxrbm.sweeps.grid import ABSENT, Grid

_ROWS_AT_ONCE = 4096  # that are made into dicts


class Column(NamedTuple):
    """Row r holds `values[places[r]]`. The columns that tell of a job share one array of places."""

    values: np.ndarray
    places: Int[np.ndarray, " rows"]

    def cells(self, rows: slice = slice(None)) -> np.ndarray:
        return np.asarray(self.values[self.places[rows]])


class Records:
    """Rows that become dicts only when they are asked for."""

    def __init__(self, columns: dict[str, Column], count: int):
        self._columns = columns
        self._count = count

    @classmethod
    def of_rows(cls, rows: Sequence[Stored]) -> Records:
        names: list[str] = []
        for own in dict.fromkeys(map(tuple, rows)):
            # A parameter that only some points have still stands among the others.
            for before, name in zip((None, *own), own):
                if name not in names:
                    names.insert(0 if before is None else names.index(before) + 1, name)
        places = np.arange(len(rows))
        columns = {name: Column(objects(row.get(name, ABSENT) for row in rows), places) for name in names}
        return cls(columns, len(rows))

    @classmethod
    def of_jobs(cls, finished: Finished, grid: Grid, replications: int) -> Records:
        """The rows of a shard's finished jobs, in the order of the jobs."""
        jobs = finished.jobs
        jobs = jobs[np.argsort(jobs["job"])]
        labels = finished.labels
        sizes = np.array([len(own.outputs) for own in labels], int)
        counts = sizes[jobs["labels"]]
        job_of_row = np.repeat(np.arange(len(jobs)), counts)
        place_in_job = np.arange(len(job_of_row)) - _starts(counts)[job_of_row]

        points, replication = np.divmod(jobs["job"], replications)
        head = {"job": jobs["job"], "point": points, **grid.cells(points)}
        head |= {"replication": replication, "seed": jobs["seed"]}
        columns = {name: Column(values, job_of_row) for name, values in head.items()}

        label_of_row = _starts(sizes)[jobs["labels"]][job_of_row] + place_in_job
        if any(own.times for own in labels):
            columns["at"] = Column(objects(time for own in labels for time in own.times or ()), label_of_row)
        columns["output"] = Column(objects(output for own in labels for output in own.outputs), label_of_row)

        stored_row = jobs["first"][job_of_row] + place_in_job
        columns |= {name: Column(values, stored_row) for name, values in zip(finished.columns, finished.numbers.T)}

        tail = {
            "converged": jobs["converged"],
            "reason": objects(finished.reasons)[jobs["reason"]],
            "gaussians": jobs["gaussians"],
            "dtype": objects(own.dtype for own in labels)[jobs["labels"]],
            "run": jobs["run"],
        }
        columns |= {name: Column(values, job_of_row) for name, values in tail.items()}
        return cls(columns if len(jobs) else {}, len(job_of_row))

    @property
    def names(self) -> list[str]:
        return list(self._columns)

    def __len__(self) -> int:
        return self._count

    def cells(self, name: str) -> np.ndarray:
        """A column, with None where a row lacks it. It may be an array of objects."""
        if not self._count:
            return np.zeros(0, int)
        cells = self._columns[name].cells()
        return objects(None if cell is ABSENT else cell for cell in cells) if cells.dtype == object else cells

    def rows(self, start: int, stop: int) -> list[Stored]:
        columns = [column.cells(slice(start, stop)).tolist() for column in self._columns.values()]
        return [{name: cell for name, cell in zip(self._columns, row) if cell is not ABSENT} for row in zip(*columns)]

    def __iter__(self) -> Iterator[Stored]:
        for start in range(0, self._count, _ROWS_AT_ONCE):
            yield from self.rows(start, start + _ROWS_AT_ONCE)


def objects(items: Iterable[object]) -> np.ndarray:
    """A flat array of the items, even if they are lists."""
    return np.fromiter(items, object)


def _starts(counts: Int[np.ndarray, " parts"]) -> Int[np.ndarray, " parts"]:
    """Where each part begins, when parts of these lengths are joined."""
    return np.asarray(np.cumsum(counts) - counts)
