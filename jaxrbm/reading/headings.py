"""The header of a table: which row it is, and what each of its columns holds."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxrbm.errors import InputError
from jaxrbm.reading import extra_columns, units, words
from jaxrbm.reading.doubts import doubt
from jaxrbm.reading.grids import Grid, Row, listed, note_skipped, skipped_block
from jaxrbm.reading.routes import Names, clean_name, may_be_exit
from jaxrbm.reading.slips import near_pairs
from jaxrbm.reading.words import Header
from jaxrbm.report.table import unguard_cell

HEADER_SEARCH = 30  # rows, above which there may be titles
_TOTALS = {"total", "totals", "sum", "grand total", "summe", "gesamt", "average", "row total", "row sum", "check"}
_NOTES = {"note", "notes", "comment", "comments", "description", "remark", "remarks"}
_INDEX = re.compile(r"|unnamed: ?0(\.\d)?|index|level_0|#|no\.?|nr\.?|id|row|s/n")
_ROUTE_COLUMN = re.compile(r"(?:(?:route|p)[\s_-]*)?(?:to[\s_:-]+|->|\u2192)\s*(.+)", re.IGNORECASE | re.DOTALL)


class Target(NamedTuple):
    """The header of a column of routes to one station.

    Attributes:
        heading: its text as written.
        always_percent: whether its cells are in percent even where they sum to 1, as fractions do.
    """

    name: str
    heading: str
    percent: bool = False
    always_percent: bool = False


Meanings = list[Header | Target | None]  # of each column. None is one that has no heading


def target_of(heading: str, stations: Names) -> Target | None:
    """The column of routes that a heading such as "paint", "to paint" or "paint (%)" stands for, if it does."""
    if name := stations.find(unguard_cell(heading)):
        return Target(name, heading)
    readings = [(heading, False)]
    if (bare := units.without_percent(heading)) is not None:
        readings.append((bare, True))
    always_percent = heading.endswith("(%)")
    for text, in_percent in readings:
        route = _ROUTE_COLUMN.fullmatch(text)
        if name := stations.find(route[1] if route else text):
            return Target(name, heading, in_percent, always_percent)
    return Target(route[1], heading, in_percent, always_percent) if route else None


def _label(cell: object) -> str:
    return " ".join(clean_name(cell).casefold().replace("_", " ").rstrip(":").split())


def is_total(cell: object) -> bool:
    return _label(cell) in _TOTALS


def is_note(cell: object) -> bool:
    return _label(cell) in _NOTES


def fields_in(cells: Iterable[object]) -> set[str]:
    """The fields that these cells would name as a header."""
    found = (words.understood(cell) for cell in itertools.islice(cells, 200) if isinstance(cell, str) and cell)
    return {header.field for header in found if header}


def likely_header(grid: Grid) -> int:
    """The row of headings of any sheet. In one with no known heading, it is the first of the widest early rows."""
    early = grid.rows[:HEADER_SEARCH]
    if any(fields_in(row.cells) for row in early):
        return header_row(grid)
    widths = [sum(cell != "" for cell in row.cells[1:]) for row in early]
    return widths.index(max(widths))


def header_row(grid: Grid) -> int:
    """The row that names the most fields. Rows above it are titles."""
    scores = [len(fields_in(row.cells)) for row in grid.rows[:HEADER_SEARCH]]
    if not any(scores):
        seen = listed(
            repr(cell[:40]) for row in grid.rows[:3] for cell in row.cells[:12] if isinstance(cell, str) and cell
        )
        raise InputError(
            f"no header row was found. The first rows have {seen or 'no words'}. "
            f"The known headings include {words.USUAL_HEADINGS}."
        )
    return scores.index(max(scores))


def _counts_rows(cells: list[str]) -> bool:
    """Whether a column holds distinct whole numbers, as an index does."""
    filled = [cell for cell in cells if cell]
    return all(cell.isdecimal() for cell in filled) and len(set(filled)) == len(filled)


def name_column(head: Row, body: Sequence[Row]) -> int:
    """The column of the stations' names: the one so headed, or a first one that is headed like an index."""
    headed = [column for column, cell in enumerate(head.cells) if fields_in([cell]) == {"name"}]
    is_indexed = bool(head.cells) and _INDEX.fullmatch(clean_name(head.cells[0]).casefold())
    index = Names(clean_name(row.at(0)) for row in (body if is_indexed else ()))  # a station may be called "ward"
    return next((column for column in headed if not index.find(head.cells[column])), 0)


def _counts_servers(known: Header, body: Sequence[Row], column: int) -> bool:
    """Whether a column such as "Beds" is no column of routes, although a station has that name."""
    if known.unit == units.PERCENT:
        return False
    cells = [clean_name(row.at(column)) for row in body if row.at(column) != ""]
    return known.form == "servers" and bool(cells) and all(re.fullmatch(r"[1-9]\d*", cell) for cell in cells)


def unguarded(cell: object) -> object:
    """A cell without the apostrophe that keeps a spreadsheet from running it."""
    return unguard_cell(cell) if isinstance(cell, str) else cell


def _filled(body: Sequence[Row], column: int) -> list[str]:
    """The cells of a column that hold more than a dash, as text."""
    return [text for row in body if (text := clean_name(row.at(column))).strip("-")]


def _are_numbers(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"[\d.,]+(e[+-]?\d+)? ?%?", cell) for cell in cells)


