"""Where a simulation's figures cannot be trusted, and why. It compares what a run saw with what it had to see."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from jaxrbm.queues.simulation import unseen
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.simulation.measured import REPLICATIONS, WARM_UP, Measured
from jaxrbm.queues.simulation.needs import ENOUGH, RareEvents, rare_events, relaxation_times
from jaxrbm.queues.simulation.unseen import Doubts, Work
from jaxrbm.queues.theory.flows import Marked, quotient
from jaxrbm.queues.theory.prediction import SLACK

_MOST_DOUBT = 0.25  # of a wait. A smaller doubt only widens its range
_MOST_MEMORY = 0.4  # the correlation of a queue over one warm-up. An RBM's is a third over its relaxation time
_LEAST_VARIANCE = 4.0  # of a number of jobs. Constant times make a smaller one periodic, which is no memory
_LEAST_TREND = 0.05  # of the jobs at a station, from the earlier parts of a run to its last
_GROWTH = 0.4  # the same share, for an overloaded station. It is 0.58 if its jobs grow in a straight line
_FALSE_TRENDS = 0.001  # the chance that some station of a settled network seems to have a trend
_NEXT_BUDGET = 10  # times this one, where nothing says how much is needed


class Gap(NamedTuple):
    """A reason for which the simulation gives no range at some stations.

    Attributes:
        why: a clause that gives the reason, and the budget that would do.
        is_surprise: whether the run showed something that the first two moments do not, so that the formula fails too.
        is_growth: whether jobs piled up as they do under overload.
        spares_shares: whether only the means are spoilt. A rare event moves a share or a rate by little.
    """

    stations: Marked
    why: str
    is_surprise: bool = False
    is_growth: bool = False
    spares_shares: bool = False


def budget_text(events: float) -> str:
    """The setting for at least so many events, rounded up to one digit."""
    power = math.floor(math.log10(max(events, 1)))
    return f"simulate={math.ceil(events / 10**power) * 10.0**power:.0e}".replace("e+0", "e").replace("e+", "e")


def too_short(layout: Layout, horizon: float) -> Gap | None:
    """The gap of the stations that, by the model, take longer than the warm-up to settle, if there are any."""
    events = REPLICATIONS * horizon * layout.event_rate
    needed = relaxation_times(layout, REPLICATIONS * horizon) / (WARM_UP * horizon)
    is_slow = needed > 1
    if not is_slow.any():
        return None
    why = (
        f"a run of {events:,.0f} events is too small for {layout.net.listed(is_slow)} to settle, "
        f"which needs {budget_text(events * needed.max())}"
    )
    return Gap(layout.affected_by(is_slow), why)


def _trend(measured: Measured) -> tuple[Marked, Marked]:
    """The stations whose jobs rose or fell over the run, and those of them where they grew as under overload."""
    earlier_time = measured.horizon * (1 / 2 - WARM_UP)
    earlier = (measured.in_part(0, "job_time") + measured.in_part(1, "job_time")) / earlier_time
    last = measured.in_part(2, "job_time") / (measured.horizon / 2)
    gain = (last - earlier).mean(axis=0)
    noise = (last - earlier).std(axis=0, ddof=1) / np.sqrt(REPLICATIONS)
    student = -scipy.special.stdtrit(REPLICATIONS - 1, _FALSE_TRENDS / 2 / len(gain))
    has_trend = (np.abs(gain) > student * noise) & (np.abs(gain) > _LEAST_TREND * last.mean(axis=0))
    return has_trend, has_trend & (gain > _GROWTH * last.mean(axis=0))


def _long_memory(measured: Measured) -> Marked:
    """The stations whose number of jobs still resembles that of one warm-up before.

    This measures the relaxation time under a station's true capacity, which blocking lowers. At the edge of overload
    the correlation is about 0.8, however long the run.
    """
    evenly_spaced = [measured.in_part(part, "looks")[:, step - 1 :: step] for part, step in enumerate((4, 2, 1))]
    jobs = np.concatenate(evenly_spaced, axis=1).astype(float)
    lag = evenly_spaced[0].shape[1]  # the first measured part is as long as the warm-up
    # Replications with the same families of laws have the same mean, so only the spread among those counts.
    twins = jobs.reshape(2, REPLICATIONS // 2, *jobs.shape[1:])
    variance = np.mean((twins[0] - twins[1]) ** 2, axis=(0, 1)) / 2
    change = np.mean((jobs[:, lag:] - jobs[:, :-lag]) ** 2, axis=(0, 1))
    correlation = 1 - quotient(change, 2 * variance, 1.0)
    # A few huge excursions make a correlation noisy. A slow queue also keeps the ranks of the replications.
    ranks = jobs.argsort(axis=0, kind="stable").argsort(axis=0) - (REPLICATIONS - 1) / 2
    rank_correlation = np.mean(ranks[:, lag:] * ranks[:, :-lag], axis=(0, 1)) / np.mean(ranks**2)
    return np.asarray((np.minimum(correlation, rank_correlation) > _MOST_MEMORY) & (variance > _LEAST_VARIANCE))


def _unsettled(measured: Measured, expected: Marked) -> list[Gap]:
    """The gaps of the stations that did not settle, apart from those `expected` not to."""
    layout = measured.layout
    has_trend, grows = _trend(measured)
    grows = grows & ~expected & np.isinf(layout.most_waiting) & np.isfinite(layout.servers)
    if grows.any():
        why = (
            f"the jobs at {layout.net.listed(grows)} still grew in the simulation, as in a network that is overloaded "
            "or within a hair of it"
        )
        return [Gap(np.ones(layout.net.dim, bool), why, is_surprise=True, is_growth=True)]
    is_slow = (has_trend | _long_memory(measured)) & ~expected
    if not is_slow.any():
        return []
    why = (
        f"the jobs at {layout.net.listed(is_slow)} had not settled when the simulation ended. The load may be at or "
        f"over the true capacity. If it is not, try {budget_text(_NEXT_BUDGET * measured.events)} or more"
    )
    return [Gap(layout.affected_by(is_slow), why, is_surprise=layout.net.buffer is not None)]


def _too_doubtful(measured: Measured, doubts: Doubts) -> Marked:
    waits = measured.waits.mean(axis=0) + SLACK / measured.layout.pace
    return np.asarray(doubts.wait > _MOST_DOUBT * waits)


def _of_rare_events(measured: Measured, rare: RareEvents, stations: Marked) -> Gap:
    """The gap at these stations. It names the rare event that adds most to a wait, of those that reach them."""
    layout = measured.layout
    weights = rare.rate * rare.square / layout.servers[rare.station] ** 2

    def reaches(kind: int) -> bool:
        is_source = np.arange(layout.net.dim) == rare.station[kind]
        return bool((layout.affected_by(is_source) & stations).any())

    worst = next(filter(reaches, np.argsort(-weights).tolist()))
    count = rare.rate[worst] * REPLICATIONS * measured.length
    why = (
        f"a run of {measured.events:,} events meets about {count:.2g} {rare.names[worst]}, and must see {ENOUGH}, "
        f"which needs {budget_text(measured.events * max(ENOUGH / count, 2))}"
    )
    return Gap(layout.affected_by(stations), why, is_surprise=True, spares_shares=True)


def judge(measured: Measured) -> tuple[list[Gap], Doubts]:
    """The gaps of a run, and the doubts that its ranges must leave room for elsewhere.

    The gap that says most comes first, since a station's message gives the first that it is in.
    """
    layout = measured.layout
    foreseen = too_short(layout, measured.horizon)
    expected = np.zeros(layout.net.dim, bool) if foreseen is None else foreseen.stations
    gaps = [*_unsettled(measured, expected), *filter(None, [foreseen])]

    blocked_shares = measured.total("blocked_time").mean(axis=0) / measured.length
    rare = rare_events(layout, REPLICATIONS * measured.length, blocked_shares)
    rare_work = Work(*rare.moments(layout.net.dim))
    by_rare_events = _too_doubtful(measured, unseen.doubts_from(measured, rare_work)) & ~expected
    if by_rare_events.any():
        gaps.insert(0, _of_rare_events(measured, rare, by_rare_events))

    doubts = unseen.doubts_from(measured, Work(*np.maximum(rare_work, unseen.misdrawn_work(measured))))
    by_tails = _too_doubtful(measured, doubts) & ~expected & ~layout.affected_by(by_rare_events)
    if by_tails.any():
        why = (
            f"the wait at {layout.net.listed(by_tails)} rests on times so long and rare that the simulation drew too "
            f"few of them, or too many. Try {budget_text(_NEXT_BUDGET * measured.events)} or more"
        )
        gaps.append(Gap(layout.affected_by(by_tails), why, is_surprise=True))
    return gaps, doubts
