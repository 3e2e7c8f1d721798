"""From the Brownian waits to the real queues', by a formula that works on NumPy arrays and on traced ones.

The Brownian wait is the M/M/c wait times (arrival scv + service scv) / 2, which says what arrival scv
the station sees. Three steps correct it:

1. A lightly loaded station feels the gaps between single arrivals, so the scv moves toward theirs.
2. A delay or a pool upstream shuffles the jobs, so the scv moves toward 1.
3. The wait is multiplied by the exponential of a few terms, for smooth or bursty input and for pools.

Each step does nothing in a Jackson network. `python -m experiments.fit_prediction` finds the constants.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.model.matrices import Dense, Sparse
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Routing, Vector, inflow, quotient
from jaxrbm.queues.theory.traffic import Routed

_NEVER_WAITS = 1e-6  # the chance of a wait below which a station is in effect a delay
_LIGHTEST = 3.0  # the most that lightness counts for, at a chance of waiting of 5%
_SCV_FLOOR = 0.4  # added to two scvs before their geometric mean is taken, since either may be 0
_SUM_FLOOR = 0.1  # added to the sum of a station's two scvs before dividing by it


class Fit(NamedTuple):
    """The fitted constants.

    Attributes:
        nearness: how fast the single gaps' weight grows with the spare capacity.
        memory: the shuffling, in units of a station's time scale, at which it has forgotten half its input.
        effects: of each of `Correction.terms` on the logarithm of the wait.
        doubts: of each of `Correction.doubts` on the half-width of the range, in the logarithm.
    """

    nearness: float
    memory: float
    effects: tuple[float, ...]
    doubts: tuple[float, ...]


FIT = Fit(
    nearness=0.441,
    memory=2.303,
    effects=(-1.031, 0.194, -1.277, 0.761, -0.227, 0.234, -5.354, 0.376, 1.974, -0.178, 1.837),
    doubts=(0.067, 0.05, 0.178, 0.566, 0.038, 0.602, 0.09, 0.16, 0.042, 0.087),
)


class Correction(NamedTuple):
    """`base` is the wait after the first two steps. `terms` and `doubts` have a row for each term."""

    base: Vector
    terms: Vector
    doubts: Vector
    fit: Fit

    @property
    def wait(self) -> Vector:
        wait: Vector = self.base * flows.numpy_for(self.terms).exp(_combined(self.fit.effects, self.terms))
        return wait

    @property
    def doubt(self) -> Vector:
        return _combined(self.fit.doubts, self.doubts)


def _combined(weights: tuple[float, ...], rows: Float[Dense, "terms d"]) -> Vector:
    total: Vector = (np.array(weights)[:, None] * rows).sum(axis=0)
    return total


def _smoothness(scv: Vector) -> Vector:
    """1 for a constant time, 0 for an exponential one, and toward -1 for a very erratic one."""
    return (1 - scv) / (1 + scv)


def _scaled(routing: Routing, rows: Vector, power: int = 1) -> Routing:
    """The routes' chances to a power, times a number for each origin."""
    if isinstance(routing, Sparse):
        return routing.with_values(routing.values**power * rows[routing.rows])
    return routing**power * rows[:, None]


def corrected(net: Routed, waits: Vector, is_shop: bool = False, fit: Fit = FIT) -> Correction:
    """The correction of these Brownian waits. For a shop, `net` is its merged network."""
    xp, flow, load, routing = flows.numpy_for(net, waits), net.throughput, net.utilization, net.routing
    servers, service_scv = np.array(net.servers, float), net.effective_scv
    chance = load * flows.several_servers(servers, load)  # that a job waits
    queues = chance > _NEVER_WAITS
    spare, pool = 1 - load, 1 - servers**-0.5
    markov_wait = xp.where(queues, chance * net.service_time / servers / spare, 0)
    seen = xp.maximum(quotient(2 * waits, markov_wait) - service_scv, 0)

    def from_upstream(values: Vector, thinned: bool = True) -> Vector:
        """The mean over the stations that jobs come from. A split thins a stream, which hides its pattern."""
        return quotient(inflow(_scaled(routing, flow, 1 + thinned), values), flow)

    # Step 1. The scv of single gaps, by Whitt's formula for departures. A delay passes its input on.
    leaving = xp.where(queues, load**2 * (service_scv - 1) * (1 - pool) + (1 - load**2) * (seen - 1), 0)
    excess = net.arrival_rate * (net.arrival_scv - 1) + flow * from_upstream(leaving)
    gaps = xp.maximum(1 + quotient(flows.propagated(excess, _scaled(routing, 1.0 * ~queues, 2)), flow), 0)
    weight = fit.nearness * spare / (fit.nearness * spare + load)
    felt = (seen + _SCV_FLOOR) ** (1 - weight) * (gaps + _SCV_FLOOR) ** weight - _SCV_FLOOR

    # Step 2. Jobs overtake each other by about the deviation of a parallel service, until a busy queue evens that out.
    shuffle = net.service_time * flows.root(service_scv) * (1 - 1 / servers)
    shuffle = quotient(flows.propagated(inflow(routing, flow * shuffle), _scaled(routing, 1 - load**2)), flow)
    time_scale = quotient((seen + service_scv + _SUM_FLOOR) * (load / spare) ** 2, flow)
    forgotten = quotient(shuffle, shuffle + fit.memory * time_scale)
    arrival_scv = xp.maximum(felt + (1 - felt) * forgotten, 0)

    # Step 3.
    lightness = xp.minimum(-xp.log(xp.where(queues, chance, 1)), _LIGHTEST)
    smooth, bursty = xp.maximum(_smoothness(arrival_scv), 0), xp.maximum(-_smoothness(arrival_scv), 0)
    regular, total = _smoothness(service_scv), arrival_scv + service_scv + _SUM_FLOOR
    paced = from_upstream(regular * load * (1 - pool))  # by a busy server before this one
    moved = xp.log(total / (seen + service_scv + _SUM_FLOOR))
    terms = [
        smooth * lightness,  # as in Kraemer and Langenbach-Belz's factor
        smooth**2 * lightness,
        smooth * regular * spare,
        bursty * lightness * pool,
        bursty * spare * (1 - pool),
        regular * lightness * pool**2,
        paced / total * spare * forgotten,
        paced / total * pool,
        from_upstream(regular * load * spare * pool),
        from_upstream(_smoothness(seen) * queues) * lightness,
        moved * is_shop,  # whose merged routes say less of the single gaps
    ]
    is_fed = quotient(net.arrival_rate, flow) * ~xp.isclose(net.arrival_scv, 1)
    doubts = [
        xp.ones_like(load),
        lightness,
        smooth * lightness,
        bursty * lightness,
        is_fed * lightness,  # two moments leave the law of outside arrivals open, and a light load feels it
        abs(moved),
        abs(regular) * pool,
        abs(paced) / total,
        forgotten * spare,
        spare * is_shop,
    ]
    base = xp.where(queues, markov_wait * (arrival_scv + service_scv) / 2, waits)
    return Correction(base, xp.stack(terms) * queues, xp.stack(doubts), fit)
