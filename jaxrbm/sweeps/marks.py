"""What tells one sweep from another, without building every point of a large grid. Stored files depend on every byte.

A sweep has up to three marks, by these names. Two results are parts of one sweep if the marks that both have agree.

    outline: the grid, the settings, and the problems at a few points. Every sweep has it.
    build: the problems at more points, and the trace of `build`. A shard of a large grid has it.
    whole: the problems at all the points. A shard of a small grid has it, and a result of version 2 has no other.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax

from jaxrbm.errors import InputError
from jaxrbm.estimators.problems.identifying import fingerprint_of, identity_of
from jaxrbm.estimators.problems.problem import Problem
from jaxrbm.execution.spares import size_of
from jaxrbm.gradients.search_identity import identity_of_trace
from jaxrbm.identity import Identity, digest, rounded_text
from jaxrbm.model.rbm import needs_pilot
from jaxrbm.shapes import Document
from jaxrbm.sweeps.grid import cell
from jaxrbm.sweeps.spec import Spec
from jaxrbm.version import __version__

SMALL_GRID = 100  # points, which take a fraction of a second to build

_POINTS_OF_OUTLINE = 3
_POINTS_OF_BUILD = 16
_TRIES = 16  # for each point that is wanted, since many may be refused
_PROBED_POINTS = 8  # the first of the whole grid. The rest are known by their traces and floats
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread evenly, and fall in step with no axis


class Probe(NamedTuple):
    """What was seen at a point that is not refused."""

    point: int
    identity: Identity
    dim: int
    nbytes: int
    needs_pilot: bool


class Marks:
    """The marks of one sweep. Each is worked out when it is first asked for."""

    def __init__(self, spec: Spec):
        self._spec = spec
        self._settings = (spec.replications, spec.rtol, spec.atol, spec.common_random_numbers, spec.max_gaussians)

    @functools.cached_property
    def probes(self) -> list[Probe]:
        """The points of the outline. They are the same in every shard."""
        return self._probes(_POINTS_OF_OUTLINE, probed=True)

    def _probes(self, count: int, probed: bool) -> list[Probe]:
        found = []
        for point in _spread(len(self._spec.grid), _TRIES * count):
            try:
                problem = self._spec.problem(point, 0)
                identity = self._identity_at(point, problem, probed)
            except InputError:
                continue
            model = problem.model
            found.append(Probe(point, identity, model.dim, size_of((model, problem.observable)), needs_pilot(model)))
            if len(found) == count:
                break
        return found

    def _identity_at(self, point: int, problem: Problem, probed: bool) -> Identity:
        identity = identity_of(problem, dataclasses.asdict(self._spec.method_at(point)), probed=probed)
        return identity.joined(identity_of_slopes(self._spec, point)) if self._spec.gradient else identity

    @functools.cached_property
    def outline(self) -> Identity:
        spec = self._spec
        described = digest(spec.words, rounded_text(self._settings), spec.grid.digest(), repr(spec.gradient))
        return Identity(described).joined(_joined(self.probes))

    def further(self, is_shard: bool, is_old: bool) -> dict[str, Identity]:
        """The marks of a result beside its outline. `is_old` says that an earlier release began its checkpoint."""
        is_small = len(self._spec.grid) <= SMALL_GRID
        marks = {"whole": self.whole} if is_old or (is_shard and is_small) else {}
        if is_shard and not is_small:
            marks["build"] = self._of_build()
        return marks

    def _of_build(self) -> Identity:
        identity = _joined(self._probes(_POINTS_OF_BUILD, probed=False))
        if self.probes:
            identity = identity.joined(self._trace_at(self._spec.grid[self.probes[0].point]))
        # The trace goes through the library's own functions, so it holds under one release only.
        return identity._replace(tracer=f"{identity.tracer}, jaxrbm {__version__}")

    def _trace_at(self, values: Document) -> Identity:
        """The trace of `build` as a function of a point's floats. It is empty if there is none."""
        floats = {name: value for name, value in values.items() if isinstance(value, float)}
        builder = self._spec.builder
        return identity_of_trace(lambda given: jax.tree.leaves(builder.model(values | given)[1]), floats)

    @property
    def whole(self) -> Identity:
        """It identified the sweep in checkpoints of version 3, and in results of version 2."""
        return self._of_all_points[0]

    @property
    def fingerprint(self) -> str:
        """It identified the sweep in checkpoints before version 3, and in results of version 1."""
        return self._of_all_points[1]

    @functools.cached_property
    def _of_all_points(self) -> tuple[Identity, str]:
        spec = self._spec
        whole = Identity(digest(spec.words, rounded_text(self._settings), *spec.gradient))
        fingerprint = digest(spec.words, repr(self._settings), *spec.gradient)
        for point in range(len(spec.grid)):
            try:
                problem = spec.problem(point, 0)
                identity = self._identity_at(point, problem, probed=point < _PROBED_POINTS)
                own = fingerprint_of(problem, dataclasses.asdict(spec.method_at(point)))
            except InputError:
                identity, own = Identity("refused"), "refused"
            values = repr({name: cell(value) for name, value in spec.grid[point].items()})
            whole = whole.joined(Identity(values)).joined(identity)
            fingerprint = digest(fingerprint, values, own)
        return whole, fingerprint


def identity_of_slopes(spec: Spec, point: int) -> Identity:
    """The problems a little way along each parameter of the gradient. Two builds may agree at the point alone."""
    values = spec.grid[point]
    identity = Identity("")
    for name in spec.gradient:
        value = values.get(name)
        if not isinstance(value, int | float):
            continue
        for step in (1 / 64, -1 / 64):
            moved = values | {name: value + step * (abs(value) or 1)}
            try:
                own = identity_of(spec.builder.problem(*spec.builder.model(moved), 0), probed=False)
            except InputError:
                continue
            identity = identity.joined(own)
            break
    return identity


def _spread(count: int, most: int) -> Iterator[int]:
    """Up to `most` of so many points: the first, the last, and then others from all over."""
    others = range(count) if count <= most else (int(count * (n * _GOLDEN % 1)) for n in range(1, most - 1))
    return iter(dict.fromkeys([0, count - 1, *others]))


def _joined(probes: list[Probe]) -> Identity:
    identity = Identity(repr([probe.point for probe in probes]))
    return functools.reduce(Identity.joined, (probe.identity for probe in probes), identity)
