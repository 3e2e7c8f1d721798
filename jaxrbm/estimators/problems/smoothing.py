"""How widely an event is smoothed, so that paths can give its derivative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.matrices import Dense
from jaxrbm.shapes import Columns, PerOutput

STATES = 5 * 64  # from which the widths are worked out
_NEAREST = 1e-3  # of the score's spread. Nearer to an edge, too few paths fall within the smoothing


class PathsFail(InputError):
    """The derivative of a path would be wrong or out of reach here, where a difference would not.

    Attributes:
        why: the message without its way out.
    """

    def __init__(self, why: str, way_out: str = ""):
        super().__init__(f"{why}. {way_out}" if way_out else why)
        self.why = why


class Widths(NamedTuple):
    """How widely each event is smoothed, and whether its threshold is too near an edge or an atom for any width."""

    width: Float[Dense, " events"]
    is_too_near: Bool[Dense, " events"]


def widths_of(margins: Callable[[Dense], Dense], states: Dense, upper: Dense | None) -> Widths:
    """The width for each event: the spread of its margin, or the distance to an edge or an atom of its law if less.

    The levels measure the bias of smoothing only where the density is continuous. It may jump where a face ends the
    score's range, and at a value that the score keeps for a while. Either shows as a value that several states share.

    Args:
        margins: gives how far states are inside each event.
        states: `STATES` typical ones, which may be traced. A fifth show the spread, and the others are moved to faces.
        upper: the model's upper bounds.
    """
    arrays = states.__array_namespace__()
    inside, *others = arrays.split(states, 5, axis=1)
    values = margins(arrays.hstack([inside, *_moved_to_faces(others, upper)]))
    spread = values[:, : inside.shape[1]].std(axis=1)
    values = arrays.sort(values, axis=1)
    is_shared_by_three = values[:, 2:] == values[:, :-2]
    nearest_atom = arrays.min(arrays.abs(values[:, 2:]), axis=1, where=is_shared_by_three, initial=np.inf)
    by_spread = arrays.where(spread > 0, spread, np.inf)
    by_atom = arrays.where(arrays.isfinite(nearest_atom), nearest_atom, 1e30)
    return Widths(arrays.minimum(by_spread, by_atom), nearest_atom <= _NEAREST * spread)


def smoothing_width(margins: Callable[[Columns], Columns], states: Columns, upper: Dense | None) -> PerOutput:
    """The widths that `widths_of` gives. An event that cannot be smoothed is refused."""
    width, is_too_near = widths_of(lambda y: margins(np.asarray(y)), states, upper)
    if (output := first_fault(np.asarray(is_too_near))) is not None:
        which = f" in output {output}" if len(width) > 1 else ""
        raise PathsFail(
            f"the threshold of the event{which} lies at a face of the state space, or on an atom of its score's law, "
            "or too near one for paths to give its derivative"
        )
    return np.asarray(width)


def _moved_to_faces(groups: list[Dense], upper: Dense | None) -> list[Dense]:
    """Four groups of states, with half or all of their coordinates moved to the lower faces, or to the upper ones."""
    generator = np.random.default_rng(0)
    arrays = groups[0].__array_namespace__()
    bottom = arrays.zeros(len(groups[0]), groups[0].dtype)
    top = bottom if upper is None else arrays.where(arrays.isfinite(upper), upper, 0)
    moves = [(bottom, 0.5), (bottom, 1.0), (top, 0.5), (top, 1.0)]
    return [
        arrays.where(generator.random(states.shape) < share, face[:, None], states)
        for states, (face, share) in zip(groups, moves)
    ]
