"""Forward mode on a launch: a tangent for each parameter follows each segment's tape, which is then dropped."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.execution import programs
from jaxrbm.execution.devices import computes_float64, precision
from jaxrbm.execution.lanes import Segment
from jaxrbm.execution.readings import Readings
from jaxrbm.execution.rows import Rows, dealt, gathered, stay_on_device
from jaxrbm.execution.walking import Walking
from jaxrbm.paths.kernels import Walk
from jaxrbm.paths.moving import Differentiable
from jaxrbm.paths.observer import Totals
from jaxrbm.paths.records import Record


@dataclasses.dataclass
class _Tangents:
    """The directions of one call, and the tangents of the walk and of the totals along them.

    Attributes:
        zeros, readings: for f at very many times, the totals before each call, and the values after all so far.
    """

    changes: Differentiable
    walk: Walk
    totals: Totals
    zeros: Totals
    readings: Readings


def gradients(walking: Walking) -> Float[np.ndarray, "batches groups 2 outputs directions"]:
    """Run the launch. Returns the derivatives along the sampler's directions, summed over each group of paths."""
    lanes = walking.lanes
    count = len(jax.tree.leaves(lanes.sampler.directions)[0])
    passes = [_begin(walking, rows) for rows in dealt(count, lanes)]
    for first in walking.firsts:
        segment = walking.segment(first)
        record = walking.advance(segment)
        assert record is not None
        for own in passes:
            _push(walking, segment, record, own)
        walking.give_back(record)
    tangents = [_end(walking, own) for own in passes]
    return _summed(tangents, count, walking).transpose(0, 4, 2, 3, 1)


def _summed(
    tangents: list[jax.Array], count: int, walking: Walking
) -> Float[np.ndarray, "batches directions 2 outputs groups"]:
    """The float64 sums of the calls' tangents over each group of paths. A device takes them if they are many."""
    lanes, group = walking.lanes, walking.lanes.sampler.group
    is_on_host = walking.is_read_by_call
    if not is_on_host and stay_on_device(tangents, lanes) and computes_float64(lanes.site.device):
        with precision(float64=True):
            sums = jax.device_get([_sum_groups_on_device(group, part) for part in tangents])
        return np.asarray(gathered(sums, count, lanes))
    with np.errstate(invalid="ignore"):
        return np.asarray(_sum_groups(group, gathered(tangents, count, lanes)))


def _sum_groups(group: int, tangents: jax.Array) -> jax.Array:
    """This runs on the host too."""
    return tangents.reshape(*tangents.shape[:-1], -1, group).sum(axis=-1, dtype=np.float64)


_sum_groups_on_device = bounded_jit(_sum_groups, Size.SMALL, static=1)


def _begin(walking: Walking, rows: Rows) -> _Tangents:
    lanes = walking.lanes

    def zeros() -> tuple[Walk, Totals]:
        walk = walking.host_walk()._replace(missing=None)
        return rows.zeros_like((walk, Totals.zeros(walking.outputs, len(lanes.columns), lanes.dtype)))

    if lanes.site.shared:
        changes = lanes.in_each(rows, lambda: rows.of(lanes.sampler.directions))
    else:  # each model of a sweep has directions of its own
        changes = lanes.put(lanes.each(lambda batch: rows.of(batch.sampler.directions)))
    assert changes is not None
    walk, totals = lanes.in_each("tangents", zeros)
    if changes.dynamics.start is not None:
        walk = lanes.call(programs.PUSH_START, None, walking.for_start, lanes.keys, changes.dynamics, walk)
    return _Tangents(changes, walk, totals, totals, Readings(lanes, totals.values))


def _push(walking: Walking, segment: Segment, record: Record, own: _Tangents) -> None:
    """Take some tangents through a segment."""
    lanes, stretches = walking.lanes, segment.stretches
    own.walk, visits = lanes.call(
        programs.PUSH_PATHS,
        walking.kernel(segment),
        walking.for_paths,
        lanes.keys,
        stretches,
        record,
        own.changes.dynamics._replace(start=None),
        own.walk,
        walking.spare_visits(),
    )
    if walking.f_counts_in(segment):
        own.totals = lanes.call(
            programs.PUSH_FOLD,
            walking.folding,
            walking.for_f,
            stretches,
            segment.unread,
            record.visits,
            own.changes,
            visits,
            own.totals,
        )
        if walking.is_read_by_call:
            own.readings.add(segment, own.totals.values)
            own.totals = own.zeros
    walking.give_back(visits)


def _end(walking: Walking, own: _Tangents) -> jax.Array:
    """The tangents of the values, less those of the control variates."""
    if walking.is_read_by_call:
        return own.readings.whole()
    if walking.control_share is None:
        return own.totals.values
    values: jax.Array = walking.lanes.call(
        programs.PUSH_CORRECTION,
        None,
        walking.for_controls,
        walking.control_share,
        walking.walk,
        own.changes.dynamics,
        own.walk,
        own.totals.values,
    )
    return values
