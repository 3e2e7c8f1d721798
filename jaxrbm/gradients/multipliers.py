"""Constraints on the means, which a search keeps by an augmented Lagrangian.

Each step follows the gradient of the objective plus weighted constraints. A weight is its constraint's multiplier plus
a penalty on the present excess, and the multiplier moves toward that weight. The search aims a little inside each
limit, so that neither its own noise and bias nor the final estimate's noise puts it outside.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.arithmetic import ratio
from jaxrbm.shapes import Document, Stored

PerConstraint = Float[np.ndarray, " constraints"]

_PENALTY = 1.0  # the share of its multiplier by which a weight rises for an excess of one scale
_LEARNING = 0.3  # the share of the way to its weight that a multiplier moves, at first
_LEAST_PRICE = 0.03  # of a first guess, from which the penalty goes even where the multiplier is 0
_MOST_PRICE = 1e6  # times that guess. A constraint that cannot be met would take its multiplier to infinity
_FAR = 4.0  # standard errors of one step
_RAISE = 1.5  # the factor on a weight, for the next multiplier
_MEMORY = 0.8  # of the mean square of the excess
_NOISES_IN_A_SCALE = 4
_ERRORS_IN_TOLERANCE = 2.3  # standard errors of the final estimate
_LEAST_MARGIN = 0.6  # tolerances, which a search must have kept before it stops
_MOST_MARGIN = 3.0  # tolerances


class Reading(NamedTuple):
    """The constraints as one step sees them.

    Attributes:
        value: of each, which should be at most 0.
        size: of its terms.
        noise: the standard error of the value.
        allowed: the half-width that the final estimate may have.
        asked: the half-width that the user's tolerance allows, which may be more.
        bias: a bound on that of the value.
        stake: what the objective would change by if the parameters and the means doubled.
    """

    value: PerConstraint
    size: PerConstraint
    noise: PerConstraint
    allowed: PerConstraint
    asked: PerConstraint
    bias: PerConstraint
    stake: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Multipliers:
    """What a search has learned of its constraints.

    Attributes:
        prices: the multipliers.
        squares: the recent mean square of each constraint's distance from where the search aims.
        last, least: that distance at the last step, and the least so far. It is negative inside the aim.
        margins: how far inside each limit it aims.
        reading: that of the last step.
        values, weights: those of the steps so far that are averaged at the end of a round.
    """

    prices: PerConstraint
    squares: PerConstraint
    last: PerConstraint
    least: PerConstraint
    margins: PerConstraint
    reading: Reading
    values: tuple[PerConstraint, ...] = ()
    weights: tuple[PerConstraint, ...] = ()

    @classmethod
    def first(cls, reading: Reading) -> "Multipliers":
        """Multipliers of 0, before any step."""
        zeros = np.zeros_like(reading.value)
        value = reading.value
        return cls(prices=zeros, squares=value**2, last=value, least=value, margins=zeros, reading=reading)

    def weights_for(self, reading: Reading) -> PerConstraint:
        """The weight of each constraint in the gradient of a step."""
        guess = ratio(np.full_like(reading.size, reading.stake or 1.0), len(reading.size) * reading.size)
        scale = np.minimum(reading.size, _NOISES_IN_A_SCALE * np.sqrt(self.squares))
        excess = np.clip(ratio(reading.value + self.margins, scale), -2, 2)
        weights = self.prices + _PENALTY * (self.prices + _LEAST_PRICE * guess) * excess
        return np.asarray(np.clip(weights, 0, _MOST_PRICE * guess))

    def after(self, reading: Reading, pace: float, window: int, is_averaged: bool) -> "Multipliers":
        """The multipliers after a step. `pace` is that of the moves. A round's last `window` steps are averaged."""
        weights = self.weights_for(reading)
        excess = reading.value + self.margins
        squares = _MEMORY * self.squares + (1 - _MEMORY) * excess**2
        errors = np.hypot(np.sqrt(squares / window), reading.allowed / _ERRORS_IN_TOLERANCE)
        luck = 2.2 + 0.55 * math.sqrt(2 * math.log(len(weights)))  # standard errors, in the unluckiest of them
        margins = np.minimum(luck * errors + reading.bias, _MOST_MARGIN * reading.allowed)
        return Multipliers(
            prices=self._prices_after(excess, reading.noise, weights, pace),
            last=excess,
            least=np.minimum(self.least, excess),
            squares=squares,
            margins=_MEMORY * self.margins + (1 - _MEMORY) * margins,
            reading=reading,
            values=(*self.values, reading.value) if is_averaged else (),
            weights=(*self.weights, weights) if is_averaged else (),
        )

    def _prices_after(
        self, excess: PerConstraint, noise: PerConstraint, weights: PerConstraint, pace: float
    ) -> PerConstraint:
        """Each multiplier moves toward its weight, unless the search is far outside a limit that it has never kept.

        There it stays while the search comes nearer, and is raised fast while the constraint is broken more and more.
        """
        usual = self.prices + _LEARNING * math.sqrt(pace) * (weights - self.prices)
        is_far = (excess > _FAR * noise) & (self.least > 0)
        change = excess - self.last
        raised = np.maximum(usual, (1 + (_RAISE - 1) * math.sqrt(pace)) * np.minimum(weights, 2 * usual))
        prices = np.where(is_far & (change > noise), raised, usual)
        return np.where(is_far & (change < -noise), self.prices, prices)

    @property
    def mean_weights(self) -> PerConstraint:
        """The best estimate of each multiplier."""
        return np.asarray(np.mean(self.weights, axis=0)) if self.weights else self.prices

    @property
    def is_too_noisy(self) -> bool:
        """Whether the averaged steps leave a binding constraint less well known than the user's tolerance asks."""
        if len(self.values) < 3:
            return False
        noise = np.std(np.diff(self.values, axis=0), axis=0) / math.sqrt(2 * len(self.values))
        asked = self.reading.asked
        binds = (self.mean_weights > 0) & (asked > 0)
        return bool(binds.any() and np.median(noise[binds] / asked[binds]) > 1.2 / _ERRORS_IN_TOLERANCE)

    @property
    def is_met(self) -> bool:
        """Whether every constraint was kept over the averaged steps, with room for the final estimate's noise."""
        room = _LEAST_MARGIN * self.reading.allowed
        return not self.values or bool(np.all(np.mean(self.values, axis=0) <= -room))

    @property
    def waste(self) -> float:
        """About what the objective loses where the averaged steps were further inside a limit than the search aims."""
        if not self.values:
            return 0.0
        return float(self.mean_weights @ np.maximum(-np.mean(self.values, axis=0) - self.margins, 0))

    def to_dict(self) -> Document:
        return vars(self) | {"reading": self.reading._asdict()}

    @classmethod
    def from_dict(cls, stored: Stored) -> "Multipliers":
        arrays = {name: stored[name] for name in ("prices", "squares", "last", "least", "margins")}
        return cls(
            **arrays,
            reading=Reading(**stored["reading"]),
            values=tuple(stored["values"]),
            weights=tuple(stored["weights"]),
        )
