"""The table that a sweep returns, and the merging of shards."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.identity import Identity
from jaxrbm.report.table import SHOWN, Report, Table
from jaxrbm.shapes import Document, PyTree, Stored
from jaxrbm.sweeps.marks import SMALL_GRID
from jaxrbm.sweeps.plots import plot_sweep
from jaxrbm.sweeps.records import Records, objects
from jaxrbm.sweeps.spec import number_columns

if TYPE_CHECKING:
    import pandas

SWEEP_VERSION = 3  # from 2, a sweep has an identity. From 3 it has marks in its place, and may have derivatives
_HIDDEN = ("job", "point", "seed", "stderr", "bias", "gaussians", "dtype")


class SweepResult(Report):
    """One row for each point, replication and output. `result["value"]` is a column.

    Attributes:
        runs: the settings, versions and device of each run that contributed; a record names its own by index.
        jobs: how many (point, replication) pairs the whole sweep has.
        marks: what the parts of one sweep have in common. A result of version 1 has only a `fingerprint`.
        identity: the first of the marks.
        differentiated: the parameters by which there are derivatives.
    """

    def __init__(
        self,
        *,
        records: list[Stored] | Records,
        runs: list[Document],
        jobs: int,
        fingerprint: str,
        identity: Identity | None = None,
        marks: dict[str, Identity] | None = None,
        differentiated: tuple[str, ...] = (),
    ):
        self._records = records if isinstance(records, Records) else Records.of_rows(records)
        self.runs = runs
        self.jobs = jobs
        self.fingerprint = fingerprint
        self.marks = marks or ({"whole": identity} if identity else {})
        self.identity = next(iter(self.marks.values()), None)
        self.differentiated = differentiated

    def __setstate__(self, state: Stored) -> None:
        """A pickle of an earlier release holds the arguments of the constructor."""
        vars(self).update(state if "_records" in state else vars(SweepResult(**state)))

    @functools.cached_property
    def records(self) -> list[Stored]:
        """The rows, without the columns that `runs` holds. For a large sweep, columns take far less memory."""
        return list(self._records)

    @property
    def parameters(self) -> list[str]:
        """The names of the grid's parameters."""
        names = self._records.names
        after_point = names[names.index("point") + 1 :] if "point" in names else []
        return after_point[: after_point.index("replication")] if after_point else []

    def _count_jobs(self, rows: np.ndarray | slice = slice(None)) -> int:
        return len(np.unique(self._records.cells("job")[rows]))

    @property
    def failed(self) -> int:
        """Jobs whose point was refused, and whose rows hold a reason and no number."""
        return self._count_jobs(np.array([dtype is None for dtype in self._records.cells("dtype")], bool))

    def shortfall(self) -> str:
        """A sentence on the jobs that failed or did not converge, if any did."""
        jobs = self._count_jobs()
        unconverged = self._count_jobs(~self._records.cells("converged").astype(bool)) - self.failed
        counts = {"FAILED": self.failed, "did not converge": unconverged}
        told = " and ".join(f"{count} of {jobs} jobs {what}" for what, count in counts.items() if count)
        return told and f"{told}: see the column reason."

    @property
    def missing(self) -> int:
        """Jobs that have no row: those of other shards, or those that an interrupt left undone."""
        return self.jobs - self._count_jobs()

    def table(self) -> Table:
        """The tidy table, with every setting and version as a column."""
        return Table(self)

    def __len__(self) -> int:
        return len(self._records)

    def __iter__(self) -> Iterator[Document]:
        return (_with_settings(record, self.runs[record["run"]]) for record in self._records)

    def __getitem__(self, key: str | int) -> np.ndarray | Document:
        if not isinstance(key, str):
            places = range(len(self))[key]
            return [self[place] for place in places] if isinstance(places, range) else self._row(places)
        cells = self._cells(key)
        return np.array(cells.tolist()) if cells.dtype == object else cells

    def _row(self, place: int) -> Document:
        (record,) = self._records.rows(place, place + 1)
        return _with_settings(record, self.runs[record["run"]])

    def _settings(self) -> Table:
        """A row for each run, with its settings under the names that they have in the table."""
        record = dict.fromkeys(self._records.names)
        return Table(_without(_with_settings(record, run), tuple(record)) for run in self.runs if len(self))

    def _names(self) -> list[str]:
        return [name for name in self._records.names if name != "run"] + self._settings().columns

    def _cells(self, name: str) -> np.ndarray:
        if name not in self._names():
            raise KeyError(f"no column {name!r}; there are {', '.join(self._names())}")
        if name in self._records.names:
            return self._records.cells(name)
        return np.asarray(objects(run.get(name) for run in self._settings())[self._records.cells("run").astype(int)])

    def to_dataframe(self) -> pandas.DataFrame:
        """The table as a pandas DataFrame."""
        frame = Table([]).to_dataframe()
        columns = {name: self._cells(name) for name in self._names()}
        return type(frame)({name: own.tolist() if own.dtype == object else own for name, own in columns.items()})

    def sections(self) -> list[Table | str]:
        return self._sections_of(self._records)

    def _sections_of(self, records: Iterable[Stored]) -> list[Table | str]:
        lines = [", ".join(f"{name}={value}" for name, value in run.items()) for run in self.runs]
        if self.missing:
            lines.append(f"{self.missing} of {self.jobs} jobs are not in this table.")
        lines += [self.shortfall()] if self.shortfall() else []
        return [Table(_without(record, (*_HIDDEN, "run")) for record in records), *lines]

    def shown_sections(self, most: int | None = SHOWN) -> list[Table | str]:
        count = len(self)
        if most is None or count <= 2 * most:
            return self.sections()
        return self._sections_of(self._records.rows(0, most) + self._records.rows(count - most, count))

    def plot(self, ax: PyTree = None, **choices: PyTree) -> PyTree:
        """Draw lines with bands for one parameter, or heat maps for two. It takes `column`, `x`, `y` and `where`."""
        return plot_sweep(self, ax, **choices)

    def to_dict(self) -> Document:
        return {
            "format": "jaxrbm.sweep",
            "version": SWEEP_VERSION,
            "records": list(self._records),
            "runs": self.runs,
            "jobs": self.jobs,
            "gradient": self.differentiated,
            "fingerprint": self.fingerprint,
            "marks": {name: mark._asdict() for name, mark in self.marks.items()},
        }

    @classmethod
    def from_dict(cls, stored: Stored) -> SweepResult:
        gradient = tuple(stored.get("gradient", ()))
        numbers = number_columns(gradient)
        records = [record | {name: float(record[name]) for name in numbers} for record in stored["records"]]
        identity = Identity.from_dict(stored["identity"]) if stored.get("identity") else None
        marks = {name: Identity.from_dict(mark) for name, mark in dict(stored.get("marks", {})).items()}
        fields = {name: stored[name] for name in ("runs", "jobs", "fingerprint")}
        return cls(records=records, identity=identity, marks=marks, differentiated=gradient, **fields)

    def merge(self, *others: SweepResult) -> SweepResult:
        """This part of a sweep together with others. A job that several hold is taken from the first."""
        marks = dict(self.marks)
        fingerprint = self.fingerprint
        runs: list[Document] = []
        records: list[Stored] = []
        seen: set[int] = set()
        for part in (self, *others):
            _check_part(part, marks, fingerprint)
            if "whole" in part.marks and "whole" not in marks:
                fingerprint = part.fingerprint
            marks |= {name: mark for name, mark in part.marks.items() if name not in marks}
            runs += [run for run in part.runs if run not in runs]
            run_numbers = [runs.index(run) for run in part.runs]
            records += [dict(row, run=run_numbers[row["run"]]) for row in part._records if row["job"] not in seen]
            seen.update(part._records.cells("job").tolist())
        records.sort(key=lambda record: record["job"])
        return SweepResult(
            records=records,
            runs=runs,
            jobs=self.jobs,
            fingerprint=fingerprint,
            marks=marks,
            differentiated=self.differentiated,
        )


