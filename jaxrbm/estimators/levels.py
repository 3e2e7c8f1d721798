"""The levels of the default estimator: what they are at first, and the changes that cut each bias.

A function that cuts a bias drops the samples that it outdates, and says whether it could act: what the
user has set in the method is kept.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from jaxrbm.estimators import averages, controls, iterations, summing
from jaxrbm.estimators.job import Job, Kind
from jaxrbm.estimators.ladder import MOST_LEVELS, AdaptiveMLMC, Ladder
from jaxrbm.estimators.outputs import Outputs
from jaxrbm.estimators.state import STREAMS, Samples
from jaxrbm.execution.batch import Sampler
from jaxrbm.model import linear
from jaxrbm.model.factors import SMALL
from jaxrbm.model.rbm import needs_pilot
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.schedule import RATIO

Run: TypeAlias = Job[AdaptiveMLMC]


def first_ladder(job: Run) -> Ladder:
    problem, method, tuning, scales = job.problem, job.method, job.tuning, job.problem.scales
    # Coarser first steps would give levels whose differences are as noisy as a path.
    steps_in_slowest = 4 if job.state.accuracy > tuning.loose / (1.5 if problem.differentiated else 1) else 8
    longest = min(scales.slowest / 4, float(scales.own_times.max()) / 2, scales.longest_step)
    step = min(scales.slowest / steps_in_slowest, longest)
    burn_in = tuning.burn_in * scales.relaxation_time
    if not scales.settled:  # the job will give up after its first round, however long that is
        burn_in = min(burn_in, tuning.unsettled_steps * step)
    # A derivative's iterations start from nothing, and the residual must speak for them too.
    is_plain = (
        not (problem.differentiated or problem.when or needs_pilot(problem.model)) and problem.model.upper is None
    )
    warm = is_plain and method.iterations is None
    # A station that is too slow for a level has a bias there of about one over these steps.
    settle_steps = int(np.clip(2 ** np.round(np.log2(10 / job.state.accuracy)), *tuning.settle_steps))
    ladder = Ladder(
        step=method.step or step,
        burn_in=method.burn_in or burn_in,
        horizon=method.horizon,
        fastest=min(scales.fastest, 4 * scales.longest_step),
        settle_steps=settle_steps // 2 if settle_steps > tuning.halved_settle_steps else settle_steps,
        ordered=problem.needs_order or (method.iterations is None and _order_pays(job, step, warm)),
        warm=warm,
        work_controls=not (is_plain and _is_faintly_linked(job)),
    )
    if averages.is_average(problem, job.state.accuracy):
        return averages.narrowed(problem, ladder, job.state.accuracy, method.step or longest)
    return ladder


def _is_faintly_linked(job: Run) -> bool:
    """Whether each station's work is nearly its own queue, in a model so large that R^-1 is a cost."""
    problem, sizes = job.problem, job.problem.scales.sizes
    if problem.model.dim <= SMALL or not problem.is_monotone:
        return False
    return bool(np.all(linear.multiply(problem.dynamics.spill, sizes[:, None])[:, 0] <= job.tuning.faint * sizes))


def _order_pays(job: Run, step: float, warm: bool) -> bool:
    """On a GPU, ordered iterations must also take fewer launches than the more numerous simultaneous ones."""
    problem, error = job.problem, job.tuning.lcp_errors[1] / 8
    if not (problem.wants_order and problem.strategy.side_by_side):
        return problem.wants_order
    ordered, simultaneous = (problem.convergence(order, warm).predict(step, error) for order in (True, False))
    return problem.dynamics.spill.shape[0] * ordered <= job.tuning.faces_in_a_turn * simultaneous


