"""Seeded queues that are hard to simulate, each with the exact mean wait at one station.

The truths come from roots of transforms and from Markov chains, and share no code with the library.
"""

from typing import NamedTuple

import ciw
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import jaxrbm


class Case(NamedTuple):
    """A model, and the mean wait at one of its stations, which is infinite if the model is unstable."""

    model: object
    wait: float
    station: int = 0


def mixed_exponential_wait(gap_transform, rates, chances):
    """The mean wait of GI/G/1 whose service is a mix of exponentials. Its transform has a pole below each rate."""
    rates, chances = np.array(rates), np.array(chances)

    def excess(x):
        return gap_transform(x) * (chances * rates / (rates - x)).sum() - 1

    ends = np.append(0, np.sort(rates))
    lows = np.append(1e-7 * ends[1], ends[1:-1] * (1 + 1e-14))
    poles = [scipy.optimize.brentq(excess, low, high * (1 - 1e-14), xtol=1e-300) for low, high in zip(lows, ends[1:])]
    return (1 / np.array(poles)).sum() - (1 / rates).sum()


def with_failures(mtbf, mttr):
    """The rates and chances of the mix of two exponentials that an exponential service of mean 1 becomes."""
    rates = np.roots([1, -(1 + 1 / mtbf + 1 / mttr), 1 / mttr])
    slow = (1 + mttr / mtbf - 1 / rates[0]) / (1 / rates[1] - 1 / rates[0])
    return rates, [1 - slow, slow]


def stationary(shape, moves):
    """The stationary law of a chain on a grid of two counts. A move is its two changes and its rate at each state."""
    first, second = np.indices(shape)
    size = first.size
    generator = scipy.sparse.csr_array((size, size))
    for one, other, rate in moves:
        rate = rate + np.zeros(shape)
        is_made = (rate > 0) & (first + one < shape[0])
        origins = (first * shape[1] + second)[is_made]
        targets = origins + one * shape[1] + other
        generator += scipy.sparse.csr_array((rate[is_made], (targets, origins)), shape=(size, size))
    balance = (generator - scipy.sparse.diags_array(generator.sum(axis=0) + 1e-300)).tocsc()
    weights = np.append(1, scipy.sparse.linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray().ravel()))
    return (weights / weights.sum()).reshape(shape)


def pool_wait(rate, servers, places, long_time, failure_rate=0.0, long_share=0.0):
    """The mean wait at a pool with Poisson arrivals. The chain counts its jobs, and its servers that are held long."""
    shape = (servers + places + 1, servers + 1)
    jobs, held = np.indices(shape)
    is_state = held <= np.minimum(jobs, servers)
    working = np.minimum(jobs, servers) - held
    starts_long = long_share * (jobs < servers)
    next_is_long = long_share * (jobs > servers)
    ends_long = held / long_time
    moves = [(1, 0, rate * (1 - starts_long)), (1, 1, rate * starts_long)]
    moves += [(-1, 0, working * (1 - next_is_long)), (-1, 1, working * next_is_long), (0, 1, working * failure_rate)]
    if failure_rate:
        moves += [(0, -1, ends_long)]
    else:
        moves += [(-1, -1, ends_long * (1 - next_is_long)), (-1, 0, ends_long * next_is_long)]
    law = stationary(shape, [(one, other, rates * is_state) for one, other, rates in moves])
    return (law * np.maximum(jobs - servers, 0)).sum() / (rate * law[:-1].sum())


def blocked_line_wait(rate, second_rate, places, most_jobs):
    """The mean wait before a server of rate 1 that a second one blocks. A blocked job counts as the second's."""
    shape = (most_jobs, places + 3)
    first, second = np.indices(shape)
    is_blocked = second == places + 2
    law = stationary(shape, [(1, 0, rate), (-1, 1, (first > 0) & ~is_blocked), (0, -1, second_rate * (second > 0))])
    return (law * np.where(is_blocked, first, np.maximum(first - 1, 0))).sum() / rate


def _log_uniform(random, low, high):
    return low * (high / low) ** random.random()


def _rare_and_long(random, longest):
    """A mean time, and how often it comes for each job, so that it adds 0.05 to 50 to the mean square of a service."""
    time = _log_uniform(random, 100, longest)
    return time, min(_log_uniform(random, 0.05, 50) / (2 * time**2), 0.05 / time)


