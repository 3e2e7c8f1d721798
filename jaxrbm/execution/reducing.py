"""Sums the paths of a large launch on its device. The host then reads a few numbers a batch, and not every path."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxrbm.compiling import Size, bounded_jit
from jaxrbm.execution.batch import Batch, Draws
from jaxrbm.execution.devices import precision
from jaxrbm.execution.tally import Tally
from jaxrbm.shapes import Flag, PyTree

_LEAST_NUMBERS = 2**18  # in one array of a launch. With fewer, the host is done before the device has compiled


def pays(batches: Sequence[Batch], lanes: int, paths: int) -> bool:
    """Whether a launch with so many lanes, of so many paths each, can and should be summed on its device."""
    reductions = [sampler.reduction for sampler in {batch.sampler for batch in batches}]
    return (
        lanes * paths * batches[0].sampler.dim >= _LEAST_NUMBERS
        and all(batch.extras is not None and batch.count == paths == batch.sampler.width for batch in batches)
        and all(reductions)
        and len({(each.function, jax.tree.structure(each.constants)) for each in reductions if each}) == 1
    )


def _sum_lanes(
    function: Callable[[PyTree, Draws], tuple[Tally, Flag]], constants: PyTree, draws: Draws
) -> tuple[Tally, jax.Array]:
    sums, is_sound = jax.vmap(function)(*jax.tree.map(lambda x: x.astype(jnp.float64), (constants, draws)))
    return sums, jnp.all(is_sound)


_in_each_lane = bounded_jit(_sum_lanes, Size.FOLD, static=1)


def tallies(batches: Sequence[Batch], constants: PyTree, draws: Draws) -> list[Tally] | None:
    """Those of the batches, whose `constants` and `draws` have the lanes first. None if the host must look at paths."""
    assert batches[0].sampler.reduction is not None
    with precision(float64=True):  # a variance is a small difference of large sums
        sums, is_sound = jax.device_get(_in_each_lane(batches[0].sampler.reduction.function, constants, draws))
    if not is_sound:
        return None
    fields = {name: np.asarray(x) for name, x in sums._asdict().items() if x is not None}
    common = [fields[name] for name in Tally._fields[2:] if name not in Tally._field_defaults]

    def of_lane(lane: int, batch: Batch) -> Tally:
        """With copies, so that a job does not keep the whole launch's arrays alive."""
        extras = {name: fields[name][lane].copy() for name in batch.extras or ()}
        return Tally(batch.count, batch.count, *(x[lane].copy() for x in common), **extras)

    return [of_lane(lane, batch) for lane, batch in enumerate(batches)]
