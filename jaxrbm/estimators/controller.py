"""The default estimator. After each round it checks, measures, cuts the biases, and allots samples or stops."""

import dataclasses
import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxrbm.estimators import levels, stopping
from jaxrbm.estimators.allocation import PerKind, cheapest_counts, level_pays, ratio, room_for_noise
from jaxrbm.estimators.errorbars import ErrorBars, remembers_start
from jaxrbm.estimators.job import Estimator
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.outputs import Tolerance
from jaxrbm.estimators.state import LevelRow, State, Stop, Summary
from jaxrbm.estimators.stopping import Excuse, Goal
from jaxrbm.paths.schedule import RATIO
from jaxrbm.shapes import Document, PerOutput, WhichOutputs

_MOST_PATHS = 2**31


def begin(job: Run) -> Run:
    """Ask for the first round."""
    largest = max(job.problem.scales.sizes.max(), 1e-300)
    accuracy = job.tolerance.rtol.min() + min(job.tolerance.atol.min(), largest) / largest
    job.state.accuracy = float(np.clip(accuracy, *job.tuning.accuracies))
    levels.begin_again(job, levels.first_ladder(job))
    if job.problem.strategy.side_by_side or job.ladder.narrow:
        levels.add_needed_levels(job)
    elif job.remaining() < job.tuning.small_work:
        levels.add_needed_levels(job, most=3)
    return job


def check(job: Run) -> Stop | bool:
    """Whether the samples are sound, or why the job ends. Those that are not say nothing of the other errors."""
    if levels.diverges(job):
        return False if levels.shorten_steps(job) else give_up(job, stopping.DIVERGED)
    if levels.iterate_more(job):
        return False
    problem = job.problem
    if not problem.scales.settled or remembers_start(problem, job.state.samples[0].tally):
        if problem.scales.settled and levels.burn_longer(job):
            return False
        if not problem.is_monotone and job.method.burn_in is None:
            return give_up(job, stopping.UNSETTLED)
    return not levels.add_needed_levels(job)


def decide(job: Run) -> Stop | None:
    if (is_sound := check(job)) is not True:
        return is_sound or None

    # Measure.
    bars = measure(job)
    job.state.latest = _summarise(job, bars)
    goal = stopping.goal_of(job, bars)
    too_wide = bars.half_width > goal.final
    job.state.accuracy = _in_sight(job, bars, goal, too_wide)

    # Cut the biases. That may drop samples, so from here on all that is known of them is in `bars`.
    changed, stuck = cut_biases(job, bars, goal, too_wide)
    too_wide &= ~(stuck.outputs & (bars.sampling <= goal.final))
    if changed or (_level_pays(job, bars, goal, too_wide & ~stuck.outputs) and levels.deepen(job)):
        return None

    # Allot samples, or stop.
    if too_wide.any() and allot(job, bars, goal, too_wide, stuck.outputs):
        return None
    return stopping.explained(job, bars.half_width > goal.asked, [*goal.excuses, stuck])


def measure(job: Run, count: int | None = None) -> ErrorBars:
    """The estimate and its errors from the first `count` levels, by default all."""
    count, errors = count or job.ladder.levels, levels.lcp_errors(job)
    # The last level counts 5/3 in the estimate and the one before -2/3, and their errors have one sign.
    lcp = max(errors[count - back] * share for back, share in enumerate((2, 1 / 2)[:count], 1))
    start, *tallies = (samples.tally for samples in job.state.samples[: count + 1])
    return ErrorBars(job.problem, job.outputs, job.ladder, start, tallies, lcp * job.outputs.lcp_gain)


def _in_sight(job: Run, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs) -> float:
    """The tightest relative accuracy that an open output is now working toward."""
    tightest, loosest = job.tuning.accuracies
    relative = ratio(np.minimum(goal.stage, np.maximum(goal.final, tightest * bars.size)), bars.size, np.inf)
    return float(np.min(relative, initial=loosest, where=too_wide & (goal.stage > 0)))


def cut_biases(job: Run, bars: ErrorBars, goal: Goal, too_wide: WhichOutputs) -> tuple[bool, Excuse]:
    """Act on each bias that takes too large a share. Returns whether it did, and the outputs beyond help."""
    tolerance, tuning = np.where(too_wide, goal.stage, np.inf), job.tuning
    changed = iterated = levels.iterate_more(job)

    def settle_longer(job: Run) -> bool:
        return levels.settle_longer(
            job, 1 + int(np.argmax([ratio(p.firm, tolerance).max() for p in bars.settle_parts]))
        )

    start = np.full_like(bars.value, np.inf) if bars.remembers_start else bars.start.firm
    biases: list[tuple[PerOutput, float, Callable[[Run], bool], str]] = [
        (bars.settle.firm, tuning.settle_share, settle_longer, "levels that do not settle"),
        (bars.step.firm, tuning.step_share, levels.deepen, "the time step; allow more levels"),
        (start, tuning.start_share, levels.burn_longer, "the start; allow a longer burn-in"),
        (bars.lcp, tuning.lcp_share, lambda job: iterated, "the LCP solver; allow more iterations"),
    ]
    lasting: dict[str, float] = {}
    for bias, share, cut, source in biases:
        if not np.any(bias > share * tolerance):
            continue
        if cut(job):
            changed = True
        else:
            lasting[source] = bias.max()
    hopeless = np.sum([bias for bias, *_ in biases], axis=0) > tuning.hopeless_share * goal.final
    largest = max(lasting, key=lasting.__getitem__, default="")
    return changed, Excuse(hopeless & bool(lasting), Stop("bias", f"too much bias remains from {largest}"))


