"""What serves the checkpoints and pickles of earlier releases. It is imported only when such a file is read."""

import contextlib
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.state import LevelRow
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.estimators.reporting import result_of
from jaxrbm.estimators.result import NUMBERS
from jaxrbm.execution.drawing import draws_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import Cause
from jaxrbm.execution.tally import Tally
from jaxrbm.functions.outputs import flattened
from jaxrbm.gradients.plan import plan_of
from jaxrbm.model.rbm import Model
from jaxrbm.queues.models import network, shop
from jaxrbm.queues.questions import design
from jaxrbm.queues.records import findings, steps
from jaxrbm.queues.theory.traffic import FAST_LOAD
from jaxrbm.shapes import Document, Stored
from jaxrbm.storage import OtherJob
from jaxrbm.sweeps.finished import Answer as JobAnswer
from jaxrbm.sweeps.finished import Finished, Labels, Seal
from jaxrbm.sweeps.shard import Shard
from jaxrbm.sweeps.spec import Spec

Subject = TypeVar("Subject")
Answer = TypeVar("Answer")

# Checkpoints: the state of a job.

_MISSING_FIELDS = {"first_stream": 0, "accuracy": 1.0, "latest": None, "expected": 0.0, "stage": "kept"}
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
_CAUSE_BY_PHRASE = {
    "do not converge, or the paths blow up": Cause.DIVERGED,
    "paths do not settle": Cause.UNSETTLED,
    "model does not settle": Cause.UNSETTLED,
    "never varied": Cause.NEVER_VARIED,
    "cannot be told from 0": Cause.ZERO,
    "tolerance is below what": Cause.ROUND_OFF,
    "too much bias remains": Cause.BIAS,
    "LCP iterations leave": Cause.BIAS,
    "T is too short": Cause.BIAS,
    "bias cannot be estimated": Cause.BIAS,
    "more samples than a level can hold": Cause.BUDGET,
    "a few ancestors": Cause.MISLED,
}


def upgraded_state(stored: Stored) -> Stored:
    """A job's state from a checkpoint that has no cause, as `JobState.to_dict` would give it, with all its samples."""
    if "streams" in stored:
        stored = _from_streams(stored)
    return {**_MISSING_FIELDS, **stored, "cause": _cause_of(stored["reason"])}


def _cause_of(reason: str) -> Cause:
    """The cause of the first phrase in a stored reason. The phrases are those of earlier releases, and never change."""
    if not reason:
        return Cause.REACHED
    found = [phrase for phrase in _CAUSE_BY_PHRASE if phrase in reason]
    return _CAUSE_BY_PHRASE[min(found, key=reason.index)] if found else Cause.INACCURATE


def _from_streams(stored: Stored) -> Stored:
    """A state in the first layout, which called its samples streams.

    Levels telescope only if all solve the LCP alike, so the job goes on as it began: with all faces updated at once,
    from no push.
    """
    state = dict(stored)
    state["samples"] = []
    for stream in state.pop("streams"):
        sums = {_TALLY_NAMES.get(name, name): value for name, value in stream["tally"].items()}
        state["samples"].append([stream["number"], stream["target"], sums or None])
    if "ladder" in state:
        ladder = dict(state["ladder"])
        ladder["sweeps"] = ladder.pop("iterations")
        state["ladder"] = ladder | {"ordered": False, "warm": False, "settle_steps": 2048}
    if state.get("latest"):
        *numbers, rows = state["latest"]
        state["latest"] = [*numbers, [LevelRow(**row) for row in rows]]
    return state


# Checkpoints of sweeps before version 4, which hold a dict for each row.


def upgraded_shard(stored: Stored) -> Stored:
    """A shard's state as `Shard.to_dict` would give it, but with no seals."""
    finished = Finished(NUMBERS)
    for job, group in itertools.groupby(stored["records"], lambda record: record["job"]):
        rows = list(group)
        first = rows[0]
        # A parameter may be called "at". Those of a point stand before its seed.
        is_timed = "at" in itertools.dropwhile(lambda name: name != "seed", first)
        times = tuple(row["at"] for row in rows) if is_timed else None
        labels = Labels(tuple(row["output"] for row in rows), times, first["dtype"])
        numbers = np.array([[row[name] for name in NUMBERS] for row in rows], float)
        answer = JobAnswer(labels, numbers, first["converged"], first["reason"], first["gaussians"])
        finished.add(job, first["seed"], first["run"], Seal(), answer)
    alive = [[number, Seal(), state] for number, state in stored["alive"]]
    return {"finished": finished.to_dict(), "alive": alive, "runs": stored["runs"], "tracer": None}


