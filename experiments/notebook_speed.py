"""The time of a notebook in a new process, cell by cell, and beside another checkout's if one is named."""

import time

import numpy as np

from experiments.support.common import ROOT, Experiment
from experiments.support.processes import measured

run = Experiment("notebook_speed", __doc__, against={"help": "the folder of another checkout"})
libraries = [ROOT, *filter(None, [run.options.against])]


def once(library):
    """The rows of the cells, and one for the whole notebook, from the start of its process to its last cell's end."""
    began = time.time()
    rows = measured(library=library, script="notebook_cells.py")
    ends = [row.pop("ended") for row in rows]
    whole = {"cell": "all, with the imports", "seconds": ends[-1] - began}
    return [*rows, whole | {name: sum(row[name] for row in rows) for name in ("programs", "kernels")}]


# The checkouts take turns, since a shared machine's speed drifts.
turns = [[once(library) for library in libraries] for _ in range(1 if run.quick else 3)]
seconds = np.median([[[row["seconds"] for row in rows] for rows in turn] for turn in turns], axis=0)
rows = [row | {"seconds": own} for row, own in zip(turns[0][0], seconds[0])]
if run.options.against:
    rows = [row | {"against": other, "times_sooner": other / row["seconds"]} for row, other in zip(rows, seconds[1])]
run.save(rows)
