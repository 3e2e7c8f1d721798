"""The distributions of a station's wait and of its jobs, from that of the RBM's state there.

A job waits with Erlang's chance C, and then for a time in proportion to the state. The jobs beyond the
servers are the state in whole units, and with a server free the jobs are Poisson. All of this is exact
in a Jackson network. Elsewhere the proportion is corrected so that the mean wait is the predicted one.
"""

import math

import numpy as np
import scipy

from jaxrbm.distributions.laws import Law
from jaxrbm.errors import InputError
from jaxrbm.estimators.estimate import estimate
from jaxrbm.paths import noise
from jaxrbm.queues.theory import flows, prediction
from jaxrbm.queues.theory.flows import Marked
from jaxrbm.queues.theory.traffic import Stations
from jaxrbm.shapes import PerStation

_MEAN_RTOL = 0.03  # of the means from which a correction is read; it moves by a fraction of their error
_EXACT = "The station is that of a Jackson network, so this is exact for the real queue."
APPROXIMATE = (
    "The interval is for the Brownian model, scaled to the predicted mean wait. "
    "The real queue's distribution is only near it."
)


def waiting(net: Stations, factors: PerStation) -> tuple[PerStation, PerStation]:
    """Each station's chance of a wait, and the wait then for each unit of the state."""
    chance = net.chance_of_wait
    return np.asarray(chance), np.asarray(flows.quotient(factors * net.wait_per_state, chance))


def is_jackson(net: Stations) -> Marked:
    return np.asarray(prediction.exact_stations(net) & ~net.irregular()[1])


def require_law(net: Stations) -> None:
    """Refuse a network whose waits have no law that follows from the RBM's."""
    net.refuse_unless_in_order("the distribution of a wait or of a number of jobs")
    if net.buffer is not None:
        raise InputError("the distributions of waits and jobs are not modelled in a network with finite buffers")


def law_of(net: Stations, measure: str, station: int, seed: noise.SeedLike) -> Law:
    require_law(net)
    factors, is_exact = np.ones(net.dim), is_jackson(net)[station]
    if not prediction.exact_stations(net)[station]:
        others = np.where(np.arange(net.dim) == station, 0, np.inf)
        means = estimate(
            net.to_rbm(), rtol=_MEAN_RTOL, atol=others, seed=noise.fold(noise.host_seed(seed), 99), progress=False
        )
        factors = prediction.factors(net, np.asarray(net.waiting_time(means.value)))
    chance, scale = (float(x[station]) for x in waiting(net, factors))
    if not chance * scale > 0:
        raise InputError(
            f'no job ever waits at station "{net.names[station]}", so its measures do not follow from the model'
        )
    note = _EXACT if is_exact else APPROXIMATE
    if measure == "waiting_time":
        return Law(chance, scale, 0.0, False, np.zeros(1), np.array([1 - chance]), note)
    servers, load = net.servers[station], float(net.utilization[station])
    # An exponential wait of rate c (1 - rho) is longer than k units with chance rho^k, if this is the unit.
    unit = -math.log(load) / (1 - load) / float(net.capacity[station])
    below = np.arange(servers)
    poisson = scipy.special.softmax(below * math.log(servers * load) - scipy.special.gammaln(below + 1))
    return Law(chance, scale / unit, servers, True, below, (1 - chance) * poisson, note)
