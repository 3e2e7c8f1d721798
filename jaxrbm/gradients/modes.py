"""Runs the jobs of one call of `gradient`: by paths where those give the derivative, and else by differences."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.checkpoints import FilePath, solve
from jaxrbm.estimators.controller.job import Job
from jaxrbm.estimators.controller.ladder import LadderState
from jaxrbm.estimators.controller.question import Request
from jaxrbm.estimators.methods import AdaptiveMLMC, Method
from jaxrbm.estimators.problems.drift_in_time import drift_in_time
from jaxrbm.estimators.problems.finite_scales import with_noise
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.smoothing import PathsFail
from jaxrbm.estimators.problems.timing import Timing
from jaxrbm.estimators.problems.tolerance import tolerance_for
from jaxrbm.estimators.questions.choice import job_for, make_job
from jaxrbm.estimators.questions.ensemble_ladder import Ensemble, EnsembleLadder
from jaxrbm.estimators.questions.ensembles import ScoutedEnsembles
from jaxrbm.execution.drawing import draws_of
from jaxrbm.execution.driver import HALTS, Driver
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.functions.flow import Source, may_jump_with
from jaxrbm.functions.observable import with_params
from jaxrbm.gradients import guards, self_check
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.derivatives import Derivatives, Mode, NotFinite, pose_at
from jaxrbm.gradients.differences import FEW_PARAMETERS, MOST_VALUES, Differences, aim_for, trial_of
from jaxrbm.gradients.jacobian import Jacobian
from jaxrbm.gradients.stencils import POINTS, Stencil, Trial, tuned_stencil
from jaxrbm.identity import Identity, digest, rounded
from jaxrbm.paths.noise import SeedLike
from jaxrbm.shapes import Accuracy, PerOutput, UserFunction

_NARROWINGS = 4  # of the widths, each of which begins the job again
_TRIAL_STREAM = 2**31 + 2  # of noise that no level uses
_TRIAL_PATHS = 256
_TRIAL_ENSEMBLES = 4
_STEEP_ROOT = "f has a root steeper than the square root, where the derivative of a path has an infinite variance"


@dataclasses.dataclass(frozen=True, eq=False)
class Call:
    """The checked arguments of `gradient`."""

    chain: Chain
    f: UserFunction | None
    timing: Timing
    seed: SeedLike
    method: Method
    rtol: Accuracy
    atol: Accuracy
    checkpoint: FilePath | None

    def checkpoints(self) -> Iterator[FilePath | None]:
        """The file of each job in turn. Those after the first lie beside it."""
        yield self.checkpoint
        for number in itertools.count(1):
            yield self.checkpoint and f"{self.checkpoint}.{number}"

    def solve(self, job: Job, checkpoint: FilePath | None, identity: Callable[[], Identity]) -> Stop:
        """Run one of the call's jobs. Returns why it ended, or why it was left unfinished."""
        return solve(job, Driver.current(), checkpoint, "gradient", identity)


class Begun(NamedTuple):
    """The job of a gradient by paths, which has passed the guards."""

    job: Job
    derivatives: Derivatives
    has_steep_root: bool = False


class Outcome(NamedTuple):
    """The job that gave a gradient.

    Attributes:
        stop: why it ended, or was left unfinished.
        of_check: the stop of the check against differences. It is `REACHED` if that passed or was not needed.
        about_one_sided: a sentence on the derivatives that the job could not give, or the empty string.
    """

    job: Job
    jacobian: Jacobian
    stop: Stop
    of_check: Stop = REACHED
    about_one_sided: str = ""
    notes: tuple[str, ...] = ()


def in_mode(call: Call, mode: Mode | None, begun: Begun | None = None) -> Outcome:
    """The gradient in this mode. With None, paths are tried first, and differences take over if they are affordable.

    Args:
        begun: what `begin_by_paths` gave, if the caller has run that job beside others.
    """
    files = call.checkpoints()
    if mode == "differences":
        return _by_differences(call, files)
    count = len(call.chain.start)
    may_take_over = _may_take_over(call, mode)
    try:
        outcome = _by_paths(call, begun or begin_by_paths(call, mode), mode, next(files))
    except PathsFail as failure:
        if not may_take_over:
            raise InputError(f"{failure.why}. {_about_differences(count)} {guards.SMOOTH_IT}") from None
        why = failure.why
    else:
        if outcome.of_check.cause != Cause.DERIVATIVE or not self_check.may_jump(outcome.jacobian):
            return outcome
        if not may_take_over:
            message = f"{outcome.of_check.message}. {_about_differences(count)}".removesuffix(".")
            return outcome._replace(of_check=outcome.of_check._replace(message=message))
        why = "the derivative of the paths disagreed with a difference"
    return _by_differences(call, files)._replace(notes=(f"The gradient is by differences, since {why}.",))


