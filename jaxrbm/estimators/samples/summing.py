"""Kinds of sample, and the sums of a batch of them. The host works the sums out, or for a large launch the device."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.estimators.samples import controls
from jaxrbm.estimators.samples.outputs import Outputs, Sampled, each_path
from jaxrbm.execution.batch import Draws, Reduction, Sampler
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule
from jaxrbm.shapes import Flag, Scalar

_BLOWN_UP = 1e9  # times the largest usual state
_OUTGROWN = 1e30  # the same for paths that may grow as they like


class SampleKind(NamedTuple):
    """A kind of sample: the phases of its paths, and what turns a batch of them into sums. `Batch` has `extras`."""

    schedule: Schedule
    tally: Callable[[Draws], Tally]
    extras: tuple[str, ...] | None = None


def plain_kind(problem: Problem, outputs: Outputs, schedule: Schedule) -> SampleKind:
    """Samples that have only the usual sums."""
    return SampleKind(schedule, functools.partial(tally_of, problem, outputs), extras=())


def controlled_kind(problem: Problem, outputs: Outputs, sampler: Sampler, schedule: Schedule) -> SampleKind:
    """Samples that also have the products from which the host fits control variates."""
    basis = controls.Basis.of(problem, sampler)

    def tally(draws: Draws) -> Tally:
        with np.errstate(all="ignore"):  # paths that blew up are dealt with by their residual
            return tally_of(problem, outputs, draws)._replace(gram=controls.gram(basis, draws))

    return SampleKind(schedule, tally, extras=("gram",))


def paired_kind(problem: Problem, outputs: Outputs, schedule: Schedule) -> SampleKind:
    """Samples of which two in a row have the same starts. A batch must hold whole pairs to show their difference."""

    def tally(draws: Draws) -> Tally:
        if not _is_bounded(draws, _largest_state(problem)):
            return tally_of(problem, outputs, draws)
        sampled = outputs.samples(draws)
        sums = _sums_of(sampled, draws, outputs.group)
        if sums.count % 2:
            return sums
        values = sampled.values[0]
        return sums._replace(within_pairs=((values[:, ::2] - values[:, 1::2]) ** 2).sum(axis=1))

    return SampleKind(schedule, tally)


def start_check_kind(problem: Problem, outputs: Outputs, schedule: Schedule) -> SampleKind:
    """Samples that also have the gap between the paths from two starts."""

    def tally(draws: Draws) -> Tally:
        finite_states = np.nan_to_num(draws.kept, nan=0, posinf=0, neginf=0)
        return _with_gaps(tally_of(problem, outputs, draws), finite_states, problem.paths_meet)

    return SampleKind(schedule, tally, extras=("gap", "gap_squares", "height"))


def tally_of(problem: Problem, outputs: Outputs, draws: Draws) -> Tally:
    """The usual sums of a batch.

    Paths that have blown up are no fault of f's. Their batch gives sums of 0 and an infinite missing push, by which
    the controller sees that the job diverges.
    """
    if _is_bounded(draws, _largest_state(problem)):
        return _sums_of(outputs.samples(draws), draws, outputs.group)
    of_zeros = tally_of(problem, outputs, jax.tree.map(np.zeros_like, draws))
    return of_zeros._replace(missing=np.full(len(draws.missing), np.inf))


def _largest_state(problem: Problem) -> float:
    """The state beyond which a path has blown up."""
    if problem.timing.may_outgrow_scales:
        return _OUTGROWN
    return _BLOWN_UP * max(float(np.abs(problem.scales.starts).max()), 1e-30)


def _is_bounded(draws: Draws, largest: float | Scalar) -> Flag:
    bounded: Flag = (abs(draws.last) < largest).all() & (abs(draws.kept) < largest).all()  # type: ignore[assignment]
    return bounded


def _sums_of(sampled: Sampled, draws: Draws, group: int = 1) -> Tally:
    """The sums that every kind of sample has, on the host or on a device. A sample is a `group` of paths."""
    value, early = sampled.values
    late = value - early
    square = value * value
    return Tally(
        paths=draws.last.shape[1],
        count=value.shape[-1],
        total=value.sum(axis=-1),
        squares=square.sum(axis=-1),
        cubes=(square * value).sum(axis=-1),
        absolute=abs(value).sum(axis=-1),
        nonzero=(value != 0).sum(axis=-1, dtype=float),
        late=late.sum(axis=-1),
        late_squares=(late * late).sum(axis=-1),
        size=sampled.size.sum(axis=-1),
        missing=draws.missing.sum(axis=-1) / group,
    )


def _with_gaps(tally: Tally, states: Float[np.ndarray, "2 d paths"], paths_meet: Flag | bool) -> Tally:
    """The tally with the sums that compare these states, from the low start and from the high one.

    Unless the `paths_meet`, only their laws do, so a gap keeps its sign.
    """
    low, high = states
    gap = states.__array_namespace__().where(paths_meet, abs(high - low), high - low)
    return tally._replace(gap=gap.sum(axis=1), gap_squares=(gap**2).sum(axis=1), height=abs(high).sum(axis=1))


def reduction(problem: Problem, outputs: Outputs, sampler: Sampler) -> Reduction | None:
    """How a device sums these samples, if it runs many batches at once and each path is a sample."""
    if not problem.strategy.side_by_side or outputs.samples is not each_path:
        return None
    basis = controls.Basis.of(problem, sampler) if sampler.controlled else None
    return Reduction(_sums_of_all_kinds, (_largest_state(problem), problem.paths_meet, basis))


def _sums_of_all_kinds(constants: tuple[Scalar, Flag, controls.Basis | None], draws: Draws) -> tuple[Tally, Flag]:
    """A batch's tally with every optional sum, since a launch's lanes run one program; and whether it is sound."""
    largest, paths_meet, basis = constants
    tally = _with_gaps(_sums_of(Sampled(draws.values, draws.size), draws), draws.kept, paths_meet)
    if basis is not None:
        tally = tally._replace(gram=controls.gram(basis, draws))
    return tally, _is_bounded(draws, largest) & jnp.isfinite(draws.values[0]).all()
