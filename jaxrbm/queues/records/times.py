"""The laws from which a simulation draws times. Each has a mean of 1, and is scaled to the mean that it needs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CONSTANT, EXPONENTIAL, GAMMA, LOGNORMAL, PHASES, OWN = range(6)

# Two moments do not fix a law, so a range spans these. Below an scv of 1 the last is a constant plus an exponential,
# and above it a mix of two exponentials that carry equal shares of the mean.
UNKNOWN = (GAMMA, LOGNORMAL, PHASES)

Sampler = Callable[[np.random.Generator, int], np.ndarray]  # gives so many independent times


class KnownLaw(NamedTuple):
    """A law that the user has named. It holds as long as the model has this `scv`.

    Attributes:
        sampler: draws from a law that is of no family but its `OWN`.
        has_atoms: whether some times have a chance above 0, so that events can coincide.
    """

    scv: float
    family: int
    sampler: Sampler | None = None
    has_atoms: bool = False

    @property
    def mimics_exponential(self) -> bool:
        """Whether the law has an scv of 1, and is not exponential."""
        return self.family not in (EXPONENTIAL, GAMMA) and math.isclose(self.scv, 1, rel_tol=1e-5)


# By "arrival" or "service", and the number of the station, or in a shop of the step.
KnownLaws = dict[tuple[str, int], KnownLaw]
