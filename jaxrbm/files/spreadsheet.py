"""CSV text as a grid of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterator

from jaxrbm.errors import InputError
from jaxrbm.reading.grids import Grid, Row
from jaxrbm.reading.headings import HEADER_SEARCH, fields_in
from jaxrbm.reading.records import MOST_STATIONS

_DECIMAL_MARKS = {",": ".", ";": ","}  # that go with a delimiter
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)  # around a table that was copied from Markdown


def _rows(text: str, delimiter: str, strict: bool = True) -> Iterator[Row]:
    """Each row that is not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield Row(f"line {reader.line_num}", [cell.strip() for cell in cells])
    except csv.Error as error:
        if strict:
            raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def _delimiter(text: str) -> str:
    """The one with which some early row shows the most known columns."""

    def known(delimiter: str) -> int:
        early = itertools.islice(_rows(text[:1_000_000], delimiter, strict=False), HEADER_SEARCH)
        return max((len(fields_in(row.cells)) for row in early), default=0)

    return max(",;\t|", key=known)


def read_grid(text: str) -> Grid:
    if text.count("\n") > 2 * MOST_STATIONS:
        raise InputError(f"the table is over the limit of {MOST_STATIONS:,} stations")
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    if text.lstrip().startswith("```"):
        text = _FENCE.sub("", text)
    delimiter = _delimiter(text)
    return Grid(list(_rows(text, delimiter)), _DECIMAL_MARKS.get(delimiter))
