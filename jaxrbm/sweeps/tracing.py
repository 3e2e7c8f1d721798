"""Builds the models of many points at once, by `vmap`, where a sweep's `build` can be traced."""

import collections
import enum
import warnings
from collections.abc import Callable, Hashable, Sequence

import jax
import numpy as np

from jaxrbm.compiling import shape_of
from jaxrbm.errors import InputError
from jaxrbm.execution.devices import on_the_host, precision
from jaxrbm.model import stacks
from jaxrbm.model.rbm import RBM, Model
from jaxrbm.shapes import Document

_BLOCK = 256  # points in every call of `vmap`, so that its operations are compiled once
_PROBES = 4  # points of a group that are tried, to find one that `build` accepts
_MOST_KINDS = 1024  # of point that are remembered
_AGREEMENT = 1e-5  # of the largest entry, between a traced model and a plain one
_LARGEST_INTEGER = 2**31  # so that a product of two does not overflow


class _Traced(enum.Enum):
    """Which types of parameter are traced. An integer may be needed as a size or an index."""

    NUMBERS = (float, int)
    FLOATS = (float,)

    def covers(self, value: object) -> bool:
        return type(value) in self.value and not (isinstance(value, int) and abs(value) > _LARGEST_INTEGER)


class _Itself:
    """Stands for a parameter that may have no hash, and equals only what stands for the same object."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def _kind(values: Document, traced: _Traced) -> Hashable:
    """Equal for points that one trace serves: they differ only in what is traced."""

    def fixed(value: object) -> object:
        if traced.covers(value):
            return type(value)
        return (type(value), value) if isinstance(value, int | str | None) else _Itself(value)

    return tuple((name, fixed(value)) for name, value in values.items())


def _agree(traced: RBM, plain: RBM) -> bool:
    if shape_of(traced) != shape_of(plain):
        return False
    pairs = zip(jax.tree.leaves(traced), map(np.asarray, jax.tree.leaves(plain)))
    return all(np.all(np.abs(ours - theirs) <= _AGREEMENT * np.abs(theirs).max(initial=0)) for ours, theirs in pairs)


class Tracer:
    """Traces a function from a point's parameters to a model.

    Tracing is tried once for each kind of point, and is used if it gives the model that a plain call gives. It runs in
    float64, as Python's own arithmetic does. Every model that it gives is checked.
    """

    def __init__(self, build: Callable[[Document], Model]):
        self._build = build
        self._dtypes: dict[Hashable, np.dtype | None] = {}  # of each kind of point, or None if it cannot be traced

    def models(self, points: Sequence[Document]) -> list[RBM | None]:
        """The model of each point, or None where a plain call must build it or refuse it."""
        models: list[RBM | None] = [None] * len(points)
        untraced = list(range(len(points)))
        for traced in _Traced:
            groups = collections.defaultdict(list)
            for place in untraced:
                groups[traced, _kind(points[place], traced)].append(place)
            untraced = []
            for kind, places in groups.items():
                alike = [points[place] for place in places]
                dtype = self._dtype(kind, alike, traced)
                if dtype is None:
                    untraced += places
                    continue
                for first in range(0, len(places), _BLOCK):
                    stack = self._stack(alike[first : first + _BLOCK], traced, dtype)
                    for place, model in zip(places[first:], stacks.sound_members(stack)):
                        models[place] = model
        return models

    def _dtype(self, kind: Hashable, points: list[Document], traced: _Traced) -> np.dtype | None:
        """The type of float of these points' models, or None if they cannot be built by tracing."""
        if not any(map(traced.covers, points[0].values())):
            return None
        if kind in self._dtypes:
            return self._dtypes[kind]
        if len(self._dtypes) >= _MOST_KINDS:
            self._dtypes.clear()
        for point in points[:: -(-len(points) // _PROBES)]:
            try:
                plain = self._quietly_built(point)
            except InputError:
                continue
            self._dtypes[kind] = plain.dtype if isinstance(plain, RBM) and self._gives(plain, point, traced) else None
            return self._dtypes[kind]
        return None

    def _gives(self, plain: RBM, point: Document, traced: _Traced) -> bool:
        """Whether tracing gives this model at this point."""
        if type(plain) is not RBM or not stacks.can_stack(plain):
            return False
        try:
            return _agree(next(stacks.members(self._stack([point], traced, plain.dtype))), plain)
        except Exception:  # whatever a user's function does with an abstract number
            return False

    def _quietly_built(self, point: Document) -> Model:
        with warnings.catch_warnings(action="ignore"):  # a trial must not repeat a warning
            return self._build(point)

    def _stack(self, points: list[Document], traced: _Traced, dtype: np.dtype) -> RBM:
        """The models of at most `_BLOCK` points of one kind."""
        names = [name for name, value in points[0].items() if traced.covers(value)]
        padded = points + points[-1:] * (_BLOCK - len(points))
        columns = {name: np.array([point[name] for point in padded]) for name in names}
        with precision(float64=True), on_the_host(), np.errstate(over="ignore"):
            stack = jax.vmap(lambda numbers: self._build(points[0] | numbers))(columns)
            in_its_type: RBM = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(points)].astype(dtype), stack)
        return in_its_type
