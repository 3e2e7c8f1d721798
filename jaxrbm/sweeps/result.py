"""The table that a sweep returns, and the merging of shards."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.identity import Identity
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document, PyTree, Stored
from jaxrbm.sweeps.plots import plot_sweep

SWEEP_VERSION = 2  # from 2, a sweep has an identity
_HIDDEN = ("job", "point", "seed", "stderr", "bias", "gaussians", "dtype")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SweepResult(Report):
    """One row for each point, replication and output. `result["value"]` is a column.

    Attributes:
        records: the rows, without the columns that `runs` holds.
        runs: the settings, versions and device of each run that contributed; a record names its own by index.
        jobs: how many (point, replication) pairs the whole sweep has.
        identity: what the parts of one sweep have in common. A result of version 1 has only a `fingerprint`.
    """

    records: list[Stored]
    runs: list[Document]
    jobs: int
    fingerprint: str
    identity: Identity | None = None

    @property
    def failed(self) -> int:
        """Jobs whose point was refused, and whose rows hold a reason and no number."""
        return len({record["job"] for record in self.records if record["dtype"] is None})

    def shortfall(self) -> str:
        """A sentence on the jobs that failed or did not converge, if any did."""
        jobs = len({record["job"] for record in self.records})
        unconverged = len({record["job"] for record in self.records if not record["converged"]}) - self.failed
        counts = {"FAILED": self.failed, "did not converge": unconverged}
        told = " and ".join(f"{count} of {jobs} jobs {what}" for what, count in counts.items() if count)
        return told and f"{told}: see the column reason."

    @property
    def missing(self) -> int:
        """Jobs that have no row: those of other shards, or those that an interrupt left undone."""
        return self.jobs - len({record["job"] for record in self.records})

    def table(self) -> Table:
        """The tidy table, with every setting and version as a column."""
        return Table(_with_settings(record, self.runs[record["run"]]) for record in self.records)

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
        lines += [self.shortfall()] if self.shortfall() else []
        return [Table([_without(record, (*_HIDDEN, "run")) for record in self.records]), *lines]

    def plot(self, ax: PyTree = None, **choices: PyTree) -> PyTree:
        """Draw lines with bands for one parameter, or heat maps for two. It takes `column`, `x`, `y` and `where`."""
        return plot_sweep(self, ax, **choices)

    def to_dict(self) -> Document:
        identity = self.identity and self.identity._asdict()
        return {"format": "jaxrbm.sweep", "version": SWEEP_VERSION} | vars(self) | {"identity": identity}

    @classmethod
    def from_dict(cls, stored: Stored) -> SweepResult:
        records = [record | {name: float(record[name]) for name in NUMBERS} for record in stored["records"]]
        identity = Identity.from_dict(stored["identity"]) if stored.get("identity") else None
        fields = {name: stored[name] for name in ("runs", "jobs", "fingerprint")}
        return cls(records=records, identity=identity, **fields)

    def _is_part_with(self, other: SweepResult) -> bool:
        if self.identity and other.identity:
            return self.identity.matches(other.identity)
        return self.fingerprint == other.fingerprint

    def merge(self, *others: SweepResult) -> SweepResult:
        """This part of a sweep together with others. A job that several hold is taken from the first."""
        runs: list[Document] = []
        records: list[Stored] = []
        for part in (self, *others):
            if not isinstance(part, SweepResult) or not self._is_part_with(part):
                raise InputError("these are not parts of one sweep: their models, grid, seed or settings differ")
            runs += [run for run in part.runs if run not in runs]
            seen = {record["job"] for record in records}
            records += [{**r, "run": runs.index(part.runs[r["run"]])} for r in part.records if r["job"] not in seen]
        return dataclasses.replace(self, records=sorted(records, key=lambda record: record["job"]), runs=runs)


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
