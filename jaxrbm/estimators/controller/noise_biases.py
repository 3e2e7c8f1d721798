"""The biases of noise that depends on the state, beyond that which the levels measure."""

import numpy as np

from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.biases import Bias
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.problems import quiet_faces
from jaxrbm.estimators.problems.along_path import Passage
from jaxrbm.estimators.problems.problem import Problem

_COVERED_FALL = 0.55  # up to which the usual bound on the step's bias holds
_ROUGH_GAIN = 0.5  # of the last difference
_LONG_MOVE = 100  # times the distance between a low and a high state
_MORE_LEVELS = 4  # than the model needs otherwise, after which a bias that falls slowly is given up


def noise_biases(question: Multilevel, state: LadderState, estimate: Estimate) -> list[Bias]:
    """There are none for constant noise."""
    if question.problem.model.volatility is None:
        return []
    return [
        _of_slow_fall(question, state, estimate),
        _of_roughness(question, estimate),
        _of_layers(question, state, estimate),
    ]


def _with_finer_level(question: Multilevel, state: LadderState) -> LadderState | None:
    if state.ladder.levels >= state.ladder.needed_levels + _MORE_LEVELS:
        return None
    return levels.with_finer_level(question, state)


def _fall(problem: Problem, step: float) -> float:
    """The share of the bias at this step that the next level may keep, by how the noise vanishes at the faces."""
    faces = problem.noise.at_faces
    fall = quiet_faces.slowest_fall(faces)
    if not isinstance(problem.timing, Passage) or problem.slopes is None:
        return fall
    low, high = problem.scales.starts
    start = problem.domain.inside((low + high)[:, None] / 2)
    rising = problem.slopes[0]  # all the levels share one score
    move = _LONG_MOVE * np.abs(high - low).max() * rising / np.abs(rising).max()
    return max(fall, quiet_faces.passage_fall(problem.evaluate, start, move[:, None], problem.domain, faces, step))


def _of_slow_fall(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """What the levels not taken add up to, if they fall as slowly as the noise at a face allows."""
    fall = _fall(question.problem, state.ladder.step_of(len(estimate.means) - 1))
    gain = fall / (1 - fall) if fall > _COVERED_FALL else 0.0
    source = "a face at which the noise vanishes, next to which no step is short enough"
    return _times_last_difference(question, estimate, gain, source)


def _of_roughness(question: Multilevel, estimate: Estimate) -> Bias:
    """The room for noise that jumps, where the differences fall no faster than the usual bound assumes, and are noisy.

    Without it, a job stops just when its last difference is small by chance.
    """
    gain = _ROUGH_GAIN if question.problem.layers.is_rough else 0.0
    return _times_last_difference(question, estimate, gain, "a jump or a layer in the noise, which needs shorter steps")


def _times_last_difference(question: Multilevel, estimate: Estimate, gain: float, source: str) -> Bias:
    """The bias that is `gain` times the last level's difference, with room for the noise of that."""
    if len(estimate.means) == 1:  # level 0 is no difference
        gain = 0.0
    last = np.abs(estimate.means[-1])
    variance = estimate.wary_variances[-1]
    noise = np.sqrt(variance / estimate.counts[-1])
    return Bias(
        bound=gain * (last + noise),
        significant=gain * np.maximum(last - 2 * noise, 0),
        share=question.tuning.step_share,
        cure=lambda state, aim: _with_finer_level(question, state),
        source=source,
        exposure={FIRST_LEVEL + len(estimate.means) - 1: 4 * gain**2 * variance},
    )


def _of_layers(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """What the levels miss of thin layers of other noise. A layer acts slowly, so only whole paths show it.

    The time that is spent wrongly is taken to move f by its typical size.
    """
    step = state.ladder.step_of(min(len(estimate.means), state.ladder.whole_levels) - 1)
    size = question.problem.layers.missed_by(step) * estimate.size
    return Bias(
        bound=size,
        significant=size,
        share=question.tuning.settle_share,
        cure=lambda state, aim: levels.with_shorter_steps(question, state),
        source="a thin layer in which the noise differs, which the steps jump",
    )
