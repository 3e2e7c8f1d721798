"""What a job tracks: how paths become samples of some outputs, and the accuracy that each of those needs."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problem import Problem, check_values, push_scale
from jaxrbm.execution.batch import Draws, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import Columns, Flag, PerOutput, Scalar, WhichOutputs

Sampled = tuple[Float[np.ndarray, "2 outputs samples"], Columns]

_BLOWN_UP = 1e9  # times the largest usual state


class Tolerance(NamedTuple):
    """An output's half-width may be `atol + rtol * |value|`. Each is one number, or has the shape of f."""

    rtol: np.ndarray
    atol: np.ndarray

    @classmethod
    def of(cls, rtol: float, atol: float) -> "Tolerance":
        return cls(np.array(rtol, float), np.array(atol, float))

    def plain(self) -> tuple[float | list[float], float | list[float]]:
        return self.rtol.tolist(), self.atol.tolist()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Outputs:
    """`means` gives the usual ones. Another kind of output replaces some of their fields.

    Attributes:
        count: of the outputs.
        samples: from a batch, independent samples of the value and of its early window, and each one's size.
        flat: a tolerance for each output, from one for f.
        size: from the value and the mean of |f|, the magnitude that relative errors of the scheme act on.
        allowed: from the value and that size, the half-width that each output may have.
        allowed_at_zero: the half-width at which to leave the outputs that cannot be told from 0.
        unseen_jump: how far an output that has never varied is assumed able to move.
        name: of an output, in a message.
        equip: changes a plain sampler into one that draws what `samples` needs.
        group: the paths whose mean is one sample.
        least_samples: the fewest from which a level's variance is trusted.
        lcp_gain: how much more an error of the LCP moves the outputs than it moves a mean.
    """

    count: int
    samples: Callable[[Draws], Sampled]
    flat: Callable[[np.ndarray], PerOutput]
    size: Callable[[PerOutput, PerOutput], PerOutput]
    allowed: Callable[[Tolerance, PerOutput, PerOutput], PerOutput]
    allowed_at_zero: Callable[[Tolerance, WhichOutputs, PerOutput], PerOutput]
    unseen_jump: Callable[[PerOutput], PerOutput]
    name: Callable[[int], str]
    equip: Callable[[Sampler], Sampler] = lambda sampler: sampler
    group: int = 1
    least_samples: int = 16
    lcp_gain: float = 1.0


def each_path(draws: Draws) -> Sampled:
    """Each path is a sample."""
    check_values(draws.values[0], "on a simulated path")
    return draws.values, draws.size


def means(problem: Problem) -> Outputs:
    """The mean of each output of f."""
    f = problem.observable

    def flat(setting: np.ndarray) -> PerOutput:
        return np.broadcast_to(setting, f.shape).ravel()

    def name(output: int) -> str:
        if f.layout is not None:
            return f"output {f.layout.names[output]}"
        return f"output {list(map(int, np.unravel_index(output, f.shape)))}" if f.shape else "the estimate"

    return Outputs(
        count=f.size,
        samples=each_path,
        flat=flat,
        size=lambda value, mean_size: np.maximum(np.abs(value), mean_size),
        allowed=lambda tolerance, value, size: flat(tolerance.atol) + flat(tolerance.rtol) * np.abs(value),
        allowed_at_zero=lambda tolerance, zero, size: np.where(zero, flat(tolerance.rtol) * size / 2, 0),
        unseen_jump=lambda value: _unseen_jump(problem, value) * may_vary(problem),
        name=name,
    )


def may_vary(problem: Problem) -> WhichOutputs:
    """All outputs but those at the time 0 from a single start."""
    when, f = problem.when, problem.observable
    return np.ones(f.size, bool) if when is None or len(when.states) > 1 else when.times[when.slots(f)] > 0


def _unseen_jump(problem: Problem, value: PerOutput) -> PerOutput:
    if problem.is_identity:
        is_still = problem.pinned & (problem.when is None)  # from a start above 0, such a station moves
        return np.resize(np.where(is_still, 0, problem.scales.sizes), len(value))
    if not problem.observable.faces:
        return np.asarray(np.maximum(np.abs(value), 1))
    rates = np.outer(np.ones(problem.observable.faces), [0, push_scale(problem.scales)])
    moved = np.ptp(problem.evaluate(problem.typical_states(1).repeat(2, axis=1), rates=rates), axis=1)
    return np.asarray(np.maximum(np.abs(value), np.where(moved > 0, moved, 1)))


def largest_state(problem: Problem) -> float:
    """Beyond this a path has blown up."""
    return _BLOWN_UP * max(float(problem.scales.starts.max()), 1e-30)


def is_bounded(draws: Draws, largest: float | Scalar) -> Flag:
    bounded: Flag = (abs(draws.last) < largest).all() & (abs(draws.kept) < largest).all()  # type: ignore[assignment]
    return bounded


def tally_of(problem: Problem, outputs: Outputs, draws: Draws) -> Tally:
    """The sums of a batch. Paths that have blown up are no fault of f's, and show as an infinite residual."""
    if is_bounded(draws, largest_state(problem)):
        return sums_of(outputs.samples(draws), draws, outputs.group)
    nothing = tally_of(problem, outputs, jax.tree.map(np.zeros_like, draws))
    return nothing._replace(missing=np.full(problem.model.dim, np.inf))


def sums_of(samples: Sampled, draws: Draws, group: int = 1) -> Tally:
    """The sums that every kind of sample has, on the host or on a device."""
    (value, early), size = samples
    late, square, (d, paths) = value - early, value * value, draws.last.shape
    return Tally(
        paths=paths,
        count=value.shape[-1],
        total=value.sum(axis=-1),
        squares=square.sum(axis=-1),
        cubes=(square * value).sum(axis=-1),
        absolute=abs(value).sum(axis=-1),
        nonzero=(value != 0).sum(axis=-1, dtype=float),
        late=late.sum(axis=-1),
        late_squares=(late * late).sum(axis=-1),
        size=size.sum(axis=-1),
        missing=draws.missing.sum(axis=-1).reshape(-1, d).sum(axis=0) / group,
    )
