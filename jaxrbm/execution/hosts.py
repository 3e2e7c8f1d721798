"""Agreement between the processes of a `jax.distributed` job. With one process it costs nothing."""

import contextlib
import os
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxrbm import storage
from jaxrbm.errors import InputError
from jaxrbm.execution import termination
from jaxrbm.identity import Identity
from jaxrbm.shapes import Document, PyTree, Stored


def exchange(message: PyTree) -> list[PyTree]:
    """Every process's message, in the order of the processes. All of them must call it."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental import multihost_utils

    content = np.frombuffer(storage.pack(message), np.uint8)
    sizes = np.ravel(multihost_utils.process_allgather(np.array([len(content)], np.int32)))
    padded = np.zeros(1 << int(sizes.max()).bit_length(), np.uint8)  # few sizes, so few compilations
    padded[: len(content)] = content
    rows = np.asarray(multihost_utils.process_allgather(padded)).reshape(len(sizes), -1)
    return [storage.unpack(row[:size].tobytes()) for row, size in zip(rows, sizes)]


class SharedCheckpoint:
    """A checkpoint that the first process reads and writes for all. Without a path it stores nothing.

    Args:
        kind: what the job is called in the file and in messages.
        identity: gives the job's identity. It is called only if there is a file, or there are processes to compare.
        fingerprint: gives what identified the job before version 3. It is called only for such a file.
        earlier_identity: gives the identity in a file of an earlier version, if that was another.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        kind: str,
        identity: Callable[[], Identity],
        fingerprint: Callable[[], str],
        earlier_identity: Callable[[], Identity] | None = None,
    ):
        self.wanted = path is not None
        self.identity = identity() if self.wanted or jax.process_count() > 1 else Identity("")
        self._file: storage.Checkpoint | None = None
        if path is not None:
            self._file = storage.Checkpoint(path, kind, self.identity, fingerprint, earlier_identity)

    def _on_first(self, action: Callable[[storage.Checkpoint], PyTree]) -> PyTree:
        """Do something on the first process, and give its result or its error to all."""
        reply: Document = {}
        try:
            reply["result"] = action(self._file) if jax.process_index() == 0 and self._file else None
        except InputError as error:
            reply |= {"error": str(error), "other_job": isinstance(error, storage.OtherJob)}
        reply = exchange(reply)[0]
        if "error" in reply:
            raise (storage.OtherJob if reply["other_job"] else storage.CheckpointError)(reply["error"])
        return reply["result"]

    @contextlib.contextmanager
    def opened(self) -> Iterator[Stored | None]:
        """Hold the lock, and hold SIGTERM back until the work is saved. Yields the saved state, or None."""
        if not all(self.identity.matches(Identity(*other)) for other in exchange(self.identity)):
            raise InputError("every process of a distributed job must make the same call, with the same seed")
        with contextlib.ExitStack() as stack:
            if self.wanted or jax.process_count() > 1 or os.getpid() == 1:
                stack.enter_context(termination.deferred())
            yield self._on_first(lambda file: stack.enter_context(file.locked()).read())

    def write(self, state: Document) -> None:
        if self.wanted:
            self._on_first(lambda file: file.write(state))