def _check_part(part: object, marks: dict[str, Identity], fingerprint: str) -> None:
    """Refuse what is not surely a part of the sweep that has these marks and this fingerprint."""
    unlike = InputError("these are not parts of one sweep: their models, grid, seed or settings differ")
    if not isinstance(part, SweepResult):
        raise unlike
    if shared := marks.keys() & part.marks.keys():
        if not all(marks[name].matches(part.marks[name]) for name in shared):
            raise unlike
    elif any(own and "whole" not in own for own in (marks, part.marks)):
        raise InputError(
            "these cannot be told to be parts of one sweep. One is of an earlier release, which knows a sweep by all "
            f"its points, as only a shard of up to {SMALL_GRID} points does now. "
            "Run the earlier part again: from its checkpoint, that draws nothing."
        )
    elif part.fingerprint != fingerprint:
        raise unlike


def _with_settings(record: Stored, settings: Document) -> Document:
    """A record and its run's settings as one row. Beside a parameter `plan`, the setting is `run_plan`."""
    row = _without(record, ("run",))
    for name, value in settings.items():
        while name in row:
            name = f"run_{name}"
        row[name] = value
    return row


def _without(record: Stored, names: tuple[str, ...]) -> Document:
    return {name: value for name, value in record.items() if name not in names}
