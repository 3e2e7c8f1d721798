"""Checks the derivative of paths against differences on common noise, which need f to be no smoother than it is.

If the traces of f and the drift prove them continuous, one direction is enough to show a wrong derivative rule.
If either may jump, the check looks at each parameter, or along several directions when there are many.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrbm.estimators.controller.job import Job
from jaxrbm.execution.batch import GROUP, Draws, Sampler
from jaxrbm.execution.drawing import Drawing, draws_of
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.stops import REACHED, Cause, Stop
from jaxrbm.functions.flow import possible_jumps
from jaxrbm.gradients.derivatives import Derivatives
from jaxrbm.gradients.differences import FEW_PARAMETERS, MOST_VALUES, aim_for, trial_of, with_points
from jaxrbm.gradients.jacobian import Jacobian
from jaxrbm.gradients.stencils import POINTS, Stencil, Trial, tuned_stencil
from jaxrbm.model.rbm import functions_of
from jaxrbm.shapes import Parameters

ByDirection = Float[np.ndarray, "outputs directions"]
ByGroup = Float[np.ndarray, "outputs directions groups"]
Moves = Float[np.ndarray, "directions parameters"]

_STREAM = 2**31 + 1  # of noise that no level uses
_LEAST_PATHS = 8 * GROUP
_MOST_PATHS = 2**16  # since short paths cost more than their steps
_FALSE_ALARM = 1e-3  # its chance, over all outputs and directions
_ROUND_OFF = 1e-5  # of f's value
_MOVE = 0.03  # of each parameter at most, and of f's size for all of them together
_DIRECTIONS = 6  # along which a possible jump is looked for, among many parameters

# Of the job's work, for each point: where all is continuous, and where it may jump.
_WORK_SHARE = 0.03
_WORK_SHARE_FOR_JUMPS = 0.08
# Of the change, in the same cases. A derivative is that of the LCP's solution, and a difference that of its iterations.
_SLACK = 0.1
_SLACK_FOR_JUMPS = 0.02


def may_jump(jacobian: Jacobian) -> bool:
    """Whether the trace of f or of the drift has a comparison that reads the state, the time or a parameter."""
    problem = jacobian.problem
    return any(possible_jumps(f) for f in (problem.observable, *functions_of(problem.model).values()))


class _Comparison(NamedTuple):
    """The changes of f along some moves, by paths and by differences, and how far a difference may be biased."""

    moves: Moves
    by_paths: ByGroup
    by_difference: ByGroup
    bias: ByDirection


def check_by_differences(job: Job, derivatives: Derivatives) -> Stop:
    """`REACHED` if a finished job's gradient agrees with differences, or else why it does not."""
    f = derivatives.problem.observable
    count = len(derivatives.point)
    if f.width is not None or not may_jump(derivatives):
        check = _Check(job, derivatives, _WORK_SHARE)
        stop = check.verdict(check.along_random_moves(1, is_sharp=True), _SLACK)
        if not stop.is_reached or not may_jump(derivatives):
            return stop
    check = _Check(job, derivatives, _WORK_SHARE_FOR_JUMPS)
    if count <= FEW_PARAMETERS and f.size * POINTS * count <= MOST_VALUES:
        return check.verdict(check.along_each_parameter(), _SLACK_FOR_JUMPS)
    return check.verdict(check.along_random_moves(_DIRECTIONS, is_sharp=False), _SLACK_FOR_JUMPS)


