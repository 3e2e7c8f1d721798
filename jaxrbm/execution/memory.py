"""How much memory a launch may take on its device and on the host, and so how many lanes it can have."""

import dataclasses

import jax

from jaxrbm.execution.batch import GROUP, Sampler
from jaxrbm.execution.devices import Device, host_memory
from jaxrbm.execution.spares import size_of
from jaxrbm.paths.moving import only

_UNKNOWN_BYTES = 2**33  # for a device or a host that does not say what it has
_GPU_NUMBERS = 2**23  # in one array of a launch: some 40 for each thread of an A100

# What a lane holds on its device, in arrays of the size of its states or of its values of f.
_ARRAYS_ALIVE = 150  # in a kernel and its record, with a margin
_ARRAYS_ALIVE_WITH_TAPE = 600  # and in the tapes and tangents of a few calls
_ARRAYS_OF_A_ROW = 16  # that each direction or cotangent keeps between calls

# What it holds on the host.
_ARRAYS_OF_DRAWS = 14  # of that same size
_ARRAYS_OF_A_TALLY = 8  # with a number for each derivative
_FLOAT64 = 8  # bytes


def device_memory(device: Device) -> int:
    """The bytes that JAX may use on a device."""
    limit: int = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES)
    return limit


@dataclasses.dataclass(frozen=True)
class Room:
    """The bytes that one launch may take.

    Attributes:
        device: for its lanes' arrays on the device.
        queue: for the results of calls that the device has yet to run.
        tape: for the tape of a reverse pass.
        host: for what its lanes send to the host, and what the host makes of that.
    """

    device: int
    queue: int
    tape: int
    host: int

    @classmethod
    def of(cls, device: Device, launches: int) -> "Room":
        """The room of each of so many launches at once. They share a quarter of the host, and two share a device."""
        memory, host = device_memory(device), host_memory()
        queue = memory // 16
        of_host = _UNKNOWN_BYTES if host == float("inf") else int(host)
        return cls(device=memory // 2 - queue, queue=queue, tape=memory // 8, host=of_host // 4 // launches)

    def lanes(self, sampler: Sampler, shared: bool) -> int:
        """The most batches of a sampler that fit in a launch, as a power of 2. With `shared`, they have one model."""
        model = 0 if shared else sampler.nbytes
        on_device = self.device // (model + _device_bytes(sampler))
        on_host = self.host // (model + _host_bytes(sampler))
        most = max(1, min(_GPU_NUMBERS // _numbers(sampler), on_device, on_host))
        return 1 << (most.bit_length() - 1)


def _numbers(sampler: Sampler) -> int:
    """The numbers in a batch's states, or in its values of f if those are more."""
    return sampler.width * max(sampler.dim, sampler.observer.f.size)


def _directions(sampler: Sampler) -> int:
    return len(jax.tree.leaves(sampler.directions)[0])


def _device_bytes(sampler: Sampler) -> int:
    """What one lane holds on its device, beside its model."""
    array = _numbers(sampler) * sampler.inputs.starts.dtype.itemsize
    if sampler.directions is not None:
        return array * (_ARRAYS_ALIVE_WITH_TAPE + _ARRAYS_OF_A_ROW * _directions(sampler))
    if sampler.cotangents is None:
        return array * (_ARRAYS_ALIVE if sampler.moving is None else _ARRAYS_ALIVE_WITH_TAPE)
    rows = 2 * len(sampler.cotangents)
    gradient = size_of((only(sampler.inputs.dynamics, sampler.moving or ()), sampler.observer.f.params))
    gradients = 2 * rows * gradient * sampler.width // GROUP  # each group has one, and another in the making
    return array * (_ARRAYS_ALIVE_WITH_TAPE + _ARRAYS_OF_A_ROW * rows) + gradients


def _host_bytes(sampler: Sampler) -> int:
    """What one lane holds on the host. Each number is counted twice: as it arrives, and as its float64 copy."""
    numbers = _ARRAYS_OF_DRAWS * _numbers(sampler) * (1 + len(sampler.shifted))
    derivatives = 0
    if sampler.directions is not None:
        derivatives = _directions(sampler) * sampler.observer.f.size
        numbers += 2 * derivatives * sampler.width  # each path's, unless the device can sum them
    elif sampler.cotangents is not None and sampler.pullback is not None:
        derivatives = len(sampler.cotangents) * sampler.pullback.parameters
        numbers += 2 * derivatives * sampler.width // GROUP
    itemsize = sampler.inputs.starts.dtype.itemsize
    return numbers * (itemsize + _FLOAT64) + _ARRAYS_OF_A_TALLY * derivatives * _FLOAT64
