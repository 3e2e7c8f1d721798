"""The largest sizes that the library accepts, and their checks. The manual's page on limits lists them."""

import collections
import math
import os
import sys
from collections.abc import Collection, Sized

import jax

from jaxrbm.errors import InputError

MOST_STATIONS = 100_000_000
MOST_ENTRIES = 1_000_000_000  # of a dense matrix, or of any other array that is given
MOST_NESTING = 100  # lists, tuples and dicts within one another
MOST_OUTPUTS = 20_000_000  # entries of f's result, times the number of times
MOST_TIMES = 10_000
MOST_THRESHOLDS = 1_000_000  # of a tail, or bins of a histogram
MOST_ORDERS = 10_000  # of moments
MOST_QUANTILES = 100_000
MOST_COVARIED = 500  # stations of one covariance matrix
MOST_PATHS = 2**32 - 1  # since a path's noise is named by 32 bits
MOST_STEPS = 2**31 - 1  # of one path of `simulate`
MOST_ITERATIONS = 1_000_000  # of the LCP in a step of `simulate`
MOST_STORED = 20_000_000_000  # numbers in the paths that `simulate` returns
MOST_POINTS = 10_000_000  # of a sweep's grid
MOST_JOBS = 100_000_000  # points of a sweep, times its replications

_CONTAINERS = (list, tuple, dict, range)


def check_count(what: str, count: float, most: int, way_out: str = "") -> None:
    """Refuse a `count` of the things called `what` that is above `most`."""
    if count > most:
        shown = f"{count:,.0f}" if count < 1e15 else "over 1e15"
        raise InputError(f"there are {shown} {what}, and the limit is {most:,}. {way_out}".strip())


def length_of(values: Sized) -> float:
    """`len(values)`, or infinity for a range that is too long for `len`."""
    try:
        return len(values)
    except OverflowError:
        return math.inf


def check_containers(name: str, value: object) -> None:
    """Refuse lists, tuples, dicts and ranges that nest too deeply or hold too much, before anything expands them."""
    if not isinstance(value, _CONTAINERS):
        return
    # A list may stand in many places, as in `[row] * n`. It is looked at once, and counted once for each place.
    containers: dict[int, Collection[object]] = {id(value): value}
    places = collections.Counter({id(value): 1})
    for _ in range(MOST_NESTING):
        entries = sum(places[key] * length_of(container) for key, container in containers.items())
        check_count(f"entries in {name}", entries, MOST_ENTRIES)
        inner_containers = {}
        inner_places = collections.Counter[int]()
        for key, container in containers.items():
            for inner in _containers_in(container):
                inner_containers[id(inner)] = inner
                inner_places[id(inner)] += places[key]
        if not inner_containers:
            return
        containers = inner_containers
        places = inner_places
    raise InputError(f"{name} is nested more than {MOST_NESTING} deep, which is the limit")


def _containers_in(container: Collection[object]) -> list[Collection[object]]:
    """The containers that stand directly in this one."""
    if isinstance(container, range):
        return []
    items = container.values() if isinstance(container, dict) else container
    if not any(issubclass(kind, _CONTAINERS) for kind in set(map(type, items))):  # quick for a long row of numbers
        return []
    return [item for item in items if isinstance(item, _CONTAINERS)]


def host_bytes() -> float:
    """The machine's memory, or the process's limit on it if that is lower. Infinite where neither can be read."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_DATA, resource.RLIMIT_AS)]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(limit for limit in limits if limit != resource.RLIM_INFINITY)])


def check_memory(what: str, needed_bytes: int, way_out: str) -> None:
    """Refuse JAX arrays that cannot fit on a CPU, where XLA may end the process. An accelerator raises an error."""
    if needed_bytes > host_bytes() and jax.default_backend() == "cpu":
        raise InputError(
            f"{what} would take {needed_bytes / 1e9:.3g} GB, and this process can have {host_bytes() / 1e9:.3g} GB. "
            f"{way_out}"
        )


def check_dense(shape: tuple[int, int], entry_bytes: int) -> None:
    """Refuse to make a dense matrix of this shape if it is too large."""
    way_out = "Keep the matrix as a Sparse or a LowRank."
    entries = math.prod(shape)
    check_count(f"entries in a dense matrix of shape {shape}", entries, MOST_ENTRIES, way_out)
    # One array is made from another of the same size.
    check_memory(f"making a dense matrix of shape {shape}", 2 * entries * entry_bytes, way_out)
