"""When a running job's checkpoint is written."""

import time
from collections.abc import Callable

from jaxrbm.execution import hosts
from jaxrbm.shapes import Document

_WAIT_FACTOR = 30  # on the time that a write took, so that writing takes well under a twentieth of the time


class Saver:
    """Writes what `state()` gives to a checkpoint. All the processes of a distributed job must call it alike."""

    def __init__(self, checkpoint: hosts.SharedCheckpoint, state: Callable[[], Document]):
        self._checkpoint = checkpoint
        self._state = state
        self._due = 0.0

    def save(self) -> None:
        if not self._checkpoint.wanted:
            return
        began = time.monotonic()
        self._checkpoint.write(self._state())
        self._due = began + _WAIT_FACTOR * (time.monotonic() - began)

    def save_if_due(self) -> None:
        """Save, unless the last write was too recent by the first process's clock."""
        if self._checkpoint.wanted and hosts.exchange(time.monotonic() >= self._due)[0]:
            self.save()
