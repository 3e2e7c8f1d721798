"""Reads the arguments of a `Network`: numbers, lists, dicts by name, and pandas objects by label."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxrbm.errors import InputError, about, first_fault, suggestion
from jaxrbm.model.arrays import as_array, as_matrix, is_traced
from jaxrbm.model.labels import are_positions, check_labels, is_pandas
from jaxrbm.model.matrices import Pattern, Sparse
from jaxrbm.model.structure import Structure
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import DENSE, ROUND_OFF, Routing
from jaxrbm.reading import quantities
from jaxrbm.reading.quantities import Column
from jaxrbm.reading.records import MOST_STATIONS
from jaxrbm.reading.routes import Names, check_exit, clean_name, is_exit, may_be_exit
from jaxrbm.reading.words import Header
from jaxrbm.shapes import PyTree

# A number or a text with a unit, or one for each station: by position, by name, or as a pandas Series.
ByStation = ArrayLike | Sequence[float | str] | Mapping[str, ArrayLike] | None
Entries = dict[tuple[int, int], PyTree]


def check_names(names: PyTree, what: str = "station") -> tuple[str, ...]:
    if isinstance(names, str) or not hasattr(names, "__len__"):
        raise InputError(f"names must be a list of names, not {names!r}")
    if not 0 < len(names) <= MOST_STATIONS:
        raise InputError(f"a model has 1 to {MOST_STATIONS:,} {what}s, not {len(names):,}")
    if isinstance(names, range):
        return tuple(map(str, names))
    cleaned = tuple(map(clean_name, names))
    if "" in cleaned:
        raise InputError(f"{what} number {cleaned.index('') + 1} has an empty name")
    name, count = Counter(cleaned).most_common(1)[0]
    if count > 1:
        raise InputError(f'{count} {what}s have the duplicate name "{name}"; each needs its own')
    return cleaned


def _length(value: object) -> int | None:
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return shape[0] if shape else None


def _named_labels(value: PyTree) -> list[object] | None:
    return list(value.index) if is_pandas(value) and not are_positions(value.index) else None


def station_names(names: PyTree, service_times: PyTree, arguments: Sequence[object]) -> tuple[str, ...]:
    """The names given, or the keys or labels of the arguments, or "1", "2", ... for the length that most have."""
    if names is not None:
        return check_names(names)
    if isinstance(service_times, Mapping):
        return check_names(service_times)
    labelled = [labels for value in (service_times, *arguments) if (labels := _named_labels(value))]
    if labelled:
        plain = any(_length(value) and not _named_labels(value) for value in arguments)
        if plain and any(labels != labelled[0] and set(labels) == set(labelled[0]) for labels in labelled):
            raise InputError(
                "the labels are in different orders, so a list without labels could follow either. Give names=."
            )
        # Whatever has a service time is a station. Elsewhere a label may stand for the exit.
        return check_names(_named_labels(service_times) or [label for label in labelled[0] if not is_exit(label)])
    lengths = Counter(filter(None, map(_length, arguments)))
    return check_names(range(1, max(lengths, key=lengths.__getitem__, default=1) + 1))


def row_numbers(arguments: Sequence[PyTree]) -> list[object] | None:
    """The index of the first pandas argument that is labelled by integers, which the others must match."""
    indexes = (list(value.index) for value in arguments if is_pandas(value))
    return next((index for index in indexes if all(isinstance(label, int | np.integer) for label in index)), None)


def _as_names(labels: Sequence[object], names: Sequence[str], numbers: Sequence[object] | None) -> list[str]:
    """The station that each label stands for: the one of that name, or the one in that row of `numbers`."""
    text = [clean_name(label) for label in labels]
    by_number = dict(zip(numbers, names)) if numbers and len(numbers) == len(names) else {}
    if by_number and set(labels) <= by_number.keys() and not set(map(clean_name, by_number)) <= set(names):
        return [by_number[label] for label in labels]
    return text


def place(places: Mapping[str, int], name: object, where: str, what: str = "station") -> int:
    if clean_name(name) not in places:
        raise InputError(f'{where} the unknown {what} "{name}". {suggestion(name, places)}')
    return places[clean_name(name)]


def route_target(places: Mapping[str, int], name: object, where: str, what: str = "station") -> int:
    """Like `place`, for where a route leads, which may also be out of the model."""
    try:
        return place(places, name, where, what)
    except InputError as error:
        raise InputError(f'{error} For jobs that leave, write "exit".') from None


def column(
    header: Header,
    value: PyTree,
    names: Sequence[str],
    *,
    numbers: Sequence[object] | None = None,
    partial: bool = False,
    what: str = "station",
) -> Column:
    """One argument as a column over `names`. A Series must have every label, unless it may be `partial`."""
    subject: Callable[[int], str] = lambda row: f'{what} "{names[row]}"'  # noqa: E731
    if is_pandas(value) and value.ndim == 1:
        labels = _as_names(list(value.index), names, numbers)
        check_labels(header.text, labels, names, partial)
        value = dict(zip(labels, value.astype(object).where(value.notna(), np.nan)))
    if isinstance(value, Mapping):
        places, cells = {name: n for n, name in enumerate(names)}, [None] * len(names)
        for name, item in value.items():
            cells[place(places, name, f"{header.text} names", what)] = item
        return quantities.column_of_cells(header, cells, subject)
    is_mixed = isinstance(value, list | tuple) and _is_ragged(value)
    is_numeric = is_traced(value) or (not is_mixed and np.asarray(value).dtype.kind in "biuf")
    array = as_array(header.text, value) if is_numeric else np.asarray(value, object)
    if array.shape not in ((), (len(names),)):
        raise InputError(
            f"{header.text} must be one number or {len(names)}, one for each {what}, but has shape {array.shape}"
        )
    if not is_numeric:
        return quantities.column_of_cells(header, np.broadcast_to(array, len(names)).tolist(), subject)
    spread = flows.numpy_for(array).broadcast_to(1.0 * array if is_traced(array) else array.astype(float), len(names))
    return quantities.column_of_array(header, spread, subject)


def _is_ragged(cells: Sequence[object]) -> bool:
    """Whether a list holds more than plain numbers, so that NumPy would turn it into text or refuse it."""
    return any(not isinstance(cell, int | float | np.number) and getattr(cell, "shape", None) != () for cell in cells)


def _named_entries(routes: Mapping[PyTree, PyTree], names: Sequence[str], kept: Entries) -> Entries:
    """Routes by name, laid over those `kept`. A certain route, or one to the exit, states all of a station's."""
    places, entries, exits = (
        {name: n for n, name in enumerate(names)},
        dict[tuple[int, int], PyTree](),
        dict[int, PyTree](),
    )
    whole = set()
    finder = functools.cache(lambda: Names(names))  # which most networks never need
    for key, value in routes.items():
        origin, targets = (key[0], {key[1]: value}) if isinstance(key, tuple) and len(key) == 2 else (key, value)
        if clean_name(origin) not in places and is_exit(origin):
            continue
        i = place(places, origin, "a route starts at")
        whole |= {i} if isinstance(targets, str) else set()
        if isinstance(targets, str) or is_pandas(targets):
            targets = {targets: 1.0} if isinstance(targets, str) else dict(targets)
        if not isinstance(targets, Mapping):
            raise InputError(f'the routes of station "{origin}" must map names to probabilities, not be {value!r}')
        for target, chance in targets.items():
            if clean_name(target) not in places and finder().leads_out(target):
                exits[i] = exits.get(i, 0) + chance
                continue
            j = route_target(places, target, f'station "{origin}" has a route to')
            if (i, j) in entries:
                raise InputError(f'station "{origin}" has two routes to "{target}"')
            entries[i, j] = chance
    entries = {route: chance for route, chance in kept.items() if route[0] not in whole} | entries
    if exits and not is_traced((entries, exits)):
        rows = np.array([i for i, _ in entries], int)
        routed = np.bincount(rows, as_array("routing", list(entries.values())), len(names))
        for i, leaving in exits.items():
            with about(f'station "{names[i]}"'):
                check_exit(routed[i], leaving)
    return entries


