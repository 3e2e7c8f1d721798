"""Reverse mode on a launch: the paths run once, and an adjoint for each cotangent goes back over their tape.

A tape that does not fit is kept only for the last segments. Earlier ones run again, from checkpoints of their paths.

A sample has two values: its own, and that of an earlier window, which shows whether the level has settled. Each
cotangent needs an adjoint for both.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.execution import programs, spares
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.lanes import Lanes, Segment
from jaxrbm.execution.rows import Rows, dealt, gathered, stay_on_device, zeros_like
from jaxrbm.execution.walking import Walking
from jaxrbm.paths.blocks import PathPair
from jaxrbm.paths.kernels import Walk
from jaxrbm.paths.linearised import Adjoint
from jaxrbm.paths.loops import row_of
from jaxrbm.paths.moving import Differentiable, only
from jaxrbm.paths.records import Record
from jaxrbm.paths.schedule import EVERY, NONE
from jaxrbm.shapes import Count

_CHECKPOINT_BYTES = 2**26  # of the paths that are kept at each depth
_LEAST_CHECKPOINTS = 32

Checkpoints = list[tuple[range, PathPair]]  # the first stretches of some segments, and the paths before them
Tapes = list[tuple[Segment, Record]]


@dataclasses.dataclass
class _Adjoints:
    """The rows of one call. Each is a cotangent of the outputs, for one of a sample's two values.

    Attributes:
        walk, gradient: the derivatives by the walk as it is at this point of the way back, and by the numbers.
        has_begun: whether the way back has come to a stretch in which a row reads f. Until then all are 0.
    """

    cotangents: Float[np.ndarray, "*lanes_and_rows 2 outputs 1"]
    walk: Walk
    gradient: Differentiable
    has_begun: bool = False


def gradients(walking: Walking) -> Float[np.ndarray, "batches groups 2 cotangents parameters"]:
    """Run the launch. Returns the gradients by the parameters, summed over each group of paths."""
    lanes = walking.lanes
    assert lanes.sampler.cotangents is not None
    count = len(lanes.sampler.cotangents)

    def advance(segment: Segment, _: Walk) -> tuple[Walk, Record | None]:
        record = walking.advance(segment)
        return walking.walk, record

    checkpoints, tapes = _forwards(walking, walking.firsts, walking.walk, advance)
    passes = [_begin(walking, rows) for rows in dealt(2 * count, lanes)]
    for segment, record in _backwards(walking, checkpoints, tapes):
        for own in passes:
            _pull(walking, segment, record, own)
    by_numbers = _of_each_batch([_end(walking, own) for own in passes], count, lanes)
    return np.array([_by_parameters(batch, own) for batch, own in zip(lanes.batches, by_numbers)])


# From the kernels' numbers to the parameters.


def _of_each_batch(results: list[Differentiable], count: int, lanes: Lanes) -> Iterator[Differentiable]:
    """Each batch's gradients by the kernels' numbers, from those of the calls. Large ones stay on their device."""
    if stay_on_device(results, lanes):
        for lane in range(len(lanes.batches)):
            yield _of_lane_on_device(count, results, np.int32(lane))
    else:
        leaves, structure = jax.tree.flatten(gathered(results, 2 * count, lanes))
        for own in zip(*leaves):
            yield jax.tree.unflatten(structure, map(_by_group, own))


def _of_lane(count: int, results: list[Differentiable], lane: Count) -> Differentiable:
    def joined(*parts: jax.Array) -> jax.Array:
        return _by_group(jnp.concatenate(row_of(parts, lane))[: 2 * count])

    own: Differentiable = jax.tree.map(joined, *results)
    return own


_of_lane_on_device = bounded_jit(_of_lane, Size.SMALL, static=1)


def _by_group(rows: jax.Array) -> jax.Array:
    """An array whose first axes are the rows and the groups, with one in their place: (groups, 2, cotangents), flat."""
    count, groups, *rest = rows.shape
    return rows.reshape(count // 2, 2, groups, *rest).swapaxes(0, 2).reshape(count * groups, *rest)


def _by_parameters(batch: Batch, by_numbers: Differentiable) -> Float[np.ndarray, "groups 2 cotangents parameters"]:
    pullback, cotangents = batch.sampler.pullback, batch.sampler.cotangents
    assert pullback is not None and cotangents is not None
    return pullback.function(by_numbers).reshape(-1, 2, len(cotangents), pullback.parameters)


# The tape.


def _forwards(
    walking: Walking, firsts: range, walk: Walk, advance: Callable[[Segment, Walk], tuple[Walk, Record | None]]
) -> tuple[Checkpoints, Tapes]:
    """Run some segments. Keeps the tapes of as many of the last as fit, and checkpoints of the others."""
    lanes = walking.lanes
    taped = max(1, lanes.site.tape_bytes // (lanes.count * spares.size_of(walking.division.record)))
    untaped = firsts[:-taped]
    most = max(_LEAST_CHECKPOINTS, _CHECKPOINT_BYTES // spares.size_of(walk.paths))
    spacing = max(taped, math.ceil(len(untaped) / most))
    checkpoints: Checkpoints = []
    tapes: Tapes = []
    for number, first in enumerate(firsts):
        if number < len(untaped) and number % spacing == 0:
            checkpoints.append((untaped[number : number + spacing], walk.paths))
        segment = walking.segment(first)
        walk, record = advance(segment, walk)
        assert record is not None
        if number < len(untaped):
            walking.give_back(record)
        else:
            tapes.append((segment, record))
    return checkpoints, tapes


def _backwards(walking: Walking, checkpoints: Checkpoints, tapes: Tapes) -> Iterator[tuple[Segment, Record]]:
    """Each segment with its record, last first. Memory grows with the logarithm of their number."""

    def again(segment: Segment, walk: Walk) -> tuple[Walk, Record | None]:
        walk, _, record = walking.step(segment, walk)
        return walk, record

    while tapes:
        segment, record = tapes.pop()
        yield segment, record
        walking.give_back(record)
    while checkpoints:
        firsts, paths = checkpoints.pop()
        yield from _backwards(walking, *_forwards(walking, firsts, walking.walk._replace(paths=paths), again))


# The adjoints.


def _begin(walking: Walking, rows: Rows) -> _Adjoints:
    """The adjoints at the end of the paths. Rows 2n and 2n + 1 are cotangent n of a sample's two values."""
    lanes, sampler = walking.lanes, walking.lanes.sampler
    numbers, values = np.divmod(rows.numbers, 2)
    which_value = np.eye(2, dtype=lanes.dtype)[values][:, :, None, None]

    def of_batch(batch: Batch) -> np.ndarray:
        assert batch.sampler.cotangents is not None
        own: np.ndarray = which_value * batch.sampler.cotangents[numbers, None, :, None].astype(lanes.dtype)
        return own if rows.have_axis else own[0]

    def zeros() -> tuple[Walk, Differentiable]:
        moving = Differentiable(only(sampler.inputs.dynamics, sampler.moving or ()), sampler.observer.f.params)
        return rows.zeros_like((walking.host_walk()._replace(missing=None), zeros_like(moving, (_groups(walking),))))

    own = _Adjoints(lanes.each(of_batch), *lanes.in_each("adjoints", zeros))
    if walking.control_share is not None and 0 in values:
        own.walk, by_dynamics = lanes.call(
            programs.PULL_CORRECTION,
            _groups(walking),
            walking.for_controls,
            walking.control_share,
            walking.walk,
            own.cotangents,
            own.gradient.dynamics,
        )
        own.gradient = own.gradient._replace(dynamics=by_dynamics)
        own.has_begun = True
    return own


