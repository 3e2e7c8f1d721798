"""What a kernel writes down as it runs: the visits, which f reads, and the tape, which derivatives read."""

from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from jaxrbm.paths.domains import Walls
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.lcp import Slopes
from jaxrbm.paths.martingales import Summands
from jaxrbm.paths.schedule import RATIO, STRETCH
from jaxrbm.shapes import Block, States

# In a whole record these arrays have further first axes, for its stretches and blocks.
ManyStates = Float[Array, "... d samples"]
StatesByStep = Float[Array, "... steps d samples"]
FacesByStep = Float[Array, "... steps faces samples"]


class Trail(NamedTuple):
    """Where one path went in a block. Only an f that reads pushes gets the last two.

    Attributes:
        states: after each step. The paper's scheme keeps only the last.
        pushes: of each step.
        before: the state before the first step.
    """

    states: StatesByStep
    pushes: FacesByStep | None = None
    before: States | None = None


class Visits(NamedTuple):
    """What f may read of a block. The coarse path takes one step, which means nothing unless the block is coupled."""

    fine: Trail
    coarse: Trail


class Taped(NamedTuple):
    """What makes some steps of one path linear. Each array has the steps as its first axis.

    Attributes:
        slopes: of each face.
        before: the state before each step, unless the step is linear in it.
        pushes: if the parameters move the spill.
        shocks: the noise of each step, unless the step is linear in it.
    """

    slopes: Slopes
    before: StatesByStep | None
    pushes: FacesByStep | None
    shocks: StatesByStep | None = None


class Tape(NamedTuple):
    """What a derivative needs of a block.

    Attributes:
        sources: the normals of the fine steps, if the parameters move the factor that mixes them.
        summands: of the control variates, if there are any. They mean nothing unless the block is controlled.
    """

    fine: Taped
    coarse: Taped
    sources: Block | None
    summands: Summands | None


class Record(NamedTuple):
    """A block's visits and tape. A kernel's argument has the stretches and their blocks as two first axes."""

    visits: Visits
    tape: Tape | None


class Wanted(NamedTuple):
    """What a kernel is to work out beside the states.

    Attributes:
        pushes: for an f that reads them.
        moving: the fields of the dynamics that the parameters move. With None there is no tape.
    """

    pushes: bool = False
    moving: tuple[str, ...] | None = None

    def moves(self, field: str) -> bool:
        return field in (self.moving or ())

    def trail(self, before: ManyStates, states: StatesByStep, pushes: FacesByStep) -> Trail:
        """The wanted parts of a trail."""
        return Trail(states, pushes, before) if self.pushes else Trail(states)

    def taped(self, dynamics: Dynamics, slopes: Slopes, before: ManyStates, push: Array, shock: Array) -> Taped | None:
        """The wanted parts of a step's tape."""
        if self.moving is None:
            return None
        turns_faces = isinstance(dynamics.domain, Walls) and self.moves("domain")
        weighs_noise = turns_faces or dynamics.volatility is not None
        moves_variance = self.moves("variance") or self.moves("face_variance") or dynamics.volatility is not None
        return Taped(
            slopes=slopes if moves_variance else Slopes(slopes.by_move),
            before=before if weighs_noise or dynamics.steering is not None else None,
            pushes=push if self.moves("spill") else None,
            shocks=shock if weighs_noise else None,
        )


def record_shapes(
    dynamics: Dynamics, wanted: Wanted, grid_ratio: int | None, controlled: bool, stretches: int, samples: int
) -> Record:
    """A record of so many stretches, with a `jax.ShapeDtypeStruct` for each array."""
    (d, sources), faces = dynamics.factor.shape, len(dynamics.pivots)
    is_bridge = grid_ratio is None
    blocks, fine_steps = (STRETCH, RATIO) if grid_ratio is None else (1, grid_ratio)

    def array(*rows: int) -> Array:
        return jax.ShapeDtypeStruct((stretches, blocks, *rows, samples), dynamics.drift.dtype)  # type: ignore[return-value]

    def trail(steps: int) -> Trail:
        return wanted.trail(array(d), array(steps, d), array(steps, faces))

    def taped(steps: int) -> Taped | None:
        slopes = Slopes(array(steps, faces), array(steps, faces) if is_bridge else None)
        return wanted.taped(dynamics, slopes, array(steps, d), array(steps, faces), array(steps, dynamics.shock_rows))

    visits = Visits(trail(RATIO if is_bridge else 1), trail(1))
    fine, coarse = taped(fine_steps), taped(1)
    if fine is None or coarse is None:
        return Record(visits, None)
    normals = array(sources, fine_steps) if wanted.moves("factor") else None
    summands = Summands(array(d, RATIO), array(dynamics.shock_rows, RATIO), array(d, RATIO)) if controlled else None
    return Record(visits, Tape(fine, coarse, normals, summands))