def _frame_routes(frame: PyTree, names: Sequence[str], numbers: Sequence[object] | None) -> dict[str, dict[str, float]]:
    """A DataFrame's rows are where jobs come from. A station without a row or a column has no such routes."""
    origins, targets = (_as_names(list(axis), names, numbers) for axis in frame.axes)
    if are_positions(frame.index) and targets[: len(names)] == list(names) and len(origins) == len(names):
        origins = [names[row] for row in frame.index] if not are_positions(frame.columns) else origins
    for side, labels in (("rows", origins), ("columns", targets)):
        stations = [label for label in labels if label in names or not may_be_exit(label)]
        check_labels(f"routing's {side}", stations, names, partial=True)
    chances = np.nan_to_num(np.asarray(as_array("routing", frame), float), nan=0.0, posinf=np.inf, neginf=-np.inf)
    is_way_out = [target not in names for target in targets]
    return {
        origin: {
            target: chance for target, chance, out in zip(targets, row, is_way_out) if chance or (out and any(row))
        }
        for origin, row in zip(origins, chances.tolist())
        if origin in names or any(chance and not out for chance, out in zip(row, is_way_out))
    }


def _entries_of(routing: Routing) -> Entries:
    if isinstance(routing, Sparse):
        return dict(zip(zip(routing.rows.tolist(), routing.columns.tolist()), routing.values))
    rows, columns = np.indices(routing.shape).reshape(2, -1) if is_traced(routing) else np.nonzero(routing)
    return dict(zip(zip(rows.tolist(), columns.tolist()), routing[rows, columns]))


