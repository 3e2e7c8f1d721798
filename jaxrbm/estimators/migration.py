"""Brings the state of a job in a checkpoint of version 1 up to date."""

from jaxrbm.estimators.sampling import LevelRow
from jaxrbm.shapes import Document

_TALLY_NAMES = {
    "chains": "paths",
    "n": "count",
    "x": "total",
    "x2": "squares",
    "x3": "cubes",
    "abs": "absolute",
    "hits": "nonzero",
    "late2": "late_squares",
    "gap2": "gap_squares",
    "level": "height",
}


def upgraded(state: Document) -> Document:
    """`state` in today's form, with all its samples.

    Levels only telescope if all solve the LCP alike, so the job goes on as it began: with all faces
    updated at once, from no push.
    """
    if "streams" not in state:
        return state
    state = dict(state)
    state["samples"] = [
        [stream["number"], stream["target"], {_TALLY_NAMES.get(k, k): x for k, x in stream["tally"].items()} or None]
        for stream in state.pop("streams")
    ]
    if "ladder" in state:
        ladder = dict(state["ladder"])
        ladder["sweeps"] = ladder.pop("iterations")
        state["ladder"] = ladder | {"ordered": False, "warm": False, "settle_steps": 2048}
    if state.get("latest"):
        *numbers, rows = state["latest"]
        state["latest"] = [*numbers, [LevelRow(**row) for row in rows]]
    return state
