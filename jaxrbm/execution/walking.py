"""Steps a launch's paths through their schedules and adds up f, in calls that are short enough to interrupt."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxrbm.execution import programs, readings, spares
from jaxrbm.execution.batch import Batch
from jaxrbm.execution.division import Division
from jaxrbm.execution.lanes import Lanes, Segment
from jaxrbm.execution.readings import Readings
from jaxrbm.functions.observable import trace
from jaxrbm.paths.folds import start_of
from jaxrbm.paths.kernels import Kernel, Walk
from jaxrbm.paths.observer import Observer, Totals
from jaxrbm.paths.records import Record, Visits
from jaxrbm.paths.schedule import NONE
from jaxrbm.shapes import PyTree


class Walking:
    """The value of the samples in some lanes, worked out one segment after another.

    A segment is the stretches of one call of the kernel.

    Args:
        meanwhile: what to do in place of waiting, if another thread is compiling the kernel.

    Attributes:
        walk, totals: after the segments so far.
        for_paths, for_f, for_controls, for_start: the shared argument of each kind of program. Each holds no more
            than its programs read, so that they compile again only if they must.
        firsts: the first stretch of each segment.
        is_read_by_call: whether the totals hold only the times of one call, as `readings.py` describes.
        outputs: how many the totals hold.
    """

    def __init__(self, lanes: Lanes, meanwhile: Callable[[], object] | None = None):
        self.lanes, self._meanwhile = lanes, meanwhile
        sampler, schedule, paths = lanes.sampler, lanes.batches[0].schedule, len(lanes.columns)
        self._scheme = (schedule.grid, schedule.ratio, paths)  # all that the division depends on, beside the sampler
        self.division = lanes.kept(self._scheme, lambda: Division.of(sampler, schedule, paths, lanes.site.strategy))
        self.firsts = lanes.firsts(self.division.length)

        inputs, observer = lanes.model_and_f()
        self.is_read_by_call = readings.is_read_by_call(sampler)
        if self.is_read_by_call:
            of_a_call = functools.partial(readings.observer_of_a_call, sampler.observer, self.division.length)
            observer = lanes.kept(("observer of a call", self._scheme), lambda: lanes.put(of_a_call()))
        self.outputs = observer.f.size
        uncontrolled = observer._replace(controls=None)
        self.for_paths = inputs._replace(dynamics=inputs.dynamics._replace(start=None))
        self.for_f = (inputs.dynamics, uncontrolled)
        self.for_controls = (inputs, observer.controls)
        self.for_start = (inputs, uncontrolled)

        self.walk = self._first_walk()
        self.totals = self._zero_totals(self.outputs, observer.f.one_copy().size if observer.is_passage else 0)
        self._values = Readings(lanes, self.totals.values)
        self._sizes = Readings(lanes, self.totals.size)

    # Before the first stretch.

    def host_walk(self) -> Walk:
        """A walk of zeros for one batch."""
        return Walk.zeros(self.lanes.sampler.inputs, len(self.lanes.columns), self.division.has_martingales)

    def _first_walk(self) -> Walk:
        lanes = self.lanes
        walk = lanes.in_each(("walk", self._scheme), self.host_walk)
        if lanes.sampler.observer.transient is None:
            return walk
        keys: dict[Batch, PyTree] = dict(
            zip(lanes.batches, lanes.host_keys if lanes.side_by_side else [lanes.host_keys])
        )
        start = lanes.each(lambda batch: start_of(batch.sampler.inputs, batch.sampler.observer, keys[batch]))
        return walk._replace(start=lanes.put(start))

    def _zero_totals(self, outputs: int, levels: int = 0) -> Totals:
        lanes = self.lanes
        zeros = functools.partial(Totals.zeros, outputs, len(lanes.columns), lanes.dtype, levels)
        return lanes.in_each(("totals", outputs, levels), zeros)

    # Memory to write over. A GPU's programs make their own.

    @functools.cached_property
    def _spares(self) -> dict[type, spares.Kind]:
        def kinds() -> dict[type, spares.Kind]:
            shapes, device = self.division.record, self.lanes.site.device
            assert shapes is not None
            return {Record: spares.Kind.of(shapes, device), Visits: spares.Kind.of(shapes.visits, device)}

        return self.lanes.kept(("spares", self._scheme), kinds)

    def _spare_record(self) -> Record | None:
        if self.lanes.side_by_side or self.division.record is None:
            return None
        record: Record = spares.take(self._spares[Record])
        return record

    def spare_visits(self) -> Visits | None:
        """Arrays for the derivatives of a segment's visits, which are to be given back."""
        return None if self.lanes.side_by_side else spares.take(self._spares[Visits])

    def give_back(self, arrays: Record | Visits) -> None:
        """Give up arrays that nothing will read again."""
        if not self.lanes.side_by_side:
            spares.give_back(self._spares[type(arrays)], arrays)

    # Segments.

    def segment(self, first: int) -> Segment:
        segment = self.lanes.segment(first, self.division.length)
        return readings.with_slots_of_the_call(segment, self.lanes) if self.is_read_by_call else segment

    def kernel(self, segment: Segment) -> Kernel:
        """The kernel whose loops allow the iterations of a segment."""
        turns = max(int(segment.settings.iterations.max()), self.division.least_turns)
        loops = self.lanes.site.strategy.loops(turns)
        return Kernel(loops, self.division.grid_ratio, self.division.wanted)

    @functools.cached_property
    def folding(self) -> programs.Folding:
        return programs.Folding(self.lanes.site.strategy.loops(1), self.division.grid_ratio is not None)

    def _read_inside(self) -> tuple[Observer | None, Totals | None]:
        """What the kernel is to add up itself, and the totals to add that to."""
        if not self.division.folds:
            return self.for_f[1], self.totals
        if not self.division.serves_all:
            return None, None
        dim = self.lanes.sampler.dim  # the shared kernel adds up the state, although nothing will read that
        return Observer(trace(None, dim, self.lanes.dtype)), self._zero_totals(dim)

    def step(self, segment: Segment, walk: Walk) -> tuple[Walk, Totals | None, Record | None]:
        """Call the kernel on one segment."""
        observer, totals = self._read_inside()
        static = (self.kernel(segment), self.division.record is not None)
        shared = (self.for_paths, observer)
        arguments = (static, shared, self.lanes.keys, segment.stretches, walk, totals, self._spare_record())
        if self._meanwhile is not None and self.lanes.find(programs.ADVANCE, *arguments).is_being_compiled():
            self._meanwhile()
        self._meanwhile = None
        progress: tuple[Walk, Totals | None, Record | None] = self.lanes.call(programs.ADVANCE, *arguments)
        return progress

    def advance(self, segment: Segment) -> Record | None:
        """Go on through a segment. Returns its record, which is to be given back."""
        self.walk, totals, record = self.step(segment, self.walk)
        if not self.division.folds and totals is not None:
            self.totals = totals
        elif record is not None and self.f_counts_in(segment):
            self.totals = self.lanes.call(
                programs.FOLD, self.folding, self.for_f, segment.stretches, segment.unread, record.visits, self.totals
            )
        if self.is_read_by_call and self.f_counts_in(segment):
            self._values.add(segment, self.totals.values)
            self._sizes.add(segment, self.totals.size)
            self.totals = self._zero_totals(self.outputs)
        return record

    def f_counts_in(self, segment: Segment) -> bool:
        """Whether f counts anywhere in a segment."""
        settings = segment.settings
        if self.lanes.sampler.observer.reads_at_times:
            return bool(np.any(settings.slot != NONE))
        return bool(settings.weights.any() or settings.size_share.any())

    def run(self) -> None:
        """Go through all the segments. On a CPU, a batch ends once all its paths have made their passages."""
        for done, first in enumerate(self.firsts, 1):
            if (record := self.advance(self.segment(first))) is not None:
                self.give_back(record)
            passed = self.totals.passed
            if passed is not None and not self.lanes.side_by_side and np.asarray(passed).min() >= 1:
                # The missing push is a mean over the whole path.
                self.walk = self.walk._replace(missing=np.asarray(self.walk.missing) * len(self.firsts) / done)
                return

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
        if self.is_read_by_call:
            return self._values.whole()
        if self.control_share is None:
            return self.totals.values
        values: jax.Array = self.lanes.call(
            programs.CORRECT, None, self.for_controls, self.control_share, self.walk, self.totals.values
        )
        return values

    def sizes(self) -> jax.Array:
        """Each sample's mean of |f|."""
        return self._sizes.whole() if self.is_read_by_call else self.totals.size


class Rehearsal(Walking):
    """Goes through the last segment without calling the kernel, so that all the other programs are compiled.

    A launch does this while another thread compiles the kernel, and throws the results away.
    """

    def __init__(self, lanes: Lanes):
        super().__init__(lanes)
        self.firsts = self.firsts[-1:]
        if lanes.sampler.observer.controls is not None:
            # Only level 0 has control variates. Their programs are wanted whatever this batch's level is.
            self.control_share = np.ones((), lanes.dtype)

    def step(self, segment: Segment, walk: Walk) -> tuple[Walk, Totals | None, Record | None]:
        return walk, self.totals, self._spare_record()