def rare_failures(random, number):
    """Appointments at one machine, or Poisson arrivals at a pool, with or without a limit on its buffer."""
    load = random.uniform(0.4, 0.85)
    if number % 3 == 0:
        mttr, rate = _rare_and_long(random, 3e4)
        wait = mixed_exponential_wait(lambda x: np.exp(-x / load), *with_failures(1 / rate, mttr))
        return Case(jaxrbm.Network(load, 1.0, arrival_scv=0, mtbf=1 / rate, mttr=mttr), wait)
    mttr, rate = _rare_and_long(random, 3000)
    servers = int(random.integers(1 + number % 3 // 2, 5))
    places = int(random.choice([5, 30, 200])) if number % 3 == 1 else None
    model = jaxrbm.Network(load * servers, 1.0, servers=servers, buffer=places, mtbf=1 / rate, mttr=mttr)
    return Case(model, pool_wait(load * servers, servers, places or int(20 * mttr), mttr, failure_rate=rate))


def rare_products(random, number):
    """Appointments of which a few take a long route, or a rare long product at a pool."""
    load = random.uniform(0.4, 0.85)
    time, share = _rare_and_long(random, 3000 if number % 2 else 3e4)
    short, long = ({"station": "mill", "mean_service_time": mean} for mean in (1.0, time))
    if number % 2:
        servers = int(random.integers(2, 5))
        products = [
            {"name": name, "arrival_rate": load * servers * part, "steps": [step]}
            for name, part, step in (("common", 1 - share, short), ("rare", share, long))
        ]
        shop = jaxrbm.Shop([{"name": "mill", "servers": servers}], products)
        return Case(shop, pool_wait(load * servers, servers, int(20 * time), time, long_share=share))
    door = {"station": "door", "mean_service_time": 0, "routes": {"short": 1 - share, "long": share}}
    steps = [door, short | {"name": "short", "routes": "exit"}, long | {"name": "long"}]
    product = {"name": "part", "arrival_rate": load, "arrival_scv": 0, "steps": steps}
    wait = mixed_exponential_wait(lambda x: np.exp(-x / load), [1, 1 / time], [1 - share, share])
    return Case(jaxrbm.Shop(["mill", {"name": "door", "servers": np.inf}], [product]), wait)


def near_capacity(random, number):
    """A line whose first station is blocked, at 0.98 to 1.02 of its true capacity."""
    load = 0.98 + 0.04 * (number % 15 + 0.25) / 15
    second_rate = _log_uniform(random, 0.4, 1.1)
    places = int(random.choice([0, 1, 3, 10]))
    saturated = (1 / second_rate) ** np.arange(places + 3)
    rate = load * (1 - saturated[-1] / saturated.sum())
    wait = blocked_line_wait(rate, second_rate, places, int(40 / (1 - load))) if load < 1 else np.inf
    return Case(jaxrbm.Network([rate, 0], [1, 1 / second_rate], [[0, 1], [0, 0]], buffer=[np.inf, places]), wait)


def _from_ciw(gaps, service, **options):
    laws = {"arrival_distributions": [gaps], "service_distributions": [service]}
    return jaxrbm.Network.from_ciw(ciw.create_network(**laws, number_of_servers=[1], **options))


def heavy_tails(random, number):
    """Lognormal gaps; lognormal or Weibull services before a buffer that never fills; or a nearly Pareto service."""
    load = random.uniform(0.3, 0.8)
    sigma = random.uniform(1.2, 2.6)
    if number % 4 == 0:
        mean_log = -np.log(load) - sigma**2 / 2
        z = np.linspace(-12, 12, 20_001)
        gaps, weights = np.exp(mean_log + sigma * z), scipy.stats.norm.pdf(z) * (z[1] - z[0])
        wait = mixed_exponential_wait(lambda x: 1 + weights @ np.expm1(-x * gaps), [1.0], [1.0])
        return Case(_from_ciw(ciw.dists.Lognormal(mean_log, sigma), ciw.dists.Exponential(1)), wait)
    if number % 4 == 1:
        means = 8.0 ** np.arange(5)
        chances = means ** -random.uniform(1.8, 2.6)
        chances /= chances.sum()
        gap = chances @ means / load
        service = ciw.dists.MixtureDistribution([ciw.dists.Exponential(1 / mean) for mean in means], list(chances))
        wait = mixed_exponential_wait(lambda x: np.exp(-x * gap), 1 / means, chances)
        return Case(_from_ciw(ciw.dists.Deterministic(gap), service), wait)
    if number % 4 == 2:
        service, law = ciw.dists.Lognormal(0, sigma), scipy.stats.lognorm(sigma)
    else:
        shape = random.uniform(0.15, 0.4)
        service, law = ciw.dists.Weibull(1, shape), scipy.stats.weibull_min(shape)
    rate = load / law.mean()
    model = _from_ciw(ciw.dists.Exponential(rate), service, queue_capacities=[10**9])
    return Case(model, rate * law.moment(2) / (2 * (1 - load)))


KINDS = {
    "rare long failures": rare_failures,
    "rare long products": rare_products,
    "0.98 to 1.02 of the true capacity": near_capacity,
    "heavy tails": heavy_tails,
}


def hard_case(kind, number):
    return KINDS[kind](np.random.default_rng([5, list(KINDS).index(kind), number]), number)
