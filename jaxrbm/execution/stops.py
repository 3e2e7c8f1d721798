"""Why a job ended: a cause that a program can compare, and a message for its user."""

import enum
from typing import NamedTuple


class Cause(enum.StrEnum):
    """Why an estimate ended, as `result.cause`. A member equals its name in lower case, such as "time_limit".

    Attributes:
        REACHED: the accuracy that was asked for was reached.
        TIME_LIMIT: `max_seconds` ran out.
        INTERRUPTED: Ctrl-C or SIGTERM came.
        BUDGET: the job needs more samples than it may draw.
        BIAS: a bias could not be cut, or could not be measured.
        UNSETTLED: paths from two starts never met, so the model may be unstable.
        DIVERGED: the paths blew up, or the iterations of the LCP did not converge.
        NEVER_VARIED: an output never varied, so it is constant or depends on an event that was not seen.
        ZERO: an output cannot be told from 0, where a relative tolerance has no meaning.
        ROUND_OFF: the tolerance is below what the type of float resolves.
        HEAVY_TAIL: a few samples carry the variance, so the interval cannot be trusted.
        MISLED: the paths were guided badly toward a rare event.
        DERIVATIVE: paths cannot give some derivative, or it disagreed with a difference.
        INACCURATE: the work was done, and the error is still above the tolerance.
        UNKNOWN: the result was read from a file, which keeps its `reason` alone.
    """

    REACHED = enum.auto()
    TIME_LIMIT = enum.auto()
    INTERRUPTED = enum.auto()
    BUDGET = enum.auto()
    BIAS = enum.auto()
    UNSETTLED = enum.auto()
    DIVERGED = enum.auto()
    NEVER_VARIED = enum.auto()
    ZERO = enum.auto()
    ROUND_OFF = enum.auto()
    HEAVY_TAIL = enum.auto()
    MISLED = enum.auto()
    DERIVATIVE = enum.auto()
    INACCURATE = enum.auto()
    UNKNOWN = enum.auto()


class Stop(NamedTuple):
    """The end of a job. Unless it reached its accuracy, `message` tells the user why not, and the way out."""

    cause: Cause
    message: str = ""

    @property
    def is_reached(self) -> bool:
        return self.cause == Cause.REACHED


REACHED = Stop(Cause.REACHED)
INTERRUPTED = Stop(Cause.INTERRUPTED, "the run was interrupted")
TERMINATED = Stop(Cause.INTERRUPTED, "the run was terminated")

CUTS = (Cause.TIME_LIMIT, Cause.INTERRUPTED)  # the causes that leave a job unfinished, so that it can be resumed


def out_of_time(max_seconds: float) -> Stop:
    """The stop of a job that has met this time limit."""
    return Stop(Cause.TIME_LIMIT, f"the time limit of {max_seconds:g} seconds ran out")


def first_miss(*stops: Stop) -> Stop:
    """The first of these stops that missed its accuracy, or `REACHED` if none did."""
    return next((stop for stop in stops if not stop.is_reached), REACHED)


def all_misses(*stops: Stop) -> Stop:
    """One stop for several: it has the cause of the first that missed its accuracy, and the messages of all."""
    messages = [stop.message for stop in stops if not stop.is_reached]
    return Stop(first_miss(*stops).cause, "; ".join(messages))


class Late(TimeoutError):
    """The deadline has passed, or SIGTERM has come, while batches were still wanted."""
