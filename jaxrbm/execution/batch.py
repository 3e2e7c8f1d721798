"""The unit of work that passes from an estimator to the devices, and what comes back."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrbm.compiling import shape_of
from jaxrbm.execution.spares import size_of
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.martingales import Martingales
from jaxrbm.paths.moving import Differentiable
from jaxrbm.paths.observer import Observer
from jaxrbm.paths.schedule import Schedule
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Flag, PyTree, Seed

GROUP = 32  # paths whose gradients are summed, since reverse mode gives the gradient of a sum


class Draws(NamedTuple):
    """A batch's paths as the host sees them, in float64. See `Totals` and `Walk` for the first fields.

    Attributes:
        last: the final state.
        gradient: the derivatives of the values by the parameters, summed over each group of paths. It has a row for
            each output in forward mode, and for each cotangent in reverse mode.
        shifted: the values under each of the sampler's `shifted` ones.
    """

    values: Float[np.ndarray, "2 outputs paths"]
    size: Float[np.ndarray, "outputs paths"]
    missing: Float[np.ndarray, "faces paths"]
    kept: Float[np.ndarray, "2 d paths"]
    last: Float[np.ndarray, "d paths"]
    martingales: Martingales | None = None
    gradient: Float[np.ndarray, "groups 2 rows parameters"] | None = None
    shifted: Float[np.ndarray, "points 2 outputs paths"] | None = None


class Reduction(NamedTuple):
    """`function(constants, draws)` sums a batch on the device, in float64, and says whether its paths are sound."""

    function: Callable[[PyTree, Draws], tuple[Tally, Flag]]
    constants: PyTree


class Pullback(NamedTuple):
    """`function` turns gradients by the kernels' numbers into gradients by so many `parameters`.

    It takes arrays of the host or of a device, with a first axis of rows, and gives one array of the host.
    """

    function: Callable[[Differentiable], Float[np.ndarray, "rows parameters"]]
    parameters: int


@dataclasses.dataclass(eq=False)
class Sampler:
    """What all the samples of one job share.

    Attributes:
        seed: names their noise.
        width: the paths in a batch.
        group: the paths that must stay together: those of one gradient, or of one ensemble.
        controlled: whether any phase adds up control variates.
        is_state: whether f is the state itself, in steady state.
        shares_kernel: whether the model is so small that one kernel should serve all its questions.
        moving: for a derivative, the fields of the dynamics that the parameters move.
        directions: asks for forward mode, along these changes of the numbers. Its leaves have them as a first axis.
        cotangents: asks for reverse mode, of these combinations of the outputs.
        pullback: in reverse mode, the chain rule back to the parameters.
        reduction: lets a device sum the paths, so that it need not send them to the host.
        shifted: asks for differences: samplers of other parameters, which draw the same paths too.
    """

    inputs: Inputs
    observer: Observer
    seed: Seed
    width: int
    group: int = 1
    controlled: bool = False
    is_state: bool = False
    shares_kernel: bool = False
    moving: tuple[str, ...] | None = None
    directions: Differentiable | None = None
    cotangents: Float[np.ndarray, "cotangents outputs"] | None = None
    pullback: Pullback | None = None
    reduction: Reduction | None = None
    shifted: tuple["Sampler", ...] = ()

    @property
    def dim(self) -> int:
        return self.inputs.starts.shape[1]

    @functools.cached_property
    def nbytes(self) -> int:
        """The size of the model and of f."""
        return size_of((self.inputs, self.observer))

    @functools.cached_property
    def shape(self) -> Hashable:
        """Samplers of equal shape share compiled programs."""
        arrays = shape_of((self.inputs, self.observer, self.directions, self.cotangents))
        return arrays, self.width, self.controlled, self.is_state, self.moving

    @property
    def has_derivative(self) -> bool:
        return self.directions is not None or self.cotangents is not None

    def without_derivative(self) -> "Sampler":
        """A sampler of the values alone. It keeps `moving`, so that it can share the derivative's kernel."""
        return dataclasses.replace(self, directions=None, cotangents=None, pullback=None)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Paths `first` to `first + count` of a stream of noise, at most the sampler's width of them.

    Attributes:
        summarise: turns the draws into sums. None asks for the draws themselves.
        extras: the optional sums that the tally has. If they are named, the sampler's reduction may stand in for
            `summarise`.
    """

    sampler: Sampler
    schedule: Schedule
    stream: int
    first: int
    count: int
    summarise: Callable[[Draws], Tally] | None
    extras: tuple[str, ...] | None = None

    @property
    def work(self) -> int:
        """Station-steps that the device takes, padding included."""
        return self.schedule.steps * self.sampler.width * self.sampler.dim

    @property
    def shape(self) -> Hashable:
        """Batches of equal shape can run side by side, whatever their levels, steps and counts."""
        return self.sampler.shape, self.schedule.grid, self.schedule.ratio
