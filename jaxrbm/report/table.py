"""A small table that shows in a terminal and a notebook, and converts to CSV, JSON and pandas."""

from __future__ import annotations

import csv
import html
import io
import json
import math
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from jaxrbm.report.workbook import workbook_bytes
from jaxrbm.shapes import Document, PyTree
from jaxrbm.storage import write_atomically

if TYPE_CHECKING:
    import pandas

ByColumn = dict[str, Iterable[object]]

SHOWN = 40
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def printable(text: str) -> str:
    """`text` with control characters escaped, so that a name cannot drive the terminal."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def guard_cell(text: str) -> str:
    """`text` behind an apostrophe if a spreadsheet would run it as a formula."""
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def unguard_cell(text: str) -> str:
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text


def distinct(names: Sequence[str]) -> list[str]:
    """The names with each repeat numbered, as in "a", "a (2)", so that they can head columns."""
    taken = set(names)
    counts: dict[str, int] = {}
    labels = []
    for name in names:
        label = name
        if name in counts:
            while label in taken:
                counts[name] += 1
                label = f"{name} ({counts[name]})"
            taken.add(label)
        counts.setdefault(name, 1)
        labels.append(label)
    return labels


def plain(value: object) -> PyTree:
    """`value` as what strict JSON can hold. Infinities and NaN become the strings that `float` reads."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_text(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_atomically(path, text.encode("utf-8", "backslashreplace"))
    return text


def json_text(document: Document, path: str | os.PathLike[str] | None = None) -> str:
    return write_text(json.dumps(plain(document), indent=1, allow_nan=False) + "\n", path)


def format_cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.5g}"
    if isinstance(value, np.ndarray):
        return format_cell(float(value.flat[np.abs(value).argmax()]))
    return "" if value is None else printable(str(value))


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


class Table:
    """Rows as dicts. `table[2]` is a row, and `table["name"]` a column as an array."""

    def __init__(self, rows: Iterable[Mapping[str, object]]):
        self.rows = list(map(dict, rows))
        self.columns = list(dict.fromkeys(name for row in self.rows for name in row))

    @classmethod
    def of_columns(cls, columns: Mapping[str, Iterable[object]]) -> Table:
        return cls([dict(zip(columns, row)) for row in zip(*columns.values())])

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[Document]:
        return iter(self.rows)

    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...

    @overload
    def __getitem__(self, key: int) -> Document: ...

    def __getitem__(self, key: str | int) -> np.ndarray | Document:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self.columns:
            raise KeyError(f"no column {key!r}; there are {', '.join(self.columns)}")
        return np.array([row.get(key) for row in self.rows])

    def _cells(self, most: int | None) -> list[list[str]]:
        rows = self.rows
        if most is not None and len(rows) > most:
            rows = [*rows[: most // 2], dict.fromkeys(self.columns, "..."), *rows[-(most // 4) :]]
        return [[format_cell(row.get(name)) for name in self.columns] for row in rows]

    def text(self, most: int | None = SHOWN) -> str:
        """Aligned text. A cell that holds an array shows its entry of largest size."""
        lines = [[printable(name) for name in self.columns], *self._cells(most)]
        for n, name in enumerate(self.columns):
            width = max(_width(line[n]) for line in lines)
            words = any(isinstance(row.get(name), str) for row in self.rows)
            for line in lines:
                padding = " " * (width - _width(line[n]))
                line[n] = line[n] + padding if words else padding + line[n]
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", cells) for cells in self._cells(SHOWN))
        return f"<table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"

    def grid(self) -> list[list[object]]:
        """The header and the rows as plain values, with control characters escaped."""
        lines: list[list[object]] = [
            list(self.columns),
            *([row.get(name) for name in self.columns] for row in self.rows),
        ]
        values = ([cell.tolist() if hasattr(cell, "tolist") else cell for cell in cells] for cells in lines)
        return [[printable(cell) if isinstance(cell, str) else cell for cell in cells] for cells in values]

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The CSV text, also written to `path` if one is given."""
        buffer = io.StringIO()
        guarded = ([guard_cell(cell) if isinstance(cell, str) else cell for cell in cells] for cells in self.grid())
        csv.writer(buffer, lineterminator="\n").writerows(guarded)
        return write_text(buffer.getvalue(), path)

    def to_dataframe(self) -> pandas.DataFrame:
        """A pandas DataFrame."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_dataframe needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows, columns=self.columns)


class Report:
    """A result that is a table with some lines of text. Subclasses give `table`, `remarks` and `to_dict`."""

    def table(self) -> Table:
        raise NotImplementedError

    def to_dict(self) -> Document:
        raise NotImplementedError

    def remarks(self) -> list[str]:
        raise NotImplementedError

    def sections(self) -> list[Table | str]:
        return [self.table(), *self.remarks()]

    def shown_sections(self, most: int | None = SHOWN) -> list[Table | str]:
        """The sections that print. A long table may leave out all but its first and its last `most` rows."""
        return self.sections()

    def text(self, most: int | None = SHOWN) -> str:
        """What prints, with at most `most` rows in a table."""
        parts = [f"\n{s.text(most)}\n" if isinstance(s, Table) else printable(s) for s in self.shown_sections(most)]
        return "\n".join(parts).strip("\n").replace("\n\n\n", "\n\n")

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        parts = self.shown_sections()
        return "".join(
            s._repr_html_() if isinstance(s, Table) else f"<p>{html.escape(printable(s))}</p>" for s in parts
        )

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """The versioned JSON text, also written to `path` if one is given."""
        return json_text(self.to_dict(), path)

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The table as CSV text, also written to `path` if one is given."""
        return self.table().to_csv(path)

    def to_dataframe(self) -> pandas.DataFrame:
        """The table as a pandas DataFrame."""
        return self.table().to_dataframe()

    def sheets(self) -> dict[str, Table]:
        """The tables of a workbook, by title."""
        return {"Results": self.table()}

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the tables as a workbook, with the remarks on a sheet of their own. Text is never a formula."""
        notes = Table([{"Notes": line} for line in self.sections() if isinstance(line, str)])
        write_atomically(
            path, workbook_bytes({title: t.grid() for title, t in (self.sheets() | {"Notes": notes}).items()})
        )
