"""A shop from its routing sheets, which have a row for each step, and from lists of its stations and products."""

import math
from collections.abc import Sequence

from jaxrbm.errors import InputError, about, suggestion
from jaxrbm.reading import joins, percent_routes, records, routes, sheets, slips, step_names, tables, units, words
from jaxrbm.reading.grids import Grid, listed, note
from jaxrbm.reading.routes import Names, clean_name
from jaxrbm.reading.sheets import Reading
from jaxrbm.reading.tables import Record
from jaxrbm.reading.words import Header
from jaxrbm.shapes import Document

# What belongs to a station or a product is stated in any of its rows.
_OWNED = {"name": ("servers", "mtbf", "mttr", "preemptive"), "product": ("arrival_rate", "arrival_scv")}
_OF_A_STEP = ("step", "mean_service_time", "service_scv", "scrap", "rework", "rework_to", "routes", "priority")
_ON_LISTS = _OWNED | {"product": (*_OWNED["product"], "priority")}
_NOUNS = {"name": "station", "product": "product"}

Grouped = dict[str, list[Record]]


def _only(record: Record, fields: Sequence[str]) -> Record:
    return record._replace(cells={k: c for k, c in record.cells.items() if isinstance(k, Header) and k.field in fields})


def _lists(grids: Sequence[Grid]) -> dict[str, Grouped]:
    """The rows of the sheets that list stations or products, by name."""
    found: dict[str, Grouped] = {"name": {}, "product": {}}
    for grid in grids:
        fields = sheets.fields_of(grid)
        owner = "product" if "product" in fields else "name"
        if len(fields) < 2 or owner not in fields:
            sheets.skip(grid)
            continue
        earlier = Names(found[owner])
        for record in sheets.understood(grid, (owner, *_ON_LISTS[owner])).records:
            name = records.name_in(record, owner, "a row")
            found[owner].setdefault(earlier.find(name) or name, []).append(record)
    for owner, groups in found.items():
        for name, rows in groups.items():
            joins.check_repeats(f'{_NOUNS[owner]} "{name}"', rows)
    return found


def _steps(product: str, rows: Sequence[Record], mark: str | None) -> list[Record]:
    """Rows with one label are one step. Steps that are all numbered run in that order, and others as listed."""
    is_split = len({row.row.sheet for row in rows if row.row}) > 1
    groups: dict[str | int, list[Record]] = {}
    for number, row in enumerate(rows):
        if row.get("step") is None and is_split:
            raise InputError(
                f'{row.place}: "{product}" has steps on several sheets, so each needs a label to join them by'
            )
        label = number if row.get("step") is None else clean_name(row.get("step"))
        groups.setdefault(label, []).append(_only(row, ("name", "step_title", *_OF_A_STEP)))
    steps = []
    for label, own in groups.items():
        joins.check_repeats(subject := f'product "{product}", step {label}', own)
        steps.append(joins.joined(subject, own, mark))
    is_titled = any(step.get("step_title") is not None for step in steps)
    numbers = [step_names.place_in_order(label, is_titled) for label in groups]
    if any(map(math.isnan, numbers)):
        return steps
    return [steps[n] for n in sorted(range(len(steps)), key=numbers.__getitem__)]


def _stated(record: Record, fields: Sequence[str], mark: str | None, labels: Names | None = None) -> Document:
    """These fields of a record as a dict, with each number read in the table's own way."""
    stated: Document = {}
    for header, cell in _only(record, fields).cells.items():
        assert isinstance(header, Header)
        with about(f"{record.place}: {header.text}"):
            if header.form == "routes" and labels:
                stated["routes"] = routes.chances(tables.route_pairs(header, cell), labels, mark)
            else:
                is_text = words.FORMS[header.form].power is None
                stated[header.text] = cell if is_text else units.amount(cell, mark, header.unit)
    return stated


def _priority(product: str, on_lists: Sequence[Record], steps: Sequence[Record], mark: str | None) -> Document:
    """A product's own priority: that on its list, or else the one that its steps state if some are blank."""
    listed_rows = [own for row in on_lists if (own := _only(row, ["priority"])).cells]
    if listed_rows:
        return {"priority": joins.joined(f'product "{product}"', listed_rows, mark).get("priority")}
    cells = [step.get("priority") for step in steps]
    stated = {clean_name(cell): cell for cell in cells if cell is not None}
    if None not in cells or not stated:
        return {}
    if len(stated) > 1:
        place = steps[cells.index(None)].place
        raise InputError(f'{place}: the steps of "{product}" differ in priority, so this one needs its own')
    note(f'the priority of "{product}" is stated at only some of its steps, and was taken for all of them')
    return {"priority": stated.popitem()[1]}


