"""Reads the checkpoints of versions 1 and 2."""

import functools

import jax
import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.job import SomeJob
from jaxrbm.estimators.problem import Problem, model_parts
from jaxrbm.estimators.state import LevelRow, State
from jaxrbm.execution.runner import draws_of
from jaxrbm.execution.tally import Tally
from jaxrbm.functions.observable import Flat, Observable
from jaxrbm.functions.program import Program
from jaxrbm.functions.traces import as_bytes
from jaxrbm.identity import digest
from jaxrbm.shapes import Stored

_RESHAPING = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
_TELLING = ("start_indices", "limit_indices", "strides", "axes", "y")
_REPLAYED = 512  # paths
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


def upgraded(state: Stored) -> State:
    """`state` in today's form, with all its samples.

    Levels only telescope if all solve the LCP alike, so the job goes on as it began: with all faces
    updated at once, from no push.
    """
    if "streams" not in state:
        return State.from_dict(state)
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
    return State.from_dict(state)


def fingerprint(problem: Problem, *settings: object) -> str:
    """How those versions identified a job. It misses the order of operands, which `drew` makes up for."""
    model, f = problem.model, problem.observable
    if problem.f is not None:  # as it was traced then, with no margin and its floats as they are
        state = jax.ShapeDtypeStruct((model.dim + f.faces,), model.dtype)
        flat = Flat(problem.f, model.dim, f.faces)
        program = Program(lambda y: (flat(y, None), None), state)
        f = Observable(program, program.take_constants())
    steering = [] if model.steering is None else _outline(model.steering)
    return digest(problem.seed, repr(settings), *model_parts(model), *steering, *_outline(f))


def _outline(f: Observable) -> list[str]:
    parts = [str(f.shape), *(as_bytes(leaf).hex() for leaf in jax.tree.leaves((f.constants, f.params)))]
    for operation in f.program.trace.walk() if f.program.trace else ():
        if not operation.bodies and operation.name not in _RESHAPING:
            parts += [operation.name, *(str(operation.settings[n]) for n in _TELLING if n in operation.settings)]
        literals = [x.literal for x in operation.operands if x.literal is not None]
        parts += [as_bytes(x).hex() for x in literals]
        parts += [as_bytes(x).hex() for body in operation.bodies for x in body.constants]
    return parts


def drew(job: SomeJob) -> bool:
    """Whether a restored job's first level agrees with some of its paths drawn again."""
    if (job.problem.f is None and job.problem.model.steering is None) or job.state.stage == "scouting":
        return True
    level, group, width = job.estimator.first_level, job.outputs.group, job.sampler.width
    samples, schedule = job.state.samples[level], job.kind(level).schedule
    if samples.drawn < 2 * group:
        return True
    firsts = range(0, min(samples.drawn, max(_REPLAYED, 4 * group)), width)
    try:
        tallies = map(job.tally, draws_of(job.sampler, schedule, samples.stream, firsts))
        stored, again = samples.tally, functools.reduce(Tally.plus, tallies)
    except InputError:
        return False
    noise = np.sqrt(np.maximum(stored.variance, again.variance) * (1 / stored.count + 1 / again.count))
    return bool(np.all(np.abs(stored.mean - again.mean) <= 5 * noise + 1e-4 * np.abs(stored.mean)))
