"""The distributions of a station's wait and of its jobs, from that of the RBM's state there.

A job waits with Erlang's chance C, and then for a time in proportion to the state. The jobs beyond the
servers are the state in whole units, and with a server free the jobs are Poisson. All of this is exact
in a Jackson network. Elsewhere the proportion is corrected so that the mean wait is the predicted one.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.stats

from jaxrbm.distributions.laws import Law
from jaxrbm.distributions.quantiles import quantiles_of
from jaxrbm.distributions.quantity import Stages, mapped
from jaxrbm.errors import InputError, real
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.result import Result, derived
from jaxrbm.networks import flows, prediction
from jaxrbm.networks.flows import Marked
from jaxrbm.paths import noise
from jaxrbm.shapes import Document, PerStation, PyTree

if TYPE_CHECKING:
    from jaxrbm.networks.queues import Queues

_MEAN_RTOL = 0.03  # of the means from which a correction is read; it moves by a fraction of their error
_EXACT = "The station is that of a Jackson network, so this is exact for the real queue."
APPROXIMATE = (
    "The interval is for the Brownian model, scaled to the predicted mean wait. "
    "The real queue's distribution is only near it."
)


def _waiting(net: Queues, factors: PerStation) -> tuple[PerStation, PerStation]:
    """Each station's chance of a wait, and the wait then for each unit of the state."""
    load = np.asarray(net.utilization)
    chance = load * flows.several_servers(np.array(net.servers, float), load)
    return np.asarray(chance), np.asarray(flows.quotient(factors * net.wait_per_state, chance))


def _is_jackson(net: Queues) -> Marked:
    return np.asarray(prediction.exact_stations(net) & ~net.irregular()[1])


def _refuse_buffers(net: Queues) -> None:
    if getattr(net, "buffer", None) is not None:
        raise InputError("the distributions of waits and jobs are not modelled in a network with finite buffers")


def law_of(net: Queues, measure: str, station: int, seed: PyTree) -> Law:
    _refuse_buffers(net)
    factors, is_exact = np.ones(net.dim), _is_jackson(net)[station]
    if not prediction.exact_stations(net)[station]:
        others = np.where(np.arange(net.dim) == station, 0, np.inf)
        means = estimate(
            net.to_rbm(), rtol=_MEAN_RTOL, atol=others, seed=noise.fold(noise.host_seed(seed), 99), progress=False
        )
        factors = prediction.factors(net, np.asarray(net.waiting_time(means.value)))
    chance, scale = (float(x[station]) for x in _waiting(net, factors))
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
    poisson = scipy.stats.poisson.pmf(below, servers * load)
    return Law(chance, scale / unit, servers, True, below, (1 - chance) * poisson / poisson.sum(), note)


def served_within(net: Queues, factors: PerStation, time: float, options: Document) -> Result:
    """The share of the visits to each station that wait no longer than `time`."""
    _refuse_buffers(net)
    chance, scale = _waiting(net, factors)
    beyond = np.where(scale > 0, flows.quotient(real("within", time, at_least=0), scale), 0)
    atol = flows.quotient(options["rtol"] / 2, chance, np.inf)
    settings: Document = dict(options, rtol=0.0, atol=atol)
    late = estimate(net.to_rbm(), lambda y: y >= beyond, **settings)
    on_time = derived(late, value=1 - late.value, low=1 - late.high, high=1 - late.low)
    return _by_station(net, mapped(on_time, chance, 1 - chance), {"within": time})


def wait_percentile(net: Queues, factors: PerStation, percent: float, options: Document) -> Result:
    """The wait at each station that this percentage of its visits stay within."""
    _refuse_buffers(net)
    if not 0 < real("percentile", percent) < 100:
        raise InputError(f"percentile must be between 0 and 100, not {percent}")
    chance, scale = _waiting(net, factors)
    q = 1 - flows.quotient(1 - percent / 100, chance, np.inf)
    waits = (q > 0) & (scale > 0)
    # A percentile just above the share that never waits is near 0, where a relative tolerance has no end.
    atol = np.where(waits, flows.quotient(options["rtol"] * net.service_time / np.array(net.servers), scale), np.inf)
    stages = Stages(net, {name: value for name, value in options.items() if name != "rtol"})
    state = quantiles_of(stages, lambda y: y, np.where(waits, q, 0.5), 2 * options["rtol"], atol)
    numbers = {name: np.where(waits, getattr(state, name), 0) for name in ("value", "low", "high", "stderr", "bias")}
    return _by_station(net, mapped(derived(state, **numbers), scale, 0.0), {"percentile": percent})


def _by_station(net: Queues, result: Result, settings: Document) -> Result:
    notes = () if _is_jackson(net).all() else (APPROXIMATE,)
    return derived(result, axis="station", labels=net.names, notes=notes, settings=result.settings | settings)
