"""Runs the replications of a model beside the caller's own work, within a budget of events, time and memory."""

from __future__ import annotations

import concurrent.futures
import math
import threading
from typing import NamedTuple, Self

import numpy as np

from jaxrbm.errors import whole
from jaxrbm.execution import termination
from jaxrbm.execution.devices import cores
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.progress import progress_bar
from jaxrbm.execution.stops import INTERRUPTED, REACHED, Late, Stop
from jaxrbm.paths import noise
from jaxrbm.queues.simulation import machine_code
from jaxrbm.queues.simulation.deadlocks import refuse_deadlock
from jaxrbm.queues.simulation.figures import Simulation
from jaxrbm.queues.simulation.gaps import Gap, too_short
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.simulation.measured import FAMILIES, MEASURED_PARTS, REPLICATIONS, Measured
from jaxrbm.queues.simulation.replication import BYTES_A_JOB, Counts, OutOfRoom, Replication, Watch, fixed_bytes
from jaxrbm.queues.theory.traffic import Stations

DEFAULT_EVENTS = 30_000_000
MOST_BYTES = 2**30  # of all replications together
_FIRST_EVENTS = 50_000  # of the shortest part, over all replications
_LEAST_SHARE = 1 / 8  # of the budget, from which a run ends once it has reached the accuracy
_PATIENCE = 0.05  # seconds between two looks at the clock
_SEED = 97


def budget_of(simulate: bool | float) -> int:
    """The events that `simulate=` allows."""
    if isinstance(simulate, bool | np.bool_):
        return DEFAULT_EVENTS * bool(simulate)
    return whole("simulate, the budget of events,", simulate, at_least=0)


class Outcome(NamedTuple):
    """How a run ended.

    Attributes:
        simulation: its figures, if it got far enough for any.
        gaps: why some stations have no range from it.
        stop: whether the time limit or the user cut it short.
    """

    simulation: Simulation | None
    gaps: list[Gap]
    stop: Stop = REACHED


