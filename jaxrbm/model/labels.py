"""The labels of pandas objects. They are read without importing pandas."""

from collections import Counter
from collections.abc import Sequence

from jaxrbm.errors import InputError
from jaxrbm.shapes import Stored


def is_pandas(value: object) -> bool:
    return hasattr(value, "iloc")


def are_positions(labels: Sequence[object]) -> bool:
    """Whether labels only number the rows from 0, in any order, as pandas does by default."""
    return set(labels) == set(range(len(labels)))


def check_labels(what: str, labels: Sequence[object], wanted: Sequence[object], partial: bool = False) -> None:
    """Refuse labels that repeat or are not among `wanted`, and unless `partial`, any that are missing."""
    for label, count in Counter(labels).most_common(1):
        if count > 1:
            raise InputError(f"the labels of {what} do not match: {label!r} is there {count} times")
    known, given = set(wanted), set(labels)
    unknown = [label for label in labels if label not in known]
    missing = [] if partial else [label for label in wanted if label not in given]
    if unknown or missing:
        parts = [
            f"{word} {', '.join(map(repr, some[:5]))}" for word, some in (("has", unknown), ("lacks", missing)) if some
        ]
        raise InputError(f"the labels of {what} do not match the stations: it {' and '.join(parts)}")


def aligned(arguments: Stored, free_columns: str, names: Sequence[str] | None) -> tuple[Stored, tuple[str, ...] | None]:
    """The arguments with each Series and DataFrame in the order of `names` or else of the first, and those names.

    The columns of the argument `free_columns` are not stations, and stay as they are.
    """
    labelled = {name: value for name, value in arguments.items() if is_pandas(value)}
    axes = [list(axis) for name, x in labelled.items() for axis in x.axes[: 1 if name == free_columns else 2]]
    if not axes:
        return dict(arguments), None if names is None else tuple(map(str, names))
    order = next((axis for axis in axes if not are_positions(axis)), axes[0])
    if names is not None and not are_positions(order):
        by_text = {str(label): label for label in order}
        order = [by_text.get(str(name), name) for name in names]
    has_plain = any(value is not None and not is_pandas(value) for value in arguments.values())
    if names is None and has_plain and any(axis != order and set(axis) == set(order) for axis in axes):
        raise InputError("the labels are in different orders, so an argument without labels could follow either")
    for name, value in labelled.items():
        for number, axis in enumerate(value.axes[: 1 if name == free_columns else 2]):
            if list(axis) != list(range(len(order))) or are_positions(order):
                check_labels(name, list(axis), order)
                value = value.reindex(order) if number == 0 else value.reindex(columns=order)
        labelled[name] = value
    found = names if names is not None or are_positions(order) else order
    return dict(arguments) | labelled, None if found is None else tuple(map(str, found))


def names_of(model: object) -> tuple[str, ...] | None:
    """The name of each coordinate of a model's state, if they have any."""
    return getattr(model, "state_names", None) or getattr(model, "names", None)
