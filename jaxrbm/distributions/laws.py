"""How a real measure of a station, its wait or its jobs, follows from the RBM's state there."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxrbm.execution.stops import Cause, Stop

Points = Float[np.ndarray, " points"]

TOO_DOUBTFUL = Stop(Cause.INACCURATE, "the simulation's budget and the unknown laws leave a wider range")

_SURE = -1.0  # a threshold that every state is above


@dataclasses.dataclass(frozen=True)
class Law:
    """With probability `chance` the measure is `offset + scale * Y`, rounded down if it is a `count`.

    Otherwise it is one of the `atoms`, which are no higher than `offset`, with these `masses`.
    `note` says how far the law can be trusted. If the masses are estimates, `doubts` has the half-width of
    the mass above each atom.
    """

    chance: float
    scale: float
    offset: float
    count: bool
    atoms: Points
    masses: Points
    note: str
    doubts: Points | None = None

    def state_beyond(self, t: Points, closed: bool = False) -> Points:
        """The state above which the measure is above t, or with `closed` at least t."""
        least = (np.ceil(t) if closed else np.floor(t) + 1) if self.count else t
        state = (least - self.offset) / self.scale
        return np.where(state > 0, state, _SURE)

    def atoms_beyond(self, t: Points, closed: bool = False) -> Points:
        """The mass of the atoms above t, or with `closed` at t or above."""
        return np.asarray((self.atoms >= t[..., None] if closed else self.atoms > t[..., None]) @ self.masses)

    def doubt_at(self, t: Points, closed: bool = False) -> Points:
        """The half-width of `atoms_beyond`."""
        place = np.searchsorted(self.atoms, t, side="left" if closed else "right")
        return np.append(0, np.zeros(len(self.atoms)) if self.doubts is None else self.doubts)[place]

    def state_chance(self, q: Points) -> Points:
        """Which quantile of the state gives the measure's quantile q. It is not positive where an atom does."""
        return np.asarray(1 - (1 - q) / self.chance if self.chance else 0 * q)

    def quantile(self, q: Points, state: Points, side: int = 0) -> Points:
        """The measure's quantiles, from those of the state. A `side` of -1 or 1 gives the ends that `doubts` allow."""
        measure = self.offset + (np.floor(self.scale * state) if self.count else self.scale * state)
        below = np.maximum.accumulate(np.cumsum(self.masses) - side * (0 if self.doubts is None else self.doubts))
        atom = self.atoms[np.minimum(np.searchsorted(below, q), len(self.atoms) - 1)]
        return np.where(self.state_chance(q) > 0, measure, atom)
