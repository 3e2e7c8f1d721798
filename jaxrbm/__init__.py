"""Steady-state expectations of reflected Brownian motion, with error bars and gradients."""

from jaxrbm import families
from jaxrbm.disk_cache import use_cache
from jaxrbm.distributions.first_passage import first_passage
from jaxrbm.distributions.quantiles import quantiles
from jaxrbm.distributions.sample import sample
from jaxrbm.distributions.statistics import covariance, histogram, moments, push_rates, tail_probability
from jaxrbm.errors import AccuracyWarning, InputError, InputWarning
from jaxrbm.estimators.estimate import estimate
from jaxrbm.estimators.methods import AdaptiveMLMC, RandomizedMLMC
from jaxrbm.estimators.result import Result
from jaxrbm.estimators.simulate import simulate
from jaxrbm.execution.stops import Cause
from jaxrbm.files.models import load, save
from jaxrbm.functions.events import exceeds, indicator
from jaxrbm.gradients.expectation import expectation
from jaxrbm.gradients.gradient import gradient
from jaxrbm.gradients.optimize import optimize
from jaxrbm.gradients.plan import plan
from jaxrbm.model.controlled import ControlledRBM
from jaxrbm.model.matrices import LowRank, Sparse
from jaxrbm.model.polyhedron import Polyhedron
from jaxrbm.model.rbm import RBM
from jaxrbm.paths.solvers import solve_lcp, solve_lcp_exact
from jaxrbm.queues.models.network import Network
from jaxrbm.queues.models.shop import Shop
from jaxrbm.queues.questions.analysis import analyze
from jaxrbm.queues.questions.design import sensitivity
from jaxrbm.sweeps.sweep import sweep
from jaxrbm.version import __version__

__all__ = [
    "RBM",
    "AccuracyWarning",
    "AdaptiveMLMC",
    "Cause",
    "ControlledRBM",
    "InputError",
    "InputWarning",
    "LowRank",
    "Network",
    "Polyhedron",
    "RandomizedMLMC",
    "Result",
    "Shop",
    "Sparse",
    "__version__",
    "analyze",
    "covariance",
    "estimate",
    "exceeds",
    "expectation",
    "families",
    "first_passage",
    "gradient",
    "histogram",
    "indicator",
    "load",
    "moments",
    "optimize",
    "plan",
    "push_rates",
    "quantiles",
    "sample",
    "save",
    "sensitivity",
    "simulate",
    "solve_lcp",
    "solve_lcp_exact",
    "sweep",
    "tail_probability",
    "use_cache",
]
