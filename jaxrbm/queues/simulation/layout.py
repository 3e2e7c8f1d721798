"""A network or a shop as the plain arrays that the event loop reads, and the counts that it gives back."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxrbm.queues.records.times import CONSTANT, EXPONENTIAL, LOGNORMAL, TABLE, UNKNOWN
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.traffic import Routed, Stations, Stepped

FINISHED, SCRAPPED = -1, -2  # as the targets of routes
PARTS = 3  # of a replication: the warm-up, and two halves
STARTS, WAITED, ON_TIME, JOBS, LOST, BLOCKED = range(6)  # the counts of a station
STAY, FINISHED_UNITS, FINISHED_TIME = range(3)  # those of a product
BINS_AN_OCTAVE, LEAST_OCTAVE = 16, -14  # of a wait over the time between services. The first bin is for none
BINS = 1 + 40 * BINS_AN_OCTAVE
FACTORS = 4  # groups of times whose families vary apart: the arrivals, and the services of every third class
_UNLIMITED = 2**40


class Layout(NamedTuple):
    """A class is a station, or a step of a shop. Its routes are a range of `targets`, with summed `chances`."""

    servers: np.ndarray
    places: np.ndarray
    mtbf: np.ndarray
    mttr: np.ndarray
    station_of: np.ndarray
    product_of: np.ndarray
    first_route: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


class Times(NamedTuple):
    """The law of each class's service, and then of its arrivals' gaps. `table_of` is a row of `tables`, or -1."""

    family: np.ndarray
    mean: np.ndarray
    scv: np.ndarray
    shape: np.ndarray
    table_of: np.ndarray
    tables: np.ndarray


class Watch(NamedTuple):
    """What else to count: waits `within` a time; all `waits`, in bins by a station's `pace`; a `station`'s jobs."""

    pace: np.ndarray
    within: float = 0.0
    waits: bool = False
    station: int = -1
    most_jobs: int = 0


class Counts(NamedTuple):
    """Of one replication. `stuck` has the jobs that are blocked at its end. With too little room it `overflowed`."""

    at_stations: np.ndarray
    of_products: np.ndarray
    wait_bins: np.ndarray
    occupancy: np.ndarray
    stuck: np.ndarray
    overflowed: bool


def layout_of(net: Stations) -> Layout:
    if isinstance(net, Stepped):
        routes, station_of, product_of, scrap = (
            flows.to_scipy(net.step_routing),
            net.step_stations,
            net.step_products,
            net.scrap,
        )
    else:
        assert isinstance(net, Routed)
        routes, station_of, product_of, scrap = (
            flows.to_scipy(net.routing),
            np.arange(net.dim),
            np.zeros(net.dim),
            np.zeros(1),
        )
    count = len(station_of)
    scrapped = scrap + np.zeros(count)
    finished = 1 - routes.sum(axis=1) - scrapped
    ends = np.column_stack([scrapped, np.where(finished > flows.ROUND_OFF, finished, 0)])
    choices = scipy.sparse.hstack([scipy.sparse.csr_array(ends), routes], format="csr")
    summed = np.cumsum(choices.data)
    before = np.repeat(np.append(0, summed)[choices.indptr[:-1]], np.diff(choices.indptr))
    servers, places = (
        np.minimum(x, _UNLIMITED) for x in (net.servers, np.full(net.dim, np.inf) if net.buffer is None else net.buffer)
    )
    mtbf, mttr = (np.zeros(net.dim) if x is None else np.array(x, float) for x in (net.mtbf, net.mttr))
    whole = [
        np.array(x, np.int64)
        for x in (servers, places, station_of, product_of, choices.indptr, choices.indices + SCRAPPED)
    ]
    return Layout(whole[0], whole[1], mtbf, mttr, whole[2], whole[3], whole[4], whole[5], summed - before)


def times_of(net: Stations, families: tuple[int, ...]) -> Times:
    """The times. A law that is not known is of one of the `UNKNOWN` families, by the entry for its factor."""
    assert isinstance(net, Routed | Stepped)
    count = len(net.mean_service_time)
    entries = net.first_steps if isinstance(net, Stepped) else np.arange(count)
    rates, arrival_scv = np.zeros(count), np.ones(count)
    rates[entries], arrival_scv[entries] = net.arrival_rate, net.arrival_scv
    mean, scv = np.r_[net.mean_service_time, flows.quotient(1.0, rates, np.inf)], np.r_[net.service_scv, arrival_scv]
    family = np.array(UNKNOWN)[np.array(families)[np.r_[1 + np.arange(count) % (FACTORS - 1), np.zeros(count, int)]]]
    family = np.where(scv < 1e-12, CONSTANT, np.where(np.isclose(scv, 1), EXPONENTIAL, family))
    table_of, tables = np.full(2 * count, -1), list[np.ndarray]()
    for (side, number), law in (net.laws or {}).items():
        place = number + count * (side == "arrival")
        if np.isclose(scv[place], law.scv):
            family[place] = law.family
            if law.family == TABLE and law.draws is not None:
                table_of[place] = len(tables)
                tables.append(law.draws())
    two_phases = (1 + np.sqrt(np.abs(scv - 1) / (scv + 1))) / 2
    shape = np.where(family == LOGNORMAL, np.sqrt(np.log1p(scv)), np.where(scv < 1, np.sqrt(scv), two_phases))
    return Times(
        family.astype(np.int64),
        mean.astype(float),
        scv.astype(float),
        shape,
        table_of,
        np.array(tables or [np.ones(1)]),
    )
