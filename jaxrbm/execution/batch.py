"""The unit of work that passes from an estimator to the devices, and what comes back."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxrbm.execution.tally import Tally
from jaxrbm.paths.kernels import Differentiable
from jaxrbm.paths.martingales import Martingales
from jaxrbm.paths.schedule import Schedule
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Flag, PyTree, Seed

GROUP = 32  # paths whose gradients are summed, since reverse mode gives the gradient of a sum


class Draws(NamedTuple):
    """A batch's paths as the host sees them, in float64. See `Totals` for the fields.

    `last` is the final state. `gradient` holds the derivatives of the values summed over each group
    of paths; its leaves have the leading axes (groups, 2, cotangents).
    """

    values: Float[np.ndarray, "2 outputs paths"]
    size: Float[np.ndarray, "outputs paths"]
    missing: Float[np.ndarray, "faces paths"]
    kept: Float[np.ndarray, "2 d paths"]
    last: Float[np.ndarray, "d paths"]
    martingales: Martingales | None = None
    gradient: Differentiable | None = None


class Reduction(NamedTuple):
    """`function(constants, draws)` sums a batch on the device, in float64, and says whether its paths are sound."""

    function: Callable[[PyTree, Draws], tuple[Tally, Flag]]
    constants: PyTree


@dataclasses.dataclass(eq=False)
class Sampler:
    """What all the samples of one job share.

    Attributes:
        seed: names their noise.
        width: the paths in a batch.
        group: the paths that must stay together: those of one gradient, or of one ensemble.
        controlled: whether any phase adds up control variates.
        cotangents: asks for the gradients of these combinations of the outputs.
        still: the fields of the dynamics by which no gradient is needed.
        reduction: lets a device sum the paths, so that it need not send them to the host.
        on_device: copies that are kept on the devices, so that they are sent once.
    """

    inputs: Inputs
    seed: Seed
    width: int
    group: int = 1
    controlled: bool = False
    cotangents: Float[np.ndarray, "cotangents outputs"] | None = None
    still: tuple[str, ...] = ()
    reduction: Reduction | None = None
    on_device: dict[Hashable, PyTree] = dataclasses.field(default_factory=dict, init=False)

    @property
    def dim(self) -> int:
        return self.inputs.starts.shape[1]

    @functools.cached_property
    def nbytes(self) -> int:
        """The size of the inputs. Some JAX versions trace constants into arrays with no `nbytes`."""
        return sum(math.prod(np.shape(x)) * x.dtype.itemsize for x in jax.tree.leaves(self.inputs))

    @functools.cached_property
    def shape(self) -> Hashable:
        """Samplers of equal shape share compiled kernels."""
        leaves, structure = jax.tree.flatten((self.inputs, self.cotangents))
        return structure, tuple((np.shape(x), str(x.dtype)) for x in leaves), self.width, self.controlled, self.still


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Paths `first` to `first + count` of a stream of noise, at most the sampler's width of them.

    The sampler's reduction may stand in for `summarise` if there are `extras`: the optional sums that the batch has.
    """

    sampler: Sampler
    schedule: Schedule
    stream: int
    first: int
    count: int
    summarise: Callable[[Draws], Tally]
    extras: tuple[str, ...] | None = None

    @property
    def work(self) -> int:
        """Station-steps that the device takes, padding included."""
        return self.schedule.steps * self.sampler.width * self.sampler.dim

    @property
    def shape(self) -> Hashable:
        """Batches of equal shape can run side by side, whatever their levels, steps and counts."""
        return self.sampler.shape, self.schedule.grid, self.schedule.ratio
