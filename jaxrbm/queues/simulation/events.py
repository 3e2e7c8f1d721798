"""One replication, event by event. Numba compiles it, and nothing else imports Numba."""

import typing
from collections.abc import Callable
from typing import TypeVar

import numba
import numpy as np

from jaxrbm.queues.records.times import CONSTANT, EXPONENTIAL, GAMMA, LOGNORMAL, PHASES
from jaxrbm.queues.simulation.layout import (
    BINS,
    BINS_AN_OCTAVE,
    BLOCKED,
    FINISHED,
    FINISHED_TIME,
    FINISHED_UNITS,
    JOBS,
    LEAST_OCTAVE,
    LOST,
    ON_TIME,
    PARTS,
    STARTS,
    STAY,
    WAITED,
    Counts,
    Layout,
    Times,
    Watch,
)

Function = TypeVar("Function", bound=Callable[..., object])
NOBODY = -1


def _compiled(function: Function) -> Function:
    try:
        return typing.cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no folder can be written to
        return typing.cast(Function, numba.njit(nogil=True, error_model="numpy")(function))


@_compiled
def _drawn(family: int, scv: float, shape: float) -> float:
    """A time of mean 1."""
    if family == EXPONENTIAL:
        return np.random.standard_exponential()
    if family == GAMMA:
        return scv * np.random.standard_gamma(1 / scv)
    if family == LOGNORMAL:
        return float(np.exp(shape * np.random.standard_normal() - shape * shape / 2))
    if family == PHASES and scv < 1:
        return 1 - shape + shape * np.random.standard_exponential()
    if family == PHASES:
        return np.random.standard_exponential() / (2 * (shape if np.random.random() < shape else 1 - shape))
    return 1.0


