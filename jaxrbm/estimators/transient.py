"""The default estimator at finite times. Each level runs from the start to the last time, and all times share it."""

import dataclasses
import math

from jaxrbm.errors import InputError
from jaxrbm.estimators import controller, summing
from jaxrbm.estimators.horizon import When, stops_of
from jaxrbm.estimators.job import Kind
from jaxrbm.estimators.ladder import AdaptiveMLMC
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.problem import Problem
from jaxrbm.paths.schedule import NONE, RATIO, STRETCH, Phase, Resolution, Schedule
from jaxrbm.shapes import Document

_LEAST_SOFTNESS = 1e-6  # of an event at the time 0


def check_method(method: object) -> None:
    if not isinstance(method, AdaptiveMLMC):
        raise InputError("the paper's method is for the steady state; with at=, use the default method")
    if method.burn_in is not None or method.horizon is not None:
        raise InputError("burn_in and horizon are for the steady state, and have no meaning with at=")


def _when(problem: Problem) -> When:
    assert problem.when is not None
    return problem.when


def schedule_of(job: Run, level: int) -> Schedule:
    """A phase from each stop to the next, in steps that fit it exactly. Each level has 4 times those of the last."""
    when, ladder = _when(job.problem), job.ladder
    stops = stops_of(when, job.problem.scales.jumps).tolist()
    slots = {time: n for n, time in enumerate(when.times.tolist())}

    def resolution(step: float, level: int) -> Resolution:
        own = Resolution.of(step, ladder.iterations[level], ladder.fastest)
        return dataclasses.replace(own, softness=max(own.softness, _LEAST_SOFTNESS))

    phases: list[Phase] = []
    for begins, ends in zip([0.0, *stops], stops):
        stretches = math.ceil((ends - begins) / ladder.step / RATIO / STRETCH * (1 - 1e-6)) * RATIO**level
        count, first = STRETCH * max(stretches, 1), phases[-1].end if phases else 0
        if first + count >= 2**30:
            raise InputError(f"a path to the time {ends:g} at a step of {ladder.step_of(level):g} has too many steps")
        step = (ends - begins) / count / RATIO
        fine, coarse = resolution(step, level), resolution(RATIO * step, level - 1) if level else None
        start, slot = NONE if phases else 0, slots.get(ends, NONE)
        phases.append(Phase(first, count, fine, coarse, start, weights=(1.0, 0.0), time=begins, slot=slot))
    return Schedule(tuple(phases))


def _kind(job: Run, number: int) -> Kind:
    if number:
        return summing.of_level(job, schedule_of(job, number - 1), controlled=False)
    # The start is given, so the check that it is forgotten has nothing to do.
    idle = Phase(0, STRETCH, Resolution(0.0, job.ladder.iterations[0]), start=0)
    return summing.of_starts(job, Schedule((idle,)))


def _settings(job: Run) -> Document:
    steady = controller.ADAPTIVE.settings(job)
    shared = {name: value for name, value in steady.items() if name not in ("burn_in", "horizon")}
    return shared | {"at": _when(job.problem).at.tolist()}


def _notes(job: Run) -> list[str]:
    count = len(_when(job.problem).states)
    if count == 1:
        return []
    return [f"Each path starts from one of the {count:,} states in y0. The interval takes those as given."]


TRANSIENT = dataclasses.replace(controller.ADAPTIVE, kind=_kind, settings=_settings, notes=_notes)
