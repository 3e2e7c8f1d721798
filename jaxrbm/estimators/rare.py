"""Tail probabilities: by plain sampling, or by weighted ensembles where that would cost more.

A job begins with plain samples. If they show a rare event, a few ensembles scout for its depth and for
the score that leads paths to it best. Then the usual controller runs with an ensemble as its sample,
so the interval has the same terms as a mean's.
"""

import dataclasses
import functools
import math

import numpy as np

from jaxrbm.estimators import controller, levels
from jaxrbm.estimators.allocation import ratio
from jaxrbm.estimators.controller import ADAPTIVE
from jaxrbm.estimators.job import Kind
from jaxrbm.estimators.ladder import Ensemble, Ladder
from jaxrbm.estimators.levels import Run
from jaxrbm.estimators.outputs import Outputs, Sampled
from jaxrbm.estimators.problem import Problem
from jaxrbm.estimators.state import Samples, Stop
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.model import linear
from jaxrbm.model.matrices import Matrix, is_structured
from jaxrbm.paths.schedule import RATIO
from jaxrbm.shapes import Document, PerOutput

_MISLED = Stop(
    "misled",
    "a few ancestors carry the estimate: the quantity guides the paths badly toward the event, whose "
    "likely way may first fill another station. The value may be far too low",
)


def is_one_tail(problem: Problem) -> bool:
    """Whether f compares one quantity with one or more thresholds."""
    if not problem.observable.has_margin or problem.differentiated:
        return False
    margins = problem.margins(problem.typical_states(8))
    with np.errstate(invalid="ignore"):
        moves = margins - margins[:, :1]
        return bool(np.all(np.abs(moves - moves[0]) <= 1e-5 * np.abs(margins).max()) and np.isfinite(moves).all())


def _upstream(problem: Problem, ensemble: Ensemble) -> Matrix | None:
    """How work on its way counts in the score. A far slower station always has much, which would drown the rest."""
    if not ensemble.approach or problem.inverse is None or is_structured(problem.inverse):
        return problem.inverse
    sizes, identity = problem.scales.sizes, np.eye(problem.model.dim)
    own = sizes[problem.score_slopes(problem.typical_states(32)).any(axis=1)].max()
    shares = np.minimum(1, ratio(own + 0 * sizes, sizes))
    return np.asarray(identity + (np.asarray(problem.inverse) - identity) * shares, problem.model.dtype)


def _of_ensembles(problem: Problem, plain: Outputs, ensemble: Ensemble) -> Outputs:
    """The same outputs, of which a sample is the weighted mean of a whole batch."""

    def equip(sampler: Sampler) -> Sampler:
        inputs = sampler.inputs._replace(inverse=_upstream(problem, ensemble), score=problem.observable)
        return dataclasses.replace(sampler, inputs=inputs, width=ensemble.size, group=ensemble.size)

    def samples(draws: Draws) -> Sampled:
        values, size = plain.samples(draws)
        return values.mean(axis=-1, keepdims=True), size.mean(axis=-1, keepdims=True)

    def unseen_jump(value: PerOutput) -> PerOutput:
        """An event beyond the lightest paths is as rare as they are, if another output shows that they do climb."""
        climbs = np.any((value > 0) & (value < math.exp(-ensemble.depth / 2)))
        return np.where((value == 0) & climbs, ensemble.size * math.exp(-ensemble.depth), ensemble.depth / 2)

    changes = {"equip": equip, "samples": samples, "unseen_jump": unseen_jump}
    return dataclasses.replace(plain, **changes, group=ensemble.size, least_samples=8)  # type: ignore[arg-type]


def _equip(job: Run) -> tuple[Outputs, Sampler]:
    ensemble = job.ladder.ensemble
    return levels.equip(job, job.asked if ensemble is None else _of_ensembles(job.problem, job.asked, ensemble))


def _decide(job: Run) -> Stop | None:
    stage, ensemble = job.state.stage, job.ladder.ensemble
    if ensemble is None:
        if stage != "plain" or not _is_rare(job):
            return controller.decide(job)
        scout(job, _first_depth(job))
    elif stage == "scouting":
        _choose(job, ensemble)
    elif levels.diverges(job) or not _is_misled(job):
        return controller.decide(job)
    elif ensemble.size >= job.tuning.largest_ensemble:
        return controller.give_up(job, _MISLED)
    else:
        levels.begin_again(job, _ladder_for(job, ensemble.depth, ensemble.lean, job.tuning.largest_ensemble))
    return None


def _is_rare(job: Run) -> bool:
    """Whether plain samples would cost more than ensembles, by the first level's so far."""
    if levels.diverges(job) or not job.problem.scales.settled:
        return False
    p, rtol, atol = job.state.samples[1].tally.mean, *map(job.outputs.flat, job.tolerance)
    # Hits come in bursts, so it takes about three times the looks that independent ones would.
    if_seen, if_unseen = ratio(3 * 2**2 * p, (atol + rtol * p) ** 2, np.inf), ratio(np.full_like(p, 3), atol, np.inf)
    return bool(np.any((p < job.tuning.rare) & (np.where(p > 0, if_seen, if_unseen) > job.tuning.plain_looks)))


def _is_misled(job: Run) -> bool:
    """Whether a few ensembles carry the estimate, as when a few ancestors find a way that the score misses."""
    first = job.state.samples[1].tally
    matters = first.mean > job.outputs.flat(job.tolerance.atol)
    return bool(np.any(matters & (first.variance > job.tuning.most_spread * first.mean**2)))


