"""Static priorities in a shop: who is served before whom, what each step waits, and when that is unstable.

The steps of one station that have one priority are a *rank*. In heavy traffic all the waiting work is in each
station's last rank, so the Brownian model sees only that. The others are *urgent*, and their waits are by formula.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int

from jaxrbm.model.matrices import Dense
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Marked, Vector, quotient, sum_by

PerStep = Float[Dense, " steps"]
WhichSteps = Bool[np.ndarray, " steps"]


class Ranks:
    """The ranks of a shop, numbered station by station, the first served first.

    Attributes:
        of_step: each step's rank.
        station_of: each rank's station. A station with no step has one empty rank.
    """

    def __init__(self, stations: Int[np.ndarray, " steps"], priorities: Sequence[float], d: int):
        idle = np.setdiff1d(np.arange(d), stations)
        order = np.unique(priorities, return_inverse=True)[1]
        keys = np.column_stack([np.r_[stations, idle], np.r_[order, 0 * idle]])
        ranks, numbers = np.unique(keys, axis=0, return_inverse=True)
        self.of_step: Int[np.ndarray, " steps"] = numbers.ravel()[: len(stations)]
        self.station_of: Int[np.ndarray, " ranks"] = ranks[:, 0]
        self._d = d

    @functools.cached_property
    def first(self) -> Int[np.ndarray, " d"]:
        return np.searchsorted(self.station_of, np.arange(self._d))

    @functools.cached_property
    def last(self) -> Int[np.ndarray, " d"]:
        return np.searchsorted(self.station_of, np.arange(self._d), side="right") - 1

    @property
    def several(self) -> Marked:
        """The stations at which some step is served before another."""
        return np.asarray(self.last > self.first)

    @functools.cached_property
    def _pairs(self) -> Int[np.ndarray, "2 pairs"]:
        """Each rank, beside each earlier rank of its station."""
        pairs = [
            (rank, earlier) for rank, own in enumerate(self.station_of) for earlier in range(self.first[own], rank)
        ]
        return np.reshape(pairs, (-1, 2)).astype(int).T

    def summed(self, values: PerStep) -> tuple[PerStep, PerStep]:
        """For each step, the sum over the ranks before its own, and the sum over those and its own."""
        by_rank = sum_by(self.of_step, values, len(self.station_of))
        ranks, earlier = self._pairs
        before = sum_by(ranks, by_rank[earlier], len(self.station_of))
        return before[self.of_step], (before + by_rank)[self.of_step]


class Demands(NamedTuple):
    """What each step asks of its station.

    Attributes:
        mean, scv: of its service, repairs included.
        arrival_scv: its product's at a first step, and 1 at any other.
        repair_square: half the mean sum of the squares of the repairs in one service.
    """

    flow: PerStep
    mean: PerStep
    scv: PerStep
    arrival_scv: PerStep
    repair_square: PerStep


class Waits:
    """Each step's mean time at its station outside service, as `fixed + per_state * y` of that station's workload y.

    The formulas are Cobham's and its preemptive form. They are exact at one server with Poisson arrivals, and at a pool
    whose steps share one exponential time.

    Args:
        servers, preemptive: of each step's station.

    Attributes:
        is_urgent: the steps that some work waits behind.
        ahead: the load of the steps that are served before each.
        spare: the share of the time that they and the step's own rank leave.
        gain: the factor by which unforeseen work moves each step's wait more than it would in order of arrival.
        share_met: the share of the station's mean square of work that is of each step's rank or an earlier one.
    """

    def __init__(self, ranks: Ranks, demands: Demands, servers: np.ndarray, preemptive: WhichSteps):
        xp = flows.numpy_for(*demands)
        flow, mean, scv, arrival_scv, repair_square = demands
        stations = ranks.station_of[ranks.of_step]
        work = mean / servers
        self.ahead, with_own = ranks.summed(flow * work)
        squares = flow * work**2 * (1 + scv) / 2
        bursts = flow * work**2 * (arrival_scv - 1) / 2
        repairs = flow * repair_square / servers**2
        load, all_squares, of_repairs = (
            sum_by(stations, x, len(ranks.first))[stations] for x in (flow * work, squares, repairs)
        )
        rest = all_squares + ranks.summed(bursts)[1]
        rest_ahead, rest_with_own = ranks.summed(squares + bursts)
        later_repairs = of_repairs - ranks.summed(repairs)[1]  # which cannot be preempted
        self.spare: PerStep = 1 - with_own
        self.is_urgent: Dense = load - with_own > 1e-6 * load

        def workload(rest: PerStep, load: PerStep) -> PerStep:
            """The mean wait if only the steps with this load came, in order of arrival."""
            return flows.several_servers(servers, load) * rest / (1 - load)

        pooling = flows.several_servers(servers, load) * (load > 0)
        in_turn = pooling * rest / ((1 - self.ahead) * (1 - with_own))
        interruptions = work * self.ahead / (1 - self.ahead)
        alone = (rest_with_own + later_repairs) / ((1 - self.ahead) * (1 - with_own)) + interruptions
        # At a pool, a rank's waiting work is that of the ranks up to it, less that of the ranks before it.
        own_load = with_own - self.ahead
        work_ahead = self.ahead * workload(rest_ahead, self.ahead)
        pooled = quotient(with_own * workload(rest_with_own + later_repairs, with_own) - work_ahead, own_load)
        is_pooled = preemptive & (servers > 1)
        of_urgent = xp.where(is_pooled, pooled, xp.where(preemptive, alone, in_turn))
        of_last = xp.where(is_pooled, -quotient(work_ahead, own_load), xp.where(preemptive, interruptions, 0))
        slope = pooling * xp.where(is_pooled, quotient(load, own_load), 1 / (1 - self.ahead))
        self.fixed: PerStep = xp.where(self.is_urgent, of_urgent, of_last)
        self.per_state: PerStep = xp.where(self.is_urgent, 0, slope)
        self.gain: PerStep = (1 - load) / ((1 - self.ahead) * (1 - with_own))
        self.share_met: PerStep = quotient(ranks.summed(squares)[1], all_squares, 1.0)
        self._stations = stations

    def at(self, y: Vector) -> PerStep:
        return self.fixed + self.per_state * y[self._stations]


def never_served_together(
    ranks: Ranks, loads: Float[np.ndarray, " steps"], routes: scipy.sparse.csr_array, entries: WhichSteps
) -> WhichSteps | None:
    """Steps at two stations that can never work at once and need more than all the time, if there are any.

    They are a virtual station (Dai and Vande Vate 2000). Those at each station are fed only by steps of the other
    station that wait behind that one's own, so while either set has work, the other gets none. That does not
    hold at a pool, whose steps are to be given `loads` of 0.
    """
    stations = ranks.station_of[ranks.of_step]
    links = routes.tocoo()
    is_used = (links.data > 0) & (loads[links.row] > 0)
    origins, targets = links.row[is_used], links.col[is_used]
    linked = set(zip(stations[origins].tolist(), stations[targets].tolist()))

    def fed_only_by(station: int, bound: int, feeders: WhichSteps) -> WhichSteps:
        """The station's steps before the rank `bound` that get jobs from none but the feeders and each other."""
        kept = (stations == station) & (ranks.of_step < bound) & ~entries & (loads > 0)
        while (kept[targets] & ~(feeders | kept)[origins]).any():
            kept[targets[~(feeders | kept)[origins]]] = False
        return np.asarray(kept)

    for one, other in sorted(linked):
        if one >= other or (other, one) not in linked:
            continue
        bounds = (range(ranks.first[station] + 1, ranks.last[station] + 1) for station in (one, other))
        for own, others in itertools.product(*bounds):
            steps = fed_only_by(one, own, (stations == other) & (ranks.of_step >= others))
            steps |= fed_only_by(other, others, (stations == one) & (ranks.of_step >= own))
            if loads[steps].sum() >= 1:
                return steps
    return None
