"""Steps that have both a number, which orders them, and a name, by which the shop knows them."""

import collections
import math
import re
from collections.abc import Mapping, Sequence

from jaxrbm.errors import InputError, about
from jaxrbm.reading import tables
from jaxrbm.reading.headings import Target
from jaxrbm.reading.routes import clean_name
from jaxrbm.reading.tables import Record
from jaxrbm.reading.words import Header

Labels = Mapping[str, set[str]]  # of the steps that a number or a name, in lower case, may stand for


def place_in_order(label: str | int, is_titled: bool) -> float:
    """A step's number, or NaN if its label is none. Beside a name it may have decimals, as 2.5 between 2 and 3."""
    pattern = r"\d{1,9}([.,]\d{1,9})?" if is_titled else r"\d{1,9}"
    if isinstance(label, str) and re.fullmatch(pattern, label, re.ASCII):
        return float(label.replace(",", "."))
    return math.nan


def _text(step: Record, field: str) -> str:
    return "" if step.get(field) is None else clean_name(step.get(field))


def titled(steps: Sequence[Record]) -> list[Record]:
    """One product's steps, labelled by their names. Routes and rework may refer to a step by its name or number.

    A name that several steps have gets the step's number, as in "inspect (30)".
    """
    titles = [_text(step, "step_title") for step in steps]
    if not any(titles):
        return list(steps)
    numbers = [_text(step, "step") or str(n) for n, step in enumerate(steps, 1)]
    counts = collections.Counter(title or number for title, number in zip(titles, numbers))
    own_labels = []
    labels = collections.defaultdict(set)
    for title, number in zip(titles, numbers):
        label = f"{title} ({number})" if title and counts[title] > 1 else title or number
        own_labels.append(label)
        for reference in filter(None, (title, number, label)):
            labels[reference.casefold()].add(label)
    return [_relabelled(step, label, labels) for step, label in zip(steps, own_labels)]


def _relabelled(step: Record, label: str, labels: Labels) -> Record:
    cells: dict[Header | Target, object] = {Header("step", "step"): label}
    for key, cell in step.cells.items():
        assert isinstance(key, Header)
        with about(f"{step.place}: {key.text}"):
            if key.form == "rework_to":
                cells[key] = _label_of(cell, labels)
            elif key.form == "routes":
                pairs = tables.route_pairs(key, cell)
                shares = {_label_of(target, labels): share for target, share in pairs}
                if len(shares) < len(pairs):
                    raise InputError("it has two routes to one step")
                cells[key] = shares
            elif key.form not in ("step", "step_title"):
                cells[key] = cell
    return step._replace(cells=cells)


def _label_of(reference: object, labels: Labels) -> str:
    """The label of the step that is meant. Anything else, such as a station or the exit, stays as it is."""
    text = clean_name(reference)
    found = sorted(labels.get(text.casefold(), [text]))
    if len(found) > 1 and text not in found:
        raise InputError(f'"{text}" could be the step "{found[0]}" or "{found[1]}". Write one of these.')
    if len(found) > 1 and text.isdecimal():
        raise InputError(f'"{text}" is the number of one step and the name of another. Number the steps otherwise.')
    return text if len(found) > 1 else found[0]
