"""An open network of first-come-first-served queues with one class of job."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.matrices import Sparse
from jaxrbm.model.rbm import RBM, Frozen
from jaxrbm.networks import brownian, inputs
from jaxrbm.networks.from_ciw import ciw_arguments

_MOST_LOAD = 1 - 1e-6


class Network(Frozen):
    """Stations, arrivals, service times and routes. It is a pytree, and can stand wherever an `RBM` can.

    Each argument but `routing` and `names` is a number for all stations, a list, or a dict by name.

    Args:
        arrival_rate: jobs that arrive from outside in a unit of time.
        mean_service_time: of one job at one server, in the same unit.
        routing: `routing[i][j]` is the chance that a job goes from i to j; the rest leaves. A matrix,
            a SciPy sparse matrix, or a dict such as `{"cut": {"paint": 0.9}}`. None means no routes.
        arrival_scv, service_scv: squared coefficients of variation: 1 if exponential, 0 if constant.
        servers: identical servers that share the station's queue.
        names: by default the keys of `mean_service_time`, or "1", "2", ...

    >>> line = Network({"cut": 1.0}, {"cut": 0.5, "paint": 0.8}, {"cut": {"paint": 1.0}})
    >>> line.utilization
    array([0.5, 0.8])
    """

    _fields = ("arrival_rate", "mean_service_time", "routing", "arrival_scv", "service_scv")
    _static = ("servers", "names")
    arrival_rate: Any
    mean_service_time: Any
    routing: Any
    arrival_scv: Any
    service_scv: Any
    servers: tuple[int, ...]
    names: tuple[str, ...]

    def __init__(
        self,
        arrival_rate: Any,
        mean_service_time: Any,
        routing: Any = None,
        arrival_scv: Any = 1,
        service_scv: Any = 1,
        servers: Any = 1,
        names: Any = None,
    ):
        given = dict(
            zip(
                (*self._fields, "servers"),
                (arrival_rate, mean_service_time, routing, arrival_scv, service_scv, servers),
            )
        )
        names = inputs.station_names(names, given)
        if is_traced(servers):
            raise InputError("servers is a count, which has no derivative; vary mean_service_time instead")
        defaults = {
            "arrival_rate": 0.0,
            "mean_service_time": None,
            "arrival_scv": 1.0,
            "service_scv": 1.0,
            "servers": 1.0,
        }
        parts = {field: inputs.per_station(field, given[field], names, default) for field, default in defaults.items()}
        parts["servers"] = tuple(parts["servers"].astype(int).tolist())
        vars(self).update(parts, routing=inputs.routing_matrix(routing, names), names=names)
        if not is_traced(self):
            self._check()

    @classmethod
    def from_ciw(cls, network: Any, names: Any = None) -> Network:
        """The network that `ciw.create_network` made. What this model lacks is refused by name."""
        return cls(**ciw_arguments(network), names=names)

    def _check(self) -> None:
        inputs.check_routes(self.routing, self.names)
        if not np.any(self.arrival_rate):
            raise InputError("no job enters the network: every station's arrival_rate is 0")
        loads = self.utilization
        i = int(np.argmax(loads))
        if loads[i] > _MOST_LOAD:
            others = [f'"{self.names[j]}"' for j in np.flatnonzero(loads > _MOST_LOAD) if j != i]
            raise InputError(
                f'station "{self.names[i]}" is overloaded: work arrives at {self.throughput[i]:.5g} a unit of time and '
                f"it can serve {self.capacity[i]:.5g}, a utilisation of {100 * loads[i]:.5g}%, which is "
                f"{100 * max(loads[i] - 1, 0):.3g}% over. Add a server, or lower its mean service time below "
                f"{self.servers[i] / self.throughput[i]:.5g}."
                + (f" Also overloaded: {', '.join(others[:5])}." if others else "")
            )

    @property
    def dim(self) -> int:
        """The number of stations."""
        return len(self.names)

    @property
    def throughput(self) -> Any:
        """Visits to each station in a unit of time."""
        return brownian.throughput(self.arrival_rate, self.routing) if is_traced(self) else self._throughput

    @functools.cached_property
    def _throughput(self) -> np.ndarray:
        return brownian.throughput(self.arrival_rate, self.routing)

    @property
    def capacity(self) -> Any:
        """Jobs that each station can serve in a unit of time."""
        return np.array(self.servers, float) / self.mean_service_time

    @property
    def utilization(self) -> Any:
        return self.throughput / self.capacity

    def to_rbm(self) -> RBM:
        """The Brownian model, in which Y_i counts jobs. A large sparse network gives a sparse model."""
        return self._build() if is_traced(self) else self._rbm

    @functools.cached_property
    def _rbm(self) -> RBM:
        return self.replace()._build()  # a network that JAX rebuilt from leaves is neither checked nor in float64

    def _build(self) -> RBM:
        sparse = isinstance(self.routing, Sparse) and self.dim > inputs.DENSE
        return RBM(**(brownian.sparse_model if sparse else brownian.dense_model)(self))

    def variance_along(self, x: Any) -> Any:
        return brownian.variance_along(self, x)

    def waiting_time(self, y: Any) -> Any:
        """Each station's mean wait before service, given the RBM's means. It is linear, so it serves as f."""
        return y * (brownian.several_servers(np.array(self.servers, float), self.utilization) / self.capacity)

    def number_in_system(self, y: Any) -> Any:
        """Jobs waiting or in service at each station, given the RBM's means."""
        return (self.waiting_time(y) + self.mean_service_time) * self.throughput

    def sojourn_time(self, y: Any) -> Any:
        """A job's time through the whole network, given the RBM's means."""
        return (self.number_in_system(y) / self.arrival_rate.sum(keepdims=True)).sum()

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.names[:6])) + (", ..." if self.dim > 6 else "")
        return f"<Network of {self.dim} stations: {shown}>"
