"""From the points of a sweep to their models and their jobs."""

import dataclasses
import inspect
import traceback
from collections.abc import Sequence
from typing import NamedTuple

import jax

from jaxrbm.errors import InputError
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.methods import Method
from jaxrbm.estimators.problems.posing import own_params, pose
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.starts import Start
from jaxrbm.estimators.problems.timing import timing_of
from jaxrbm.estimators.questions.choice import make_job
from jaxrbm.functions.observable import closed_over
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import RBM, Build, Model, as_rbm
from jaxrbm.shapes import Accuracy, Document, PyTree, UserFunction


class Order(NamedTuple):
    """A job that is to be set up: the parameters of its point, its seed and its method."""

    values: Document
    seed: int
    method: Method


class Alive(NamedTuple):
    """A job that has begun, and the names of its outputs if they have any."""

    job: Job
    names: tuple[str, ...] | None


def names_taken(function: UserFunction, names: list[str]) -> list[str]:
    """Those of `names` that `function` takes."""
    parameters = inspect.signature(function).parameters
    return [n for n in names if n in parameters or any(p.kind == p.VAR_KEYWORD for p in parameters.values())]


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
    at: Numbers | None
    y0: Start | None

    def model(self, values: Document) -> tuple[Model, RBM]:
        """What `build` gives at a point, and its RBM."""
        with jax.default_matmul_precision("highest"):  # a GPU's default, TF32, would build another model
            model = called_at(self.build, values)
        return model, as_rbm(model, timed=self.at is not None)

    def problem(self, built: Model, rbm: RBM, seed: int) -> Problem:
        f = closed_over(own_params(built, self.f), built)
        return pose(rbm, f, seed, timing=timing_of(built, rbm, self.at, self.y0))

    def jobs(self, orders: Sequence[Order]) -> list[Alive | InputError]:
        """The job of each order, or why its point is refused. Many at once cost far less than each alone."""
        return [self._job(order) for order in orders]

    def _job(self, order: Order) -> Alive | InputError:
        try:
            built, rbm = self.model(order.values)
            job = make_job(self.problem(built, rbm, order.seed), order.method, self.rtol, self.atol)
        except InputError as error:
            return error
        return Alive(job, getattr(built, "names", None) if self.f is None else None)
