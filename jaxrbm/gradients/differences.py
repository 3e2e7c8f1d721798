"""Differences on common noise as more outputs of an estimate, with the bias of their widths as one more bias."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxrbm.arithmetic import ratio
from jaxrbm.errors import InputError, first_fault
from jaxrbm.estimators.controller.biases import Bias, Measurement
from jaxrbm.estimators.controller.errorbars import Estimate, level_weights
from jaxrbm.estimators.controller.ladder import FIRST_LEVEL, LadderState
from jaxrbm.estimators.controller.state import Summary
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.problems.tolerance import Tolerance
from jaxrbm.estimators.samples.outputs import Outputs, Sampled
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.stops import Cause, Stop
from jaxrbm.gradients.chain import Chain
from jaxrbm.gradients.jacobian import LCP_GAIN, Jacobian, Rows
from jaxrbm.gradients.stencils import POINTS, ROUND_OFF_ULPS, Aim, Parts, Stencil, Trial, WhichParameters
from jaxrbm.model.matrices import is_structured
from jaxrbm.model.polynomial_root import Polynomial
from jaxrbm.paths.order import order_of
from jaxrbm.shapes import Parameters, PerOutput, WhichOutputs

_TOO_WIDE = Stop(Cause.BIAS, "the differences are too wide")  # of a job that is to be begun again
_WIDTH_BIAS = (
    "the width of its difference: E f has a kink at these parameters, or its change is 0 or lost in round-off. "
    "For a derivative of 0, give atol"
)
FEW_PARAMETERS = 16  # up to which differences are taken unasked
MOST_VALUES = 250_000  # outputs of f times points of a stencil, all of which the host holds for each path

_WIDTH_SHARE = 0.35  # of the tolerance
_LEAST_PATHS = 256  # of a level. Few of them meet a jump within a width
_SAMPLES_BEHIND_NOISE = 24  # of a standard error, at the fewest
_FADING = 0.4  # of a slope. If a wider difference loses so much of it, the width spans all that the parameter does
_NEGLIGIBLE = 1e-3  # of the largest slope in a row


def aim_for(problem: Problem, accuracy: float, is_rare: bool) -> Aim:
    """What to choose the widths for. Ensembles share less of their noise than paths do, so they need more effect."""
    accuracy = float(np.clip(accuracy or 0.05, 0.002, 0.2))  # with atol alone, the relative accuracy is not known
    effect = (0.85 if is_rare else 0.5) * math.sqrt(accuracy)
    return Aim(accuracy, effect, float(np.finfo(problem.model.dtype).eps))


def with_points(
    sampler: Sampler, problem: Problem, chain: Chain, fitted: Polynomial | None, points: Sequence[Parameters]
) -> Sampler:
    """A sampler of the values that also draws them, on the same noise, at these points of the parameters."""
    plain = sampler.without_derivative()

    def at(point: Parameters) -> Sampler:
        params = chain.params(point)
        f = plain.observer.f
        if f.params is not None:
            f = dataclasses.replace(f, params=params)
        inputs = plain.inputs._replace(dynamics=chain.dynamics(params, fitted))
        if inputs.score is not None:
            inputs = inputs._replace(score=f)
        may_gain_routes = "spill" in chain.moving and not is_structured(inputs.dynamics.spill)
        if may_gain_routes and inputs.order is not None and inputs.order.incoming is not None:
            inputs = inputs._replace(order=order_of(inputs.dynamics.spill, problem.tour))
        return dataclasses.replace(plain, inputs=inputs, observer=plain.observer._replace(f=f))

    return dataclasses.replace(plain, shifted=tuple(map(at, points)))


def trial_of(stencil: Stencil, batches: Sequence[Draws], group: int) -> Trial:
    """The trial that these batches of a stencil give. A sample is the mean of a `group` of paths."""

    def samples(of_batches: list[np.ndarray]) -> np.ndarray:
        of_paths = np.concatenate(of_batches, axis=-1)
        return np.asarray(of_paths.reshape(*of_paths.shape[:-1], -1, group).mean(axis=-1))

    with np.errstate(all="ignore"):  # the paths may blow up at a point that is too far
        at_centre = samples([draws.values[0] for draws in batches])
        at_points = samples([np.asarray(draws.shifted)[:, 0] for draws in batches])
        size = samples([draws.size for draws in batches]).mean(axis=1)
        return Trial(at_centre, size, stencil.parts(at_centre, at_points))


class Differences(Jacobian):
    """A Jacobian by the differences of a stencil.

    Its outputs are E f, then the slopes, then the changes and then the kinks: see `Parts`. The last two only
    measure the bias of the slopes, and have no tolerance.

    Args:
        spread: of each output of f between paths, which is about as far as one path can jump.
        may_narrow: whether a job whose widths are too biased should stop at once, to be begun again.
    """

    mode = "differences"

    def __init__(
        self,
        chain: Chain,
        problem: Problem,
        fitted: Polynomial | None,
        stencil: Stencil,
        spread: PerOutput | float = 0.0,
        may_narrow: bool = False,
    ):
        super().__init__(chain, stencil.centre, problem, fitted)
        self.stencil = stencil
        self.one_sided = np.isfinite(stencil.centre) & (stencil.widths == 0)
        self._spread = np.broadcast_to(spread, self.values)
        self._may_narrow = may_narrow
        self._entries = self.values * len(self.point)  # of one part

    def outputs(self) -> Outputs:
        """The values and the parts as outputs of a job. `Outputs` describes the methods that it is given."""

        def allowed(tolerance: Tolerance, value: PerOutput, size: PerOutput) -> PerOutput:
            return self._padded(self._allowed(tolerance, value, self._kept(size)), np.inf)

        def allowed_at_zero(tolerance: Tolerance, zero: WhichOutputs, size: PerOutput) -> PerOutput:
            return self._padded(self._allowed_at_zero(tolerance, zero, size), 0)

        return Outputs(
            count=self.values + len(Parts._fields) * self._entries,
            samples=self._samples,
            flat=lambda setting: self._padded(self._flat(setting), 0),
            size=lambda value, mean_size: self._padded(self._size(value, mean_size), 0),
            allowed=allowed,
            allowed_at_zero=allowed_at_zero,
            unseen_jump=self._unseen_jump,
            event_jump=lambda: self._padded(self._event_jump(), 0),
            name=self._name,
            equip=self._equip,
            least_samples=_LEAST_PATHS,
            lcp_gain=LCP_GAIN,
        )

    def _kept(self, outputs: PerOutput) -> PerOutput:
        """The outputs that have a tolerance: the values and the slopes."""
        return outputs[: self.values + self._entries]

    def _padded(self, kept: PerOutput, filler: float) -> PerOutput:
        """One number for each output: these for the values and the slopes, and the filler for the others."""
        return np.concatenate([kept, np.full(2 * self._entries, filler)])

    def _parts(self, outputs: PerOutput) -> Parts:
        return Parts(*outputs[self.values :].reshape(len(Parts._fields), self.values, -1))

    def _equip(self, sampler: Sampler) -> Sampler:
        return with_points(sampler, self.problem, self.chain, self.fitted, self.stencil.points())

    def _samples(self, draws: Draws) -> Sampled:
        """The samples of a batch. Each is one path, at the centre and at all the points."""
        values, size = self._means.samples(draws)
        assert draws.shifted is not None
        if (point := first_fault(~np.isfinite(draws.shifted).all(axis=(1, 2, 3)))) is not None:
            index = point // POINTS
            raise InputError(
                f"f is not finite on a simulated path when {self.chain.name(index)} is moved by a few times "
                f"{self.stencil.widths[index]:.3g}, so it has no difference there"
            )
        parts = np.array(self.stencil.parts(values.swapaxes(0, 1), draws.shifted.swapaxes(1, 2)))
        differences = parts.reshape(-1, *values.swapaxes(0, 1).shape[1:]).swapaxes(0, 1)
        sizes = np.concatenate([size, np.zeros_like(differences[0])])
        return Sampled(np.concatenate([values, differences], axis=1), sizes)

    def _unseen_jump(self, value: PerOutput) -> PerOutput:
        """How far each output might yet move. A difference may, as one path falls on both sides of a jump."""
        of_values = self._means.unseen_jump(value[: self.values])
        may_vary = self.problem.timing.may_vary(self.problem.observable)
        jump = np.where(self._spread > 0, self._spread, of_values) * may_vary
        of_slopes = ratio(jump[:, None], 2 * self.stencil.widths[None])
        return self._padded(self._join(of_values, of_slopes), 0)

    # The bias of the widths.

    def _round_off(self, size: PerOutput) -> Rows:
        """What rounding may add to each slope, where f has this size."""
        precision = ROUND_OFF_ULPS * float(np.finfo(self.problem.model.dtype).eps)
        return ratio(precision * size[: self.values, None], self.stencil.widths[None])

    def _width_bias(self, value: PerOutput, stderr: PerOutput, round_off: Rows) -> tuple[Rows, Rows]:
        """The bound on each slope's bias from its width, and the part that neither noise nor round-off explains."""
        slope, change, kink = self._parts(value)
        noise = self._parts(stderr)
        of_change = Measurement(np.abs(change) / 2, noise.change / 2, _SAMPLES_BEHIND_NOISE)
        of_kink = Measurement(np.abs(kink), noise.kink, _SAMPLES_BEHIND_NOISE)
        bound = of_change.bound + np.minimum(2 * of_kink.significant, np.abs(kink))
        significant = np.maximum(of_change.significant + of_kink.significant - round_off, 0)

        # Past all that a parameter does, a difference falls as one over its width, and is no guide to the slope.
        at_one_width = slope + change / 2
        shrinks_with_width = at_one_width * change < 0
        changes_much = 2 * of_change.significant - round_off > _FADING * np.abs(at_one_width)
        is_large = np.abs(at_one_width) > _NEGLIGIBLE * np.abs(slope).max(axis=1, keepdims=True)
        has_faded = shrinks_with_width & changes_much & is_large
        return np.where(has_faded, np.inf, bound), np.where(has_faded, np.inf, significant)

    def biases(self, estimate: Estimate) -> list[Bias]:
        """The bias of the widths. Its cure ends the job, and `too_wide` then says which widths to halve."""
        round_off = self._round_off(estimate.size)
        bound, significant = self._width_bias(estimate.value, estimate.stderr, round_off)
        exposure = {}
        for level, weight in enumerate(level_weights(len(estimate.counts))):
            variance = weight**2 * self._parts(estimate.variances[level]).change / 4
            exposure[FIRST_LEVEL + level] = self._of_slopes(variance)

        def end_the_job(state: LadderState, aim: PerOutput) -> LadderState | None:
            narrowing_helps = np.any(significant > _WIDTH_SHARE / 2 * self.rows(aim))
            return state.stopped(_TOO_WIDE) if self._may_narrow and narrowing_helps else None

        bias = Bias(
            bound=self._of_slopes(bound + round_off),
            significant=self._of_slopes(significant + round_off),
            share=_WIDTH_SHARE,
            cure=end_the_job,
            source=_WIDTH_BIAS,
            exposure=exposure,
        )
        return [bias]

    def _of_slopes(self, rows: Rows) -> PerOutput:
        """One number for each output: these for the slopes, and 0 for the others."""
        return self._padded(self._join(0, rows), 0)

    def too_wide(self, summary: Summary) -> WhichParameters:
        """The parameters whose widths have the most bias in a job's estimate. There are none if no bias is sure."""
        round_off = self._round_off(np.abs(summary.value))
        _, significant = self._width_bias(summary.value, summary.stderr, round_off)
        largest_slope = np.abs(self.rows(summary.value)).max(axis=1, keepdims=True)
        relative = (significant / np.maximum(largest_slope, 1e-300)).max(axis=0)
        return np.asarray((relative > 0) & (relative >= relative.max() / 4))
