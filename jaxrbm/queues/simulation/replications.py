"""Independent replications within a budget of events, and the figures and 90% ranges that they give."""

import concurrent.futures
import dataclasses
import functools

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.errors import InputError, whole
from jaxrbm.execution.devices import cores
from jaxrbm.paths import noise
from jaxrbm.queues.simulation import layout
from jaxrbm.queues.simulation.layout import Counts, Watch
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Marked, quotient
from jaxrbm.queues.theory.traffic import Stations
from jaxrbm.report.ranges import SIMULATION, Range
from jaxrbm.shapes import PerStation

ByReplication = Float[np.ndarray, "replications ..."]

DEFAULT_EVENTS = 30_000_000
_FIRST_SHARE = 0.1  # of the budget, which is enough if it reaches the accuracy
_WARM_UP = 0.12  # of a replication
_MOST_JOBS = 2**24
# Taguchi's array: each of four factors takes each of three families equally often beside each family of any other.
_FAMILIES = np.array([(a, b, (a + b) % 3, (a + 2 * b) % 3) for a in range(3) for b in range(3)] * 2)
_RESIDUAL_FREEDOM = len(_FAMILIES) - 1 - 2 * layout.FACTORS
_LAWS_REACH = 1.65  # deviations between the families
_UNSEEN = 10  # occurrences that a range leaves room for beyond those seen. They come in bursts, so more than three
_SEED = 97


def budget_of(simulate: bool | float) -> int:
    """The events that `simulate=` allows."""
    if isinstance(simulate, bool | np.bool_):
        return DEFAULT_EVENTS * bool(simulate)
    return whole("simulate, the budget of events,", simulate, at_least=0)


def spread(values: ByReplication) -> tuple[np.ndarray, np.ndarray]:
    """The half-width of the mean from sampling alone, and with the unknown laws, by an analysis of variance."""
    centred = values - values.mean(axis=0)
    effects = np.array([[centred[factor == n].mean(axis=0) for n in range(3)] for factor in _FAMILIES.T])
    residuals = centred - sum(effect[factor] for effect, factor in zip(effects, _FAMILIES.T))
    variance = (residuals**2).sum(axis=0) / _RESIDUAL_FREEDOM / len(values)
    between_laws = np.maximum((effects**2).mean(axis=1) - 2 * variance, 0).sum(axis=0)
    student = scipy.special.stdtrit(_RESIDUAL_FREEDOM, 0.95)
    return student * np.sqrt(variance), np.sqrt(student**2 * variance + _LAWS_REACH**2 * between_laws)


def _range(values: ByReplication, unseen: np.ndarray | float = 0.0, most: float = np.inf) -> Range:
    value, half = values.mean(axis=0), spread(values)[1]
    # A figure that is hardly resolved is skewed, and has more room above than below.
    stretch = np.exp(quotient(half, value))
    low, high = value / stretch, np.maximum(value * np.minimum(stretch, 10), value + half)
    return Range.from_source(SIMULATION, value, low, np.minimum(high + unseen, most))


def relaxation_times(net: Stations) -> PerStation:
    """About how long each station takes to forget that it began empty."""
    merged, servers = net.merged(), np.array(net.servers, float)
    capacity = np.where(np.isinf(net.capacity), 1e150, net.capacity)
    noise = np.minimum(net.throughput, capacity) * (np.maximum(merged.arrival_scv, 1) + merged.effective_scv)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        spare = capacity - net.throughput
        queue = np.where(spare > 0, noise / spare**2, 0)  # one that is offered more is behind a buffer, which loses it
        if net.buffer is not None:
            room = net.buffer + servers
            queue = np.where(np.isfinite(room), np.fmin(room / np.abs(spare), room**2 / noise), queue)
    return np.asarray(
        np.where(net.throughput > 0, np.nan_to_num(queue) + net.service_time * (1 + merged.effective_scv), 0)
    )


