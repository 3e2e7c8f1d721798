"""One replication, which runs in slices of a few milliseconds and so can be stopped at any time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrbm.queues.simulation import events
from jaxrbm.queues.simulation.draws import Draws, stream_sizes
from jaxrbm.queues.simulation.events import NOBODY
from jaxrbm.queues.simulation.layout import Layout, PerClass
from jaxrbm.shapes import PerStation

LOOKS = 16  # at the numbers of jobs, evenly spaced through each part
BYTES_A_JOB = events.JOB.itemsize + 16  # with its place in the heap. Priorities add two fifths to that
_FIRST_ROOM = 1024  # for jobs


class Watch(NamedTuple):
    """What else to count: the waits `within` a time; all `waits`, in bins; a `station`'s jobs, up to `most_jobs`."""

    within: float = 0.0
    waits: bool = False
    station: int = NOBODY
    most_jobs: int = 0


class Counts(NamedTuple):
    """What happened in one part of a replication.

    Attributes:
        starts: the services that began.
        waited, on_time: the sum of the waits before them, and how many were within the watched time.
        lost: the arrivals that were turned away.
        job_time, blocked_time: the integrals over time of the jobs present, and of the servers that are blocked.
        draws, drawn, drawn_squares: how many times each stream gave, their sum, and the sum of their squares.
        looks: the jobs present at each of `LOOKS` times.
    """

    starts: PerClass
    waited: PerClass
    on_time: PerClass
    lost: PerClass
    job_time: PerStation
    blocked_time: PerStation
    draws: Float[np.ndarray, " streams"]
    drawn: Float[np.ndarray, " streams"]
    drawn_squares: Float[np.ndarray, " streams"]
    wait_bins: Float[np.ndarray, "d bins"]
    occupancy: Float[np.ndarray, " counts"]
    looks: Int[np.ndarray, "looks d"]


class OutOfRoom(Exception):
    """A replication holds as many jobs as its memory allows."""


def fixed_bytes(layout: Layout, watch: Watch, parts: int) -> int:
    """The memory of a replication and of so many parts' counts, apart from its jobs."""
    d = layout.net.dim
    counts = 8 * (10 * layout.classes + (2 + LOOKS + watch.waits * events.BINS) * d + watch.most_jobs)
    return int(8 * stream_sizes(layout).sum() + 256 * layout.classes + parts * counts)