def _groups(walking: Walking) -> int:
    return len(walking.lanes.columns) // walking.lanes.sampler.group


def _last_read(walking: Walking, segment: Segment, own: _Adjoints) -> int:
    """The number of stretches of a segment up to the last in which these rows read f."""
    settings, transient = segment.settings, walking.lanes.sampler.observer.transient
    is_used = own.cotangents.reshape(-1, *own.cotangents.shape[-3:-1]).any(axis=0)  # for each value and output
    is_read = np.any((settings.weights != 0) & is_used.any(axis=1), axis=-1)
    if transient is not None and transient.window is None:
        slots = np.asarray(transient.slots)[is_used.any(axis=0)]
        is_read &= settings.slot != NONE if EVERY in slots else np.isin(settings.slot, slots)
    stretches = np.nonzero(is_read)[-1]
    return int(stretches.max()) + 1 if len(stretches) else 0


def _pull(walking: Walking, segment: Segment, record: Record, own: _Adjoints) -> None:
    """Take some adjoints back through a segment."""
    lanes, stretches = walking.lanes, segment.stretches
    if not own.has_begun:
        count = _last_read(walking, segment, own)
        if not count:
            return
        own.has_begun = True
        if not lanes.side_by_side:
            stretches = stretches._replace(count=np.int32(count))  # type: ignore[arg-type]

    by_visits, gradient = lanes.call(
        programs.PULL_FOLD,
        walking.folding._replace(groups=_groups(walking)),
        walking.for_f,
        stretches,
        segment.unread,
        record.visits,
        own.cotangents,
        own.gradient,
        walking.spare_visits(),
    )
    own.walk, by_dynamics = lanes.call(
        programs.PULL_PATHS,
        (walking.kernel(segment), _groups(walking)),
        walking.for_paths,
        lanes.keys,
        stretches,
        record.tape,
        by_visits,
        Adjoint(own.walk, gradient.dynamics._replace(start=None)),
    )
    own.gradient = gradient._replace(dynamics=by_dynamics._replace(start=gradient.dynamics.start))
    walking.give_back(by_visits)


def _end(walking: Walking, own: _Adjoints) -> Differentiable:
    """The gradients, once the adjoints have come back to the start."""
    if own.gradient.dynamics.start is None:
        return own.gradient
    lanes, shared = walking.lanes, walking.for_start
    by_dynamics = lanes.call(programs.PULL_START, _groups(walking), shared, lanes.keys, own.walk, own.gradient.dynamics)
    return own.gradient._replace(dynamics=by_dynamics)
