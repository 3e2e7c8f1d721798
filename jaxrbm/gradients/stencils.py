"""Where a difference evaluates E f, and how far apart those points are."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrbm.arithmetic import ratio
from jaxrbm.shapes import Parameters, PerOutput

WhichParameters = Bool[np.ndarray, " parameters"]
ByParameter = Float[np.ndarray, "outputs parameters"]

POINTS = 4  # for each parameter
ROUND_OFF_ULPS = 16  # by which two runs on one noise may differ for no other reason

# A stencil's offsets, in widths, and three rows of weights on what E f gains from the centre to each offset. They give
# the difference at one width, what the difference at two widths adds to that, and half the change of slope at any kink.
_CENTRAL_OFFSETS = np.array([-2.0, -1, 1, 2])
_CENTRAL_WEIGHTS = np.array([[0, -2, 2, 0], [-1, 2, -2, 1], [-1, 4, 4, -1]]) / 4
_FORWARD_OFFSETS = np.array([1.0, 2, 3, 4])
_FORWARD_WEIGHTS = np.array([[8, -2, 0, 0], [-8, 6, 0, -1], [0, 0, 0, 0]]) / 4

_FIRST_WIDTH = 0.03  # of a parameter
_LEAST_WIDTH = 2.0**-12  # of a parameter, so that rounding it moves a width by little
_TRIALS = 7
_GROWTH = 4.0
_BIAS_SHARE = 0.25  # of the tolerance, which a trial lets the width's bias take


class Parts(NamedTuple):
    """What a stencil makes of some values. Each has the axes (outputs, parameters), and any others of the values.

    If the error of a difference goes with the square of its width, it is a third of the `change`. If it goes with the
    width, it is all of it. The `slope` takes off a half, and so is left with at most a half.

    Attributes:
        slope: the estimate of the derivative.
        change: the difference at twice the width, less that at the width.
        kink: 0 for a smooth function, and about the error of the slope if there is a kink within the width.
    """

    slope: np.ndarray
    change: np.ndarray
    kink: np.ndarray


@dataclasses.dataclass(frozen=True)
class Stencil:
    """Four points beside the `centre` for each parameter.

    Attributes:
        widths: the distance between them. It is 0 for a parameter that cannot move.
        sides: 0 where they lie on both sides, and else the sign of the one side on which the model is valid.
    """

    centre: Parameters
    widths: Parameters
    sides: Parameters

    @classmethod
    def fitted(cls, centre: Parameters, widths: Parameters, is_valid: Callable[[Parameters], bool]) -> "Stencil":
        """The stencil of these widths, on one side or narrower where the model would not be valid."""
        fits = [_fit(centre, index, width, is_valid) for index, width in enumerate(widths)]
        return cls(centre, *np.array(fits, float).T)

    def points(self) -> list[Parameters]:
        """The points, one parameter after another."""
        moves = zip(self.widths, self.sides)
        return [x for index, (width, side) in enumerate(moves) for x in _points(self.centre, index, width, side)]

    def parts(self, at_centre: np.ndarray, at_points: np.ndarray) -> Parts:
        """The parts of values whose first axis is the outputs. Those at the `points` have these in front."""
        gains = (at_points - at_centre).reshape(len(self.widths), POINTS, *at_centre.shape)
        weights = np.where(self.sides[:, None, None] == 0, _CENTRAL_WEIGHTS, _FORWARD_WEIGHTS)
        signs = np.where(self.sides == 0, 1, self.sides)
        narrow, change, kink = np.einsum("pkj,pjo...,p->kop...", weights, gains, ratio(signs, self.widths))
        return Parts(narrow - change / 2, change, kink)


def _points(centre: Parameters, index: int, width: float, side: float) -> list[Parameters]:
    """The points of one parameter."""
    offsets = side * _FORWARD_OFFSETS if side else _CENTRAL_OFFSETS
    unit = np.arange(len(centre)) == index
    return [centre + offset * width * unit for offset in offsets]


def _fit(centre: Parameters, index: int, width: float, is_valid: Callable[[Parameters], bool]) -> tuple[float, int]:
    """The largest width up to this one at which a parameter's outer points are valid, and their side."""
    while width and width >= _LEAST_WIDTH * (abs(centre[index]) or 2.0**-20):
        for side in (0, 1, -1):
            first, *_, last = _points(centre, index, width, side)
            if is_valid(first) and is_valid(last):
                return width, side
        width /= 2
    return 0.0, 0


class Trial(NamedTuple):
    """A few samples on a stencil.

    Attributes:
        values: of f at the centre.
        size: the mean of |f|.
        parts: with the samples as their last axis.
    """

    values: Float[np.ndarray, "outputs samples"]
    size: PerOutput
    parts: Parts


