"""The parts of a model that can be named: a step of a product, and a number to raise."""

from typing import NamedTuple


class Step(NamedTuple):
    """Where a step is done and where its jobs go. Stations, products and steps are counted over the whole shop.

    Attributes:
        label: its name, or its number within the product.
        back: the step to which rework returns.
        onward: the steps to which the jobs that are neither scrapped nor reworked go, with their shares.
    """

    product: int
    station: int
    label: str
    back: int
    onward: tuple[tuple[int, float], ...]


class Lever(NamedTuple):
    """One number of a model that `sensitivity` can raise: its field and index, and how a table names it."""

    field: str
    place: int
    station: str
    parameter: str
    value: float
