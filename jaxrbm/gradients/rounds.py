"""The rounds of a search: how its moves shrink within one, whether another is worth it, and how the last ended."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from jaxrbm.shapes import Parameters

ROUND_STEPS = 50  # of a search that is given no number of steps
MOST_ROUNDS = 10
RECENT_SLOPES = 12  # by which the gradient is told from 0

_AVERAGED = 0.4  # of a round's steps, the last
_STRAIGHT = 0.7  # of the length of a path, which its two ends are apart
_MOST_EFFORT = 16
_FALSE_ALARM = 0.01


@dataclasses.dataclass(frozen=True)
class Round:
    """The round that a search is in.

    Attributes:
        first: the step at which it began.
        length: its steps.
        reach: its first move, as a share of that of the first round.
        effort: the paths in a step, as a multiple of those in the first round.
        is_last: whether the search has ended with the round before.
    """

    length: int
    first: int = 0
    reach: float = 1.0
    effort: int = 1
    is_last: bool = False

    @property
    def window(self) -> int:
        """How many of its last steps are averaged, in a search with constraints."""
        return max(1, round(_AVERAGED * self.length))

    def is_averaged(self, step: int) -> bool:
        return step >= self.first + self.length - self.window

    def pace(self, step: int) -> float:
        """A share that falls from 1 to 0 over the round, as a cosine."""
        return (1 + math.cos(math.pi * (step - self.first) / self.length)) / 2

    def next(self, shrink: float, is_too_noisy: bool) -> "Round":
        effort = min(self.effort * (2 if is_too_noisy else 1), _MOST_EFFORT)
        return Round(self.length, self.first + self.length, self.reach * shrink, effort)

    @property
    def has_slowed(self) -> bool:
        """Whether its moves are shorter than those of the first round."""
        return self.reach < 1

    @property
    def may_work_harder(self) -> bool:
        return self.effort < _MOST_EFFORT


def is_travelling(points: Sequence[Parameters]) -> bool:
    """Whether these points of a search mostly went one way, and not to and fro."""
    scale = np.abs(points).max(axis=0)
    moves = np.diff(points, axis=0) / np.where(scale > 0, scale, 1)
    return bool(np.abs(moves.sum(axis=0)).sum() > _STRAIGHT * np.abs(moves).sum())


def is_flat(slopes: Sequence[Parameters]) -> bool | None:
    """Whether noise explains the mean of these gradients, or None if there are too few to say.

    If it does, then turning some of them round gives a mean that is about as long.
    """
    if len(slopes) < RECENT_SLOPES:
        return None
    lengths = np.sqrt(np.mean(np.square(slopes), axis=0))
    scaled = np.array(slopes) / np.where(lengths > 0, lengths, 1)
    signs = np.array(list(itertools.product([1.0, -1.0], repeat=len(slopes))))
    squares = np.einsum("sa,ab,sb->s", signs, scaled @ scaled.T, signs)
    return bool(np.mean(squares >= squares[0] * (1 - 1e-9)) > _FALSE_ALARM)
