"""The law of the number of jobs at a delay."""

import math

import numpy as np
import scipy

from jaxrbm.distributions.laws import Law
from jaxrbm.errors import InputError
from jaxrbm.paths.noise import SeedLike
from jaxrbm.queues.simulation.replications import DEFAULT_EVENTS, simulated
from jaxrbm.queues.theory.laws import require_law
from jaxrbm.queues.theory.prediction import spoiled_stations
from jaxrbm.queues.theory.traffic import Stations


def occupancy_law(net: Stations, station: int, seed: SeedLike) -> Law:
    """It is Poisson if the arrivals are, whatever the law of a stay. Otherwise it is simulated."""
    require_law(net)
    mean = float(net.throughput[station] * net.service_time[station])
    counts = np.arange(math.ceil(4 * mean + 40 * math.sqrt(mean) + 200), dtype=float)
    if not spoiled_stations(net)[station]:
        masses = np.exp(scipy.special.xlogy(counts, mean) - mean - scipy.special.gammaln(counts + 1))
        return Law(0.0, 1.0, counts[-1], True, counts, masses, "The delay's arrivals are Poisson, so this is exact.")
    found = simulated(net, DEFAULT_EVENTS, 0.0, seed, station=station, most_jobs=len(counts) - 1)
    if found is None or not found.settled[station]:
        raise InputError(
            f'the occupancy of "{net.names[station]}" needs a simulation, which is too slow to settle here'
        )
    tails = found.occupancy_tails()
    doubts = np.maximum(tails.high - tails.value, tails.value - tails.low)
    note = "This is from a simulation of the real queues, and the interval is its 90% range."
    return Law(0.0, 1.0, counts[-1], True, counts, -np.diff(tails.value, prepend=1).clip(max=0), note, doubts)
