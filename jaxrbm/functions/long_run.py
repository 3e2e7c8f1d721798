"""Parts of an f that have a meaning only in the long run, and the refusal of their other uses.

Such a part is traced in a named scope. That changes no operation, and it lasts through the user's own `jit`.
"""

import functools
import warnings
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

from jaxrbm.errors import InputError, InputWarning
from jaxrbm.functions.flow import Treatment, treatment_after
from jaxrbm.functions.observable import Observable

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_LONG_RUN = "jaxrbm_long_run"
_MEANS = f"{_LONG_RUN}_means"
_MEANS_ONLY = (
    "a network's waiting_time, number_in_system, sojourn_time, flow_time and work_in_process turn the long-run mean "
    "of the state into a long-run mean, and say nothing of one job or one moment"
)
_FOR_LAWS = (
    "For the chance of a wait over t, use net.wait_exceeds(y, t) as f. tail_probability, quantiles and histogram take "
    'measure="waiting_time" or "number_in_system". Give any other function of the means as objective=.'
)


def _in_scope(scope: str, function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @functools.wraps(function)
    def scoped(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        with jax.named_scope(scope):
            return function(*arguments, **keywords)

    return scoped


def long_run_only(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Mark a function of the state whose mean is right only in the steady state."""
    return _in_scope(_LONG_RUN, function)


def maps_means(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Mark a linear function of the state whose long-run mean is right, and whose law is not."""
    return _in_scope(_MEANS, function)


def _has_scope(f: Observable, scope: str) -> bool:
    trace = f.program.trace
    return trace is not None and any(scope in operation.scopes for operation in trace.walk())


def refuse_at_finite_times(f: Observable) -> None:
    """Refuse an f with a part that holds only in the long run."""
    if _has_scope(f, _LONG_RUN):
        raise InputError(
            "f uses a network's waits or jobs, such as waiting_time, number_in_system or wait_exceeds, which hold only "
            "in the long run: they count the servers as busy from the time 0. Leave out at= and use analyze, or "
            "estimate the state y itself, which at a heavily loaded single server is near the work or the jobs there."
        )


def check_use_of_means(f: Observable) -> None:
    """Refuse an f that compares what only maps means, and warn of one that bends it."""
    if not _has_scope(f, _MEANS):
        return
    treatment = treatment_after(f, _MEANS)
    if treatment == Treatment.COMPARED:
        raise InputError(f"f has an event whose chance is not the one meant: {_MEANS_ONLY}. {_FOR_LAWS}")
    if treatment == Treatment.CURVED:
        message = f"f is not linear in the waits or jobs, so its mean is probably not the one meant: {_MEANS_ONLY}."
        warnings.warn(f"{message} {_FOR_LAWS}", InputWarning, stacklevel=5)