def routing_matrix(
    routing: PyTree, names: Sequence[str], numbers: Sequence[object] | None = None, kept: Routing | None = None
) -> Routing:
    """An array or a `Sparse`. Routes by name are laid over those `kept`, and become an array in a small network."""
    if is_pandas(routing) and routing.ndim == 2:
        routing, kept = _frame_routes(routing, names, numbers), None
    elif is_pandas(routing):
        routing = routing.dropna().to_dict()
    shape = (len(names), len(names))
    if routing is None or (isinstance(routing, Mapping) and not scipy.sparse.issparse(routing)):
        entries = _named_entries(routing or {}, names, {} if kept is None or routing is None else _entries_of(kept))
        order = sorted(entries)
        rows, columns = np.array(order, int).reshape(-1, 2).T
        routing = Sparse(1.0 * as_array("routing", [entries[route] for route in order]), Pattern(rows, columns, shape))
        routing = flows.dense(routing) if len(names) <= DENSE else routing
    matrix = as_matrix("routing", routing)
    if (isinstance(matrix, Structure) and not isinstance(matrix, Sparse)) or matrix.shape != shape:
        raise InputError(f"routing must be a dense or sparse matrix of shape {shape}, but has shape {matrix.shape}")
    if is_traced(matrix):
        return matrix
    values = np.array(matrix.values if isinstance(matrix, Sparse) else matrix, float)
    values[(values < 0) & (values > -1e-12)] = 0  # as 1 - 0.9 - 0.1 is
    return matrix.with_values(values) if isinstance(matrix, Sparse) else values


def check_routes(routing: Routing, names: Sequence[str], what: str = "station", is_closed: bool = False) -> None:
    """Refuse routes that are no chances, or that do not suit an open network or else a closed one."""
    routes = flows.to_scipy(routing)
    entries = routes.tocoo()
    if (n := first_fault(~((entries.data >= 0) & np.isfinite(entries.data)))) is not None:
        raise InputError(
            f'the route from {what} "{names[entries.row[n]]}" to "{names[entries.col[n]]}" has probability '
            f"{entries.data[n]:g}, which must be between 0 and 1"
        )
    with np.errstate(over="ignore"):
        totals = routes.sum(axis=1)
    if (i := first_fault(totals > 1 + ROUND_OFF * np.maximum(np.diff(routes.indptr), 1))) is not None:
        hint = " If these are percentages, write them with %." if totals[i] > 5 else ""
        raise InputError(f'the routes of {what} "{names[i]}" sum to {totals[i]:.7g}, which is over 1.{hint}')
    if is_closed:
        _check_closed(routes, names)
        return
    trapped = np.flatnonzero(~flows.downstream(routes.T, totals < 1 - ROUND_OFF))
    if len(trapped):
        # Name a loop itself, not a station that only feeds it.
        inner = routes[trapped][:, trapped].tocoo()
        labels = scipy.sparse.csgraph.connected_components(inner, connection="strong")[1]
        closed = np.setdiff1d(labels, labels[inner.row[labels[inner.row] != labels[inner.col]]])[0]
        loop = trapped[labels == closed]
        listed = ", ".join(f'"{names[i]}"' for i in loop[:8]) + (", ..." if len(loop) > 8 else "")
        raise InputError(
            f"no job ever leaves the loop of {listed}: the routes there sum to 1. Lower one, so that the rest leaves."
            + (" Or give population=, for a closed network." if what == "station" and len(loop) == len(names) else "")
        )


def _check_closed(routes: scipy.sparse.csr_array, names: Sequence[str]) -> None:
    totals = routes.sum(axis=1)
    if (i := first_fault(totals < 1 - ROUND_OFF * np.maximum(np.diff(routes.indptr), 1))) is not None:
        raise InputError(
            f'the routes of station "{names[i]}" sum to {totals[i]:.7g}, so jobs would leave. With a population they '
            "must sum to 1: route the last station back to the first."
        )
    parts = scipy.sparse.csgraph.connected_components(routes, connection="strong")[1]
    if (i := first_fault(parts != parts[0])) is not None:
        raise InputError(
            f'the stations "{names[0]}" and "{names[i]}" do not connect: a job cannot go from each to the other. With '
            "a population, every station must be reached from every other."
        )
