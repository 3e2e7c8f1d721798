"""The share of waits within a time, and a percentile of the wait, at every station."""

from __future__ import annotations

import numpy as np

from jaxrbm.distributions.closing_in import quantiles_of
from jaxrbm.distributions.quantity import Stages
from jaxrbm.errors import real
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.result import Result, derived
from jaxrbm.queues.models.queues import Queues
from jaxrbm.queues.theory import flows
from jaxrbm.queues.theory.laws import APPROXIMATE, is_jackson, require_law, waiting
from jaxrbm.shapes import Document, PerStation, Stored


def served_within(net: Queues, factors: PerStation, time: float, options: Stored) -> Result:
    """The share of the visits to each station that wait no longer than `time`."""
    require_law(net)
    chance, scale = waiting(net, factors)
    beyond = np.where(scale > 0, flows.quotient(real("within", time, at_least=0), scale), 0)
    atol = flows.quotient(options["rtol"] / 2, chance, np.inf)
    late = estimate(net.to_rbm(), lambda y: y >= beyond, **{**options, "rtol": 0.0, "atol": atol})
    return _by_station(net, late.mapped(lambda share: 1 - chance * share), {"within": time})


def wait_percentile(net: Queues, factors: PerStation, percent: float, options: Stored) -> Result:
    """The wait at each station that this percentage of its visits stay within."""
    require_law(net)
    chance, scale = waiting(net, factors)
    q = 1 - flows.quotient(1 - percent / 100, chance, np.inf)
    waits = (q > 0) & (scale > 0)
    # A percentile just above the share that never waits is near 0, where a relative tolerance has no end.
    atol = np.where(waits, flows.quotient(options["rtol"] * net.service_time / np.array(net.servers), scale), np.inf)
    stages = Stages(net, {name: value for name, value in options.items() if name != "rtol"})
    state = quantiles_of(stages, lambda y: y, np.where(waits, q, 0.5), 2 * options["rtol"], atol)
    return _by_station(net, state.mapped(lambda y: np.where(waits, scale * y, 0)), {"percentile": percent})


def _by_station(net: Queues, result: Result, settings: Document) -> Result:
    notes = () if is_jackson(net).all() else (APPROXIMATE,)
    return derived(result, axis="station", labels=net.names, notes=notes, settings=result.settings | settings)
