"""The two biases of the steady state: paths remember their start, and a level's difference takes time to settle."""

import math

import numpy as np
from jaxtyping import Bool

from jaxrbm.arithmetic import ratio
from jaxrbm.estimators.controller import levels
from jaxrbm.estimators.controller.biases import Bias, Measurement, noise_weight
from jaxrbm.estimators.controller.errorbars import Estimate
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, START_CHECK, LadderState
from jaxrbm.estimators.controller.multilevel import Multilevel
from jaxrbm.estimators.questions.steady_ladder import SteadyLadder
from jaxrbm.execution.tally import Tally
from jaxrbm.model.rbm import is_shifted
from jaxrbm.shapes import PerOutput, PerStation

BURN_IN = 4  # relaxation times, at first

_DOUBLINGS = 7  # of the burn-in, where nothing proves that the paths settle
_START_GAP = 0.03  # of a station's mean, which the paths from the two starts may be apart after the burn-in
# What a level's difference gains after its early window bounds what it would gain later. If the next
# level settles as long, a fifth of it: the gain decays exponentially. If the next is cut short, the
# finer levels miss all of a slow station's gain, and at order 1/2 theirs add up to this one's.
_LATER_GAIN = 0.2
_MISSED_GAIN = 1.0


def steady_ladder(state: LadderState) -> SteadyLadder:
    """The ladder of a state of a question about the steady state."""
    assert isinstance(state.ladder, SteadyLadder)
    return state.ladder


# The start.


def remembers_start(question: Multilevel, state: LadderState) -> bool:
    """Whether, at any station, the paths from the two starts are still apart after the burn-in."""
    problem = question.problem
    check = state.samples[START_CHECK].tally
    sizes = problem.scales.sizes
    if is_shifted(problem.model) and check.height is not None:  # a state's height then says nothing of its spread
        check = check._replace(height=np.minimum(check.height, 2 * sizes * check.paths))
    luck = 2 if problem.paths_meet else 2 + math.sqrt(2 * math.log(len(sizes)))
    return bool(still_apart(check, sizes, luck).any())


def still_apart(check: Tally, sizes: PerStation, luck: float = 2) -> Bool[np.ndarray, " d"]:
    """At which stations, of these typical sizes, the two paths are apart by more than `luck` standard errors."""
    assert check.gap is not None and check.gap_squares is not None and check.height is not None
    gap = np.abs(check.gap) / check.paths
    noise = np.sqrt(np.maximum(check.gap_squares / check.paths - gap**2, 0) / check.paths)
    round_off = 1e-4 * sizes
    return np.asarray(gap - luck * noise > _START_GAP * check.height / check.paths + round_off)


def with_longer_burn_in(question: Multilevel, state: LadderState) -> LadderState | None:
    """The cure for the bias from the start."""
    problem = question.problem
    ladder = steady_ladder(state)
    is_hopeless = not problem.is_monotone and ladder.burn_in > 2**_DOUBLINGS * BURN_IN * problem.scales.relaxation_time
    if question.method.burn_in is not None or is_hopeless:
        return None
    longer = ladder.burning_longer()
    return None if longer is None else levels.redrawn(question, state, longer, outdated=[0])


def start_bias(question: Multilevel, measured: Measurement, exposure: dict[int, PerOutput], remembers: bool) -> Bias:
    """The bias from the start, as `measured`. It is unbounded while a path `remembers` its start."""
    if remembers:
        measured = measured._replace(size=np.full_like(measured.size, np.inf))
    return Bias(
        bound=measured.bound,
        significant=measured.significant,
        share=question.tuning.start_share,
        cure=lambda state, aim: with_longer_burn_in(question, state),
        source="the start; allow a longer burn-in",
        exposure=exposure,
    )


def start_bias_from_check(question: Multilevel, state: LadderState, remembers: bool) -> Bias:
    """The bias from the start, as the check of the start shows it."""
    check = state.samples[START_CHECK].tally
    dilution = steady_ladder(state).dilution
    noise = dilution * np.sqrt(check.variance / check.count)
    measured = Measurement(dilution * np.abs(check.mean), noise, check.count)
    return start_bias(question, measured, {START_CHECK: (2 * dilution) ** 2 * check.variance}, remembers)


# The finer levels.


def settling_bias(question: Multilevel, state: LadderState, estimate: Estimate) -> Bias:
    """The bias from finer levels that end too soon, by what their differences gained after their early windows."""
    ladder = steady_ladder(state)
    outputs = len(estimate.value)
    total = np.zeros(outputs)
    total_variance = np.zeros(outputs)
    of_level: dict[int, Measurement] = {}
    exposure: dict[int, PerOutput] = {}
    for level, tally in enumerate(estimate.tallies[1:], 1):
        weight = _MISSED_GAIN if ladder.is_cut(level + 1) else _LATER_GAIN
        gain = weight * tally.late / tally.count
        variance = weight**2 * tally.variance_of(tally.late, tally.late_squares)
        total += gain
        total_variance += variance / tally.count
        of_level[level] = Measurement(np.abs(gain), np.sqrt(variance / tally.count), tally.count)
        exposure[FIRST_LEVEL + level] = noise_weight(outputs) * variance
    measured = Measurement(np.abs(total), np.sqrt(total_variance), estimate.counts.min())

    def lengthen_worst_level(state: LadderState, aim: PerOutput) -> LadderState | None:
        worst = max(of_level, key=lambda level: ratio(of_level[level].significant, aim).max())
        return _settling_longer(question, state, worst)

    return Bias(
        bound=measured.bound,
        significant=measured.significant,
        share=question.tuning.settle_share,
        cure=lengthen_worst_level,
        source="levels that do not settle",
        exposure=exposure,
    )


def _settling_longer(question: Multilevel, state: LadderState, level: int) -> LadderState | None:
    """The state in which this level's difference has more time, without the samples that this outdates."""
    ladder = steady_ladder(state)
    longer = ladder.settling_longer(level)
    if longer is None:
        return None
    outdated = [finer for finer in range(1, ladder.levels) if longer.settles[finer] != ladder.settles[finer]]
    return levels.redrawn(question, state, longer, outdated)