# Checkpoints of versions 1 and 2: whose they are. Their fingerprint misses the order of operands, so work is replayed.

_REPLAYED_PATHS = 512


def agrees_with_replay(job: Job) -> bool:
    """Whether a restored job's first level agrees with some of its paths drawn again."""
    has_functions = job.problem.f is not None or job.problem.model.steering is not None
    if not has_functions:
        return True
    first_level = job.question.levels(job.state)[0].kind
    # A rare tail that is scouting has other kinds of sample than its levels, and may have only one.
    number = min(first_level, len(job.state.samples) - 1)
    samples = job.state.samples[number]
    group = job.outputs.group
    if samples.drawn < 2 * group:
        return True
    kind = job.kind(number)
    paths = min(samples.drawn, max(_REPLAYED_PATHS, 4 * group))
    try:
        again = functools.reduce(
            Tally.plus, map(kind.tally, draws_of(job.sampler, kind.schedule, samples.stream, paths))
        )
    except InputError:
        return False
    stored = samples.tally
    noise = np.sqrt(np.maximum(stored.variance, again.variance) * (1 / stored.count + 1 / again.count))
    return bool(np.all(np.abs(stored.mean - again.mean) <= 5 * noise + 1e-4 * np.abs(stored.mean)))


def shard_agrees_with_replay(shard: Shard) -> bool:
    """Whether a restored shard agrees with its first converged job done again roughly, or else with a job alive."""
    spec = shard.spec
    converged = [record for record in shard.records if record["converged"]]
    if not converged or (spec.f is None and spec.model(converged[0]["point"])[1].steering is None):
        return all(map(agrees_with_replay, list(shard.unfinished.values())[:1]))
    first = converged[0]
    job = make_job(spec.problem(first["point"], first["seed"]), spec.method_at(first["point"]), 0.1, np.inf)
    Driver.current().finish(job)
    again = result_of(job, job.ending(cut=None), seconds=0.0)
    rows = [record for record in converged if record["job"] == first["job"]]
    value, low, high = np.array([[row["value"], row["low"], row["high"]] for row in rows]).T
    room = high - low + flattened(again.high) - flattened(again.low)
    return bool(np.all(np.abs(value - flattened(again.value)) <= 1.5 * room))


# Checkpoints that were begun on an earlier Brownian model of the same queues.


def run_in_earlier_form(run: Callable[[Subject], Answer], subject: Subject, mismatch: OtherJob) -> Answer:
    """`run` of the first earlier form of a network or a sweep that its checkpoint belongs to. Else `mismatch`."""
    if isinstance(subject, network.Network | Spec):
        for version in (1, 2):
            with contextlib.suppress(InputError):
                return run(_earlier_form(subject, version))
    raise mismatch from None


def _earlier_form(subject: Subject, version: int) -> Subject:
    """A network or a sweep as checkpoints of this version knew it. In the first, no station was treated as fast."""
    if isinstance(subject, network.Network):
        copy = subject.replace()
        vars(copy).update(most_searched=np.inf, fast_load=1e-30 if version == 1 else FAST_LOAD)
        return copy
    if isinstance(subject, Spec):
        build = subject.build

        @functools.wraps(build)
        def build_earlier(**point: object) -> Model:
            return _earlier_form(build(**point), version)

        return dataclasses.replace(subject, build=build_earlier)
    return subject


# Pickles.


def upgraded_plan(state: Stored) -> Document:
    """The state of a `Plan` that was pickled as a recipe, as `Plan.__getstate__` would give it."""
    for level in state["_recipe"].levels:
        for phase in level.schedule.phases:
            for resolution in filter(None, (phase.fine, phase.coarse)):
                fields = vars(resolution)
                if "sweeps" in fields:
                    fields["iterations"] = fields.pop("sweeps")
    return plan_of(state["_recipe"], state["reason"]).__getstate__()


def alias_network_modules() -> None:
    """Let pickled models and results find their classes under `jaxrbm.networks`."""
    moved = {"network": network, "shop": shop, "design": design, "findings": findings, "products": steps}
    sys.modules.update({f"jaxrbm.networks.{name}": module for name, module in moved.items()})
