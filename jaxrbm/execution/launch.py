"""Runs some batches on one device. The host reads nothing until the last call ends."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxrbm.execution import forward, reducing, reverse
from jaxrbm.execution.batch import Draws
from jaxrbm.execution.devices import computes_float64
from jaxrbm.execution.lanes import Lanes
from jaxrbm.execution.tally import Tally
from jaxrbm.execution.walking import Rehearsal, Walking
from jaxrbm.paths.observer import TwoValues


class Launch(Lanes):
    """Batches that run together."""

    def run(self) -> Sequence[Draws | Tally]:
        """The draws of each batch over all of `columns`, or their sums."""
        sampler = self.sampler
        walking = Walking(self, None if self.side_by_side else lambda: _through(Rehearsal(self)))
        values, gradient = _through(walking)
        walk = walking.walk
        is_fitted_on_host = sampler.controlled and sampler.observer.controls is None
        martingales = walk.martingales if is_fitted_on_host else None
        draws = Draws(values, walking.sizes(), walk.missing, walk.kept, walk.paths.fine, martingales)  # type: ignore[arg-type]
        may_sum = self.side_by_side and computes_float64(self.site.device)
        if may_sum and reducing.pays(self.batches, self.count, len(self.columns)):
            constants = self.each(lambda batch: batch.sampler.reduction and batch.sampler.reduction.constants)
            if tallies := reducing.tallies(self.batches, constants, draws):
                return tallies
        leaves, structure = jax.tree.flatten(self.fetch(draws)._replace(gradient=gradient))
        return [jax.tree.unflatten(structure, own) for own in zip(*leaves)]


def _through(walking: Walking) -> tuple[TwoValues, np.ndarray | None]:
    """Take the paths to their end. Returns their values, and any `Draws.gradient` of each batch."""
    sampler = walking.lanes.sampler
    gradient = None
    if sampler.directions is not None:
        gradient = forward.gradients(walking)
    elif sampler.cotangents is not None:
        gradient = reverse.gradients(walking)
    else:
        walking.run()
    return walking.values(), gradient
