"""The kernel: a pure function that steps a batch of paths through some stretches of their schedule.

It hands the states that it visits to `folds.py`, so a new f does not compile it again. It reads f itself only where
that is faster, or where the paths are an ensemble. `linearised.py` differentiates it from its tape.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxrbm.functions.shards import varying_with
from jaxrbm.paths import resampling
from jaxrbm.paths.blocks import PathPair, Walked, bridge_block, grid_block, resampled
from jaxrbm.paths.loops import Loops, TracedLoops, row_of, with_row
from jaxrbm.paths.martingales import Martingales, martingales_of
from jaxrbm.paths.observer import Observer, Seen, Totals, View, weighted
from jaxrbm.paths.records import Record, Visits, Wanted, record_shapes
from jaxrbm.paths.schedule import NONE, STRETCH, Setting
from jaxrbm.paths.walker import Inputs, Walker
from jaxrbm.shapes import Count, Faces, Keys, States


class Walk(NamedTuple):
    """The state of a batch of paths between stretches. Its tangent and its adjoint are of this type too.

    Attributes:
        start: at finite times, the state from which each path begins. It is added to the low start, which is then 0.
        kept: the states that phases asked to keep.
        martingales: the sums of the control variates, if the kernel has any.
        missing: the mean of the missing push over the last phase. It has no derivative.
    """

    paths: PathPair
    start: States
    kept: Float[Array, "2 d samples"]
    martingales: Martingales | None
    missing: Faces | None

    @classmethod
    def zeros(cls, inputs: Inputs, samples: int, controlled: bool) -> "Walk":
        """A walk whose arrays are all 0, on the host."""

        def zeros(*rows: int) -> Array:
            return np.zeros((*rows, samples), inputs.starts.dtype)  # type: ignore[return-value]

        y = zeros(inputs.starts.shape[1])
        net = None if inputs.inverse is None else y
        martingales = Martingales(y, y, y, y, net, net) if controlled else None
        missing = zeros(len(inputs.dynamics.pivots) // inputs.dynamics.domain.sides)
        return cls(PathPair(y, y), y, zeros(2, len(y)), martingales, missing)

    def begun(self, setting: Setting, low: Array | float = 0.0, high: Array | float = 0.0) -> "Walk":
        """The walk once a stretch has kept a state and begun afresh, as far as its setting asks for those.

        With the two starts left out, this is linear, and is its own derivative.
        """
        kept = jnp.where(setting.keep == jnp.arange(2)[:, None, None], self.paths.fine[None], self.kept)
        start = jnp.where(setting.start == 0, low + self.start, high)
        paths = PathPair(*(jnp.where(setting.start == NONE, y, start) for y in self.paths))
        return self._replace(paths=paths, kept=kept)


class Progress(NamedTuple):
    """All that a kernel changes.

    Attributes:
        totals: of the f that the kernel reads itself, if there is one.
        record: is written over, with the visits and the tape of the stretches of one call.
    """

    walk: Walk
    totals: Totals | None
    record: Record | None


class _Sums(NamedTuple):
    """What the blocks of one stretch carry along."""

    paths: PathPair
    martingales: Martingales | None
    missing: Faces
    seen: Seen | None
    record: Record | None


@dataclasses.dataclass(frozen=True)
class Kernel:
    """What is fixed when a kernel is compiled.

    Attributes:
        grid_ratio: for the paper's scheme, the steps in a block. None stands for the bridge scheme.
    """

    loops: Loops
    grid_ratio: int | None = None
    wanted: Wanted = Wanted()

    @property
    def blocks(self) -> int:
        """The blocks in a stretch."""
        return STRETCH if self.grid_ratio is None else 1

    def record_shapes(self, inputs: Inputs, walk: Walk, stretches: int) -> Record:
        """The record that this kernel writes of a walk, with a `jax.ShapeDtypeStruct` for each array."""
        controlled, samples = walk.martingales is not None, walk.start.shape[1]
        return record_shapes(inputs.dynamics, self.wanted, self.grid_ratio, controlled, stretches, samples)

    def advance(
        self, inputs: Inputs, observer: Observer | None, keys: Keys, settings: Setting, count: Count, now: Progress
    ) -> Progress:
        """Run the first `count` stretches of `settings`. With an `observer`, add up its f on the way."""
        walker = Walker.of(inputs, keys, self.loops)
        view = observer and View.of(observer, inputs.dynamics, self.grid_ratio is not None)

        def stretch(number: Count, now: Progress) -> Progress:
            setting = row_of(settings, number)
            walk = now.walk.begun(setting, *inputs.starts[:, :, None])
            assert walk.missing is not None
            seen = now.totals and Seen(jnp.zeros_like(now.totals.size), jnp.zeros_like(now.totals.size))
            sums = _Sums(walk.paths, walk.martingales, jnp.zeros_like(walk.missing), seen, now.record)
            block = functools.partial(self._block, walker, view, setting, number)
            sums = lax.scan(block, sums, jnp.arange(self.blocks, dtype=jnp.int32))[0]
            seen = sums.seen
            if view is not None and view.at_ends:
                seen = view.at_the_end(setting, *sums.paths)
            missing = walk.missing + weighted(setting.missing_share, sums.missing)
            walk = walk._replace(paths=sums.paths, martingales=sums.martingales, missing=missing)
            return Progress(walk, now.totals and seen and now.totals.plus(setting, seen), sums.record)

        return self.loops.each(count, len(settings.first), stretch, varying_with(keys, now))

    def _block(
        self, walker: Walker, view: View | None, setting: Setting, stretch: Count, sums: _Sums, number: Count
    ) -> tuple[_Sums, None]:
        """Add block `number` of a stretch to its sums."""
        index, inputs = setting.first + number, walker.inputs
        if self.grid_ratio is None:
            walked = bridge_block(walker, self.wanted, setting, index, sums.paths)
        else:
            walked = grid_block(walker, self.wanted, setting, index, sums.paths, self.grid_ratio)
        paths, missing, seen = walked.paths, walked.missing, sums.seen

        weights: Array | float = 1.0
        if inputs.score is not None:
            samples = paths.fine.shape[1]
            weights = samples * resampling.weights(setting.depth, samples)[None]
            missing *= 1 + weights  # the iterations must be right both in the bulk and on the way to the event
            paths = resampled(walker, setting, index, paths)
        if view is not None and seen is not None and not view.at_ends:
            if view.window is None:
                own = self._seen(view, setting, walked.record.visits, branches=sums.record is None)
            else:
                own = view.block_in_window(setting, number, walked.record.visits)
            seen = Seen(seen.value + weights * own.value, seen.size + weights * own.size)

        def with_terms() -> Martingales | None:
            assert walked.summands is not None
            terms = martingales_of(inputs.dynamics, inputs.inverse, walked.summands, setting.step)
            added: Martingales = jax.tree.map(jnp.add, sums.martingales, terms)
            return added

        martingales = sums.martingales and self.loops.choose(setting.controlled, with_terms, lambda: sums.martingales)
        record = sums.record and self._written(sums.record, walked, setting, stretch, number)
        return _Sums(paths, martingales, sums.missing + missing, seen, record), None

    def _seen(self, view: View, setting: Setting, visits: Visits, branches: bool) -> Seen:
        """What f adds in a block. A branch spares a CPU some evaluations of f.

        A kernel that writes a record is one whose time to compile matters most, and has no such branch.
        """
        if branches and setting.coupled is not None and isinstance(self.loops, TracedLoops):
            return self.loops.choose(
                setting.coupled, lambda: view.gap(setting, visits), lambda: view.mean(setting, visits)
            )
        return view.block(setting, visits)

    def _written(self, record: Record, walked: Walked, setting: Setting, stretch: Count, block: Count) -> Record:
        """The record with one more block."""
        visits = with_row(record.visits, walked.record.visits, stretch, block)
        if record.tape is None or walked.record.tape is None:
            return Record(visits, None)
        tape = with_row(record.tape._replace(summands=None), walked.record.tape, stretch, block)
        if record.tape.summands is None:
            return Record(visits, tape)
        if isinstance(self.loops, TracedLoops):
            # Summands that nothing will read all go to the last place, which then stays in the cache.
            stretch = jnp.where(setting.controlled, stretch, len(record.tape.summands.y) - 1)
        return Record(visits, tape._replace(summands=with_row(record.tape.summands, walked.summands, stretch, block)))