@dataclasses.dataclass(frozen=True)
class Simulation:
    """The replications of a model. Each is measured for a time `length`, after its warm-up."""

    net: Stations
    counts: list[Counts]
    length: float
    watch: Watch
    events: int

    @functools.cached_property
    def _parts(self) -> Float[np.ndarray, "counts parts replications d"]:
        return np.array([counts.at_stations for counts in self.counts]).transpose(3, 1, 0, 2)

    def _total(self, count: int) -> ByReplication:
        return np.asarray(self._parts[count, 1:].sum(axis=0))

    def _by_visit(self, count: int, otherwise: float = 0.0) -> ByReplication:
        """Replications whose mean is that over all visits, however few one of them has."""
        visits, total = self._total(layout.STARTS), self._total(count)
        mean = quotient(total.sum(axis=0), visits.sum(axis=0), otherwise)
        return np.asarray(mean + quotient(total - mean * visits, visits.mean(axis=0)))

    @property
    def _unseen_share(self) -> PerStation:
        visits = self._total(layout.STARTS).sum(axis=0)
        return np.where(
            np.isinf(self.net.capacity) | (self.net.throughput == 0), 0, _UNSEEN / np.maximum(visits, _UNSEEN)
        )

    @functools.cached_property
    def growing(self) -> Marked:
        """The stations whose jobs were still piling up, as they would if it were overloaded."""
        warm_up, early, late = self._parts[layout.JOBS]
        gain = late - early
        noise = gain.std(axis=0, ddof=1) / np.sqrt(len(gain))
        return np.asarray(gain.mean(axis=0) > 0.2 * late.mean(axis=0) + 4 * noise) | any(
            c.overflowed for c in self.counts
        )

    @functools.cached_property
    def settled(self) -> Marked:
        """The stations for which the warm-up was long enough."""
        warm_up = self.length * _WARM_UP / (1 - _WARM_UP)
        unsettled = self.growing | (relaxation_times(self.net) > warm_up)
        return ~flows.downstream(flows.to_scipy(self.net.merged().routing), np.asarray(unsettled))

    @property
    def error(self) -> PerStation:
        """Each wait's relative half-width from sampling. A wait that is short beside its service counts as longer."""
        waits = self._by_visit(layout.WAITED)
        return np.asarray(quotient(spread(waits)[0], waits.mean(axis=0) + 0.01 * quotient(1.0, self.watch.pace)))

    def waiting_time(self) -> Range:
        return _range(self._by_visit(layout.WAITED), self._unseen_share / self.watch.pace)

    def number_in_system(self) -> Range:
        return _range(self._total(layout.JOBS) / self.length)

    def throughput(self) -> Range:
        return _range(self._total(layout.STARTS) / self.length)

    def loss(self) -> Range:
        can_lose = self.net.buffer is not None and np.isfinite(self.net.buffer) & (self.net.merged().arrival_rate > 0)
        return _range(self._total(layout.LOST) / self.length, can_lose * _UNSEEN / self.length / len(self.counts))

    def blocked(self) -> Range:
        finite = np.zeros(self.net.dim) if self.net.buffer is None else 1.0 * np.isfinite(self.net.buffer)
        can_block = flows.to_scipy(self.net.merged().routing) @ finite > 0
        shares = self._total(layout.BLOCKED) / self.length / np.array(self.net.servers, float)
        return _range(shares, can_block * self._unseen_share, 1.0)

    def served_within(self) -> Range:
        late = _range(1 - self._by_visit(layout.ON_TIME, 1.0), self._unseen_share, 1.0)
        return Range.from_source(SIMULATION, 1 - late.value, 1 - late.high, 1 - late.low)

    def wait_percentile(self, percent: float) -> Range:
        """The range is where that of the share within a time holds the percentage."""
        bins = np.cumsum([counts.wait_bins for counts in self.counts], axis=-1)
        visits = np.maximum(bins[..., -1:].mean(axis=0), 1e-300)
        share = np.where(bins[..., -1:].any(axis=0), bins.mean(axis=0) / visits, 1)
        late = _range(
            1 - share - (bins - share * bins[..., -1:]) / visits, self._unseen_share[:, None] * (share < 1), 1.0
        )
        tops = np.append(0, 2.0 ** (layout.LEAST_OCTAVE + np.arange(1, layout.BINS) / layout.BINS_AN_OCTAVE))

        def crossing(tails: Float[np.ndarray, "d bins"]) -> PerStation:
            rising = np.maximum.accumulate(1 - tails, axis=1) + 1e-13 * np.arange(layout.BINS)
            return np.asarray([np.interp(percent / 100, row, tops) for row in rising] / self.watch.pace)

        return Range.from_source(SIMULATION, crossing(late.value), crossing(late.low), crossing(late.high))

    @functools.cached_property
    def _products(self) -> Float[np.ndarray, "counts replications products"]:
        return np.array([counts.of_products[1:].sum(axis=0) for counts in self.counts]).transpose(2, 0, 1)

    def sojourn_time(self) -> Range:
        """Of the jobs that are let in, by Little's law."""
        admitted = float(np.sum(self.net.arrival_rate)) * self.length - self._total(layout.LOST).sum(axis=1)
        return _range(self._total(layout.JOBS).sum(axis=1) / admitted)

    def flow_time(self) -> Range:
        """NaN for a product of which none was finished."""
        return _range(
            np.asarray(quotient(self._products[layout.FINISHED_TIME], self._products[layout.FINISHED_UNITS], np.nan))
        )

    def work_in_process(self) -> Range:
        return _range(self._products[layout.STAY] / self.length)

    def occupancy_tails(self) -> Range:
        """The share of the time for which the watched station has more than each number of jobs."""
        shares = np.array([counts.occupancy for counts in self.counts]) / self.length
        return _range(
            np.maximum(1 - np.cumsum(shares, axis=1), 0), self._unseen_share.max(initial=0) + _UNSEEN / self.events, 1.0
        )


