"""Steps a launch's paths through their schedules and adds up f, in calls that are short enough to interrupt."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxrbm.execution import programs, spares
from jaxrbm.execution.lanes import Lanes, Segment
from jaxrbm.functions.observable import trace
from jaxrbm.paths.folds import start_of
from jaxrbm.paths.kernels import Kernel, Walk
from jaxrbm.paths.observer import Observer, Totals
from jaxrbm.paths.records import Record, Visits, Wanted
from jaxrbm.paths.schedule import NONE

# The stretches in a call on a CPU.
_MOST_STRETCHES = 64
_CALL_WORK = 2**23  # station-steps, about a tenth of a second
_VISITS_BYTES = 2**22  # so that the visits are still in a cache when f reads them
# Each call of a large model gets fresh memory from the system, which costs as much as half a stretch. So it runs
# so many stretches at least, as far as they take no more than this work and these bytes.
_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK, _LARGE_RECORD_BYTES = 8, 2**27, 2**26

_GPU_STRETCHES = 2  # in every call; more would waste steps on filling the first call
_MOST_HANDED_OUT = 2**16  # numbers in a batch's state. Beyond, a run takes far longer than compiling f into the kernel


class Walking:
    """The value of the samples in some lanes, worked out one segment after another.

    The kernel hands its visits to a fold of f. It reads f itself where f is the state, where the paths are an
    ensemble, and where the model is huge.

    Args:
        meanwhile: what to do in place of waiting, if another thread is compiling the kernel.

    Attributes:
        walk, totals: after the segments so far.
        for_paths, for_f, for_controls, for_start: the shared argument of each kind of program. Each holds no more
            than its programs read, so that they compile again only if they must.
        firsts: the first stretch of each segment.
    """

    def __init__(self, lanes: Lanes, meanwhile: Callable[[], object] | None = None):
        self.lanes, self._meanwhile, sampler = lanes, meanwhile, lanes.sampler
        schedule = lanes.batches[0].schedule
        self._grid_ratio = schedule.ratio if schedule.grid else None
        self._wanted = Wanted(pushes=sampler.observer.f.faces > 0, moving=sampler.moving)
        inputs, observer = lanes.of_samplers(lambda sampler: (sampler.inputs, sampler.observer))
        plain = observer._replace(controls=None)
        self.for_paths = inputs._replace(dynamics=inputs.dynamics._replace(start=None))
        self.for_f = (inputs.dynamics, plain)
        self.for_controls = (inputs, observer.controls)
        self.for_start = (inputs, plain)

        is_huge = sampler.dim * sampler.width > _MOST_HANDED_OUT
        reads_f = sampler.is_state or sampler.inputs.score is not None or is_huge
        self._folds = sampler.moving is not None or not reads_f
        # One kernel then serves every f: it adds up the state and hands out its visits, whichever of them is needed.
        serves_all = sampler.shares_kernel and sampler.moving is None and not schedule.grid
        serves_all = serves_all and sampler.inputs.score is None
        self._records = self._folds or serves_all
        self._inside: Observer | None = plain
        if self._folds:
            self._inside = Observer(trace(None, sampler.dim, lanes.dtype)) if serves_all else None

        self.has_martingales = sampler.controlled or serves_all
        self.walk = self._first_walk()
        self.totals = self.zero_totals(sampler.observer.f.size)
        self._idle_totals = self.zero_totals(sampler.dim) if self._folds and serves_all else None
        self.length = lanes.kept(("length", self._grid_ratio, len(lanes.columns)), self._length)
        self.firsts = lanes.firsts(self.length)

    # Before the first stretch.

    def host_walk(self) -> Walk:
        """A walk of zeros for one batch."""
        return Walk.zeros(self.lanes.sampler.inputs, len(self.lanes.columns), self.has_martingales)

    def _first_walk(self) -> Walk:
        lanes = self.lanes
        walk = lanes.in_each(("walk", self.has_martingales), self.host_walk)
        if lanes.sampler.observer.transient is None:
            return walk
        keys = iter(lanes.host_keys if lanes.side_by_side else [lanes.host_keys])
        start = lanes.each(lambda batch: start_of(batch.sampler.inputs, batch.sampler.observer, next(keys)))
        return walk._replace(start=lanes.put(start))

    def zero_totals(self, outputs: int) -> Totals:
        lanes = self.lanes
        return lanes.in_each(("totals", outputs), lambda: Totals.zeros(outputs, len(lanes.columns), lanes.dtype))

    def _record_shapes(self, stretches: int) -> Record:
        kernel = Kernel(self.lanes.site.strategy.loops(1), self._grid_ratio, self._wanted)
        return kernel.record_shapes(self.lanes.sampler.inputs, self.host_walk(), stretches)

    @property
    def record_shapes(self) -> Record:
        """The shapes of one batch's record of a segment."""
        name = ("record", self._grid_ratio, len(self.lanes.columns))
        return self.lanes.kept(name, lambda: self._record_shapes(self.length))

    def _length(self) -> int:
        """The most stretches in a call."""
        lanes, schedule = self.lanes, self.lanes.batches[0].schedule
        if lanes.side_by_side:
            return _GPU_STRETCHES
        work = len(lanes.columns) * lanes.sampler.dim * schedule.stretch * schedule.ratio
        # A tape is left out of this, so that a value and its derivative share the fold of f.
        size = spares.size_of(self._record_shapes(1).visits) if self._records else 1
        usual = min(_MOST_STRETCHES, _CALL_WORK // work, _VISITS_BYTES // size)
        whole = spares.size_of(self._record_shapes(1)) if self._records else 1
        least = min(_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK // work, _LARGE_RECORD_BYTES // whole)
        return max(usual, least, 1)

    # Memory to write over. A GPU's programs make their own.

    @functools.cached_property
    def _spares(self) -> dict[type, spares.Kind]:
        def kinds() -> dict[type, spares.Kind]:
            shapes, device = self.record_shapes, self.lanes.site.device
            return {Record: spares.Kind.of(shapes, device), Visits: spares.Kind.of(shapes.visits, device)}

        return self.lanes.kept(("spares", self._grid_ratio, len(self.lanes.columns)), kinds)

    def _spare_record(self) -> Record | None:
        return None if self.lanes.side_by_side or not self._records else spares.take(self._spares[Record])

    def spare_visits(self) -> Visits | None:
        """Arrays for the derivatives of a segment's visits, which are to be given back."""
        return None if self.lanes.side_by_side else spares.take(self._spares[Visits])

    def give_back(self, arrays: Record | Visits) -> None:
        """Give up arrays that nothing will read again."""
        if not self.lanes.side_by_side:
            spares.give_back(self._spares[type(arrays)], arrays)

    # Segments.

    def segment(self, first: int) -> Segment:
        return self.lanes.segment(first, self.length)

    def kernel(self, segment: Segment) -> Kernel:
        """The kernel whose loops allow the iterations of a segment."""
        loops = self.lanes.site.strategy.loops(int(segment.settings.iterations.max()))
        return Kernel(loops, self._grid_ratio, self._wanted)

    @functools.cached_property
    def folding(self) -> programs.Folding:
        return programs.Folding(self.lanes.site.strategy.loops(1), self._grid_ratio is not None)

    def step(self, segment: Segment, walk: Walk) -> tuple[Walk, Totals | None, Record | None]:
        """Call the kernel on one segment."""
        record = self._spare_record()
        totals = self._idle_totals if self._folds else self.totals
        static, shared = (self.kernel(segment), self._records), (self.for_paths, self._inside)
        arguments = (static, shared, self.lanes.keys, segment.stretches, walk, totals, record)
        if self._meanwhile is not None and self.lanes.find(programs.ADVANCE, *arguments).is_being_compiled():
            self._meanwhile()
        self._meanwhile = None
        progress: tuple[Walk, Totals | None, Record | None] = self.lanes.call(programs.ADVANCE, *arguments)
        return progress

    def advance(self, segment: Segment) -> Record | None:
        """Go on through a segment. Returns its record, which is to be given back."""
        self.walk, totals, record = self.step(segment, self.walk)
        if not self._folds and totals is not None:
            self.totals = totals
        elif record is not None and self.reads_f(segment):
            self.totals = self.lanes.call(
                programs.FOLD, self.folding, self.for_f, segment.stretches, segment.unread, record.visits, self.totals
            )
        return record

    def reads_f(self, segment: Segment) -> bool:
        """Whether f counts anywhere in a segment."""
        settings = segment.settings
        if self.lanes.sampler.observer.transient is not None:
            return bool(np.any(settings.slot != NONE))
        return bool(settings.weights.any() or settings.size_share.any())

    def run(self) -> None:
        """Go through all the segments."""
        for first in self.firsts:
            if (record := self.advance(self.segment(first))) is not None:
                self.give_back(record)

    # After the last stretch.

    @functools.cached_property
    def control_share(self) -> np.ndarray | None:
        """What `folds.corrected` takes for each lane, or None if no lane has controls on the device."""
        if self.lanes.sampler.observer.controls is None:
            return None
        shares = self.lanes.each(lambda batch: np.asarray(batch.schedule.control_share, self.lanes.dtype))
        return shares if shares.any() else None

    def values(self) -> jax.Array:
        """Each sample's two values, less its control variates."""
        if self.control_share is None:
            return self.totals.values
        values: jax.Array = self.lanes.call(
            programs.CORRECT, None, self.for_controls, self.control_share, self.walk, self.totals.values
        )
        return values


class Rehearsal(Walking):
    """Goes through the last segment without calling the kernel, so that all the other programs are compiled."""

    def __init__(self, lanes: Lanes):
        super().__init__(lanes)
        self.firsts = self.firsts[-1:]
        if lanes.sampler.observer.controls is not None:
            self.control_share = np.ones((), lanes.dtype)

    def step(self, segment: Segment, walk: Walk) -> tuple[Walk, Totals | None, Record | None]:
        return walk, self.totals, self._spare_record()
