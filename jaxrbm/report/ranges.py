"""A prediction with its range and its source."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrbm.errors import suggestion
from jaxrbm.shapes import Stored

EXACT, SIMULATION, FORMULA, BROWNIAN = "exact", "simulation", "formula", "brownian"


@dataclasses.dataclass(frozen=True)
class Range:
    """A prediction for the real queues, with a 90% range. Where no range is known, `low` and `high` are NaN.

    `range["weld"]` is that of one station or product. `source` says of each number whether it is from the
    "simulation", from the corrected "formula", or from a model that is "exact" there. With priorities or a
    population it may be the "brownian" model's own.
    """

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    labels: tuple[str, ...] | None = dataclasses.field(default=None, repr=False)
    source: np.ndarray | None = None

    @classmethod
    def from_source(cls, source: str | np.ndarray, value: np.ndarray, low: np.ndarray, high: np.ndarray) -> Range:
        numbers = (np.asarray(x, float)[()] for x in (value, low, high))
        return cls(*numbers, source=np.broadcast_to(source, np.shape(value))[()])  # type: ignore[misc,arg-type]

    def __getitem__(self, label: str) -> Range:
        if label not in (self.labels or ()):
            raise KeyError(f"there is no {label!r}. {suggestion(label, self.labels or ())}")
        return self.at((self.labels or ()).index(label))

    def at(self, index: int) -> Range:
        source = None if self.source is None else self.source[index]
        return Range(self.value[index], self.low[index], self.high[index], source=source)

    def mapped(self, rising: Callable[[np.ndarray], object], labels: tuple[str, ...]) -> Range:
        """The range of a function of each number that rises with it."""
        with np.errstate(invalid="ignore"):
            value, low, high = (np.asarray(rising(x)) for x in (self.value, self.low, self.high))
        return Range(value, low, high, labels, self.source)

    def span(self) -> str:
        return "not known" if np.isnan(self.low) else f"{self.low:.3g} to {self.high:.3g}"

    @classmethod
    def from_dict(cls, stored: Stored) -> Range:
        value, low, high = (np.array(stored[name], float)[()] for name in ("value", "low", "high"))
        source = None if stored.get("source") is None else np.array(stored["source"])[()]
        return cls(value, low, high, stored["labels"] and tuple(stored["labels"]), source)
