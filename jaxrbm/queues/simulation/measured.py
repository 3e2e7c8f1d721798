"""The counts of all replications after their warm-up, and the half-widths that their spread gives."""

import dataclasses
import functools

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.queues.simulation.draws import FACTORS
from jaxrbm.queues.simulation.layout import Layout
from jaxrbm.queues.simulation.replication import Counts
from jaxrbm.queues.theory.flows import quotient

ByReplication = Float[np.ndarray, "replications ..."]

# Taguchi's array: each of four factors takes each of three families equally often beside each family of any other.
FAMILIES = np.array([(a, b, (a + b) % 3, (a + 2 * b) % 3) for a in range(3) for b in range(3)] * 2)
REPLICATIONS = len(FAMILIES)
# Each part of a run is as long as all before it. The last three are measured, so the warm-up is the first eighth.
MEASURED_PARTS = 3
WARM_UP = 2.0**-MEASURED_PARTS

_RESIDUAL_FREEDOM = REPLICATIONS - 1 - 2 * FACTORS
_LAWS_REACH = 1.65  # deviations between the families


def spread(values: ByReplication) -> tuple[np.ndarray, np.ndarray]:
    """The half-width of the mean from sampling alone, and with the unknown laws, by an analysis of variance."""
    centred = values - values.mean(axis=0)
    effects = np.array([[centred[factor == n].mean(axis=0) for n in range(3)] for factor in FAMILIES.T])
    residuals = centred - sum(effect[factor] for effect, factor in zip(effects, FAMILIES.T))
    variance = (residuals**2).sum(axis=0) / _RESIDUAL_FREEDOM / len(values)
    between_laws = np.maximum((effects**2).mean(axis=1) - 2 * variance, 0).sum(axis=0)
    student = scipy.special.stdtrit(_RESIDUAL_FREEDOM, 0.95)
    return student * np.sqrt(variance), np.sqrt(student**2 * variance + _LAWS_REACH**2 * between_laws)


def by_visit(total: ByReplication, visits: ByReplication, otherwise: float = 0.0) -> ByReplication:
    """Replications whose mean is that over all visits, however few one of them has."""
    mean = quotient(total.sum(axis=0), visits.sum(axis=0), otherwise)
    return np.asarray(mean + quotient(total - mean * visits, visits.mean(axis=0)))


@dataclasses.dataclass(frozen=True)
class Measured:
    """What the replications counted.

    Attributes:
        parts: the counts of each replication, in each of the `MEASURED_PARTS`.
        horizon: the time for which each replication ran, its warm-up included.
    """

    layout: Layout
    parts: list[list[Counts]]
    horizon: float

    @property
    def length(self) -> float:
        """The time for which one replication was measured."""
        return self.horizon * (1 - WARM_UP)

    @property
    def events(self) -> int:
        """The budget of events that gives this horizon."""
        return round(REPLICATIONS * self.horizon * self.layout.event_rate)

    def in_part(self, part: int, count: str) -> ByReplication:
        """A field of `Counts`, in one part."""
        return np.array([getattr(counts, count) for counts in self.parts[part]])

    def total(self, count: str) -> ByReplication:
        """A field of `Counts`, summed over the parts."""
        return np.asarray(sum(self.in_part(part, count) for part in range(MEASURED_PARTS)))

    def at_stations(self, count: str) -> ByReplication:
        """A field of `Counts` that is by class, summed over the parts and over each station's classes."""
        return self.layout.by_station(self.total(count).T).T

    @functools.cached_property
    def visits(self) -> ByReplication:
        return self.at_stations("starts")

    @functools.cached_property
    def waits(self) -> ByReplication:
        """Each station's mean wait."""
        return by_visit(self.at_stations("waited"), self.visits)
