"""The laws from which a simulation draws times. Each has a mean of 1, and is scaled to the mean that it needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CONSTANT, EXPONENTIAL, GAMMA, LOGNORMAL, PHASES, TABLE = range(6)

# Two moments do not fix a law, so a range spans these. Below an scv of 1 the last is a constant plus an exponential,
# and above it a mix of two exponentials that carry equal shares of the mean.
UNKNOWN = (GAMMA, LOGNORMAL, PHASES)


class KnownLaw(NamedTuple):
    """A law that the user has named. It holds as long as the model has this `scv`. A table is made by `draws`."""

    scv: float
    family: int
    draws: Callable[[], np.ndarray] | None = None


# By "arrival" or "service", and the number of the station, or in a shop of the step.
KnownLaws = dict[tuple[str, int], KnownLaw]