def meanings_of(head: Row, body: Sequence[Row], fields: Collection[str], named: int, strict: bool) -> Meanings:
    """What each column holds. `named` is the column of names, and with `strict` no unknown column is skipped."""
    names = [clean_name(unguarded(row.at(named))) for row in body]
    stations = Names(names)
    has_names = {"name", "product"} & fields_in(cell for cell in head.cells if not stations.find(cell))
    meanings: Meanings = []
    unknown = []
    for column, cell in enumerate(map(clean_name, head.cells)):
        known = words.understood(cell)
        target = target_of(cell, stations) or _way_out(cell, body, column)
        # A station may be called "c" or "out". Its column is the second so headed, or the only one of the matrix.
        is_ambiguous = known and cell != known.form and column != named and not _counts_servers(known, body, column)
        is_index = _INDEX.fullmatch(cell.casefold())
        if "exit" in fields and target and cell and (known is None or is_ambiguous):
            meanings.append(target)
        elif is_index and column == named and not has_names:
            meanings.append(Header(cell or "name", "name"))
        elif _label(cell) in _NOTES | _TOTALS or (
            is_index and column < 2 and _counts_rows([clean_name(row.at(column)) for row in body])
        ):
            note_skipped(f"the {f'column {cell!r}' if cell else 'index column'}", body, [column])
            meanings.append(Header(cell, "skipped"))
        elif cell and known is None and not strict:
            unknown.append(column)
            meanings.append(Header(cell, "skipped"))
        else:
            meanings.append(_known_header(cell, fields) if cell else None)
    if "exit" in fields:
        _check_not_routes(meanings, unknown, names)
    for column in unknown:
        _skip_or_refuse(meanings, body, column, fields)
    _split_steps(meanings, body)
    _check_repeats(meanings, head)
    return meanings


def _way_out(heading: str, body: Sequence[Row], column: int) -> Target | None:
    """The column of routes that a heading such as "Home" stands for, if its cells are numbers."""
    bare = units.without_percent(heading)
    name = bare or heading
    if words.understood(heading) is None and may_be_exit(name) and _are_numbers(_filled(body, column)):
        return Target(name, heading, bare is not None)
    return None


def _known_header(heading: str, fields: Collection[str]) -> Header:
    try:
        return words.header(heading, fields, "column")
    except InputError as error:
        raise InputError(f"{error} {extra_columns.way_to_skip(heading)}") from None


def _check_not_routes(meanings: Meanings, unknown: Sequence[int], names: Sequence[str]) -> None:
    """Refuse an unknown heading that is one slip from a station's name, since its column would hold routes."""
    headings = [meaning[0] for column in unknown if (meaning := meanings[column])]
    for heading in headings:
        bare = units.without_percent(heading) or heading
        of_its_length = (name for name in names if abs(len(name) - len(bare)) < 3)
        for _, station in near_pairs([bare], of_its_length, is_listed=True):
            raise InputError(
                f"unknown column {heading!r}. If it holds routes, did you mean {station!r}? "
                + extra_columns.way_to_skip(heading)
            )


def _skip_or_refuse(meanings: Meanings, body: Sequence[Row], column: int, fields: Collection[str]) -> None:
    """Warn that an unknown column is skipped, unless it may change the answer."""
    own = meanings[column]
    assert isinstance(own, Header)
    present = {meaning.form for meaning in meanings if isinstance(meaning, Header)}
    beside = meanings[max(column - 1, 0) : column + 2]
    is_among_routes = len(beside) == 3 and isinstance(beside[0], Target) and isinstance(beside[2], Target)
    cells = [cell for cell in _filled(body, column) if cell.casefold() not in ("n/a", "na", "none")]
    if is_among_routes or not extra_columns.is_harmless(own.text, present, cells):
        _known_header(own.text, fields)
    if block := skipped_block(body, [column]):
        doubt(
            f"The column {own.text!r} is unknown, and was skipped ({block}). If it is part of the model, give it a "
            f"known heading. If not, ignore=[{own.text!r}] or --ignore {own.text!r} skips it with no warning."
        )


def _split_steps(meanings: Meanings, body: Sequence[Row]) -> None:
    """Of two columns for the step, one may hold its number and the other its name."""
    steps = {n: own for n, own in enumerate(meanings) if isinstance(own, Header) and own.form == "step"}
    numbered = [column for column in steps if _are_numbers(_filled(body, column))]
    if len(numbered) == 2:  # such as a sequence 1, 2, 3 and the operations 10, 20, 30
        numbered = [column for column in numbered if "seq" in steps[column].text.casefold()]
    if len(steps) == 2 and len(numbered) == 1:
        (column,) = steps.keys() - set(numbered)
        meanings[column] = steps[column]._replace(form="step_title")


def _check_repeats(meanings: Meanings, head: Row) -> None:
    """Two columns of numbers for one quantity are compared later. Two of text, or two alike, are an error."""
    seen: dict[object, object] = {}
    for meaning, cell in zip(meanings, head.cells):
        if meaning is None or (isinstance(meaning, Header) and meaning.form == "skipped"):
            continue
        if isinstance(meaning, Target):
            key: object = meaning.name
            stated = f'the routes to "{meaning.name}"'
        else:
            key = (meaning.form,) if words.FORMS[meaning.form].power is None else meaning
            stated = "the station" if meaning.form == "name" else f"the {meaning.form}"
        if key in seen and seen[key] == cell:
            raise InputError(f"the column {cell!r} appears twice")
        if key in seen:
            raise InputError(
                f"the columns {seen[key]!r} and {cell!r} both give {stated}, so it is there twice. "
                + extra_columns.way_to_skip(str(cell))
            )
        seen[key] = cell