def _check_listed(owner: str, on_lists: Grouped, in_steps: Grouped) -> None:
    """A list may leave some out. If it also has one that no step has, a name is likely misspelt."""
    missing = [name for name in in_steps if name not in on_lists] if on_lists else []
    if missing and on_lists.keys() - in_steps.keys():
        raise InputError(
            f'{in_steps[missing[0]][0].place}: "{missing[0]}" is not on the sheet that lists them. '
            + suggestion(missing[0], on_lists)
        )
    slips.doubt_slips(_NOUNS[owner], {name: [row.place for row in rows] for name, rows in in_steps.items()}, on_lists)
    if missing:
        note(f"no list of {_NOUNS[owner]}s has {listed(map(repr, missing))}, so only the steps describe them")


def _check_demands(on_lists: Grouped, in_steps: Grouped) -> None:
    """Refuse a product with no demand, which is often another's name misspelt."""
    rows = {name: on_lists.get(name, []) + own for name, own in in_steps.items()}
    wanted = {name: None for name, own in rows.items() if any(row.get("arrival_rate") is not None for row in own)}
    for name in rows:
        if name not in wanted:
            others = [
                other for other in on_lists | in_steps if other != name and (other in wanted or other not in rows)
            ]
            hint = f" Or it may be a slip. {suggestion(name, others)}" if others else ""
            raise InputError(
                f'{in_steps[name][0].place}: product "{name}": arrival_rate is missing. Give it a demand.{hint}'
            )


def read_shop(grids: Sequence[Grid]) -> Reading:
    def has_steps(grid: Grid) -> bool:
        return "mean_service_time" in (fields := sheets.fields_of(grid)) or {"product", "step"} <= fields

    routings = [
        sheets.understood(grid, words.STEP_FIELDS, ["product"]) for grid in grids if has_steps(grid) or len(grids) == 1
    ]
    sheets.require_columns({field for table in routings for field in table.fields}, ("name", "mean_service_time"))
    lists = _lists([grid for grid in grids if not has_steps(grid) and len(grids) > 1])
    finders = {owner: Names(groups) for owner, groups in lists.items()}
    used: dict[str, Grouped] = {"name": {}, "product": {}}
    for table in routings:
        tables.require_cells(table, (*sheets.OPTIONAL, "product", "servers", "arrival_scv"))
        product = None
        for record in percent_routes.settled(table.records, records.mark_of(table.records, grids[0].mark)):
            if product is None or record.get("product") is not None:  # a blank continues the one above
                product = records.name_in(record, "product", "a product")
            used["product"].setdefault(finders["product"].find(product) or product, []).append(record)
            if "name" in table.fields or _only(record, _OWNED["name"]).cells:
                station = records.name_in(record, "name", "a station")
                used["name"].setdefault(finders["name"].find_or_add(station), []).append(record)
    everything = (row for groups in (*lists.values(), used["product"]) for rows in groups.values() for row in rows)
    mark = records.mark_of(list(everything), grids[0].mark)

    _check_demands(lists["product"], used["product"])
    owners: dict[str, dict[str, Document]] = {"name": {}, "product": {}}
    sources: dict[str, list[str]] = {"station": [], "product": [], "step": []}
    for owner, noun in _NOUNS.items():
        _check_listed(owner, lists[owner], used[owner])
        for name in lists[owner] | used[owner]:
            rows = [_only(row, _OWNED[owner]) for row in lists[owner].get(name, []) + used[owner].get(name, [])]
            facts = joins.joined(f'{noun} "{name}"', [row for row in rows if row.cells] or rows[:1], mark)
            owners[owner][name] = _stated(facts, _OWNED[owner], mark) | {"name": name}
            sources[noun].append(facts.place)
    for name, document in owners["product"].items():
        steps = _steps(name, used["product"].get(name, []), mark)
        steps = step_names.titled(steps)
        labels = Names(clean_name(step.get("step")) for step in steps)
        stations = [records.name_in(step, "name", "a station") for step in steps]
        document["steps"] = [
            _stated(step, _OF_A_STEP, mark, labels) | {"station": finders["name"].find_or_add(station)}
            for step, station in zip(steps, stations)
        ]
        document |= _priority(name, lists["product"].get(name, []), steps, mark)
        sources["step"] += [step.place for step in steps]
    return Reading({f"{noun}s": list(owners[owner].values()) for owner, noun in _NOUNS.items()}, sources)