class Replication:
    """A system that starts empty, or if it is closed with its jobs about where they stay.

    Attributes:
        now: the time up to which it has run.
    """

    def __init__(
        self, layout: Layout, families: tuple[int, ...], generator: np.random.Generator, watch: Watch, most_jobs: int
    ):
        self._layout = layout
        self._watch = watch
        self._most_jobs = most_jobs
        self._draws = Draws(layout, families, generator)
        self._stations = layout.station_records()
        queues = layout.net.dim if layout.ranks is None else len(layout.ranks.station_of)
        self._lines = np.full(layout.net.dim + queues, NOBODY, events.LINE)
        self._orders = layout.order_records()
        self._progress = None if self._orders is None else np.zeros(0, events.PROGRESS)
        classes, self._routes = layout.class_and_route_records
        self._classes = classes.copy()

        # Each stream of arrivals begins at a random point of its first gap.
        fed = np.flatnonzero(layout.arrival_rate)
        firsts = generator.random(len(fed)) / layout.arrival_rate[fed]
        order = np.argsort(firsts)  # a sorted array is a heap
        self._due = np.r_[firsts[order], np.inf, np.inf]
        self._due_job = np.r_[-1 - fed[order], 0, 0].astype(np.int64)
        self._jobs = np.zeros(0, events.JOB)

        self._run = np.zeros(1, events.RUN)
        self._run[["entering", "leaving", "unused"]] = (NOBODY, NOBODY, NOBODY)
        self._run[["events", "watched", "bins_waits", "within"]] = (len(fed), watch.station, watch.waits, watch.within)
        if layout.net.population is not None:
            self._place_jobs(layout.net.population, generator)

    def _place_jobs(self, population: int, generator: np.random.Generator) -> None:
        """Deal out the jobs of a closed network. Those in service have a random part of a mean time left."""
        layout = self._layout
        while len(self._jobs) <= population:
            self._add_room()
        loads = np.minimum(layout.net.utilization, 1 - 1e-9)
        serving = layout.flow * layout.service_moments[0]
        waiting = loads**2 / (1 - loads)
        usual = serving + waiting * max(population - serving.sum(), 0) / max(waiting.sum(), 1e-300)
        counts = generator.multinomial(population, usual / usual.sum())
        ends = np.cumsum(counts)
        busy = np.minimum(counts, self._stations["servers"])
        kinds = np.repeat(np.arange(len(counts)), counts)
        self._jobs["kind"][:population] = kinds
        self._jobs["behind"][:population] = np.arange(1, population + 1)
        self._jobs["behind"][ends[counts > 0] - 1] = NOBODY
        self._lines["first"][: len(counts)] = np.where(counts > busy, ends - counts + busy, NOBODY)
        self._lines["last"][: len(counts)] = ends - 1
        self._stations["present"] = counts
        self._stations["busy"] = busy
        in_service = np.flatnonzero(np.arange(population) < (ends - counts + busy)[kinds])
        due = generator.random(len(in_service)) * layout.service_moments[0][kinds[in_service]]
        self._due[: len(due)] = np.sort(due)
        self._due_job[: len(due)] = in_service[np.argsort(due)]
        self._run[["events", "unused"]] = (len(due), population)

    @property
    def now(self) -> float:
        return float(self._run["now"][0])

    @property
    def jobs_present(self) -> Int[np.ndarray, " d"]:
        return self._stations["present"].copy()

    def run_part(self, loop: Callable[..., int], end: float, is_halted: Callable[[], bool]) -> Counts | None:
        """Run the compiled `loop` up to a time, and give the counts since the last part. None if it was halted."""
        wait_bins = np.zeros((self._layout.net.dim * self._watch.waits, events.BINS))
        occupancy = np.zeros(self._watch.most_jobs + 1)
        looks = []
        for until in np.linspace(self.now, end, LOOKS + 1)[1:]:
            while (why := loop(*self._arrays(wait_bins, occupancy), until)) != events.ON_TIME:
                if is_halted():
                    return None
                if why == events.OUT_OF_ROOM:
                    self._add_room()
                else:
                    self._draws.renew()
            looks.append(self.jobs_present)
        self._close_at(end, occupancy)
        return self._taken_counts(wait_bins, occupancy, np.array(looks))

    def _arrays(self, wait_bins: np.ndarray, occupancy: np.ndarray) -> tuple[np.ndarray | None, ...]:
        """The arguments of the event loop before the last."""
        model = (self._run, self._stations, self._lines, self._classes, self._routes)
        state = (self._draws.streams, self._jobs, self._draws.values, self._due, self._due_job)
        return (*model, *state, wait_bins.ravel(), occupancy, self._orders, self._progress)

    def _add_room(self) -> None:
        """Double the room for jobs, within the limit."""
        room = len(self._jobs)
        added = min(max(room, _FIRST_ROOM), self._most_jobs - room)
        if added <= 0:
            raise OutOfRoom
        unused = np.zeros(added, events.JOB)
        unused["behind"] = np.r_[room + 1 : room + added, NOBODY]
        self._run["unused"] = room
        self._jobs = np.concatenate([self._jobs, unused], dtype=events.JOB)
        if self._progress is not None:
            self._progress = np.concatenate([self._progress, np.zeros(added, events.PROGRESS)], dtype=events.PROGRESS)
        self._due = np.r_[self._due, np.full(added, np.inf)]
        self._due_job = np.r_[self._due_job, np.zeros(added, np.int64)]

    def _close_at(self, end: float, occupancy: np.ndarray) -> None:
        """Count the jobs that are present from each station's last change to the end of a part."""
        stations = self._stations
        passed = end - stations["changed"]
        stations["job_time"] += stations["present"] * passed
        if (watched := self._watch.station) != NOBODY:
            occupancy[min(stations["present"][watched], self._watch.most_jobs)] += passed[watched]
        stations["changed"] = end
        self._run["now"] = end

    def _taken_counts(self, wait_bins: np.ndarray, occupancy: np.ndarray, looks: np.ndarray) -> Counts:
        def taken(records: np.ndarray, field: str) -> np.ndarray:
            values = records[field].copy()
            records[field] = 0
            return values

        return Counts(
            starts=taken(self._classes, "starts"),
            waited=taken(self._classes, "waited"),
            on_time=taken(self._classes, "on_time"),
            lost=taken(self._classes, "lost"),
            job_time=taken(self._stations, "job_time"),
            blocked_time=taken(self._stations, "blocked_time"),
            draws=taken(self._draws.streams, "count"),
            drawn=taken(self._draws.streams, "total"),
            drawn_squares=taken(self._draws.streams, "squares"),
            wait_bins=wait_bins,
            occupancy=occupancy,
            looks=looks,
        )

    def blocked_jobs(self) -> Int[np.ndarray, "jobs 2"]:
        """For each job that is blocked, the station that holds it and the station that it waits for."""
        firsts = self._lines["first"][-self._layout.net.dim :]
        pairs = []
        for wanted in np.flatnonzero(firsts != NOBODY):
            job = firsts[wanted]
            while job != NOBODY:
                pairs.append((self._layout.station_of[self._jobs["kind"][job]], wanted))
                job = self._jobs["behind"][job]
        return np.array(pairs, int).reshape(-1, 2)
