"""How a sampler's work is divided: between the kernel and a fold of f, and into calls."""

import dataclasses

from jaxrbm.execution.batch import Sampler
from jaxrbm.execution.devices import Strategy
from jaxrbm.execution.readings import is_read_by_call
from jaxrbm.execution.spares import size_of
from jaxrbm.paths.order import FEW_FACES
from jaxrbm.paths.records import Record, Wanted, record_shapes
from jaxrbm.paths.schedule import Schedule

# Numbers in a batch's state, or in its value of f. Beyond, the kernel reads f itself: compiling is then a small part
# of a run, and a whole stretch of visits would take much memory.
_MOST_HANDED_OUT = 2**15

# The stretches in a call on a CPU.
_MOST_STRETCHES = 64
_CALL_WORK = 2**23  # station-steps, about a tenth of a second
_VISITS_BYTES = 2**22  # so that the visits are still in a cache when f reads them
# Each call of a large model gets fresh memory from the system, which costs as much as half a stretch. So it runs
# so many stretches at least, as far as they take no more than this work and these bytes.
_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK, _LARGE_RECORD_BYTES = 8, 2**27, 2**26

_GPU_STRETCHES = 2  # in every call; more would waste steps on filling the first call
_GRADIENT_TURNS = 3  # the iterations of the trial by which a gradient is checked


@dataclasses.dataclass(frozen=True)
class Division:
    """Who does what for some paths of a sampler.

    Attributes:
        wanted, grid_ratio: see `Kernel`.
        folds: whether a fold reads f. Otherwise the kernel does.
        serves_all: whether the kernel is the one that all questions about a small model share. That kernel adds up the
            state and the control variates, and hands out its visits, whichever of them are needed.
        has_martingales: whether the kernel carries the sums of control variates.
        length: the most stretches in a call.
        record: the shapes of what the kernel hands out in a call, or None if it hands out nothing.
        least_turns: the iterations that static loops allow at least. A small model's turns cost little, so its
            gradient and the trial that checks it share their kernels.
    """

    wanted: Wanted
    grid_ratio: int | None
    folds: bool
    serves_all: bool
    has_martingales: bool
    length: int
    record: Record | None
    least_turns: int

    @classmethod
    def of(cls, sampler: Sampler, schedule: Schedule, paths: int, strategy: Strategy) -> "Division":
        f = sampler.observer.f
        # A gradient also draws some values alone. A GPU writes a tape that nothing reads in far less time than it
        # compiles a kernel that writes none.
        has_tape = sampler.has_derivative or (strategy.side_by_side and sampler.moving is not None)
        is_passage = sampler.observer.is_passage  # it reads the state before each step, and only a fold follows it
        wanted = Wanted(pushes=f.faces > 0 or is_passage, moving=sampler.moving if has_tape else None)
        grid_ratio = schedule.ratio if schedule.grid else None
        outputs = f.size // f.copies if is_read_by_call(sampler) else f.size
        is_huge = max(sampler.dim, outputs) * sampler.width > _MOST_HANDED_OUT
        needs_f_inside = (is_huge and not is_passage) or sampler.inputs.score is not None
        folds = has_tape or not (needs_f_inside or sampler.is_state)
        serves_all = sampler.shares_kernel and not (has_tape or needs_f_inside or schedule.grid)
        has_martingales = sampler.controlled or serves_all

        def record(stretches: int) -> Record | None:
            if not (folds or serves_all):
                return None
            return record_shapes(sampler.inputs.dynamics, wanted, grid_ratio, has_martingales, stretches, paths)

        work = paths * sampler.dim * schedule.stretch * schedule.ratio
        length = _GPU_STRETCHES if strategy.side_by_side else _stretches_in_a_call(work, record(1))
        is_small = len(sampler.inputs.dynamics.pivots) <= FEW_FACES
        least_turns = _GRADIENT_TURNS if has_tape and is_small else 0
        return cls(wanted, grid_ratio, folds, serves_all, has_martingales, length, record(length), least_turns)


def _stretches_in_a_call(work: int, record: Record | None) -> int:
    """The most stretches in a call on a CPU, where one takes this work and writes this record."""
    usual = min(_MOST_STRETCHES, _CALL_WORK // work)
    least = min(_LARGE_CALL_STRETCHES, _LARGE_CALL_WORK // work)
    if record is not None:
        # The tape is left out here, so that a value and its derivative have one length and share the fold of f.
        usual = min(usual, _VISITS_BYTES // size_of(record.visits))
        least = min(least, _LARGE_RECORD_BYTES // size_of(record))
    return max(usual, least, 1)
