"""The jobs of a sweep without gradients, from their orders to their answers."""

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.state import Summary
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.reporting import before_any_estimate
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.sweeps.building import Alive, Order
from jaxrbm.sweeps.finished import Answer, Labels
from jaxrbm.sweeps.spec import Spec


class Means:
    """Starts jobs and reads their answers, many at a time.

    Attributes:
        most_at_once: the most jobs that are worth setting up together.
    """

    most_at_once = 2**16

    def __init__(self, spec: Spec):
        self.spec = spec
        self.out_of_budget = Stop(Cause.BUDGET, f"max_gaussians = {spec.max_gaussians:g} ran out")

    def start(self, orders: Sequence[Order]) -> Iterator[Alive | Answer]:
        """The job of each order, or its answer if the host loop has nothing to do for it."""
        for alive in self.spec.builder.jobs(orders):
            yield self.refusal(alive) if isinstance(alive, InputError) else alive

    def refusal(self, error: InputError) -> Answer:
        """The one row of a point that was refused."""
        labels = Labels((None,), None if self.spec.when.at is None else (None,), None)
        return Answer(labels, np.full((1, len(self.spec.columns)), np.nan), False, str(error), 0)

    def answer_after(self, alive: Alive, error: InputError) -> Answer:
        """The answer of a job whose samples showed an error."""
        return self.refusal(error)

    def answers(self, ended: Sequence[Alive]) -> Iterator[Answer]:
        """The answers of jobs that have ended or spent their budget. Their numbers are those of `result_of`."""
        if not ended:
            return
        summaries = [alive.job.summary() for alive in ended]
        value, stderr, bias, half_width = map(np.concatenate, zip(*(summary[:4] for summary in summaries)))
        bounds = Summary(value, stderr, bias, half_width, levels=[]).bounds
        counts = [len(summary.value) for summary in summaries]
        limits = np.repeat([alive.job.problem.limits for alive in ended], counts, axis=0).T
        within_limits = np.clip([value, *bounds], *limits)
        numbers = np.column_stack([*within_limits, stderr, bias])
        first = 0
        for (job, names), summary, count in zip(ended, summaries, counts):
            stop = job.ending(self.out_of_budget)
            if not summary.levels and not job.done:
                stop = before_any_estimate(stop)
            labels = labels_of(job.problem, names)
            rows = numbers[first : first + len(labels.outputs)]
            yield Answer(labels, rows, stop.is_reached, stop.message, int(job.state.gaussians))
            first += count


def has_ended(job: Job) -> bool:
    """Whether a job is done, or has spent its budget."""
    return job.done or (job.state.gaussians >= job.max_gaussians and not any(job.batches()))


def labels_of(problem: Problem, names: tuple[str, ...] | None) -> Labels:
    """The labels of a job's rows. At several times, each time has all the outputs."""
    f = problem.observable
    copies = max(f.copies, 1)
    if names:
        outputs: tuple[object, ...] = tuple(names) * copies
    elif f.layout is not None:
        outputs = tuple(f.layout.names)
    else:
        outputs = tuple(range(f.size // copies)) * copies
    times = problem.timing.times_of(f)
    return Labels(outputs, None if times is None else tuple(times.tolist()), _name_of(problem.model.dtype))


@functools.cache
def _name_of(dtype: np.dtype) -> str:
    return str(dtype)  # which NumPy takes some microseconds to work out
