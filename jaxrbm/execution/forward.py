"""Forward mode on a launch: a tangent for each parameter follows each segment's tape, which is then dropped."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.execution import programs
from jaxrbm.execution.lanes import Segment
from jaxrbm.execution.readings import Readings
from jaxrbm.execution.rows import Rows, dealt, gathered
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


def tangents(walking: Walking) -> Float[np.ndarray, "batches directions 2 outputs paths"]:
    """Run the launch. Returns the derivative of each path's two values along each of the sampler's directions."""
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
    return np.asarray(gathered([_end(walking, own) for own in passes], count, lanes))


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
