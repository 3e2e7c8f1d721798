"""Batches for a caller that wants the paths and not their sums: a pilot run, a fit, a check, or a user's draws."""

from collections.abc import Callable, Iterator

from jaxrbm.execution.batch import Batch, Draws, Sampler
from jaxrbm.execution.driver import Driver
from jaxrbm.execution.tally import Tally
from jaxrbm.paths.schedule import Schedule


class Drawing:
    """A job that draws at least so many `paths` of one schedule, in whole batches.

    Args:
        stream: names their noise.
        take: is handed the number of each batch's first path, and its draws.
    """

    def __init__(
        self, sampler: Sampler, schedule: Schedule, stream: int, paths: int, take: Callable[[int, Draws], None]
    ):
        self._sampler = sampler
        self._schedule = schedule
        self._stream = stream
        self._paths = paths
        self._take = take
        self._drawn = 0

    @property
    def done(self) -> bool:
        return self._drawn >= self._paths

    @property
    def work(self) -> int:
        return self._drawn * self._schedule.steps * self._sampler.dim

    def batches(self) -> Iterator[Batch]:
        width = self._sampler.width
        for first in range(self._drawn, self._paths, width):
            yield Batch(self._sampler, self._schedule, self._stream, first, width, summarise=None)

    def absorb(self, batch: Batch, found: Tally | Draws) -> None:
        assert isinstance(found, Draws)
        self._take(batch.first, found)
        self._drawn += batch.count

    def is_supplied(self) -> bool:
        return self.done

    def decide(self) -> None:
        """There is nothing to decide: the number of paths is given."""

    def remaining(self) -> float:
        return max(self._paths - self._drawn, 0) * self._schedule.steps * self._sampler.dim

    def foresees_end(self) -> bool:
        return True

    def has_interval(self) -> bool:
        return False


def draws_of(sampler: Sampler, schedule: Schedule, stream: int, paths: int) -> list[Draws]:
    """The draws of each batch of a `Drawing`, in order. The driver of the call under way runs them."""
    found: dict[int, Draws] = {}
    Driver.current().finish(Drawing(sampler, schedule, stream, paths, found.__setitem__), is_aside=True)
    return [found[first] for first in sorted(found)]
