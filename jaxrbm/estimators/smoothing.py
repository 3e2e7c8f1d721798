"""How widely an event is smoothed, so that paths can give its derivative."""

from collections.abc import Callable

import numpy as np

from jaxrbm.errors import InputError, first_fault
from jaxrbm.model.matrices import Dense
from jaxrbm.shapes import Columns, PerOutput

_NEAREST = 1e-3  # of the score's spread. Nearer to an edge, too few paths fall within the smoothing


def smoothing_width(margins: Callable[[Columns], np.ndarray], states: Columns, upper: Dense | None) -> PerOutput:
    """The spread of each margin over typical states, or its distance from an edge or an atom of its law if less.

    The levels measure the bias of smoothing only where the density is continuous. It may jump where a face ends the
    score's range, and at a value that the score keeps for a while. Either shows as a value that several states share.
    """
    generator, (inside, *others) = np.random.default_rng(0), np.array_split(states, 5, axis=1)
    top = np.zeros(len(states)) if upper is None else np.where(np.isfinite(upper), upper, 0)
    typical, faces = margins(inside), [(face[:, None], share) for face in (0 * top, top) for share in (0.5, 1)]
    moved = [np.where(generator.random(y.shape) < share, face, y) for y, (face, share) in zip(others, faces)]
    values = np.sort(np.hstack([typical, *map(margins, moved)]), axis=1)
    nearest = np.min(np.abs(values[:, 2:]), axis=1, where=values[:, 2:] == values[:, :-2], initial=np.inf)
    spread = typical.std(axis=1)
    if (output := first_fault(nearest <= _NEAREST * spread)) is not None:
        raise InputError(
            f"the threshold of the event{f' in output {output}' if len(values) > 1 else ''} lies at a face of the "
            "state space, or on an atom of its score's law, or too near one for paths to give its derivative. "
            "Move the threshold, or take differences of estimate."
        )
    return np.asarray(np.minimum(np.where(spread > 0, spread, np.inf), np.where(np.isfinite(nearest), nearest, 1e30)))