class Run:
    """A simulation on other threads, from the start of its `with` block to `finish`.

    Its length doubles from part to part, and the last three whole parts give the figures. So a run that is cut short
    gives what a smaller budget would have given.
    """

    def __init__(self, net: Stations, events: int, rtol: float, seed: noise.SeedLike, watch: Watch, driver: Driver):
        """The run ends early if it has every wait to `rtol`, unless it has losses or priorities to measure."""
        self._layout = Layout.of(net)
        self._horizon = events / REPLICATIONS / self._layout.event_rate
        self._parts = max(math.floor(math.log2(max(events, 1) / _FIRST_EVENTS)), MEASURED_PARTS) + 1
        self._rtol = rtol if net.buffer is None and not net.has_priorities.any() else 0.0
        self._seed = noise.fold(noise.host_seed(seed), _SEED).tolist()
        self._watch = watch
        self._driver = driver
        self._replications: list[Replication] = []
        self._measured: Measured | None = None
        self._obstacle: Gap | None = None  # why the run could not be begun, or could not go on
        self._halted = threading.Event()

    def __enter__(self) -> Self:
        thread = concurrent.futures.ThreadPoolExecutor(1)
        self._ending = thread.submit(self._run)
        thread.shutdown(wait=False)
        return self

    def __exit__(self, *_: object) -> None:
        self._halted.set()

    def finish(self, progress: bool | None = False, is_interrupted: bool = False) -> Outcome:
        """Wait for the run's end, for the time limit or for Ctrl-C. A deadlock is raised here."""
        stop = INTERRUPTED
        if not is_interrupted:
            try:
                self._wait(progress)
            except (Late, KeyboardInterrupt) as halt:
                stop = self._driver.stop_for(halt)
        self._halted.set()
        if self._ending.done() and self._ending.result():
            stop = REACHED
        simulation = None if self._measured is None else Simulation(self._measured)
        gaps = [*(simulation.gaps if simulation else ()), *filter(None, [self._obstacle])]
        return Outcome(simulation, gaps, stop)

    def _wait(self, progress: bool | None) -> None:
        layout = "simulating {percentage:3.0f}%|{bar}| {elapsed}, at most {remaining} left"
        with progress_bar(progress, total=1.0, bar_format=layout, miniters=0) as bar:
            while not concurrent.futures.wait([self._ending], _PATIENCE).done and not self._is_late():
                done = sum(replication.now for replication in self._replications) / REPLICATIONS
                bar.update(min(done / self._horizon, 1) - bar.n)
        if not (self._ending.done() and self._ending.result()):
            raise Late

    def _is_late(self) -> bool:
        return self._driver.seconds_left <= 0 or termination.requested()

    def _is_halted(self) -> bool:
        return self._halted.is_set() or self._is_late()

    def _run(self) -> bool:
        """Do as much of the run as can be done. Returns False if it was halted before that."""
        layout = self._layout
        everywhere = np.ones(layout.net.dim, bool)
        if not self._horizon:
            return True
        slow = too_short(layout, self._horizon)
        is_all_slow = slow is not None and slow.stations[np.asarray(layout.net.throughput) > 0].all()
        if is_all_slow and not layout.net.has_priorities.any():  # urgent steps settle long before their station
            self._obstacle = slow
            return True
        # The counts of four parts are held, and working out the figures takes as much again.
        left = MOST_BYTES // REPLICATIONS - fixed_bytes(layout, self._watch, 2 * (MEASURED_PARTS + 1))
        if left < BYTES_A_JOB * (layout.net.dim + (layout.net.population or 0)):
            self._obstacle = Gap(
                everywhere, f"a simulation of this size needs over {MOST_BYTES / 2**30:g} GB of memory"
            )
            return True
        most_jobs = left // BYTES_A_JOB
        self._replications = [
            Replication(layout, tuple(families), np.random.default_rng([*self._seed, number]), self._watch, most_jobs)
            for number, families in enumerate(FAMILIES)
        ]
        try:
            return self._run_parts()
        except OutOfRoom:
            jobs = np.max([replication.jobs_present for replication in self._replications], axis=0)
            crowded = jobs == jobs.max()
            why = f"the simulation ended early, when the jobs at {layout.net.listed(crowded)} had filled its memory"
            self._obstacle = Gap(everywhere if self._measured is None else crowded, why)
            return True
        finally:
            self._replications = []

    def _run_parts(self) -> bool:
        """Run part after part. Returns whether the run reached its end, and was not halted."""
        loop = machine_code.event_loop(has_priorities=self._layout.ranks is not None)
        parts: list[list[Counts]] = []
        with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
            for number in range(self._parts):
                share = 2.0 ** (number + 1 - self._parts)
                end = share * self._horizon
                running = [pool.submit(one.run_part, loop, end, self._is_halted) for one in self._replications]
                part = [counts for future in running if (counts := future.result()) is not None]
                if len(part) < REPLICATIONS:
                    return False
                for replication in self._replications:
                    refuse_deadlock(self._layout, replication.blocked_jobs())
                parts = [*parts, part][-MEASURED_PARTS:]
                if number >= MEASURED_PARTS:
                    self._measured = Measured(self._layout, parts, end)
                    if _LEAST_SHARE <= share < 1 and self._is_accurate(self._measured):
                        break
        return True

    def _is_accurate(self, measured: Measured) -> bool:
        if not self._rtol:
            return False
        simulation = Simulation(measured)
        return bool(simulation.settled.all() and simulation.error.max() <= self._rtol)


def simulated(net: Stations, events: int, rtol: float, seed: noise.SeedLike, **watched: float) -> Simulation | None:
    """The figures of a run within the time limit of the call under way, or None if it has none. Ctrl-C is raised."""
    with Run(net, events, rtol, seed, Watch(**watched), Driver.current()) as run:  # type: ignore[arg-type]
        outcome = run.finish()
    if outcome.stop == INTERRUPTED:
        raise KeyboardInterrupt
    return outcome.simulation
