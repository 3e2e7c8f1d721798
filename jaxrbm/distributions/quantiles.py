"""The quantiles of a quantity, of the state or of a real queue, with their gradients."""

import typing

import numpy as np

from jaxrbm.distributions.closing_in import quantiles_of
from jaxrbm.distributions.inversion import Between
from jaxrbm.distributions.laws import TOO_DOUBTFUL
from jaxrbm.distributions.quantile_gradient import QUANTILE_SHARE, ScoreOfParams, with_quantile_gradient
from jaxrbm.distributions.quantity import Quantity, Stages, Station, numbers
from jaxrbm.errors import InputError
from jaxrbm.estimators.problems.starts import refuse_times
from jaxrbm.estimators.problems.tolerance import Tolerance, check_tolerance
from jaxrbm.estimators.result import Result, derived, ended_by, stop_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import REACHED, Cause, Late, first_miss
from jaxrbm.functions.observable import takes_params
from jaxrbm.gradients.gradient import arguments
from jaxrbm.limits import MOST_QUANTILES
from jaxrbm.model.arrays import Numbers
from jaxrbm.model.rbm import Build, Model
from jaxrbm.shapes import PyTree, Stored, UserFunction


def quantiles(
    model: Model | Build,
    q: Numbers = (0.5, 0.9, 0.99),
    *,
    station: Station = None,
    of: UserFunction | None = None,
    params: PyTree = None,
    measure: str | None = None,
    rtol: Numbers = 0.01,
    atol: Numbers = 0.0,
    **options: PyTree,
) -> Result:
    """The value that a quantity stays below with each probability of `q`.

    The other arguments are those of `tail_probability`. A quantile far in the tail costs little more than a median.
    With a function `build` in place of the model, as in `gradient`, the result also has the gradient by `params`.
    """
    refuse_times("quantiles", options)
    q = numbers("q", q, lambda p: (p > 0) & (p < 1), "probabilities between 0 and 1", MOST_QUANTILES)
    rtol, atol = check_tolerance(rtol, atol, q.shape)
    if callable(model):
        if measure is not None:
            raise InputError(
                "a quantile of a measure= has no gradient. Differentiate the chance net.wait_exceeds(y, t)"
            )
        return _with_gradient(model, params, q, station, of, Tolerance(rtol, atol), options)
    quantity = Quantity.of(model, station, of, measure, options.get("seed", 0), params)
    wanted = q.ravel()
    law, stages = quantity.law, Stages(model, options)
    if law is None:
        signed = of is not None or stages.is_shifted
        between = Between.BENT if of is None else Between.ANYTHING
        result = quantiles_of(stages, quantity.function, wanted, rtol, atol, signed=signed, between=between)
    else:
        is_atom = law.state_chance(wanted) <= 0
        allowed = np.where(is_atom, np.inf, atol / law.scale)
        state = quantiles_of(stages, quantity.function, np.where(is_atom, 0.5, law.state_chance(wanted)), rtol, allowed)
        result = state.mapped(lambda y: law.quantile(wanted, y))
        if law.doubts is not None:
            result = derived(result, low=law.quantile(wanted, state.low, -1), high=law.quantile(wanted, state.high, 1))
            is_close = np.all((result.high - result.low) / 2 <= atol + rtol * np.abs(result.value))
            result = derived(result, **ended_by(first_miss(stop_of(result), REACHED if is_close else TOO_DOUBTFUL)))
    return quantity.labelled(result.mapped(lambda x: x.reshape(q.shape)), "probability", q)


def _with_gradient(
    build: Build,
    params: PyTree,
    q: np.ndarray,
    station: Station,
    of: UserFunction | None,
    asked: Tolerance,
    options: Stored,
) -> Result:
    """The quantiles of the model that `build` makes, with their gradients."""
    with Driver(options.get("max_seconds"), options.get("progress")) as driver:
        chain, of = arguments(build, params, of)
        numbers, _ = chain.at(chain.start)
        model = chain.build(numbers)
        given: Stored = {"station": station, "of": of, "params": numbers if takes_params(of) else None}
        limit = {"max_seconds": None if driver.max_seconds is None else 0.4 * driver.max_seconds}
        rtol, atol = (QUANTILE_SHARE * setting for setting in asked)
        found = quantiles(model, q, rtol=rtol, atol=atol, **given, **{**options, **limit})
        if found.cause == Cause.TIME_LIMIT:  # the reason names the user's limit, and not the share of it
            found = derived(found, reason=driver.stop_for(Late()).message)
        if of is not None and takes_params(of):
            return with_quantile_gradient(chain, typing.cast(ScoreOfParams, of), found, asked, options)
        score = Quantity.of(model, station, of).function
        return with_quantile_gradient(chain, lambda y, _: score(y), found, asked, options)