def begin_again(job: Run, ladder: Ladder) -> None:
    """Drop any samples, and go on with a ladder that has no levels yet. New noise follows."""
    state = job.state
    state.first_stream = STREAMS * (1 + max((samples.stream for samples in state.samples), default=-1) // STREAMS)
    state.ladder = ladder
    job.restore(state)
    state.samples = [Samples(state.first_stream + STREAMS - 1, least_paths(job))]
    _add_level(job)


# What the samples are.


def equip(job: Run, outputs: Outputs) -> tuple[Outputs, Sampler]:
    problem, ladder = job.problem, job.ladder
    controlled = job.method.control_variates and ladder.ensemble is None and not (ladder.narrow or problem.when)
    controlled = controlled and (problem.is_identity or problem.slopes is not None)
    if problem.differentiated:
        outputs_of_f, tuning = problem.observable.size, job.tuning
        controlled &= outputs_of_f <= max(tuning.controlled_outputs, tuning.control_weights // problem.model.dim)
    sampler = problem.sampler(
        problem.scales.starts,
        ordered=ladder.ordered,
        warm=ladder.warm,
        controlled=controlled,
        work=ladder.work_controls,
    )
    if problem.differentiated and controlled:
        problem.controls = problem.controls or _fitted_controls(job, sampler)
        sampler.observer = sampler.observer._replace(controls=problem.controls)
    if ladder.narrow:
        sampler.width, outputs = (
            job.tuning.narrow_paths,
            dataclasses.replace(outputs, least_samples=job.tuning.narrow_paths),
        )
    sampler.reduction = summing.reduction(problem, outputs, sampler)
    return outputs, outputs.equip(sampler)


def _fitted_controls(job: Run, sampler: Sampler) -> Controls:
    """The weights of the control variates, from a short first level of paths of their own."""
    ladder = first_ladder(job)
    ladder.horizon = ladder.burn_in
    ladder.add_level(job.method.iterations or _first_iterations(job, 0))
    return controls.fitted(job.problem, sampler, ladder.schedule(0, controlled=True))


def kind(job: Run, number: int) -> Kind:
    if number == 0:
        return summing.of_starts(job, job.ladder.start_schedule())
    controlled = number == 1 and job.sampler.controlled
    on_host = controlled and job.sampler.observer.controls is None
    return summing.of_level(job, job.ladder.schedule(number - 1, controlled), on_host)


def least_paths(job: Run, level: int | None = None) -> int:
    """The fewest paths of a level, or of any kind."""
    least = max(job.outputs.least_samples * job.outputs.group, job.sampler.width)
    if job.problem.when:  # a path is one look, where in steady state it is an average
        least = max(least, job.tuning.least_looks)
    if level != 0 or job.ladder.narrow:
        return least
    return max(least, job.tuning.least_for_controls) * (3 if job.state.stage == "ensemble" else 1)


def _redraw(job: Run, levels: Iterable[int]) -> None:
    job.kinds.clear()
    for level in levels:
        if job.state.samples[level + 1].drawn:
            job.state.samples[level + 1].restart(least_paths(job, level))
        if level == 0:
            job.state.samples[0].restart(least_paths(job))


# The time step.


def _add_level(job: Run) -> None:
    level = job.ladder.levels
    job.ladder.add_level(job.method.iterations or _first_iterations(job, level))
    job.state.samples.append(Samples(job.state.first_stream + level, least_paths(job, level)))


def add_needed_levels(job: Run, most: int = MOST_LEVELS) -> bool:
    missing = min(job.method.levels or job.ladder.needed_levels, most) - job.ladder.levels
    for _ in range(missing):
        _add_level(job)
    return missing > 0


def deepen(job: Run) -> bool:
    if job.method.levels or job.ladder.levels >= MOST_LEVELS:
        return False
    _add_level(job)
    return True


def shorten_steps(job: Run) -> bool:
    """Begin again with a shorter first step, in which fewer faces push at once and the drift changes less."""
    if job.method.step or job.ladder.step < first_ladder(job).step / RATIO ** (job.tuning.shortenings - 1):
        return False
    begin_again(job, dataclasses.replace(job.ladder, step=job.ladder.step / RATIO, iterations=[], settles=[]))
    return True


# The LCP.


def _shares(job: Run) -> iterations.Shares | None:
    return averages.shares(job.problem) if job.ladder.narrow else None


def lcp_errors(job: Run) -> dict[int, float]:
    """The relative error that the iterations leave at each level that has samples."""
    ladder, scales, shares = job.ladder, job.problem.scales, _shares(job)
    return {
        n: iterations.relative_error(scales, sums.missing / sums.count, ladder.step_of(n), count, ladder.warm, shares)
        for n, count in enumerate(ladder.iterations)
        if (sums := job.state.samples[n + 1].sums)
    }


def _lcp_limit(job: Run, level: int) -> float:
    """A level's LCP error cancels against the next level's, so only the last two must be tiny."""
    last = max(job.ladder.levels, job.method.levels or job.ladder.needed_levels) - 1
    limit = job.tuning.lcp_share / 2 * job.state.accuracy * 4.0 ** (last - level) / job.asked.lcp_gain
    return float(np.clip(limit, *job.tuning.lcp_errors))


def _most_iterations(job: Run, at_first: bool = False) -> int:
    return iterations.MOST if job.problem.is_monotone else job.tuning.doubtful_iterations[not at_first]


def _first_iterations(job: Run, level: int) -> int:
    problem, ladder, most = job.problem, job.ladder, _most_iterations(job, at_first=True)
    model = problem.convergence(ladder.ordered, ladder.warm, _shares(job))
    if problem.strategy.side_by_side and problem.dynamics.spill.shape[0] <= FEW_FACES:  # the iterations are fused
        if level:
            return max(ladder.iterations)
        needed = range(min(job.method.levels or ladder.needed_levels, MOST_LEVELS))
        steps, limits = zip(*((ladder.step_of(n), _lcp_limit(job, n)) for n in needed))
        return iterations.for_all_levels(model, steps, limits, most)
    before = (ladder.iterations[-1], lcp_errors(job).get(level - 1, 0.0)) if level else (0, 0.0)
    return iterations.for_level(model, ladder.step_of(level), _lcp_limit(job, level), most, before)


def diverges(job: Run) -> bool:
    """Whether the paths of some level blew up, or all the iterations that it may take leave it far off."""
    errors, counts, far = lcp_errors(job), job.ladder.iterations, job.tuning.lcp_errors[1]
    exhausted = any(counts[n] >= _most_iterations(job) and error > far for n, error in errors.items())
    return math.inf in errors.values() or (exhausted and not job.problem.is_monotone)


def iterate_more(job: Run) -> bool:
    if job.method.iterations:
        return False
    limit = functools.partial(_lcp_limit, job)
    if outdated := iterations.raise_counts(job.ladder.iterations, lcp_errors(job), limit, _most_iterations(job)):
        _redraw(job, outdated)
    return bool(outdated)


# The start.


def burn_longer(job: Run) -> bool:
    longest = 2**job.tuning.doublings * job.tuning.burn_in * job.problem.scales.relaxation_time
    is_hopeless = job.ladder.burn_in > longest and not job.problem.is_monotone
    if job.method.burn_in is not None or is_hopeless or not job.ladder.burn_longer():
        return False
    _redraw(job, [0])
    return True


def settle_longer(job: Run, level: int) -> bool:
    changed = job.ladder.settle_longer(level)
    _redraw(job, changed)
    return bool(changed)
