"""The unit of work that passes from an estimator to the devices, and what comes back."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrbm.paths import noise
from jaxrbm.paths.blocks import Inputs
from jaxrbm.paths.phases import Phase

Tally = dict[str, Any]  # sums over samples, which add entry by entry


class Draws(NamedTuple):
    """One task's samples, in float64, with the samples on the last axis.

    Attributes:
        values: (2, outputs, samples), each sample's value and that of its earlier window.
        sums: the kernel's sums over the last phase that steps, and "size", the mean of |f|.
        states: the fine path after each phase.
        gradient: for a task with `cotangents`, the derivative of the summed values with respect to
            `differentiable(inputs)`, each leaf with leading axes (2, cotangents).
    """

    values: np.ndarray
    sums: dict[str, np.ndarray]
    states: list[np.ndarray]
    gradient: Any = None


@dataclasses.dataclass(eq=False)
class Source:
    """What all of a job's samples share. `starts` has the low and the high start as rows.

    `cotangents`, of shape (k, outputs), asks for the gradients of k combinations of the outputs.
    Sources of one run whose `model` is the same object differ in their seed and starts at most.
    """

    inputs: Inputs
    starts: np.ndarray
    words: np.ndarray
    width: int
    model: Any
    cotangents: np.ndarray | None = None
    placed: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False)  # copies that batches keep on devices

    @functools.cached_property
    def nbytes(self) -> int:
        """The size of the inputs. Some JAX versions trace constants into arrays with no `nbytes`."""
        return sum(math.prod(np.shape(x)) * x.dtype.itemsize for x in jax.tree.leaves(self.inputs))

    @functools.cached_property
    def shape(self) -> Any:
        """Sources of equal shape share compiled kernels."""
        leaves, structure = jax.tree.flatten(self.inputs)
        return (
            structure,
            tuple((np.shape(x), str(x.dtype)) for x in leaves),
            self.width,
            getattr(self.cotangents, "shape", None),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """Samples `first` to `first + count` of a stream, at most the source's width of them."""

    source: Source
    phases: tuple[Phase, ...]
    stream: int
    first: int
    count: int
    summarise: Callable[[Draws], Tally]

    @property
    def work(self) -> int:
        """Station-steps that the device takes, padding included."""
        return sum(phase.steps for phase in self.phases) * self.source.width * self.source.starts.shape[1]

    @property
    def signature(self) -> Any:
        """Tasks of equal signature can be lanes of one batch."""
        return self.source.shape, tuple(phase.outline for phase in self.phases)


class Lane:
    """Tasks that run side by side as the columns of one array: one that is full, or several that are not."""

    keys: np.ndarray  # of each column's sample, from `give_keys`

    def __init__(self, task: Task):
        self.source, self.phases, self.tasks = task.source, task.phases, [task]

    def take(self, task: Task) -> bool:
        """Add a task of another replication, if it fits. Says whether it did."""
        other = task.source
        fits = sum(t.count for t in self.tasks) + task.count <= other.width and other.model is self.source.model
        if fits and task.phases == self.phases and np.array_equal(other.starts, self.source.starts):
            self.tasks.append(task)
            return True
        return False

    def split(self, draws: Draws) -> Iterator[tuple[Task, Draws]]:
        """Each task with its own columns."""
        if self.tasks[0].count == self.source.width:
            yield self.tasks[0], draws
            return
        first = 0
        for task in self.tasks:
            columns = slice(first, first := first + task.count)
            values, sums, states = jax.tree.map(lambda x, columns=columns: x[..., columns], draws[:3])
            yield task, Draws(values, sums, states, draws.gradient)


def give_keys(lanes: list[Lane]) -> None:
    """Work out the lanes' keys in one pass, which costs little more than a pass for one."""
    edges = np.cumsum([0, *(lane.source.width for lane in lanes)])
    named = np.zeros((4, edges[-1]), np.uint32)  # two words of the seed, the stream and the index
    for lane, first in zip(lanes, edges):
        for task in lane.tasks:
            own = named[:, first : (first := first + task.count)]
            own[:2], own[2], own[3] = task.source.words[:, None], task.stream, task.first + np.arange(task.count)
    keys = noise.sample_keys(named[:2], named[2], named[3])
    for lane, first, last in zip(lanes, edges, edges[1:]):
        lane.keys = keys[:, first:last]