def _refuse_deadlock(net: Stations, counts: Counts) -> None:
    """It is a set of stations whose servers are all blocked, and only by each other."""
    holders, wanted = counts.stuck.T
    locked = np.bincount(holders, minlength=net.dim) >= np.array(net.servers)
    while (freed := holders[locked[holders] & ~locked[wanted]]).size:
        locked[freed] = False
    locked &= np.isin(np.arange(net.dim), wanted[locked[holders]])  # the others only queue behind it
    if locked.any():
        names = ", ".join(f'"{net.names[i]}"' for i in np.flatnonzero(locked)[:12])
        raise InputError(
            f"the network ends in a deadlock of {names}: each is full, and all its servers hold jobs that wait for "
            "another of them. Give one of them a larger buffer, or one without a limit."
        )


def _replicated(net: Stations, events: float, seed: noise.SeedLike, watch: Watch) -> Simulation:
    from jaxrbm.queues.simulation.events import replicate  # importing Numba takes half a second

    horizon = events / len(_FAMILIES) / float(np.sum(net.throughput) + np.sum(net.arrival_rate))
    ends, arrays = horizon * np.array([_WARM_UP, (1 + _WARM_UP) / 2, 1]), layout.layout_of(net)
    words = noise.fold(noise.host_seed(seed), _SEED)

    def one(number: int, times: layout.Times) -> Counts:
        room, own = (
            4096 + 8 * int(np.sum(net.throughput * net.service_time) + net.dim),
            int(noise.fold(words, number)[0]),
        )
        while (counts := replicate(arrays, times, ends, watch, room, own)).overflowed and room < _MOST_JOBS:
            room *= 8
        return counts

    times = [layout.times_of(net, tuple(families)) for families in _FAMILIES]
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        replications = list(pool.map(one, range(len(times)), times))
    for counts in replications:
        _refuse_deadlock(net, counts)
    return Simulation(net, replications, float(ends[-1] - ends[0]), watch, int(events))


def simulated(net: Stations, events: int, rtol: float, seed: noise.SeedLike, **watched: float) -> Simulation | None:
    """By a part of the budget if that gives the waits to `rtol`. None if no station could settle within it."""
    warm_up = _WARM_UP * events / len(_FAMILIES) / float(np.sum(net.throughput) + np.sum(net.arrival_rate))
    if not np.any((relaxation_times(net) <= warm_up) & (net.throughput > 0)):
        return None
    pace = np.where(np.isfinite(net.capacity), net.capacity, 1.0)
    watch = Watch(pace, **watched)  # type: ignore[arg-type]
    first = _replicated(net, _FIRST_SHARE * events, seed, watch)
    is_plain = net.buffer is None and not watched  # else rarer things than the mean wait are asked for
    if is_plain and first.settled.all() and first.error.max() <= rtol:
        return first
    return _replicated(net, (1 - _FIRST_SHARE) * events, seed, watch)