def _may_take_over(call: Call, mode: Mode | None) -> bool:
    """Whether differences are taken where paths fail."""
    return mode is None and len(call.chain.start) <= FEW_PARAMETERS and isinstance(call.method, AdaptiveMLMC)


def _about_differences(parameters: int) -> str:
    return (
        f'With mode="differences" and the default method it is taken by differences, which here run every path '
        f"{1 + POINTS * parameters:,} times: once, and {POINTS} times for each parameter."
    )


# By paths.


def begin_by_paths(call: Call, mode: Mode | None) -> Begun:
    """The job by paths. A steep root is left to differences if those may take over, and else it is only reported."""
    chain = call.chain
    derivatives = Derivatives(chain, chain.start, call.f, call.seed, timing=call.timing, mode=mode)
    guards.refuse_jumps(derivatives.problem)
    guards.refuse_moving_jumps(derivatives.problem, chain)
    guards.refuse_rare(derivatives.problem, with_params(call.f, derivatives.params), call.atol)
    has_steep_root = guards.has_steep_root(derivatives.problem)
    if has_steep_root and _may_take_over(call, mode):
        raise PathsFail(_STEEP_ROOT)
    return _begin(call, derivatives)._replace(has_steep_root=has_steep_root)


def _begin(call: Call, derivatives: Derivatives) -> Begun:
    problem = derivatives.problem
    job = make_job(problem, call.method, call.rtol, call.atol, derivatives.outputs())
    derivatives.one_sided = call.chain.one_sided(derivatives.params, problem.model, problem.dynamics)
    return Begun(job, derivatives)


def _by_paths(call: Call, begun: Begun, mode: Mode | None, checkpoint: FilePath | None) -> Outcome:
    outcome = _in_either_direction(call, begun, mode, checkpoint)
    if begun.has_steep_root:
        return outcome._replace(of_check=Stop(Cause.HEAVY_TAIL, f'{_STEEP_ROOT}; use mode="differences"'))
    return outcome


def _in_either_direction(call: Call, begun: Begun, mode: Mode | None, checkpoint: FilePath | None) -> Outcome:
    """The outcome of this job. If forward mode was not asked for and fails, reverse mode is tried."""
    chain = call.chain
    derivatives = begun.derivatives
    try:
        return _run_and_check(call, begun, checkpoint)
    except NotFinite as error:
        if derivatives.problem.observable.width is not None:
            raise PathsFail("f has no finite slope once its events are smoothed") from error
        if mode is not None or derivatives.mode == "reverse":
            raise
    # Where f has a root at 0, forward mode multiplies a tangent of 0 by infinity. Reverse mode may mask that.
    in_reverse = Derivatives(chain, chain.start, call.f, call.seed, timing=call.timing, mode="reverse")
    return _run_and_check(call, _begin(call, in_reverse), checkpoint)


def _run_and_check(call: Call, begun: Begun, checkpoint: FilePath | None) -> Outcome:
    """Run the job, and check it against differences. The check too may be cut short."""
    driver = Driver.current()
    job, derivatives, _ = begun
    stop = call.solve(job, checkpoint, derivatives.identity)
    of_check = REACHED
    # A derivative that misses a jump may be 0, and then its job ends short of the tolerance.
    if stop.is_reached or (stop.cause in (Cause.ZERO, Cause.NEVER_VARIED) and self_check.may_jump(derivatives)):
        try:
            of_check = self_check.check_by_differences(job, derivatives)
        except HALTS as halt:
            cut = driver.stop_for(halt)
            of_check = cut._replace(message=f"{cut.message} before the gradient was checked against a difference")
    return Outcome(job, derivatives, stop, of_check, guards.about_one_sided(call.chain, derivatives.one_sided))


# By differences.


def _by_differences(call: Call, files: Iterator[FilePath | None]) -> Outcome:
    """The gradient by differences. A job whose widths prove too biased is begun again with those halved."""
    if not isinstance(call.method, AdaptiveMLMC):
        raise InputError("""the paper's method cannot measure the bias of mode="differences": use the default one""")
    jobs = _DifferenceJobs(call)
    stencil = jobs.first_stencil()
    for narrowings_left in range(_NARROWINGS, -1, -1):
        job, differences = jobs.on(stencil, may_narrow=narrowings_left > 0)
        identity = functools.partial(_identity, differences)
        stop = call.solve(job, next(files), identity)
        too_wide = differences.too_wide(job.summary())
        if stop.cause != Cause.BIAS or not too_wide.any() or not narrowings_left:
            break
        stencil = Stencil.fitted(stencil.centre, np.where(too_wide, 0.5, 1) * stencil.widths, call.chain.is_valid)
    return Outcome(job, differences, stop, about_one_sided=_about_fixed(differences))


