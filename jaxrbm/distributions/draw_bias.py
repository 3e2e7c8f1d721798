"""The question that comes before any draw: which steps and burn-in leave a draw little enough bias."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import decision, levels
from jaxrbm.estimators.controller.errorbars import ErrorBars, level_weights
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.measuring import measure
from jaxrbm.estimators.controller.question import Request
from jaxrbm.estimators.controller.stopping import Goal
from jaxrbm.estimators.methods import AdaptiveMLMC
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.questions.steady_state import SteadyState
from jaxrbm.estimators.samples.outputs import means
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.functions.observable import trace, with_params
from jaxrbm.model.rbm import is_shifted, needs_pilot
from jaxrbm.shapes import PerOutput, PerStation

_MOST_PATHS = 2**18  # of a level that measures the bias
_SPREAD = np.e / 2  # an exponential law's mean, over its mean distance from that


class _BiasOfDraw(NamedTuple):
    """A draw's bias in each output.

    Attributes:
        bound: on all of it.
        from_step: the part that is surely the last step's.
        scale: of the output's station: its spread, or its mean if that is smaller and measured from a face at 0.
    """

    bound: PerOutput
    from_step: PerOutput
    scale: PerOutput


def _state_and_distance(y: Array, points: Array) -> Array:
    origin, centre = points
    return jnp.stack([y - origin, jnp.abs(y - centre)])


class DrawBias(SteadyState):
    """The steady state of each station's mean and spread, of which only the biases count."""

    @classmethod
    def of(cls, states: Problem, rtol: float) -> "DrawBias":
        """The question for the model of a problem whose f is the state."""
        model = states.model
        centre = states.scales.starts.mean(axis=0) if needs_pilot(model) else states.scales.sizes
        # Some bounds on a bias go with the size of f, so a law that is far from 0 is measured from its centre.
        origin = centre if is_shifted(model) else np.zeros_like(centre)
        f = with_params(_state_and_distance, np.array([origin, centre]))
        problem = states.with_function(f, trace(f, model.dim, model.dtype))
        return cls(Request(problem, means(problem), AdaptiveMLMC(control_variates=False), rtol, 0.0))

    def decide(self, state: LadderState) -> LadderState:
        """Cure the biases that are too large. Samples are added only to measure them more sharply."""
        if (mended := decision.check(self, state)) is not None:
            return mended
        bars = measure(self, state)
        bias = _bias_of_draw(self.problem, bars)
        allowed = self.tolerance.rtol * bias.scale
        too_large = (bias.bound > allowed) & (bias.scale > 0)
        if not too_large.any():
            return state.stopped(REACHED)

        goal = Goal(asked=allowed, final=allowed, next_round=allowed, obstacles=[])
        cured, stuck = decision.cure_large_biases(self, state, bars, goal, too_large)
        if cured is None and np.any(too_large & (bias.from_step > allowed / 3)):
            cured = levels.with_finer_level(self, state)
        if cured is not None:
            return cured
        if np.any(stuck.outputs & too_large):
            return state.stopped(stuck.stop)
        if max(samples.drawn for samples in state.samples) >= _MOST_PATHS:
            return state.stopped(Stop(Cause.BIAS, "the bias could not be shown to be within rtol"))
        targets = [2 * samples.drawn for samples in state.samples]
        targets[FIRST_LEVEL] = state.of_level(0).drawn  # level 0 says nothing of a bias
        return state.with_targets(targets)

    def relative_bias(self, state: LadderState) -> PerStation:
        """For a state that has stopped, the bound on each station's bias over its scale."""
        if state.stop is not None and state.stop.cause in (Cause.DIVERGED, Cause.UNSETTLED):
            return np.full(self.problem.model.dim, np.inf)
        bias = _bias_of_draw(self.problem, measure(self, state))
        return np.asarray(ratio(bias.bound, bias.scale).reshape(2, -1).max(axis=0))


def _bias_of_draw(problem: Problem, bars: ErrorBars) -> _BiasOfDraw:
    """A draw has the last level's step, so beside the estimate's bias it lacks what the estimate extrapolates."""
    estimate = bars.estimate
    extrapolated = level_weights(len(estimate.means))[-1] - 1  # in units of the last difference
    last = np.abs(estimate.means[-1])
    noise = 2 * np.sqrt(estimate.variances[-1] / estimate.counts[-1])
    mean, distance = np.abs(estimate.value).reshape(2, -1)
    spread = _SPREAD * distance
    return _BiasOfDraw(
        bound=bars.bias + extrapolated * (last + noise),
        from_step=extrapolated * np.maximum(last - noise, 0),
        scale=np.tile(spread if is_shifted(problem.model) else np.minimum(mean, spread), 2),
    )
