"""The levels of a plan as arrays. Their sizes are rounded up, so that plans of like size have one shape."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrbm.execution.devices import device_strategy
from jaxrbm.gradients.recipe import PlannedLevel
from jaxrbm.model.matrices import Dense
from jaxrbm.paths.loops import Loops, StaticLoops
from jaxrbm.paths.schedule import RATIO, STRETCH, Setting, settings_of
from jaxrbm.shapes import Document

_LEVELS = 8  # a table has room for a multiple of so many
_LEAST_STRETCHES = 64  # and for so many stretches, times a power of 4


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["count", "settings", "stretches", "samples", "weights", "control_shares", "streams"],
    meta_fields=["loops", "width", "grid_ratio", "most_batches"],
)
@dataclasses.dataclass(frozen=True)
class LevelTable:
    """Levels that one compiled loop runs in turn. Each array has them as its first axis.

    Attributes:
        count: of the levels in use.
        settings: of each level's stretches. Under static loops the unused ones come first, and otherwise last.
        stretches, samples: how many a level has.
        weights: what its mean counts in the estimate.
        control_shares: see `Schedule.control_share`.
        streams: name its noise.
        width: the samples in a batch.
        grid_ratio: see `Kernel`.
        most_batches: that static loops run of a level.
    """

    count: Int[Dense, ""]
    settings: Setting
    stretches: Int[Dense, " levels"]
    samples: Int[Dense, " levels"]
    weights: Float[Dense, " levels"]
    control_shares: Float[Dense, " levels"]
    streams: Int[Dense, " levels"]
    loops: Loops
    width: int
    grid_ratio: int | None
    most_batches: int

    def rows(self) -> list[Document]:
        """What a user sees of each level."""
        rows: list[Document] = []
        for level in range(int(self.count)):
            steps = int(self.stretches[level]) * (self.grid_ratio or STRETCH * RATIO)
            path = {"step": float(self.settings.step[level, -1]), "steps": steps - int(self.settings.idle[level, 0])}
            drawn = {"samples": int(self.samples[level]), "batch": self.width, "weight": float(self.weights[level])}
            rows.append({**path, **drawn})
        return rows


def tables_of(levels: Sequence[PlannedLevel]) -> tuple[LevelTable, ...]:
    """One table of all the levels. A GPU's loops have fixed lengths, so there each level has a table to itself."""
    strategy = device_strategy()
    if strategy.side_by_side:
        return tuple(
            _static_table(level, stream, strategy.loops(level.schedule.most_iterations))
            for stream, level in enumerate(levels)
        )
    longest = max(level.schedule.stretches for level in levels)
    room = _LEAST_STRETCHES
    while room < longest:
        room *= 4
    padded = [*levels, *[levels[-1]] * (-len(levels) % _LEVELS)]
    table = _table(padded, np.tile(np.arange(room), (len(padded), 1)), strategy.loops(1))
    return (dataclasses.replace(table, count=np.array(len(levels), np.int32)),)


def _static_table(level: PlannedLevel, stream: int, loops: Loops) -> LevelTable:
    assert isinstance(loops, StaticLoops)
    stretches = level.schedule.stretches
    table = _table([level], np.arange(stretches - _rounded_up(stretches), stretches)[None], loops)
    if not any(phase.coarse for phase in level.schedule.phases):
        table = dataclasses.replace(table, settings=table.settings._replace(coupled=None))
    width = _rounded_up(level.batch)
    batches = _rounded_up(math.ceil(level.samples / width))
    return dataclasses.replace(table, streams=np.array([stream], np.uint32), width=width, most_batches=batches)


def _rounded_up(count: int) -> int:
    """The next number that has three binary digits followed by zeros. It is at most a quarter more."""
    unit = 1 << max(count.bit_length() - 3, 0)
    return -(-count // unit) * unit


def _table(levels: Sequence[PlannedLevel], stretches: Int[np.ndarray, "levels stretches"], loops: Loops) -> LevelTable:
    schedules = [level.schedule for level in levels]
    return LevelTable(
        count=np.array(len(levels), np.int32),
        settings=settings_of(schedules, stretches, np.dtype(float)),
        stretches=np.array([schedule.stretches for schedule in schedules], np.int32),
        samples=np.array([level.samples for level in levels], np.uint32),
        weights=np.array([level.weight for level in levels]),
        control_shares=np.array([schedule.control_share for schedule in schedules]),
        streams=np.arange(len(levels), dtype=np.uint32),
        loops=loops,
        width=min(level.batch for level in levels),
        grid_ratio=schedules[0].ratio if schedules[0].grid else None,
        most_batches=0,
    )