def _first_depth(job: Run) -> float:
    """As if the quantity were exponential, with the spread that it has over typical states."""
    margins, atol = job.problem.margins(job.problem.typical_states(256)), job.outputs.flat(job.tolerance.atol)
    guess = np.minimum(1 + ratio(-margins.mean(axis=1), margins.std(axis=1)), -np.log(np.maximum(atol, 1e-300)))
    return float(np.clip(guess.max() + job.tuning.spare_depth, *job.tuning.depths))


def _time_scales(problem: Problem) -> tuple[float, float]:
    """The time in which noise moves the quantity by about its spread, and that in which its own stations relax."""
    states, scales = problem.typical_states(256), problem.scales
    slopes = problem.score_slopes(states[:, :32])
    noise, spread = (
        linear.quadratic_form(problem.model.covariance, problem.model.factor, slopes),
        problem.margins(states)[0].var(),
    )
    interval = min(float(spread / noise.mean()) if noise.mean() > 0 else math.inf, scales.slowest / 2)
    own = scales.times[slopes.any(axis=1)]
    is_apart = problem.is_monotone and 0 < len(own) < len(slopes)
    return interval, 2 * float(own.sum()) if is_apart and own.min() > 0 else scales.relaxation_time


def _ladder_for(job: Run, depth: float, lean: float, size: int) -> Ladder:
    ladder, problem, tuning = levels.first_ladder(job), job.problem, job.tuning
    (interval, relaxation), slowest = _time_scales(problem), problem.scales.relaxation_time
    interval = interval or ladder.step
    step = job.method.step or min(ladder.step, interval / RATIO)
    is_quick = tuning.quick_event * relaxation < slowest and job.method.burn_in is None
    # A path that is exp(-depth) rare has taken about depth / 4 relaxation times to get there.
    ensemble = Ensemble(size, depth, lean, interval, depth / 4 * (relaxation if is_quick else slowest))
    if is_quick:
        coarse = max(2 * step, problem.scales.slowest / tuning.approach_steps)
        count = problem.convergence(ladder.ordered, ladder.warm).predict(coarse, tuning.lcp_errors[1] / 8)
        ensemble = ensemble._replace(approach=ladder.burn_in, approach_step=coarse, approach_iterations=count)
        ladder.burn_in = tuning.burn_in * relaxation
    return dataclasses.replace(ladder, step=step, ensemble=ensemble)


# Scouting: a few short ensembles for each lean.


def _leans(job: Run) -> tuple[float, ...]:
    """Work from upstream can count only where R^-1 is at hand, and matters only where there is any."""
    problem, ones = job.problem, np.ones((job.problem.model.dim, 1))
    spills = problem.inverse is not None and np.any(linear.multiply(problem.dynamics.spill, ones))
    return job.tuning.leans if spills else (0.0,)


def scout(job: Run, depth: float) -> None:
    size = 512 if job.problem.model.dim <= 8 else 256  # some ten paths for each factor e, and fewer if they are costly
    state = job.state
    state.stage, state.latest, state.expected = "scouting", None, 0.0
    levels.begin_again(job, _ladder_for(job, depth, 0.0, size))
    state.samples = [Samples(state.first_stream + n, job.tuning.scouts * size) for n in range(len(_leans(job)))]


def _kind(job: Run, number: int) -> Kind:
    ladder, ensemble = job.ladder, job.ladder.ensemble
    if job.state.stage != "scouting" or ensemble is None:
        return levels.kind(job, number)
    leaning = ensemble._replace(lean=_leans(job)[number])
    short = dataclasses.replace(ladder, horizon=ladder.burn_in + ensemble.climb, ensemble=leaning)
    floor = np.clip(job.outputs.flat(job.tolerance.atol), math.exp(-ensemble.depth - job.tuning.spare_depth), 1)
    return Kind(short.schedule(0), functools.partial(_tally_of_logs, job, floor))


def _tally_of_logs(job: Run, floor: PerOutput, draws: Draws) -> Tally:
    tally = job.tally(draws)
    return tally._replace(total=np.log(tally.total + floor))


def _choose(job: Run, ensemble: Ensemble) -> None:
    """All leans have the same mean, so the one whose logarithm is highest on average varies least."""
    logs, tuning = [samples.tally.mean for samples in job.state.samples], job.tuning
    best = int(np.argmax(np.sum(logs, axis=1)))
    needed = -float(logs[best].min())
    if needed > ensemble.depth - 1 and ensemble.depth < tuning.depths[1]:
        scout(job, min(1.6 * ensemble.depth, tuning.depths[1]))
        return
    job.state.stage, depth = "ensemble", float(np.clip(needed + tuning.spare_depth, *tuning.depths))
    levels.begin_again(job, _ladder_for(job, depth, _leans(job)[best], ensemble.size))


def _settings(job: Run) -> Document:
    if job.ladder.ensemble is None:
        return ADAPTIVE.settings(job) | {"sampling": "plain"}
    return ADAPTIVE.settings(job) | {"sampling": "weighted ensemble", "ensemble": job.ladder.ensemble._asdict()}


TAILS = dataclasses.replace(
    ADAPTIVE,
    equip=_equip,
    kind=_kind,
    decide=_decide,
    summary=lambda job: None if job.state.stage == "scouting" else ADAPTIVE.summary(job),
    settings=_settings,
)
