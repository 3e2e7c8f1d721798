"""A file's model as it was understood, for `jaxrbm check`."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from jaxrbm.errors import InputError, InputWarning, about
from jaxrbm.files import writing
from jaxrbm.files.models import load, read_tables
from jaxrbm.queues.models.queues import Queues
from jaxrbm.reading.extra_columns import Ignored
from jaxrbm.reading.words import FORMS
from jaxrbm.report.table import Report, Table
from jaxrbm.shapes import Document, Stored


@dataclasses.dataclass(frozen=True, repr=False)
class Checked(Report):
    """A table of the stations, for a shop also of its products and steps, and notes on what was not used."""

    tables: dict[str, Table]
    notes: list[str]

    def table(self) -> Table:
        return self.tables["station"]

    def to_dict(self) -> Document:
        return {f"{noun}s": list(table) for noun, table in self.tables.items()} | {"notes": self.notes}

    def sections(self) -> list[Table | str]:
        return [*self.tables.values(), *([f"Note: {note}" for note in self.notes] or ["Nothing was left unused."])]


def _rows(model: Queues) -> dict[str, list[Document]]:
    document: Stored = writing.document_of(model)
    products = document.get("product", [])
    loads = np.asarray(model.utilization)
    return {
        "station": [own | {"load": float(load)} for own, load in zip(document["station"], loads)],
        "product": [{key: value for key, value in own.items() if key != "steps"} for own in products],
        "step": [{"product": own["name"]} | step for own in products for step in own["steps"]],
    }


def _table(noun: str, rows: list[Document], sources: list[str], unit: str | None) -> Table:
    units = {1: f" ({unit}s)", -1: f" (per {unit})"} if unit else {}

    def heading(key: str) -> str:
        return noun if key == "name" else key + (units.get(FORMS[key].power or 0, "") if key in FORMS else "")

    def shown(value: object) -> object:
        return (
            "; ".join(f"{to}: {share:g}" for to, share in value.items()) or "exit" if isinstance(value, dict) else value
        )

    keys = dict.fromkeys(key for row in rows for key in row)
    return Table(
        {heading(key): shown(row.get(key, "")) for key in keys} | ({"from": sources[n]} if sources else {})
        for n, row in enumerate(rows)
    )


def check(path: Path, encoding: str | None = None, sheet: str | None = None, ignore: Ignored = None) -> Checked:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        with about(path):
            reading = read_tables(path, encoding, sheet, ignore)
            model = reading and Queues.from_arguments(reading.arguments)
        model = model or load(path, encoding=encoding)
    if not isinstance(model, Queues):
        raise InputError(f"{path}: check describes a network or a shop, and this file holds neither")
    sources = reading.sources if reading else {}
    tables = {
        noun: _table(noun, rows, sources.get(noun, []), model.time_unit) for noun, rows in _rows(model).items() if rows
    }
    return Checked(tables, list(dict.fromkeys(str(warning.message) for warning in caught)))
