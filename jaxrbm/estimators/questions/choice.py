"""Which kind of question a request is."""

from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.question import Request, SomeStoredQuestion
from jaxrbm.estimators.methods import Method, check_method
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.questions.endless import Discounted, MeanPassage
from jaxrbm.estimators.questions.finite_times import FiniteTimes
from jaxrbm.estimators.questions.paper import PaperMethod
from jaxrbm.estimators.questions.rare_tail import RareTail
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.estimators.questions.wide_average import WideAverage
from jaxrbm.estimators.samples.outputs import Outputs, means
from jaxrbm.model import blas
from jaxrbm.shapes import Accuracy

# The first that serves a request answers it.
QUESTIONS: list[type[SomeStoredQuestion]] = [
    MeanPassage,
    Discounted,
    FiniteTimes,
    PaperMethod,
    RareTail,
    WideAverage,
    SteadyState,
]


def make_job(
    problem: Problem, method: Method | None, rtol: Accuracy, atol: Accuracy, outputs: Outputs | None = None
) -> Job:
    """A job that asks for its first samples, by default of the means of f. Making it may take a pilot run and a fit."""
    return job_for(Request(problem, outputs or means(problem), check_method(method), rtol, atol))


def job_for(request: Request) -> Job:
    """The job of the first question that serves a request."""
    problem = request.problem
    with blas.one_thread(problem.model.dim):
        _ = problem.dynamics  # the device prepares them while the host works out the scales
        return Job.begin(question_for(request))


def question_for(request: Request) -> SomeStoredQuestion:
    """The first question that serves a request."""
    return next(question for question in QUESTIONS if question.serves(request))(request)
