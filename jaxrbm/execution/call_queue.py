"""Keeps the host from running too far ahead of a device."""

import collections

import jax

from jaxrbm.execution.spares import size_of

_MOST_CALLS = 128  # which bounds the wait for Ctrl-C
_LEAST_CALLS = 2  # so that the device has its next call when it ends one


class CallQueue:
    """The calls that a device may not have run yet. Each holds the memory of its result from the moment it is queued.

    Args:
        most_bytes: that those results may take together.
    """

    def __init__(self, most_bytes: int):
        self._most_bytes = most_bytes
        self._bytes = 0
        self._calls: collections.deque[tuple[jax.Array, int]] = collections.deque()

    def add(self, result: object) -> None:
        """Note a call by its result, and wait for the oldest ones while too many are queued."""
        size = size_of(result)
        # One array shows when the call has run. The others are not kept alive here.
        self._calls.append((min(jax.tree.leaves(result), key=lambda array: array.size), size))
        self._bytes += size
        while len(self._calls) > _LEAST_CALLS and (len(self._calls) > _MOST_CALLS or self._bytes > self._most_bytes):
            oldest, size = self._calls.popleft()
            oldest.block_until_ready()
            self._bytes -= size