@_compiled
def replicate(layout: Layout, times: Times, ends: np.ndarray, watch: Watch, room: int, seed: int) -> Counts:
    """Run from empty to the last of `ends`, and count what happens in each part of the time. `room` is for jobs.

    A job that finds its next station full keeps its server. One that goes back to its own station keeps its place.
    The helpers are closures, which Numba inlines: passing arrays to functions would double the time.
    """
    np.random.seed(seed)  # of this thread's generator in Numba, and not of NumPy's
    servers, places, mtbf, mttr, station_of, product_of, first_route, targets, chances = layout
    family, mean, scv, shape, table_of, tables = times
    d, classes = len(servers), len(station_of)
    at_stations, of_products = np.zeros((PARTS, d, 6)), np.zeros((PARTS, product_of.max() + 1, 3))
    wait_bins, occupancy = np.zeros((d * watch.waits, BINS)), np.zeros(watch.most_jobs + 1)

    # A job has a class, the time at which it came, and that since which it has waited or been blocked.
    class_of, next_class, born, since = (
        np.zeros(room, np.int32),
        np.zeros(room, np.int32),
        np.zeros(room),
        np.zeros(room),
    )
    # Lines are linked lists: the waiting at each station, then those blocked from entering it, then the unused jobs.
    behind, unused = np.arange(1, room + 1).astype(np.int32), 2 * d
    first, last = np.full(2 * d + 1, NOBODY, np.int32), np.full(2 * d + 1, NOBODY, np.int32)
    behind[-1], first[unused] = NOBODY, 0
    busy, present, changed = np.zeros(d, np.int64), np.zeros(d, np.int64), np.zeros(d)
    # The events are a heap. One with no job is an arrival from outside, of the class -1 - job.
    due, due_job, size = (
        np.full(room + classes + 2, np.inf),
        np.zeros(room + classes + 2, np.int32),
        np.zeros(1, np.int64),
    )

    def draw(law: int) -> float:
        if family[law] == CONSTANT:
            return float(mean[law])
        if table_of[law] >= 0:
            return float(mean[law] * tables[table_of[law], int(np.random.random() * tables.shape[1])])
        return float(mean[law] * _drawn(family[law], scv[law], shape[law]))

    def schedule(time: float, job: int) -> None:
        place = size[0]
        size[0] += 1
        while place > 0 and due[(place - 1) >> 1] > time:
            above = (place - 1) >> 1
            due[place], due_job[place], place = due[above], due_job[above], above
        due[place], due_job[place] = time, job

    def drop_first_event() -> None:
        size[0] -= 1
        count = size[0]
        time, job, place = due[count], due_job[count], 0
        due[count] = np.inf
        while 2 * place + 1 < count:
            below = 2 * place + 1
            below += due[below + 1] < due[below]
            if due[below] >= time:
                break
            due[place], due_job[place], place = due[below], due_job[below], below
        if count:
            due[place], due_job[place] = time, job

    def join(line: int, job: int) -> None:
        if first[line] == NOBODY:
            first[line] = job
        else:
            behind[last[line]] = job
        last[line], behind[job] = job, NOBODY

    def take(line: int) -> int:
        job = first[line]
        first[line] = behind[job]
        return int(job)

    def count_jobs(station: int, change: int, now: float, part: int) -> None:
        at_stations[part, station, JOBS] += present[station] * (now - changed[station])
        if station == watch.station and part:
            occupancy[min(present[station], watch.most_jobs)] += now - changed[station]
        changed[station] = now
        present[station] += change

    def start(station: int, job: int, now: float, part: int) -> None:
        wait, time = now - since[job], draw(class_of[job])
        if mttr[station] > 0:  # failures come only during work, and the job stays on its server
            work = time - mtbf[station] * np.random.standard_exponential()
            while work > 0:
                time += mttr[station] * np.random.standard_exponential()
                work -= mtbf[station] * np.random.standard_exponential()
        busy[station] += 1
        at_stations[part, station, STARTS] += 1
        at_stations[part, station, WAITED] += wait
        at_stations[part, station, ON_TIME] += wait <= watch.within
        if watch.waits and part:
            octave = np.log2(wait * watch.pace[station]) - LEAST_OCTAVE if wait > 0 else -1.0
            wait_bins[station, 0 if octave < 0 else min(1 + int(BINS_AN_OCTAVE * octave), BINS - 1)] += 1
        schedule(now + time, job)

    def is_full(station: int) -> bool:
        return bool(present[station] - servers[station] >= places[station])

    def enter(job: int, now: float, part: int) -> None:
        station, since[job] = station_of[class_of[job]], now
        count_jobs(station, 1, now, part)
        if busy[station] < servers[station]:
            start(station, job, now, part)
        else:
            join(station, job)

    def free_server(station: int, now: float, part: int) -> None:
        count_jobs(station, -1, now, part)
        busy[station] -= 1
        if first[station] != NOBODY:
            start(station, take(station), now, part)

    def route(kind: int) -> int:
        low, high, chance = first_route[kind], first_route[kind + 1] - 1, 0.0
        if low < high:
            chance = np.random.random()
        while low < high:
            middle = (low + high) >> 1
            low, high = (low, middle) if chance < chances[middle] else (middle + 1, high)
        return int(targets[low])

    for kind in range(classes):
        if mean[classes + kind] < np.inf:
            schedule(np.random.random() * mean[classes + kind], -1 - kind)
    overflowed = False
    for part in range(PARTS):
        while due[0] < ends[part] and not overflowed:
            now, job = due[0], due_job[0]
            drop_first_event()
            if job < 0:
                kind = -1 - job
                schedule(now + draw(classes + kind), job)
                overflowed = first[unused] == NOBODY
                if is_full(station_of[kind]) or overflowed:
                    at_stations[part, station_of[kind], LOST] += 1
                    continue
                job = take(unused)
                class_of[job], born[job], station = kind, now, NOBODY
            else:
                station, onward = station_of[class_of[job]], route(class_of[job])
                if onward < 0:
                    product = product_of[class_of[job]]
                    of_products[part, product, STAY] += now - born[job]
                    of_products[part, product, FINISHED_UNITS] += onward == FINISHED
                    of_products[part, product, FINISHED_TIME] += (onward == FINISHED) * (now - born[job])
                    behind[job], first[unused], job = first[unused], job, NOBODY
                elif station_of[onward] == station:
                    free_server(station, now, part)
                    class_of[job], station = onward, NOBODY
                elif is_full(station_of[onward]):
                    next_class[job], since[job] = onward, now
                    join(d + station_of[onward], job)
                    continue
                else:
                    class_of[job] = onward
            # The job moves on. The place that it leaves lets a blocked job in, which leaves a place in turn.
            while job != NOBODY or station != NOBODY:
                if job != NOBODY:
                    enter(job, now, part)
                job, left, station = NOBODY, station, NOBODY
                if left != NOBODY:
                    free_server(left, now, part)
                    if first[d + left] != NOBODY:
                        job = take(d + left)
                        station, class_of[job] = station_of[class_of[job]], next_class[job]
                        at_stations[part, station, BLOCKED] += now - since[job]
        for station in range(d):
            count_jobs(station, 0, ends[part], part)

    # The jobs that are blocked at the end, as pairs of the station that holds one and the station that it waits for.
    stuck, count = np.zeros((room, 2), np.int32), 0
    for station in range(d):
        while first[d + station] != NOBODY:
            stuck[count, 0], stuck[count, 1], count = station_of[class_of[take(d + station)]], station, count + 1
    return Counts(at_stations, of_products, wait_bins, occupancy, stuck[:count].copy(), overflowed)
