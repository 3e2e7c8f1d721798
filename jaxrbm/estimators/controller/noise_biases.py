"""The biases of noise that depends on the state, beyond that which the levels measure."""

import numpy as np

from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel

_COVERED_FALL = 0.55  # up to which the usual bound on the step's bias holds
_MORE_LEVELS = 4  # than the model needs otherwise, after which a bias that falls slowly is given up


def noise_biases(question: Multilevel, state: LadderState, estimate: Estimate) -> list[Bias]:
    """There are none for constant noise."""
    if question.problem.model.volatility is None:
        return []
    return [_of_slow_fall(question, state, estimate), _of_layers(question, state, estimate)]


def _with_finer_level(question: Multilevel, state: LadderState) -> LadderState | None:
    if state.ladder.levels >= state.ladder.needed_levels + _MORE_LEVELS:
        return None
    return levels.with_finer_level(question, state)


def _of_slow_fall(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """What the levels not taken add up to, if they fall as slowly as the noise at a face allows."""
    fall = question.problem.noise.slowest_fall
    gain = fall / (1 - fall) if fall > _COVERED_FALL and len(estimate.means) > 1 else 0.0
    last = np.abs(estimate.means[-1])
    variance = estimate.wary_variances[-1]
    noise = np.sqrt(variance / estimate.counts[-1])
    return Bias(
        bound=gain * (last + noise),
        significant=gain * np.maximum(last - 2 * noise, 0),
        share=question.tuning.step_share,
        cure=lambda state, aim: _with_finer_level(question, state),
        source="a face at which the variance vanishes more slowly than the distance, where no step is short enough",
        exposure={FIRST_LEVEL + len(estimate.means) - 1: 4 * gain**2 * variance},
    )


def _of_layers(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """What the levels miss of thin layers of other noise. A layer acts slowly, so only whole paths show it."""
    step = state.ladder.step_of(min(len(estimate.means), state.ladder.whole_levels) - 1)
    size = question.problem.layers.missed_by(step) * estimate.size
    return Bias(
        bound=size,
        significant=size,
        share=question.tuning.settle_share,
        cure=lambda state, aim: levels.with_shorter_steps(question, state),
        source="a thin layer in which the noise differs, which the steps jump",
    )
