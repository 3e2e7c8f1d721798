"""The table that a sweep returns, and the merging of shards."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document

SWEEP_VERSION = 1
_HIDDEN = ("job", "point", "seed", "stderr", "bias", "gaussians", "dtype")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SweepResult(Report):
    """One row for each point, replication and output. `result["value"]` is a column.

    Attributes:
        records: the rows, without the columns that `runs` holds.
        runs: the settings, versions and device of each run that contributed; a record names its own by index.
        jobs: how many (point, replication) pairs the whole sweep has.
        fingerprint: what the parts of one sweep have in common.
    """

    records: list[Document]
    runs: list[Document]
    jobs: int
    fingerprint: str

    @property
    def missing(self) -> int:
        """Jobs that have no row: those of other shards, or those that an interrupt left undone."""
        return self.jobs - len({record["job"] for record in self.records})

    def table(self) -> Table:
        """The tidy table, with every setting and version as a column."""
        return Table([_without(record, ("run",)) | self.runs[record["run"]] for record in self.records])

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Document]:
        return iter(self.table())

    def __getitem__(self, key: str | int) -> np.ndarray | Document:
        return self.table()[key]

    def sections(self) -> list[Table | str]:
        lines = [", ".join(f"{name}={value}" for name, value in run.items()) for run in self.runs]
        if self.missing:
            lines.append(f"{self.missing} of {self.jobs} jobs are not in this table.")
        return [Table([_without(record, (*_HIDDEN, "run")) for record in self.records]), *lines]

    def to_dict(self) -> Document:
        return {"format": "jaxrbm.sweep", "version": SWEEP_VERSION} | vars(self)

    @classmethod
    def from_dict(cls, stored: Document) -> SweepResult:
        records = [record | {name: float(record[name]) for name in NUMBERS} for record in stored["records"]]
        return cls(records=records, **_without(stored, ("format", "version", "records")))

    def merge(self, *others: SweepResult) -> SweepResult:
        """This part of a sweep together with others. A job that several hold is taken from the first."""
        runs: list[Document] = []
        records: list[Document] = []
        for part in (self, *others):
            if not isinstance(part, SweepResult) or part.fingerprint != self.fingerprint:
                raise InputError("these are not parts of one sweep: their models, grid, seed or settings differ")
            runs += [run for run in part.runs if run not in runs]
            seen = {record["job"] for record in records}
            records += [r | {"run": runs.index(part.runs[r["run"]])} for r in part.records if r["job"] not in seen]
        return dataclasses.replace(self, records=sorted(records, key=lambda record: record["job"]), runs=runs)


def _without(record: Document, names: tuple[str, ...]) -> Document:
    return {name: value for name, value in record.items() if name not in names}