def _costs(job: Run) -> PerKind:
    """The steps in one path of each kind."""
    return np.array([job.kind(number).schedule.steps for number in range(len(job.state.samples))], float)


def _level_pays(job: Run, bars: ErrorBars, goal: Goal, outputs: WhichOutputs) -> bool:
    outputs = outputs & np.isfinite(bars.half_width)
    firm, costs = bars.firm[outputs], _costs(job)
    noisy, room = bars.half_width[outputs] - firm, room_for_noise(goal.stage[outputs], firm)
    work = float(costs @ [samples.drawn for samples in job.state.samples])
    return level_pays(noisy, room, bars.step.firm[outputs], work, RATIO * levels.least_paths(job) * costs[-1])


def allot(job: Run, bars: ErrorBars, goal: Goal, outputs: WhichOutputs, stuck: WhichOutputs) -> bool:
    """Ask for the cheapest samples that should bring these outputs within the stage. Says whether it could."""
    firm = np.where(stuck, 0, bars.firm)
    noisy = np.where(stuck, bars.sampling, bars.half_width - firm)[outputs]
    exposure = bars.exposure[:, outputs]
    exposure[1] += bars.unseen[outputs] ** 2 * bars.counts[1]
    variance = (exposure / bars.counts[:, None]).sum(axis=0)
    costs, group, tuning = _costs(job), job.outputs.group, job.tuning

    def paths(tolerance: PerOutput, bias: PerOutput) -> PerKind:
        narrowing = np.maximum(ratio(room_for_noise(tolerance, bias)[outputs], noisy, 1.0), 1e-6)
        load = ratio(exposure, variance * (tuning.aim * narrowing) ** 2)
        return np.asarray(group * cheapest_counts(load, costs, bars.counts))

    drawn = group * bars.counts
    final = np.where(goal.final > 0, goal.final, goal.stage)  # nothing foretells when an unseen event will come
    at_end = paths(final, np.minimum(firm, tuning.step_share * final))  # a larger bias will have been cut
    job.state.expected = job.work + float((at_end - drawn) @ costs) * job.problem.model.dim
    wanted = paths(goal.stage, firm)
    if np.all(wanted <= drawn):
        wanted = tuning.least_growth * drawn
    elif wanted @ costs > tuning.large_request * (drawn @ costs):
        wanted = drawn + tuning.first_part * (wanted - drawn)
    unit = max(job.sampler.width, group)
    for samples, count in zip(job.state.samples, wanted):
        samples.target = min(samples.drawn + math.ceil((count - samples.drawn) / unit) * unit, _MOST_PATHS)
    return not job.is_supplied()


def give_up(job: Run, stop: Stop) -> Stop:
    """End with what the first level shows, and no bound on its error."""
    unknown = Summary.unknown(job.outputs.count)
    shown = unknown if levels.lcp_errors(job)[0] == math.inf else _summarise(job, measure(job, 1))
    job.state.latest = shown._replace(bias=unknown.bias, half_width=unknown.half_width)
    return stop


def continued(job: Run, tolerance: Tolerance) -> Run:
    """A new job with all the samples so far, at work toward another tolerance."""
    onward = dataclasses.replace(job, tolerance=tolerance)
    onward.restore(dataclasses.replace(State.from_dict(job.state.to_dict()), stop=None, expected=0.0))
    if tolerance.plain() != job.tolerance.plain():
        for number, samples in enumerate(onward.state.samples):
            samples.target = max(samples.drawn, levels.least_paths(onward, number - 1))
    return onward


# What a result says.


def _summarise(job: Run, bars: ErrorBars) -> Summary:
    rows, errors = [], levels.lcp_errors(job)
    for level, (mean, variance) in enumerate(zip(bars.means, bars.variances)):
        schedule, paths = job.kind(level + 1).schedule, job.state.samples[level + 1].drawn
        path = (job.ladder.step_of(level), schedule.horizon, job.ladder.iterations[level], errors[level])
        rows.append(LevelRow(level, *path, paths, mean, variance, paths * schedule.steps * job.problem.normals))
    return Summary(bars.value, bars.stderr, bars.bias, bars.half_width, rows)


def _summary(job: Run) -> Summary | None:
    state = job.state
    complete = all(samples.drawn >= levels.least_paths(job, n - 1) for n, samples in enumerate(state.samples))
    if state.latest is not None and (job.done or not complete):
        return state.latest
    # Before the first interval, the levels begun give a value whose bias may be unbounded.
    begun = len(list(itertools.takewhile(lambda samples: samples.sums and samples.tally.count > 3, state.samples)))
    return None if begun < 2 or levels.diverges(job) else _summarise(job, measure(job, begun - 1))


def _settings(job: Run) -> Document:
    ladder, (rtol, atol) = job.ladder, job.tolerance.plain()
    chosen = {"step": ladder.step, "burn_in": ladder.burn_in, "horizon": ladder.window, "levels": ladder.levels}
    return {"method": "adaptive", "rtol": rtol, "atol": atol, "plan": job.problem.strategy.name, **chosen}


def _notes(job: Run) -> list[str]:
    doubt = "Nothing proves that the model is stable; the interval rests on its paths having been seen to settle."
    kind = job.problem.stability.kind
    return [] if kind is None else [f"Idleness at one station can add to another's work ({kind}). {doubt}"]


ADAPTIVE = Estimator(
    equip=lambda job: levels.equip(job, job.asked),
    kind=levels.kind,
    decide=decide,
    has_interval=lambda job: job.state.latest is not None,
    summary=_summary,
    settings=_settings,
    notes=_notes,
    first_level=1,
)
