"""How a real measure of a station, its wait or its jobs, follows from the RBM's state there."""

import dataclasses

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, " points"]

_SURE = -1.0  # a threshold that every state is above


@dataclasses.dataclass(frozen=True)
class Law:
    """With probability `chance` the measure is `offset + scale * Y`, rounded down if it is a `count`.

    Otherwise it is one of the `atoms`, which are no higher than `offset`, with these `masses`.
    `note` says how far the law can be trusted.
    """

    chance: float
    scale: float
    offset: float
    count: bool
    atoms: Points
    masses: Points
    note: str

    def state_beyond(self, t: Points, closed: bool = False) -> Points:
        """The state above which the measure is above t, or with `closed` at least t."""
        least = (np.ceil(t) if closed else np.floor(t) + 1) if self.count else t
        state = (least - self.offset) / self.scale
        return np.where(state > 0, state, _SURE)

    def atoms_beyond(self, t: Points, closed: bool = False) -> Points:
        """The mass of the atoms above t, or with `closed` at t or above."""
        return np.asarray((self.atoms >= t[..., None] if closed else self.atoms > t[..., None]) @ self.masses)

    def state_chance(self, q: Points) -> Points:
        """Which quantile of the state gives the measure's quantile q. It is not positive where an atom does."""
        return np.asarray(1 - (1 - q) / self.chance)

    def quantile(self, q: Points, state: Points) -> Points:
        """The measure's quantiles, from those of the state."""
        measure = self.offset + (np.floor(self.scale * state) if self.count else self.scale * state)
        atom = self.atoms[np.minimum(np.searchsorted(np.cumsum(self.masses), q), len(self.atoms) - 1)]
        return np.where(self.state_chance(q) > 0, measure, atom)