class _Check:
    """A check of one job, on short paths of its own. At each point it takes this share of the job's work."""

    def __init__(self, job: Job, derivatives: Derivatives, work_share: float):
        self._job = job
        self._derivatives = derivatives
        self._summary = job.summary()
        self._schedule = job.question.trial_schedule(job.state)
        affordable = work_share * job.work / (self._schedule.steps * job.sampler.dim)
        self._paths = math.ceil(min(max(affordable, _LEAST_PATHS), _MOST_PATHS))

    def _at(self, points: list[Parameters], is_sharp: bool = False) -> Sampler:
        """A sampler of the values at the job's parameters and at these. If `is_sharp`, it hardly smooths an event."""
        sampler = self._job.sampler
        f = sampler.observer.f
        if is_sharp and f.width is not None:
            sharp = dataclasses.replace(f, width=1e-6 * f.width)
            sampler = dataclasses.replace(sampler, observer=sampler.observer._replace(f=sharp))
        derivatives = self._derivatives
        return with_points(sampler, derivatives.problem, derivatives.chain, derivatives.fitted, points)

    def _by_group(self, sampler: Sampler, reduce: Callable[[Draws], np.ndarray]) -> np.ndarray:
        """What `reduce` makes of each batch of the check's paths, joined along the groups."""
        found: dict[int, np.ndarray] = {}

        def take(first: int, draws: Draws) -> None:
            with np.errstate(all="ignore"):
                found[first] = reduce(draws)

        Driver.current().finish(Drawing(sampler, self._schedule, _STREAM, self._paths, take), is_aside=True)
        return np.concatenate([found[first] for first in sorted(found)], axis=-1)

    def _by_paths(self, moves: Moves) -> ByGroup:
        """The change of f along each move, by the derivatives of the paths."""
        outputs = self._derivatives.values

        def changes(draws: Draws) -> ByGroup:
            slopes = self._job.outputs.samples(draws).values[0, outputs:].reshape(outputs, moves.shape[1], -1)
            return np.asarray(np.einsum("opg,dp->odg", slopes, moves))

        return self._by_group(self._job.sampler, changes)

    def along_each_parameter(self) -> _Comparison:
        """The comparison on a stencil, whose widths suit each parameter however small that is."""
        derivatives = self._derivatives

        def trial_on(stencil: Stencil) -> Trial:
            batches = draws_of(self._at(stencil.points()), self._schedule, _STREAM + 1, _LEAST_PATHS)
            return trial_of(stencil, batches, group=1)

        aim = aim_for(derivatives.problem, accuracy=0.01, is_rare=False)
        stencil = tuned_stencil(derivatives.point, derivatives.chain.is_valid, trial_on, aim)
        widths = stencil.widths * ~derivatives.one_sided

        def parts(draws: Draws) -> np.ndarray:
            return np.asarray(np.array(trial_of(stencil, [draws], GROUP).parts) * widths[:, None])

        slope, change, kink = self._by_group(self._at(stencil.points()), parts)
        bias = np.abs(change.mean(axis=-1)) / 2 + np.abs(kink.mean(axis=-1))
        return _Comparison(np.diag(widths), self._by_paths(np.diag(widths)), slope, bias)

    def along_random_moves(self, count: int, is_sharp: bool) -> _Comparison:
        """The comparison by a central difference along each of so many moves."""
        point = self._derivatives.point
        moves = self._random_moves(count)

        def differences(draws: Draws) -> np.ndarray:
            assert draws.shifted is not None
            gains = draws.shifted[:, 0] - draws.values[0]
            above, below = gains.reshape(2, count, gains.shape[1], -1, GROUP).mean(axis=-1).swapaxes(1, 2)
            return np.array([(above - below) / 2, (above + below) / 2])

        first, second = self._by_group(self._at([*(point + moves), *(point - moves)], is_sharp), differences)
        curvature = np.abs(second.mean(axis=-1))  # which exceeds the difference's own error
        return _Comparison(moves, self._by_paths(moves), first, curvature)

    def _random_moves(self, count: int) -> Moves:
        """Moves of the parameters with random signs, and with lengths by which no parameter's effect hides the others'.

        After the first, the lengths are random too, since many models are unchanged when all move by one share.
        """
        derivatives = self._derivatives
        sampler = self._job.sampler
        magnitudes = np.where(np.isfinite(derivatives.point), np.abs(derivatives.point), 0)
        # A parameter at 0 may add a route. Iterations that gather only the present routes would miss it.
        reads_all_routes = sampler.inputs.order is None or sampler.inputs.order.incoming is None
        usual_length = (magnitudes.max() or 1) / 3 if reads_all_routes else 0.0
        lengths = np.where(magnitudes > 0, magnitudes, usual_length) * ~derivatives.one_sided

        size = np.abs(self._summary.value[: derivatives.values])
        relative_slopes = np.abs(derivatives.rows(self._summary.value)) / np.where(size > 0, size, np.inf)[:, None]
        fair_lengths = 1 / np.maximum(relative_slopes.max(axis=0) * math.sqrt(len(lengths)), 1e-300)
        generator = np.random.default_rng(sampler.seed.tolist())
        shares: Moves = generator.choice([-1.0, 1.0], (count, len(lengths)))
        shares[1:] *= 8 ** -generator.random(shares[1:].shape)
        return np.asarray(_MOVE * np.minimum(lengths, fair_lengths) * shares)

    def verdict(self, found: _Comparison, slack: float) -> Stop:
        """Whether the two agree, up to chance, the difference's bias, the job's interval and a share of the change."""
        derivatives = self._derivatives
        summary = self._summary

        def norms(rows: np.ndarray) -> ByDirection:
            return np.asarray(np.sqrt(np.nan_to_num(rows, posinf=0) ** 2 @ found.moves.T**2))

        with np.errstate(invalid="ignore"):
            gaps = found.by_difference - found.by_paths
            within_interval = norms(derivatives.rows(summary.half_width)) / 2
            round_off = _ROUND_OFF * np.abs(summary.value[: derivatives.values, None])
            allowed = _by_chance(gaps) + found.bias + within_interval + slack * norms(derivatives.rows(summary.value))
            disagrees = np.abs(gaps.mean(axis=-1)) > allowed + round_off
        if not disagrees.any():
            return REACHED
        output, direction = np.argwhere(disagrees)[0]
        moved = np.flatnonzero(found.moves[direction])
        along = derivatives.chain.name(int(moved[0])) if len(moved) == 1 else "a random direction"
        return Stop(
            Cause.DERIVATIVE,
            f"the gradient of {self._job.outputs.name(int(output))} disagrees with a central difference on the same "
            f"noise: along {along}, paths give {found.by_paths[output, direction].mean():.3g} and the difference "
            f"{found.by_difference[output, direction].mean():.3g}. "
            "Look in f, the drift and build for a jump, a stop_gradient or a wrong derivative rule",
        )


def _by_chance(gaps: ByGroup) -> ByDirection:
    """How large each mean gap may be by chance alone."""
    groups = gaps.shape[-1]
    standard_errors = -scipy.special.stdtrit(groups - 1, _FALSE_ALARM / 2 / gaps[..., 0].size)
    return np.asarray(standard_errors * gaps.std(axis=-1, ddof=1) / math.sqrt(groups))
