"""The programs that a launch calls, each in the form `program(static, shared, *own)`.

`static` is fixed when the program is compiled. `shared` is the same for all the batches of a sampler, and `own` are
one batch's. A program that writes a record gets one to write over as its last argument, so that it needs no new memory.

A derivative has rows: the directions of a tangent, or the cotangents of an adjoint. These programs take one row.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jaxrbm.compiling import Size
from jaxrbm.paths import folds
from jaxrbm.paths.dynamics import Dynamics
from jaxrbm.paths.folds import Cotangent, Fold
from jaxrbm.paths.kernels import Kernel, Progress, Walk
from jaxrbm.paths.linearised import Adjoint, Linearised
from jaxrbm.paths.loops import Loops
from jaxrbm.paths.martingales import Controls
from jaxrbm.paths.moving import Differentiable
from jaxrbm.paths.observer import Observer, Totals, TwoValues
from jaxrbm.paths.records import Record, Tape, Visits
from jaxrbm.paths.schedule import Setting
from jaxrbm.paths.walker import Inputs
from jaxrbm.shapes import Count, Keys, Scalar

Tree = TypeVar("Tree")


class Program(NamedTuple):
    """A function with what its caller must know of it.

    Attributes:
        rows: how many of its last arguments belong to a row. A GPU is given several rows, on a first axis.
        writes_over: whether its last argument is given up to it.
    """

    function: Callable[..., object]
    size: Size
    rows: int = 0
    writes_over: bool = False


class Stretches(NamedTuple):
    """The first `count` stretches of `settings`. Static loops run all, and need no count."""

    settings: Setting
    count: Count  # type: ignore[assignment]


class Folding(NamedTuple):
    """What is fixed when a fold is compiled."""

    loops: Loops
    grid: bool
    groups: int = 1


def _to_write_over(given: Tree | None, like: Tree) -> Tree:
    """The arrays that were given. A GPU is given none, since its memory is quick to get."""
    made: Tree = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like) if given is None else given
    return made


# The value.


def _advance(
    static: tuple[Kernel, bool],
    shared: tuple[Inputs, Observer | None],
    keys: Keys,
    stretches: Stretches,
    walk: Walk,
    totals: Totals | None,
    record: Record | None,
) -> Progress:
    kernel, records = static
    if records:
        shapes = kernel.record_shapes(shared[0], walk, len(stretches.settings.first))
        record = _to_write_over(record, shapes)
    return kernel.advance(*shared, keys, *stretches, Progress(walk, totals, record))


def _fold_of(static: Folding, shared: tuple[Dynamics, Observer], unread: Count | None) -> Fold:
    return Fold.of(static.loops, static.grid, *shared, static.groups, unread)


def _fold(
    static: Folding,
    shared: tuple[Dynamics, Observer],
    stretches: Stretches,
    unread: Count | None,
    visits: Visits,
    totals: Totals,
) -> Totals:
    return _fold_of(static, shared, unread).add(*stretches, visits, totals)


def _correct(static: None, shared: tuple[Inputs, Controls], share: Scalar, walk: Walk, values: TwoValues) -> TwoValues:
    return folds.corrected(*shared, share, walk, values)


ADVANCE = Program(_advance, Size.KERNEL, writes_over=True)
FOLD = Program(_fold, Size.FOLD)
CORRECT = Program(_correct, Size.SMALL)


# Forwards.


def _push_start(static: None, shared: tuple[Inputs, Observer], keys: Keys, change: Dynamics, tangent: Walk) -> Walk:
    return folds.push_start(*shared, keys, change, tangent)


def _push_paths(
    kernel: Kernel,
    inputs: Inputs,
    keys: Keys,
    stretches: Stretches,
    record: Record,
    change: Dynamics,
    tangent: Walk,
    visits: Visits | None,
) -> tuple[Walk, Visits]:
    assert record.tape is not None
    linear = Linearised.of(kernel, inputs, keys)
    return linear.push_forward(change, *stretches, record.tape, tangent, _to_write_over(visits, record.visits))


def _push_fold(
    static: Folding,
    shared: tuple[Dynamics, Observer],
    stretches: Stretches,
    unread: Count | None,
    visits: Visits,
    change: Differentiable,
    tangents: Visits,
    totals: Totals,
) -> Totals:
    return _fold_of(static, shared, unread).push_forward(change, *stretches, visits, tangents, totals)


def _push_correction(
    static: None,
    shared: tuple[Inputs, Controls],
    share: Scalar,
    walk: Walk,
    change: Dynamics,
    tangent: Walk,
    values: TwoValues,
) -> TwoValues:
    return folds.push_correction(*shared, share, walk, change, tangent, values)


PUSH_START = Program(_push_start, Size.SMALL, rows=2)
PUSH_PATHS = Program(_push_paths, Size.KERNEL, rows=3, writes_over=True)
PUSH_FOLD = Program(_push_fold, Size.FOLD, rows=3)
PUSH_CORRECTION = Program(_push_correction, Size.SMALL, rows=3)


# Backwards.


def _pull_correction(
    groups: int, shared: tuple[Inputs, Controls], share: Scalar, walk: Walk, cotangent: Cotangent, gradient: Dynamics
) -> tuple[Walk, Dynamics]:
    return folds.pull_correction(*shared, share, walk, cotangent, gradient, groups)


def _pull_fold(
    static: Folding,
    shared: tuple[Dynamics, Observer],
    stretches: Stretches,
    unread: Count | None,
    visits: Visits,
    cotangent: Cotangent,
    gradient: Differentiable,
    by_visits: Visits | None,
) -> tuple[Visits, Differentiable]:
    state = (_to_write_over(by_visits, visits), gradient)
    return _fold_of(static, shared, unread).pull_back(cotangent, *stretches, visits, state)


def _pull_paths(
    static: tuple[Kernel, int],
    inputs: Inputs,
    keys: Keys,
    stretches: Stretches,
    tape: Tape,
    by_visits: Visits,
    adjoint: Adjoint,
) -> Adjoint:
    kernel, groups = static
    return Linearised.of(kernel, inputs, keys, groups).pull_back(*stretches, tape, by_visits, adjoint)


def _pull_start(
    groups: int, shared: tuple[Inputs, Observer], keys: Keys, adjoint: Walk, gradient: Dynamics
) -> Dynamics:
    return folds.pull_start(*shared, keys, adjoint, gradient, groups)


PULL_CORRECTION = Program(_pull_correction, Size.SMALL, rows=2)
PULL_FOLD = Program(_pull_fold, Size.FOLD, rows=3, writes_over=True)
PULL_PATHS = Program(_pull_paths, Size.KERNEL, rows=2)
PULL_START = Program(_pull_start, Size.SMALL, rows=2)
