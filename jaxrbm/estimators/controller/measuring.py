"""The error bars of a state, and the two biases that every question on a ladder has."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import heavy_tails, levels
from jaxrbm.estimators.controller.biases import Bias, Measurement, noise_weight
from jaxrbm.estimators.controller.errorbars import ErrorBars, Estimate, PerLevel, estimate_from
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.controller.noise_biases import noise_biases
from jaxrbm.estimators.controller.state import LevelRow, Summary
from jaxrbm.paths.schedule import RATIO
from jaxrbm.shapes import PerOutput

_ROUND_OFF_ULPS = 64
_CLEAR = 3.0  # standard errors, beyond which a level's difference says how fast the bias falls
_SLOW = 0.7  # beyond this share, a small error in it moves the sum of the rest much, so its upper bound is taken
_SLOWEST = 0.9  # the most that a difference is taken to keep of the one before


def measure(question: Multilevel, state: LadderState, level_count: int | None = None) -> ErrorBars:
    """The estimate and its errors from the first `level_count` levels, by default from all."""
    problem = question.problem
    outputs = question.equipment(state).outputs
    counted = range(level_count or state.ladder.levels)
    tallies = [question.as_if_independent(state.of_level(level).tally) for level in counted]
    estimate = estimate_from(outputs, tallies, question.hit_size(tallies[0]))
    estimate = heavy_tails.with_room(problem, estimate)

    precision = _ROUND_OFF_ULPS * float(np.finfo(problem.model.dtype).eps)
    precision += question.covariance_gain(state) * problem.noise_error
    # By the rule of three, an event that so many looks have missed has a chance of at most 3 / looks.
    looks = tallies[0].paths * question.looks_in_a_path(state)
    jump = np.where(estimate.never_varied, outputs.unseen_jump(estimate.value), 0)
    unseen = 3 / looks * np.maximum(jump, outputs.event_jump())
    biases = [*question.biases(state, estimate), *question.request.own_biases(estimate)]
    biases += noise_biases(question, state, estimate)
    round_off = precision * estimate.size + question.round_off_of_states(state)
    return ErrorBars(estimate, biases, round_off, unseen)


def summarise(question: Multilevel, state: LadderState, bars: ErrorBars) -> Summary:
    """The error bars of this state as a result shows them, with a row for each level."""
    estimate = bars.estimate
    errors = levels.lcp_errors(question, state)
    rows = level_rows(question, state, errors, estimate.means, estimate.variances)
    return Summary(estimate.value, estimate.stderr, bars.bias, bars.half_width, rows)


def level_rows(
    question: Multilevel,
    state: LadderState,
    lcp_errors: Mapping[int, float] | Sequence[float],
    means: PerLevel,
    variances: PerLevel,
) -> list[LevelRow]:
    """A result's row for each of the first levels, which have these means and variances."""
    normals = question.problem.normals
    rows = []
    for level, (mean, variance) in enumerate(zip(means, variances)):
        schedule = question.kind(state, FIRST_LEVEL + level).schedule
        paths = state.of_level(level).drawn
        row = LevelRow(
            level=level,
            step=state.ladder.step_of(level),
            horizon=schedule.horizon,
            iterations=state.ladder.iterations[level],
            residual=lcp_errors[level],
            samples=paths,
            mean=mean,
            variance=variance,
            gaussians=paths * schedule.steps * normals,
        )
        rows.append(row)
    return rows


def step_bias(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """The bias from the last level's step. It is unbounded until the levels resolve the fastest station.

    It is measured as a third of the last difference, plus the distance to the fit of both orders to the last two.
    """
    count, outputs = estimate.means.shape
    if count < state.ladder.needed_levels:
        measured = Measurement(np.full(outputs, np.inf), np.zeros(outputs), estimate.counts[-1])
        exposure = {}
    else:
        before, last = estimate.means[-2:]
        variances = np.array([[(1 / 3) ** 2], [(4 / 3) ** 2]]) * estimate.wary_variances[-2:]
        noise = np.sqrt((variances / estimate.counts[-2:, None]).sum(axis=0))
        size = np.abs(last) / 3 + np.abs(last - before / 3)
        if question.problem.model.volatility is not None or not question.problem.timing.is_linear_in_f:
            size = np.maximum(size, _bias_of_low_order(estimate))
        measured = Measurement(size, noise, estimate.counts[-2:].min())
        last_two_kinds = (FIRST_LEVEL + count - 2, FIRST_LEVEL + count - 1)
        exposure = dict(zip(last_two_kinds, noise_weight(outputs) * variances))

    def work_of_new_level(state: LadderState) -> float:
        paths = question.least_paths(state, kind=len(state.samples))
        return float(RATIO * paths * question.costs(state)[-1])

    return Bias(
        bound=measured.bound,
        significant=measured.significant,
        share=question.tuning.step_share,
        cure=lambda state, aim: levels.with_finer_level(question, state),
        source="the time step; allow more levels",
        exposure=exposure,
        cure_work=work_of_new_level,
    )


def _bias_of_low_order(estimate: Estimate) -> PerOutput:
    """What the estimate lacks if the differences go on falling as slowly as they were seen to.

    Where noise vanishes at a face, or a passage is to a small set, they can fall more slowly than the root of the step.
    The rate is measured on the last two levels whose differences stand clear of their noise. A later one can only show
    it to be faster.
    """
    sizes = np.abs(estimate.means[1:])
    noises = np.sqrt(estimate.wary_variances[1:] / estimate.counts[1:, None])
    is_clear = sizes > _CLEAR * noises
    rate = np.zeros_like(estimate.value)
    for finer in range(1, len(sizes)):
        coarser = finer - 1
        measured = ratio(sizes[finer] - noises[finer] / 2, sizes[coarser] + noises[coarser] / 2)
        at_most = ratio(sizes[finer] + 2 * noises[finer], sizes[coarser], np.inf)
        measured = np.where(measured > _SLOW, at_most, measured)
        rate = np.where(is_clear[coarser] & is_clear[finer], np.minimum(measured, _SLOWEST), np.minimum(rate, at_most))
    # The estimate has two thirds of the last difference already: see `level_weights`.
    return np.asarray(sizes[-1] * np.maximum(rate / (1 - rate) - 2 / 3, 0))


def lcp_bias(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """The bias from the pushes that the iterations leave out."""
    return lcp_bias_of(question, state, estimate, levels.lcp_errors(question, state))


def lcp_bias_of(
    question: Multilevel, state: LadderState, estimate: Estimate, errors: Mapping[int, PerOutput | float]
) -> Bias:
    """The bias that these relative errors of the levels give. Those of the last two do not cancel."""
    last = len(estimate.tallies) - 1
    # The last level counts 5/3 in the estimate and the one before -2/3, and their errors have one sign.
    error = np.maximum(2 * errors[last], errors.get(last - 1, 0.0) / 2)
    size = error * question.equipment(state).outputs.lcp_gain * estimate.size
    return Bias(
        bound=size,
        significant=size,
        share=question.tuning.lcp_share,
        cure=lambda state, aim: levels.with_more_iterations(question, state),
        source="the LCP solver; allow more iterations",
    )
