"""The rules by which the default estimator stops short of the tolerance, and what it then tells the user."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrbm.estimators.errorbars import ErrorBars
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.state import REACHED, Stop
from jaxrbm.shapes import PerOutput, WhichOutputs

DIVERGED = Stop("diverged", "the iterations of the LCP do not converge, or the paths blow up, even with a short step")
UNSETTLED = Stop("unsettled", "the paths do not settle: those from two starts never meet, so the model may be unstable")
_FULL = Stop("full", "it needs more samples than a level can hold")


class Excuse(NamedTuple):
    """Why some outputs may miss their tolerance."""

    outputs: WhichOutputs
    stop: Stop


class Goal(NamedTuple):
    """The half-widths that the outputs should have.

    Attributes:
        asked: by the user.
        final: what can be reached of that; `excuses` says why it is less.
        stage: what the next round aims at.
    """

    asked: PerOutput
    final: PerOutput
    stage: PerOutput
    excuses: list[Excuse]


# A rule gives the half-width at which to leave each output whatever was asked, or 0, and its reason.
Rule = Callable[[Run, ErrorBars, PerOutput], tuple[PerOutput, Stop]]


def _is_relative(job: Run, bars: ErrorBars) -> WhichOutputs:
    return np.asarray(job.outputs.allowed(job.tolerance._replace(rtol=np.zeros(())), bars.value, bars.size) == 0)


def _never_varied(job: Run, bars: ErrorBars, asked: PerOutput) -> tuple[PerOutput, Stop]:
    hidden = _is_relative(job, bars) & bars.never_varied & (bars.unseen > asked / 2)
    return np.where(hidden & (job.work > job.tuning.search_work), np.inf, 0), Stop(
        "never varied",
        "it never varied in the simulation, so it is constant or depends on an event too rare to see; "
        "give atol to say how small a probability matters",
    )


def _at_zero(job: Run, bars: ErrorBars, asked: PerOutput) -> tuple[PerOutput, Stop]:
    """A relative tolerance cannot be met at 0, so there it is taken relative to the size of f."""
    zero = _is_relative(job, bars) & (np.abs(bars.value) <= 2 * bars.half_width) & (bars.unseen == 0)
    stop = Stop("zero", "it cannot be told from 0, where a relative tolerance has no meaning; give atol")
    return job.outputs.allowed_at_zero(job.tolerance, zero, bars.size), stop


def _round_off(job: Run, bars: ErrorBars, asked: PerOutput) -> tuple[PerOutput, Stop]:
    stop = Stop("round-off", f"the tolerance is below what {job.problem.model.dtype} resolves")
    return job.tuning.round_off_room * bars.round_off, stop


RULES: tuple[Rule, ...] = (_never_varied, _at_zero, _round_off)


def goal_of(job: Run, bars: ErrorBars) -> Goal:
    asked = job.outputs.allowed(job.tolerance, bars.value, bars.size)
    floors = [rule(job, bars, asked) for rule in RULES]
    final = np.max([asked, *(floor for floor, _ in floors)], axis=0)
    # Closing in by stages also keeps a run that is cut short balanced.
    now = np.where(np.isfinite(bars.half_width), bars.half_width, bars.sampling)
    excuses = [Excuse(floor > asked, stop) for floor, stop in floors]
    return Goal(asked, final, np.maximum(final, now / job.tuning.stage), excuses)


def explained(job: Run, missed: WhichOutputs, excuses: list[Excuse]) -> Stop:
    """The stop of a job whose outputs `missed` are wider than was asked. Its cause is the first that applies."""
    stops = []
    for applies, stop in [*excuses, Excuse(missed, _FULL)]:
        outputs = np.flatnonzero(missed & applies)
        if len(outputs):
            names = job.outputs.name(int(outputs[0])) + (f" (and {len(outputs) - 1} more)" if len(outputs) > 1 else "")
            stops.append(stop._replace(message=f"{names} misses its tolerance: {stop.message}"))
        missed = missed & ~applies
    return Stop(stops[0].cause, "; ".join(stop.message for stop in stops)) if stops else REACHED
