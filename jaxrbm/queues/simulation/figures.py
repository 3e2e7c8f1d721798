"""The figures that a simulation gives, with their 90% ranges."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.queues.simulation import events
from jaxrbm.queues.simulation.gaps import judge
from jaxrbm.queues.simulation.layout import PerClass
from jaxrbm.queues.simulation.measured import REPLICATIONS, ByReplication, Measured, by_visit, spread
from jaxrbm.queues.simulation.needs import ENOUGH
from jaxrbm.queues.theory.flows import Marked, quotient, sum_by
from jaxrbm.queues.theory.stepped import Stepped
from jaxrbm.report.ranges import SIMULATION, Range
from jaxrbm.shapes import PerStation

_UNSEEN = 10  # occurrences that a range leaves room for beyond those seen. They come in bursts, so more than three
_URGENT_WIDTH = 0.6  # of an urgent step's wait, which its range may span for it to be surer than a formula


def _range(
    values: ByReplication, doubt: np.ndarray | float = 0.0, unseen: np.ndarray | float = 0.0, most: float = np.inf
) -> Range:
    """The range of a mean, with room for a `doubt` on both sides, and for what is `unseen` above."""
    value = values.mean(axis=0)
    half = spread(values)[1]
    # A figure that is hardly resolved is skewed, and has more room above than below.
    stretch = np.exp(np.minimum(quotient(half, value), 100))
    low = np.maximum(value / stretch - doubt, 0)
    high = np.maximum(value * np.minimum(stretch, 10), value + half) + doubt + unseen
    return Range.from_source(SIMULATION, value, low, np.minimum(high, most))


class _ClassWaits(NamedTuple):
    """The waits of each class, with the room that `_range` leaves, and whether they have a range."""

    waits: ByReplication
    doubts: PerClass
    unseen: PerClass
    is_known: Bool[np.ndarray, " classes"]


class Simulation:
    """The figures of a finished run. A figure's range means nothing at a station that has not `settled`.

    Attributes:
        events: the budget that the run took.
        gaps: why some stations have not settled.
        settled: the stations of which the run saw enough.
    """

    def __init__(self, measured: Measured):
        self._measured = measured
        self._layout = measured.layout
        self.events = measured.events
        self.gaps, self._doubts = judge(measured)
        self.settled = self._without([gap.stations for gap in self.gaps])

    def _without(self, groups: list[Marked]) -> Marked:
        return np.asarray(~np.any([np.zeros(self._layout.net.dim, bool), *groups], axis=0))

    @property
    def has_shares(self) -> Marked:
        """The stations whose rates, shares and percentiles have ranges, even if rare events spoil their means."""
        return self._without([gap.stations for gap in self.gaps if not gap.spares_shares])

    @property
    def doubtful_losses(self) -> Marked:
        """The stations whose loss may come largely from events that the run saw too seldom."""
        lost = self._per_time(self._measured.at_stations("lost")).mean(axis=0)
        at_risk = self._arrivals_at_risk
        return np.asarray(at_risk * self._doubts.share > np.maximum(lost / 2, 1e-6 * at_risk))

    @property
    def _arrivals_at_risk(self) -> PerStation:
        """The rate of arrivals from outside at each station with a finite buffer."""
        return np.asarray(np.isfinite(self._layout.places) * self._layout.by_station(self._layout.arrival_rate))

    @property
    def as_foreseen(self) -> Marked:
        """The stations at which the run showed nothing that speaks against the formula."""
        return self._without([gap.stations for gap in self.gaps if gap.is_surprise])

    @property
    def growth(self) -> str:
        """Where jobs piled up as they do under overload, or the empty string."""
        return next((gap.why for gap in self.gaps if gap.is_growth), "")

    @property
    def _may_wait(self) -> Marked:
        net = self._layout.net
        return np.asarray(np.isfinite(net.capacity) & (net.throughput > 0))

    @functools.cached_property
    def _unseen_share(self) -> PerStation:
        return np.where(self._may_wait, _UNSEEN / np.maximum(self._measured.visits.sum(axis=0), _UNSEEN), 0)

    @property
    def error(self) -> PerStation:
        """Each wait's relative half-width from sampling. A wait that is short beside its service counts as longer."""
        waits = self._measured.waits
        half = spread(waits)[0] + self._doubts.wait
        return np.asarray(half / (waits.mean(axis=0) + 0.01 / self._layout.pace))

    def _per_time(self, total: ByReplication) -> ByReplication:
        return np.asarray(total / self._measured.length)

    def waiting_time(self) -> Range:
        return _range(self._measured.waits, self._doubts.wait, self._unseen_share / self._layout.pace)

    def number_in_system(self) -> Range:
        return _range(self._per_time(self._measured.total("job_time")), self._doubts.jobs)

    def throughput(self) -> Range:
        served = self._per_time(self._measured.visits)
        is_behind_buffer = self._layout.affected_by(np.isfinite(self._layout.places))
        lost_share = (is_behind_buffer | (self._layout.net.population is not None)) * self._doubts.share
        found = _range(served, lost_share * served.mean(axis=0))
        is_unseen = (found.value == 0) & (self._layout.net.throughput > 0)
        high = np.where(is_unseen, self._layout.net.throughput, found.high)
        return Range.from_source(SIMULATION, found.value, found.low, high)

    def loss(self) -> Range:
        at_risk = self._arrivals_at_risk
        unseen = np.minimum(at_risk, _UNSEEN / self._measured.length / REPLICATIONS)
        return _range(self._per_time(self._measured.at_stations("lost")), at_risk * self._doubts.share, unseen)

    def blocked(self) -> Range:
        can_block = self._layout.blocking_moves.sum(axis=1) > 0
        shares = self._per_time(self._measured.total("blocked_time")) / self._layout.servers
        return _range(shares, can_block * self._doubts.share, can_block * self._unseen_share, 1.0)

    def served_within(self) -> Range:
        on_time = by_visit(self._measured.at_stations("on_time"), self._measured.visits, 1.0)
        late = _range(1 - on_time, self._may_wait * self._doubts.share, self._unseen_share, 1.0)
        return Range.from_source(SIMULATION, 1 - late.value, 1 - late.high, 1 - late.low)

    def wait_percentile(self, percent: float) -> Range:
        """A percentile of each wait. Its range is where that of the share within a time holds the percentage."""
        bins = np.cumsum(self._measured.total("wait_bins"), axis=-1)
        late_shares = 1 - by_visit(bins, bins[..., -1:], 1.0)
        doubt = (self._may_wait * self._doubts.share)[:, None]
        late = _range(late_shares, doubt, self._unseen_share[:, None] * (late_shares.mean(axis=0) > 0), 1.0)
        octaves = events.LEAST_OCTAVE + np.arange(1, events.BINS) / events.BINS_AN_OCTAVE
        tops = np.append(0, 2.0**octaves)

        def crossing(tails: Float[np.ndarray, "d bins"]) -> PerStation:
            rising = np.maximum.accumulate(1 - tails, axis=1) + 1e-13 * np.arange(events.BINS)
            return np.asarray([np.interp(percent / 100, row, tops) for row in rising] / self._layout.pace)

        # A percentile among the waits that were not seen has no known bound.
        high = crossing(late.high)
        is_bounded = late.high[:, -1] < 1 - percent / 100
        low, high = np.where(is_bounded, [crossing(late.low), high], np.nan)
        return Range.from_source(SIMULATION, crossing(late.value), low, high)

    @functools.cached_property
    def _by_class(self) -> _ClassWaits:
        """A class that was seldom seen takes the wait of all that are served alike, of which half is then in doubt."""
        layout = self._layout
        station_of = layout.station_of
        starts = self._measured.total("starts")
        waited = self._measured.total("waited")
        is_seen = starts.sum(axis=0) >= ENOUGH
        of_like = self._measured.waits[:, station_of]
        is_known = (self.settled | ~self._may_wait)[station_of]
        gain: np.ndarray | float = 1.0
        if layout.ranks is not None:
            assert isinstance(layout.net, Stepped)
            ranks = layout.ranks.of_step
            totals, counts = (np.asarray(sum_by(ranks, x.T, len(layout.ranks.station_of))).T for x in (waited, starts))
            of_like = by_visit(totals, counts)[:, ranks]
            is_known &= (counts.sum(axis=0)[ranks] >= ENOUGH) | ~layout.net.has_priorities[station_of]
            by_formula = layout.net.waits_by_step
            overtakes_all = layout.is_preempted & (layout.mtbf == 0)
            gain = np.asarray(by_formula.gain) * np.where(overtakes_all, by_formula.share_met, 1)
        waits = np.where(is_seen, by_visit(waited, starts), of_like)
        doubts = gain * self._doubts.wait[station_of] + np.where(is_seen, 0, of_like.mean(axis=0) / 2)
        return _ClassWaits(waits, doubts, gain * (self._unseen_share / layout.pace)[station_of], is_known)

    def step_wait(self) -> Range:
        """Each class's time at its station outside service."""
        waits, doubts, unseen, is_known = self._by_class
        return _ranged_where(_range(waits, doubts, unseen), is_known)

    def is_urgent_wait_seen(self) -> Bool[np.ndarray, " classes"]:
        """Which urgent steps' waits were measured well, though the work that waits behind them may not have settled."""
        layout = self._layout
        assert isinstance(layout.net, Stepped)
        waits, doubts, _, _ = self._by_class
        by_formula = layout.net.waits_by_step
        starts = self._measured.total("starts").mean(axis=0)
        found = _range(waits, doubts)
        is_narrow = found.high - found.low <= _URGENT_WIDTH * np.maximum(found.value, layout.service_moments[0])
        return np.asarray(by_formula.is_urgent & is_narrow & (starts * by_formula.spare**2 >= ENOUGH))

    def _stays(self, weights: Float[np.ndarray, "sums classes"]) -> Range:
        """Weighted sums of the classes' stays. Their waits are measured, and their services are the model's own.

        A sum has no range if it counts a wait that has none.
        """
        waits, doubts, unseen, is_known = self._by_class
        found = _range((waits + self._layout.service_moments[0]) @ weights.T, weights @ doubts, weights @ unseen)
        return _ranged_where(found, ~((weights > 0) @ ~is_known))

    def sojourn_time(self) -> Range:
        """The time through the network of the jobs that are let in, by Little's law."""
        layout = self._layout
        if (population := layout.net.population) is not None:  # that of a cycle, from the first station back to it
            served = self.throughput().at(0)
            with np.errstate(divide="ignore"):
                cycle = Range.from_source(SIMULATION, *population / np.array([served.value, served.high, served.low]))
            return _ranged_where(cycle, self.has_shares[0])
        if layout.net.buffer is None:
            return self._stays(layout.flow[None] / layout.arrival_rate.sum()).at(0)
        admitted = self._measured.total("draws")[:, layout.classes : -1] - self._measured.total("lost")
        rate = self._per_time(admitted.sum(axis=1))
        times = by_visit(self._per_time(self._measured.total("job_time").sum(axis=1)), rate)
        doubt = float(quotient(self._doubts.jobs.sum(), rate.mean()))
        return _ranged_where(_range(times, doubt), self.settled.all())

    def flow_time(self) -> Range:
        """The time of each product's finished units."""
        net = self._layout.net
        assert isinstance(net, Stepped)
        is_own = net.step_products == np.arange(len(net.product_names))[:, None]
        return self._stays(is_own * net.finished_visits())

    def work_in_process(self) -> Range:
        net = self._layout.net
        assert isinstance(net, Stepped)
        is_own = net.step_products == np.arange(len(net.product_names))[:, None]
        return self._stays(is_own * self._layout.flow)

    def occupancy_tails(self) -> Range:
        """The share of the time for which the watched station has more than each number of jobs."""
        shares = self._per_time(self._measured.total("occupancy"))
        unseen = self._unseen_share.max(initial=0) + _UNSEEN / self.events
        doubt = self._doubts.share.max()
        return _range(np.maximum(1 - np.cumsum(shares, axis=1), 0), doubt, unseen, 1.0)


def _ranged_where(found: Range, is_known: Bool[np.ndarray, "..."] | np.bool_) -> Range:
    low, high = np.where(is_known, [found.low, found.high], np.nan)
    return Range.from_source(SIMULATION, found.value, low, high)
