"""What every kind of question must say: its samples, its decisions, and what its result tells."""

from __future__ import annotations

import abc
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.state import JobState, Summary
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.tolerance import Tolerance, tolerance_for
from jaxrbm.estimators.samples.outputs import Outputs
from jaxrbm.estimators.samples.summing import SampleKind
from jaxrbm.execution.batch import Sampler
from jaxrbm.paths.schedule import Phase, Resolution, Schedule
from jaxrbm.shapes import Accuracy, Document, Stored

OwnState = TypeVar("OwnState", bound=JobState)

_TRIAL_ITERATIONS = 3  # at least, so that a trial sees a route that the model does not yet have


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What a caller asks for: some outputs of a problem, by a method, to an accuracy.

    Attributes:
        own_biases: gives the biases that the outputs have of themselves, beyond those of the question's paths.
    """

    problem: Problem
    outputs: Outputs
    method: Method
    rtol: Accuracy
    atol: Accuracy
    own_biases: Callable[[Estimate], list[Bias]] = lambda estimate: []

    @functools.cached_property
    def tolerance(self) -> Tolerance:
        """`rtol` and `atol`, checked against the shape of f."""
        return tolerance_for(self.problem.observable, self.rtol, self.atol)

    def for_like_problem(self, problem: Problem, outputs: Outputs, method: Method) -> Request:
        """The same accuracy for a problem whose f has the same shape, so that it need not be checked again."""
        other = Request(problem, outputs, method, self.rtol, self.atol)
        vars(other)["tolerance"] = self.tolerance
        return other


class Equipment(NamedTuple):
    """The outputs as a state's samples hold them, and what draws their paths."""

    outputs: Outputs
    sampler: Sampler


class Level(NamedTuple):
    """A level of an estimate: which kind of sample holds it, and how many times its mean counts."""

    kind: int
    weight: float


class Question(abc.ABC, Generic[OwnState]):
    """A kind of question, put about one problem. It holds nothing that changes: all that is in its state.

    No method reads the clock, so equal states give equal answers, in any order and for any number of jobs.
    """

    def __init__(self, problem: Problem):
        self.problem = problem

    # The samples.

    @abc.abstractmethod
    def begin(self) -> OwnState:
        """The state that asks for the first samples."""

    @abc.abstractmethod
    def equipment(self, state: OwnState) -> Equipment:
        """The outputs as this state's samples hold them, and what draws their paths."""

    @abc.abstractmethod
    def kind(self, state: OwnState, number: int) -> SampleKind:
        """What `state.samples[number]` are."""

    # The decisions.

    @abc.abstractmethod
    def decide(self, state: OwnState) -> OwnState:
        """From a state that has all its samples, one that asks for more or has stopped."""

    @classmethod
    def ended_together(cls, questions: Sequence[Self], states: Sequence[OwnState]) -> list[OwnState | None]:
        """A shortcut for several questions of this class: what `decide` would give for those that it would end.

        None leaves a state to `decide`.
        """
        return [None] * len(states)

    def in_charge(self, state: OwnState) -> Question[OwnState]:
        """The question that answers for this state. One that works in stages may have another for each."""
        return self

    def remaining(self, state: OwnState) -> float:
        """The station-steps that finishing is expected to take. By default, those of the paths asked for."""
        steps = 0
        for number, samples in enumerate(state.samples):
            if samples.target > samples.drawn:
                steps += (samples.target - samples.drawn) * self.kind(state, number).schedule.steps
        return steps * self.problem.model.dim

    def foresees_end(self, state: OwnState) -> bool:
        """Whether `remaining` reaches to the end of the job."""
        return True

    def has_interval(self, state: OwnState) -> bool:
        """Whether a first estimate is complete."""
        return False

    def heeds_budget(self, state: OwnState) -> bool:
        """Whether a limit on the Gaussians may stop the job in this state."""
        return True

    # The result.

    def summary(self, state: OwnState) -> Summary | None:
        """The estimate from what has been drawn, or None if that is too little."""
        return None

    def settings(self, state: OwnState) -> Document:
        """The method and what was chosen for it, as `Result.settings`."""
        return {}

    def notes(self) -> list[str]:
        """What else the reader of a result should know."""
        return []

    def levels(self, state: OwnState) -> list[Level]:
        """The levels whose weighted means add up to the estimate, coarsest first."""
        return [Level(number, 1.0) for number in range(len(state.samples))]

    def trial_schedule(self, state: OwnState) -> Schedule:
        """A cheap schedule on which a derivative is tried against a difference: the first level, sharpened."""
        levels = self.levels(state)
        first = self.kind(state, levels[0].kind).schedule
        finest_phase = self.kind(state, levels[-1].kind).schedule.phases[-1]
        return dataclasses.replace(first, phases=tuple(sharpened(phase, finest_phase) for phase in first.phases))


class StoredQuestion(Question[OwnState]):
    """A question that a user can put. `choice.py` lists them, and their jobs can be kept in a checkpoint."""

    def __init__(self, request: Request):
        super().__init__(request.problem)
        self.request = request

    @classmethod
    @abc.abstractmethod
    def serves(cls, request: Request) -> bool:
        """Whether this is the question for a request that none before it in `QUESTIONS` serves."""

    @abc.abstractmethod
    def identity_settings(self) -> tuple[object, ...]:
        """The settings that a checkpoint must share with this job. Stored checkpoints depend on their text."""

    @abc.abstractmethod
    def restored(self, stored: Stored) -> OwnState:
        """The state whose `to_dict` gave `stored`."""


SomeQuestion = Question[Any]  # with a state of any class
SomeStoredQuestion = StoredQuestion[Any]


def sharpened(phase: Phase, finest: Phase) -> Phase:
    """A phase of a trial. It keeps its step, and smooths an event as little as the `finest` phase does."""
    iterations = max(phase.fine.iterations, _TRIAL_ITERATIONS)
    return dataclasses.replace(phase, fine=Resolution(phase.fine.step, iterations, finest.fine.softness))
