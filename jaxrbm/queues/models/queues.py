"""What a `Network` and a `Shop` share: how they are made, checked and stored."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np

from jaxrbm.distributions.laws import Law
from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.frozen import Frozen
from jaxrbm.model.matrices import Dense
from jaxrbm.model.rbm import RBM
from jaxrbm.paths.noise import SeedLike
from jaxrbm.queues.building.from_ciw import ciw_arguments
from jaxrbm.queues.models import unreached
from jaxrbm.queues.records.steps import Lever
from jaxrbm.queues.simulation.occupancy import occupancy_law
from jaxrbm.queues.simulation.replications import budget_of, simulated
from jaxrbm.queues.theory.flows import Marked, Vector
from jaxrbm.queues.theory.laws import law_of
from jaxrbm.queues.theory.prediction import predicted_waits
from jaxrbm.queues.theory.traffic import Stations
from jaxrbm.reading import doubts, slips
from jaxrbm.reading.extra_columns import Ignored
from jaxrbm.reading.layouts import grid_of_frame, model_arguments
from jaxrbm.reading.records import STATION_DEFAULTS
from jaxrbm.report.ranges import Range
from jaxrbm.shapes import Stored

MOST_LOAD = 1 - 1e-6


def _excess(load: float) -> str:
    """The words for a load that is too high."""
    if abs(load - 1) < 1e-12:  # what is left is round-off
        return "a utilisation of exactly 100%, at which a queue never settles"
    if load < 1:
        return f"a utilisation of {100 * load:.13g}%, which is too near 100% for its queue to settle"
    digits = 13 if load < 1.0001 else 5
    return f"a utilisation of {100 * load:.{digits}g}%, which is {100 * (load - 1):.3g}% over"


class Queues(Stations, Frozen):
    """Stations with a Brownian model, made from a user's input.

    Attributes:
        notes: what a reader of any result for this model should know.
    """

    has_products: ClassVar[bool]
    state_note: ClassVar[str]
    notes: tuple[str, ...] = ()

    @staticmethod
    def from_arguments(arguments: Stored) -> Queues:
        """The shop or the network that these arguments are for."""
        kinds = {kind.has_products: kind for kind in reversed(Queues.__subclasses__())}
        return kinds["products" in arguments](**arguments)

    @classmethod
    def from_ciw(cls, network: object, names: object = None) -> Queues:
        """The `Network` that `ciw.create_network` made, or with several classes the `Shop`."""
        arguments, laws = ciw_arguments(network, names)
        model = cls.from_arguments(arguments)
        vars(model)["laws"] = laws
        return model

    @classmethod
    def _from_table(cls, frame: object, routing: object = None, ignore: Ignored = None) -> Queues:
        with doubts.collected():
            arguments: Stored = model_arguments([grid_of_frame(frame)], ignore)
            if routing is None:
                return cls.from_arguments(arguments)
            if "products" in arguments or any(arguments["routing"].values()):
                raise InputError("the table has routes of its own, so routing= cannot be given too")
            return cls.from_arguments({**arguments, "routing": routing})

    @contextlib.contextmanager
    def _keeping_doubts(self) -> Iterator[None]:
        """Around the making of a model: warn if it is probably not the one meant, and keep each warning as a note."""
        with doubts.collected(doubts.warn_once) as found:
            yield
            if not is_traced(self):
                slips.doubt_lists(self.names, self.servers)
                for note in unreached.unreached_notes(self):
                    doubts.doubt(note)
        vars(self)["notes"] = tuple(found)

    def _inherit_notes(self, notes: tuple[str, ...]) -> None:
        """Take the notes of the model that this was made from, with no new warning.

        Which stations jobs reach may have changed, so that note is written anew.
        """
        kept = tuple(note for note in notes if not note.startswith(unreached.OPENING))
        vars(self)["notes"] = kept if is_traced(self) else kept + unreached.unreached_notes(self)

    def _numbers(self, field: str) -> Dense:
        """A field as an array, in whatever form `_store` keeps it."""
        kept: Dense | None = np.array(self.servers, float) if field == "servers" else getattr(self, field)
        return np.full(self.dim, STATION_DEFAULTS[field]) if kept is None else kept

    def _store(self, fields: Mapping[str, Dense]) -> None:
        """Keep read-only copies. Breakdowns and buffers that no station has become None, so they cost nothing."""
        for name, value in fields.items():
            vars(self)[name] = own = value if is_traced(value) else np.array(value, float)
            if isinstance(own, np.ndarray):
                own.flags.writeable = False
        if is_traced(fields["servers"]):
            raise InputError("servers is a count, which has no derivative; vary mean_service_time instead")
        vars(self)["servers"] = tuple(n if math.isinf(n) else int(n) for n in np.asarray(fields["servers"]).tolist())
        for group in (("mtbf", "mttr"), ("buffer",)):
            known = [name for name in group if name in fields and not is_traced(fields[name])]
            if len(known) == len(group) and all(np.all(fields[name] == STATION_DEFAULTS[name]) for name in group):
                vars(self).update(dict.fromkeys(group))

    def _check(self) -> None:
        if not is_traced(self):
            exempt = self._check_layout()
            self._check_breakdowns()
            with np.errstate(over="ignore", invalid="ignore"):
                if self.population is None:
                    self._check_loads(exempt)
            self._check_order()

    def _check_layout(self) -> Marked | bool:
        """Refuse routes that make no sense. Returns the stations that may be offered more than they can serve."""
        raise NotImplementedError

    def _check_order(self) -> None:
        """Refuse an order of service that makes the queues grow although no station is overloaded."""

    @property
    def state_names(self) -> tuple[str, ...]:
        """The station of each coordinate of the Brownian model."""
        return self.names

    def levers(self) -> list[Lever]:
        """The numbers whose effect `sensitivity` ranks."""
        raise NotImplementedError

    def raised(self, factors: dict[str, Dense]) -> Queues:
        """The model with each lever's field multiplied by these factors."""
        raise NotImplementedError

    def with_service_time(self, service_time: Vector) -> Queues:
        """The model with each station's work scaled so that a visit takes this long."""
        raise NotImplementedError

    def _build(self) -> RBM:
        raise NotImplementedError

    def to_rbm(self) -> RBM:
        """The Brownian model."""
        return self._build() if is_traced(self) else self._rbm

    @functools.cached_property
    def _rbm(self) -> RBM:
        return self.replace()._build()  # a model that JAX rebuilt from leaves is neither checked nor in float64

    def predicted_sojourn_time(self, means: Vector) -> Dense:
        """The time through the real queues, given the RBM's means. It is not linear: use it as an `objective`."""
        return self.time_through(predicted_waits(self, self.waiting_time(means)))

    def law(self, measure: str, station: int, seed: SeedLike) -> Law:
        """How a real measure of one station follows from the RBM's state there."""
        if math.isinf(self.servers[station]) and measure == "number_in_system":
            return occupancy_law(self, station, seed)
        return law_of(self, measure, station, seed)

    def simulated_time(self, simulate: bool | float, seed: SeedLike) -> Range | None:
        """The time through the real queues by their simulation, if that settles within the budget."""
        found = simulated(self, budget_of(simulate), 0.01, seed) if simulate else None
        return found.sojourn_time() if found and found.settled.all() else None

    def _check_breakdowns(self) -> None:
        if self.mtbf is None or self.mttr is None:
            return
        if (i := first_fault((np.asarray(self.mtbf) > 0) != (np.asarray(self.mttr) > 0))) is not None:
            given, lacking = ("mtbf", "mttr") if self.mtbf[i] > 0 else ("mttr", "a finite mtbf")
            raise InputError(f'station "{self.names[i]}" has {given}, and breakdowns need {lacking} above 0 too')

    def _check_loads(self, exempt: Marked | bool) -> None:
        """Refuse a model that nothing enters, or with an overloaded station other than those `exempt`."""
        if not np.any(self.arrival_rate):
            raise InputError("no job enters the network: every arrival_rate is 0")
        loads = np.where(exempt, 0, self.utilization)
        i = int(np.argmax(loads))
        if not loads[i] <= MOST_LOAD:
            others = [f'"{self.names[j]}"' for j in np.flatnonzero(loads > MOST_LOAD) if j != i]
            per = f"per {self.time_unit}" if self.time_unit else "a unit of time"
            longest = np.asarray(self.work_time)[i] / loads[i]
            raise InputError(
                f'station "{self.names[i]}" is overloaded: work arrives at {self.throughput[i]:.5g} {per} and '
                f"it can serve {self.capacity[i]:.5g}, {_excess(loads[i])}. "
                "Add a server, or lower its mean service time below "
                f"{longest:.5g}." + (f" Also overloaded: {', '.join(others[:5])}." if others else "")
            )

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.names[:6])) + (", ..." if self.dim > 6 else "")
        return f"<{type(self).__name__} of {self.dim} stations: {shown}>"
