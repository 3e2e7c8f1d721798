"""How widely an event is smoothed, so that paths can give its derivative."""

from collections.abc import Callable

import numpy as np

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.matrices import Dense
from jaxrbm.shapes import Columns, PerOutput

_NEAREST = 1e-3  # of the score's spread. Nearer to an edge, too few paths fall within the smoothing


class PathsFail(InputError):
    """The derivative of a path would be wrong or out of reach here, where a difference would not.

    Attributes:
        why: the message without its way out.
    """

    def __init__(self, why: str, way_out: str = ""):
        super().__init__(f"{why}. {way_out}" if way_out else why)
        self.why = why


def smoothing_width(margins: Callable[[Columns], np.ndarray], states: Columns, upper: Dense | None) -> PerOutput:
    """The width for each event: the spread of its margin, or the distance to an edge or an atom of its law if less.

    The levels measure the bias of smoothing only where the density is continuous. It may jump where a face ends the
    score's range, and at a value that the score keeps for a while. Either shows as a value that several states share.

    Args:
        margins: gives how far states are inside each event.
        states: typical ones. A fifth of them show the spread, and the others are moved to the faces.
        upper: the model's upper bounds.
    """
    inside, *others = np.array_split(states, 5, axis=1)
    typical = margins(inside)
    on_faces = [margins(moved) for moved in _moved_to_faces(others, upper)]
    values = np.sort(np.hstack([typical, *on_faces]), axis=1)
    is_shared_by_three = values[:, 2:] == values[:, :-2]
    nearest_atom = np.min(np.abs(values[:, 2:]), axis=1, where=is_shared_by_three, initial=np.inf)
    spread = typical.std(axis=1)
    if (output := first_fault(nearest_atom <= _NEAREST * spread)) is not None:
        which = f" in output {output}" if len(values) > 1 else ""
        raise PathsFail(
            f"the threshold of the event{which} lies at a face of the state space, or on an atom of its score's law, "
            "or too near one for paths to give its derivative"
        )
    by_spread = np.where(spread > 0, spread, np.inf)
    by_atom = np.where(np.isfinite(nearest_atom), nearest_atom, 1e30)
    return np.asarray(np.minimum(by_spread, by_atom))


def _moved_to_faces(groups: list[Columns], upper: Dense | None) -> list[Columns]:
    """Four groups of states, with half or all of their coordinates moved to the lower faces, or to the upper ones."""
    generator = np.random.default_rng(0)
    bottom = np.zeros(len(groups[0]))
    top = bottom if upper is None else np.where(np.isfinite(upper), upper, 0)
    moves = [(bottom, 0.5), (bottom, 1.0), (top, 0.5), (top, 1.0)]
    return [
        np.where(generator.random(states.shape) < share, face[:, None], states)
        for states, (face, share) in zip(groups, moves)
    ]
