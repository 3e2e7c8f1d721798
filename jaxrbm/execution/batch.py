"""Runs one batch on the local devices, in calls short enough to interrupt."""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrbm.execution.tasks import Draws, Lane
from jaxrbm.paths.phases import backward, compiled, differentiable, forward

_CALL_WORK = 2**23  # station-steps of one lane in one call
_SUM_STEPS = 256  # terms added in the device's precision before the host takes over in float64
_QUEUED = 4  # calls whose sums may wait on the device
_STORED = 128  # states kept at each depth of the reverse sweep


class Cancelled(Exception):
    """The batch was abandoned."""


class Piece(NamedTuple):
    """Some consecutive blocks of a phase."""

    phase: int
    first: int
    length: int


def _shardings(devices: list[Any]) -> tuple[Any, Any]:
    """One that splits the lanes over the devices, and one that copies to all."""
    mesh, spec = jax.sharding.Mesh(np.array(devices), ("lanes",)), jax.sharding.PartitionSpec
    return jax.sharding.NamedSharding(mesh, spec("lanes")), jax.sharding.NamedSharding(mesh, spec())


class Batch:
    """Lanes of one signature, padded to `lanes` of them and sharded over `devices`.

    `columns` picks the samples of each lane that this batch runs. With `shared`, all have one source.
    """

    def __init__(
        self,
        given: Sequence[Lane],
        lanes: int,
        columns: slice,
        devices: list[Any],
        shared: bool,
        cancel: threading.Event,
    ):
        self.count, self.cancel = len(given), cancel
        self.source, self.phases = given[0].source, given[0].phases
        self.layout = "one" if lanes == 1 else "shared" if shared else "stacked"
        self.lanes = [*given, *[given[-1]] * (lanes - len(given))]
        self.split, self.whole = (devices[0],) * 2 if lanes == 1 else _shardings(devices)
        # Where the host is the only device, a call takes arrays as they are sooner than they can be placed.
        self.at_home = lanes == 1 and devices[0].platform == "cpu" and jax.local_devices() == devices
        self.dtype = self.source.inputs.dynamics.drift.dtype
        self.inputs = (
            self._place([lane.source.inputs for lane in self.lanes])
            if self.layout == "stacked"
            else self._kept("inputs", lambda: self.source.inputs)
        )
        self.keys = self._place([np.ascontiguousarray(lane.keys[:, columns]) for lane in self.lanes])
        self.settings = [self._setting(n) for n in range(len(self.phases))]

    def _stack(self, trees: list[Any]) -> Any:
        return trees[0] if self.layout == "one" else jax.tree.map(lambda *leaves: np.stack(leaves), *trees)

    def _place(self, trees: list[Any]) -> Any:
        return trees[0] if self.at_home else jax.device_put(self._stack(trees), self.split)

    def _kept(self, name: Any, make: Callable[[], Any]) -> Any:
        """What every batch of the source needs on all devices, copied there once."""
        if self.at_home:
            return make()
        if (name, self.whole) not in self.source.placed:
            self.source.placed[name, self.whole] = jax.device_put(make(), self.whole)
        return self.source.placed[name, self.whole]

    def _fetch(self, tree: Any) -> Any:
        """Float64 copies with the lanes first, less the padding."""
        lanes = None if self.layout == "one" else slice(self.count)
        return jax.tree.map(lambda x: np.asarray(x)[lanes].astype(float), tree)

    def _setting(self, n: int) -> Any:
        own = [lane.phases[n].setting(self.dtype) for lane in self.lanes]
        if self.layout == "one":
            return own[0]
        step, softness = self._stack([(setting.step, setting.softness) for setting in own])
        return own[0]._replace(step=step, softness=softness)

    def _pieces(self, n: int, length: int) -> Iterator[Piece]:
        phase = self.phases[n]
        for offset in range(0, phase.count, length):
            yield Piece(n, phase.first + offset, min(length, phase.count - offset))

    def _entering(self, piece: Piece, paths: Any) -> Any:
        """The paths at the start of a piece: those given, unless its phase starts afresh here."""
        phase = self.phases[piece.phase]
        if self.cancel.is_set():
            raise Cancelled
        if phase.start is None or piece.first != phase.first:
            return paths
        width = self.keys.shape[-1]

        def start(lane: Lane) -> np.ndarray:
            return np.repeat(lane.source.starts[phase.start, :, None].astype(self.dtype), width, axis=1)

        if self.layout == "one":
            return (self._kept((phase.start, width), lambda: start(self.lanes[0])),) * 2
        return (self._place([start(lane) for lane in self.lanes]),) * 2

    def _forward(self, piece: Piece, paths: Any) -> tuple[Any, Any]:
        kernel = self.phases[piece.phase].kernel
        arguments = (
            self.keys,
            self.settings[piece.phase],
            paths,
            np.int32(piece.first),
            np.int32(piece.length),
        )
        return compiled(forward, kernel, self.layout)(kernel.reads(self.inputs), *arguments)

    def _advance(self) -> tuple[list[dict[str, Any]], list[Any]]:
        """Each phase's sums, and the fine path after it. Short calls queue on the device, and are awaited together."""
        totals: list[dict[str, Any]] = [{} for _ in self.phases]
        queued: list[tuple[dict[str, Any], Any]] = []
        paths: Any = None
        states, work = [], 0

        def collect() -> None:
            paths[0].block_until_ready()
            for total, sums in queued:
                total |= {name: total.get(name, 0) + x for name, x in self._fetch(sums).items()}
            queued.clear()

        for n, phase in enumerate(self.phases):
            block = self.source.width * self.source.starts.shape[1] * max(phase.kernel.steps, 1)
            length = min(_CALL_WORK // block, _SUM_STEPS * phase.count // phase.looks if any(phase.weights) else 1024)
            for piece in self._pieces(n, max(1, length)):
                paths, sums = self._forward(piece, self._entering(piece, paths))
                if any(phase.weights) or phase.kernel.kind == "grid":
                    queued.append((totals[n], sums))
                work += piece.length * block
                if work >= _CALL_WORK // 2 or len(queued) >= _QUEUED:
                    collect()
                    work = 0
            states.append(paths[0])
        collect()
        return totals, self._fetch(states)

    def run(self) -> list[Draws]:
        """The draws of each lane."""
        totals, states = self._advance()
        values = np.zeros((self.count, 2, 1, 1))
        kept: dict[str, Any] = {}
        for phase, sums in zip(self.phases, totals):
            if any(phase.weights):
                values = values + np.reshape(phase.weights, (2, 1, 1)) * sums["value"][:, None] / phase.looks
            kept |= {name: x / phase.looks if name in ("size", "missing") else x for name, x in sums.items()}
        gradient = None if self.source.cotangents is None else self._gradient(self.source.cotangents)
        return [
            Draws(
                values[lane],
                {name: x[lane] for name, x in kept.items()},
                [y[lane] for y in states],
                jax.tree.map(operator.itemgetter(lane), gradient),
            )
            for lane in range(self.count)
        ]

    def _gradient(self, cotangents: np.ndarray) -> Any:
        """Reverse mode, driven from the host so that one compiled stretch serves every length."""
        pieces = [p for n, phase in enumerate(self.phases) for p in self._pieces(n, phase.kernel.stretch)]
        lanes = len(self.lanes)
        theta = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), differentiable(self.source.inputs))
        rest = np.zeros((self.source.starts.shape[1], self.keys.shape[-1]), self.dtype)
        still, nothing = self._place([((rest, rest), theta)] * lanes)
        # An adjoint for each value of a sample and each cotangent; None until its window is reached.
        later: dict[tuple[int, int], Any] = {(v, c): None for v in range(2) for c in range(len(cotangents))}
        totals = dict.fromkeys(later, nothing)
        for piece, paths in self._reversed(pieces, None):
            phase = self.phases[piece.phase]
            pull = compiled(backward, phase.kernel, self.layout)
            for v, c in later:
                if later[v, c] is None and not phase.weights[v]:
                    continue
                weights = (phase.weights[v] / phase.looks * cotangents[c]).astype(self.dtype)
                adjoint = (later[v, c] or still, totals[v, c], self._stack([weights] * lanes))
                arguments = (self.keys, self.settings[piece.phase], paths, np.int32(piece.first), adjoint)
                later[v, c], totals[v, c] = jax.block_until_ready(pull(self.inputs, *arguments))
                if phase.start is not None and piece.first == phase.first:
                    later[v, c] = None
        return jax.tree.map(
            lambda *parts: np.stack(parts, axis=1).reshape(self.count, 2, len(cotangents), *parts[0].shape[1:]),
            *self._fetch(list(totals.values())),
        )

    def _reversed(self, pieces: list[Piece], paths: Any) -> Iterator[tuple[Piece, Any]]:
        """Each piece with the paths at its start, last first. Memory grows with the log of their number."""
        stride = -(-len(pieces) // _STORED)
        stored = []
        for n, piece in enumerate(pieces):
            paths = self._entering(piece, paths)
            if n % stride == 0:
                stored.append((pieces[n : n + stride], paths))
            if n + 1 < len(pieces):
                paths = self._forward(piece, paths)[0]
        while stored:
            group, paths = stored.pop()
            yield from [(group[0], paths)] if len(group) == 1 else self._reversed(group, paths)