@dataclasses.dataclass(frozen=True)
class Aim:
    """What a stencil's widths are chosen for.

    Attributes:
        accuracy: the relative tolerance of the derivatives.
        effect: the most that one width may move E f, as a share of its size.
        precision: the last digit of the type of float, relative to its number.
    """

    accuracy: float
    effect: float
    precision: float


def tuned_stencil(
    centre: Parameters, is_valid: Callable[[Parameters], bool], trial_on: Callable[[Stencil], Trial], aim: Aim
) -> Stencil:
    """A stencil whose widths have little bias and little noise, by trials.

    This only makes a job cheaper: the job measures the bias of its widths itself. A width begins at a share of its
    parameter. That may be far from the scale on which the parameter matters, as when it is a small shift of a time.
    """
    magnitudes = np.where(np.isfinite(centre), np.abs(centre), 0)
    scale_at_zero = (magnitudes.max() or 1) / 3
    widths = _FIRST_WIDTH * np.where(centre == 0, scale_at_zero, magnitudes)
    may_grow = np.ones(len(centre), bool)
    stencil = Stencil.fitted(centre, _on_grid(widths), is_valid)
    for _ in range(_TRIALS):
        factors = _factors(trial_on(stencil), stencil.widths, aim)
        may_grow &= factors >= 1
        widths = stencil.widths * np.where(may_grow, factors, np.minimum(factors, 1))
        widths = _on_grid(np.maximum(widths, 2 * _LEAST_WIDTH * magnitudes) * (stencil.widths > 0))
        if np.array_equal(widths, stencil.widths):
            break
        before, stencil = stencil, Stencil.fitted(centre, widths, is_valid)
        may_grow &= (stencil.widths == widths) & (np.abs(stencil.sides) <= np.abs(before.sides))
    return stencil


def _on_grid(widths: Parameters) -> Parameters:
    """The nearest powers of the root of 2, so that round-off on another machine seldom gives other widths."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 ** (np.round(2 * np.log2(widths)) / 2))


def _factors(trial: Trial, widths: Parameters, aim: Aim) -> Parameters:
    """By how much each width should change. It shrinks if it is biased, and grows if that would cut its noise."""
    has_blown_up = ~np.isfinite(trial.parts.slope).all(axis=(0, 2))
    parts = Parts(*(np.nan_to_num(part, posinf=0, neginf=0) for part in trial.parts))
    slope = np.abs(parts.slope.mean(axis=-1))
    tolerance = aim.accuracy * slope.max(axis=1, keepdims=True)
    round_off = ratio(ROUND_OFF_ULPS * aim.precision * trial.size[:, None], widths[None])

    # The room is how many times as wide a width may be. Its bias goes with its square.
    bias = np.maximum(_significant(parts.change) / 2 + _significant(parts.kink) - round_off, 0)
    room_for_bias = np.sqrt(ratio(_BIAS_SHARE * tolerance, bias, np.inf)).min(axis=0)
    effect = np.where(_significant(parts.slope) > 0, slope, 0) * widths
    room_for_effect = ratio(aim.effect * trial.size[:, None], effect, np.inf).min(axis=0)
    room = np.where(has_blown_up, 0, np.minimum(room_for_bias, room_for_effect))

    # The noise of a smooth function's difference does not fall with the width, and that of a jump does.
    narrow_variance = (parts.slope + parts.change / 2).var(axis=-1)
    wide_variance = (parts.slope + 3 * parts.change / 2).var(axis=-1)
    moves_less_than_noise = effect < trial.values.std(axis=1, keepdims=True) / 2
    is_noisy = narrow_variance > tolerance**2
    falls_with_width = wide_variance < 0.7 * narrow_variance  # a jump's variance would halve
    gains_by_noise = np.any(falls_with_width & moves_less_than_noise & is_noisy, axis=0)
    gains_by_round_off = np.any((round_off > _BIAS_SHARE / 4 * tolerance) & (tolerance > 0), axis=0)
    was_never_felt = ~parts.slope.any(axis=(0, 2))
    gains = gains_by_noise | gains_by_round_off | was_never_felt
    growth = np.where(gains & (room > 1.5), np.minimum(room, _GROWTH), 1)
    return np.asarray(np.where(room < 0.8, np.maximum(room, 1 / _GROWTH), growth))


def _significant(samples: Float[np.ndarray, "outputs parameters samples"]) -> ByParameter:
    """The size of each mean, less what chance explains."""
    count = samples.shape[-1]
    luck = 2 + math.sqrt(2 * math.log(samples[..., 0].size)) / 2
    noise = samples.std(axis=-1, ddof=1) / math.sqrt(count)
    return np.asarray(np.maximum(np.abs(samples.mean(axis=-1)) - luck * noise, 0))
