"""A closed network's throughput and cycle time against its population."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxrbm.queues.records.findings import Analysis
from jaxrbm.report import plots
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PopulationCurve(Report):
    """What `analyze` found at each of several populations. `curve[12]` is the `Analysis` with 12 jobs."""

    analyses: dict[int, Analysis]

    def __getitem__(self, population: int) -> Analysis:
        return self.analyses[population]

    @property
    def converged(self) -> bool:
        return not self.reason

    @property
    def reason(self) -> str:
        """Why the first analysis that fell short did, or the empty string."""
        return next((f"at {jobs} jobs, {own.reason}" for jobs, own in self.analyses.items() if own.reason), "")

    def table(self) -> Table:
        """A row for each population, with the first station's throughput and its 90% range."""
        rows = []
        for population, analysis in self.analyses.items():
            assert analysis.predicted is not None and analysis.predicted.throughput is not None
            rate = analysis.predicted.throughput.at(0)
            row = {
                "population": population,
                "throughput": float(rate.value),
                "low": float(rate.low),
                "high": float(rate.high),
            }
            rows.append(row | {"cycle_time": float(analysis.predicted.sojourn_time.value), "from": str(rate.source)})
        return Table(rows)

    def remarks(self) -> list[str]:
        first = next(iter(self.analyses.values()))
        per = f" per {first.time_unit}" if first.time_unit else ""
        about = f'The throughput is the visits{per} to "{first.names[0]}", where a cycle ends, with a 90% range.'
        return [about, *[f"NOT CONVERGED: {self.reason}."] * (not self.converged)]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the throughput against the work in process, with its range. Returns the axes."""
        table = PopulationCurve({jobs: self.analyses[jobs] for jobs in sorted(self.analyses)}).table()
        ax = plots.axes(ax)
        ax.plot(table["population"], table["throughput"], ".-")
        ax.fill_between(table["population"], np.array(table["low"]), np.array(table["high"]), alpha=0.3)
        ax.set(xlabel="work in process (jobs)", ylabel="throughput", ylim=(0, None))
        return ax

    def to_dict(self) -> Document:
        return {"format": "jaxrbm.populations", "version": 1, "converged": self.converged, "rows": self.table().rows}
