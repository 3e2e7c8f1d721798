"""From a job to its `Result`."""

import numpy as np

from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.state import LevelRow, Summary
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.result import Result, ended_by
from jaxrbm.execution.stops import Stop
from jaxrbm.functions.observable import Observable
from jaxrbm.report.table import Table
from jaxrbm.shapes import Document, PerOutput, PyTree


def result_of(job: Job, stop: Stop, seconds: float) -> Result:
    """The result of a job for the outputs of f. `stop` says why the job ended, or why it was left unfinished."""
    summary = job.summary()
    if not summary.levels and not job.done:
        stop = before_any_estimate(stop)
    question = job.question
    settings = question.settings(job.state)
    return _result(job.problem, summary, stop, seconds, settings, question.notes(), job.state.gaussians)


def result_without_job(problem: Problem, stop: Stop, seconds: float) -> Result:
    """The result of a call that was stopped while its job was being made, as in a pilot run."""
    summary = Summary.unknown(problem.observable.size)
    return _result(problem, summary, before_any_estimate(stop), seconds, problem.timing.settings(), [], gaussians=0)


def before_any_estimate(stop: Stop) -> Stop:
    """The stop, with a message that says why the result has no value."""
    return stop._replace(message=f"{stop.message} before a first estimate was complete")


def _result(
    problem: Problem, summary: Summary, stop: Stop, seconds: float, settings: Document, notes: list[str], gaussians: int
) -> Result:
    """The result that a summary gives. Outputs beyond those of f, such as derivatives, are left out."""
    f = problem.observable

    def within_limits(outputs: PerOutput) -> PyTree:
        return f.shaped(np.clip(outputs[: f.size], *problem.limits))

    low, high = summary.bounds
    axis, labels = _axis_and_labels(problem)
    return Result(
        value=within_limits(summary.value),
        low=within_limits(low),
        high=within_limits(high),
        stderr=f.shaped(summary.stderr[: f.size]),
        bias=f.shaped(summary.bias[: f.size]),
        notes=tuple(notes),
        levels=Table([_shown(row, f) for row in summary.levels]),
        gaussians=int(gaussians),
        seconds=seconds,
        settings=settings,
        axis=axis,
        labels=labels,
        **ended_by(stop),
    )


def _shown(row: LevelRow, f: Observable) -> Document:
    """A level's row, with its mean and variance shaped like f's result."""
    shaped = {name: getattr(row, name)[: f.size].reshape(f.shape)[()] for name in ("mean", "variance")}
    return row._asdict() | shaped


def _axis_and_labels(problem: Problem) -> tuple[str, tuple[str | float, ...] | None]:
    """What the outputs run over, and a label for each if there are any."""
    f = problem.observable
    times = problem.timing.times_of(f)
    is_one_curve = f.copies and f.layout is None and len(f.shape) == 1
    if times is not None and is_one_curve:
        return "time", tuple(times.tolist())
    axis = "station" if problem.is_identity else "output"
    return axis, f.layout.names if f.layout else None