def _identity(differences: Differences) -> Identity:
    """What tells a job by differences from another on the same problem."""
    stencil = differences.stencil
    return differences.identity().joined(Identity(digest(rounded(stencil.widths), stencil.sides)))


def _about_fixed(differences: Differences) -> str:
    """What to say of the parameters that cannot be moved, or the empty string."""
    if (index := first_fault(differences.one_sided)) is None:
        return ""
    count = differences.one_sided.sum()
    return f"{count} of the parameters, {differences.chain.name(index)} first, make the model invalid if moved alone"


def _may_jump_at_moving_time(problem: Problem, chain: Chain) -> bool:
    """Whether the drift or the factor compares the time with a parameter."""
    if not problem.dynamics.functions:
        return False
    functions = zip(problem.dynamics.functions, chain.moving_in_functions.values())
    return any(may_jump_with(function, Source.TIME | Source.PARAMETER, moving) for function, moving in functions)


class _DifferenceJobs:
    """Makes the jobs of one gradient by differences, on any stencil."""

    def __init__(self, call: Call):
        chain = call.chain
        self._call = call
        self._problem, self._fitted = pose_at(chain, chain.start, call.f, call.seed, call.timing, smooths=False)
        outputs = self._problem.observable.size
        if outputs * POINTS * len(chain.start) > MOST_VALUES:
            raise InputError(
                f"f has {outputs:,} outputs and there are {len(chain.start):,} parameters, which is too large a "
                f"Jacobian for differences: it may have {MOST_VALUES // POINTS:,} entries"
            )
        self._tolerance = tolerance_for(self._problem.observable, call.rtol, call.atol)
        self._ensemble = self._ensemble_if_rare()
        self._spread: PerOutput | float = 0.0

    def _ensemble_if_rare(self) -> Ensemble | None:
        """How to draw the ensembles, if f is an event for which a rough estimate needed them."""
        call = self._call
        params, _ = call.chain.at(call.chain.start)
        rough = guards.rough_job_if_rare(self._problem, with_params(call.f, params), call.atol)
        if rough is None or not isinstance(rough.state, LadderState):
            return None
        ladder = rough.state.ladder
        return ladder.ensemble if isinstance(ladder, EnsembleLadder) else None

    def on(self, stencil: Stencil, may_narrow: bool = False) -> tuple[Job, Differences]:
        """A job on this stencil that asks for its first samples, and its outputs."""
        call = self._call
        problem = self._with_jumps_of(stencil)
        differences = Differences(call.chain, problem, self._fitted, stencil, self._spread, may_narrow)
        request = Request(problem, differences.outputs(), call.method, call.rtol, call.atol, differences.biases)
        if self._ensemble is None:
            return job_for(request), differences
        return Job.begin(ScoutedEnsembles(request, self._ensemble)), differences

    def _with_jumps_of(self, stencil: Stencil) -> Problem:
        """The problem whose steps end wherever f or the model jumps in time, at any point of the stencil."""
        problem = self._problem
        chain = self._call.chain
        of_f = guards.moves_jump_of_f(problem)
        if not (of_f or _may_jump_at_moving_time(problem, chain)):
            return problem
        times: set[float] = set()
        for point in stencil.points():
            params = chain.params(point)
            times.update(getattr(chain.build(params), "jumps", ()))
            moved = dataclasses.replace(problem, prepared=chain.dynamics(params, self._fitted))
            in_time = with_noise(moved.drift, moved.survey())
            times.update(drift_in_time(in_time, problem.scales.starts, problem.scales.relaxation_time).jumps)
            if of_f:
                moved.observable = dataclasses.replace(problem.observable, params=params)
                times.update(
                    drift_in_time(moved.f_in_time, problem.scales.starts, problem.scales.relaxation_time).jumps
                )
        return problem.with_jumps(sorted(times))

    def first_stencil(self) -> Stencil:
        """The stencil that some short trials choose."""
        chain = self._call.chain
        aim = aim_for(self._problem, float(self._tolerance.rtol.min()), is_rare=self._ensemble is not None)
        return tuned_stencil(chain.start, chain.is_valid, self._trial_on, aim)

    def _trial_on(self, stencil: Stencil) -> Trial:
        """A trial on a stencil. The spread of f that it shows is kept for the jobs."""
        job, _ = self.on(stencil)
        group = job.outputs.group
        paths = _TRIAL_PATHS if self._ensemble is None else _TRIAL_ENSEMBLES * group
        batches = draws_of(job.sampler, job.question.trial_schedule(job.state), _TRIAL_STREAM, paths)
        trial = trial_of(stencil, batches, group)
        self._spread = np.nan_to_num(trial.values.std(axis=1), posinf=0)
        return trial
