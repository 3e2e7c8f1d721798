"""From the points of a sweep to their models and their jobs."""

import collections
import dataclasses
import functools
import inspect
import itertools
import traceback
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxrbm.compiling import shape_of
from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.adaptive import Adaptive
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.question import Request, SomeStoredQuestion
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.cohorts import Cohort, Member
from jaxrbm.estimators.problems.posing import own_params, pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.when import When
from jaxrbm.estimators.questions.choice import make_job, question_for
from jaxrbm.estimators.samples.outputs import means
from jaxrbm.functions.observable import closed_over, takes_params
from jaxrbm.model import blas, stacks
from jaxrbm.model.arrays import is_traced
from jaxrbm.model.labels import names_of
from jaxrbm.model.rbm import RBM, Build, Model, as_rbm, stability_of
from jaxrbm.paths import noise
from jaxrbm.shapes import Accuracy, Document, PyTree, UserFunction
from jaxrbm.sweeps.checking import Checker

Value = TypeVar("Value")


class Order(NamedTuple):
    """A job that is to be set up: the parameters of its point, its seed and its method."""

    values: Document
    seed: int
    method: Method


class Alive(NamedTuple):
    """A job that has begun, and the names of its outputs if they have any."""

    job: Job
    names: tuple[str, ...] | None


class _Built(NamedTuple):
    """An order by its place among the others, with what `build` gave and its RBM."""

    place: int
    order: Order
    model: Model
    rbm: RBM

    @property
    def names(self) -> tuple[str, ...] | None:
        return names_of(self.model)


def _or_refusal(function: Callable[..., Value], *arguments: object) -> Value | InputError:
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _are_equal(one: Document, other: Document) -> bool:
    """Whether two points surely have the same parameters."""
    return one.keys() == other.keys() and all(
        value is other[name]
        or (type(value) in (float, int) and type(other[name]) is type(value) and value == other[name])
        for name, value in one.items()
    )


def _keywords(function: UserFunction) -> frozenset[str] | None:
    """The names of a function's parameters, or None if it takes any keyword."""
    parameters = inspect.signature(function).parameters
    return None if any(p.kind == p.VAR_KEYWORD for p in parameters.values()) else frozenset(parameters)


_cached_keywords = functools.lru_cache(2)(_keywords)  # of a sweep's `build` and `method`


def names_taken(function: UserFunction, names: list[str]) -> list[str]:
    """Those of `names` that `function` takes."""
    try:
        taken = _cached_keywords(function)
    except TypeError:  # the function has no hash
        taken = _keywords(function)
    return names if taken is None else [name for name in names if name in taken]


def _passed_through_the_library(error: Exception) -> bool:
    _, *frames = traceback.walk_tb(error.__traceback__)
    inner = (frame for frame, _ in frames if frame.f_globals is not globals())
    return any(frame.f_globals.get("__name__", "").startswith("jaxrbm.") for frame in inner)


def called_at(function: UserFunction, values: Document) -> PyTree:
    """A user's function of those parameters of a point that it takes."""
    try:
        return function(**{name: values[name] for name in names_taken(function, list(values))})
    except (ValueError, ArithmeticError) as error:
        if isinstance(error, InputError) or _passed_through_the_library(error):
            raise
        raise InputError(str(error)) from error  # the user's own function refuses the point


@dataclasses.dataclass
class Builder:
    """What makes the models and the jobs of a sweep. The attributes are the arguments of `sweep`."""

    build: Build
    f: UserFunction | None
    rtol: Accuracy
    atol: Accuracy
    when: When

    def __post_init__(self) -> None:
        # An f that takes the model is promised JAX's arrays, which a model that is checked with others lacks.
        self._checker = Checker(functools.partial(called_at, self.build), is_wanted=not takes_params(self.f))
        self._posed: dict[Hashable, Request] = {}  # a request about each shape of model

    def model(self, values: Document) -> tuple[Model, RBM]:
        """What `build` gives at a point, and its RBM."""
        with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, would build another model
            model = called_at(self.build, values)
        rbm = as_rbm(model, timed=self.when.is_timed)
        if not is_traced(rbm):
            stability_of(rbm)  # a `build` that keeps its models may give one whose check was put off
        return model, rbm

    def models(self, points: Sequence[Document]) -> list[tuple[Model, RBM] | InputError]:
        """`model` of each point, or why the point is refused. A point that follows itself is built once."""
        is_new = [place == 0 or not _are_equal(values, points[place - 1]) for place, values in enumerate(points)]
        distinct = list(itertools.compress(points, is_new))
        found = [
            _or_refusal(self.model, values) if sound is None else (sound, sound)
            for values, sound in zip(distinct, self._checker.models(distinct))
        ]
        return [found[count - 1] for count in itertools.accumulate(is_new)]

    def problem(self, built: Model, rbm: RBM, seed: int) -> Problem:
        f = closed_over(own_params(built, self.f), built)
        return pose(rbm, f, seed, timing=self.when.timing(built, rbm))

    def jobs(self, orders: Sequence[Order]) -> list[Alive | InputError]:
        """The job of each order, or why its point is refused. Many at once cost far less than each alone."""
        found: dict[int, Alive | InputError] = {}
        cohorts: dict[Hashable, list[_Built]] = collections.defaultdict(list)
        for place, (order, models) in enumerate(zip(orders, self.models([order.values for order in orders]))):
            if isinstance(models, InputError):
                found[place] = models
            elif stacks.can_stack(models[1]) and not stability_of(models[1]).fault:
                built = _Built(place, order, *models)
                cohorts[shape_of(built.rbm), built.names].append(built)
            else:
                found[place] = _or_refusal(self._job_alone, _Built(place, order, *models))
        with blas.one_thread():
            for shape, members in cohorts.items():
                found |= self._jobs_of_cohort(shape, members)
        return [found[place] for place in range(len(orders))]

    def _alive(self, job: Job, built: _Built) -> Alive:
        return Alive(job, built.names if self.f is None else None)

    def _job_alone(self, built: _Built) -> Alive:
        problem = self.problem(built.model, built.rbm, built.order.seed)
        return self._alive(make_job(problem, built.order.method, self.rtol, self.atol), built)

    def _jobs_of_cohort(self, shape: Hashable, members: list[_Built]) -> dict[int, Alive | InputError]:
        """The jobs on some models of one shape, by their places."""
        cohort = Cohort([built.rbm for built in members])
        f_reads_model = takes_params(self.f)

        def question_of(number: int) -> SomeStoredQuestion:
            _, order, model, rbm = members[number]
            if f_reads_model or shape not in self._posed:
                posed = self.problem(model, rbm, order.seed)
                self._posed[shape] = Request(posed, means(posed), order.method, self.rtol, self.atol)
            like = self._posed[shape]
            problem = like.problem.of_member(Member(cohort, number), noise.host_seed(order.seed))
            return question_for(like.for_like_problem(problem, means(problem), order.method))

        def begun(question: SomeStoredQuestion, built: _Built) -> Alive:
            return self._alive(Job.begin(question), built)

        questions = [_or_refusal(question_of, number) for number in range(len(members))]
        cohort.first_steps = np.array([own.first_step if isinstance(own, Adaptive) else 1.0 for own in questions])
        return {
            built.place: question if isinstance(question, InputError) else _or_refusal(begun, question, built)
            for built, question in zip(members, questions)
        }
