"""A network with a fixed number of jobs: its visits, its exact means where it has them, and its RBM on a simplex."""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Dense, Sparse
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.flows import Routing, Vector, numpy_for
from jaxrbm.shapes import PerStation

LogWeights = Float[np.ndarray, " jobs"]  # of each number of jobs in some stations, from 0 to the population

_MOST_TERMS = 10**9  # of the exact sums
_HALVINGS = 50
_LEAST_SCV = 0.02


def visits(routing: Routing) -> Vector:
    """The visits to each station between two to the first."""
    d = routing.shape[0]
    first = 1.0 * (np.arange(d) == 0)
    if isinstance(routing, Sparse):
        return flows.propagated(first, routing.with_values(routing.values * (routing.columns != 0)))
    return flows.propagated(first, routing * (1 - first)[None])


def rough_cycles(population: int, demands: Vector, servers: PerStation, scv: Vector) -> Dense:
    """About the cycles that end in a unit of time. A station's demand is its work in one cycle. It may be traced.

    This is Schweitzer's approximation, with a pool as one fast server and a delay (Seidmann). The population counts for
    more where times vary less, which is right for equal stations in heavy traffic.
    """
    xp = numpy_for(demands, scv)
    queued = demands / servers
    weights = queued**2
    variability = xp.maximum(flows.quotient((weights * scv).sum(), weights.sum(), 1.0), _LEAST_SCV)
    counted = xp.maximum(population / variability, 1)  # the population that would act alike with exponential times
    delayed = (demands - queued).sum() * counted / population

    def excess(rate: Dense) -> tuple[Dense, Dense]:
        """The jobs that this rate would hold, less those that there are; and the slope of that."""
        free = 1 - rate * queued * (1 - 1 / counted)
        return (rate * queued / free).sum() + rate * delayed - counted, (queued / free**2).sum() + delayed

    def halved(_: object, ends: tuple[Dense, Dense]) -> tuple[Dense, Dense]:
        middle = (ends[0] + ends[1]) / 2
        is_high = excess(middle)[0] > 0
        return xp.where(is_high, ends[0], middle), xp.where(is_high, middle, ends[1])

    most = 1 / xp.maximum(queued.max(), demands.sum() / population)
    ends = (0 * most, most)
    if is_traced(most + counted):
        # The search has no derivative. One step of Newton's from its end has the right one.
        rate = jax.lax.stop_gradient(jax.lax.fori_loop(0, _HALVINGS, halved, jax.lax.stop_gradient(ends))[0])
        gap, slope = excess(rate)
        return xp.minimum(rate - gap / jax.lax.stop_gradient(slope), most)  # type: ignore[no-any-return]
    for number in range(_HALVINGS):
        ends = halved(number, ends)
    return np.asarray(ends[0])


def share_that_queues(population: int, demands: PerStation, servers: PerStation, scv: PerStation) -> float:
    """About the share of one more job that would queue. The rest of it would be in a delay or a pool."""
    few, more = (float(rough_cycles(jobs, demands, servers, scv)) for jobs in (population, population + 1))
    return float(1 - (more - few) * (demands - demands / servers).sum())


class Means(NamedTuple):
    """The cycles that end in a unit of time, and the jobs that wait at each station."""

    cycles: float
    waiting: PerStation


def is_affordable(population: int, servers: PerStation) -> bool:
    """Whether `exact_means` takes no more than some seconds."""
    queues = servers[servers < population]
    return bool(population * queues.sum() * np.log2(2 + np.sum(queues > 1)) < _MOST_TERMS)


def exact_means(population: int, demands: PerStation, servers: PerStation) -> Means:
    """The figures of mean value analysis, for exponential times wherever a job can wait.

    They are worked out by Buzen's sums in logarithms, since the usual recursion loses all its digits at a large pool.
    """
    jobs = np.arange(population + 1)
    may_wait = (servers < population) & (demands > 0)
    unit = (demands / np.minimum(servers, population)).max()
    demands = demands / unit
    weights = scipy.special.xlogy(jobs, demands[~may_wait].sum()) - scipy.special.gammaln(jobs + 1)
    singles = np.flatnonzero(may_wait & (servers == 1))
    pools = np.flatnonzero(may_wait & (servers > 1))

    def joined(weights: LogWeights, stations: np.ndarray) -> LogWeights:
        for station in stations:
            weights = _with_station(weights, demands[station], int(servers[station]))
        return weights

    without_pools = joined(weights, singles)
    whole = joined(without_pools, pools)
    waiting = np.zeros(len(demands))
    for station in singles:  # it has k jobs or more with the chance demand^k G(n - k) / G(n)
        waiting[station] = np.exp(jobs[2:] * np.log(demands[station]) + whole[-3::-1] - whole[-1]).sum()

    def at_pools(others: LogWeights, stations: np.ndarray) -> None:
        """Fill in the waiting jobs at these pools, given the weights of all other stations."""
        if len(stations) > 1:
            for own, rest in zip(halves := np.array_split(stations, 2), halves[::-1]):
                at_pools(joined(others, rest), own)
        elif len(stations):
            demand, count = demands[stations[0]], int(servers[stations[0]])
            own = count * np.log(demand) - scipy.special.gammaln(count + 1) + (jobs - count) * np.log(demand / count)
            waiting[stations[0]] = (jobs - count)[count:] @ np.exp((own + others[::-1] - whole[-1])[count:])

    at_pools(without_pools, pools)
    return Means(float(np.exp(whole[-2] - whole[-1]) / unit), waiting)


def _with_station(weights: LogWeights, demand: float, servers: int) -> LogWeights:
    """The weights of some stations and one more."""
    slope = np.arange(len(weights)) * np.log(demand / servers)
    all_busy = np.logaddexp.accumulate(weights - slope) + slope  # from servers - 1 jobs on, each counts alike
    joined = np.full(len(weights), -np.inf)
    for jobs in range(servers):
        own = jobs * np.log(demand) - scipy.special.gammaln(jobs + 1)
        others = all_busy if jobs == servers - 1 else weights
        joined[jobs:] = np.logaddexp(joined[jobs:], own + others[: len(weights) - jobs])
    return joined
