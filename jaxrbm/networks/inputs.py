"""Reads and checks the arguments of a `Network`. Errors name the station and the value."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from jaxrbm.errors import InputError, suggestion
from jaxrbm.model.arrays import as_array, as_matrix, is_traced
from jaxrbm.model.matrices import LowRank, Pattern, Sparse

DENSE = 64  # up to this many stations, dense matrices are the faster form
MOST_STATIONS = 1_000_000
MOST_SERVERS = 1_000_000
ROUND_OFF = 1e-6  # in a route; float32 and six printed digits both stay within it


def clean_name(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name)).strip()


def station_names(names: Any, arguments: Mapping[str, Any]) -> tuple[str, ...]:
    """The names given, or the keys of the service times, or "1", "2", ... for the longest argument."""
    if names is None and isinstance(arguments["mean_service_time"], Mapping):
        names = list(arguments["mean_service_time"])
    if names is None:
        shapes = [(len(v),) if isinstance(v, list | tuple) else getattr(v, "shape", ()) for v in arguments.values()]
        lengths = [shape[0] for shape in shapes if shape]
        names = range(1, max(lengths, default=1) + 1)
    if isinstance(names, str) or not hasattr(names, "__len__"):
        raise InputError(f"names must be a list of names, not {names!r}")
    if not 0 < len(names) <= MOST_STATIONS:
        raise InputError(f"a network has 1 to {MOST_STATIONS:,} stations, not {len(names):,}")
    cleaned = tuple(map(clean_name, names))
    if "" in cleaned:
        raise InputError(f"station number {cleaned.index('') + 1} has an empty name")
    name, count = Counter(cleaned).most_common(1)[0]
    if count > 1:
        raise InputError(f'{count} stations have the duplicate name "{name}"; each needs its own')
    return cleaned


def _place(places: Mapping[str, int], name: Any, where: str) -> int:
    if clean_name(name) not in places:
        raise InputError(f'{where} the unknown station "{name}". {suggestion(name, places)}')
    return places[clean_name(name)]


def per_station(field: str, value: Any, names: Sequence[str], default: float | None) -> Any:
    """One number for each station, from a number, a list, or a dict by name with `default` for the rest."""
    if isinstance(value, Mapping):
        places, values = {name: n for n, name in enumerate(names)}, [default] * len(names)
        for name, item in value.items():
            values[_place(places, name, f"{field} names")] = item
        for name in [name for name, item in zip(names, values) if item is None][:1]:
            raise InputError(f'station "{name}" has no {field}')
        value = values
    array = as_array(field, value)
    if array.shape not in ((), (len(names),)):
        raise InputError(
            f"{field} must be one number or {len(names)}, one for each station, but has shape {array.shape}"
        )
    if is_traced(array):
        return jnp.broadcast_to(1.0 * array, (len(names),))
    array = np.array(np.broadcast_to(array, (len(names),)), float)
    valid, rule = (array > 0, "above 0") if field == "mean_service_time" else (array >= 0, "at least 0")
    if field == "servers":
        valid, rule = (
            (array >= 1) & (array <= MOST_SERVERS) & (array == np.round(array)),
            f"a whole number from 1 to {MOST_SERVERS:,}",
        )
    for i in np.flatnonzero(~(valid & np.isfinite(array)))[:1]:
        raise InputError(f'station "{names[i]}" has {field} = {array[i]:g}, which must be finite and {rule}')
    array.flags.writeable = False
    return array


def _named_routes(routes: Mapping[Any, Any], names: Sequence[str]) -> Any:
    places = {name: n for n, name in enumerate(names)}
    entries: dict[tuple[int, int], Any] = {}
    for key, value in routes.items():
        origin, targets = (key[0], {key[1]: value}) if isinstance(key, tuple) and len(key) == 2 else (key, value)
        targets = {targets: 1.0} if isinstance(targets, str) else targets
        if not isinstance(targets, Mapping):
            raise InputError(f'the routes of station "{origin}" must map names to probabilities, not be {value!r}')
        i = _place(places, origin, "a route starts at")
        for target, probability in targets.items():
            j = _place(places, target, f'station "{origin}" has a route to')
            if (i, j) in entries:
                raise InputError(f'station "{origin}" has two routes to "{target}"')
            entries[i, j] = probability
    order = sorted(entries)
    rows, columns = np.array(order, int).reshape(-1, 2).T
    return Sparse(as_array("routing", [entries[place] for place in order]), Pattern(rows, columns, (len(names),) * 2))


def routing_matrix(routing: Any, names: Sequence[str]) -> Any:
    """An array or a `Sparse`. Routes by name become an array only in a small network."""
    named = routing is None or isinstance(routing, Mapping)
    matrix = as_matrix("routing", _named_routes(routing or {}, names) if named else routing)
    if isinstance(matrix, LowRank) or matrix.shape != (len(names),) * 2:
        raise InputError(
            f"routing must be a dense or sparse matrix of shape {(len(names),) * 2}, but has shape {matrix.shape}"
        )
    if named and len(names) <= DENSE:
        matrix = dense(matrix)
    if is_traced(matrix):
        return matrix
    return matrix.with_values(np.array(matrix.values, float)) if isinstance(matrix, Sparse) else np.array(matrix, float)


def dense(matrix: Any) -> Any:
    if not isinstance(matrix, Sparse):
        return matrix
    if is_traced(matrix):
        return jnp.zeros(matrix.shape, matrix.values.dtype).at[matrix.rows, matrix.columns].add(matrix.values)
    return matrix.to_scipy().toarray()


def to_scipy(routing: Any) -> Any:
    """Concrete routes as a SciPy matrix without stored zeros."""
    matrix = routing.to_scipy() if isinstance(routing, Sparse) else scipy.sparse.csr_array(np.asarray(routing, float))
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    return matrix


def downstream(routes: Any, origins: np.ndarray) -> np.ndarray:
    """Which stations a job can reach from those marked in `origins`, these included."""
    if not origins.any():
        return origins
    distances = scipy.sparse.csgraph.dijkstra(routes, indices=np.flatnonzero(origins), min_only=True, unweighted=True)
    return np.isfinite(distances)


def check_routes(routing: Any, names: Sequence[str]) -> None:
    routes = to_scipy(routing)
    entries = routes.tocoo()
    for n in np.flatnonzero(~((entries.data >= 0) & np.isfinite(entries.data)))[:1]:
        raise InputError(
            f'the route from station "{names[entries.row[n]]}" to "{names[entries.col[n]]}" has probability '
            f"{entries.data[n]:g}, which must be between 0 and 1"
        )
    totals = routes.sum(axis=1)
    for i in np.flatnonzero(totals > 1 + ROUND_OFF * np.maximum(np.diff(routes.indptr), 1))[:1]:
        hint = " If these are percentages, write them with %." if totals[i] > 5 else ""
        raise InputError(f'the routes of station "{names[i]}" sum to {totals[i]:.7g}, which is over 1.{hint}')
    trapped = np.flatnonzero(~downstream(routes.T, totals < 1 - ROUND_OFF))
    if len(trapped):
        # Name a loop itself, not a station that only feeds it.
        inner = routes[trapped][:, trapped].tocoo()
        labels = scipy.sparse.csgraph.connected_components(inner, connection="strong")[1]
        closed = np.setdiff1d(labels, labels[inner.row[labels[inner.row] != labels[inner.col]]])[0]
        loop = trapped[labels == closed]
        listed = ", ".join(f'"{names[i]}"' for i in loop[:8]) + (", ..." if len(loop) > 8 else "")
        raise InputError(
            f"no job ever leaves the loop of {listed}: the routes there sum to 1. Lower one, so that the rest leaves."
        )
