"""How widely an event is smoothed, so that paths can give its derivative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.matrices import Dense
from jaxrbm.paths.domains import Domain, Walls
from jaxrbm.shapes import Columns, PerOutput

STATES = 5 * 64  # from which the widths are worked out
_NEAREST = 1e-3  # of the score's spread. Nearer to an edge, too few paths fall within the smoothing
_ON_A_WALL = 3e-5  # of that spread, by which states on one face of a polyhedron may seem to differ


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


def widths_of(margins: Callable[[Dense], Dense], states: Dense, domain: Domain) -> Widths:
    """The width for each event: the spread of its margin, or the distance to an edge or an atom of its law if less.

    The levels measure the bias of smoothing only where the density is continuous. It may jump where a face ends the
    score's range, and at a value that the score keeps for a while. Either shows as a value that several states share.

    Args:
        margins: gives how far states are inside each event.
        states: `STATES` typical ones, which may be traced. A fifth show the spread, and the others are moved to faces.
        domain: the model's faces.
    """
    arrays = states.__array_namespace__()
    inside, *others = arrays.split(states, 5, axis=1)
    values = margins(arrays.hstack([inside, *_moved_to_faces(others, domain)]))
    spread = values[:, : inside.shape[1]].std(axis=1)
    values = arrays.sort(values, axis=1)
    round_off = _ON_A_WALL * spread[:, None] if isinstance(domain, Walls) else 0
    is_shared_by_three = values[:, 2:] <= values[:, :-2] + round_off
    nearest_atom = arrays.min(arrays.abs(values[:, 2:]), axis=1, where=is_shared_by_three, initial=np.inf)
    by_spread = arrays.where(spread > 0, spread, np.inf)
    by_atom = arrays.where(arrays.isfinite(nearest_atom), nearest_atom, 1e30)
    return Widths(arrays.minimum(by_spread, by_atom), nearest_atom <= _NEAREST * spread)


def smoothing_width(margins: Callable[[Columns], Columns], states: Columns, domain: Domain) -> PerOutput:
    """The widths that `widths_of` gives. An event that cannot be smoothed is refused."""
    width, is_too_near = widths_of(lambda y: margins(np.asarray(y)), states, domain)
    if (output := first_fault(np.asarray(is_too_near))) is not None:
        which = f" in output {output}" if len(width) > 1 else ""
        raise PathsFail(
            f"the threshold of the event{which} lies at a face of the state space, or on an atom of its score's law, "
            "or too near one for paths to give its derivative"
        )
    return np.asarray(width)


def _moved_to_faces(groups: list[Dense], domain: Domain) -> list[Dense]:
    """Four groups of states, with half or all of their coordinates moved to the lower faces, or to the upper ones."""
    generator = np.random.default_rng(0)
    arrays = groups[0].__array_namespace__()
    if isinstance(domain, Walls):
        return [_moved_to_walls(states, domain, stretch) for states, stretch in zip(groups, (2, -2, 8, -8))]
    lower, upper = domain.bounds(arrays.zeros(len(groups[0]), groups[0].dtype))
    bottom = arrays.where(arrays.isfinite(lower), lower, upper)
    top = arrays.where(arrays.isfinite(upper), upper, lower)
    moves = [(bottom, 0.5), (bottom, 1.0), (top, 0.5), (top, 1.0)]
    return [
        arrays.where((generator.random(states.shape) < share) & arrays.isfinite(face)[:, None], face[:, None], states)
        for states, (face, share) in zip(groups, moves)
    ]


def _moved_to_walls(states: Dense, walls: Walls, stretch: float) -> Dense:
    """The states, stretched from their mean until most have left the polyhedron, and moved back onto its faces."""
    mean = states.mean(axis=1, keepdims=True)
    return walls.inside(mean + stretch * (states - mean))  # type: ignore[type-var]
